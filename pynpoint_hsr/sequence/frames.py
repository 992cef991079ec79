"""Read a sequence in blocks: check it, crop it, correct its bad pixels and bin it."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..core import checks
from ..core.geometry import central_window
from ..core.notices import notify
from ..core.order import bin_by_angle
from ..core.types import Array
from ..parallel.resources import require_memory
from .bad_pixels import Damage, PixelStatistics, correct_pixels

MAX_FRAMES, MAX_SIDE = 2_000_000, 4096
# Frames are processed in blocks of this many values however they are read, so that the result
# does not depend on the reading.
_BLOCK_VALUES = 1 << 20
# Frames that are to be binned stay on disk if they hold more values than this.
_HELD_VALUES = 1 << 26


@dataclass(frozen=True)
class RawFrames:
    """The ``window`` of a cube, which is read ``block`` frames at a time, and its bad pixels."""

    cube: Any
    window: tuple[slice, slice]
    block: int
    damage: Damage


@dataclass(frozen=True)
class Frames:
    """Finite, binned frames, and the bin of each input frame (-1 for a blank one)."""

    data: Array
    usable: Array
    bins: Array
    mean: Array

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
        raise ValueError(
            f"The cube is {shape}; the limits are {MAX_FRAMES:,} frames and {MAX_SIDE} pixels a "
            "side. Stack or crop it first, and check that its axes are (frames, y, x)."
        )
    return cube


def stored_itemsize(cube: Any, binning: int) -> int:
    """Return the most bytes per value that the binned frames can take."""
    return 4 if binning == 1 and np.can_cast(cube.dtype, np.float32) else 8


def read_frames(cube: Any, radius: float, binning: int, block: int) -> RawFrames:
    """Load the frames out to ``radius`` pixels from the star, and find their bad pixels.

    A long sequence that is to be binned may not fit in memory, so it is only examined.
    """
    window, n_frames = central_window(cube.shape[1:], radius), cube.shape[0]
    shape = (window[0].stop - window[0].start, window[1].stop - window[1].start)
    n_values = n_frames * shape[0] * shape[1]
    require_memory(n_values / binning * stored_itemsize(cube, binning), "Holding the frames")
    hold = binning == 1 or n_values <= _HELD_VALUES
    held: Array = np.zeros((n_frames if hold else 0, *shape), dtype=np.float32)
    statistics = PixelStatistics(shape)
    for start, values in _blocks(cube, window, block):
        statistics.add(values)
        if hold:
            # The values decide the precision, not their type: equal numbers give equal results.
            held = held if _fits_single(values) else held.astype(float, copy=False)
            with np.errstate(over="ignore"):
                held[start : start + len(values)] = values
    damage = statistics.result()
    if damage.dead.all():
        raise ValueError(
            "No pixel changes from frame to frame: the frames are blank, missing or all the same. "
            "Check that this is the science sequence."
        )
    return RawFrames(held if hold else cube, np.s_[:, :] if hold else window, block, damage)


def correct_frames(
    raw: RawFrames, blank: Array, binning: int = 1, parang: Array | None = None
) -> Frames:
    """Leave out the ``blank`` frames, correct the bad pixels of the others, and bin them.

    With ``parang``, the frames of a bin are neighbours in angle, and else in the array. Without
    binning the raw frames are overwritten, so that a long sequence is held only once.
    """
    damage, shape = raw.damage, raw.damage.dead.shape
    if blank.all():
        raise ValueError("Every frame is blank in some channel. Leave the worst channels out.")
    angles = np.arange(len(blank)) if parang is None else parang
    bins, n_filled = np.full(len(blank), -1), 0
    bins[~blank] = bin_by_angle(angles[~blank], binning, max(shape) / 2)
    data = raw.cube[: bins.max() + 1] if binning == 1 else np.zeros((bins.max() + 1, *shape))
    for start, values in _blocks(raw.cube, raw.window, raw.block):
        own = bins[start : start + len(values)]
        corrected, count = correct_pixels(values[own >= 0], damage)
        n_filled += count
        for place, frame in zip(own[own >= 0], corrected, strict=True):
            data[place] = frame if binning == 1 else data[place] + frame
    if binning > 1:
        data /= np.bincount(bins[~blank])[:, None, None]
    _report(damage, np.flatnonzero(blank), n_filled)
    return Frames(data, damage.usable, bins, np.where(damage.dead, np.nan, damage.mean))


def _fits_single(values: Array) -> bool:
    with np.errstate(over="ignore"):
        rounded = values.astype(np.float32)
    return bool(np.all((rounded == values) | ~np.isfinite(rounded)))


def _blocks(cube: Any, window: tuple[slice, slice], block: int) -> Iterator[tuple[int, Array]]:
    n_frames = cube.shape[0]
    step = max(1, _BLOCK_VALUES // (cube.shape[1] * cube.shape[2]))
    for start in range(0, n_frames, step):
        stop = min(start + step, n_frames)
        reads = [
            checks.real_array(cube[i : min(i + block, stop)][:, window[0], window[1]], "The frames")
            for i in range(start, stop, block)
        ]
        yield start, reads[0] if len(reads) == 1 else np.concatenate(reads)


def _report(damage: Damage, blank: Array, n_filled: int) -> None:
    listed = ", ".join(map(str, blank[:10])) + (", ..." if len(blank) > 10 else "")
    n_lost = int((~damage.usable).sum())
    findings = (
        (len(blank), f"blank frame(s) were left out (counting from 0: {listed})."),
        (n_filled, "missing or non-finite value(s) were filled in from their neighbours."),
        (int(damage.isolated.sum()), "stuck or dead pixel(s) were replaced by their neighbours."),
        (n_lost, "masked, missing or constant pixel(s) were neither modelled nor used."),
    )
    for n, text in findings:
        if n:
            notify(f"{n} {text}")
