"""From the match fraction to the residual selection mask: find the arcs that planets draw."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage, stats
from skimage.feature import blob_log

from ..core.geometry import polar_grid, to_xy, wrapped
from ..core.types import Array
from ..psf.template import Template
from ..sky.source import Source
from .hypotheses import path_pixels

#: Samples of the polar maps: pixels of separation per row, and degrees per column.
RADIAL_STEP, ANGULAR_STEP = 0.5, 1.0
# An arc is selected where the correlation exceeds its median by this many robust scatters.
_THRESHOLD = 8.0
_MAX_ARCS = 20
_SIGMA_PER_FWHM = 1 / np.sqrt(8 * np.log(2))


@dataclass(frozen=True)
class Selection:
    """The mask, and the polar maps that led to it."""

    mask: Array
    polar: Array
    correlation: Array


def select_arcs(match: Array, crossing: Array, template: Template, knots: Array) -> Selection:
    """Select the pixels that lie on a planet's path.

    ``match`` is the (y, x) match fraction or NaN, and ``crossing`` each hypothesis's angle.
    """
    fwhm, rotation = template.fwhm, float(knots[-1] - knots[0])
    radius, angle = polar_grid(match.shape)
    known = np.isfinite(match)
    # Fisher's z undoes the ceiling at 1. Chance matches fall off about as 1 / separation.
    weighted = np.arctanh(np.clip(np.nan_to_num(match), 0, 0.999)) * radius / fwhm
    outer = radius[known].max(initial=fwhm)
    polar = project_polar(weighted, outer)
    correlation = _correlate(polar, fwhm, rotation)
    mask = np.zeros(match.shape, dtype=bool)

    covered = project_polar(known.astype(float), outer) > 0.5
    covered[: int(fwhm / RADIAL_STEP)] = False
    remaining = correlation
    for _ in range(_MAX_ARCS):
        taken = _correlate(project_polar(mask.astype(float), outer), fwhm, rotation) >= 0.2
        blob = _strongest_blob(remaining, covered, covered & ~taken, fwhm, rotation)
        if blob is None:
            break
        on_arc = (np.abs(radius - blob[0]) < 0.6 * fwhm) & known & ~mask
        on_arc &= np.abs(wrapped(angle - blob[1])) < rotation / 2 + np.degrees(0.5 * fwhm / blob[0])
        if not on_arc.any():
            break
        arc = _vote(
            radius[on_arc], (angle + crossing)[on_arc], np.maximum(match[on_arc], 0) ** 4, fwhm
        )
        path = path_pixels(template, Source(*arc), known, knots)
        if not (path & ~mask).any():
            break
        mask |= path
        # Look again without this arc, which finds a second planet even where their arcs overlap.
        rest = np.where(mask, np.median(weighted[known]), weighted)
        remaining = _correlate(project_polar(rest, outer), fwhm, rotation)
    return Selection(mask, polar, correlation)


def project_polar(image: Array, outer: float) -> Array:
    """Return an image as (separation, position angle), out to ``outer`` pixels."""
    separation = np.arange(0, outer + RADIAL_STEP, RADIAL_STEP)[:, None]
    x, y = to_xy(separation, np.arange(0, 360, ANGULAR_STEP), image.shape)
    return ndimage.map_coordinates(image, [y, x], order=1)


def _correlate(polar: Array, fwhm: float, rotation: float) -> Array:
    """Correlate with an arc: as long as the field rotation and half as wide as the PSF."""
    length = int(min(rotation, 359) / ANGULAR_STEP) // 2 * 2 + 1
    along = ndimage.uniform_filter1d(polar, length, axis=1, mode="wrap")
    width = 0.5 * fwhm * _SIGMA_PER_FWHM / RADIAL_STEP
    return ndimage.gaussian_filter1d(along, width, axis=0, mode="nearest")


def _strongest_blob(
    correlation: Array, covered: Array, quiet: Array, fwhm: float, rotation: float
) -> tuple[float, float] | None:
    """Return the separation and angle of the highest blob above the threshold."""
    if quiet.sum() < 100:
        return None
    level = np.median(correlation[quiet])
    scatter = stats.median_abs_deviation(correlation[quiet], scale="normal")
    height = np.where(covered, correlation - level, 0) / max(scatter, 1e-9)
    if height.max() < _THRESHOLD:
        return None
    sigma = [fwhm * _SIGMA_PER_FWHM / RADIAL_STEP, np.clip(rotation / 4, 3, 20) / ANGULAR_STEP]
    margin = int(4 * sigma[1])
    padded = np.pad(np.maximum(height, 0), ((0, 0), (margin, margin)), mode="wrap")
    blobs = blob_log(padded, sigma, sigma, num_sigma=1, threshold=0.5, overlap=1).astype(int)
    rows, columns = blobs[:, 0], (blobs[:, 1] - margin) % height.shape[1]
    heights = height[rows, columns]
    if heights.max(initial=0) < _THRESHOLD:
        return None
    best = np.argmax(heights)
    return float(rows[best] * RADIAL_STEP), float(columns[best] * ANGULAR_STEP)


def _vote(radius: Array, sky_angle: Array, weight: Array, fwhm: float) -> tuple[float, float]:
    """Return the derotated position on which most of an arc's hypotheses agree."""
    apart = wrapped(sky_angle - sky_angle[:, None])
    agrees = np.abs(np.radians(apart)) * radius < 0.5 * fwhm
    winner = np.argmax(agrees @ weight)
    votes = agrees[winner] * (weight + 1e-12)
    angle = sky_angle[winner] + np.average(apart[winner], weights=votes)
    return float(np.average(radius, weights=votes)), float(angle % 360)
