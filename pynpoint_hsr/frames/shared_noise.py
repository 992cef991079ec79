"""Tell whether a frame was made from the target's frames, as by a shift or an average.

The frame is fitted as a small filter times a weighted sum of the target's frames. Their photon
noise goes into the residual of an independent frame. Only a copy leaves less than that.

The fit is robust, and is made on the pixels as they are. So a bad pixel stays a local outlier even
where a shift has smeared it, whereas a filter that isolates the noise would spread it everywhere.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft, ndimage

from ..core.masks import nearest_filled, smooth
from ..core.quantiles import median, thinned
from ..core.types import Array
from ..pixels.bad_pixels import without_hits

# In cycles per pixel: an image holds only noise beyond the telescope's cut-off, or beyond the first
# number if it is undersampled. That band is faded in over the second number, and out again before
# the pixels' own limit, where no interpolation keeps it.
_HIGHEST_CUT, _FADE = 0.42, 0.12
# In pixels: the side of the filter that stands for any small shift and interpolation, the side of
# the square of whole shifts that is tried first, and the blur of the maps of the noise.
_FILTER, _SHIFTS, _SCATTER_BLUR = 7, 5, 2.0
# In σ: fine detail is ignored from here on, and a residual counts half from the second number on.
_CLIP, _OUTLIER = 4.0, 2.7
# A third of Gaussian noise lies within so many σ.
_THIRD_IN_SIGMA = 0.4307
# A frame is fitted with at most so many of the target's, and with at least so many pixels for each.
_MOST_FRAMES, _PIXELS_PER_FRAME = 64, 20
# The pattern's fine detail is fitted in so many pixels. What is left of a copy's correlates with a
# frame's by more than the second number even among bad pixels, and another star's seldom does.
_ROUGH_PIXELS, _PROMISING = 600, 0.15
# The whole fit takes at most so many pixels.
_FIT_PIXELS = 1300
# It starts from the best of so many frames: where the star moves, the most alike may be another.
_STARTS = 4
# It takes at most so many steps, and ends at one that leaves over this share of the residual.
_STEPS, _STALLED = 8, 0.8
# A copy leaves under this share of the noise of the frames in the fit, and usually under 0.1.
_MOST_OF_NOISE = 0.35


def share_noise(theirs: Array, ours: Array, usable: Array, fwhm: float) -> Array:
    """Return which of their (frames, y, x) are made from ours, which are the target's.

    It takes two frames of the target to tell its noise from the detector's pattern.
    """
    solid = ndimage.median_filter(usable, 3)  # A single bad pixel needs no rim.
    counted = usable & ndimage.minimum_filter(solid, _FILTER, mode="constant")
    if len(ours) < 2 or counted.sum() < _ROUGH_PIXELS / 2:
        return np.zeros(len(theirs), dtype=bool)
    target = _Target(nearest_filled(without_hits(ours), usable), counted, fwhm)
    left = np.array([target.noise_left(frame) for frame in nearest_filled(theirs, usable)])
    return left < _MOST_OF_NOISE


class _Target:
    """The target's frames, as their mean pattern and departures from it, and their noise."""

    def __init__(self, frames: Array, counted: Array, fwhm: float) -> None:
        self._counted, self._pattern = counted, frames.mean(axis=0, dtype=float)
        self._departures = (frames - self._pattern).astype(np.float32)
        self._band = _noise_band(counted.shape, fwhm)
        noise = _in_band(self._departures, self._band) * (1 - 1 / len(frames)) ** -0.5
        self._some = np.linspace(0, counted.sum() - 1, min(counted.sum(), _FIT_PIXELS)).astype(int)
        self._fitted = np.zeros(counted.shape, dtype=bool)
        self._fitted.flat[np.flatnonzero(counted)[self._some]] = True
        self._scatter = _scatter_map(noise, counted)[self._some]
        self._variances = _robust_sigma(noise[:, self._fitted] / self._scatter) ** 2

        details = _detail(self._departures)
        self._detail_scatter = _scatter_map(details, counted)
        self._details = self._finest(details[:, counted] / self._detail_scatter)
        shifted = _neighbours(_detail(self._pattern), counted, _SHIFTS)
        self._pattern_detail = shifted / self._detail_scatter[:, None]

    def noise_left(self, frame: Array) -> float:
        """Return the variance that the best fit leaves, over the noise that the fit brings in.

        The fit is slow, so it is only made for a frame whose fine detail is like the target's.
        """
        detail = _detail(frame)[self._counted] / self._detail_scatter
        rest = self._less_pattern(detail)
        trust = self._trust(rest)
        likeness = self._likeness(rest * trust)
        like_the_mean = _robust_sigma(rest) < _PROMISING * _robust_sigma(detail)
        if likeness.max() < _PROMISING and not like_the_mean:
            return np.inf
        closest = np.argsort(-likeness)[: min(_MOST_FRAMES, len(detail) // _PIXELS_PER_FRAME)]
        return self._fit_frames(frame[self._fitted].astype(float), closest, trust[self._some])

    def _less_pattern(self, detail: Array) -> Array:
        """Return a frame's fine detail less that of the pattern, at any small shift."""
        design, rest = self._pattern_detail, detail
        some = slice(None, None, max(len(detail) // _ROUGH_PIXELS, 1))
        for _ in range(2):
            rest = detail - design @ _weighted_fit(design[some], detail[some], _weights(rest[some]))
        return rest

    def _trust(self, rest: Array) -> Array:
        """Return a weight from 1 to 0 for each pixel, which is low in and beside a bad spot."""
        image = np.zeros(self._counted.shape, dtype=np.float32)
        image[self._counted] = 1 / _weights(rest)
        return 1 / ndimage.uniform_filter(image, 3)[self._counted].clip(1)

    def _finest(self, details: Array) -> Array:
        """Return rows of even detail less outliers and speckles, with a sum of squares of 1."""
        images = np.zeros((len(details), *self._counted.shape), dtype=np.float32)
        typical = np.abs(details) < _CLIP * _robust_sigma(details)[:, None]
        images[:, self._counted] = details * typical
        rows = _in_band(images, self._band)[:, self._counted]
        return rows / np.maximum(np.linalg.norm(rows, axis=1, keepdims=True), 1e-30)

    def _likeness(self, detail: Array) -> Array:
        """Return how fine detail correlates with each frame's, at the best shift."""
        image = np.zeros(self._counted.shape, dtype=np.float32)
        image[self._counted] = self._finest(detail[None])[0]
        return (self._details @ _neighbours(image, self._counted, _SHIFTS)).max(axis=1)

    def _fit_frames(self, values: Array, closest: Array, trust: Array) -> float:
        """Fit the filter to the best single frame, then both it and the mixture by Gauss-Newton."""
        departures, mixture = self._departures[closest], np.zeros(len(self._departures))
        starts = []
        for departure in departures[:_STARTS]:
            design = _filter_design(self._pattern + departure, self._fitted)
            kernel = _weighted_fit(design, values, trust**2 / self._scatter)
            starts.append((design, kernel, values - design @ kernel))
        best = int(np.argmin([_robust_sigma(own / self._scatter) for *_, own in starts]))
        (design, kernel, residual), mixture[closest[best]] = starts[best], 1
        spectra, left = fft.rfft2(departures), np.inf
        for _ in range(_STEPS):
            slopes = np.hstack([design, _filtered(spectra, kernel, self._fitted).T])
            weights = _weights(residual / self._scatter) / self._scatter
            kernel, step = np.split(_weighted_fit(slopes, values, weights), [len(kernel)])
            mixture[closest] += step
            mixed = self._pattern + np.tensordot(mixture[closest], departures, 1)
            design = _filter_design(mixed, self._fitted)
            residual = values - design @ kernel
            before, left = left, self._over_noise(residual, kernel, mixture)
            if not _MOST_OF_NOISE < left < _STALLED * before:
                break
        return left

    def _over_noise(self, residual: Array, kernel: Array, mixture: Array) -> float:
        """Judge the residual of a fit by the pattern plus a ``mixture`` of the departures."""
        shares = mixture + (1 - mixture.sum()) / len(mixture)
        noise = (shares**2 @ self._variances) * np.sum(kernel[:-1] ** 2)
        return float(_robust_sigma(residual / self._scatter) ** 2 / noise) if noise else np.inf


def _weights(residual: Array) -> Array:
    """Return 1 for an ordinary value of a residual with even noise, and less for an outlier."""
    return 1 / (1 + (residual / (_OUTLIER * _robust_sigma(residual) + 1e-30)) ** 2)


def _weighted_fit(design: Array, values: Array, weights: Array) -> Array:
    weighted = design * weights[:, None].astype(float)
    gram = weighted.T @ weighted
    gram += np.diag(1e-10 * gram.diagonal() + 1e-30)  # The departures add up to zero.
    return np.linalg.solve(gram, weighted.T @ (values * weights))


def _filter_design(image: Array, counted: Array) -> Array:
    """Return (counted pixels, unknowns) for the fit of a filter and, last, a background."""
    windows = _neighbours(image, counted, _FILTER)
    return np.column_stack([windows, np.ones(len(windows))])


def _filtered(spectra: Array, kernel: Array, counted: Array) -> Array:
    """Return (frames, counted pixels) after the fitted filter, from the frames' transforms."""
    window = kernel[:-1].reshape(_FILTER, _FILTER)[::-1, ::-1].astype(np.float32)
    frames = fft.irfft2(spectra * fft.rfft2(window, counted.shape), counted.shape)
    return frames[:, np.roll(counted, _FILTER // 2, axis=(0, 1))]


def _neighbours(image: Array, counted: Array, side: int) -> Array:
    """Return (counted pixels, the square of pixels round each). None of them lies at the rim."""
    inner = counted[side // 2 : -(side // 2), side // 2 : -(side // 2)]
    return sliding_window_view(image, (side, side))[inner].reshape(-1, side**2)


def _noise_band(shape: tuple[int, ...], fwhm: float) -> Array:
    """Return a filter of cosine modes that stops starlight, and keeps white noise's variance."""
    across, down = np.meshgrid(*(np.arange(n) / (2 * n) for n in shape[::-1]))
    margins = [np.hypot(across, down) - min(1 / fwhm, _HIGHEST_CUT), 0.5 - across, 0.5 - down]
    band = np.prod(np.sin(np.pi / 2 * np.clip(np.array(margins) / _FADE, 0, 1)) ** 2, axis=0)
    return (band / np.sqrt(np.mean(band**2))).astype(np.float32)


def _in_band(frames: Array, band: Array) -> Array:
    return fft.idctn(fft.dctn(frames, axes=(1, 2)) * band, axes=(1, 2))


def _detail(images: Array) -> Array:
    """Return the finest structure of (..., y, x), by a filter that reaches only two pixels."""
    for _ in range(2):
        images = images - ndimage.uniform_filter(images, (1, 3, 3)[-images.ndim :])
    return images


def _scatter_map(images: Array, counted: Array) -> Array:
    """Return the images' typical absolute value round each counted pixel."""
    scatter = smooth(median(np.abs(thinned(images, _MOST_FRAMES))), counted, _SCATTER_BLUR)
    return np.maximum(scatter[counted], 1e-6 * scatter.max() + 1e-30).astype(np.float32)


def _robust_sigma(values: Array) -> Array:
    """Return each row's σ from the smallest third of its values, since most may be spoilt."""
    rank = values.shape[-1] // 3
    return np.partition(np.abs(values), rank, axis=-1)[..., rank] / _THIRD_IN_SIGMA
