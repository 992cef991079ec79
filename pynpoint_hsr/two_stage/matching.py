"""The match fraction: how well the other pixels on a supposed planet's path agree with it."""

from dataclasses import dataclass

import numpy as np

from ..core.compiling import compiled
from ..core.geometry import center
from ..core.types import Array
from ..ridge.summary import AngleBins
from ..sequence.signal import Template, read_table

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
        *(evidence.template.table, evidence.template.factor, reach),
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
    table: Array,
    factor: int,
    reach: float,
) -> Array:
    n_knots = cos.shape[1]
    result = np.full(len(which), np.nan)
    path_y, path_x, found = np.empty(n_knots), np.empty(n_knots), np.empty(len(y))
    for i in range(len(which)):
        own, h = which[i], hypothesis[which[i]]
        if h < 0:
            continue
        for b in range(n_knots):
            path_y[b] = y[own] * cos[h, b] + x[own] * sin[h, b]
            path_x[b] = x[own] * cos[h, b] - y[own] * sin[h, b]
        n_found = 0
        for a in by_radius[ring[i, 0] : ring[i, 1]]:
            n_near = 0
            for b in range(n_knots):
                n_near += (y[a] - path_y[b]) ** 2 + (x[a] - path_x[b]) ** 2 < reach**2
            if n_near == 0 or a == own:
                continue
            peak, when = 0.0, 0
            for b in range(n_knots):
                if (y[a] - path_y[b]) ** 2 + (x[a] - path_x[b]) ** 2 < reach**2:
                    value = read_table(table, factor, y[a] - path_y[b], x[a] - path_x[b])
                    if value > peak:
                        peak, when = value, nearest_time[b]
            if peak < _ON_PATH or not norms[a, when] > 0:
                continue
            product, square, before = 0.0, 0.0, 0.0
            for b in range(n_knots):
                value = read_table(table, factor, y[a] - path_y[b], x[a] - path_x[b])
                product += value * sums[a, when, b]
                square += value * (value * diagonal[b] + 2 * before * beside[max(b - 1, 0)])
                before = value
            found[n_found] = product / (np.sqrt(square) * norms[a, when])
            n_found += 1
        result[i] = np.median(found[:n_found]) if n_found else 0.0
    return result
