"""The smear of a tag's frames, after PynPoint has selected, sorted or stacked them.

PynPoint keeps only INDEX and PARANG in step with the frames. So no stored smear is taken by its
position: the frames are traced, by those two, to exposures whose smear is known.
"""

import re
from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from ..core.geometry import wrapped
from ..core.notices import withholding
from ..core.types import Array
from ..io.database import StoredTag
from ..io.dates import as_mjd
from .smear import stands_still, turn_during

#: The attribute that holds a row for each frame as it was read: its INDEX, PARANG and smear.
EXPOSURES = "HSR_EXPOSURES"
_STACKING_MODULE = "StackAndSubsetModule"
# After these modules, NFRAMES no longer says into how many frames each file's time is divided.
_REGROUPING_MODULES = "Stack|Select|Combine|RemoveFrames|Sort"
# Two angles are the same but for rounding.
_SAME_ANGLE_DEG = 1e-4
# PynPoint averages angles as directions, which moves a mean by under this share of the smear.
_MEAN_ANGLE_SHARE = 1e-3


class _Exposures(NamedTuple):
    """Frames whose smear is known. ``stacking`` is what the history says of their last stacking."""

    numbers: Array
    angles: Array
    smear: Array
    stacking: str = ""


def tag_smear(tag: StoredTag) -> Array | float | None:
    """Return the smear of each of a tag's frames, or None where the database leaves it open."""
    if stands_still(tag.get("INSTRUMENT")):
        return 0.0
    with withholding():  # What is odd about other tags does not concern this one.
        if not _is_sequence(tag):
            return None
        # The tags that it may descend from, in the order in which they would have been made.
        earlier = [t for t in tag.others() if _is_sequence(t) and t.shape[-3] >= tag.shape[-3]]
        tags = [*sorted(earlier, key=lambda other: -other.shape[-3]), tag]
        known = [stated for one in tags for stated in _stated(one)]
        for one in tags:
            parents = sorted(known, key=lambda parent: len(parent.angles))
            traced = (_traced(one, parent) for parent in parents)
            smear = next((own for own in traced if own is not None), None)
            if smear is not None:
                stacking = one.history.get(_STACKING_MODULE, "")
                known.append(_Exposures(*_numbers_and_angles(one), smear, stacking))
    return smear


def _is_sequence(tag: StoredTag) -> bool:
    sizes = {len(values) for values in _numbers_and_angles(tag)}
    return len(tag.shape) > 2 and sizes == {tag.shape[-3]}


def _numbers_and_angles(tag: StoredTag) -> tuple[Array, Array]:
    return _numbers(tag, "INDEX"), _numbers(tag, "PARANG")


def _stated(tag: StoredTag) -> Iterator[_Exposures]:
    """Yield the exposures that a tag's attributes describe: ours, or those of PynPoint's files."""
    if np.ndim(rows := tag.get(EXPOSURES)) == 2:
        yield _Exposures(*rows.T)
    elif not re.search(_REGROUPING_MODULES, " ".join(tag.history)):
        numbers, angles = _numbers_and_angles(tag)
        counts = _numbers(tag, "NFRAMES").astype(int)
        if counts.sum() == len(angles) and counts.min() > 0:
            turns = _turns_of_files(
                tag, np.split(np.unwrap(angles, period=360), counts.cumsum()[:-1])
            )
            if turns is not None:
                yield _Exposures(numbers, angles, np.repeat(turns / counts, counts))


def _turns_of_files(tag: StoredTag, angles: list[Array]) -> Array | None:
    """Return the field's turn during each file, given the angles of its frames."""
    start, end = _numbers(tag, "PARANG_START"), _numbers(tag, "PARANG_END")
    # PynPoint stores -1 for a card that is missing. Some instruments' cards never change.
    if len(start) == len(end) == len(angles) and -1 not in (*start, *end) and np.any(start != end):
        return np.abs(wrapped(end - start))
    with suppress(ValueError):  # The dates, or the lengths of the attributes, are amiss.
        mjd = np.array([as_mjd(date) for date in tag.texts("DATE")])
        seconds = _numbers(tag, "NDIT") * _numbers(tag, "DIT")
        if len(mjd) == len(seconds) == len(angles):
            return turn_during(seconds, np.array([own.mean() for own in angles]), mjd)
    return None


def _numbers(tag: StoredTag, name: str) -> Array:
    """Return an attribute's numbers. There are none if it is missing, or text."""
    values = np.ravel(np.asarray(tag.per_frame(name)))
    return values.astype(float) if values.dtype.kind in "iuf" else np.zeros(0)


def _traced(tag: StoredTag, parent: _Exposures) -> Array | None:
    """Return the smear of a tag's frames if they are some of the parent's, or stacks of them."""
    numbers, angles = _numbers_and_angles(tag)
    order = np.argsort(parent.numbers)
    rows = order[np.searchsorted(parent.numbers[order], numbers).clip(max=len(order) - 1)]
    if np.array_equal(parent.numbers[rows], numbers) and _agree(angles, parent.angles[rows]).all():
        return parent.smear[rows]
    if not np.array_equal(numbers, np.arange(len(numbers))):  # Stacking numbers its frames anew.
        return None
    stacking = tag.history.get(_STACKING_MODULE, "")
    if stacking == parent.stacking or not re.search(r"random = \d", stacking):
        starts = _starts_of_stacks(angles, parent.angles)
        if starts is None:
            return None
        means, smear = _stacked(parent, starts)
        return smear if _agree(angles, means, smear).all() else None
    # A random subset of stacks, whose size only the history tells.
    size = re.search(r"stacking = (\d+)", stacking)
    means, smear = _stacked(parent, np.arange(0, len(parent.angles), int(size[1]) if size else 1))
    rows = np.array([np.argmin(np.abs(wrapped(means - angle))) for angle in angles])
    return smear[rows] if _agree(angles, means[rows], smear[rows]).all() else None


def _starts_of_stacks(means: Array, angles: Array) -> Array | None:
    """Cut all ``angles`` into runs with about these means, and return where each run starts."""
    angles, starts = np.unwrap(angles, period=360), [0]
    if len(means) > len(angles):
        return None
    for later, mean in zip(range(len(means) - 1, 0, -1), means, strict=False):
        rest = angles[starts[-1] : len(angles) - later]
        misses = np.abs(wrapped(np.cumsum(rest) / np.arange(1, len(rest) + 1) - mean))
        starts.append(starts[-1] + int(np.argmin(misses)) + 1)
    return np.array(starts)


def _stacked(frames: _Exposures, starts: Array) -> tuple[Array, Array]:
    """Return the mean angle of each stack, and the even turn that spreads a source as much."""
    runs = np.split(np.unwrap(frames.angles, period=360), starts[1:])
    own = np.add.reduceat(frames.smear**2, starts) / [len(run) for run in runs]
    # An even turn by s has the variance s² / 12.
    return np.array([run.mean() for run in runs]), np.sqrt(own + [12 * run.var() for run in runs])


def _agree(angles: Array, others: Array, smear: Array | float = 0.0) -> Array:
    return np.abs(wrapped(angles - others)) < _SAME_ANGLE_DEG + _MEAN_ANGLE_SHARE * smear
