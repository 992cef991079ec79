"""Follow a star from file to file by its pattern of light, wherever the telescope has put it.

Neither the commanded offsets nor the brightest pixel will do. The cards may be stale or in another
sense, the core may be saturated or behind a mask, and a companion may outshine it.
"""

from collections.abc import Iterable, Sequence
from itertools import compress
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from ..core.masks import blank_pixels, nearest_filled, smooth
from ..core.quantiles import MAD_TO_SIGMA
from ..core.types import Array
from ..star.overlap import evened, matches, noise_of
from .pixels import centred, window

#: The star's pattern is compared within this radius, in λ/D.
PATTERN_RADIUS = 16.0
# A pixel that lies below the sky by this many times the sky's scatter is not used.
_GHOST_SIGMAS = 5.0
# This blur, in λ/D, evens out a hollow core or the ring behind a mask.
_HALO_BLUR = 4.0
# A file with less than this share of a good file's light does not show the star.
_FAINTEST = 0.1
# A star that stays within this many pixels of its usual place is not dithered. The alignment of
# single frames, which follows later, sees to it.
_STEADY_PX = 1.5
# The shared pattern is this quantile of the files, which is free of a companion that moves past.
_PATTERN_QUANTILE = 0.15


class Followed(NamedTuple):
    """The star in those files that show it, which are marked in ``shown``.

    Attributes
    ----------
    places
        For each of them, the (x, y) of the middle pixel of ``pattern``.
    pattern
        The light that they share, `evened`.
    """

    shown: Array
    places: Array
    pattern: Array

    @property
    def dithered(self) -> bool:
        """Whether the star's place differs between the files."""
        return bool(np.ptp(self.places, axis=0).any())


class _Stamp(NamedTuple):
    """The pixels round a file's ``place`` of most ``light``, and the ``noise`` of one of them."""

    place: Array
    pixels: Array
    light: float
    noise: float


def follow_star(images: Iterable[Array], resolution: float) -> Followed | None:
    """Match an image of each file. None if they show no star. ``resolution`` is λ/D in pixels."""
    stamps = [_stamp(image, resolution) for image in images]
    # A good file is a bright one, but not the brightest, which may hold a cosmic ray.
    good = sorted(stamps, key=lambda stamp: stamp.light)[3 * len(stamps) // 4]
    if good.light <= good.noise:  # Blurred, noise alone stays far below this.
        return None
    shown = np.array([stamp.light >= _FAINTEST * good.light for stamp in stamps])
    stamps = list(compress(stamps, shown))
    middles, pattern = np.array([stamp.place for stamp in stamps]), good.pixels
    pixels = [stamp.pixels for stamp in stamps]
    for _ in range(2):  # The shared pattern has less of a companion than one file has.
        places = middles + [match.best for match in matches(pattern, pixels, resolution)]
        usual = np.median(places, axis=0)
        if is_steady := np.abs(places - usual).max() <= _STEADY_PX:
            places[:] = np.rint(usual)
        pattern = shared_pattern(list(map(centred, pixels, places - middles)))
        if is_steady:
            break
    return Followed(shown, places, pattern)


def shared_pattern(images: Sequence[Array]) -> Array:
    """Return the light that aligned images of one star have in common."""
    ordered = np.sort(images, axis=0)  # with NaN last
    ranks = _PATTERN_QUANTILE * np.isfinite(ordered).sum(axis=0, keepdims=True)
    return np.take_along_axis(ordered, ranks.astype(int), axis=0)[0]


def _stamp(image: Array, resolution: float) -> _Stamp:
    valid = ~blank_pixels(image)
    if not valid.any():
        return _Stamp(np.zeros(2), image, 0.0, 0.0)
    # Hot pixels would match each other, wherever the star is.
    light = ndimage.median_filter(nearest_filled(image, valid), 3)
    light -= np.median(light[valid])
    noise, scatter = noise_of(image, valid), MAD_TO_SIGMA * np.median(np.abs(light))
    # A sky that was taken from another dither leaves negative images of the star.
    valid &= light >= -_GHOST_SIGMAS * scatter
    even = evened(np.maximum(light - noise, 0), max(noise, scatter))
    halo = ndimage.gaussian_filter(even, _HALO_BLUR * resolution, mode="constant")
    place = np.array(np.unravel_index(np.argmax(halo), halo.shape))[::-1]
    light = window(np.where(valid, light, np.nan), place, PATTERN_RADIUS * resolution)[0]
    height = smooth(light, np.isfinite(light), 2 * resolution).max()
    if not height:
        return _Stamp(place, light, 0.0, noise)
    return _Stamp(place, evened(light, noise), height, noise)
