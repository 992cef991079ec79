"""A seeded simulator of pupil-tracking sequences with speckles, photon noise and planets."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from pynpoint_hsr.kernels.optics import Telescope, Wavefront, halo, planet_images, red_noise

# Wavefront errors: rms (rad), slope of the power spectrum, lifetime as a share of the sequence.
# The last is the turbulence that the adaptive optics leaves, new in every frame.
_WAVEFRONTS = (
    (0.25, 2.5, np.inf),
    (0.06, 2.5, 0.5),
    (0.03, 2.5, 0.05),
    (0.03, 2.5, 1e-9),
)
_LEAK = 0.08
# The smooth halo's peak over the star's, and its relative scatter in time.
_HALO_PEAK = 0.015
_HALO_SCATTER = 0.06
_STAR_PEAK = 5.0e4
# Variances in a frame of a 100-frame sequence: of the background, and per count of starlight.
_BACKGROUND_VARIANCE = 12.0
_PHOTON_VARIANCE = 0.05
_BLOCK = 64


@dataclass(frozen=True)
class Simulation:
    """A simulated sequence and the truth about it.

    Attributes
    ----------
    cube
        Background-subtracted frames (frame, y, x), float32, with the star at the centre.
    parang
        Parallactic angle of each frame, in degrees.
    psf
        Noise-free image (y, x) of the star without the coronagraph, with a peak of 1.
    psf_scaling
        Factor that brings `psf` to the star's flux in a frame.
    pixscale
        Arcseconds per pixel.
    fwhm
        Full width at half maximum of `psf`, in pixels.
    planets
        Separation (arcsec), position angle (deg) and contrast (mag) of each planet.
    """

    cube: NDArray
    parang: NDArray
    psf: NDArray
    psf_scaling: float
    pixscale: float
    fwhm: float
    planets: tuple[tuple[float, float, float], ...]


def simulate_sequence(
    n_frames: int = 100,
    size: int = 65,
    *,
    fwhm: float = 4.0,
    rotation: float = 60.0,
    planets: Sequence[Sequence[float]] = (),
    pixscale: float = 0.027,
    seed: int = 0,
) -> Simulation:
    """Simulate a coronagraphic sequence taken in pupil-tracking mode.

    The sequence always stands for the same observing time, so more frames are shorter and
    noisier ones. The noise does not depend on `planets`: two runs with one seed differ by
    their planets alone.

    Parameters
    ----------
    n_frames
        Number of frames.
    size
        Width of a frame in pixels, odd or even.
    fwhm
        Full width at half maximum of the PSF, in pixels.
    rotation
        Field rotation in degrees. The angles run evenly from minus to plus half of it.
    planets
        Separation (arcsec), position angle (deg) and contrast (mag) of each planet, as for
        PynPoint's ``FakePlanetModule``.
    pixscale
        Arcseconds per pixel.
    seed
        Seed of all random numbers.

    Returns
    -------
    Simulation
        The frames, their angles and the PSF.
    """
    n_frames, size = int(n_frames), int(size)
    listed = tuple((float(r), float(angle), float(mag)) for r, angle, mag in planets)
    sources = [(r / pixscale, angle, 10 ** (-mag / 2.5)) for r, angle, mag in listed]
    parang = np.linspace(-rotation / 2, rotation / 2, n_frames)

    telescope = Telescope(size, fwhm)
    detector, air, *streams = np.random.default_rng(seed).spawn(2 + len(_WAVEFRONTS))
    wavefronts = [
        Wavefront(telescope.n_samples, rms, slope, lifetime * n_frames, rng)
        for (rms, slope, lifetime), rng in zip(_WAVEFRONTS, streams, strict=True)
    ]
    profile = (_STAR_PEAK * _HALO_PEAK * halo(size, fwhm)).astype(np.float32)
    strength = np.exp(_HALO_SCATTER * red_noise(n_frames, 0.03 * n_frames, air))

    cube = np.empty((n_frames, size, size), np.float32)
    for start in range(0, n_frames, _BLOCK):
        block = slice(start, start + _BLOCK)
        phase = np.sum([w.advance(len(parang[block])) for w in wavefronts], axis=0)
        star = _STAR_PEAK * telescope.star(phase, _LEAK)
        star += strength[block, None, None].astype(np.float32) * profile
        variance = (_BACKGROUND_VARIANCE + _PHOTON_VARIANCE * star) * (n_frames / 100)
        noise = np.sqrt(variance) * detector.standard_normal(star.shape, dtype=np.float32)
        cube[block] = star + noise + _STAR_PEAK * planet_images(telescope, parang[block], sources)

    psf = telescope.point_sources(np.zeros(1), np.zeros(1))[0].astype(np.float64)
    return Simulation(cube, parang, psf, _STAR_PEAK, float(pixscale), float(fwhm), listed)
