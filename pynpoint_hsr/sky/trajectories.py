"""Sum filtered frames along the paths of planets, and find the path that fits best."""

from typing import Any

import numpy as np
from scipy import fft

from ..core.compiling import compiled
from ..core.geometry import center, polar_grid
from ..core.types import Array, Shape
from ..psf.template import Template

# At least so many light curves are compared with a condition.
_N_CROSSING_TIMES = 64
#: Offsets (x, y) at which `newton_step` wants its values, in units of the step.
STENCIL = np.array([(dx, dy) for dy in (-1.0, 0.0, 1.0) for dx in (-1.0, 0.0, 1.0)])


def path_sums(frames: Array, x: Array, y: Array, parang: Array, weights: Any = 1.0) -> Array:
    """Return the sum over frames, by cubic interpolation, at derotated positions (x, y)."""
    return _along(frames, x, y, parang, weights, cubic=True)[0]


def path_terms(frames: Array, x: Array, y: Array, parang: Array, weights: Any = 1.0) -> Array:
    """Return the (frames, positions) terms of `path_sums`."""
    return _along(frames, x, y, parang, weights, cubic=True, n_sums=len(parang))


def path_totals(image: Array, x: Array, y: Array, parang: Array, weights: Any = 1.0) -> Array:
    """Return the sum of one smooth image over the places that each position passes."""
    return _along(image[None], x, y, parang, weights, cubic=False)[0]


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


def largest_correlation(
    conditions: Array, template: Template, separation: float, parang: Array
) -> Array:
    """Return each z-scored (conditions, frames) row's largest correlation with a light curve.

    The light curves are those of a pixel at ``separation``, whenever the planet crosses it.
    """
    width = np.degrees(template.fwhm / max(separation, template.fwhm))
    count = max(_N_CROSSING_TIMES, int(4 * np.ptp(parang) / width))
    crossings = np.linspace(parang.min() - width / 2, parang.max() + width / 2, count)
    turn = np.radians(crossings[:, None] - parang)
    curves = template.read(separation * (1 - np.cos(turn)), separation * np.sin(turn))
    curves -= curves.mean(axis=1, keepdims=True)
    norms = np.linalg.norm(curves, axis=1) * np.sqrt(len(parang))
    return (np.abs(conditions @ curves.T) / np.maximum(norms, 1e-12)).max(axis=1)


def newton_step(residual: Array, response: Array, flux: float) -> tuple[float, Array]:
    """Return a source's better flux, and its shift (x, y) in steps of the `STENCIL`.

    ``residual`` holds the path sums of the data less the source at ``flux``, and ``response``
    those of the source alone at a flux of 1.
    """
    if not response[4] > 0:
        return flux, np.zeros(2)
    better = flux + float(residual[4] / response[4])
    xy = (response[0] + response[8] - response[2] - response[6]) / 4
    xx, yy = (response[4 - k] + response[4 + k] - 2 * response[4] for k in (1, 3))
    if better <= 0 or xx >= 0 or xx * yy <= xy**2:
        return better, np.zeros(2)
    left = residual - (better - flux) * response
    slope = np.array([left[5] - left[3], left[7] - left[1]]) / 2
    return better, -np.linalg.solve([[xx, xy], [xy, yy]], slope) / better


def _along(
    frames: Array, x: Array, y: Array, parang: Array, weights: Any, cubic: bool, n_sums: int = 1
) -> Array:
    """Return one sum over all frames, or one for each."""
    y0, x0 = center(frames.shape[1:])
    padded = np.pad(frames.astype(np.float32, copy=False), [(0, 0), (3, 3), (3, 3)])
    dx, dy, each = np.ravel(x) - x0, np.ravel(y) - y0, weights * np.ones(len(parang))
    sums = np.zeros((n_sums, len(dx)))
    _add_up(sums, padded, dx, dy, np.radians(parang), each, cubic)
    return sums.reshape(n_sums, *np.shape(x))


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
    out: Array, frames: Array, dx: Array, dy: Array, turn: Array, weights: Array, cubic: bool
) -> None:
    (height, width), edge = frames.shape[1:], int(cubic)
    for t in range(len(turn)):
        cos, sin, frame = np.cos(turn[t]), np.sin(turn[t]), frames[t % len(frames)]
        sums = out[t % len(out)]
        for p in range(len(dx)):
            x = (width - 1) / 2 + dx[p] * cos + dy[p] * sin
            y = (height - 1) / 2 + dy[p] * cos - dx[p] * sin
            if edge <= x < width - 1 - edge and edge <= y < height - 1 - edge:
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
