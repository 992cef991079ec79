"""Read a sequence in blocks: check it, crop it, correct its bad pixels and bin it."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ..core import checks
from ..core.geometry import central_window
from ..core.notices import Refusal, listing, notify
from ..core.order import bin_by_angle, in_batches
from ..core.quantiles import thinned
from ..core.types import Array, Shape
from ..io.limits import MAX_FRAMES, MAX_SIDE
from ..io.packing import too_large_a_cube
from ..parallel.resources import require_memory
from .bad_pixels import Damage, correct_pixels, find_damage
from .transients import remove_transients

# Frames are processed in blocks of this many values however they are read, so that the result
# does not depend on the reading.
_BLOCK_VALUES = 1 << 20
#: Frames that are to be binned stay on disk if they hold more values than this.
HELD_VALUES = 1 << 26


@dataclass(frozen=True)
class RawFrames:
    """A cube as it was read: cropped and free of bad pixels, but neither aligned nor binned.

    ``cube`` holds those frames if ``window`` is None. Else it is still on disk, and is cropped and
    corrected as it is read, at most ``block`` frames at a time.
    """

    cube: Any
    window: tuple[slice, slice] | None
    block: int
    damage: Damage

    def blocks(self, numbers: Array) -> Iterator[Array]:
        """Yield the frames with these increasing numbers, some at a time."""
        for frames in _blocks(self.cube, self.window, self.block, numbers):
            yield frames if self.window is None else correct_pixels(frames, self.damage)

    def some(self, most: int) -> Array:
        """Return at most ``most`` evenly spaced frames that are not blank, as float64."""
        numbers = thinned(np.flatnonzero(~self.damage.blank), most)
        return np.concatenate(list(self.blocks(numbers)), dtype=float)


@dataclass(frozen=True)
class Binned:
    """Finite, binned frames, and the bin of each input frame (-1 for one that is left out)."""

    data: Array
    usable: Array
    bins: Array

    def bin(self, values: Array) -> Array:
        """Average per-frame values as the frames were averaged."""
        kept = self.bins >= 0
        sums = np.zeros((len(self.data), *values.shape[1:]))
        np.add.at(sums, self.bins[kept], values[kept])
        return (sums.T / np.bincount(self.bins[kept])).T


def check_cube(cube: Any) -> Any:
    """Return ``cube`` as something with a 3D shape that can be sliced, without reading it."""
    if not (hasattr(cube, "shape") and hasattr(cube, "dtype")):
        cube = np.asarray(cube)
    shape = tuple(cube.shape)
    if len(shape) == 4:
        raise ValueError(
            f"The cube is 4D, {shape}. For an IFS cube of (channels, frames, y, x), give the "
            "search its wavelengths=. The other steps take one wavelength at a time: pass cube[k]."
        )
    if len(shape) != 3:
        raise ValueError(
            f"The frames have shape {shape}. Give a sequence of images, as (frames, y, x)."
        )
    if np.dtype(cube.dtype).kind not in "fiu":
        raise ValueError(f"The frames must hold real numbers, not {cube.dtype}.")
    if shape[0] > MAX_FRAMES or max(shape[1:]) > MAX_SIDE:
        raise too_large_a_cube("The cube", shape)
    return cube


def stored_itemsize(cube: Any, binning: int) -> int:
    """Return the most bytes per value that the binned frames can take."""
    return 4 if binning == 1 and np.can_cast(cube.dtype, np.float32) else 8


def read_frames(
    cube: Any, radius: float, binning: int, block: int, fwhm: float | None = None
) -> RawFrames:
    """Load the frames out to ``radius`` pixels from the star, and correct their bad pixels.

    A long sequence that is to be binned may not fit in memory, so it is only examined.
    """
    window, n_frames = central_window(cube.shape[1:], radius), cube.shape[0]
    shape = (window[0].stop - window[0].start, window[1].stop - window[1].start)
    n_values = n_frames * shape[0] * shape[1]
    # The last resort of those who read frames without a `Plan`, such as the diagnostic maps.
    require_memory(n_values / binning * stored_itemsize(cube, binning), "Holding the frames")
    hold = binning == 1 or n_values <= HELD_VALUES
    held, crop = (_held(cube, window, shape, block), None) if hold else (cube, window)
    damage = find_damage(partial(_blocks, held, crop, block), np.arange(n_frames), fwhm)
    if damage.dead.all():
        raise ValueError(
            "No pixel changes from frame to frame: the frames are blank, missing or all the same. "
            "Check that this is the science sequence."
        )
    if hold:
        _correct_in_place(held, np.flatnonzero(~damage.blank), damage)
    if hold and cube.shape[0] in cube.shape[1:]:
        _check_axes(held[~damage.blank])
    _report(damage)
    if hold and (hit := remove_transients(held, np.flatnonzero(~damage.blank), damage.usable)):
        notify(
            "cosmic_ray",
            f"{len(hit)} frame(s) had a large cosmic ray or another bright spot that no other "
            f"frame has, which was replaced ({listing(np.array(hit))}).",
        )
    return RawFrames(held, crop, block, damage)


def examined_again(raw: RawFrames, wanted: Array, fwhm: float) -> RawFrames:
    """Correct, in frames that are held, the bad pixels that only the ``wanted`` ones share.

    A hot pixel must be hot in every frame, so frames of another origin can hide it.
    """
    numbers = np.flatnonzero(wanted & ~raw.damage.blank)
    if wanted.all() or len(numbers) < 2:
        return raw
    damage = find_damage(raw.blocks, numbers, fwhm)
    _correct_in_place(raw.cube, numbers, damage)
    dead, lost = raw.damage.dead | damage.dead, raw.damage.lost
    return replace(raw, damage=replace(raw.damage, dead=dead, lost=lost[~dead[*lost.T[1:]]]))


def left_clipped(raw: RawFrames, pixels: Array) -> RawFrames:
    """Give the saturated values of some pixels the full level back, in place of the resting one.

    Where a speckle flares up, that is nearer to the truth, and it holds no planet's light either.
    """
    damage = raw.damage
    if raw.window is None:
        raw.cube[*damage.lost[pixels[*damage.lost.T[1:]]].T] = damage.full
    resting = np.where(pixels, damage.full, damage.resting)
    return replace(raw, damage=replace(damage, resting=resting))


def bin_frames(
    raw: RawFrames,
    kept: Array,
    binning: int = 1,
    parang: Array | None = None,
    correct: Callable[[Array, Array], Array] | None = None,
) -> Binned:
    """Bin the ``kept`` frames, after ``correct(frames, their numbers)`` if that is given.

    With ``parang``, the frames of a bin are neighbours in angle, and else in the array. Without
    binning the raw frames are overwritten, so that a long sequence is held only once.
    """
    usable, numbers = raw.damage.usable, np.flatnonzero(kept)
    if not len(numbers):
        raise ValueError("Every frame is blank in some channel. Leave the worst channels out.")
    bins, angles = np.full(len(kept), -1), numbers if parang is None else parang[kept]
    bins[kept] = bin_by_angle(angles, binning, max(usable.shape) / 2)
    data = raw.cube[: len(numbers)] if binning == 1 else np.zeros((bins.max() + 1, *usable.shape))
    for frames in raw.blocks(numbers) if correct or binning > 1 or not kept.all() else ():
        own, numbers = numbers[: len(frames)], numbers[len(frames) :]
        for place, frame in zip(
            bins[own], correct(frames, own) if correct else frames, strict=True
        ):
            data[place] = frame if binning == 1 else data[place] + frame
    if binning > 1:
        data /= np.bincount(bins[kept])[:, None, None]
    return Binned(data, usable, bins)


def _check_axes(frames: Array) -> None:
    """Refuse a cube whose first axis is not that of the frames, along which it changes least."""
    some = np.nan_to_num(thinned(frames, 32)).astype(float)
    changes = [np.mean(np.abs(some - np.median(some, axis, keepdims=True))) for axis in range(3)]
    if min(changes) < 0.5 * changes[0]:
        raise Refusal(
            "swapped_axes",
            "The cube's axes look swapped: its first axis runs across the image, where (frames, y, "
            f"x) is expected. Give numpy.moveaxis(cube, {np.argmin(changes)}, 0).",
        )


def _held(cube: Any, window: tuple[slice, slice], shape: Shape, block: int) -> Array:
    """Load the frames. Their values decide the precision, so equal numbers give equal results."""
    held: Array = np.zeros((cube.shape[0], *shape), dtype=np.float32)
    start = 0
    for values in _blocks(cube, window, block, np.arange(len(held))):
        with np.errstate(over="ignore"):
            single = values.astype(np.float32)
        if np.any((single != values) & np.isfinite(single)):
            held = held.astype(float, copy=False)
        held[start : start + len(values)] = single if held.dtype == single.dtype else values
        start += len(values)
    return held


def _correct_in_place(held: Array, numbers: Array, damage: Damage) -> None:
    if damage.n_missing or damage.n_saturated or damage.dead.any():
        for own in in_batches(numbers, _frames_per_block(held)):
            held[own] = correct_pixels(held[own].astype(float), damage)


def _frames_per_block(cube: Any) -> int:
    return max(1, _BLOCK_VALUES // (cube.shape[1] * cube.shape[2]))


def _blocks(
    cube: Any, window: tuple[slice, slice] | None, block: int, numbers: Array
) -> Iterator[Array]:
    """Yield some frames as they are: from memory, or cropped and read ``block`` at a time."""
    for own in in_batches(numbers, _frames_per_block(cube)):
        if window is None:
            yield cube[own]
            continue
        runs = np.split(own, np.flatnonzero(np.diff(own) > 1) + 1)
        parts = [part for run in runs for part in in_batches(range(run[0], run[-1] + 1), block)]
        reads = (cube[part.start : part.stop][:, *window] for part in parts)
        yield np.concatenate([checks.real_array(values, "The frames") for values in reads])


def _report(damage: Damage) -> None:
    blank = np.flatnonzero(damage.blank)
    n_lost = int((~damage.usable).sum())
    findings = (
        ("blank_frames", len(blank), f"blank frame(s) were left out ({listing(blank)})."),
        (
            "missing_values",
            damage.n_missing,
            "missing or non-finite value(s) were filled in from their neighbours.",
        ),
        (
            "saturated_pixels",
            damage.n_saturated,
            "saturated value(s) were treated as missing, and have no weight.",
        ),
        (
            "dead_pixels",
            int(damage.isolated.sum()),
            "stuck or dead pixel(s) were replaced by their neighbours.",
        ),
        (
            "masked_pixels",
            n_lost,
            "masked, missing or constant pixel(s) were neither modelled nor used.",
        ),
    )
    for code, count, text in findings:
        if count:
            notify(code, f"{count} {text}", count=int(count))
