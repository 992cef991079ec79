"""The star in the frames themselves: its centre, and a PSF from faint copies of it."""

import math
from collections.abc import Iterable, Sequence

import numpy as np
from astropy.modeling.models import AiryDisk2D
from scipy import interpolate, ndimage, signal

from ..core.geometry import center, polar_grid
from ..core.masks import blank_pixels, nearest_filled, smooth
from ..core.types import Array
from ..frames.centring import ring_symmetry, speckle_symmetry
from ..psf.core import Star
from ..psf.repair import rough_star
from ..readers.protocol import Fact, StarInFrames
from .pixels import window

# The symmetry of a star's halo is measured within this radius, in λ/D.
_HALO_RADIUS = 16.0
# A star's core is so many λ/D wide, and lies within so many of the halo's centre.
_CORE_WIDTHS, _CORE_REACH = (0.6, 1.8), 1.5
# A halo gives a centre if it correlates this well with its mirror image.
_LEAST_SYMMETRY = 0.4
# At least this share of the halo must have data.
_LEAST_COVERED = 0.5
# From this correlation on, its rings give the better centre, as they do behind a coronagraph.
_CLEAR_RINGS = 0.45
# Points of symmetry are rivals if they reach this share of the best one's correlation.
_RIVAL = 0.75
# This blur, in λ/D, fills in a saturated core.
_CORE_BLUR = 1.5
# What is left under this blur, in λ/D, is no part of the star's symmetry.
_BACKGROUND_BLUR = 4.0
# The halo is enlarged by this factor, since a point of symmetry is found to half a pixel.
_ZOOM = 3
# A core is not behind a mask if it is this many times as bright as the halo round it.
_CORE_OVER_HALO = 100.0
# How well the core gives the centre.
CORE_ERROR_PX = 0.1
# How well the halo does.
_HALO_ERROR_PX = 0.5
# In λ/D: a PSF from the frames ends at the first radius, and the light from there to the second
# is its background. The third number is the step of the spline through its profile.
_PSF_RADIUS, PSF_SKY_RADIUS, _KNOT_STEP = 3.0, 4.0, 0.4
# A pixel that is over so many times the copies' usual peak is a bad one.
_HIGHEST = 3.0
# In FWHM: an Airy pattern's first dark ring, and how far it is drawn.
_FIRST_ZERO, _AIRY_REACH = 1.185, 5


def conventional_center(image: Array, star: StarInFrames) -> Fact:
    """Return that one of a pipeline's usual centres which the speckles show, or else the first."""
    usual = np.array(star.likely[0], dtype=float)
    found = _speckle_center(image, usual, star.resolution)
    if tuple(found) in star.likely[1:] and tuple(found) != star.likely[0]:
        return Fact(found, "the pipeline's other convention, as the speckles show")
    return Fact(usual, "the pipeline's usual convention")


def center_of_pattern(pattern: Array, resolution: float) -> tuple[Fact, float] | None:
    """Return the star's (x, y) from an image's middle and its error, or None if it is lopsided."""
    if not np.isfinite(pattern).any():
        return None
    middle = np.array(center(pattern.shape))
    of_light = _light_center(pattern, resolution)
    if of_light is not None:
        around = window(pattern, of_light, PSF_SKY_RADIUS * resolution)[0]
        if np.nanmax(around) > _CORE_OVER_HALO * np.nanmedian(np.abs(around)):
            return Fact(of_light - middle, "the symmetry of the star's core"), CORE_ERROR_PX
    of_rings, correlation = _halo_center(pattern, middle, resolution)
    if (place := of_rings if correlation > _CLEAR_RINGS else of_light) is None:
        return None
    return Fact(place - middle, "the symmetry of the halo"), _HALO_ERROR_PX


def core_centers(images: Iterable[Array], places: Array, resolution: float) -> Array | None:
    """Return the (x, y) of the star's core near its place in each image, if all show one."""
    cores = [_core_near(*pair, resolution) for pair in zip(images, places, strict=True)]
    return np.array([(core.x, core.y) for core in cores if core]) if all(cores) else None


def core_psf(images: Sequence[Array], places: Sequence[Array], resolution: float) -> Array | None:
    """Return the Airy pattern that has the height and width of a star behind a mask, or None.

    Only its core is to be trusted, since light from the mask's rim lies on its rings.
    """
    cores = list(filter(None, map(_core_near, images, places, [resolution] * len(images))))
    if not cores:
        return None
    _, _, fwhm, height = np.median(cores, axis=0)
    rows, columns = np.indices((2 * round(_AIRY_REACH * fwhm) + 1,) * 2) - round(_AIRY_REACH * fwhm)
    return AiryDisk2D(height, radius=_FIRST_ZERO * fwhm)(columns, rows)


def _core_near(image: Array, place: Array, resolution: float) -> Star | None:
    """Return a star's core near a place, or None if there is no such thing."""
    stamp, corner = window(image, place, 2.5 * resolution)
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


def _halo_center(image: Array, place: Array, resolution: float) -> tuple[Array, float]:
    """Return the (x, y) near a place about which the halo is symmetric, and how well."""
    valid = np.isfinite(image)
    cleaned = np.where(valid, ndimage.median_filter(nearest_filled(image, valid), 3), np.nan)
    radius = min(_HALO_RADIUS * resolution, math.sqrt(valid.sum()) / 2)
    for zoom in (1, _ZOOM):
        stamp, corner = window(cleaned, place, radius)
        known = np.isfinite(stamp)
        if known.mean() < _LEAST_COVERED:
            return place, 0.0
        enlarged, covered = (
            ndimage.zoom(own, zoom, order=order, mode="nearest", grid_mode=True)
            for own, order in ((nearest_filled(stamp, known), 3), (known, 0))
        )
        found = ring_symmetry(enlarged, covered, zoom * resolution)
        place = corner + (len(stamp) - 1) / 2 + found.offset[::-1] / zoom
    return place, found.best


def _light_center(image: Array, resolution: float) -> Array | None:
    """Return the (x, y) about which the brightest star's light is symmetric, or None."""
    valid = np.isfinite(image)
    light = np.sqrt(np.maximum(nearest_filled(image, valid) - np.quantile(image[valid], 0.25), 0))
    # A saturated core without data is at least as bright as any pixel on its rim.
    holes, count = ndimage.label(ndimage.binary_fill_holes(valid) & ~valid)
    rims = ndimage.maximum(light, holes, np.arange(count + 1))
    light, valid = np.where(holes, rims[holes], light), valid | (holes > 0)
    detail = np.where(valid, light - smooth(light, valid, _BACKGROUND_BLUR * resolution), 0)
    if not detail.any():
        return None
    # The self-convolution at 2 p is the correlation with the image mirrored about p.
    match = signal.fftconvolve(detail, detail) / np.sum(detail**2)
    least = max(_LEAST_SYMMETRY, _RIVAL * match.max())
    best_nearby = ndimage.maximum_filter(match, round(4 * resolution))  # within λ/D
    peaks = np.argwhere((match == best_nearby) & (match > least))
    if not len(peaks):
        return None
    # The point between a binary's stars may fit better than either, so the nearest one is taken.
    blurred = ndimage.gaussian_filter(light, _CORE_BLUR * resolution)
    brightest = np.unravel_index(np.argmax(blurred), blurred.shape)
    return _summit(match, peaks[np.argmin(np.linalg.norm(peaks / 2 - brightest, axis=1))]) / 2


def _summit(image: Array, peak: Array) -> Array:
    """Return the (x, y) of the top of the parabolas through a peak's (row, column)."""
    around, corner = window(image, peak[::-1], 1)
    before, at, after = np.array([around[1], around[:, 1]]).T
    with np.errstate(invalid="ignore"):  # on a plateau, or at the image's edge
        return corner + 1 + np.nan_to_num((after - before) / (2 * (2 * at - before - after)))


def _speckle_center(image: Array, near: Array, resolution: float) -> Array:
    """Return the point of symmetry of the speckles, to half a pixel."""
    stamp, corner = window(image, near, _HALO_RADIUS * resolution)
    known = ~blank_pixels(stamp)
    if not known.any():
        return near
    offset = speckle_symmetry(stamp, known, resolution).offset
    return corner + (len(stamp) - 1) / 2 + offset[::-1]
