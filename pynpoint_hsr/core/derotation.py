"""The mean of derotated frames, as PynPoint makes it."""

import numpy as np
from scipy import ndimage

from .compiling import compiled
from .geometry import central_window, motion, pad_to, polar_grid
from .knots import hat_basis
from .order import in_batches
from .types import Array

# Frames that differ by less than this many pixels of rotation share their interpolation.
_DEROTATION_STEP = 0.1
_BATCH = 32
# In pixels: so far beyond the frame's edge is still on it.
_ROUNDING = 1e-9


def derotated_mean(series: Array, region: Array, parang: Array) -> Array:
    """Derotate frames as PynPoint does, and average them.

    ``series`` is (frames, pixels) of the mask ``region``, outside which the frames are zero.
    """
    n_frames = len(parang)
    reach = polar_grid(region.shape)[0][region].max()
    n_knots = int(motion(parang) * reach / _DEROTATION_STEP) + 2
    if np.ptp(parang) == 0:
        series, parang = series.sum(axis=0, dtype=float)[None], parang[:1]
    elif n_frames > n_knots:
        knots = np.linspace(parang.min(), parang.max(), n_knots)
        basis = hat_basis(parang, knots)
        blocks = (slice(i, i + 2048) for i in range(0, n_frames, 2048))
        series = np.asarray(sum(basis[b].T @ series[b].astype(float) for b in blocks))
        parang = knots
    # The cubic spline's reach has fallen to 1e-7 after 12 pixels.
    window = central_window(region.shape, reach + 12)
    inside = region[window]
    total = np.zeros(inside.shape)
    for values, angles in zip(*(in_batches(own, _BATCH) for own in (series, parang)), strict=True):
        frames = np.zeros((len(angles), *inside.shape))
        frames[:, inside] = values
        for axis in (1, 2):
            ndimage.spline_filter1d(frames, 3, axis, frames, "mirror")
        _add_turned(total, np.pad(frames, [(0, 0), (2, 2), (2, 2)], "reflect"), np.radians(angles))
    return pad_to(total / n_frames, region.shape)


@compiled(inline="always")
def _b_spline(u: float) -> tuple[float, float, float, float]:
    """Return the weights of four coefficients of a cubic spline, at a fraction ``u``."""
    v = 1 - u
    return v**3 / 6, 2 / 3 + u * u * (u / 2 - 1), 2 / 3 + v * v * (v / 2 - 1), u**3 / 6


@compiled()
def _add_turned(total: Array, splines: Array, turns: Array) -> None:
    """Add what `ndimage.rotate` gives, several times faster. ``splines`` have a border of 2."""
    height, width = total.shape
    x0, y0 = (width - 1) / 2, (height - 1) / 2
    for t in range(len(turns)):
        cos, sin = np.cos(turns[t]), np.sin(turns[t])
        for row in range(height):
            for column in range(width):
                x = x0 + (column - x0) * cos + (row - y0) * sin
                y = y0 + (row - y0) * cos - (column - x0) * sin
                if abs(x - x0) < x0 + _ROUNDING and abs(y - y0) < y0 + _ROUNDING:
                    i, j = int(y), int(x)
                    down, across, value = _b_spline(y - i), _b_spline(x - j), 0.0
                    for k in range(4):
                        line = splines[t, i + 1 + k]
                        value += down[k] * (
                            across[0] * line[j + 1]
                            + across[1] * line[j + 2]
                            + across[2] * line[j + 3]
                            + across[3] * line[j + 4]
                        )
                    total[row, column] += value
