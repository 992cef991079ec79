"""One file's pixels: its flags, its background, and its frames on a grid round the star."""

import math
import warnings
from collections.abc import Sequence

import numpy as np
from scipy import ndimage

from ..core.masks import blank_pixels, nearest_filled
from ..core.quantiles import thinned
from ..core.types import Array
from ..pixels.bad_pixels import stuck_pixels
from ..pixels.holes import interpolate
from ..pixels.spikes import without_hits
from ..readers.protocol import FrameFile
from ..star.overlap import evened

# The order of the spline that shifts a frame.
_SPLINE_ORDER = 5
# A place this close to a pixel counts as on it.
_TOLERANCE_PX = 1e-3
# The sky's level is this quantile of a frame, which the star's light hardly raises.
_SKY_QUANTILE = 0.25
# A statistic of a file's pixels is taken from at most this many of its frames.
_MOST_FRAMES = 25


def flagged_frames(file: FrameFile, start: int, stop: int) -> Array:
    """Return some of a file's frames, with NaN where its flags say not to use a pixel."""
    frames = file.image.read(start, stop)
    if file.flags is not None:
        if file.flags.shape != file.image.shape:
            raise ValueError(
                f"The flags in {file.image.path} are not of its frames' size. Copy it again."
            )
        frames[file.flags.read(start, stop).astype(np.int64) & file.bad_bits != 0] = np.nan
    return frames


def median_frame(files: Sequence[FrameFile]) -> Array:
    """Return the median of some frames of each of these files."""
    frames = [
        flagged_frames(file, k, k + 1)[0]
        for file in files
        for k in thinned(np.arange(file.image.shape[0]), _MOST_FRAMES).tolist()
    ]
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        return np.nanmedian(frames, axis=0)


def dead_pixels(file: FrameFile) -> Array:
    """Return the mask of the pixels that never change in a file, such as NACO's dead columns."""
    numbers = thinned(np.arange(file.image.shape[0]), _MOST_FRAMES).tolist()
    frames = np.array([file.image.read(k, k + 1)[0] for k in numbers])
    return stuck_pixels(np.fmin.reduce(frames), np.fmax.reduce(frames), np.isfinite(frames).sum(0))


def background_to_subtract(file: FrameFile) -> Array | None:
    """Return the file's background, or None if it has none or is already without it."""
    skies = [sky for sky in file.backgrounds if sky.image.shape[1:] == file.image.shape[1:]]
    if not skies:
        return None
    sky, frame = median_frame(skies), flagged_frames(file, 0, 1)
    still_there = np.nanquantile(frame, _SKY_QUANTILE) > np.nanquantile(sky, _SKY_QUANTILE) / 2 > 0
    return sky if still_there else None


def window(image: Array, place: Array, radius: float) -> tuple[Array, Array]:
    """Return a square round an (x, y), with NaN beyond the image, and its first pixel's (x, y)."""
    half = math.ceil(radius)
    corner = np.rint(place).astype(int) - half
    places = np.indices((2 * half + 1,) * 2) + corner[::-1, None, None]
    return ndimage.map_coordinates(image, places, float, order=0, cval=np.nan), corner


def evened_around(image: Array, place: Array, radius: float) -> Array:
    """Return a square of an image's `evened` light, with an (x, y) at its middle."""
    stamp = window(image, place, radius)[0]
    return centred(evened(stamp), place - np.rint(place)) if np.isfinite(stamp).any() else stamp


def centred(image: Array, offset: Array) -> Array:
    """Move the place at an (x, y) from an image's middle to that middle."""
    return resampled(image, np.indices(image.shape) + offset[::-1, None, None])


def resampled(frame: Array, places: Array) -> Array:
    """Return a frame's values at (2, y, x) ``places`` of row and column, and NaN off its data.

    Whole pixels are copied. Else small holes are filled first, or each would spoil four pixels.
    """
    if np.abs(places - np.rint(places)).max() < _TOLERANCE_PX:
        return ndimage.map_coordinates(frame, np.rint(places), order=0, cval=np.nan)
    bad = blank_pixels(frame)
    if bad.all():
        return np.full(places.shape[1:], np.nan)
    wide = ndimage.binary_opening(bad, np.ones((3, 3)))
    # A hot pixel would spread, and could then no longer be told from a source.
    filled = without_hits(nearest_filled(frame, ~bad)[None])[0]
    interpolate(filled, bad & ~wide, ~bad)
    values = ndimage.map_coordinates(filled, places, order=_SPLINE_ORDER, mode="mirror")
    values[ndimage.map_coordinates(wide.astype(np.float32), places, order=1, cval=1) > 0] = np.nan
    return values
