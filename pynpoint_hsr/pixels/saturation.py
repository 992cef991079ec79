"""Find the level at which a detector is full, and what a pixel holds while no source is on it."""

import numpy as np
from scipy import ndimage

from ..core.masks import NEIGHBOURS
from ..core.types import Array

# The largest counts of 16-bit integers, with and without a sign.
_FULL_COUNTS = (2**15 - 1, 2**16 - 1)
# Symmetry can give this many pixels one value. Clipping piles up more.
_SYMMETRIC_PIXELS = 4
#: Light that saturates a pixel lifts one beside it to at least this share of the full level.
RIM_SHARE = 0.5


def full_level(highest: Array) -> float:
    """Return the level at which pixels are clipped, or infinity, from each one's highest value.

    Clipped light is a plateau of equal pixels, with a lit rim. Whole counts and symmetric peaks
    have equal pixels too, but as many at the next value. Stuck pixels and cosmic rays have no rim.
    """
    known = np.isfinite(highest)
    highest = np.where(known, highest, -np.inf)
    beside = ndimage.maximum_filter(highest, footprint=NEIGHBOURS, mode="constant", cval=-np.inf)
    level = highest[highest == beside].max(initial=-np.inf)
    if is_counter_full := highest.max() in _FULL_COUNTS:
        level = highest.max()
    plateau, below = highest == level, highest[known & (highest < level)]
    if len(below) <= plateau.sum():
        return np.inf
    rivals = np.sum(highest[~plateau] >= below.max())
    piles_up = is_counter_full or plateau.sum() > _SYMMETRIC_PIXELS * rivals
    rim = highest[ndimage.binary_dilation(plateau) & ~plateau].max()
    sky = np.median(below)
    return float(level) if piles_up and rim - sky > RIM_SHARE * (level - sky) else np.inf


def resting_level(frames: Array) -> Array:
    """Return the middle of the densest third of each pixel's values, which may be NaN.

    A passing source spreads its values widely, so it may light the pixel in most frames.
    """
    ordered = np.sort(frames, axis=0)
    span = np.ceil((np.isfinite(frames).sum(axis=0, keepdims=True) - 1) / 3).astype(int)
    ends = np.arange(len(frames))[:, None, None] + span
    widths = np.take_along_axis(ordered, ends.clip(0, len(frames) - 1), axis=0) - ordered
    start = np.argmin(np.where(np.isnan(widths) | (ends >= len(frames)), np.inf, widths), axis=0)
    return np.take_along_axis(ordered, start + span // 2, axis=0)[0]
