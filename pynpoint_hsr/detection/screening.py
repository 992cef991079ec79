"""Before the search: stack a long sequence, remove cosmic rays and weight each frame."""

from collections.abc import Sequence

import numpy as np
from scipy import ndimage

from ..core.quantiles import MAD_TO_SIGMA, median, thinned
from ..core.types import Array

# A long sequence is averaged into about 130 stacks. That resolves a planet's light curve, and a few
# hundred predictors cannot estimate a larger covariance. A wide field needs more, against smear.
_STACKS, _MOST_STACKS = 130, 500
# Stacking is skipped unless it leaves under this share of the number of frames.
_WORTHWHILE = 0.75
# A spike (cosmic ray or flickering pixel) departs from its neighbours by this many σ, and from its
# 3 x 3 median by the second number of deviations. The peak of a PSF with a FWHM of 2 pixels has 2.
_SPIKE_SIGMA, _SPIKE_SHARPNESS = 5.0, 3.0
# Below this FWHM in pixels a PSF's core can pass those tests, so a spike must also stand alone.
_WELL_SAMPLED = 3.0
# A frame is weighted down once its scatter passes this many times the usual one. Its weight falls
# with the second number as a power, since a bad frame's noise also differs in kind.
_TOLERATED_SCATTER, _STEEPNESS = 2.0, 1.25
# The usual scatter is measured on at least the first number of frames, and at most the second.
_FEWEST_FRAMES, _SAMPLED_FRAMES = 8, 250
_SAMPLED_PIXELS, _SAMPLED_VALUES = 1000, 1 << 22


def frame_weights(frames: Array, usable: Array, stars: Array) -> Array:
    """Return 1 for an ordinary frame, and for a bad one about the usual scatter over its own.

    ``frames`` is (channels, frames, y, x). The usual scatter is that of the target, star 0,
    unless it has too few frames.
    """
    rows, columns = np.nonzero(usable)
    chosen = np.linspace(0, len(rows) - 1, min(len(rows), _SAMPLED_PIXELS)).astype(int)
    values = np.hstack([own[:, rows[chosen], columns[chosen]] for own in thinned(frames, 4)])
    compared = np.flatnonzero(stars == 0)
    if len(compared) < _FEWEST_FRAMES:
        compared = np.arange(len(stars))
    compared = thinned(compared, _SAMPLED_FRAMES)
    departure = np.abs(values - median(values[compared]))
    usual = median(departure[compared])
    if not usual.any() or len(compared) < _FEWEST_FRAMES:
        return np.ones(len(stars), dtype=np.float32)
    scatter = np.quantile(departure[:, usual > 0] / usual[usual > 0], 0.75, axis=1)
    limit = _TOLERATED_SCATTER * np.median(scatter[compared])
    weights = (limit / np.maximum(scatter, limit)) ** _STEEPNESS
    if stars[compared].any():  # A few target frames may differ from references and be good.
        weights[stars == 0] = 1
    return weights.astype(np.float32)


def stack_members(parang: Array, largest_turn: float) -> tuple[Array, ...]:
    """Return the frames of each stack, in order of angle. A short sequence has one in each.

    A stack spans at most ``largest_turn`` degrees, unless that would take too many.
    """
    size = max(1, round(len(parang) / _STACKS))
    turn = max(largest_turn, np.ptp(parang) / _MOST_STACKS)
    order = np.argsort(parang, kind="stable")
    angles, edges = parang[order], [0]
    while edges[-1] < len(angles):
        within = int(np.searchsorted(angles, angles[edges[-1]] + turn, side="right"))
        edges.append(min(edges[-1] + size, within))
    if len(edges) > _WORTHWHILE * len(parang):
        return tuple(order[:, None])
    return tuple(np.split(order, edges[1:-1]))


def reference_members(stars: Array, size: int) -> tuple[Array, ...]:
    """Return runs of ``size`` or more frames of one reference star. Star 0 is the target."""
    size = max(size, round(np.count_nonzero(stars) / _STACKS))
    frames = [np.flatnonzero(stars == star) for star in np.unique(stars[stars > 0])]
    return tuple(run for own in frames for run in np.array_split(own, -(-len(own) // size)))


def stack(values: Array, members: Sequence[Array], weights: Array) -> Array:
    """Average frames, or any values per frame, by the square of their weights."""
    shares = (weights[own] ** 2 / np.sum(weights[own] ** 2) for own in members)
    pairs = zip(shares, members, strict=True)
    return np.array([np.tensordot(s.astype(values.dtype), values[own], 1) for s, own in pairs])


def usual_roughness(departures: Array) -> Array:
    """Return the (y, x) scatter of a pixel about the mean of its neighbours."""
    some = departures[:: -(-departures.size // max(_SAMPLED_VALUES, 24 * departures[0].size))]
    # The median over a neighbourhood keeps a flickering pixel from setting its own limit.
    return MAD_TO_SIGMA * ndimage.median_filter(median(_roughness(some)[1]), 5)


def remove_spikes(departures: Array, usual: Array, fwhm: float) -> Array:
    """Return frames in which values much sharper than a PSF are replaced by their neighbours'.

    ``departures`` are the frames less their median, so a steady hot pixel is gone already.
    """
    padded, roughness = _roughness(departures)
    t, y, x = np.nonzero(roughness > _SPIKE_SIGMA * usual)
    undersampled = fwhm < _WELL_SAMPLED
    dy, dx = np.indices((3, 3)).reshape(2, 9, 1)
    # A cosmic ray may cover several pixels. Its fainter ones show once the brightest is replaced.
    for _ in range(3 if undersampled else 2):
        patch = padded[t, y + dy, x + dx]
        level = np.median(patch, axis=0)
        heights = np.abs(patch - level)
        spike = heights[4] > _SPIKE_SHARPNESS * np.median(heights, axis=0)
        spike &= (heights[4] > (_SPIKE_SIGMA - 1) * usual[y, x]) & (heights[4] > heights.max(0) / 3)
        if undersampled:
            spike &= _alone(padded[:, 1:-1, 1:-1], t, y, x)
        padded[t[spike], y[spike] + 1, x[spike] + 1] = level[spike]
    return padded[:, 1:-1, 1:-1]


def _alone(departures: Array, t: Array, y: Array, x: Array) -> Array:
    """Return which places have no bright neighbours, unlike an undersampled PSF and its rings."""
    dy, dx = np.indices((7, 7)).reshape(2, 49, 1)
    around = np.abs(np.pad(departures, ((0, 0), (3, 3), (3, 3)))[t, y + dy, x + dx])
    own, sides = around[24], around[[17, 31, 23, 25]]
    across_a_streak = np.minimum(sides[:2].max(axis=0), sides[2:].max(axis=0))
    beside = np.minimum(np.median(sides, axis=0), across_a_streak)
    return (own >= around.max(axis=0) / 2) & (beside < own / 5)


def _roughness(frames: Array) -> tuple[Array, Array]:
    """Return the frames with a border of a pixel, and how far each is from its neighbours."""
    padded = np.pad(frames, ((0, 0), (1, 1), (1, 1)), mode="reflect")
    around = padded[:, :-2, 1:-1] + padded[:, 2:, 1:-1] + padded[:, 1:-1, :-2] + padded[:, 1:-1, 2:]
    return padded, np.abs(frames - around / 4)
