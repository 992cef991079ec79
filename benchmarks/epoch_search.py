"""Several epochs: their gain in depth, false alarms, HD 95086, background stars, and the time.

With --orbits FILE, companions are placed by that file's ``seen_at(orbits, years, mass, distance)``.
"""

import os
import runpy
import sys
import time
import warnings
from collections.abc import Callable, Iterable
from dataclasses import replace
from pathlib import Path
from typing import Any

import joblib
import nights
import numpy as np
from astropy.io import fits
from harness import chosen_parts, parts_parser
from scipy import ndimage, optimize, special

from pynpoint_hsr import Combination, Detection, Execution, HSRWarning, combine_epochs
from pynpoint_hsr.core.geometry import polar_grid
from pynpoint_hsr.epochs.epoch import Epoch
from pynpoint_hsr.matching.significance import gaussian_sigma, ring_noise

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests"))
from orbits import START, behind_the_star, gaussian_epoch, on_orbit, places_of

ONE_CORE = Execution(cpus=1, progress=False)
YEARS, PIXSCALE, FWHM = np.arange(4.0), 0.027, 0.1
# Planets go into random ones of so many nights.
_NIGHTS = 40
#: HD 95086 as K-Stacker's example searches it, and the FWHM of its images in pixels.
HD_95086, SPHERE_PIXSCALE, SPHERE_FWHM = {"mass": 1.59, "parallax": 1e3 / 86.2}, 0.01225, 4.3


def in_parallel(function: Callable[..., Any], jobs: Iterable[Any]) -> list[Any]:
    """Return the function's result for each tuple of arguments."""
    return joblib.Parallel(2)(joblib.delayed(function)(*job) for job in jobs)


def combined(maps: list[Detection], years: np.ndarray, **star: Any) -> Combination:
    """Return the combination on one core, without its warnings."""
    with warnings.catch_warnings(action="ignore", category=HSRWarning):
        return combine_epochs(maps, START + 365.25 * years, execution=ONE_CORE, **star)


def searched(night: nights.Night, places: Iterable[Any] = (), **keywords: Any) -> Detection:
    """Return the search of a night with planets of (north + i·east in arcsec, flux)."""
    planets = [(abs(p) / PIXSCALE, np.angle(p, True), -2.5 * np.log10(f)) for p, f in places]
    with warnings.catch_warnings(action="ignore", category=HSRWarning):
        return night.with_planets(planets).search(pixscale=PIXSCALE, execution=ONE_CORE, **keywords)


def simulated(seed: int) -> tuple[nights.Night, Detection]:
    """Return a short night without planets, and its search."""
    night = nights.simulated(5000 + seed, n_frames=40, size=61)
    return night, searched(night)


def random_track(
    rng: np.random.Generator, years: np.ndarray, mass: float, distance: float, within: Any
) -> np.ndarray:
    """Return the places of a random orbit, with e up to 0.6, that stays between two separations."""
    place = runpy.run_path(os.environ["ORBITS"])["seen_at"] if "ORBITS" in os.environ else on_orbit
    while True:
        size, angles = distance * np.exp(rng.uniform(*np.log(within))), rng.uniform(0, 2 * np.pi, 3)
        orbit = size, 0.6 * rng.random(), np.arccos(rng.uniform(-1, 1)), *angles
        track = place(orbit, years, mass, distance).ravel()
        if within[0] < np.abs(track).min() and np.abs(track).max() < within[1]:
            return track


def read(maps: Iterable[Detection], name: str, track: np.ndarray) -> np.ndarray:
    """Return each epoch's map of a name along a track."""
    return np.array(
        [Epoch.of(m, "").read(name, p[None])[0] for m, p in zip(maps, track, strict=True)]
    )


def finding(together: Combination, track: np.ndarray, fwhm: float) -> list[Any]:
    """Return the candidates that lie within a FWHM of a track in most epochs."""
    return [c for c in together.candidates if np.mean(np.abs(places_of(c) - track) < fwhm) > 0.5]


def depth_trial(pool: list[Any], distance: float, seed: int, snr: float, exact: bool) -> list[Any]:
    """Return how a planet of ``snr`` times the combined error is found: by all epochs, and alone.

    With ``exact`` its flux is adjusted, so that it raises the combined σ on its orbit by ``snr``.
    """
    rng = np.random.default_rng([seed, int(distance)])
    own, empty = zip(*(pool[k] for k in rng.choice(len(pool), 4, replace=False)), strict=True)
    track = random_track(rng, YEARS, 1.0, distance, (0.25, 0.72))
    weights = 1 / read(empty, "flux_error", track)
    flux = snr / np.linalg.norm(weights)

    def with_planet(flux: float) -> list[Detection]:
        return [searched(n, [(p, flux)], threshold=4.0) for n, p in zip(own, track, strict=True)]

    def along_track(maps: Iterable[Detection]) -> float:
        return read(maps, "sigma", track) @ weights / np.linalg.norm(weights)

    if exact:
        flux *= snr / (along_track(with_planet(flux)) - along_track(empty))
    maps = with_planet(flux)
    alone = [
        any(abs(places_of(c) - p) < FWHM and c.false_alarm < 0.01 for c in found.candidates)
        for found, p in zip(maps, track, strict=True)
    ]
    together = combined(
        [replace(m, threshold=5.0) for m in maps], YEARS, mass=1, parallax=1e3 / distance
    )
    ours = finding(together, track, FWHM)
    size = 2.5 * np.log10(flux * np.linalg.norm(weights))
    error = ours[0].contrast + 2.5 * np.log10(flux) if ours else np.nan
    above = np.interp(np.abs(track).mean(), *together.limits[""].T) + 2.5 * np.log10(flux)
    passes = any(c.sigma > together.limit_sigma for c in ours)
    others = len(together.candidates) - len(ours)
    outcome = bool(ours), np.mean(alone), error, above, passes, others
    each = read(maps, "sigma", track).mean()
    return [size, along_track(maps), each, together.threshold, *outcome]


def half_point(magnitudes: np.ndarray, shares: np.ndarray) -> float:
    """Return where a probit curve through the shares that were found passes one half."""

    def cost(p: np.ndarray) -> float:
        z = (magnitudes - p[0]) / np.exp(p[1])
        return -np.sum(shares * special.log_ndtr(z) + (1 - shares) * special.log_ndtr(-z))

    return float(optimize.minimize(cost, [magnitudes.mean(), -1.5], method="Nelder-Mead").x[0])


def depth() -> None:
    """Four simulated nights over three years, round one solar mass, at a 1 % chance."""
    snr = np.r_[np.geomspace(4.0, 15.0, 120), np.full(100, 6.8)]
    at = snr == 6.8
    pool = in_parallel(simulated, zip(range(_NIGHTS)))
    for distance in (20, 50):
        jobs = ((pool, distance, 1000 + k, snr[k], at[k]) for k in range(len(snr)))
        rows = np.transpose(in_parallel(depth_trial, jobs))
        size, on_track, each, threshold, found, alone, error, above, passes, others = rows
        halves = half_point(size, found), half_point(size, alone)
        gain = halves[1] - halves[0]
        print(
            f"  {distance} pc: {gain:.2f} mag deeper than one epoch, from {threshold.mean():.2f}σ; "
            f"at 6.8σ ({on_track[at].mean():.1f}σ on the true orbit) {found[at].mean():.0%} found; "
            f"contrasts from there up err by {np.nanmean(error[snr >= 6.8]):+.2f} ± "
            f"{np.nanstd(error[snr >= 6.8]):.2f}; half pass the limit's σ at "
            f"{half_point(above, passes):+.2f} mag above it; {others.sum():.0f} other candidates",
            flush=True,
        )
        # Four equal nights have half the error of one.
        for name, half, sigma, factor in zip(
            ("together", "alone"), halves, (on_track, each), (1, 2), strict=True
        ):
            at_half = np.polyval(np.polyfit(size[~at], sigma[~at], 2), half)
            print(
                f"    {name}: half at an S/N of {10 ** (0.4 * half) / factor:.1f}, {at_half:.1f}σ"
            )


def real_map(seed: int) -> Detection:
    """Return a search of β Pictoris less its planet, with its angles stretched and turned."""
    night, rng = nights.beta_pictoris(10), np.random.default_rng(seed)
    parang = (-1) ** seed * rng.uniform(0.6, 1.5) * night.parang + rng.uniform(0, 360)
    return searched(replace(night, parang=parang))


def empty_map(seed: int) -> Detection:
    """Return the search of a simulated night without planets."""
    return simulated(100 + seed)[1]


def null_trial(maps: list[Detection], seed: int) -> float:
    """Return the least false-alarm chance in some maps, each turned or mirrored, or else 1."""
    rng, names = np.random.default_rng(seed), ("sigma", "flux", "flux_error")
    maps = [
        replace(m, candidates=(), **{n: np.rot90(getattr(m, n)[::flip], turns) for n in names})
        for m, flip, turns in zip(
            maps, rng.choice([-1, 1], 4), rng.integers(4, size=4), strict=True
        )
    ]
    try:
        together = combined(maps, YEARS, mass=1, parallax=(20, 50)[seed % 2], false_alarm=0.1)
    except ValueError as error:
        if "given twice" not in str(error):
            raise
        return np.nan  # Two maps of the real frames have drawn nearly the same angles.
    return min((c.false_alarm for c in together.candidates), default=1.0)


def false_alarms() -> None:
    """Sets of four epochs without a planet, at 50 and 20 pc in turn."""
    rng = np.random.default_rng(0)
    for name, make, count, sets in (
        ("simulated", empty_map, 500, 500),
        ("real", real_map, 120, 500),
    ):
        pool = in_parallel(make, zip(range(count)))
        jobs = (([pool[i] for i in rng.choice(count, 4, replace=False)], k) for k in range(sets))
        chances = np.array(in_parallel(null_trial, jobs))
        chances = chances[np.isfinite(chances)]
        shares = ", ".join(f"{np.mean(chances < p):.1%} under {p:.0%}" for p in (0.01, 0.03, 0.1))
        print(f"  {len(chances)} sets of {count} {name} maps: {shares}", flush=True)


def hd_95086_maps(planets: Any = ((),) * 4) -> tuple[list[Detection], np.ndarray]:
    """Return the four images as maps, and their years. Each gets planets of (place, flux)."""
    path = Path(os.environ["PYNPOINT_HSR_DATA"]) / "epochs" / "hd_95086.fits"
    images, blur, maps = fits.getdata(path)[:, 1:, 1:], SPHERE_FWHM / 2.355, []
    radius, angle = polar_grid(images.shape[1:])
    grid = SPHERE_PIXSCALE * radius * np.exp(1j * np.radians(angle))
    for image, own in zip(np.nan_to_num(images.astype(float)), planets, strict=True):
        for place, flux in own:
            image += flux * np.exp(-0.5 * (np.abs(grid - place) / SPHERE_PIXSCALE / blur) ** 2)
        # A Gaussian less a wider one, which takes out the halo. A source's peak becomes its flux.
        flux = (
            ndimage.gaussian_filter(image, blur) - ndimage.gaussian_filter(image, 2 * blur)
        ) / 0.3
        flux[(radius < 20) | (radius > 61)] = np.nan
        counted = np.ones(flux.shape, dtype=bool)
        for _ in range(2):  # Bright sources do not count as noise.
            noise, dof = ring_noise(flux, counted, SPHERE_FWHM)
            counted = ndimage.distance_transform_edt(~(flux > 5 * noise)) > SPHERE_FWHM
        sigma = np.where(radius > 26, gaussian_sigma(flux / noise, dof), np.nan)
        scales = 5.0, SPHERE_FWHM, SPHERE_PIXSCALE
        maps.append(
            Detection(flux, sigma, (), None, None, *scales, {}, (), flux=flux, flux_error=noise)
        )
    return maps, fits.getdata(path, "YEARS").astype(float)


def injection_trial(seed: int, real: np.ndarray) -> list[float]:
    """Return how a planet of 3.4σ in each image is found, well away from the ``real`` one."""
    (empty, years), rng, track = hd_95086_maps(), np.random.default_rng(seed), real
    while np.abs(track - real).min() < 0.2:
        track = random_track(rng, years, HD_95086["mass"], 86.2, (0.35, 0.71))
    fluxes = 3.4 * read(empty, "flux_error", track)
    maps = hd_95086_maps([[pair] for pair in zip(track, fluxes, strict=True)])[0]
    together = combined(maps, years, **HD_95086)
    found = len(finding(together, track, SPHERE_FWHM * SPHERE_PIXSCALE))
    return [found, len(together.candidates) - found - 1, read(maps, "sigma", track).mean()]


def hd_95086() -> None:
    """HD 95086: its candidates, and 60 injected planets."""
    together = combined(*hd_95086_maps(), **HD_95086)
    for c in together.candidates:
        print(f"  {c.sigma:.1f}σ of {c.epoch_sigma.round(1)}, at {c.separation.round(3)}″ and")
        print(f"  {c.angle.round(1)}°, {c.verdict}; the threshold is {together.threshold:.2f}σ")
    jobs = ((seed, places_of(together.candidates[0])) for seed in range(60))
    found, others, sigma = np.transpose(in_parallel(injection_trial, jobs))
    print(
        f"  {found.sum():.0f} found, with {sigma.mean():.1f}σ an epoch on their orbits; "
        f"{others.sum():.0f} other candidates",
        flush=True,
    )


def pair_trial(pool: list[Any], seed: int) -> list[Any]:
    """Return the verdict on a companion (even seeds) or a background star in two simulated nights.

    The star moves by 5 to 15 times the error of a move, and each night has errors of calibration.
    """
    rng, errors = np.random.default_rng(seed), {"center_error": 0.2, "north_error": 0.2}
    own, empty = zip(*(pool[k] for k in rng.choice(len(pool), 2, replace=False)), strict=True)
    years, distance = rng.uniform(0, 1) + np.array([0, rng.uniform(0.5, 3)]), rng.uniform(20, 120)
    snr, track = rng.uniform(7, 15), random_track(rng, years, 1.0, distance, (0.4, 0.58))
    error = np.sqrt(2) * np.linalg.norm([0.4 * FWHM / snr, 0.2 * PIXSCALE, 0.5 * np.radians(0.2)])
    sky = rng.uniform(0, 360), np.degrees(np.arcsin(rng.uniform(-1, 1)))
    star = {"parallax": 1e3 / distance, "coordinates": sky}
    wanted = rng.uniform(5, 15) * error * np.exp(2j * np.pi * rng.random())
    dates = START + 365.25 * years
    motion = 1e3 * (np.diff(behind_the_star(dates, **star, proper_motion=(0, 0))) - wanted)[0]
    star["proper_motion"] = motion.imag / np.ptp(years), motion.real / np.ptp(years)
    if seed % 2:  # It has a motion of its own, of 3 mas a year along each axis.
        drift = 0.003 * (rng.normal(size=2) @ (1, 1j)) * np.ptp(years)
        track = track[0] + np.array([0, wanted + drift])
    track = track * np.exp(0.2j * np.radians(rng.normal(size=2)))
    track += 0.2 * PIXSCALE * rng.normal(size=(2, 2)) @ (1, 1j)
    flux = snr * np.nanmax(read(empty, "flux_error", track))
    maps = [searched(night, [(place, flux)]) for night, place in zip(own, track, strict=True)]
    found = finding(combined(maps, years, mass=1.0, **star, **errors), track, FWHM)
    if not found:
        return ["not found", np.nan, np.full(2, np.nan)]
    own_error = np.sqrt(found[0].separation_error ** 2 - (0.2 * PIXSCALE) ** 2)
    return [found[0].verdict, found[0].odds, np.abs(places_of(found[0]) - track) / own_error]


def background_stars() -> None:
    """Pairs of simulated nights: 200 with a companion, and 200 with a background star."""
    pool = in_parallel(simulated, zip(range(_NIGHTS)))
    rows = in_parallel(pair_trial, ((pool, seed) for seed in range(400)))
    for name, own in (("companions", rows[::2]), ("background stars", rows[1::2])):
        verdicts, odds, misses = zip(*own, strict=True)
        counts = {verdict: verdicts.count(verdict) for verdict in sorted(set(verdicts))}
        print(f"  {name}: {counts}; the odds favour an orbit in {np.sum(np.greater(odds, 1))};")
        print(
            f"    positions err by {np.sqrt(np.nanmean(np.square(misses)) / 2):.2f} of their errors"
        )


def _seconds(function: Callable[[], Any]) -> float:
    times = []
    for _ in range(2):
        start = time.perf_counter()
        function()
        times.append(time.perf_counter() - start)
    return min(times)


def speed() -> None:
    """The time with all null searches, over that of one search of β Pictoris, on one core."""
    night = nights.beta_pictoris()
    search = _seconds(lambda: night.call(nights.detect_planets, execution=ONE_CORE))
    cases = {"HD 95086": (*hd_95086_maps(), HD_95086)}
    for count, size in ((4, 101), (10, 101), (4, 301)):
        maps = [gaussian_epoch(k, size=size) for k in range(count)]
        for distance in (20, 50):
            star = {"mass": 1, "parallax": 1e3 / distance}
            cases[f"{count} epochs of {size}² at {distance} pc"] = (
                maps,
                np.linspace(0, 3, count),
                star,
            )
    for name, (maps, years, star) in cases.items():
        seconds = _seconds(lambda m=maps, y=years, s=star: combined(m, y, **s))
        print(f"  {name}: {seconds / search:.1f} searches", flush=True)


PARTS = {
    "depth": depth,
    "false_alarms": false_alarms,
    "hd_95086": hd_95086,
    "background_stars": background_stars,
    "speed": speed,
}


def main() -> None:
    """Run the parts that were asked for, or all."""
    parser = parts_parser(__doc__, PARTS)
    parser.add_argument("--orbits", metavar="FILE", help="Default: the tests' own orbits.")
    arguments = parser.parse_args()
    if arguments.orbits:
        os.environ["ORBITS"] = arguments.orbits  # so that the workers see it
    for part in chosen_parts(parser, arguments, PARTS):
        print(part.__doc__, flush=True)
        part()


if __name__ == "__main__":
    main()
