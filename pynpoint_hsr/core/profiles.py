"""Radial profiles: a statistic of each ring round the star, as a map."""

from collections.abc import Callable
from functools import lru_cache
from typing import Any

import numpy as np
from scipy import ndimage

from .geometry import polar_grid
from .types import Array, Shape


def by_ring(
    statistic: Callable[[Array], Any],
    image: Array,
    counted: Array | None = None,
    blur: float = 0.0,
    width: float = 1.0,
    reach: float = 0.0,
) -> Array:
    """Return, at each pixel, a statistic such as `np.mean` of its ring's ``counted`` pixels.

    Lengths are in pixels. The rings have a ``width``, or overlap if they ``reach`` further than
    half of that to each side. The profile is smoothed by a Gaussian of σ ``blur``.
    """
    radius, order = polar_grid(image.shape)[0], _outward(image.shape)
    order = order if counted is None else order[counted.ravel()[order]]
    radii, values = radius.ravel()[order], image.ravel()[order]
    middles, reach = width * np.unique(np.floor(radii / width + 0.5)), max(reach, width / 2)
    ends = np.searchsorted(radii, middles[:, None] + reach * np.array([-1 - 1e-9, 1 - 1e-9]))
    profile = np.array([statistic(values[a : max(b, a + 1)]) for a, b in ends], dtype=float)
    if blur:
        profile = ndimage.gaussian_filter1d(profile, blur / width, mode="nearest")
    return np.interp(radius, middles, profile)


@lru_cache(maxsize=8)
def _outward(shape: Shape) -> Array:
    return np.argsort(polar_grid(shape)[0], axis=None, kind="stable")
