"""Planets in disks: false candidates, photometry, limits, and what disk=True costs without one."""

import warnings
from collections.abc import Callable
from typing import Any

import joblib
import nights
import numpy as np
from disk_images import NIGHTS, ONE_CORE, Ringed, ringed
from harness import run_parts, seconds_of
from nights import Night

from pynpoint_hsr import (
    Detection,
    HSRWarning,
    compute_contrast_curve,
    detect_planets,
    measure_photometry,
)
from pynpoint_hsr.core.geometry import to_polar, to_xy

SCENES_PER_KIND = 24
# Lower seeds served to build the fit.
FIRST_SEED = 80


def quietly(function: Callable[..., Any], night: Night, *arguments: Any, **keywords: Any) -> Any:
    """Return a method's result on one core, without its warnings."""
    with warnings.catch_warnings(action="ignore", category=HSRWarning):
        return night.call(function, *arguments, execution=ONE_CORE, **keywords)


def search(night: Night, disk: bool) -> Detection:
    """Return the search without its null check."""
    return quietly(detect_planets, night, disk=disk, null_check=False)


def beside(scene: Ringed, seed: int) -> tuple[float, float]:
    """Return a place one FWHM from the ring's ridge: inside it for odd seeds, and else outside."""
    (radius, inclination, angle), fwhm = scene.geometry, scene.empty.fwhm
    along = np.exp(2j * np.pi * np.arange(360) / 360)
    ridge = radius * (along.real + 1j * along.imag * np.cos(np.radians(inclination)))
    normal = -1j * np.gradient(ridge) / np.abs(np.gradient(ridge))
    places = (ridge + (-1) ** seed * fwhm * normal) * np.exp(1j * np.radians(angle))
    place = np.random.default_rng(seed).choice(places[np.abs(places) > 0.8 * np.abs(places).max()])
    return float(np.abs(place)), float(np.degrees(np.angle(place)) % 360)


def sigma_at(found: Detection, place: tuple[float, float]) -> float:
    """Return the highest σ within a pixel of a place."""
    x, y = np.rint(to_xy(*place, found.sigma.shape)).astype(int)
    return float(np.nanmax(found.sigma[y - 1 : y + 2, x - 1 : x + 2]))


def trial(kind: str, seed: int, brighter: float, below_peak: float) -> list[float]:
    """Return the figures of a ring, and of a planet beside it that is so far below its peak."""
    scene = ringed(kind, seed, brighter)
    plain, place = search(scene.night, False), beside(scene, seed)
    warned = any(notice.code == "extended_light" for notice in plain.notices)
    false = [len(plain.candidates), warned, len(search(scene.night, True).candidates)]
    magnitude = below_peak - 2.5 * np.log10(scene.truth.max() / scene.empty.psf.max())
    night = scene.night.with_planets([(*place, magnitude)])
    found = search(night, True)
    x, y = to_xy(*place, found.sigma.shape)
    near = [c for c in found.candidates if np.hypot(c.x - x, c.y - y) < night.fwhm / 2]
    start = [to_polar(c.x, c.y, found.sigma.shape) for c in near[:1]] or [place]
    measured = quietly(measure_photometry, night, start, disk=True, n_injections=6)
    listed = near[0].contrast if near else np.nan
    errors = listed - magnitude, measured.contrast[0] - magnitude, measured.contrast_error[0]
    return [*false, len(near), len(found.candidates) - len(near), *errors]


def _show_trials(kind: str, cases: list[tuple[int, float, float]]) -> None:
    rows = joblib.Parallel(2)(joblib.delayed(trial)(kind, *case) for case in cases)
    plain, warned, false, found, others, *errors = np.transpose(rows)
    print(
        f"  {kind}: candidates in {np.sum(plain > 0)} scenes ({np.sum(warned[plain > 0]):.0f} "
        f"with a warning), and with disk=True in {np.sum(false > 0)}; {found.sum():.0f} of "
        f"{len(found)} planets found, with {others.sum():.0f} other candidates"
    )
    for name, own in zip(("search errs", "photometry errs", "its errors"), errors, strict=True):
        print(f"    {name}: {own.round(2)}", flush=True)


def planets() -> None:
    """Rings, half of them 1.5 mag brighter, without a planet and with one a FWHM from the ridge."""
    seeds = range(FIRST_SEED, FIRST_SEED + SCENES_PER_KIND)
    for kind in NIGHTS:
        _show_trials(kind, [(seed, 1.5 * (seed // 2 % 2), 0.0) for seed in seeds])


def bright_rings() -> None:
    """Rings only 3 mag below the PSF's peak in real ADI, and planets 1 mag fainter than they."""
    kind = "real NACO frames"
    _show_trials(kind, [(FIRST_SEED + k, NIGHTS[kind][1] - 3, 1.0) for k in range(12)])


def at_the_limit(night: Night, place: tuple[float, float], disk: bool) -> tuple[float, float]:
    """Return the contrast curve's limit at a place, and the σ of a planet of that contrast."""
    steps = [(value, value + 0.5, 1.0) for value in place]
    curve = quietly(compute_contrast_curve, night, steps[0], angle=steps[1], disk=disk)
    limit = float(curve.contrast[0])
    return limit, sigma_at(search(night.with_planets([(*place, limit)]), disk), place)


def limit_trial(kind: str, seed: int) -> list[float]:
    """Return the σ of planets at the limit beside a ring and on it, and what those limits lose."""
    scene = ringed(kind, seed)
    places = beside(scene, seed), (scene.geometry[0], scene.geometry[2])
    rows = [at_the_limit(scene.night, place, True) for place in places]
    free = [at_the_limit(scene.empty, place, False)[0] for place in places]
    return [row[1] for row in rows] + [own - row[0] for own, row in zip(free, rows, strict=True)]


def limits() -> None:
    """Planets at the contrast curve's 5σ limit: a FWHM from the ridge, and on the ring's tip."""
    seeds = FIRST_SEED + np.arange(4)
    for kind in NIGHTS:
        rows = np.array(joblib.Parallel(2)(joblib.delayed(limit_trial)(kind, k) for k in seeds))
        print(f"  {kind}: σ {rows[:, :2].T.round(1).tolist()}; the limits lose", end=" ")
        print(f"{rows[:, 2:].mean(axis=0).round(2)} mag to the ring", flush=True)


def cost_trial(night: Night, seed: int) -> list[float]:
    """Return the σ of a planet at the plain search's limit: in that search, and with disk=True."""
    rng, radius = np.random.default_rng(seed), night.cube.shape[-1] / 2
    place = rng.uniform(2 * night.fwhm, radius - 1.5 * night.fwhm), rng.uniform(0, 360)
    limit, sigma = at_the_limit(night, place, False)
    return [sigma, sigma_at(search(night.with_planets([(*place, limit)]), True), place)]


def cost() -> None:
    """Without a disk: how much brighter a planet must be for the same σ with disk=True."""
    makers = {kind: make for kind, (make, _) in NIGHTS.items()}
    makers["simulated ADI"] = lambda k: nights.simulated(k, **nights.KINDS["short"])
    for kind, make in makers.items():
        jobs = (joblib.delayed(cost_trial)(make(200 + k), k) for k in FIRST_SEED + np.arange(9))
        plain, with_disk = np.transpose(joblib.Parallel(2)(jobs))
        loss = 2.5 * np.log10(plain / with_disk)
        print(f"  {kind}: {loss.mean():+.3f} mag, at most {loss.max():+.2f}", flush=True)


def _curve_through_tips(scene: Ringed) -> None:
    radius = scene.geometry[0]
    quietly(compute_contrast_curve, scene.night, (radius, radius + 0.5, 1.0), disk=True)


def speed() -> None:
    """The time of the six limits at a ring's radius, over that of a search with disk=True."""
    for kind in NIGHTS:
        scene = ringed(kind, FIRST_SEED)
        one_search = min(seconds_of(search, scene.night, True) for _ in range(2))
        print(f"  {kind}: {seconds_of(_curve_through_tips, scene) / one_search:.0f}", flush=True)


PARTS = {part.__name__: part for part in (planets, bright_rings, limits, cost, speed)}


if __name__ == "__main__":
    run_parts(__doc__, PARTS)
