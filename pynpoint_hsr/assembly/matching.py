"""Where a star's pattern of light matches another image of it, or its own mirror image.

Speckles and rings lie in pairs across the star, so the second gives its centre. They are compared
at equal strength everywhere. A bright companion then counts no more than the speckles it covers.
"""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from scipy import ndimage, signal

from ..core.geometry import center
from ..core.types import Array
from ..star.pattern import detail
from .pixels import window

#: How well a pattern's symmetry gives the centre. Real NACO, NIRCam and MIRI frames do better.
SYMMETRY_ERROR_PX = 0.3
# The sizes of structure, in λ/D, that must all match. NIRCam's fringes alone do so at many places.
_SCALES = (1.0, 2.5, 6.5)


@dataclass(frozen=True)
class Match:
    """How well two images agree, for each (x, y) on a grid with this ``step`` round (0, 0).

    ``fine`` is the correlation of their speckles. ``scores`` are the geometric mean of all scales'.
    """

    fine: Array
    scores: Array
    step: float

    @property
    def best(self) -> Array:
        """The (x, y) of the highest score, made exact by parabolas through the speckles' match."""
        around, corner = window(self.fine, _peak(self.scores), 1)
        around, corner = window(self.fine, corner + _peak(around), 1)
        before, at, after = np.array([around[1], around[:, 1]]).T
        with np.errstate(invalid="ignore", divide="ignore"):  # on a plateau, or at the edge
            summit = np.nan_to_num((after - before) / (2 * (2 * at - before - after)))
        return self.step * (corner + 1 + summit.clip(-1, 1) - center(self.fine.shape)[::-1])

    @property
    def rival(self) -> float:
        """The score of the second highest peak, as a share of the highest."""
        peaks = np.sort(self.scores[self.scores == ndimage.maximum_filter(self.scores, 3)])
        return float(peaks[-2:][0] / peaks[-1]) if peaks[-1] else 1.0

    @property
    def central(self) -> float:
        """The score of (0, 0), as a share of the highest."""
        row, column = map(int, center(self.scores.shape))
        return float(self.scores[row, column] / (self.scores.max() or 1))


def shifts_from(pattern: Array, images: Iterable[Array], resolution: float) -> Array:
    """Return the (x, y) by which each image lies off a pattern. ``resolution`` is λ/D in pixels."""
    wanted = _details(pattern, resolution)
    return np.array([_match(_details(image, resolution), wanted, 1.0).best for image in images])


def symmetry(image: Array, resolution: float) -> Match:
    """Match places, from an image's middle, about which it may be symmetric."""
    details = _details(image, resolution)
    # A pattern that lies off the middle is twice as far from its mirror image.
    return _match(details, details[:, ::-1, ::-1], 0.5)


def _peak(image: Array) -> Array:
    return np.array(np.unravel_index(np.nanargmax(image), image.shape))[::-1]


def _details(image: Array, resolution: float) -> Array:
    """Return an image's structure at each scale, with a norm of 1, and 0 where it has NaN."""
    if not np.isfinite(image).any():
        return np.zeros((len(_SCALES), *image.shape))
    details = np.nan_to_num([detail(image, scale * resolution) for scale in _SCALES])
    return details / (np.linalg.norm(details, axis=(1, 2), keepdims=True) + 1e-300)


def _match(details: Array, others: Array, step: float) -> Match:
    correlations = signal.fftconvolve(details, others[:, ::-1, ::-1], axes=(1, 2))
    scores = np.maximum(correlations, 0).prod(axis=0) ** (1 / len(_SCALES))
    return Match(correlations[0], scores, step)
