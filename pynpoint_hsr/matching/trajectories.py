"""Correlate frames with the PSF, and sum them along the paths of planets."""

from typing import Any

import numpy as np
from scipy import fft

from ..core.compiling import compiled
from ..core.geometry import center, polar_grid
from ..core.types import Array, Shape


def path_sums(frames: Array, x: Array, y: Array, parang: Array, weights: Any = 1.0) -> Array:
    """Return the sum over frames, by cubic interpolation, at derotated positions (x, y)."""
    y0, x0 = center(frames.shape[1:])
    return along_paths(frames, np.arange(len(parang)), x - x0, y - y0, parang, weights)[0]


def along_paths(
    frames: Array,
    numbers: Array,
    dx: Array,
    dy: Array,
    parang: Array,
    weights: Any,
    cubic: bool = True,
    n_sums: int = 1,
) -> Array:
    """Read the frames with some numbers where derotated offsets from the star lie in each.

    Returns their weighted sum, or with ``n_sums`` for their count, each term. Beyond their edge the
    frames are zero. A smooth map needs no ``cubic`` interpolation.
    """
    frames, sums = np.ascontiguousarray(frames, np.float32), np.zeros((n_sums, np.size(dx)))
    offsets, each = (np.ravel(own).astype(float) for own in (dx, dy)), np.ones(len(parang))
    _add_up(sums, frames, numbers, *offsets, np.radians(parang), weights * each, cubic)
    return sums.reshape(n_sums, *np.shape(dx))


def distance_from_path(shape: Shape, separations: Array | float, angles: Array) -> Array:
    """Return each pixel's distance from a source that takes these places in the frames."""
    distance, angle = polar_grid(shape)
    separation = np.clip(distance, np.min(separations), np.max(separations))
    middle, half = (angles.max() + angles.min()) / 2, np.ptp(angles) / 2
    beyond = np.maximum(np.abs((angle - middle + 180) % 360 - 180) - half, 0)
    cross = 2 * distance * separation * np.cos(np.radians(beyond))
    return np.sqrt(np.maximum(distance**2 + separation**2 - cross, 0))


def match_psf(images: Array, kernel: Array) -> Array:
    """Correlate (images, y, x) with a centred, square PSF of odd size."""
    (height, width), half = images.shape[1:], len(kernel) // 2
    # What wraps round falls into the half kernel that is cut off.
    padded = [fft.next_fast_len(max(n, half + 1) + half, real=True) for n in (height, width)]
    spectra = fft.rfft2(images, padded)
    spectra *= fft.rfft2(kernel[::-1, ::-1], padded)
    rows = fft.ifft(spectra, axis=1, overwrite_x=True)[:, half : half + height]
    return fft.irfft(rows, padded[1])[:, :, half : half + width]


@compiled(inline="always")
def _keys(u: np.float32) -> tuple[np.float32, ...]:
    """Return the weights of four pixels in cubic convolution (Keys 1981), at a fraction ``u``."""
    one, half = np.float32(1), np.float32(0.5)
    v = one - u
    outer = -half * u * v
    return (
        outer * v,
        v - outer * (one + one - np.float32(3) * u),
        u - outer * (one + one - np.float32(3) * v),
        outer * u,
    )


@compiled(inline="always")
def _four(frame: Array, row: int, first: int, weights: tuple[np.float32, ...]) -> np.float32:
    """Return a weighted sum of four pixels in a row. Unsigned indices need no test of sign."""
    total = np.float32(0)
    for k in range(4):
        total += weights[k] * frame[np.uint64(row), np.uint64(first + k)]
    return total


@compiled(fastmath={"contract", "reassoc", "nsz"})
def _add_up(
    out: Array,
    frames: Array,
    numbers: Array,
    dx: Array,
    dy: Array,
    turn: Array,
    weights: Array,
    cubic: bool,
) -> None:
    (height, width), edge = frames.shape[1:], int(cubic)
    frame = np.zeros((height + 6, width + 6), np.float32)  # with a border of zeros
    for t in range(len(turn)):
        if t == 0 or numbers[t] != numbers[t - 1]:
            for row in range(height):
                inside, given = frame[row + 3, 3:], frames[numbers[t], row]
                for column in range(width):
                    inside[column] = given[column]
        cos, sin, sums = np.cos(turn[t]), np.sin(turn[t]), out[t % len(out)]
        for p in range(len(dx)):
            x = (width + 5) / 2 + dx[p] * cos + dy[p] * sin
            y = (height + 5) / 2 + dy[p] * cos - dx[p] * sin
            if edge <= x < width + 5 - edge and edge <= y < height + 5 - edge:
                i, j = int(y), int(x)
                u, v = x - j, y - i
                if cubic:
                    across, down = _keys(np.float32(u)), _keys(np.float32(v))
                    value = down[0] * _four(frame, i - 1, j - 1, across)
                    value += down[1] * _four(frame, i, j - 1, across)
                    value += down[2] * _four(frame, i + 1, j - 1, across)
                    value += down[3] * _four(frame, i + 2, j - 1, across)
                    sums[p] += weights[t] * value
                else:
                    i0, i1, j0, j1 = np.uint64(i), np.uint64(i + 1), np.uint64(j), np.uint64(j + 1)
                    top = frame[i0, j0] + u * (frame[i0, j1] - frame[i0, j0])
                    bottom = frame[i1, j0] + u * (frame[i1, j1] - frame[i1, j0])
                    sums[p] += weights[t] * (top + v * (bottom - top))
