"""From a reconstructed sky to images at the frames' size, and what is known of their errors."""

import numpy as np
from scipy import ndimage

from ..core.geometry import polar_grid
from ..core.masks import smooth
from ..core.profiles import by_ring
from ..core.types import Array
from .reconstruction import HALO_BLUR, Reconstruction

# In FWHM: the blur of the least brightness of each ring, and of a null image's scatter.
_RADIAL_BLUR = 0.4
# The atom whose error stands for that of the image: a clump of about the PSF's size. Atoms
# overlap, so on injected disks the image errs by the second number times what one alone would.
_CLUMP, _OVERLAP = 1, 1.8
# ADI confuses broad light with the halo. With this share of it as an error, about two thirds of the
# pixels of rings in real NACO frames were within their errors.
_HALO_SHARE = 0.8
# In FWHM: the σ of the face-on ring whose error is given, and its first radius.
_RING_WIDTH, _FIRST_RING = 0.5, 1.5
_MOST_RINGS = 12
# Light is one patch across gaps of twice so many FWHM. A patch is significant from the second
# number as its S/N: a planet that bright is no longer mistaken for extended light.
_JOINED, _LEAST_PATCH = 1.5, 8.0


def sky_images(found: Reconstruction, covered: Array) -> tuple[Array, Array]:
    """Return the sky as the PSF blurs it, and before that. ``covered`` marks where there are data.

    ADI cannot see light that is the same all round a ring. Noise makes the fit add some, so the
    images keep only the least that leaves each ring positive.
    """
    projection = found.likelihood.projection
    blurred, sharp = (
        projection.grid.image_of(sky, covered.shape)
        for sky in (found.sky * projection.blur, found.sky)
    )
    if found.scene.adi_only:
        pedestal = by_ring(np.min, blurred, covered, _RADIAL_BLUR * _fwhm(found))
        blurred, sharp = blurred - pedestal, sharp - pedestal
    return blurred.clip(0), sharp.clip(0)


def significant_sky(found: Reconstruction) -> Array:
    """Return the sky without its lone, faint patches, which may be noise or faint planets."""
    atoms, grid = found.atoms, found.atoms.grid
    lit, sky = found.fluxes[atoms.extended].any(axis=0), np.zeros_like(found.sky)
    if lit.any():
        patches, count = ndimage.label(ndimage.distance_transform_edt(~lit) < _JOINED * grid.fwhm)
        for number in range(1, count + 1):
            own = atoms.extended_sky(found.fluxes * (patches == number))
            if found.likelihood.information(own) > _LEAST_PATCH**2:
                sky += own
    return sky


def error_map(found: Reconstruction, image: Array, null: Array | None, covered: Array) -> Array:
    """Return the blurred image's error: a clump's by the noise model, and the null image's rms."""
    projection, grid = found.likelihood.projection, found.atoms.grid
    peak = grid.back(found.atoms.unit(_CLUMP) * projection.blur)[0, 0] / grid.step**2
    middle, radius = grid.side // 2, polar_grid(covered.shape)[0]
    profile = _OVERLAP * peak / found.precision[_CLUMP, middle, middle:]
    error = np.interp(radius, grid.step * np.arange(len(profile)), profile)
    if found.scene.adi_only:
        error = np.hypot(error, _HALO_SHARE * smooth(image, covered, HALO_BLUR * _fwhm(found)))
    if null is None:
        return error
    return np.sqrt(error**2 + by_ring(np.mean, null**2, covered, _RADIAL_BLUR * _fwhm(found)))


def ring_errors(found: Reconstruction, outermost: float) -> Array:
    """Return rows of a face-on ring's radius in pixels, and the error of its blurred peak."""
    projection, grid, fwhm = found.likelihood.projection, found.atoms.grid, _fwhm(found)
    count = int(np.clip(outermost / fwhm, 2, _MOST_RINGS))
    radii = np.geomspace(min(_FIRST_RING * fwhm, outermost / 2), outermost, count)
    errors = np.full(count, np.inf)
    for k, radius in enumerate([] if found.scene.adi_only else radii):
        ring = np.exp(-0.5 * ((grid.radii * grid.step - radius) / (_RING_WIDTH * fwhm)) ** 2)
        sky = grid.transform(ring.astype(np.float32))
        if (information := found.likelihood.information(sky)) > 0:
            errors[k] = grid.back(sky * projection.blur).max() / grid.step**2 / np.sqrt(information)
    return np.column_stack([radii, errors])


def _fwhm(found: Reconstruction) -> float:
    return found.atoms.grid.fwhm * found.atoms.grid.step
