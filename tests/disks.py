"""Dust rings for the tests and the benchmarks, injected with scipy alone."""

import numpy as np
from scipy import ndimage, signal


def ring(shape, radius, inclination, angle, flux, width=0.12):
    """Return a Gaussian ring of a total flux, north up. Its width is a share of its radius."""
    y, x = np.meshgrid(*((np.arange(2 * n) - n + 0.5) / 2 for n in shape), indexing="ij")
    turn = np.radians(angle)
    major, minor = y * np.cos(turn) - x * np.sin(turn), x * np.cos(turn) + y * np.sin(turn)
    distance = np.hypot(major, minor / np.cos(np.radians(inclination)))
    fine = np.exp(-0.5 * ((distance / radius - 1) / width) ** 2)
    image = fine.reshape(shape[0], 2, shape[1], 2).sum(axis=(1, 3))
    return image * flux / image.sum()


def in_frames(model, parang, psf):
    """Return the frames of a model: it turns with the sky, and the PSF stays with the detector."""
    turned = np.array([ndimage.rotate(model, angle, reshape=False) for angle in parang])
    return signal.fftconvolve(turned, psf[None] / psf.sum(), "same", axes=(1, 2))


def as_seen(model, parang, psf):
    """Return the derotated mean of those frames."""
    angles = np.quantile(parang, np.linspace(0, 1, min(len(parang), 5)))
    kernel = np.mean([ndimage.rotate(psf, -angle, reshape=False) for angle in angles], axis=0)
    return signal.fftconvolve(model, kernel / kernel.sum(), "same")


def with_disk(night, model):
    """Return the keywords of a night of `kinds` with a disk, and the image that it should give."""
    spectral = night["wavelengths"] is not None
    psfs = night["psf"] if spectral else [night["psf"]]
    light = np.array([in_frames(model, night["parang"], psf) for psf in psfs])
    truth = np.mean([as_seen(model, night["parang"], psf) for psf in psfs], axis=0)
    return night | {"cube": night["cube"] + (light if spectral else light[0])}, truth


def ring_for(night, magnitude, radius=13.0, inclination=60.0, angle=40.0):
    """Return a ring whose blurred peak lies so many magnitudes below the PSF's."""
    psf = night["psf"] if night["wavelengths"] is None else night["psf"].mean(axis=0)
    model = ring(night["cube"].shape[-2:], radius, inclination, angle, 1.0)
    return model * psf.max() * 10 ** (-0.4 * magnitude) / as_seen(model, night["parang"], psf).max()


def misfit(image, truth, fwhm):
    """Return the rms error over the rms of the truth, clear of the star and of the edge."""
    radius = np.hypot(*(np.indices(truth.shape).T - (np.array(truth.shape) - 1) / 2).T)
    counted = (radius > 1.5 * fwhm) & (radius < min(truth.shape) / 2 - fwhm) & np.isfinite(image)
    return np.linalg.norm((image - truth)[counted]) / np.linalg.norm(truth[counted])
