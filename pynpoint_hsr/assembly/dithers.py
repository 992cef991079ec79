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
from .matching import shifts_from
from .pixels import resampled, window

#: The star's pattern is compared within this radius, in λ/D.
PATTERN_RADIUS = 16.0
# Light is clearly above or below the sky from this many times the sky's scatter.
_CLEAR_SIGMAS = 5.0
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
        For each of them, the (x, y) of the middle pixel of ``pattern``, which they share.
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
        places = middles + shifts_from(pattern, pixels, resolution)
        usual = np.median(places, axis=0)
        if is_steady := np.abs(places - usual).max() <= _STEADY_PX:
            places[:] = np.rint(usual)
        pattern = shared_pattern(list(map(centred, pixels, places - middles)))
        if is_steady:
            break
    return Followed(shown, places, pattern)


def centred(image: Array, offset: Array) -> Array:
    """Move the place at an (x, y) from an image's middle to that middle."""
    return resampled(image, np.indices(image.shape) + offset[::-1, None, None])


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
    noise = MAD_TO_SIGMA * np.median(np.abs(image - light)[valid])
    light -= np.median(light[valid])
    clear = _CLEAR_SIGMAS * (MAD_TO_SIGMA * np.median(np.abs(light)) or 1e-6 * light.max() or 1.0)
    # A sky that was taken from another dither leaves negative images of the star.
    valid &= light > -clear
    # On this scale the whole halo counts, and not only a core or a companion.
    even = np.arcsinh(np.maximum(light - noise, 0) / clear)
    halo = ndimage.gaussian_filter(even, _HALO_BLUR * resolution, mode="constant")
    place = np.array(np.unravel_index(np.argmax(halo), halo.shape))[::-1]
    pixels = window(np.where(valid, light, np.nan), place, PATTERN_RADIUS * resolution)[0]
    return _Stamp(place, pixels, smooth(pixels, np.isfinite(pixels), 2 * resolution).max(), noise)
