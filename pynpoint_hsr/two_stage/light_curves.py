"""A planet's light curve in a pixel: the paper's signal model."""

import numpy as np

from ..core.compiling import compiled
from ..core.geometry import to_polar, to_xy
from ..core.types import Array, Shape
from ..psf.template import Template, read_table
from ..sky.source import Source


def light_curves(
    template: Template, pixels: Array, shape: Shape, peak_angles: Array, parang: Array
) -> Array:
    """Return the light curves of planets that cross each pixel's centre at ``peak_angles``.

    The result is (pixels, peak angles, frames), with a peak of 1.
    """
    rows, columns = np.divmod(pixels, shape[1])
    radius, angle = to_polar(columns, rows, shape)
    turn = np.radians(peak_angles[:, None] - parang)
    y, x = radius * np.cos(np.radians(angle)), -radius * np.sin(np.radians(angle))
    cos, sin = np.cos(turn).ravel(), np.sin(turn).ravel()
    curves = _crossings(template.table, template.factor, y, x, cos, sin)
    curves /= template.read(0.0, 0.0)
    return curves.reshape(len(pixels), *turn.shape)


def source_series(
    template: Template, source: Source, pixels: Array, shape: Shape, parang: Array
) -> Array:
    """Return what a source of peak 1 adds to pixels: (pixels, frames)."""
    rows, columns = np.divmod(pixels, shape[1])
    x, y = to_xy(source.separation, source.angle - parang, shape)
    return template.read(rows[:, None] - y, columns[:, None] - x)


@compiled()
def _crossings(table: Array, factor: int, y: Array, x: Array, cos: Array, sin: Array) -> Array:
    values = np.empty((len(y), len(cos)))
    for p in range(len(y)):
        for k in range(len(cos)):
            planet_y = y[p] * cos[k] + x[p] * sin[k]
            planet_x = x[p] * cos[k] - y[p] * sin[k]
            values[p, k] = read_table(table, factor, y[p] - planet_y, x[p] - planet_x)
    return values
