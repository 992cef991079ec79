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
        # Most holes have the same pixels round them, and so the same weights.
        _, first, kind = np.unique(known @ 2 ** np.arange(len(_OFFSETS)), True, True)
        weights = np.array([_weights(own.tobytes(), fwhm, noise_share) for own in known[first]])
        weights = weights.reshape(-1, len(_OFFSETS))[kind]
        is_deep = ~weights.any(axis=1)
        if is_deep.any():
            nearest = ndimage.distance_transform_edt(~live, None, False, True)[:, y, x]
            (rows[is_deep, 0], columns[is_deep, 0]), weights[is_deep, 0] = nearest[:, is_deep], 1
        used, self._sources = weights != 0, np.zeros(holes.shape, dtype=bool)
        self._sources[rows[used], columns[used]] = True
        numbers = self._sources.cumsum().reshape(holes.shape) - 1
        entries = weights[used], (np.nonzero(used)[0], numbers[rows[used], columns[used]])
        self._weights = sparse.csr_array(entries, (len(y), self._sources.sum()))

    def __call__(self, images: Array) -> Array:
        """Return a copy of (..., y, x) with the holes filled."""
        self.fill(filled := images.copy())
        return filled

    def fill(self, images: Array) -> None:
        """Fill the holes of (..., y, x) in place."""
        if self._weights.size:
            values = images[..., self._sources]
            predicted = self._weights @ values.reshape(-1, values.shape[-1]).T
            images[..., self._holes] = predicted.T.reshape(*images.shape[:-2], len(predicted))


def interpolate(images: Array, where: Array, live: Array) -> None:
    """Fill some pixels of (..., y, x) from the ``live`` ones, in place, as the frames were."""
    if where.any():
        HoleFiller(where, live=live).fill(images)


@lru_cache(maxsize=4096)
def _weights(known: bytes, fwhm: float, noise_share: float) -> Array:
    """Return the weights of the square round a hole, of which these pixels are known.

    They add up to 1, so that a background stays as it is. Deep in a hole they are all 0.
    """
    is_known, weights = np.frombuffer(known, dtype=bool), np.zeros(len(_OFFSETS))
    if is_known.sum() < len(_OFFSETS) // 2:
        return weights
    squares = cdist(_OFFSETS[is_known], np.vstack([_OFFSETS[is_known], (0, 0)]), "sqeuclidean")
    covariance = np.exp(-0.5 * squares / (_CORRELATION_FWHM * fwhm) ** 2)
    among = covariance[:, :-1] + noise_share * np.eye(len(squares))
    light, level = np.linalg.solve(among, np.c_[covariance[:, -1], np.ones(len(among))]).T
    weights[is_known] = light + (1 - light.sum()) * level / level.sum()
    return weights
