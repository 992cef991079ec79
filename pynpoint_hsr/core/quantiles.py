"""Each pixel's quantiles in time. Sorting is several times as quick as NumPy's own selection."""

from collections.abc import Sequence

import numpy as np

from .types import Array

#: Gaussian noise has this standard deviation per median absolute deviation.
MAD_TO_SIGMA = 1.4826


def quantiles(frames: Array, shares: Sequence[float]) -> Array:
    """Return ``np.quantile(frames, shares, axis=0)`` for finite floats, in their own precision."""
    ordered = np.moveaxis(frames, 0, -1).copy()
    ordered.sort()
    places = np.array(shares) * (len(frames) - 1)
    low, high = (ordered[..., near(places).astype(int)] for near in (np.floor, np.ceil))
    return np.moveaxis(low + (high - low) * (places % 1).astype(frames.dtype), -1, 0)


def median(frames: Array) -> Array:
    """Return the median along the first axis."""
    return quantiles(frames, [0.5])[0]


def thinned(frames: Array, most: int) -> Array:
    """Return a view of at most so many evenly spaced frames, which is enough for a statistic."""
    return frames[:: max(1, -(-len(frames) // most))]
