"""Split frames into components whose noise is nearly independent, and put them together again.

Speckles are mostly symmetric or antisymmetric about the star, and differ with the spatial scale. So
a *component* is the even or the odd part of one band of spatial frequencies. By that symmetry the
first half of the pixels describes it. Components are (components, pixels, frames), in float32.
"""

import math
from dataclasses import dataclass

import numpy as np

from ..core.masks import smooth
from ..core.types import Array, Shape

# Cycles per FWHM. A band peaks at each inner value and falls to zero at its two neighbours. Tuned
# for depth.
_BAND_PEAKS = (0.0, 0.25, 0.5, 0.8, 1.15, 1.7)
# How far the filters reach, and the blur of the map of scatter. The first is from their shape, and
# the second tuned for depth.
_REACH_IN_FWHM = 3.0
_SCALE_BLUR_IN_FWHM = 0.8
# Variances below this share of the largest are rounding errors.
_FLOOR = 1e-12


@dataclass(frozen=True)
class Bands:
    """The filters for frames of one shape, in a basis of cosines and sines about the star.

    The even part of an image is made of cos·cos and sin·sin, and the odd part of cos·sin and
    sin·cos. Products with these matrices are quicker than an FFT, since only half of each
    component's rows, and only a band's own frequencies, are needed.

    Attributes
    ----------
    rows, columns
        (2, frequencies, pixels): the cosines and the sines along an axis.
    filters
        Each band's transfer function, up to its highest frequencies.
    """

    rows: Array
    columns: Array
    filters: tuple[Array, ...]

    @classmethod
    def design(cls, shape: Shape, fwhm: float) -> "Bands":
        """Make the filters for a PSF of this width."""
        reach = int(_REACH_IN_FWHM * fwhm)
        (rows, down), (columns, across) = (_waves(length, reach) for length in shape)
        frequency, filters = fwhm * np.hypot(down[:, None], across), []
        for peak in np.eye(len(_BAND_PEAKS))[1:-1]:
            ramp = np.interp(frequency, _BAND_PEAKS, peak)
            if ramp.any():
                height, width = np.max(np.nonzero(ramp), axis=1) + 1
                filters.append(np.sin(np.pi / 2 * ramp[:height, :width]).astype(np.float32))
        return cls(rows, columns, tuple(filters))

    @property
    def shape(self) -> Shape:
        """(y, x) of the frames."""
        return self.rows.shape[2], self.columns.shape[2]

    def split(self, frames: Array) -> Array:
        """Return the components of (frames, y, x): even and odd of the first band, and so on."""
        count, half = len(frames), n_folded(self.shape)
        rows, columns = self.rows[:, None, None], self.columns[:, None].swapaxes(2, 3)
        # Its axes are: cosine or sine along y, the same along x, the two frequencies, the frames.
        spectrum = np.moveaxis(
            rows @ (frames.astype(np.float32, copy=False) @ columns), 2, -1
        ).copy()
        components = np.empty((len(self.filters), 2, half, count), dtype=np.float32)
        for k, band in enumerate(self.filters):
            for odd in (0, 1):
                down, across = self._waves_of(band, odd)
                own = spectrum[[0, 1], [odd, 1 - odd], : len(band), : band.shape[1]]
                own *= 2 * band[..., None]
                lines = np.hstack(list(down.swapaxes(1, 2) @ own.reshape(2, len(band), -1)))
                pixels = across.T @ lines.reshape(len(lines), -1, count)
                components[k, odd] = pixels.reshape(-1, count)[:half]
        return components.reshape(-1, half, count)

    def merge(self, components: Array) -> Array:
        """Add components of unit variance up to frames, weighting each band by its width."""
        (half, count), (height, width) = components.shape[1:], self.shape
        frequencies = self.rows.shape[1], self.columns.shape[1]
        spectrum = np.zeros((2, 2, *frequencies, count), dtype=np.float32)
        pixels = np.zeros(((height + 1) // 2 * width, count), dtype=np.float32)
        for k, band in enumerate(self.filters):
            weights = 2 * band * np.sum(band**2) / math.prod(frequencies)
            for odd in (0, 1):
                down, across = self._waves_of(band, odd)
                pixels[:half] = components[2 * k + odd]
                pixels[half - 1] /= 1 + height * width % 2  # The star is its own mirror image.
                lines = across @ pixels.reshape(-1, width, count)
                own = down @ lines.reshape(len(lines), 2, -1).swapaxes(0, 1)
                own = own.reshape(2, *band.shape, count) * weights[..., None]
                for sine in (0, 1):
                    spectrum[sine, sine ^ odd, : len(band), : band.shape[1]] += own[sine]
        rows, columns = np.vstack(list(self.rows)), np.vstack(list(self.columns))
        by_frame = spectrum.transpose(4, 0, 2, 1, 3).reshape(count, len(rows), len(columns))
        return rows.T @ by_frame @ columns

    def _waves_of(self, band: Array, odd: int) -> tuple[Array, Array]:
        """Return a component's waves over the first half of the rows, and those along a row."""
        down = self.rows[:, : len(band), : (self.shape[0] + 1) // 2]
        return down, np.vstack(list(self.columns[[odd, 1 - odd], : band.shape[1]]))


def _waves(length: int, reach: int) -> tuple[Array, Array]:
    """Return cosines and sines, on which a filter of this reach does not wrap, and their cycles."""
    period = (max(length, reach + 1) + reach) | 1
    frequencies = np.arange(period // 2 + 1) / period
    phases = 2 * np.pi * np.outer(frequencies, np.arange(length) - (length - 1) / 2)
    norms = np.sqrt(np.where(frequencies > 0, 2, 1) / period)[:, None]
    return (norms * np.array([np.cos(phases), np.sin(phases)])).astype(np.float32), frequencies


def n_folded(shape: Shape) -> int:
    """Return the number of pixels in a component."""
    return (shape[0] * shape[1] + 1) // 2


def fold(mask: Array) -> Array:
    """Return, for each pixel of a component, whether ``mask`` holds it or its mirror image."""
    return (mask | mask[::-1, ::-1]).ravel()[: n_folded(mask.shape)]


def flattening(frames: Array, usable: Array, fwhm: float) -> Array:
    """Return the smooth factor that evens out the scatter of mean-free frames.

    Without it the filters would spread the noise of the star's core over its surroundings.
    """
    variance = np.einsum("tyx,tyx->yx", frames, frames) / len(frames)
    valid = usable & (variance > 0)
    level = np.log(np.maximum(variance, _FLOOR * variance.max()))
    level = smooth(level, valid, _SCALE_BLUR_IN_FWHM * fwhm)
    return np.where(valid, np.exp(-level / 2), 0).astype(np.float32)
