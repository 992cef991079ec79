"""Fill small groups of dead pixels with what light as smooth as the PSF would have there.

A shift spreads every pixel over its neighbours. Were a hole under a planet's core filled with the
nearest value, the planet would come out too faint.
"""

import numpy as np
from scipy import ndimage
from scipy.spatial.distance import cdist

from ..core.masks import nearest_filled
from ..core.types import Array

# In FWHM: the σ over which a PSF is correlated with itself.
_CORRELATION = 0.6
# The share of a pixel's variance that is its own noise, which keeps the weights small.
_PIXEL_NOISE = 0.02
# A hole is predicted from the pixels within the first number, if it has at most the second.
_REACH, _LARGEST = 3, 25


class HoleFiller:
    """Predicts the ``dead`` pixels as a Gaussian process. Large holes get the nearest value."""

    def __init__(self, dead: Array, fwhm: float) -> None:
        self._live, self._holes = ~dead, []
        labels = ndimage.label(dead, np.ones((3, 3)))[0]

        def covariance(some: Array, others: Array) -> Array:
            return np.exp(-0.5 * cdist(some, others, "sqeuclidean") / (_CORRELATION * fwhm) ** 2)

        for number, box in enumerate(ndimage.find_objects(labels), 1):
            window = tuple(slice(max(side.start - _REACH, 0), side.stop + _REACH) for side in box)
            hole, corner = labels[window] == number, [side.start for side in window]
            if hole.sum() <= _LARGEST:
                near = ndimage.binary_dilation(hole, iterations=_REACH) & ~dead[window]
                inside, around = np.argwhere(hole) + corner, np.argwhere(near) + corner
                among = covariance(around, around) + _PIXEL_NOISE * np.eye(len(around))
                weights = np.linalg.solve(among, covariance(around, inside))
                self._holes.append((inside.T, around.T, weights))

    def __call__(self, images: Array) -> Array:
        """Return (frames, y, x) with the holes filled. The images must scatter round zero."""
        filled = nearest_filled(images, self._live)
        for inside, around, weights in self._holes:
            filled[:, *inside] = images[:, *around] @ weights
        return filled
