"""Measure the star's shift and flux in each frame, against the static pattern of all frames.

A frame is fitted as a · P(x − d), where P is the pattern. The fit uses only fine structure (static
speckles and diffraction rings), since the smooth halo follows the seeing and not the star's flux.
It is made twice, in an inner and an outer zone. A real shift or change of flux shows in both, and
a companion, a moving mask or a changing speckle does not.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage

from ..core.geometry import polar_grid
from ..core.masks import nearest_filled, smooth
from ..core.quantiles import median
from ..core.types import Array
from .pattern import Alignment, best_overlap, coarse_shifts, resample

# The σ of the blur that separates fine structure from the halo.
_HALO_BLUR_IN_FWHM = 1.0
# Fluxes are measured after this blur, since finer structure, such as a checkerboard that some
# frames have, is the detector's.
_PIXEL_BLUR_IN_FWHM = 0.25
# No pixel counts as better known than this share of its brightness, so the whole field has a say.
_LEAST_NOISE = 0.02
# In FWHM: the linear fit holds up to about this shift. Larger ones start from a cross-correlation.
_LINEAR_UP_TO = 0.2
_STEPS = 3
# What a source that was subtracted leaves within a FWHM, as a share of its light there.
_LEFT_OF_SKY = 0.1


class Fits(NamedTuple):
    """For each frame: (zones, 2) shifts in y and x, (zones,) fluxes, and the halo's brightness."""

    shifts: Array
    fluxes: Array
    halo: Array


@dataclass(frozen=True)
class Tracker:
    """A pattern, and the images whose products with a frame give the fit's linear solution.

    ``probes`` are a, −a·dy and −a·dx of the inner zone, the same of the outer, and the halo.
    ``weights`` are one over each pixel's variance.
    """

    pattern: Array
    usable: Array
    fwhm: float
    weights: Array
    probes: Array

    @classmethod
    def of(cls, frames: Array, usable: Array, fwhm: float, sky: Array | None = None) -> "Tracker":
        """Set up the fit from some frames. ``sky`` is the most light taken out of each pixel."""
        pattern = nearest_filled(median(frames), usable).astype(float)
        halo, ones = (
            ndimage.gaussian_filter(pattern, _HALO_BLUR_IN_FWHM * fwhm),
            np.ones(pattern.shape),
        )
        fine = fine_structure(np.array([pattern, *slopes(pattern), halo]), fwhm)
        # Pixels weigh by what a first fit leaves in them, so a companion's path counts little.
        floor = (_LEAST_NOISE * (pattern - np.quantile(pattern[usable], 0.05))) ** 2
        inside, least = ndimage.binary_erosion(usable, iterations=2), np.median(floor[usable])
        if sky is not None:
            floor += (_LEFT_OF_SKY * ndimage.maximum_filter(sky, 2 * round(fwhm) + 1)) ** 2
        weights = inside / (floor + least + 1e-300)
        data = fine_structure(nearest_filled(frames, usable), fwhm)
        for _ in range(2):
            fitted = np.tensordot(
                np.tensordot(data, _solver(fine, weights), ((1, 2),) * 2), fine, 1
            )
            left = smooth(np.mean((data - fitted) ** 2, axis=0), usable, 0.7 * fwhm)
            weights = inside / (ndimage.maximum_filter(left, 3) + floor + 1e-300)
        radius = polar_grid(pattern.shape)[0]
        information = weights * (fine[1] ** 2 + fine[2] ** 2)
        total = np.cumsum(np.bincount(radius.astype(int).ravel(), information.ravel()))
        inner = radius < np.searchsorted(total, total[-1] / 2) + 1
        blur, probes = _PIXEL_BLUR_IN_FWHM * fwhm, []
        for zone in (inner, ~inner):
            flux = _blurred(_solver(_blurred(fine, blur), weights * zone)[:1], blur)
            probes.append(
                fine_structure(np.vstack([flux, _solver(fine, weights * zone)[1:3]]), fwhm)
            )
        broad = _solver(np.array([halo, ones]), weights)[:1]
        broad /= max(np.sum(broad * pattern), 1e-300)
        return cls(pattern, usable, fwhm, weights, np.concatenate([*probes, broad]))

    def linear(self, frames: Array) -> Fits:
        """Fit (frames, y, x) whose shifts are small, in one matrix product."""
        filled = frames if self.usable.all() else nearest_filled(frames, self.usable)
        return _as_fits(filled.reshape(len(frames), -1) @ self.probes.reshape(7, -1).T)

    def exact(self, frames: Array) -> Fits:
        """Fit frames with any shift, by moving each back until the linear fit finds none."""
        frames, fits = nearest_filled(frames, self.usable), self.linear(frames)
        moves = fits.shifts.mean(axis=1)
        far = np.abs(fits.shifts).max(axis=(1, 2)) > _LINEAR_UP_TO * self.fwhm
        far |= fits.fluxes.min(axis=1) < 0.7 * fits.halo
        if far.any():
            moves[far] = coarse_shifts(frames[far], self.pattern, self.fwhm, if_clear=True)
        spectra, probes = fft.rfft2(frames), np.conj(fft.rfft2(self.probes))
        height, width = self.pattern.shape
        probes[:, :, 1 : (width + 1) // 2] *= 2  # for the negative frequencies
        for step in range(_STEPS + 1):
            down = np.exp(2j * np.pi * moves[:, :1] * fft.fftfreq(height))[:, :, None]
            across = np.exp(2j * np.pi * moves[:, 1:] * fft.rfftfreq(width))[:, None]
            products = np.tensordot(spectra * down * across, probes, ((1, 2), (1, 2))).real
            fits = _as_fits(products / (height * width))
            if step < _STEPS:
                moves += np.clip(fits.shifts.mean(axis=1), -0.3 * self.fwhm, 0.3 * self.fwhm)
        return fits._replace(shifts=fits.shifts + moves[:, None])

    def misfit(self, frames: Array) -> float:
        """Return the weighted sum of squares of the frames' fine structure less the pattern's."""
        scales = np.maximum(self.linear(frames).fluxes.mean(axis=1), 1e-30)[:, None, None]
        left = fine_structure(
            nearest_filled(frames, self.usable) / scales - self.pattern, self.fwhm
        )
        return float(np.sum(self.weights * left**2))


def offsets_of_sky(frames: Array, light: Array, fwhm: float) -> Array:
    """Return (frames, 4): by what (dy, dx) and factor each holds its ``light``, and how well.

    The last is the correlation of the two, which is near 1 only if that light outshines all else.
    """
    rows = []
    for frame, model in zip(fine_structure(frames, fwhm), fine_structure(light, fwhm), strict=True):
        shift = best_overlap(frame, model)
        for _ in range(_STEPS):
            moved = shifted(model, shift)
            terms = np.reshape([moved, *slopes(moved)], (3, -1)).T
            gain, *moves = solution = np.linalg.lstsq(terms, frame.ravel())[0]
            shift = shift - np.clip(np.divide(moves, max(gain, 1e-30)), -0.5, 0.5)
        rows.append((*shift, gain, np.linalg.norm(terms @ solution) / (np.linalg.norm(frame) or 1)))
    return np.array(rows)


def shifted(image: Array, shift: Array) -> Array:
    """Return an image moved by (dy, dx). As a cosine series it keeps all its sharpness."""
    return resample(image[None], image.shape, Alignment(-shift[0], -shift[1]))[0][0]


def _as_fits(products: Array) -> Fits:
    zones = products[:, :6].reshape(-1, 2, 3)
    fluxes, halo = zones[:, :, 0], products[:, 6]
    divisor = np.maximum(fluxes, np.maximum(0.5 * halo, 1e-3)[:, None])  # A flux may be noisy.
    return Fits(-zones[:, :, 1:] / divisor[:, :, None], fluxes, halo)


def fine_structure(images: Array, fwhm: float) -> Array:
    """Return (images, y, x) without their smooth halo."""
    return images - _blurred(images, _HALO_BLUR_IN_FWHM * fwhm)


def _blurred(images: Array, sigma: float) -> Array:
    return ndimage.gaussian_filter(images, sigma, axes=(1, 2))


def slopes(image: Array) -> list[Array]:
    """Return an image's derivatives in y and in x."""
    return [(shifted(image, -step) - shifted(image, step)) / 0.1 for step in 0.05 * np.eye(2)]


def _solver(terms: Array, weights: Array) -> Array:
    """Return the images whose products with data are the weighted least-squares coefficients."""
    weighted = terms * weights
    normal = np.tensordot(weighted, terms, ((1, 2), (1, 2)))
    norms = np.sqrt(np.maximum(np.diag(normal), 1e-300))
    inverse = np.linalg.pinv(normal / norms / norms[:, None], 1e-10) / norms / norms[:, None]
    return np.tensordot(inverse, weighted, 1)
