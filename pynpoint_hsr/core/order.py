"""Which frames are neighbours. They may come joined by dither position, shuffled, or by nights."""

from typing import Any

import numpy as np

from .types import Array

_LARGEST_STEP = 90.0
# A step in angle is a gap if it is this many usual ones, and moves the field's edge by a pixel.
_GAP = 10.0


def unwrap(parang: Array) -> Array:
    """Return angles in degrees that run on past 180 or 360, whatever their order."""
    running = np.unwrap(parang, period=360)
    if np.all(np.abs(np.diff(running)) <= _LARGEST_STEP):
        return running
    # Cut the circle where it is emptiest.
    circle = np.sort(parang % 360)
    gaps = np.diff(circle, append=circle[0] + 360)
    turns = np.floor((parang - circle[np.argmax(gaps)] - gaps.max() / 2) / 360)
    return parang - 360 * (turns - turns[0])


def angle_order(parang: Array) -> Array:
    """Return the frames in order of angle: as they are, if the angles run one way."""
    steps = np.diff(parang)
    if np.all(steps >= 0) or np.all(steps <= 0):
        return np.arange(len(parang))
    return np.argsort(parang, kind="stable")


def bin_by_angle(parang: Array, size: int, radius: float) -> Array:
    """Return each frame's bin of at most ``size`` neighbours in angle. No bin spans a gap.

    ``radius`` is the field's, in pixels. Without binning the frames keep their order.
    """
    if size == 1 or len(parang) == 1:
        return np.arange(len(parang))
    order = angle_order(parang)
    steps = np.abs(np.diff(parang[order]))
    usual = np.quantile(steps, 0.9)
    starts = np.append(0, 1 + np.flatnonzero(steps > max(_GAP * usual, np.degrees(1 / radius))))
    since_gap = np.arange(len(order)) - np.repeat(starts, np.diff(starts, append=len(order)))
    bins = np.empty(len(order), dtype=int)
    bins[order] = np.cumsum(since_gap % size == 0) - 1
    return bins


def in_batches(items: Any, size: int) -> list[Any]:
    """Split a list, range or array into consecutive parts of at most ``size`` items."""
    return [items[start : start + size] for start in range(0, len(items), size)]
