"""Photometry and limits on the planet-free β Pictoris sequence, against injected planets.

    python benchmarks/recovery.py [--injections N] [--mode MODE]

The planets come from PynPoint's own injection. For the data see tutorials/betapic.py.
"""

import argparse
import sys
import warnings
from pathlib import Path

import numpy as np
from pynpoint.util.analysis import fake_planet

from pynpoint_hsr import HSRWarning, compute_contrast_curve, detect_planets, measure_photometry

sys.path.insert(0, str(Path(__file__).parents[1] / "tutorials"))
import betapic

FWHM = 4.7


def with_planet(data: betapic.BetaPic, radius: float, angle: float, magnitude: float) -> np.ndarray:
    """Return the frames with a planet at ``radius`` pixels."""
    psf, place = np.pad(data.psf, 30)[None], (float(radius), float(angle))
    return fake_planet(data.cube, psf, data.parang, place, float(magnitude), data.psf_scaling)


def photometry(data: betapic.BetaPic, n_injections: int, mode: str) -> None:
    """Measure planets of 6 to 8.2 mag at 3 to 6 FWHM, from starts up to a pixel off."""
    rng, misses, errors = np.random.default_rng(0), [], []
    for _ in range(n_injections):
        radius, angle, magnitude = rng.uniform([3 * FWHM, 0, 6], [6 * FWHM, 360, 8.2])
        off = np.sqrt(rng.uniform()) * np.exp(2j * np.pi * rng.uniform())
        start = (radius + off.real, angle + np.degrees(off.imag / radius))
        cube = with_planet(data, radius, angle, magnitude)
        row = measure_photometry(
            cube, data.parang, data.psf, [start], psf_scaling=data.psf_scaling, mode=mode
        ).table[0]
        in_pixels = np.array([1, np.radians(radius), 1])
        turn = (row[3] - angle + 180) % 360 - 180
        misses.append(np.array([row[2] - radius, turn, row[4] - magnitude]) * in_pixels)
        errors.append(row[5:] * in_pixels)
    miss = np.abs(misses)
    print(f"Photometry of {n_injections} planets, {mode}")
    sizes = (("mag", miss[:, 2], 0.1), ("px", np.hypot(miss[:, 0], miss[:, 1]), 0.25))
    for unit, size, limit in sizes:
        print(
            f"  rms {np.sqrt(np.mean(size**2)):.3f} {unit}, worst {size.max():.3f}, "
            f"{np.sum(size <= limit)} within {limit}"
        )
    separation, angle, contrast = np.mean(miss <= errors, axis=0)
    print(f"  within 1σ: separation {separation:.0%}, angle {angle:.0%}, contrast {contrast:.0%}")


def limits(data: betapic.BetaPic) -> None:
    """Search blindly for planets at the stated limit, between the curve's position angles."""
    arrays, flux = (data.parang, data.psf), {"psf_scaling": data.psf_scaling}
    curve = compute_contrast_curve(data.cube, *arrays, (2 * FWHM, 8.5 * FWHM, FWHM), **flux)
    print("Significance of planets at the 5σ limit")
    found = []
    for radius, limit in zip(curve.separation, curve.contrast, strict=True):
        for angle in range(30, 360, 60):
            cube = with_planet(data, radius, angle, limit)
            sigma = detect_planets(cube, *arrays, null_check=False).sigma
            y, x = 49 + radius * np.array([np.cos(np.radians(angle)), -np.sin(np.radians(angle))])
            near = np.hypot(*(np.indices(sigma.shape) - np.array([y, x])[:, None, None])) <= 1
            found.append(np.nanmax(sigma[near]))
        print(f"  {radius / FWHM:.0f} FWHM, {limit:.2f} mag: median {np.median(found[-6:]):.2f}σ")
    print(f"  all: median {np.median(found):.2f}σ")


def main() -> None:
    """Run both experiments."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--injections", type=int, default=100)
    parser.add_argument("--mode", default="signal_fitting")
    parser.add_argument("--only", choices=["photometry", "limits"])
    betapic.add_data_option(parser)
    arguments = parser.parse_args()
    data = betapic.load(arguments.data, planet=False)
    warnings.simplefilter("ignore", HSRWarning)
    if arguments.only != "limits":
        photometry(data, arguments.injections, arguments.mode)
    if arguments.only != "photometry":
        limits(data)


if __name__ == "__main__":
    main()
