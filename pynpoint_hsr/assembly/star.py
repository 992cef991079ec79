"""The star in the frames themselves: its core, and a PSF from faint copies of it."""

import math
from collections.abc import Iterable, Sequence

import numpy as np
from astropy.modeling.models import AiryDisk2D
from scipy import interpolate

from ..core.geometry import polar_grid
from ..core.masks import blank_pixels
from ..core.types import Array
from ..psf.core import Star
from ..psf.repair import rough_star
from .pixels import window

# A star's core is fitted within this radius, in λ/D.
_CORE_RADIUS = 2.5
# Its FWHM lies in this range, in λ/D.
_CORE_WIDTHS = (0.6, 1.8)
# The mask that it shows through may be off the star by this much, in λ/D.
_CORE_REACH = 1.5
#: How well the core gives the centre.
CORE_ERROR_PX = 0.1
# A PSF from the frames ends at this radius, in λ/D.
_PSF_RADIUS = 3.0
#: The light from there to this radius, in λ/D, is its background.
PSF_SKY_RADIUS = 4.0
# The step of the spline through its profile, in λ/D.
_KNOT_STEP = 0.4
# A pixel that is higher than this many times the copies' usual peak is a bad one.
_HIGHEST = 3.0
# The radius of an Airy pattern's first dark ring.
_FIRST_ZERO_FWHM = 1.185
# How far an Airy pattern is drawn.
_AIRY_REACH_FWHM = 5


def core_centers(images: Iterable[Array], places: Array, resolution: float) -> Array | None:
    """Return the (x, y) of the star's core near its place in each image, if all show one."""
    centers = []
    for image, place in zip(images, places, strict=True):
        if (core := _core_near(image, place, resolution)) is None:
            return None
        centers.append((core.x, core.y))
    return np.array(centers)


def core_psf(images: Sequence[Array], places: Sequence[Array], resolution: float) -> Array | None:
    """Return the Airy pattern that has the height and width of a star behind a mask, or None.

    Only its core is to be trusted, since light from the mask's rim lies on its rings.
    """
    cores = list(filter(None, map(_core_near, images, places, [resolution] * len(images))))
    if not cores:
        return None
    _, _, fwhm, height = np.median(cores, axis=0)
    reach = round(_AIRY_REACH_FWHM * fwhm)
    rows, columns = np.indices((2 * reach + 1,) * 2) - reach
    return AiryDisk2D(height, radius=_FIRST_ZERO_FWHM * fwhm)(columns, rows)


def _core_near(image: Array, place: Array, resolution: float) -> Star | None:
    """Return a star's core near a place, or None if there is no such thing."""
    stamp, corner = window(image, place, _CORE_RADIUS * resolution)
    if not np.isfinite(stamp).any():
        return None
    core = rough_star(stamp)
    found = corner + np.array([core.x, core.y])
    sharp = _CORE_WIDTHS[0] < core.fwhm / resolution < _CORE_WIDTHS[1] and core.height > 0
    near = math.dist(found, place) < _CORE_REACH * resolution
    return core._replace(x=found[0], y=found[1]) if sharp and near else None


def round_psf(copies: Iterable[tuple[Array, Array]], resolution: float, half_size: int) -> Array:
    """Return the radial profile of the sources at some (image, (x, y)), as an image.

    The speckles under the copies differ from side to side, and so average out.
    """
    radii, values = [], []
    for image, place in copies:
        stamp, corner = window(image, place, PSF_SKY_RADIUS * resolution)
        rows, columns = np.indices(stamp.shape)
        radius = np.hypot(*(np.array([columns, rows]).T + corner - place).T) / resolution
        known = ~blank_pixels(stamp) & (radius < PSF_SKY_RADIUS)
        if (sky := stamp[known & (radius > _PSF_RADIUS)]).size:
            radii.append(radius[known])
            values.append(stamp[known] - np.median(sky))
    distance = polar_grid((2 * half_size + 1,) * 2)[0] / resolution
    if not radii:
        return np.zeros(distance.shape)
    most = _HIGHEST * np.median([np.abs(own).max() for own in values])
    radii = [radius[np.abs(own) <= most] for radius, own in zip(radii, values, strict=True)]
    values = [own[np.abs(own) <= most] for own in values]
    # Mirrored at the centre, where the profile then has no cusp.
    both = np.concatenate([*radii, *(-radius for radius in radii)])
    steps = math.ceil(PSF_SKY_RADIUS / _KNOT_STEP) + 3
    knots = _KNOT_STEP * np.arange(-steps, steps + 1)
    design = interpolate.BSpline.design_matrix(both, knots, 3)
    normal, right = (design.T @ design).toarray(), design.T @ np.concatenate(values * 2)
    profile = interpolate.BSpline(knots, np.linalg.lstsq(normal, right, rcond=1e-9)[0], 3)
    taper = np.clip(2 * (_PSF_RADIUS - distance), 0, 1)
    return profile(np.minimum(distance, _PSF_RADIUS)) * taper
