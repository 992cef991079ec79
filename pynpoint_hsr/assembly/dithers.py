"""Follow a star from file to file by its pattern of light, wherever the telescope has put it.

Neither the commanded offsets nor the brightest pixel will do. The cards may be stale or in another
sense, the core may be saturated or behind a mask, and a companion may outshine it.
"""

import warnings
from collections.abc import Iterable
from itertools import compress
from typing import NamedTuple

import numpy as np
from scipy import ndimage, signal

from ..core.geometry import center, central_window
from ..core.masks import blank_pixels, nearest_filled, smooth
from ..core.quantiles import MAD_TO_SIGMA
from ..core.types import Array
from ..star.tracking import Tracker
from .pixels import resampled, window

# Light counts in proportion up to this many times the sky's scatter, and by its logarithm above.
_LINEAR_SIGMAS = 5.0
# This blur, in λ/D, evens out a hollow core or the ring behind a mask.
_HALO_BLUR = 4.0
# Patterns are compared without what is left under this blur, in λ/D, which is mostly the seeing.
_DETAIL_BLUR = 1.0
# The star's pattern is compared within this radius, in λ/D.
_PATTERN_RADIUS = 16.0
# Features with more than this share of the highest power all count about alike.
_POWER_FLOOR = 0.02
# The star is placed exactly within this radius, in λ/D, where it outshines any negative image.
_FIT_RADIUS = 5.0
# The fit needs data in this share of those pixels, which a wide saturated core may not leave.
_LEAST_COMMON = 0.2
# A file with less than this share of a good file's light does not show the star.
_FAINTEST = 0.1
# A file's pattern has not moved if it has this share of its best correlation without a shift.
_UNMOVED_CORRELATION = 0.3
# The star has not moved if that holds for more than this share of the files.
_NEARLY_ALL = 0.9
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
    """The pixels round a file's ``place`` of most ``light``, and a ``detail`` to correlate.

    ``noise`` is that of a single pixel.
    """

    place: Array
    pixels: Array
    detail: Array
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
    places, best, unmoved = map(np.array, zip(*(_match(own, good) for own in stamps), strict=True))
    # If the pattern also matches where it lies, what has moved is a companion that outshines it.
    if np.mean(unmoved > _UNMOVED_CORRELATION * best) > _NEARLY_ALL:
        places[:] = good.place
    if not _is_steady(places):
        for _ in range(2):  # The pattern gets sharper as the files are aligned.
            places += _small_shifts(_moved(stamps, places), resolution)
    if _is_steady(places):
        places[:] = np.rint(np.median(places, axis=0))
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        pattern = np.nanquantile(_moved(stamps, places), _PATTERN_QUANTILE, axis=0)
    return Followed(shown, places, pattern)


def _stamp(image: Array, resolution: float) -> _Stamp:
    valid = ~blank_pixels(image)
    light, noise = np.zeros(image.shape), 0.0
    if valid.any():
        light = ndimage.median_filter(nearest_filled(image, valid), 3)
        noise = MAD_TO_SIGMA * np.median(np.abs(image - light)[valid])
        light -= np.median(light[valid])
    scatter = MAD_TO_SIGMA * np.median(np.abs(light)) or 1e-6 * light.max() or 1.0
    # On this scale the whole halo counts, and not only a core or a companion. The star's
    # negative images, which a sky from another dither leaves, do not count.
    even = np.arcsinh(np.maximum(light - noise, 0) / (_LINEAR_SIGMAS * scatter))
    halo = ndimage.gaussian_filter(even, _HALO_BLUR * resolution, mode="constant")
    place = np.array(np.unravel_index(np.argmax(halo), halo.shape))[::-1]
    pixels, light, even = (
        window(np.where(valid, own, np.nan), place, _PATTERN_RADIUS * resolution)[0]
        for own in (image, light, even)
    )
    known = np.isfinite(even)
    detail = np.where(known, even - smooth(even, known, _DETAIL_BLUR * resolution), 0)
    if not known.any():
        return _Stamp(place, pixels, detail, 0.0, noise)
    # The strongest features are weakened, or a bright companion would lead the match.
    power = smooth(detail**2, known, resolution)
    detail /= np.sqrt(power + _POWER_FLOOR * power.max() + 1e-30)
    height = smooth(light, known, 2 * resolution).max()
    return _Stamp(place, pixels, detail, height, noise)


def _match(stamp: _Stamp, other: _Stamp) -> tuple[Array, float, float]:
    """Return the whole (x, y) that matches the other's place, and the correlation at it.

    The third value is the correlation if neither is moved on the detector.
    """
    overlap = signal.correlate(stamp.detail, other.detail, method="fft")
    overlap /= np.linalg.norm(stamp.detail) * np.linalg.norm(other.detail) or 1
    corner = stamp.place - np.array(center(overlap.shape))
    peak = np.unravel_index(np.argmax(overlap), overlap.shape)
    unmoved = ndimage.map_coordinates(overlap, (other.place - corner)[::-1, None], order=0)[0]
    return corner + peak[::-1], overlap[peak], unmoved


def _is_steady(places: Array) -> bool:
    return bool(np.abs(places - np.median(places, axis=0)).max() <= _STEADY_PX)


def _small_shifts(images: Array, resolution: float) -> Array:
    """Return the (x, y) by which each of some roughly aligned images lies off their median."""
    images = images[:, *central_window(images.shape[1:], _FIT_RADIUS * resolution)]
    common = np.asarray(np.isfinite(images).all(axis=0))
    if common.mean() < _LEAST_COMMON:
        return np.zeros((len(images), 2))
    filled = nearest_filled(images, common)
    return Tracker.of(filled, common, resolution).exact(filled).shifts.mean(axis=1)[:, ::-1]


def _moved(stamps: list[_Stamp], places: Array) -> Array:
    """Return the stamps, each with its (x, y) of ``places`` at the middle."""
    grid = np.indices(stamps[0].pixels.shape)
    return np.array(
        [
            resampled(stamp.pixels, grid + (place - stamp.place)[::-1, None, None])
            for stamp, place in zip(stamps, places, strict=True)
        ]
    )
