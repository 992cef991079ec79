"""Whether σ means what it says: searches of sequences that hold no planet.

    python benchmarks/calibration.py [PART ...]

The parts "real", "jwst" and "real_tail" need data: see tutorials/betapic.py and jwst_files.py.
"""

import warnings
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import nights
import numpy as np
from harness import chosen_parts, parts_parser
from kinds import empty_night, trusted
from nights import KINDS, Night, simulated
from scipy import ndimage, special

from pynpoint_hsr import Dataset, Execution, HSRWarning
from pynpoint_hsr.core.geometry import polar_grid
from pynpoint_hsr.frames.preparation import Preparation
from pynpoint_hsr.search.sources import measure_significance
from pynpoint_hsr.search.start import start_search

SEEDS = range(800, 812)
#: The short sequences take these forms in turn.
SHORT: tuple[dict[str, Any], ...] = (
    {},
    {"n_frames": 40, "rotation": 120.0},
    {"fwhm": 3.0, "size": 50},
    {"rotation": 20.0},
    {"n_frames": 60, "fwhm": 6.0, "size": 91, "weather": 1.0},
)
LEVELS = np.array([3.0, 4.0, 4.5, 5.0])
# Multiplying the angles by these gives other paths through the same filtered frames.
_FACTORS = np.outer([1, -1], np.linspace(0.5, 1.6, 12)).ravel()
# Positions are counted on a square lattice of at least this step, in FWHM.
_STEP = 1.2


def scatter(some_nights: Iterable[Night], **keywords: Any) -> str:
    """Return the number of candidates, the highest σ, and the scatter of σ by separation."""
    results = [night.search(**keywords) for night in some_nights]
    sigma = np.concatenate([result.sigma.ravel() for result in results])
    radius = np.concatenate([polar_grid(r.sigma.shape)[0].ravel() / r.fwhm for r in results])
    inner, outer = (np.nanstd(sigma[ring]) for ring in ((radius >= 1) & (radius < 2), radius >= 2))
    return (
        f"{len(results)} searches, {sum(len(r.candidates) for r in results)} candidates "
        f"({sum(len(trusted(r)) for r in results)} with no warning), highest "
        f"{np.nanmax(sigma):.1f}σ; scatter {inner:.2f} at 1 to 2 FWHM and {outer:.2f} beyond"
    )


def lattice_maps(night: Night) -> np.ndarray:
    """Return σ on a lattice, as (paths, y, x), from one fit of the night's noise."""
    prepared = Preparation.of(Dataset(night.cube, night.parang, night.psf), {}).for_search()
    search = start_search(prepared, Execution())
    matched, step = search.match(search.images), int(np.ceil(_STEP * night.fwhm))
    middle = np.mean(search.paths.parang)
    maps = []
    for factor in _FACTORS:
        paths = replace(search.paths, parang=factor * (search.paths.parang - middle))
        maps.append(measure_significance(replace(search, paths=paths), matched).sigma)
    shown = polar_grid(search.shape)[0] < min(search.shape) / 2 - night.fwhm
    return np.where(shown, maps, np.nan)[:, ::step, ::step]


def independent_share(maps: np.ndarray) -> float:
    """Return the share of the values of (paths, y, x) that count as independent.

    It is one over the sum of a value's squared correlations: with itself, with the other paths at
    its position, and with its eight neighbours.
    """
    known = np.isfinite(maps).all(axis=0)
    between_paths = np.sum(np.corrcoef(maps[:, known]) ** 2) / len(maps)
    shifts = [(dy, dx) for dy in (-1, 0, 1) for dx in (-1, 0, 1)]
    products = np.array([np.nanmean(maps * np.roll(maps, shift, (1, 2))) for shift in shifts])
    return float(1 / between_paths / np.sum((products / products.max()) ** 2))


def tail_of(some_nights: Iterable[Night]) -> str:
    """Return the counts of σ beyond `LEVELS`, beside those of a Gaussian."""
    counts, total, independent = np.zeros(len(LEVELS), dtype=int), 0, 0.0
    for maps in map(lattice_maps, some_nights):
        values = maps[np.isfinite(maps)]
        counts += np.sum(values[:, None] > LEVELS, axis=0)
        total, independent = (
            total + len(values),
            independent + len(values) * independent_share(maps),
        )
    rows = zip(LEVELS, counts, total * special.ndtr(-LEVELS), strict=True)
    return f"{total:.3g} positions, worth {independent:.3g} independent ones; " + ", ".join(
        f"beyond {level:g}σ {count} (Gaussian {expected:.3g})" for level, count, expected in rows
    )


def damaged(night: Night, seed: int) -> Night:
    """Return the night with 10 flickering hot pixels, 30 cosmic rays and 3 bad frames."""
    rng = np.random.default_rng(seed)
    cube, noise = night.cube.astype(float), night.cube.std(axis=0)
    for y, x in rng.integers(len(noise), size=(10, 2)):
        start = rng.integers(len(cube))
        cube[start : start + rng.integers(1, len(cube) // 2), y, x] += 30 * noise[y, x]
    for y, x in rng.integers(len(noise), size=(30, 2)):
        cube[rng.integers(len(cube)), y, x : x + 2] += rng.uniform(10, 1000) * noise[y, x]
    shifted, blurred, noisy = rng.choice(len(cube), 3, replace=False)
    cube[shifted] = np.roll(cube[shifted], 3, axis=0)
    cube[blurred] = 3 * ndimage.gaussian_filter(cube[blurred], 2)
    cube[noisy] += 10 * noise * rng.standard_normal(noise.shape)
    return replace(night, cube=cube)


def _short(seeds: Sequence[int]) -> list[Night]:
    return [simulated(seed, **SHORT[seed % len(SHORT)]) for seed in seeds]


def real() -> str:
    """β Pictoris less its planet: whole and halves, with true, negated and reversed angles."""
    night = nights.beta_pictoris()
    return scatter(
        replace(night, cube=night.cube[own], parang=angles[own])
        for own in np.s_[:, ::2, 1::2, :30, 30:]
        for angles in (night.parang, -night.parang, night.parang[::-1])
    )


def jwst() -> str:
    """Three JWST stars, inside 40 pixels."""
    return scatter(map(nights.jwst, nights.jwst_files.EMPTY_STARS), roi=(0, 40))


def short() -> str:
    """Simulated, 40 to 100 frames."""
    return scatter(_short(range(50)))


def damage() -> str:
    """The same, with hot pixels, cosmic rays and bad frames."""
    return scatter(map(damaged, _short(range(500, 520)), range(20)))


def long() -> str:
    """Simulated, 3,000 frames."""
    return scatter(simulated(seed, **KINDS["long"]) for seed in SEEDS)


def reference() -> str:
    """Simulated with a reference star, at 0°, 6° and 25°."""
    turns = ({"rotation": (0.0, 6.0, 25.0)[seed % 3], "seed": seed} for seed in SEEDS)
    return scatter(simulated(**KINDS["reference"] | own) for own in turns)


def library() -> str:
    """Simulated, 30 frames over 40°, beside 6 stars of other nights."""
    return scatter(
        replace(simulated(seed, n_frames=30, size=57, rotation=40.0), reference=stars)
        for seed in range(800, 824)
        for stars in [nights.library(seed, 6, 5, 1.0)]
    )


def few() -> str:
    """Simulated, 2 or 4 frames and 6 of a reference, the latter with a lobed PSF."""
    lines = []
    for kind in ("few", "lobed"):
        arrays = (empty_night(kind, seed) for seed in range(3000, 3400))
        lines.append(scatter(Night(**own, fwhm=np.nan) for own in arrays))
    return "\n  ".join(lines)


def still() -> str:
    """Simulated without rotation, with 4 frames of a reference: 1 frame, and 2."""
    options = {"size": 49, "rotation": 0.0, "n_reference": 4}
    return "\n  ".join(
        scatter(simulated(seed, n_frames=count, **options) for seed in range(800, 900))
        for count in (1, 2)
    )


def handful() -> str:
    """Simulated without references: 10 frames over 14° or 40°."""
    options = {"n_frames": 10, "size": 49, "fwhm": 2.6}
    return scatter(simulated(s, rotation=(14.0, 40.0)[s % 2], **options) for s in range(3000, 3400))


def spectral() -> str:
    """Simulated, 8 channels: with one spectrum, and with three."""
    cubes = [simulated(seed, **KINDS["spectral"]) for seed in range(800, 836)]
    three = [np.ones(8), nights.METHANE, np.linspace(0.3, 1.7, 8)]
    return f"{scatter(cubes)}\n  {scatter(cubes, spectrum=three)}"


def many_channels() -> str:
    """Simulated, 39 channels of 24 frames."""
    options = {"n_frames": 24, "size": 55, "fwhm": 3.0, "rotation": 30.0, "weather": 1.0}
    wavelengths = np.linspace(0.95, 1.65, 39)
    return scatter(simulated(seed, wavelengths=wavelengths, **options) for seed in range(800, 840))


def wide_tail() -> str:
    """The tail in simulated fields of 401 x 401 pixels, where photon noise rules."""
    return tail_of(simulated(seed, n_frames=30, size=401, fwhm=2.5) for seed in range(900, 940))


def speckle_tail() -> str:
    """The tail within 7 FWHM of simulated stars, where speckles rule."""
    return tail_of(simulated(seed, n_frames=60, fwhm=3.3, size=53) for seed in range(1000, 1100))


def real_tail() -> str:
    """The tail in β Pictoris less its planet."""
    return tail_of([nights.beta_pictoris()])


_SCATTERS = (
    real,
    jwst,
    short,
    damage,
    long,
    reference,
    library,
    few,
    still,
    handful,
    spectral,
    many_channels,
)
PARTS = {part.__name__: part for part in (*_SCATTERS, wide_tail, speckle_tail, real_tail)}


def main() -> None:
    """Run the parts that were asked for, or all."""
    parser = parts_parser(__doc__, PARTS)
    warnings.simplefilter("ignore", HSRWarning)
    for part in chosen_parts(parser, parser.parse_args(), PARTS):
        print(f"{part.__doc__}\n  {part()}", flush=True)


if __name__ == "__main__":
    main()
