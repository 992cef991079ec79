"""Tell whether a frame was made from the target's frames, as by a shift or an average.

The frame is fitted as a small filter times a weighted sum of the target's frames. Their photon
noise goes into the residual of an independent frame. Only a copy leaves less than that.

A correlation of the finest detail chooses the frames for that fit. It cannot decide by itself,
since independent frames of real instruments share much of that detail.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft, ndimage, special

from ..core.masks import nearest_filled, smooth
from ..core.quantiles import median, thinned
from ..core.types import Array
from ..pixels.spikes import without_hits

# An image holds only noise beyond the telescope's cut-off, or beyond this if it is undersampled.
_HIGHEST_CUT_PER_PX = 0.42
# The side of the filter that stands for any small shift and interpolation.
_FILTER_PX = 7
# The level of the noise is averaged over a Gaussian of this σ.
_NOISE_BLUR_PX = 2.0
# A residual of this size counts half, so a bad pixel does no harm even where a shift smeared it.
_OUTLIER_SIGMA = 2.7
# The fit is slow, so it is only made if a frame's noise correlates with the target's by this much.
_LEAST_CORRELATION = 0.13
# The fit takes at most this many pixels.
_FIT_PIXELS = 1300
# It takes one of the target's frames for every this many pixels.
_PIXELS_PER_FRAME = 20
# It starts from the best of this many frames: where the star moves, the most alike may be another.
_STARTS = 4
# It goes on while each step leaves under this share of the variance.
_STALLED_SHARE = 0.8
# A copy leaves under this share of the noise of the frames in the fit, and usually under 0.1.
_MOST_OF_NOISE = 0.35


def share_noise(theirs: Array, ours: Array, usable: Array, fwhm: float) -> Array:
    """Return which of their (frames, y, x) are made from ours, which are the target's.

    It takes two frames of the target to tell its noise from the detector's pattern.
    """
    solid = ndimage.median_filter(usable, 3)  # A single bad pixel needs no rim.
    counted = usable & ndimage.minimum_filter(solid, _FILTER_PX, mode="constant")
    if len(ours) < 2 or counted.sum() < _FIT_PIXELS / 4:
        return np.zeros(len(theirs), dtype=bool)
    target = _Target(nearest_filled(without_hits(ours), usable), counted, fwhm)
    left = np.array([target.noise_left(frame) for frame in nearest_filled(theirs, usable)])
    return left < _MOST_OF_NOISE


class _Target:
    """The target's frames, as their mean pattern and departures from it, and their noise."""

    def __init__(self, frames: Array, counted: Array, fwhm: float) -> None:
        # A change of flux would make the detector's pattern pass for noise.
        frames = frames / (_detail(frames)[:, counted].std(axis=1)[:, None, None] + 1e-30)
        self._counted, self._pattern = counted, frames.mean(axis=0, dtype=float)
        self._departures = (frames - self._pattern).astype(np.float32)
        self._band = _noise_band(counted.shape, fwhm)
        self._fitted = counted.copy()
        self._fitted[counted] = np.arange(counted.sum()) * _FIT_PIXELS % counted.sum() < _FIT_PIXELS

        noise = self._in_band(self._departures) * (1 - 1 / len(frames)) ** -0.5
        scatter = smooth(median(np.abs(thinned(noise, 64))), counted, _NOISE_BLUR_PX)[self._fitted]
        self._scatter = np.maximum(scatter, 1e-6 * scatter.max() + 1e-30)
        self._variances = _robust_sigma(noise[:, self._fitted] / self._scatter) ** 2
        self._details = self._even_detail(self._departures)[:, counted]

    def noise_left(self, frame: Array) -> float:
        """Return the variance that the best fit leaves, over the noise that the fit brings in."""
        values, mixture = frame[self._fitted].astype(float), np.zeros(len(self._departures))
        design = _filter_design(self._pattern, self._fitted)
        kernel = self._robust_fit(design, values, _detail(frame)[self._fitted])
        residual = values - design @ kernel
        left = self._over_noise(residual, kernel, mixture)
        detail = self._even_detail(frame - _filtered(self._pattern, kernel))
        likeness = (self._details @ _neighbours(detail, self._counted)).max(axis=1)
        if left < _MOST_OF_NOISE or likeness.max() < _LEAST_CORRELATION:
            return left
        closest = np.argsort(-likeness)[: len(values) // _PIXELS_PER_FRAME]
        return self._fit_frames(values, closest, residual)

    def _fit_frames(self, values: Array, closest: Array, residual: Array) -> float:
        """Fit the filter to the best single frame, then both it and the mixture by Gauss-Newton."""
        departures, mixture = self._departures[closest], np.zeros(len(self._departures))
        designs = [_filter_design(self._pattern + d, self._fitted) for d in departures[:_STARTS]]
        kernels = [self._robust_fit(design, values, residual) for design in designs]
        misfits = values - np.einsum("spk,sk->sp", designs, kernels)
        best = np.argmin(_robust_sigma(misfits / self._scatter))
        design, kernel, mixture[closest[best]] = designs[best], kernels[best], 1
        before = np.inf
        while True:
            slopes = np.hstack([design, _filtered(departures, kernel)[:, self._fitted].T])
            fit = self._robust_fit(slopes, values, values - design @ kernel)
            kernel, step = np.split(fit, [len(kernel)])
            mixture[closest] += step
            mixed = self._pattern + np.tensordot(mixture[closest], departures, 1)
            design = _filter_design(mixed, self._fitted)
            left = self._over_noise(values - design @ kernel, kernel, mixture)
            if not _MOST_OF_NOISE < left < _STALLED_SHARE * before:
                return left
            before = left

    def _robust_fit(self, design: Array, values: Array, residual: Array) -> Array:
        """Return the coefficients of a linear fit, in which large residuals count little."""
        for _ in range(2):
            even = residual / self._scatter
            outlier = (even / (_OUTLIER_SIGMA * _robust_sigma(even) + 1e-30)) ** 2
            weights = 1 / (self._scatter * (1 + outlier))
            weighted = design * weights[:, None]
            gram = weighted.T @ weighted
            gram += np.diag(1e-10 * gram.diagonal() + 1e-30)  # The departures add up to zero.
            fit = np.linalg.solve(gram, weighted.T @ (values * weights))
            residual = values - design @ fit
        return fit

    def _over_noise(self, residual: Array, kernel: Array, mixture: Array) -> float:
        """Judge the residual of a fit by the pattern plus a ``mixture`` of the departures."""
        shares = mixture + (1 - mixture.sum()) / len(mixture)
        # No shift amplifies noise. A fitted filter may seem to, where blurred frames have none.
        gain = min(np.sum(kernel[:-1] ** 2), np.sum(kernel[:-1]) ** 2)
        noise = (shares**2 @ self._variances) * gain
        return float(_robust_sigma(residual / self._scatter) ** 2 / noise) if noise else np.inf

    def _in_band(self, images: Array) -> Array:
        return fft.idctn(fft.dctn(images, axes=(-2, -1)) * self._band, axes=(-2, -1))

    def _even_detail(self, images: Array) -> Array:
        """Return the noise of (..., y, x) with a sum of squares of 1. Noisy spots count little."""
        images = _detail(images)
        level = ndimage.uniform_filter(np.abs(images), 3, axes=(-2, -1))
        usual = np.median(level[..., self._counted], axis=-1)[..., None, None] + 1e-30
        weights = self._counted / usual / np.maximum(level / usual, 1) ** 2
        even = self._in_band(images * weights) * self._counted
        return even / (np.linalg.norm(even, axis=(-2, -1), keepdims=True) + 1e-30)


def _detail(images: Array) -> Array:
    """Return the finest structure of (..., y, x), by a filter that keeps a bad spot small."""
    for _ in range(2):
        images = images - ndimage.uniform_filter(images, 3, axes=(-2, -1))
    return images


def _neighbours(image: Array, where: Array) -> Array:
    """Return the square of pixels round each pixel of a mask, as rows. None lies at the rim."""
    inner = np.s_[_FILTER_PX // 2 : -(_FILTER_PX // 2)]
    squares = sliding_window_view(image, (_FILTER_PX, _FILTER_PX))
    return squares[where[inner, inner]].reshape(-1, _FILTER_PX**2)


def _filter_design(image: Array, where: Array) -> Array:
    """Return (pixels, unknowns) for the fit of a filter and, last, a background."""
    return np.column_stack([_neighbours(image, where), np.ones(where.sum())])


def _filtered(images: Array, kernel: Array) -> Array:
    """Return (..., y, x) after the fitted filter, without its background."""
    shape = (1, _FILTER_PX, _FILTER_PX)[-images.ndim :]
    return ndimage.correlate(images, kernel[:-1].reshape(shape))


def _noise_band(shape: tuple[int, ...], fwhm: float) -> Array:
    """Return a filter of cosine modes that stops starlight, and keeps white noise's variance.

    It fades out before the pixels' own limit, where no interpolation keeps the noise.
    """
    across, down = np.meshgrid(*(np.arange(n) / (2 * n) for n in shape[::-1]))
    beyond = np.hypot(across, down) - min(1 / fwhm, _HIGHEST_CUT_PER_PX)
    band = beyond.clip(0) * (0.5 - across) * (0.5 - down)
    return (band / np.sqrt(np.mean(band**2))).astype(np.float32)


def _robust_sigma(values: Array) -> Array:
    """Return each row's σ from the smallest third of its values, since most may be spoilt."""
    rank = values.shape[-1] // 3
    return np.partition(np.abs(values), rank, axis=-1)[..., rank] / special.ndtri(2 / 3)
