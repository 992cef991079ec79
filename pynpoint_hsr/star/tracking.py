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
from .pattern import Alignment, confirmed_shifts, resample

# In FWHM: the blur that separates fine structure from the halo.
_HALO_BLUR = 1.0
# No pixel counts as better known than this share of its brightness, so the whole field has a say.
_LEAST_NOISE = 0.02
# In FWHM: the linear fit holds up to about this shift. Larger ones start from a cross-correlation.
_LINEAR_UP_TO = 0.2
_STEPS = 3
# A spot is left out if it is so many times as bright as the place opposite, down to the second
# number. In FWHM: the blur before that is measured, and the margin round the spot.
_SPOT_FROM, _SPOT_TO = 2.5, 1.5
_SPOT_BLUR, _SPOT_MARGIN = 0.5, 2.0
# A spot that covers more than this share of the field stays in, as too little would be left.
_MOST_IN_SPOT = 0.4


class Fits(NamedTuple):
    """For each frame: (zones, 2) shifts in y and x, (zones,) fluxes, and the halo's brightness."""

    shifts: Array
    fluxes: Array
    halo: Array


@dataclass(frozen=True)
class Tracker:
    """A pattern, and the images whose products with a frame give the fit's linear solution.

    ``probes`` are a, −a·dy and −a·dx of the inner zone, the same of the outer, and the halo.
    ``weights`` are one over each pixel's variance, and ``terms`` the images that are fitted.
    ``has_spot`` says that one side of the star has a bright spot, which may be a companion.
    """

    pattern: Array
    usable: Array
    fwhm: float
    weights: Array
    terms: Array
    probes: Array
    has_spot: bool

    @classmethod
    def of(
        cls, frames: Array, usable: Array, fwhm: float, pattern: Array | None = None
    ) -> "Tracker":
        """Set up the fit from some frames. By default their median is the pattern."""
        pattern = nearest_filled(median(frames) if pattern is None else pattern, usable).astype(
            float
        )
        halo, ones = ndimage.gaussian_filter(pattern, _HALO_BLUR * fwhm), np.ones(pattern.shape)
        fine = _fine(np.array([pattern, *_slopes(pattern), halo]), fwhm)
        # Pixels weigh by what a first fit leaves in them, so a companion's path counts little.
        floor = (_LEAST_NOISE * (pattern - np.quantile(pattern[usable], 0.05))) ** 2
        inside = ndimage.binary_erosion(usable, iterations=2)
        spot = _lopsided(nearest_filled(frames.max(axis=0), usable), usable, fwhm)
        if np.sum(inside & spot) < _MOST_IN_SPOT * inside.sum():
            inside &= ~spot
        weights = inside / (floor + np.median(floor[usable]) + 1e-300)
        data = _fine(nearest_filled(frames, usable), fwhm)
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
        probes = [_fine(_solver(fine, weights * zone)[:3], fwhm) for zone in (inner, ~inner)]
        broad = _solver(np.array([halo, ones]), weights)[:1]
        broad /= max(np.sum(broad * pattern), 1e-300)
        every_probe = np.concatenate([*probes, broad])
        return cls(pattern, usable, fwhm, weights, fine, every_probe, bool(spot.any()))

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
            moves[far] = confirmed_shifts(frames[far], self.pattern, self.fwhm)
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

    def least_side(self, frames: Array) -> float:
        """Return the least share of the frames' small shifts that any half of the field shows.

        A real shift shows all round the star. A companion that outshines the speckles of both
        zones, and turns with the sky, seems to shift only its own side.
        """
        whole = self.linear(frames).shifts.mean(axis=1)
        whole -= whole.mean(axis=0)
        filled, angle = nearest_filled(frames, self.usable), polar_grid(self.pattern.shape)[1]
        shares = []
        for start in range(0, 360, 45):
            weights = self.weights * ((angle - start) % 360 < 180)
            if np.count_nonzero(weights) < 0.25 * np.count_nonzero(self.weights):
                continue  # This side is mostly masked.
            probes = _fine(_solver(self.terms, weights)[:3], self.fwhm)
            products = np.tensordot(filled, probes, ((1, 2), (1, 2)))
            shifts = -products[:, 1:] / np.maximum(products[:, :1], 1e-3)
            shares.append(np.sum(shifts * whole) / max(np.sum(whole**2), 1e-300))
        return float(min(shares))

    def misfit(self, frames: Array) -> float:
        """Return the weighted sum of squares of the frames' fine structure less the pattern's."""
        scales = np.maximum(self.linear(frames).fluxes.mean(axis=1), 1e-30)[:, None, None]
        left = _fine(nearest_filled(frames, self.usable) / scales - self.pattern, self.fwhm)
        return float(np.sum(self.weights * left**2))


def shifted(image: Array, shift: Array) -> Array:
    """Return an image moved by (dy, dx). As a cosine series it keeps all its sharpness."""
    return resample(image[None], image.shape, Alignment(-shift[0], -shift[1]))[0][0]


def _lopsided(image: Array, usable: Array, fwhm: float) -> Array:
    """Return the pixels round a bright spot that has no like across the star.

    That may be a companion. If it moves slowly, it would pass for a speckle and drag the fit along.
    """
    blurred = ndimage.gaussian_filter(image, _SPOT_BLUR * fwhm)
    blurred = np.abs(blurred - np.quantile(blurred[usable], 0.05))
    ratio = blurred / (blurred[::-1, ::-1] + np.median(blurred[usable]) + 1e-300)
    ratio *= usable & usable[::-1, ::-1]
    spot = ndimage.binary_propagation(ratio > _SPOT_FROM, mask=ratio > _SPOT_TO)
    return ndimage.distance_transform_edt(~spot) < _SPOT_MARGIN * fwhm if spot.any() else spot


def _as_fits(products: Array) -> Fits:
    zones = products[:, :6].reshape(-1, 2, 3)
    fluxes, halo = zones[:, :, 0], products[:, 6]
    divisor = np.maximum(fluxes, np.maximum(0.5 * halo, 1e-3)[:, None])  # A flux may be noisy.
    return Fits(-zones[:, :, 1:] / divisor[:, :, None], fluxes, halo)


def _fine(images: Array, fwhm: float) -> Array:
    return images - ndimage.gaussian_filter(images, (0, *[_HALO_BLUR * fwhm] * 2))


def _slopes(image: Array) -> list[Array]:
    return [(shifted(image, -step) - shifted(image, step)) / 0.1 for step in 0.05 * np.eye(2)]


def _solver(terms: Array, weights: Array) -> Array:
    """Return the images whose products with data are the weighted least-squares coefficients."""
    weighted = terms * weights
    normal = np.tensordot(weighted, terms, ((1, 2), (1, 2)))
    norms = np.sqrt(np.maximum(np.diag(normal), 1e-300))
    inverse = np.linalg.pinv(normal / norms / norms[:, None], 1e-10) / norms / norms[:, None]
    return np.tensordot(inverse, weighted, 1)
