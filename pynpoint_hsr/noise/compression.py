"""Make speckle noise nearly Gaussian and even: compress the intensity, and flatten the scatter.

A speckle's noise is skewed, and grows with its brightness. The logarithm undoes both. A frame's
departure x from the median becomes log(1 + κx) / κ, where the curvature κ is about one over the
brightness in a speckle, and 0 where the background's noise is all there is.
"""

import numpy as np
from scipy import ndimage

from ..core.masks import smooth
from ..core.quantiles import MAD_TO_SIGMA, median, quantiles
from ..core.types import Array
from .bands import flattening

# The largest κ, times the pixel's brightness. Tuned for depth.
_CURVATURE = 1.3
# κ is this many times what would just remove the skew. Tuned for depth.
_OVERCORRECTION = 2.2
# Below this κx the logarithm is replaced by its tangent, since it diverges at -1. By judgement.
_LOWEST = np.float32(-0.8)
# So that dividing by κ is safe in single precision, for images of order 1.
_LEAST_CURVATURE = 1e-9
_FOURTH_DIFFERENCE = np.array([1, -4, 6, -4, 1]) / np.sqrt(70)


def pixel_noise(departures: Array, usable: Array, fwhm: float) -> Array:
    """Return the (y, x) photon and read noise, from spatial frequencies that no speckle has."""
    for axis in (1, 2):
        departures = ndimage.correlate1d(departures, _FOURTH_DIFFERENCE, axis)
    size = MAD_TO_SIGMA * median(np.abs(departures))
    return smooth(size, usable, max(0.8, 0.2 * fwhm))


def curvature(level: Array, departures: Array, noise: Array, usable: Array) -> Array:
    """Return κ, from the median image and some frames' departures from it."""
    bright = np.maximum(level, 0)
    scatter = MAD_TO_SIGMA * median(np.abs(departures))
    # If a pixel scatters by over half its level, a background was subtracted, and κ must be lower.
    squares = (bright + np.median(noise[usable])) ** 2 + np.maximum(scatter - 0.5 * bright, 0) ** 2
    kappa = _CURVATURE * bright / np.maximum(squares, 1e-30)
    kappa *= _skew_share(departures[:, usable], kappa[usable])
    return np.maximum(kappa, _LEAST_CURVATURE).astype(np.float32)


def compress(departures: Array, kappa: Array) -> tuple[Array, Array]:
    """Return the compressed departures, and their slope."""
    scaled = departures * kappa
    within = np.maximum(scaled, _LOWEST)
    scaled -= within
    scaled /= 1 + _LOWEST
    scaled += np.log1p(within)
    scaled /= kappa
    within += 1
    return scaled, np.reciprocal(within, out=within)


def flat_field(compressed: Array, usable: Array, fwhm: float) -> Array:
    """Return the factor, of order 1, that evens out the scatter of compressed frames."""
    flat = flattening(compressed - compressed.mean(axis=0), usable, fwhm)
    return (flat / np.median(flat[flat > 0])).astype(np.float32)


def _skew_share(departures: Array, kappa: Array) -> float:
    """Return the factor on κ, up to 1, for the measured skew.

    Long exposures have little. There the logarithm would only bend a few strong patterns into many
    weak ones, which the regression cannot learn.
    """
    deciles = quantiles(departures, [0.1, 0.5, 0.9])
    varies = deciles[2] > deciles[0]
    deciles, kappa = deciles[:, varies], np.maximum(kappa[varies], _LEAST_CURVATURE)
    before, after = (
        (low + high - 2 * middle) / (high - low)
        for low, middle, high in (deciles, compress(deciles.astype(float), kappa)[0])
    )
    removed = before - after
    share = removed @ before / max(removed @ removed, 1e-30)
    return float(np.clip(_OVERCORRECTION * share, 0, 1))
