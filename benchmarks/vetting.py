"""How often the verdicts doubt a planet, and how often they doubt what is none.

    python benchmarks/vetting.py [PART ...]

The real frames are used where PYNPOINT_HSR_DATA has them: see tutorials/betapic.py and
tutorials/jwst_files.py.
"""

import os
import warnings
from collections import Counter
from collections.abc import Callable
from typing import Any

import joblib
import nights
import numpy as np
from harness import chosen_parts, parts_parser
from kinds import KINDS, airy_like, empty_night, with_source
from scipy import ndimage

from pynpoint_hsr import Candidate, Detection, Execution, HSRWarning, detect_planets
from pynpoint_hsr.core.geometry import to_xy
from pynpoint_hsr.detection.verdicts import POINT_SOURCE

FIRST_SEED = int(os.environ.get("PYNPOINT_HSR_SEED", 5000))
_REAL = ("naco", "nircam") if "PYNPOINT_HSR_DATA" in os.environ else ()
_STARS = nights.jwst_files.EMPTY_STARS
Arguments = dict[str, Any]


def _real(kind: str, number: int) -> Arguments:
    night = nights.beta_pictoris(20) if kind == "naco" else nights.jwst(_STARS[number], half=40)
    return {n: getattr(night, n) for n in ("cube", "parang", "psf", "reference", "wavelengths")}


def _night(kind: str, seed: int) -> Arguments:
    return _real(kind, seed % 3) if kind in _REAL else empty_night(kind, seed)


def _search(night: Arguments, **keywords: Any) -> Detection:
    with warnings.catch_warnings(action="ignore", category=HSRWarning):
        return detect_planets(**night, null_check=False, execution=Execution(cpus=1), **keywords)


def _scene(kind: str, seed: int, brighter: tuple[float, float]) -> tuple[Any, ...]:
    """Return a night, its FWHM, and a random planet that is so many mag above the 5σ limit."""
    night, rng = _night(kind, seed), np.random.default_rng(seed)
    empty = _search(night)
    size, fwhm = night["cube"].shape[-1], empty.fwhm
    place = rng.uniform(2 * fwhm, size / 2 - 2 * fwhm), rng.uniform(0, 360)
    faint = 9.0 if kind == "nircam" else 11.0
    added = _search(with_source(night, *place, faint)).statistic - empty.statistic
    response = ndimage.map_coordinates(np.nan_to_num(added), np.transpose([_xy(place, size)[::-1]]))
    radius = np.hypot(*(np.indices(added.shape) - (size - 1) / 2))
    noise = np.nanstd(empty.statistic[np.abs(radius - place[0]) < fwhm])
    limit = faint + 2.5 * np.log10(max(response[0], 1e-9) / (5 * noise))
    return night, fwhm, (*place, limit - rng.uniform(*brighter))


def _xy(place: Any, size: int) -> np.ndarray:
    return np.array(to_xy(place[0], place[1], (size, size)))


def _peaks(night: Arguments, *places: Any, reach: float, near: bool = True) -> list[Candidate]:
    """Return the peaks, rejected or not, that lie near one of some places, or near none."""
    found, size = _search(night), night["cube"].shape[-1]
    return [
        peak
        for peak in (*found.candidates, *found.rejected)
        if near == any(np.hypot(*(_xy(p, size) - (peak.x, peak.y))) < reach for p in places)
    ]


def planets(kind: str, seed: int) -> list[Candidate]:
    """Planets from the limit to 4 mag above it. Every fifth has a fainter one beside it."""
    night, fwhm, planet = _scene(kind, seed, (0, 1) if seed % 2 else (1, 4))
    sources = [planet]
    if seed % 5 == 0 and seed % 2 == 0:
        sources.append((planet[0], planet[1] + np.degrees(3 * fwhm / planet[0]), planet[2] + 1.2))
    for source in sources:
        night = with_source(night, *source)
    return _peaks(night, *sources, reach=fwhm / 2)


def galaxies(kind: str, seed: int) -> list[Candidate]:
    """Round galaxies of 1.2 to 2.5 times the PSF's FWHM, before it blurs them."""
    night, fwhm, galaxy = _scene(kind, seed, (3, 7))
    width = fwhm * np.random.default_rng(seed + 1).uniform(1.2, 2.5)
    return _peaks(with_source(night, *galaxy, width), galaxy, reach=1.5 * fwhm)


def cosmic_rays(kind: str, seed: int) -> list[Candidate]:
    """Hits of 2 x 2 to 4 x 4 pixels in one frame, of 1 to 40 times the light of a planet there."""
    night, fwhm, (r, angle, magnitude) = _scene(kind, seed, (0, 4))
    rng, cube = np.random.default_rng(seed + 1), night["cube"].copy()
    frame, size = rng.integers(cube.shape[-3]), rng.integers(2, 5)
    x, y = np.rint(_xy((r, angle - night["parang"][frame]), cube.shape[-1]) - size / 2).astype(int)
    hit = cube[rng.integers(len(cube))] if cube.ndim == 4 else cube
    height = night["psf"].max() * 10 ** (-0.4 * magnitude) * cube[..., 0, 0].size
    hit[frame, y : y + size, x : x + size] += height * rng.uniform(0.5, 1, (size, size))
    return _peaks(night | {"cube": cube}, (r, angle), reach=2 * fwhm)


def lobes(kind: str, seed: int) -> list[Candidate]:
    """The lobes of planets 1 to 5 mag above the limit, in a search with an Airy pattern."""
    night, fwhm, planet = _scene(kind, seed, (1, 5))
    night = with_source(night, *planet) | {"psf": airy_like(night["psf"], fwhm)}
    return _peaks(night, planet, reach=fwhm, near=False)


#: Each part's kinds of data, and its trials of each.
_ALL, _LOBED = (*KINDS, *_REAL), ("lobed", *_REAL[1:])
PARTS = {
    "planets": (planets, _ALL, 70),
    "galaxies": (galaxies, _ALL, 20),
    "cosmic_rays": (cosmic_rays, _ALL, 25),
    "lobes": (lobes, _LOBED, 50),
}


def tally(trial: Callable[[str, int], list[Candidate]], kinds: Any, count: int) -> None:
    """Print the verdicts on the peaks that reach 5σ, for each kind of data and for all."""
    seeds, total = range(FIRST_SEED, FIRST_SEED + count), Counter[str]()
    for kind in kinds:
        found = joblib.Parallel(2)(joblib.delayed(trial)(kind, seed) for seed in seeds)
        verdicts = Counter(peak.verdict for peaks in found for peak in peaks)
        print(f"  {kind}: {dict(verdicts)}", flush=True)
        total += verdicts
    doubted = total.total() - total[POINT_SOURCE]
    print(f"  {doubted} of {total.total()} are doubted: {doubted / max(total.total(), 1):.1%}")


def main() -> None:
    """Run the parts that were asked for, or all."""
    parser = parts_parser(__doc__, PARTS)
    for trial, kinds, count in chosen_parts(parser, parser.parse_args(), PARTS):
        print(trial.__doc__, flush=True)
        tally(trial, kinds, count)


if __name__ == "__main__":
    main()
