"""Centres and positions, in PynPoint's conventions.

Images are (y, x) with the star at (n - 1) / 2. Angles are in degrees, from north (+y) through
east (-x). A source at angle ``a`` in the derotated image lies at ``a - parang`` in a frame.
"""

from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .types import Array, Shape

#: Test planets that are this many degrees apart never line up, and never mirror each other.
GOLDEN_ANGLE = 137.5


def center(shape: Shape) -> tuple[float, float]:
    """Return the star's (y, x)."""
    return (shape[0] - 1) / 2, (shape[1] - 1) / 2


def to_xy(separation: ArrayLike, angle: ArrayLike, shape: Shape) -> tuple[Array, Array]:
    """Return the pixel coordinates (x, y) of a separation in pixels and a position angle."""
    y0, x0 = center(shape)
    radius, theta = np.asarray(separation), np.radians(angle)
    return x0 - radius * np.sin(theta), y0 + radius * np.cos(theta)


def to_polar(x: ArrayLike, y: ArrayLike, shape: Shape) -> tuple[Array, Array]:
    """Return the separation in pixels and the position angle, in [0, 360), of (x, y)."""
    y0, x0 = center(shape)
    dx, dy = np.asarray(x) - x0, np.asarray(y) - y0
    return np.hypot(dx, dy), np.degrees(np.arctan2(-dx, dy)) % 360 % 360


def wrapped(angles: Any) -> Any:
    """Return differences of angles within ±180 degrees."""
    return (angles + 180) % 360 - 180


def motion(parang: ArrayLike, zooms: ArrayLike = 1.0) -> float:
    """Return how far a planet moves against the speckles, over its separation.

    Field rotation moves it round the star (ADI), and the channels' ``zooms`` radially (SDI).
    """
    return float(np.hypot(np.radians(np.ptp(np.asarray(parang))), np.ptp(np.asarray(zooms))))


@lru_cache(maxsize=8)
def polar_grid(shape: Shape) -> tuple[Array, Array]:
    """Return the separation and the position angle of every pixel, as read-only arrays."""
    y, x = np.indices(shape)
    separation, angle = to_polar(x, y, shape)
    separation.flags.writeable = angle.flags.writeable = False
    return separation, angle


def central_window(shape: Shape, radius: float) -> tuple[slice, slice]:
    """Return the smallest crop that holds ``radius`` and keeps the star at the centre."""
    top, left = (max(0, int(np.floor(c - radius))) for c in center(shape))
    return slice(top, shape[0] - top), slice(left, shape[1] - left)


def crop_to(images: Array, shape: tuple[int, ...]) -> Array:
    """Return the centre of the last two axes, which exceed ``shape`` by even numbers."""
    top, left = (images.shape[-2] - shape[0]) // 2, (images.shape[-1] - shape[1]) // 2
    return images[..., top : top + shape[0], left : left + shape[1]]


def pad_to(images: Array, shape: Shape, fill: float = 0.0) -> Array:
    """Return the last two axes at a shape: padded round their centre, or cropped if larger."""
    images = crop_to(images, tuple(map(min, images.shape[-2:], shape)))
    top, left = (shape[0] - images.shape[-2]) // 2, (shape[1] - images.shape[-1]) // 2
    padded = np.full((*images.shape[:-2], *shape), fill, dtype=images.dtype)
    padded[..., top : shape[0] - top, left : shape[1] - left] = images
    return padded
