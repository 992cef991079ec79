"""The noise between the pixels of a patch and its mirror image, one temporal mode at a time.

Speckles have the same shapes (eigenvectors) on all time scales, but other strengths. So the shapes
come from the fast cosine modes, which hold no planet, and only the strengths from each mode itself.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy import ndimage

from ..core.geometry import center
from ..core.lapack import symmetric_eigen
from ..core.masks import group_by
from ..core.types import Array

# A strength is smoothed over so many neighbouring modes and eigenvectors (Gaussian σ). These gave
# the deepest searches of simulated nights.
_STRENGTH_BLUR = (0.6, 12.0)
# Eigenvalues below this share of their mean are rounding errors.
_FLOOR = 1e-5


@dataclass(frozen=True)
class Patch:
    """Flat indices of pixels that are modelled together, and the mask of those off its margin."""

    pixels: Array
    kept: Array


def lay_patches(usable: Array, wanted: Array, margin: int) -> list[Patch]:
    """Cover the wanted pixels with squares of twice ``margin``, each with its mirror image."""
    places = np.indices(usable.shape).reshape(2, -1).T - center(usable.shape)
    usable, wanted = usable.ravel(), (wanted & usable).ravel()
    if usable.sum() <= 36 * margin**2:  # hardly more than one patch
        return [Patch(np.flatnonzero(usable), wanted[usable])]
    half = np.arange((usable.size + 1) // 2)
    patches = []
    for own in group_by(np.floor(-places[half] / (2 * margin) + (0, 0.5)).astype(int)):
        kept = np.zeros(usable.size, dtype=bool)
        kept[own] = kept[-1 - own] = True
        if (kept & wanted).any():
            low, high = places[own].min(axis=0) - margin, places[own].max(axis=0) + margin
            near = np.all((places >= low) & (places <= high), axis=1)
            pixels = np.flatnonzero((near | near[::-1]) & usable)
            patches.append(Patch(pixels, kept[pixels]))
    return patches


def speckle_shapes(covariance: Array, places: Array, reach: float) -> tuple[Array, Array]:
    """Return the eigenvalues and eigenvectors of a covariance between (pixels, 2) places.

    Pixels further than ``reach`` from each other and from each other's mirror image share little
    noise, so their covariance is mostly chance, and is tapered away.
    """
    scaled = (places / reach).astype(np.float32)
    own, cross = np.sum(scaled**2, axis=1) / 2, scaled @ scaled.T
    taper = np.exp(cross - own - own[:, None]) + np.exp(-cross - own - own[:, None])
    norms = np.sqrt(np.diag(taper))
    taper[taper < 1e-6] = 0  # Denormal numbers are slow.
    values, vectors = symmetric_eigen(covariance * taper / norms / norms[:, None])
    return np.maximum(values, _FLOOR * values.mean() + 1e-30), vectors


def filter_modes(
    modes: Array, values: Array, vectors: Array, kept: Array, reference_share: float
) -> Array:
    """Divide (parts, modes, pixels) by the power that the first part has in each shape and mode.

    The references' modes lie between the target's and hold no planet. So the greater their share
    of all modes, the more neighbours a strength is smoothed over.
    """
    amplitudes = modes @ vectors
    over_modes, over_shapes = np.multiply(_STRENGTH_BLUR, 1 + reference_share)
    ratio = amplitudes[0] ** 2 / values @ _blur(len(values), over_shapes)
    ratio = ndimage.gaussian_filter1d(ratio, over_modes, axis=0)
    return amplitudes / (values * np.maximum(ratio, 1e-12)) @ vectors[kept].T


@lru_cache(maxsize=16)
def _blur(size: int, sigma: float) -> Array:
    """Return the matrix that smooths rows with a Gaussian. For a wide one, that is quicker."""
    return ndimage.gaussian_filter1d(np.eye(size, dtype=np.float32), sigma)
