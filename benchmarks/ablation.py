"""What each part of the noise model and of the significance gains: each is switched off in turn.

    python benchmarks/ablation.py [PART ...]

It prints the tables of docs/measurements.md. The real nights need data: see tutorials/betapic.py
and tutorials/jwst_files.py.
"""

import contextlib
import pkgutil
import warnings
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from typing import Any
from unittest import mock

import joblib
import nights
import numpy as np
from harness import run_parts
from nights import KINDS, Night, simulated
from scipy import special

from pynpoint_hsr import Dataset, Execution, HSRWarning
from pynpoint_hsr.core.geometry import GOLDEN_ANGLE, polar_grid, to_xy, wrapped
from pynpoint_hsr.frames.frames import Frames
from pynpoint_hsr.frames.preparation import Preparation
from pynpoint_hsr.noise.stabiliser import Stabiliser
from pynpoint_hsr.search.sources import measure_significance
from pynpoint_hsr.search.start import start_search
from pynpoint_hsr.sky.source import Source

ONE_CORE = Execution(cpus=1, progress=False)
SEEDS = (711, 712)
_SEPARATIONS, _ROUNDS = np.array([2, 3, 4, 5.5]), 2
#: What to put in place of some names of the package, for the time of one search.
Changes = dict[str, Any]

#: Each kind of night, from a seed. The seed picks the star of JWST.
NIGHTS: dict[str, Callable[[int], Night]] = {
    "β Pic": lambda _: nights.beta_pictoris(margin=16),
    "JWST": lambda seed: nights.jwst(nights.jwst_files.EMPTY_STARS[seed % 3], 40),
    "short": lambda seed: simulated(seed, **KINDS["short"]),
    "open loop": lambda seed: nights.with_open_loop(simulated(seed, **KINDS["short"]), seed),
    "unskewed": nights.unskewed,
    "long": lambda seed: simulated(seed, **KINDS["long"]),
    "turbulent": nights.turbulent,
    "RDI": lambda seed: simulated(seed, **KINDS["reference"]),
    "library": lambda seed: replace(
        simulated(seed, n_frames=60, size=57, rotation=20.0),
        reference=nights.library(seed, 12, 10, 0.6),
    ),
    "few": lambda seed: simulated(seed, n_frames=4, size=57, rotation=12.0, n_reference=8),
    "IFS": lambda seed: simulated(seed, **KINDS["spectral"]),
}
_FAST_NOISE = Stabiliser.fast_noise

NOISE: dict[str, Changes] = {
    "the logarithm": {"noise.stabiliser.curvature": lambda level, *_: np.full_like(level, 1e-9)},
    "its share for the skew": {"noise.compression._skew_share": lambda *_: 1.0},
    "weights of bad frames": {"search.screening._TOLERATED_SCATTER": 1e9},
    "the measured map of variance": {"search.search._VARIANCE_BLURS_IN_FWHM": (30.0, 30.0)},
    "tiles: four bands, not one": {"noise.bands._BAND_PEAKS": (0.0, 0.6, 1.7)},
    "tiles: pooled bands": {"noise.tiles._POOLING": 0.0},
    "tiles: a covariance for each band": {"noise.tiles._POOLING": 1.0},
    "tiles: the first pass": {
        "noise.regression.unpredictable_scatter": lambda _, total, tile: total[:, tile.targets]
    },
    "patches": {"noise.speckles._PATCHES_FROM_FRAMES": 10**9},
    "patches: more weight with references": {"noise.speckles._EVEN_WITH_REFERENCES": 220},
    "patches: single frames of stacks": {
        "noise.stabiliser.Stabiliser.fast_noise": lambda *own: _FAST_NOISE(*own)[:0]
    },
    "patches: slow modes left out": {
        "noise.covariance._SLOW_MODES": 0,
        "noise.covariance._SLOW_WITH_REFERENCES": 0,
    },
    "patches: modes at one power": {"noise.covariance._evened": lambda modes: modes},
    "patches: a strength for each mode": {"noise.patches._STRENGTH_BLUR": (1e3, 12.0)},
    "patches: a taper that grows": {"noise.covariance.taper_reach": lambda _: 1.0},
    "the mode filter": {"noise.speckles._MODES_ALONE": 0, "noise.speckles.ENOUGH_SAMPLES": 1},
    "mode filter: the mirror image": {"noise.modes._MOST_PARITY": 0.0},
    "mode filter: the cut-off": {"noise.modes._CUTOFF": (1e3, 2e3)},
    "mode filter: the noise follows the light": {
        "noise.modes.variance_terms": lambda level, *_: np.ones((2, *level.shape))
    },
    "the target's own pattern in RDI": {"search.samples.ENOUGH_SAMPLES": 10**9},
    "the target alone, beside a library": {"search.start._LEAST_SHARE": 1.0},
}
SIGNIFICANCE: dict[str, Changes] = {
    "nothing": {},
    "the trend with separation": {
        "matching.significance._trend": lambda statistic, *_: np.ones(statistic.shape)
    },
    "the local excess": {"matching.significance._local_excess": lambda *_: 1.0},
    "the flipped maps": {"search.search.FEW_FRAMES": 10**9},
}
#: The constants that were tuned for depth, and the nights on which they act.
TUNED: dict[tuple[str, ...], tuple[str, ...]] = {
    ("β Pic", "short"): (
        "noise.speckles._TILE_SAMPLING",
        "noise.bands._SCALE_BLUR_IN_FWHM",
        "noise.regression._TILE",
        "noise.regression._ROUGH_TILE",
        "noise.tiles._POOLING",
        "noise.tiles._PENALTY",
        "noise.tiles._PREDICTORS_PER_FWHM",
        "search.search._VARIANCE_BLURS_IN_FWHM",
    ),
    ("long", "turbulent"): (
        "noise.speckles._PATCH_SAMPLING",
        "noise.speckles._EVEN_FRAMES",
        "noise.speckles._MOST_WEIGHT",
        "noise.compression._CURVATURE",
        "noise.blend._BLUR_IN_FWHM",
        "noise.covariance._SLOW_MODES",
        "noise.patches._STRENGTH_BLUR",
        "search.screening._STACKS",
    ),
    ("JWST", "few"): (
        "noise.modes._BAND_PEAKS",
        "noise.modes._FREQUENCY_BLUR",
        "noise.modes._BAND_BLUR",
        "noise.modes._PARITY_PRIOR",
        "noise.light._PATTERN_BLUR",
        "noise.light._DEGREES_OF_FREEDOM",
        "matching.paths._OVERLAP_IN_FWHM",
    ),
    ("β Pic", "unskewed"): ("noise.compression._OVERCORRECTION",),
    ("short", "RDI"): ("noise.speckles._PATCHES_FROM_FRAMES",),
    ("RDI", "library"): (
        "noise.speckles._EVEN_WITH_REFERENCES",
        "noise.covariance._SLOW_WITH_REFERENCES",
    ),
    ("JWST",): ("noise.speckles._MODES_ALONE",),
    ("IFS",): ("noise.channels._SPECKLE_RADIUS",),
}
_FACTORS = (0.8, 1.25)


@contextlib.contextmanager
def changed(changes: Changes) -> Iterator[None]:
    """Run the package with some of its names replaced, and without its warnings."""
    with contextlib.ExitStack() as stack:
        stack.enter_context(warnings.catch_warnings(action="ignore", category=HSRWarning))
        for name, value in changes.items():
            stack.enter_context(mock.patch(f"pynpoint_hsr.{name}", value))
        yield


def prepared(night: Night) -> Frames:
    """Return a night's frames as the search takes them."""
    with changed({}):
        return Preparation.of(night.call(Dataset), {}).for_search()


def depth(frames: Frames, fluxes: np.ndarray, rounds: int = _ROUNDS) -> np.ndarray:
    """Return, by separation, the flux that adds five times the noise. See depth.py for the test.

    What a planet adds is measured with planets of ``fluxes``.
    """
    search = start_search(frames, ONE_CORE)
    empty, radii = search.match(search.images), search.fwhm * _SEPARATIONS
    rings = radii[:, None, None] + search.fwhm * np.array([-0.25, 0, 0.25])[:, None]
    x, y = to_xy(rings, np.arange(0.0, 360, 3), search.shape)
    values = [
        replace(search, paths=paths).statistic_at(
            empty.images, empty.variance, x.ravel(), y.ravel()
        )
        for paths in (search.paths, search.paths.with_other_sign(0.0))
    ]
    noise = np.sqrt(np.reshape(values, (2, *x.shape)).var(axis=3).mean(axis=(0, 2)))
    added = np.zeros(len(radii))
    for turn in range(rounds):
        angles = (360 * turn / rounds + GOLDEN_ANGLE * np.arange(len(radii))) % 360
        lit = search.match(search.images + search.paths.signal(map(Source, radii, angles, fluxes)))
        place = to_xy(radii, angles, search.shape)
        added += search.statistic_at(lit.images, lit.variance, *place) / rounds
        added -= search.statistic_at(empty.images, empty.variance, *place) / rounds
    return fluxes * 5 * noise / np.maximum(added, 1e-3 * noise)


def near_limit(frames: Frames) -> np.ndarray:
    """Return the fluxes of planets near the search's limit."""
    return depth(frames, np.full(len(_SEPARATIONS), 1e-5), 1)


def _gains(kind: str, seed: int, variants: Iterable[Changes] = NOISE.values()) -> list[float]:
    frames, gains = prepared(NIGHTS[kind](seed)), []
    fluxes = near_limit(frames)
    whole = depth(frames, fluxes)
    for changes in variants:
        with changed(changes):
            gains.append(float(np.mean(2.5 * np.log10(depth(frames, fluxes) / whole))))
    return gains


def _for_each_night(function: Callable[[str, int], Any], seeds: Any) -> list[np.ndarray]:
    """Return a function's results for each kind of night, as (seeds, ...)."""
    jobs = [(kind, seed) for kind in NIGHTS for seed in seeds[: 1 if kind == "β Pic" else None]]
    results = joblib.Parallel(2)(joblib.delayed(function)(*job) for job in jobs)
    pairs = list(zip(jobs, results, strict=True))
    return [np.array([own for job, own in pairs if job[0] == kind]) for kind in NIGHTS]


def _print_table(corner: str, rows: dict[str, list[str]]) -> None:
    print(f"| {corner} | {' | '.join(NIGHTS)} |\n|{'---|' * (len(NIGHTS) + 1)}")
    for name, cells in rows.items():
        print(f"| {name} | {' | '.join(cells)} |", flush=True)


def noise() -> None:
    """The magnitudes that each part of the noise model gains. A blank: it has no effect."""
    gains = np.transpose([own.mean(axis=0) for own in _for_each_night(_gains, SEEDS)])
    cells = [[f"{gain:.2f}" if gain else "" for gain in row] for row in gains]
    _print_table("Part", dict(zip(NOISE, cells, strict=True)))


def _scaled(name: str, factor: float) -> Changes:
    value = pkgutil.resolve_name(f"pynpoint_hsr.{name}")
    scaled = np.multiply(value, factor)
    return {name: type(value)(np.rint(scaled) if isinstance(value, int) else scaled)}


def constants() -> None:
    """The least and most magnitudes that a tuned constant gains over 0.8 or 1.25 times itself."""
    for kinds, names in TUNED.items():
        variants = [_scaled(name, factor) for name in names for factor in _FACTORS]
        jobs = (joblib.delayed(_gains)(kind, SEEDS[0], variants) for kind in kinds)
        gains = np.reshape(joblib.Parallel(2)(jobs), (len(kinds), len(names), -1))
        for name, own in zip(names, gains.swapaxes(0, 1), strict=True):
            print(f"  {name}: {own.min():.2f}, {own.max():.2f}", flush=True)


def _levels(kind: str, seed: int) -> list[list[float]]:
    search, rows = start_search(prepared(NIGHTS[kind](seed)), ONE_CORE), []
    first, radius = search.match(search.images), polar_grid(search.shape)[0] / search.fwhm
    for changes in SIGNIFICANCE.values():
        with changed(changes):
            found = measure_significance(search, first)
        # The statistic that a planet needs for 5σ.
        needed = found.noise * special.stdtrit(found.dof, special.ndtr(5.0))
        inner = (radius >= 1) & (radius < 2)
        level = np.nanmean(2.5 * np.log10(needed[(radius >= 1.5) & (radius < 4)]))
        rows.append([level, np.nanmean(found.sigma[inner] ** 2)])
    return rows


def significance() -> None:
    """Without each part: the magnitudes lost inside 4 FWHM, and σ's scatter at 1 to 2 FWHM."""
    rows: dict[str, list[str]] = {name: [] for name in SIGNIFICANCE}
    for own in _for_each_night(_levels, range(720, 726)):
        level, squares = own.mean(axis=0).T
        for cells, loss, square in zip(rows.values(), level - level[0], squares, strict=True):
            cells.append(f"{loss:.2f}, {np.sqrt(square):.2f}")
    _print_table("Left out", rows)


def sector() -> None:
    """The scatter of σ in a noisy sector, 3 to 6 FWHM out, with the local excess and without."""
    squares = []
    for seed in range(720, 728):
        search = start_search(prepared(nights.with_wind(NIGHTS["short"](seed), seed)), ONE_CORE)
        first, (radius, angle) = search.match(search.images), polar_grid(search.shape)
        inside = (np.abs(radius / search.fwhm - 4.5) < 1.5) & (np.abs(wrapped(angle)) < 30)
        for name in ("nothing", "the local excess"):
            with changed(SIGNIFICANCE[name]):
                squares.append(np.mean(measure_significance(search, first).sigma[inside] ** 2))
    print(" ", np.sqrt(np.reshape(squares, (-1, 2)).mean(axis=0)).round(2))


PARTS = {part.__name__: part for part in (noise, constants, significance, sector)}


if __name__ == "__main__":
    run_parts(__doc__, PARTS)
