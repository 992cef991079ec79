"""Fill missing pixels with what light as smooth as the PSF would have there.

The fill is linear, so a model of a source can pass through it as the frames did. With the nearest
value or the neighbours' mean, a planet whose core lies on a hole would come out too faint.
"""

from functools import lru_cache

import numpy as np
from scipy import ndimage, sparse
from scipy.spatial.distance import cdist

from ..core.types import Array

# Light is correlated with itself over a Gaussian of this σ.
_CORRELATION_FWHM = 0.6
# Frames are filled as if their PSF had this FWHM. A lone pixel's fill hardly depends on it.
_USUAL_FWHM_PX = 3.0
# In a frame, this share of a pixel's variance is its own noise. That keeps the weights small.
_FRAME_NOISE_SHARE = 0.02
# A pixel is predicted from the square that reaches this far from it.
_REACH_PX = 3
_OFFSETS = np.argwhere(np.ones((2 * _REACH_PX + 1,) * 2)) - _REACH_PX


class HoleFiller:
    """Predicts the ``holes`` from the ``live`` pixels, by default all the others.

    The prediction is that of a Gaussian process. A pixel deep in a hole, where under half of its
    surroundings are live, gets the nearest live value instead.
    """

    def __init__(
        self,
        holes: Array,
        fwhm: float = _USUAL_FWHM_PX,
        live: Array | None = None,
        noise_share: float = _FRAME_NOISE_SHARE,
    ) -> None:
        live, self._holes = ~holes if live is None else live, holes
        y, x = np.nonzero(holes)
        rows, columns = y[:, None] + _OFFSETS[:, 0], x[:, None] + _OFFSETS[:, 1]
        known = np.pad(live, _REACH_PX)[rows + _REACH_PX, columns + _REACH_PX]
        weights, is_deep = np.zeros(known.shape), known.sum(axis=1) < len(_OFFSETS) // 2
        for k in np.flatnonzero(~is_deep):
            weights[k, known[k]] = _weights(known[k].tobytes(), fwhm, noise_share)
        if is_deep.any():
            nearest = ndimage.distance_transform_edt(~live, None, False, True)[:, y, x]
            (rows[is_deep, 0], columns[is_deep, 0]), weights[is_deep, 0] = nearest[:, is_deep], 1
        hole, place = np.nonzero(weights)
        pixels = np.ravel_multi_index((rows[hole, place], columns[hole, place]), holes.shape)
        pixels, column = np.unique(pixels, return_inverse=True)
        self._rows, self._columns = np.unravel_index(pixels, holes.shape)
        self._weights = sparse.csr_array(
            (weights[hole, place], (hole, column)), (len(y), len(pixels))
        )

    def __call__(self, images: Array) -> Array:
        """Return a copy of (..., y, x) with the holes filled."""
        self.fill(filled := images.copy())
        return filled

    def fill(self, images: Array) -> None:
        """Fill the holes of (..., y, x) in place."""
        if self._weights.size:
            values = images[..., self._rows, self._columns]
            predicted = self._weights @ values.reshape(-1, values.shape[-1]).T
            images[..., self._holes] = predicted.T.reshape(*images.shape[:-2], len(predicted))


def interpolate(images: Array, where: Array, live: Array) -> None:
    """Fill some pixels of (..., y, x) from the ``live`` ones, in place, as the frames were."""
    if where.any():
        HoleFiller(where, live=live).fill(images)


@lru_cache(maxsize=4096)
def _weights(known: bytes, fwhm: float, noise_share: float) -> Array:
    """Return the weights of the known pixels round a hole. They add up to 1, for any background."""
    places = np.vstack([_OFFSETS[np.frombuffer(known, dtype=bool)], (0, 0)])
    squares = cdist(places[:-1], places, "sqeuclidean")
    covariance = np.exp(-0.5 * squares / (_CORRELATION_FWHM * fwhm) ** 2)
    among = covariance[:, :-1] + noise_share * np.eye(len(squares))
    weights, level = np.linalg.solve(among, np.c_[covariance[:, -1], np.ones(len(among))]).T
    return weights + (1 - weights.sum()) * level / level.sum()
