"""The square grid round the star on which a folder's frames are put."""

import math
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
from astropy import units as u
from astropy.io import fits
from astropy.wcs import WCS
from scipy import ndimage

from ..core.notices import notify
from ..core.types import Array
from ..readers.protocol import Fact
from ..sky.mask import check_transmission

_WCS_CARDS = ("CTYPE", "CUNIT", "CRPIX", "CRVAL", "CDELT", "CD1", "CD2", "PC1", "PC2", "A_", "B_")
# A real distortion moves no pixel by more than this share of the grid's radius.
_MOST_DISTORTION = 0.05
_LEAST_HALF_SIZE_PX = 2
# The grid lies within all frames but for this share, whose star may be near an edge.
_FEW_FRAMES = 0.2
# For their sake it shrinks by at most this much. Beyond that they have gaps.
_MOST_TRIMMED_PX = 4


def usual_center(centers: Array) -> Array:
    """Return the median of the frames' (x, y), or the first if none lies near the median."""
    median = np.median(centers, axis=0)
    return median if np.abs(centers - median).max(axis=1).min() <= _MOST_TRIMMED_PX else centers[0]


def square_grid(centers: Array, shape: tuple[int, ...]) -> Array:
    """Return the (2, y, x) offsets in row and column of the largest square round some (x, y).

    It has an even size if the star lies between four pixels, so that nothing is interpolated.
    """
    (x, y), (height, width) = usual_center(centers), shape
    rooms = np.minimum(centers, (width - 1, height - 1) - centers).min(axis=1)
    half = max(rooms.min(), np.quantile(rooms, _FEW_FRAMES, method="lower") - _MOST_TRIMMED_PX)
    if not half >= _LEAST_HALF_SIZE_PX:
        raise ValueError(
            f"The centre ({x:g}, {y:g}) is outside the frames of {width} x {height} pixels, or at "
            "their edge. Give the star's x, then its y, counted from zero."
        )
    between = 0.5 * (x % 1 == y % 1 == 0.5)
    half = math.floor(half - between) + between
    steps = np.arange(-half, half + 0.5)
    return np.array(np.meshgrid(steps, steps, indexing="ij"))


def undistorted(
    grid: Array, header: Mapping[str, Any], center: Array, angle: float, pixscale: float
) -> Array | None:
    """Return the offsets at which a file shows a grid of square pixels, by its world coordinates.

    The grid's y axis has the position ``angle``. None if the header has no such coordinates.
    """
    cards = {key: value for key, value in header.items() if key.startswith(_WCS_CARDS)}
    cards = {key: value for key, value in cards.items() if key[-1] != "3" or key[1] == "_"}
    try:
        with warnings.catch_warnings(action="ignore"):
            wcs = WCS(fits.Header(cards), naxis=2)
            if not wcs.has_celestial:
                return None
            turns = angle * u.deg + np.arctan2(-grid[1], grid[0]) * u.rad
            sky = wcs.pixel_to_world(*center).directional_offset_by(
                turns, np.hypot(*grid) * pixscale * u.arcsec
            )
            x, y = wcs.world_to_pixel(sky)
    except (ValueError, TypeError, KeyError, MemoryError):
        return None
    offsets = np.array([y - center[1], x - center[0]])
    if not np.abs(offsets - grid).max() < _MOST_DISTORTION * grid.max():
        notify(
            "wcs_disagrees",
            "The files' world coordinates disagree with their angle or pixel scale, and were not "
            "used. Positions keep the camera's distortion.",
        )
        return None
    return offsets


def mask_on_grid(
    facts: Mapping[str, Fact], shape: tuple[int, ...], places: Array, mirror: bool
) -> dict[str, Fact]:
    """Move a map of the transmission, if it has the files' ``shape``, as their frames are moved.

    ``places`` are the (2, y, x) rows and columns of the files at which the frames are read.
    """
    given = facts.get("transmission", Fact(None, ""))
    if (shares := check_transmission(given.value)) is None or shares.shape != shape:
        return {}
    moved = ndimage.map_coordinates(shares, places, mode="nearest").clip(0, shares.max())
    return {"transmission": given._replace(value=moved[:, ::-1] if mirror else moved)}
