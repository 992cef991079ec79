"""A simulated ring: its image, and its radius, inclination and position angle by emcee.

Replace `ring` with your own model. It must give the sky north up, before the PSF.

    python tutorials/disk_ring.py --output DIR
"""

import argparse
from collections.abc import Sequence
from pathlib import Path

import emcee
import numpy as np
from scipy import ndimage, optimize, signal

import pynpoint_hsr as hsr
from pynpoint_hsr.plots import plot_disk

SIZE, PIXSCALE = 49, 0.027
NAMES = ("radius (arcsec)", "inclination (deg)", "position angle (deg)", "flux (% of the star's)")
TRUTH = np.array([0.38, 55.0, 120.0, 8.0])
#: A guess from the image, and the bounds of a flat prior.
GUESS = np.array([0.36, 50.0, 115.0, 6.0])
LOWEST, HIGHEST = np.array([0.2, 0.0, 0.0, 0.0]), np.array([0.6, 85.0, 180.0, 50.0])
WALKERS = 12


def ring(parameters: np.ndarray, star_flux: float) -> np.ndarray:
    """Return a Gaussian ring. North is +y, and east is -x."""
    radius, inclination, angle, flux = parameters
    north, west = PIXSCALE * (np.indices((SIZE, SIZE)) - (SIZE - 1) / 2)
    cos, sin = np.cos(np.radians(angle)), np.sin(np.radians(angle))
    major, minor = north * cos - west * sin, west * cos + north * sin
    distance = np.hypot(major, minor / np.cos(np.radians(inclination)))
    image = np.exp(-0.5 * ((distance / radius - 1) / 0.12) ** 2)
    return image * (star_flux * flux / 100 / image.sum())


def observe() -> tuple[hsr.Dataset, float]:
    """Return a night with the ring and a reference star, and the star's flux."""
    night = hsr.simulate_sequence(30, SIZE, rotation=30, n_reference=18)
    psf = night.psf * night.psf_scaling
    turned = [ndimage.rotate(ring(TRUTH, 1.0), angle, reshape=False) for angle in night.parang]
    cube = night.cube + signal.fftconvolve(turned, psf[None], "same", axes=(1, 2))
    data = hsr.Dataset(cube, night.parang, psf, reference=night.reference, pixscale=PIXSCALE)
    return data, float(psf.sum())


def sample(disk: hsr.DiskImage, star_flux: float, n_steps: int) -> np.ndarray:
    """Return (samples, parameters) from the posterior."""

    def log_probability(parameters: np.ndarray) -> float:
        if np.any(parameters <= LOWEST) or np.any(parameters >= HIGHEST):
            return -np.inf
        return disk.log_likelihood(ring(parameters, star_flux))

    best = optimize.minimize(lambda p: -log_probability(p), GUESS, method="Nelder-Mead").x
    start = best * np.random.default_rng(0).normal(1, 0.003, (WALKERS, len(best)))
    sampler = emcee.EnsembleSampler(WALKERS, len(best), log_probability)
    sampler.random_state = np.random.RandomState(0).get_state()
    sampler.run_mcmc(start, n_steps)
    return sampler.get_chain(discard=n_steps // 3, flat=True)


def main(argv: Sequence[str] | None = None) -> None:
    """Write disk_ring.png, and the median and the error of each parameter to disk_ring.csv."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--output", type=Path, required=True, metavar="DIR")
    parser.add_argument("--steps", type=int, default=1000, help="of each of emcee's walkers")
    arguments = parser.parse_args(argv)
    arguments.output.mkdir(parents=True, exist_ok=True)

    data, star_flux = observe()
    disk = hsr.image_disk(data)
    plot_disk(disk).savefig(arguments.output / "disk_ring.png")
    samples = sample(disk, star_flux, arguments.steps)
    table = np.column_stack([np.median(samples, axis=0), samples.std(axis=0), TRUTH])
    np.savetxt(arguments.output / "disk_ring.csv", table, "%.5g", ",", header="median,error,truth")
    for name, (median, error, truth) in zip(NAMES, table, strict=True):
        print(f"{name}: {median:.4g} ± {error:.2g}, injected {truth:g}")


if __name__ == "__main__":
    main()
