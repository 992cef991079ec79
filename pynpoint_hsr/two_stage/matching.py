"""The match fraction: how well the other pixels on a supposed planet's path agree with it."""

from dataclasses import dataclass

import numpy as np

from ..core.compiling import compiled
from ..core.geometry import center
from ..core.types import Array
from ..psf.template import Template, phase_of
from ..ridge.summary import AngleBins

_ON_PATH = 0.5


@dataclass(frozen=True)
class PixelSummaries:
    """Stage 1's summary of each pixel of ``region``; see `Summary`."""

    region: Array
    template: Template
    bins: AngleBins
    peak_angles: Array
    hypothesis: Array
    sums: Array
    norms: Array


def match_fractions(evidence: PixelSummaries, which: Array) -> Array:
    """Return the match fraction of the pixels ``which``; NaN where there is no hypothesis.

    It is the median, over the other pixels that the planet would take to half of its peak, of the
    cosine similarity between the light curve expected there and the residuals for that time.
    """
    rows, columns = np.nonzero(evidence.region)
    y0, x0 = center(evidence.region.shape)
    y, x = rows - y0, columns - x0
    radius = np.hypot(y, x)
    by_radius = np.argsort(radius)
    reach = 0.75 * evidence.template.fwhm
    ring = np.searchsorted(radius[by_radius], radius[which, None] + [-reach, reach])
    bins = evidence.bins
    turn = evidence.peak_angles[:, None] - bins.knots
    return _match(
        *(which, ring, by_radius, y, x, evidence.hypothesis),
        *(np.cos(np.radians(turn)), np.sin(np.radians(turn)), np.abs(turn).argmin(axis=0)),
        *(evidence.sums, evidence.norms, bins.diagonal, bins.beside),
        *(evidence.template.phases(), reach),
    )


@compiled(fastmath={"reassoc", "contract"})
def _match(
    which: Array,
    ring: Array,
    by_radius: Array,
    y: Array,
    x: Array,
    hypothesis: Array,
    cos: Array,
    sin: Array,
    nearest_time: Array,
    sums: Array,
    norms: Array,
    diagonal: Array,
    beside: Array,
    phases: Array,
    reach: float,
) -> Array:
    n_knots = cos.shape[1]
    result = np.full(len(which), np.nan)
    path_y, path_x, found = np.empty(n_knots), np.empty(n_knots), np.empty(len(y))
    near = np.empty(len(y), np.int64)
    for i in range(len(which)):
        own, h = which[i], hypothesis[which[i]]
        if h < 0:
            continue
        for b in range(n_knots):
            path_y[b] = y[own] * cos[h, b] + x[own] * sin[h, b]
            path_x[b] = x[own] * cos[h, b] - y[own] * sin[h, b]
        count = 0
        for a in by_radius[ring[i, 0] : ring[i, 1]]:
            n_near = 0
            for b in range(n_knots):
                n_near += (y[a] - path_y[b]) ** 2 + (x[a] - path_x[b]) ** 2 < reach**2
            near[count] = a
            count += n_near > 0 and a != own
        curves, n_found = _light_curves(phases, y, x, near[:count], path_y, path_x), 0
        for j in range(count):
            a, curve, peak, when = near[j], curves[j], 0.0, 0
            for b in range(n_knots):
                if curve[b] > peak and (y[a] - path_y[b]) ** 2 + (x[a] - path_x[b]) ** 2 < reach**2:
                    peak, when = curve[b], nearest_time[b]
            if peak < _ON_PATH or not norms[a, when] > 0:
                continue
            product, square, residual = 0.0, 0.0, sums[a, when]
            for b in range(n_knots):
                product += curve[b] * residual[b]
                square += curve[b] ** 2 * diagonal[b]
            for b in range(n_knots - 1):
                square += 2 * curve[b] * curve[b + 1] * beside[b]
            found[n_found] = product / (np.sqrt(square) * norms[a, when])
            n_found += 1
        result[i] = np.median(found[:n_found]) if n_found else 0.0
    return result


@compiled(fastmath={"contract"})
def _light_curves(
    phases: Array, y: Array, x: Array, pixels: Array, path_y: Array, path_x: Array
) -> Array:
    """Return (pixels, knots) of a planet on a path. Each knot needs only four of the ``phases``."""
    curves, factor, size = np.zeros((len(pixels), len(path_y))), len(phases) - 1, phases.shape[2]
    rows, columns = np.empty(len(pixels), np.int64), np.empty(len(pixels), np.int64)
    for j in range(len(pixels)):  # in whole pixels from the region's first
        rows[j], columns[j] = y[pixels[j]] - y[0], x[pixels[j]] - x[0]
    for b in range(len(path_y)):
        top, row, v = phase_of(path_y[b] - y[0], size, factor)
        left, column, u = phase_of(path_x[b] - x[0], size, factor)
        above, below = phases[row, column : column + 2], phases[row + 1, column : column + 2]
        for j in range(len(pixels)):
            m, n = np.uint64(rows[j] - top), np.uint64(columns[j] - left)
            if m < size and n < size:
                first = above[0, m, n] + u * (above[1, m, n] - above[0, m, n])
                second = below[0, m, n] + u * (below[1, m, n] - below[0, m, n])
                curves[j, b] = first + v * (second - first)
    return curves
