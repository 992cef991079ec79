"""Split frames into components whose noise is nearly independent, and put them together again.

Speckles are mostly symmetric or antisymmetric about the star, and differ with the spatial scale. So
a *component* is the even or the odd part of one band of spatial frequencies. By that symmetry the
first half of the pixels describes it. Components are (components, pixels, frames), in float32.
"""

from dataclasses import dataclass

import numpy as np
from scipy import fft

from ..core.geometry import polar_grid
from ..core.masks import smooth
from ..core.types import Array, Shape

# Cycles per FWHM. A band peaks at each inner value and falls to zero at its two neighbours.
_BAND_PEAKS = (0.0, 0.25, 0.5, 0.8, 1.15, 1.7)
_REACH_IN_FWHM = 3.0
_SCALE_BLUR_IN_FWHM = 0.8
# A pixel's scatter is capped at this many times the lower quartile of its ring.
_MOST_ABOVE_RING = 4.0
# Variances below this share of the largest are rounding errors.
_FLOOR = 1e-12


@dataclass(frozen=True)
class Bands:
    """The filters for frames of one shape, as transfer functions on a padded grid."""

    shape: Shape
    padded: Shape
    filters: Array

    @classmethod
    def design(cls, shape: Shape, fwhm: float) -> "Bands":
        """Make the filters for a PSF of this width."""
        rows, columns = padded_shape(shape, int(_REACH_IN_FWHM * fwhm))
        frequency = fwhm * np.hypot(fft.fftfreq(rows)[:, None], fft.rfftfreq(columns))
        ramps = [np.interp(frequency, _BAND_PEAKS, peak) for peak in np.eye(len(_BAND_PEAKS))[1:-1]]
        filters = np.sin(np.pi / 2 * np.array(ramps))
        return cls(shape, (rows, columns), filters[filters.any(axis=(1, 2))].astype(np.float32))

    def split(self, frames: Array) -> Array:
        """Return the components of (frames, y, x): even and odd of the first band, and so on."""
        half = n_folded(self.shape)
        components = np.empty((2 * len(self.filters), half, len(frames)), dtype=np.float32)
        spectrum = self._forward(frames)
        for k, band in enumerate(self.filters):
            pixels = self._back(spectrum * band).reshape(len(frames), -1)
            near, far = pixels[:, :half], pixels[:, ::-1][:, :half]
            components[2 * k], components[2 * k + 1] = (near + far).T, (near - far).T
        return components

    def merge(self, components: Array) -> Array:
        """Add components of unit variance up to frames, weighting each band by its width."""
        half, n_frames = components.shape[1:]
        pixels = np.empty((n_frames, self.shape[0] * self.shape[1]), dtype=np.float32)
        spectrum = np.zeros((n_frames, *self.filters.shape[1:]), dtype=np.complex64)
        for band, even, odd in zip(self.filters, components[::2], components[1::2], strict=True):
            pixels[:, :half], pixels[:, ::-1][:, :half] = (even + odd).T, (even - odd).T
            spectrum += self._forward(pixels.reshape(-1, *self.shape)) * (band * np.mean(band**2))
        return self._back(spectrum)

    def _forward(self, frames: Array) -> Array:
        return fft.rfft2(frames.astype(np.float32, copy=False), self.padded)

    def _back(self, spectrum: Array) -> Array:
        rows = fft.ifft(spectrum, axis=1, overwrite_x=True)[:, : self.shape[0]]
        return fft.irfft(rows, self.padded[1])[:, :, : self.shape[1]]


def padded_shape(shape: Shape, reach: int) -> Shape:
    """Return a grid that transforms quickly, and on which a filter of this reach does not wrap."""
    rows, columns = (fft.next_fast_len(max(n, reach + 1) + reach, real=True) for n in shape)
    return rows, columns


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
    # Without the cap a bright companion would count as scatter, and be divided out of shape.
    rings = np.rint(polar_grid(valid.shape)[0]).astype(int)
    for ring in np.unique(rings[valid]):
        own = valid & (rings == ring)
        level[own] = np.minimum(
            level[own], np.quantile(level[own], 0.25) + 2 * np.log(_MOST_ABOVE_RING)
        )
    level = smooth(level, valid, _SCALE_BLUR_IN_FWHM * fwhm)
    return np.where(valid, np.exp(-level / 2), 0).astype(np.float32)
