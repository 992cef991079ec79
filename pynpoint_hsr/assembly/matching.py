"""Where a star's pattern of light matches another image of it, or its own mirror image.

Speckles and rings lie in pairs across the star, so the second gives its centre. They are compared
at equal strength wherever they rise above the noise. A bright companion then counts no more than
the speckles that it covers. All images are to be `evened` first.
"""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from scipy import ndimage, signal

from ..core.geometry import center
from ..core.masks import nearest_filled, smooth
from ..core.quantiles import MAD_TO_SIGMA
from ..core.types import Array
from .pixels import resampled, window

#: How well a pattern's symmetry gives the centre.
SYMMETRY_ERROR_PX = 0.3
# The sizes of structure, in λ/D, that must all match. NIRCam's fringes alone do so at many places.
_SCALES = (1.0, 2.5, 6.5)
# Structure of a size is the difference between Gaussian blurs by these shares of it.
_BLURS = (0.15, 0.5)
# Structure counts in full from this rms contrast. The sky's noise stays below it.
_FULL_CONTRAST = 0.04
# Light counts in proportion up to this many times a pixel's noise, and by its logarithm above.
_LINEAR_SIGMAS = 10.0
# The sky's level is this quantile of an image, which the halo may fill.
_SKY_QUANTILE = 0.1
# A match that rests on less than this share of the structure counts for less.
_LEAST_OVERLAP = 0.7


@dataclass(frozen=True)
class Match:
    """How well two images agree, for each (x, y) on a grid with this ``step`` round (0, 0).

    ``fine`` is the correlation of their speckles, and ``scores`` the geometric mean of all scales.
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


def noise_of(image: Array, valid: Array) -> float:
    """Return the noise of a single pixel. It is never 0, so that it can serve as a unit."""
    filled = nearest_filled(image, valid)
    scatter = MAD_TO_SIGMA * np.median(np.abs(filled - ndimage.uniform_filter(filled, 5))[valid])
    return float(scatter or 1e-6 * np.ptp(filled) or 1.0)


def evened(image: Array, noise: float) -> Array:
    """Return an image's light on the scale for matching, on which the whole halo counts."""
    return np.arcsinh((image - np.nanquantile(image, _SKY_QUANTILE)) / (_LINEAR_SIGMAS * noise))


def evened_around(image: Array, place: Array, radius: float) -> Array:
    """Return a square of an image's evened light, with an (x, y) at its middle."""
    stamp = window(image, place, radius)[0]
    if not (known := np.isfinite(stamp)).any():
        return stamp
    even = evened(stamp, noise_of(stamp, known))
    return centred(even, place - np.rint(place))


def centred(image: Array, offset: Array) -> Array:
    """Move the place at an (x, y) from an image's middle to that middle."""
    return resampled(image, np.indices(image.shape) + offset[::-1, None, None])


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
    details, known = np.zeros((len(_SCALES), *image.shape)), np.isfinite(image)
    if not known.any():
        return details
    for detail, scale in zip(details, np.multiply(_SCALES, resolution), strict=True):
        sharp, blurred = (smooth(image, known, blur * scale) for blur in _BLURS)
        power = smooth((sharp - blurred) ** 2, known, scale)
        detail[:] = (sharp - blurred) / np.sqrt(power + _FULL_CONTRAST**2)
    return details / (np.linalg.norm(details, axis=(1, 2), keepdims=True) + 1e-300)


def _match(details: Array, others: Array, step: float) -> Match:
    turned = others[:, ::-1, ::-1]
    correlations = signal.fftconvolve(details, turned, axes=(1, 2))
    # A pattern that lies far off overlaps less, and must not lose to a nearer fringe for that.
    overlaps = signal.fftconvolve(details**2, np.ones(turned.shape), axes=(1, 2))
    correlations /= np.maximum(overlaps, _LEAST_OVERLAP)
    scores = np.maximum(correlations, 0).prod(axis=0) ** (1 / len(correlations))
    return Match(correlations[0], scores, step)
