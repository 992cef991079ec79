"""Where a star's pattern of light matches another image of it, or its own mirror image.

Speckles and rings lie in pairs across the star, so the second gives its centre. They are compared
at equal strength wherever they rise above the noise. A bright companion then counts no more than
the speckles that it covers. All images are to be `evened` first.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import ndimage, signal

from ..core.geometry import center
from ..core.masks import nearest_filled, smooth
from ..core.quantiles import MAD_TO_SIGMA
from ..core.types import Array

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

    ``correlations`` has a map for each scale, from the speckles to the halo.
    """

    correlations: Array
    step: float

    @cached_property
    def scores(self) -> Array:
        """The geometric mean of all scales."""
        return np.maximum(self.correlations, 0).prod(axis=0) ** (1 / len(self.correlations))

    @property
    def at_best(self) -> Array:
        """Each scale's correlation at the highest score."""
        return self.correlations[:, *_peak(self.scores)[::-1]]

    @property
    def at_zero(self) -> Array:
        """Each scale's correlation at (0, 0)."""
        return self.correlations[:, *np.array(self.scores.shape) // 2]

    @property
    def best(self) -> Array:
        """The (x, y) of the highest score, made exact by parabolas through the speckles' match."""
        squares = sliding_window_view(
            np.pad(self.correlations[0], 1, constant_values=np.nan), (3, 3)
        )
        place = _peak(self.scores)
        place += _peak(squares[*place[::-1]]) - 1
        around = squares[*place[::-1]]
        before, at, after = np.array([around[1], around[:, 1]]).T
        with np.errstate(invalid="ignore", divide="ignore"):  # on a plateau, or at the edge
            summit = np.nan_to_num((after - before) / (2 * (2 * at - before - after)))
        return self.step * (place + summit.clip(-1, 1) - center(self.scores.shape)[::-1])

    @property
    def rival(self) -> float:
        """The score of the second highest peak, as a share of the highest."""
        peaks = np.sort(self.scores[self.scores == ndimage.maximum_filter(self.scores, 3)])
        return float(peaks[-2:][0] / peaks[-1]) if peaks[-1] else 1.0

    @property
    def central(self) -> float:
        """The score of (0, 0), as a share of the highest."""
        return float(self.scores[*np.array(self.scores.shape) // 2] / (self.scores.max() or 1))


def noise_of(image: Array, valid: Array) -> float:
    """Return the noise of a single pixel. It is never 0, so that it can serve as a unit."""
    filled = nearest_filled(image, valid)
    scatter = MAD_TO_SIGMA * np.median(np.abs(filled - ndimage.uniform_filter(filled, 5))[valid])
    return float(scatter or 1e-6 * np.ptp(filled) or 1.0)


def evened(image: Array, noise: float | None = None) -> Array:
    """Return an image's light on the scale for matching, on which the whole halo counts."""
    noise = noise or noise_of(image, np.isfinite(image))
    return np.arcsinh((image - np.nanquantile(image, _SKY_QUANTILE)) / (_LINEAR_SIGMAS * noise))


def matches(pattern: Array, images: Iterable[Array], resolution: float) -> list[Match]:
    """Return how well each image matches a pattern, by shift. ``resolution`` is λ/D in pixels."""
    wanted = _details(pattern, resolution)
    return [_match(_details(image, resolution), wanted, 1.0) for image in images]


def symmetry(image: Array, resolution: float) -> Match:
    """Return how symmetric an image is about each place, counted from its middle."""
    details = _details(image, resolution)
    # A pattern that lies off the middle is twice as far from its mirror image.
    return _match(details, details[:, ::-1, ::-1], 0.5)


def _peak(image: Array) -> Array:
    return np.array(np.unravel_index(np.nanargmax(image), image.shape))[::-1]


def speckles(image: Array, size: float) -> Array:
    """Return an image's structure of a size, with a norm of 1, and 0 where it has NaN."""
    if not (known := np.isfinite(image)).any():
        return np.zeros(image.shape)
    sharp, blurred = (smooth(image, known, blur * size) for blur in _BLURS)
    detail = (sharp - blurred) / np.sqrt(
        smooth((sharp - blurred) ** 2, known, size) + _FULL_CONTRAST**2
    )
    return detail / (np.linalg.norm(detail) + 1e-300)


def _details(image: Array, resolution: float) -> Array:
    return np.array([speckles(image, scale * resolution) for scale in _SCALES])


def _match(details: Array, others: Array, step: float) -> Match:
    turned = others[:, ::-1, ::-1]
    correlations = signal.fftconvolve(details, turned, axes=(1, 2))
    # A pattern that lies far off overlaps less, and must not lose to a nearer fringe for that.
    overlaps = signal.fftconvolve(details**2, np.ones(turned.shape), axes=(1, 2))
    correlations /= np.maximum(overlaps, _LEAST_OVERLAP)
    return Match(correlations, step)
