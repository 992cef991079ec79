"""Cubes that are read a block of frames at a time, and their recentring."""

import math
import operator
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from scipy import ndimage

from ..core.masks import blank_pixels, nearest_filled
from .stamps import FileStamp, Stamp

_SPLINE_ORDER = 5
# A centre this close to a pixel, or to the edge between two, counts as on it.
_TOLERANCE = 1e-3
_MIN_HALF_SIZE = 2


class LazyCube(ABC):
    """A (frame, y, x) cube on disk. Slicing reads those frames, as native floats with their NaN.

    Attributes
    ----------
    parang, pixscale, headers
        Angles, arcsec per pixel and the FITS header of each part, where the source has them.
    files, parts
        The FITS files, and the leading axes of each file or tag, without those of length 1.
    wavelengths
        Those that a database holds.
    offset
        Added to an (x, y) in this cube, it gives the (x, y) in the files.
    mirrored
        Whether x runs the other way than in the files. ``offset`` holds before that.
    blurs
        The FWHM in pixels of a Gaussian by which a pipeline has smoothed each frame, or all.
    """

    ndim = 3
    shape: tuple[int, int, int]
    dtype: np.dtype
    parang: np.ndarray | None = None
    pixscale: float | None = None
    headers: Sequence[Mapping[str, Any]] = ()
    files: Sequence[Path] = ()
    parts: Sequence[tuple[int, ...]] = ()
    wavelengths: np.ndarray | None = None
    offset: tuple[float, float] = (0.0, 0.0)
    mirrored = False
    blurs: np.ndarray | float = 0.0

    @abstractmethod
    def read(self, start: int, stop: int) -> np.ndarray:
        """Return a new array of the frames from `start` up to `stop`, with start < stop."""

    @cached_property
    def stamps(self) -> list[Stamp]:
        """The state of the files behind the frames, when that was first asked for."""
        return [FileStamp(file) for file in self.files]

    @property
    def original(self) -> "LazyCube":
        """The cube as it is stored, before any recentring."""
        return getattr(self, "_source", self)

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, key: Any) -> np.ndarray:
        frames, *rest = key if isinstance(key, tuple) else (key,)
        if frames is Ellipsis:
            return self[:][key]
        if isinstance(frames, int | np.integer):
            index = range(len(self))[operator.index(frames)]
            return self.read(index, index + 1)[(0, *rest)]
        wanted = np.arange(len(self))[frames]
        if wanted.size:
            runs = np.split(wanted, np.flatnonzero(np.diff(wanted) != 1) + 1)
            blocks = [self.read(int(run[0]), int(run[-1]) + 1) for run in runs]
            block = blocks[0] if len(blocks) == 1 else np.concatenate(blocks)
        else:
            block = np.empty((0, *self.shape[1:]), self.dtype)
        return block[(slice(None), *rest)]

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.asarray(self[:], dtype=dtype)


def noted_blur(header: Mapping[str, Any]) -> float:
    """Return spaceKLIP's blur as a FWHM in pixels, or 0 if the header states none."""
    fwhm = header.get("BLURFWHM")
    return float(fwhm) if isinstance(fwhm, int | float) and 0 < fwhm < math.inf else 0.0


def spans(edges: np.ndarray, start: int, stop: int) -> Iterator[tuple[int, slice, slice]]:
    """Yield each part that holds some of these frames, its own of them, and their places.

    ``edges`` are the first frame of each part, and the end of the last.
    """
    first, last = np.searchsorted(edges, [start, stop - 1], side="right") - 1
    for part in range(first, last + 1):
        edge = int(edges[part])
        low, high = max(start, edge), min(stop, int(edges[part + 1]))
        yield part, slice(low - edge, high - edge), slice(low - start, high - start)


def read_flat(data: Any, shape: Sequence[int], start: int, stop: int) -> np.ndarray:
    """Return some (frames, y, x) of an array on disk, whose leading axes count as one."""
    leading, whole = shape[:-2], (slice(None), slice(None))
    if sum(length > 1 for length in leading) > 1:
        places = np.transpose(np.unravel_index(np.arange(start, stop), leading)).tolist()
        return np.array([data[(*place, *whole)] for place in places])
    key = tuple(slice(start, stop) if length > 1 else 0 for length in leading)
    return np.reshape(data[(*key, *whole)], (-1, *shape[-2:]))


def float_type(stored: np.dtype) -> np.dtype:
    """Return the native floating-point type for values of the stored type."""
    return np.dtype(np.float32 if np.can_cast(stored, np.float32) else np.float64)


def recenter(cube: LazyCube, center: tuple[float, float]) -> LazyCube:
    """Return the largest part of `cube` that has the star, at (x, y) from zero, at its centre.

    Along an axis on which the star lies on a pixel or between two, this is a pure crop. Otherwise
    the frames are also shifted with a spline; NaN and masks of zeros grow by at most one pixel.
    """
    x, y = (float(value) for value in center)
    _, height, width = cube.shape
    frame = f"frames of {width} x {height} pixels (x by y)"
    remedy = "Give the star's x, then its y, counted from zero."
    if not (0 <= x <= width - 1 and 0 <= y <= height - 1):
        raise ValueError(f"The centre ({x:g}, {y:g}) is outside the {frame}. {remedy}")
    if min(x, y, width - 1 - x, height - 1 - y) < _MIN_HALF_SIZE:
        raise ValueError(f"The centre ({x:g}, {y:g}) is at the edge of the {frame}. {remedy}")
    return _Recentered(cube, x, y)


def _axis_window(center: float, size: int) -> tuple[slice, float]:
    """Return the pixels to keep along one axis, and how far the star is from their middle."""
    middle = round(2 * center) / 2
    fraction = 0.0
    if abs(center - middle) > _TOLERANCE:
        middle = round(center)
        fraction = center - middle
    half = min(middle, size - 1 - middle)
    if fraction:
        half = math.floor(min(center, size - 1 - center))
    return slice(round(middle - half), round(middle + half) + 1), fraction


class _Recentered(LazyCube):
    """A window on another cube, centred on the star."""

    def __init__(self, source: LazyCube, x: float, y: float) -> None:
        rows, dy = _axis_window(y, source.shape[1])
        columns, dx = _axis_window(x, source.shape[2])
        self._source, self._window, self._shift = source, (rows, columns), (-dy, -dx)
        self.shape = (len(source), rows.stop - rows.start, columns.stop - columns.start)
        self.dtype, self.headers, self.stamps = source.dtype, source.headers, source.stamps
        self.parts, self.wavelengths = source.parts, source.wavelengths
        self.parang, self.pixscale, self.blurs = source.parang, source.pixscale, source.blurs
        self.offset = (source.offset[0] + columns.start + dx, source.offset[1] + rows.start + dy)

    def read(self, start: int, stop: int) -> np.ndarray:
        """Read in small steps, so that a small window on large frames needs little memory."""
        block = np.empty((stop - start, *self.shape[1:]), self.dtype)
        step = max(1, 2**22 // math.prod(self._source.shape[1:]))
        for first in range(start, stop, step):
            frames = self._source.read(first, min(first + step, stop))
            for index, frame in enumerate(frames, first - start):
                moved = _shift(frame, self._shift) if any(self._shift) else frame
                block[index] = moved[self._window]
        return block


class Mirrored(LazyCube):
    """Another cube with its x axis reversed."""

    mirrored = True

    def __init__(self, source: LazyCube) -> None:
        self._cube, self.shape, self.dtype = source, source.shape, source.dtype
        self.headers, self.parts, self.offset = source.headers, source.parts, source.offset
        self.stamps, self.blurs = source.stamps, source.blurs

    def read(self, start: int, stop: int) -> np.ndarray:
        """Read and reverse."""
        return self._cube.read(start, stop)[..., ::-1]


def _shift(frame: np.ndarray, shift: tuple[float, float]) -> np.ndarray:
    """Shift a frame by under a pixel, keeping pixels without data out of the spline."""
    blank = blank_pixels(frame)
    if blank.all():
        return frame
    if not blank.any():
        return ndimage.shift(frame, shift, order=_SPLINE_ORDER, mode="mirror")
    moved = ndimage.shift(nearest_filled(frame, ~blank), shift, order=_SPLINE_ORDER, mode="mirror")
    for lost, value in ((blank, 0.0), (~np.isfinite(frame), np.nan)):
        moved[ndimage.shift(lost.astype(float), shift, order=1, mode="nearest") > 0] = value
    return moved
