"""Which pixels are modelled, and which predict them. Pixel lists are flat, row-major indices."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy import ndimage

from .compiling import compiled
from .geometry import center, polar_grid
from .types import Array, Shape

#: The footprint of a pixel's eight neighbours.
NEIGHBOURS = np.arange(9).reshape(3, 3) != 4


@dataclass(frozen=True)
class Radii:
    """Radii, in pixels, of the discs round a target and its mirror image."""

    predictor: float
    mirror: float
    exclusion: float


def annulus(shape: Shape, inner: float, outer: float) -> Array:
    """Return the mask of the disc of radius ``outer`` less the disc of radius ``inner``."""
    radius = polar_grid(shape)[0]
    return (radius >= inner) & (radius < outer)


def predictors(targets: Array, usable: Array, radii: Radii) -> Array:
    """Return the sorted predictors that one target, or a tile of them, uses.

    The two discs lie round the targets' mean position; every target's exclusion disc is cut out.
    """
    targets, (y0, x0) = np.atleast_1d(targets), center(usable.shape)
    rows, columns = np.divmod(targets, float(usable.shape[1]))
    y, x = rows.sum() / len(rows), columns.sum() / len(rows)
    chosen = np.zeros(usable.shape, dtype=bool)
    _set_disc(chosen, y, x, radii.predictor, True)
    _set_disc(chosen, 2 * y0 - y, 2 * x0 - x, radii.mirror, True)
    for row, column in zip(rows, columns, strict=True):
        _set_disc(chosen, row, column, radii.exclusion, False)
    chosen.flat[targets] = False
    return np.flatnonzero(chosen & usable)


@compiled()
def _set_disc(mask: Array, y: float, x: float, radius: float, value: bool) -> None:
    """Set the pixels whose centre lies strictly inside a circle."""
    for row in range(max(0, int(y - radius)), min(mask.shape[0], int(y + radius) + 2)):
        for column in range(max(0, int(x - radius)), min(mask.shape[1], int(x + radius) + 2)):
            if (row - y) ** 2 + (column - x) ** 2 < radius**2:
                mask[row, column] = value


def without_predictors(region: Array, usable: Array, radii: Radii) -> Array:
    """Return the pixels of ``region`` for which the radii leave no predictor."""
    shape = usable.shape
    rows, columns = np.nonzero(region)
    for radius, mirrored in ((radii.predictor, False), (radii.mirror, True)):
        dy, dx = _offsets(min(radius, float(np.hypot(*shape))))
        order = np.random.default_rng(0).permutation(len(dy))  # any direction finds one soon
        if not mirrored:
            order = order[(dy**2 + dx**2)[order] >= radii.exclusion**2]
        for k in order:
            if len(rows) == 0:
                break
            y = (shape[0] - 1 - rows if mirrored else rows) + dy[k]
            x = (shape[1] - 1 - columns if mirrored else columns) + dx[k]
            distance = (y - rows) ** 2 + (x - columns) ** 2
            found = _inside(y, x, shape) & (distance >= radii.exclusion**2) & (distance > 0)
            found[found] = usable[y[found], x[found]]
            rows, columns = rows[~found], columns[~found]
    return rows * shape[1] + columns


def tile_keys(pixels: Array, shape: Shape, size: int) -> Array:
    """Return the (row, column) of each pixel's square tile, counted from the star's tile."""
    rows, columns = np.divmod(pixels, shape[1])
    return (np.column_stack([rows - shape[0] // 2, columns - shape[1] // 2]) + size // 2) // size


def group_by(keys: Array) -> list[Array]:
    """Return the indices of equal rows of ``keys``, one array for each distinct row."""
    order = np.lexsort(keys.T[::-1])
    return np.split(order, np.flatnonzero(np.diff(keys[order], axis=0).any(axis=1)) + 1)


def tiles(region: Array, size: int) -> list[Array]:
    """Split a region into square tiles. The grid depends on the star, not on the region."""
    pixels = np.flatnonzero(region)
    return [pixels[group] for group in group_by(tile_keys(pixels, region.shape, size))]


@lru_cache(maxsize=8)
def _offsets(radius: float) -> tuple[Array, Array]:
    reach = int(radius) + 1
    dy, dx = np.mgrid[-reach : reach + 1, -reach : reach + 1]
    inside = dy**2 + dx**2 < radius**2
    return dy[inside], dx[inside]


def _inside(y: Array, x: Array, shape: Shape) -> Array:
    return (y >= 0) & (y < shape[0]) & (x >= 0) & (x < shape[1])


def blank_pixels(image: Array) -> Array:
    """Mark pixels without data: those not finite, and areas of zeros that hold a 3 x 3 square."""
    blank = ~np.isfinite(image)
    zero = image == 0
    if zero.any():
        square = np.ones((3, 3), dtype=bool)
        cores = ndimage.binary_erosion(zero | blank, square)
        blank |= ndimage.binary_propagation(cores, square, mask=zero | blank)
    return blank


def nearest_filled(images: Array, valid: Array) -> Array:
    """Return (..., y, x) with each pixel outside the mask set to the nearest one inside it."""
    if valid.all():
        return images.copy()
    return images[..., *ndimage.distance_transform_edt(~valid, None, False, True)]


def smooth(image: Array, valid: Array, sigma: float) -> Array:
    """Blur the valid pixels of an image among themselves; the others become zero."""
    total = ndimage.gaussian_filter(np.where(valid, image, 0.0), sigma, mode="constant")
    if valid.all():
        return total / _share_inside(valid.shape, float(sigma))
    share = ndimage.gaussian_filter(valid.astype(float), sigma, mode="constant")
    return np.divide(total, share, out=np.zeros(image.shape), where=valid)


@lru_cache(maxsize=8)
def _share_inside(shape: Shape, sigma: float) -> Array:
    """Return the share of a blur round each pixel that stays inside the image."""
    return ndimage.gaussian_filter(np.ones(shape), sigma, mode="constant")
