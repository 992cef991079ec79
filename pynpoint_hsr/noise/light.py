"""The noise as a function of the star's light, for samples too few to show each pixel's own."""

import numpy as np

from ..core.masks import smooth
from ..core.quantiles import thinned
from ..core.types import Array

# In FWHM: the blur of the pattern that the noise follows. Tuned for depth.
_PATTERN_BLUR = 0.2
# Variances are fitted as for Student's t with these degrees of freedom, so a planet counts little.
# By judgement: the depth hardly depends on it.
_DEGREES_OF_FREEDOM = 6.0
# The fit's length and size, for speed alone.
_FIT_ROUNDS, _FITTED_PIXELS = 25, 5000


def variance_terms(level: Array, usable: Array, fwhm: float) -> Array:
    """Return the (4, y, x) maps of which a variance is a sum, from the star's pattern.

    They stand for the background, for photons and pinned speckles (the light itself), for changes
    of brightness, and for shifts.
    """
    pattern = smooth(level, usable, _PATTERN_BLUR * fwhm)
    light = np.maximum(pattern - np.quantile(pattern[usable], 0.05), 0)
    light = light / max(light[usable].mean(), 1e-30)
    slope = smooth(np.sum(np.square(np.gradient(light)), axis=0), usable, _PATTERN_BLUR * fwhm)
    return np.array([np.ones(usable.shape), light, light**2, slope])


def fitted_scatter(squares: Array, terms: Array, usable: Array) -> Array:
    """Return the root of the positive sum of ``terms`` that fits each (y, x) of ``squares``."""
    fitted = thinned(np.flatnonzero(usable), _FITTED_PIXELS)
    values = squares.reshape(len(squares), -1)[:, fitted].astype(float)
    design = terms.reshape(len(terms), -1)[:, fitted]
    scales = 1 / np.maximum(design.mean(axis=1), 1e-300)
    factors = np.outer(np.median(values / (scales @ design), axis=1) + 1e-30, 2 * scales)
    for _ in range(_FIT_ROUNDS):  # Maximum likelihood, by updates that keep factors positive.
        inverse = 1 / (factors @ design)
        ratio = values * inverse
        ratio *= (_DEGREES_OF_FREEDOM + 1) / (_DEGREES_OF_FREEDOM + ratio)
        factors *= ((ratio * inverse) @ design.T + 1e-30) / (inverse @ design.T + 1e-30)
    variance = np.tensordot(factors, terms, 1)
    floor = 1e-12 * variance.max(axis=(1, 2), keepdims=True) + 1e-30
    scatter = np.sqrt(np.maximum(variance, floor)).astype(np.float32)
    return np.where(usable, scatter, np.float32(np.inf))
