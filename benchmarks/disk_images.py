"""Disks: the errors of the image, the coverage of the likelihood, AU Mic, and the time taken.

The part "vip" needs: pip install ".[benchmark]".
"""

import sys
import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import joblib
import nights
import numpy as np
import peers
from harness import run_parts
from nights import Night
from scipy import ndimage, optimize

from pynpoint_hsr import DiskImage, Execution, HSRWarning, detect_planets, image_disk
from pynpoint_hsr.psf.measured import prepare_psf

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests"))
from disks import as_seen, in_frames, misfit, ring

ONE_CORE = Execution(cpus=1, progress=False)
#: Each kind of night by its seed, and the peak of its rings in magnitudes below the PSF's.
NIGHTS: dict[str, tuple[Callable[[int], Night], float]] = {
    "real NACO frames": (lambda _: nights.beta_pictoris(15), 7.0),
    "real NIRCam frames": (lambda k: nights.jwst(nights.jwst_files.EMPTY_STARS[k % 3], 35), 5.0),
    "simulated references": (lambda k: nights.simulated(k, **nights.KINDS["reference"]), 7.0),
}
RINGS_PER_KIND = 10


def imaged(night: Night, **keywords: Any) -> DiskImage:
    """Return the night's image, without its warnings."""
    with warnings.catch_warnings(action="ignore", category=HSRWarning):
        return night.call(image_disk, execution=ONE_CORE, **keywords)


@dataclass(frozen=True)
class Ringed:
    """A night without and with a ring, its (radius, inclination, angle) and flux, and its image."""

    empty: Night
    night: Night
    geometry: tuple[float, float, float]
    flux: float
    truth: np.ndarray


def ringed(kind: str, seed: int, brighter: float = 0.0) -> Ringed:
    """Return a night of a kind with a random ring, so many magnitudes brighter than usual."""
    make, magnitude = NIGHTS[kind]
    night, rng = make(100 + seed), np.random.default_rng(seed)
    # JWST's model PSF lies a little off its array's centre, which would shift the ring.
    night, shape = replace(night, psf=prepare_psf(night.psf).image), night.cube.shape[1:]
    geometry = rng.uniform(0.25, 0.35) * shape[0], rng.uniform(35, 72), rng.uniform(0, 180)
    unit = as_seen(ring(shape, *geometry, 1.0), night.parang, night.psf)
    flux = night.psf.max() * 10 ** (-0.4 * (magnitude - brighter)) / unit.max()
    light = in_frames(ring(shape, *geometry, flux), night.parang, night.psf)
    return Ringed(night, replace(night, cube=night.cube + light), geometry, flux, unit * flux)


def trial(kind: str, seed: int) -> np.ndarray:
    """Return a ring's image error, the share of it within 1σ, and the fit's errors over their σ."""
    scene = ringed(kind, seed)
    disk, truth, shape = imaged(scene.night), scene.truth, scene.truth.shape

    def cost(p: np.ndarray) -> float:
        return -disk.log_likelihood(ring(shape, *p[:3], p[3] * scene.flux))

    true = np.array([*scene.geometry, 1.0])
    steps = np.diag([0.3, 1.0, 1.0, 0.03])
    options = {"initial_simplex": true + np.vstack([np.zeros(4), steps]), "fatol": 0.01}
    best = optimize.minimize(cost, true, method="Nelder-Mead", options=options | {"xatol": 0.01}).x
    second = [
        [
            cost(best + a + b) - cost(best + a - b) - cost(best - a + b) + cost(best - a - b)
            for a in steps / 2
        ]
        for b in steps / 2
    ]
    errors = np.sqrt(np.linalg.inv(second).diagonal()) * steps.diagonal()
    within = np.nanmean((np.abs(disk.image - truth) < disk.error)[truth > 0.2 * truth.max()])
    return np.array([misfit(disk.image, truth, disk.fwhm), within, *(best - true) / errors])


def rings() -> None:
    """Injected rings: the image, and fits of radius, inclination, angle and flux."""
    rows = []
    for kind in NIGHTS:
        seeds = range(RINGS_PER_KIND)
        own = np.array(joblib.Parallel(2)(joblib.delayed(trial)(kind, seed) for seed in seeds))
        rows += list(own)
        print(
            f"  {kind}: image error {own[:, 0].mean():.2f}; {own[:, 1].mean():.0%} of the ring "
            f"within its error; fits err by {own[:, 2:].mean(axis=0).round(1)} ± "
            f"{own[:, 2:].std(axis=0).round(1)} σ",
            flush=True,
        )
    print(f"  within 1σ: {np.mean(np.abs(rows)[:, 2:] < 1, axis=0).round(2)}")


def against_vip() -> None:
    """The image's error and time, beside VIP's iterative PCA at its best for each ring."""
    for kind in NIGHTS:
        rows = []
        for seed in range(3):
            scene, start = ringed(kind, seed), time.perf_counter()
            disk, seconds = imaged(scene.night, null_check=False), time.perf_counter() - start
            theirs = [
                (
                    misfit(
                        ndimage.gaussian_filter(image, blur * disk.fwhm), scene.truth, disk.fwhm
                    ),
                    t,
                )
                for image, t in peers.iterative_pca(scene.night)
                for blur in (0.0, 0.25)
            ]
            error, their_seconds = min(theirs)
            ours = misfit(disk.image, scene.truth, disk.fwhm)
            rows.append([ours, error, seconds / their_seconds])
        ours, theirs, times = np.transpose(rows).round(2)
        print(f"  {kind}: ours {ours}, VIP {theirs}; {times} times its best run's time", flush=True)


def empty() -> None:
    """Without a disk: the share of the field that is within three times its error."""
    stars = {star: nights.jwst(star) for star in nights.jwst_files.EMPTY_STARS}
    for name, night in ({"β Pictoris less its planet": nights.beta_pictoris()} | stars).items():
        disk = imaged(night)
        ratio = (disk.image / disk.error)[np.isfinite(disk.image)]
        print(f"  {name}: {np.mean(ratio < 3):.2%}", flush=True)


def au_mic() -> None:
    """AU Mic: the brightest line through the star, and how its two rolls agree."""
    night = nights.jwst("au_mic")
    disk, (y, x) = imaged(night), np.mgrid[-60:61, -60:61]
    light = np.nan_to_num(disk.image * (disk.image > 5 * disk.error)) * (np.hypot(x, y) > 12)
    turns, radii = np.radians(np.arange(0, 180, 0.1)), np.r_[-55:-15, 15:55][:, None]
    lines = ndimage.map_coordinates(light, (60 + radii * np.cos(turns), 60 - radii * np.sin(turns)))
    angle = np.degrees(turns[lines.sum(axis=0).argmax()])
    one, two = (
        imaged(replace(night, cube=night.cube[[k]], parang=night.parang[[k]])) for k in (0, 1)
    )
    apart = (np.abs(one.image - two.image) / np.hypot(one.error, two.error))[light > 0]
    print(f"  {angle:.1f}°; on the disk {np.mean(apart < 1):.0%} of the rolls' differences are")
    print(f"  within 1σ, and {np.mean(apart < 3):.1%} within 3σ")


def _seconds(function: Callable[[], Any], count: int = 3) -> float:
    times = []
    for _ in range(count):
        start = time.perf_counter()
        function()
        times.append(time.perf_counter() - start)
    return min(times)


def speed() -> None:
    """The time of an image and of a likelihood over that of a search, on one core."""
    sizes = {f"{n}²": nights.simulated(0, n_frames=60, size=n) for n in (101, 201, 301)}
    for name, night in ({"β Pictoris": nights.beta_pictoris()} | sizes).items():
        search = _seconds(lambda n=night: n.call(detect_planets, execution=ONE_CORE), 2)
        start, disk = time.perf_counter(), imaged(night)
        image, model = time.perf_counter() - start, np.nan_to_num(disk.deconvolved)
        once = _seconds(lambda d=disk, m=model: d.log_likelihood(m), 20)
        print(
            f"  {name}: an image takes {image / search:.1f} searches, and "
            f"{1e6 * image / model.size:.0f} µs a pixel; a likelihood 1/{search / once:.0f} of one",
            flush=True,
        )


PARTS = {"rings": rings, "empty": empty, "au_mic": au_mic, "speed": speed, "vip": against_vip}


if __name__ == "__main__":
    run_parts(__doc__, PARTS)
