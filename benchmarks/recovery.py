"""Photometry, spectra and limits, against injected planets.

    python benchmarks/recovery.py [PART ...]

The parts "real", "fitting", "masking", "limits" and "binaries" use β Pictoris less its planet (see
tutorials/betapic.py), the first three with PynPoint's own injection. The others are simulated.
"""

import tempfile
import time
import warnings
from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
from harness import run_parts
from nights import KINDS, METHANE, Night, beta_pictoris, betapic, simulated
from pynpoint.util.analysis import fake_planet
from scipy import ndimage
from skies import distance
from test_right_sky import measured

from pynpoint_hsr import (
    ContrastCurve,
    HSRWarning,
    Photometry,
    compute_contrast_curve,
    measure_photometry,
)
from pynpoint_hsr.core.geometry import to_xy

N_PLANETS = 100
FWHM = 4.7


def with_planet(data: betapic.BetaPic, radius: float, angle: float, magnitude: float) -> np.ndarray:
    """Return the frames with a planet at ``radius`` pixels."""
    psf, place = np.pad(data.psf, 30)[None], (float(radius), float(angle))
    return fake_planet(data.cube, psf, data.parang, place, float(magnitude), data.psf_scaling)


def planets(fwhm: float, brightest: float, faintest: float) -> Iterator[tuple[np.ndarray, ...]]:
    """Yield planets at 3 to 6 FWHM, each with a start that is up to a pixel off."""
    rng = np.random.default_rng(0)
    for _ in range(N_PLANETS):
        planet = rng.uniform([3 * fwhm, 0, brightest], [6 * fwhm, 360, faintest])
        off = np.sqrt(rng.uniform()) * np.exp(2j * np.pi * rng.uniform())
        yield planet, planet[:2] + np.array([off.real, np.degrees(off.imag / planet[0])])


def show_accuracy(results: list[tuple[np.ndarray, Photometry]]) -> None:
    """Print how far the measurements are from the truth, and how often their errors cover it."""
    truth, rows = np.array([t for t, _ in results]), np.array([p.table[0] for _, p in results])
    miss = rows[:, 2:5] - truth
    miss[:, 1] = (miss[:, 1] + 180) % 360 - 180
    offset = np.hypot(miss[:, 0], np.radians(miss[:, 1]) * truth[:, 0])
    for unit, size in (("mag", np.abs(miss[:, 2])), ("px", offset)):
        print(f"  rms {np.sqrt(np.mean(size**2)):.3f} {unit}, worst {size.max():.3f}")
    separation, angle, contrast = np.mean(np.abs(miss) <= rows[:, 5:], axis=0)
    print(f"  within 1σ: separation {separation:.0%}, angle {angle:.0%}, contrast {contrast:.0%}")


def _real(**settings: str) -> None:
    data = betapic.load(planet=False)
    measure = partial(measure_photometry, psf_scaling=data.psf_scaling, **settings)
    show_accuracy(
        [
            (planet, measure(with_planet(data, *planet), data.parang, data.psf, [start]))
            for planet, start in planets(FWHM, 6, 8.2)
        ]
    )


def real() -> None:
    """Photometry of planets of 6 to 8.2 mag."""
    _real()


def fitting() -> None:
    """The same by the paper's signal fitting."""
    _real(mode="signal_fitting")


def masking() -> None:
    """The same by signal masking."""
    _real(mode="signal_masking")


def _simulated(kind: str, spectrum: np.ndarray | None) -> list[tuple[np.ndarray, Photometry]]:
    some: list[Night] = [simulated(seed, **KINDS[kind]) for seed in range(1200, 1220)]
    return [
        (planet, some[k % 20].with_planets([planet], spectrum).call(measure_photometry, [start]))
        for k, (planet, start) in enumerate(planets(some[0].fwhm, 7, 8.5))
    ]


def reference() -> None:
    """Photometry with a reference star, of planets of 7 to 8.5 mag in 20 nights."""
    show_accuracy(_simulated("reference", None))


def spectra() -> None:
    """Spectra with a methane band, of planets of 7 to 8.5 mag in 20 nights."""
    results = _simulated("spectral", METHANE)
    show_accuracy(results)
    truth = np.array([10 ** (-0.4 * planet[2]) for planet, _ in results])[:, None] * METHANE
    truth /= METHANE.mean()
    miss = np.array([found.spectra[0] for _, found in results]) - truth
    covariance = np.array([found.covariance[0] for _, found in results])
    bias = -2.5 * np.log10(1 + miss.sum(axis=0) / truth.sum(axis=0))
    covered = np.mean(miss**2 <= np.diagonal(covariance, axis1=1, axis2=2))
    squares = np.mean(miss * np.linalg.solve(covariance, miss[..., None])[..., 0])
    print(f"  bias by channel {np.round(bias, 3)} mag; within 1σ {covered:.0%}; χ² {squares:.2f}")


def _sigma_of(night: Night, radius: float, angle: float, magnitude: float) -> float:
    """Return the highest σ within a pixel of an injected planet, in a blind search."""
    sigma = night.with_planets([(radius, angle, magnitude)]).search(flux_map=False).sigma
    x, y = to_xy(radius, angle, sigma.shape)
    rows, columns = np.indices(sigma.shape)
    return float(np.nanmax(sigma[np.hypot(columns - x, rows - y) <= 1]))


def _with_references(seeds: Iterable[int]) -> list[Night]:
    return [simulated(seed, **KINDS["reference"] | {"n_frames": 60}) for seed in seeds]


def _curve_of(night: Night) -> ContrastCurve:
    """Return the contrast curve at 2 to 5 FWHM."""
    return night.call(compute_contrast_curve, night.fwhm * np.array([2, 5.5, 1]))


def limits() -> None:
    """Search blindly for planets at the stated limits, at random position angles."""
    rng = np.random.default_rng(0)
    cases = {
        "β Pictoris": [beta_pictoris(margin=16)],
        "references": _with_references((1230, 1231)),
    }
    for name, some in cases.items():
        rows = []
        for night in some:
            curve = _curve_of(night)
            for k in np.arange(40 // len(some)) % len(curve.separation):
                place = curve.separation[k], rng.uniform(0, 360)
                x, y = to_xy(*place, curve.limit_map.shape)
                local = ndimage.map_coordinates(curve.limit_map, [[y], [x]], order=1)[0]
                magnitudes = curve.contrast[k], local, curve.contrast_95[k]
                sigmas = [_sigma_of(night, *place, own) for own in magnitudes]
                rows.append([*sigmas, curve.contrast[k] - curve.contrast_95[k]])
        mean, mapped, complete, gap = np.transpose(rows)
        print(f"  {name}: least, median and highest σ")
        for label, own in (("the curve", mean), ("the map", mapped)):
            print(f"    at {label}: {np.quantile(own, [0, 0.5, 1]).round(1)}")
        found = np.sum(complete >= 5)
        print(f"    {found} of {len(rows)} found at the 95 % limit, {gap.mean():.2f} mag brighter")


def completeness() -> None:
    """Search blindly for more planets at the 95 % limit, in nights with a reference star."""
    rng, sigmas = np.random.default_rng(7), []
    for night in _with_references(range(5100, 5106)):
        curve = _curve_of(night)
        for k in np.arange(20) % len(curve.separation):
            place = curve.separation[k], rng.uniform(0, 360)
            sigmas.append(_sigma_of(night, *place, curve.contrast_95[k]))
    print(f"  {np.sum(np.array(sigmas) >= 5)} of {len(sigmas)} found")


def binaries() -> None:
    """Blind searches for companions of 0.5 to 4 mag, in 15 to 40 real frames."""
    whole = beta_pictoris(margin=19)
    for jitter in (0.0, 0.7):
        misses, named = [], 0
        for seed in range(60):
            rng = np.random.default_rng([900, seed])
            count = rng.integers(15, 41)
            own = np.arange(count) + rng.integers(len(whole.cube) - count)
            night = replace(whole, cube=whole.cube[own], parang=whole.parang[own])
            binary = rng.uniform(9, 20), rng.uniform(0, 360), rng.uniform(0.5, 4)
            # A real companion's core follows the seeing.
            light = night.with_planets([binary]).cube - night.cube
            cube = night.cube + light * rng.normal(1, 0.03, (count, 1, 1))
            shifts = rng.normal(0, jitter, (count, 2))
            cube = np.array(list(map(_shifted, cube, shifts - shifts.mean(axis=0))))
            found, place = replace(night, cube=cube).search(), to_xy(*binary[:2], cube.shape[1:])
            near = [c for c in found.candidates if np.hypot(c.x - place[0], c.y - place[1]) < 1]
            misses += [abs(near[0].contrast - binary[2])] if near else []
            named += not near and any(one.code == "companion_lost" for one in found.notices)
        print(
            f"  jitter {jitter}: {len(misses)} of 60 are found, and {named} more named; "
            f"{np.sum(np.array(misses) < 0.15)} within 0.15 mag, and the worst {max(misses):.2f}"
        )


def drawn_skies() -> None:
    """A thousand cases of tests/test_right_sky.py, other than those that the tests run."""
    with tempfile.TemporaryDirectory() as folder:
        cases = {number: measured(number, Path(folder)) for number in range(3000, 4000)}
    faults, misses, errors = zip(*cases.values(), strict=True)
    for number, own in zip(cases, faults, strict=True):
        if own:
            print(f"  {number}: {'; '.join(own)}")
    covered = np.mean(np.abs(misses) < errors)
    print(
        f"  {sum(map(bool, faults))} have a fault; 1σ covers the planet's contrast in {covered:.0%}"
    )


def crowds() -> None:
    """Stars of 4 to 11 mag in 48 frames of 201 x 201 pixels, at least 3 FWHM apart."""
    for seed in range(3):
        rng, stars, night = np.random.default_rng(seed), [], simulated(seed, n_frames=48, size=201)
        while len(stars) < 100:
            star = np.sqrt(rng.uniform(20**2, 92**2)), rng.uniform(0, 360), rng.uniform(4, 11)
            stars += [star] if all(distance(star, s) > 3 * night.fwhm for s in stars) else []
        for count in (10, 100):
            crowded, start = night.with_planets(stars[:count]), time.process_time()
            found = [(c.separation, c.angle) for c in crowded.search().candidates]
            seconds = time.process_time() - start
            right = sum(any(distance(own, star) < 1 for own in found) for star in stars[:count])
            print(
                f"  {right} of {count} found, and {len(found) - right} others, in {seconds:.1f} s"
            )


def _shifted(frame: np.ndarray, shift: np.ndarray) -> np.ndarray:
    return ndimage.shift(frame, shift, order=5, mode="nearest")


_PHOTOMETRY = real, fitting, masking, reference, spectra, drawn_skies
PARTS = {part.__name__: part for part in (*_PHOTOMETRY, limits, completeness, binaries, crowds)}


if __name__ == "__main__":
    warnings.simplefilter("ignore", HSRWarning)
    run_parts(__doc__, PARTS)
