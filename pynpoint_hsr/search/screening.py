"""Before the search: stack a long sequence, and weight each frame."""

from collections.abc import Sequence

import numpy as np

from ..core.few import FEW_FRAMES
from ..core.order import in_batches
from ..core.quantiles import median, thinned
from ..core.types import Array

# A long sequence is averaged into about 130 stacks. That resolves a planet's light curve, and a few
# hundred predictors cannot estimate a larger covariance. A wide field needs more, against smear.
# The first is tuned for depth, and the second bounds the time.
_STACKS, _MOST_STACKS = 130, 500
# Stacking is skipped unless it leaves under this share of the number of frames. By judgement.
_WORTHWHILE = 0.75
# A frame is weighted down once its scatter passes this many times the usual one. By judgement.
_TOLERATED_SCATTER = 2.0
# The usual scatter is measured on at most this many frames and pixels, for speed.
_SAMPLED_FRAMES = 250
_SAMPLED_PIXELS = 1000


def frame_weights(frames: Array, usable: Array, stars: Array) -> Array:
    """Return 1 for an ordinary frame, and for a bad one about the usual scatter over its own.

    ``frames`` is (channels, frames, y, x). The usual scatter is that of the target, star 0,
    unless it has too few frames.
    """
    rows, columns = np.nonzero(usable)
    chosen = np.linspace(0, len(rows) - 1, min(len(rows), _SAMPLED_PIXELS)).astype(int)
    values = np.hstack([own[:, rows[chosen], columns[chosen]] for own in thinned(frames, 4)])
    compared = np.flatnonzero(stars == 0)
    if len(compared) < FEW_FRAMES:
        compared = np.arange(len(stars))
    compared = thinned(compared, _SAMPLED_FRAMES)
    departure = np.abs(values - median(values[compared]))
    usual = median(departure[compared])
    if not usual.any() or len(compared) < FEW_FRAMES:
        return np.ones(len(stars), dtype=np.float32)
    scatter = np.quantile(departure[:, usual > 0] / usual[usual > 0], 0.75, axis=1)
    limit = _TOLERATED_SCATTER * np.median(scatter[compared])
    weights = limit / np.maximum(scatter, limit)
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
    """Return runs of ``size`` or more frames of one reference star. Star 0 is the target.

    In a library of more stars than stacks, neighbours in the list share one.
    """
    size, numbers = max(size, round(np.count_nonzero(stars) / _STACKS)), np.unique(stars[stars > 0])
    groups = in_batches(numbers, max(-(-len(numbers) // _STACKS), 1))
    frames = [np.flatnonzero(np.isin(stars, group)) for group in groups]
    return tuple(run for own in frames for run in np.array_split(own, -(-len(own) // size)))


def bins_of(members: Sequence[Array], n_frames: int) -> Array:
    """Return the stack that each frame goes into, or -1."""
    bins = np.full(n_frames, -1)
    bins[np.concatenate(members)] = np.repeat(np.arange(len(members)), list(map(len, members)))
    return bins


def stack(values: Array, members: Sequence[Array], weights: Array) -> Array:
    """Average frames, or any values per frame, by the square of their weights."""
    shares = (weights[own] ** 2 / np.sum(weights[own] ** 2) for own in members)
    pairs = zip(shares, members, strict=True)
    return np.array([np.tensordot(s.astype(values.dtype), values[own], 1) for s, own in pairs])
