"""Radial profiles: a statistic of each ring round the star, as a map."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import ndimage

from .geometry import polar_grid
from .types import Array


def by_ring(
    statistic: Callable[..., Any],
    image: Array,
    counted: Array | None = None,
    blur: float = 0.0,
    width: float = 1.0,
) -> Array:
    """Return, at each pixel, a statistic such as `ndimage.mean` of its ring's ``counted`` pixels.

    The rings have a ``width``, and the profile is smoothed by a Gaussian of σ ``blur``, in pixels.
    """
    radius = polar_grid(image.shape)[0] / width
    counted = np.ones(image.shape, dtype=bool) if counted is None else counted
    rings = np.rint(radius[counted]).astype(int)
    numbers = np.unique(rings)
    profile = np.asarray(statistic(image[counted], rings, numbers), dtype=float)
    if blur:
        profile = ndimage.gaussian_filter1d(profile, blur / width, mode="nearest")
    return np.interp(radius, numbers, profile)
