"""The separations of a contrast curve: those that the user gave, or those that its shape needs."""

from typing import Any

import numpy as np
from astropy import units as u

from ..core import checks
from ..core.types import Array
from .contrast_options import MAX_POSITIONS, steps

# Neighbours differ by about this much at most. Where our limit is steep, a method that is compared
# at the same separations may bend.
_STEP_IN_MAG = 0.75
# A separation is added where a straight line between its neighbours misses the limit by more.
_TOLERANCE_IN_MAG = 0.1
# None is added closer than this to another.
_CLOSEST_IN_FWHM = 0.25
# The most separations that are added in that way.
_MOST_ADDED = 8


def listed_separations(value: Any, pixscale: float) -> Array:
    """Return one number or several in arcsec, as they are listed."""
    listed = value if checks.is_sequence(value) else [value]
    if not 0 < len(listed) <= MAX_POSITIONS:
        raise ValueError(
            f"separation has {len(listed):,} values. Give from 1 to {MAX_POSITIONS:,}, or "
            "(start, stop, step), or None."
        )

    def in_arcsec(item: Any) -> float:
        if isinstance(item, u.Quantity) and item.unit == u.pix:
            return checks.number(item, "separation", u.pix) * pixscale
        return checks.number(item, "separation", u.arcsec)

    return np.array([in_arcsec(item) for item in listed])


def given_separations(value: Any, roi: tuple[float, float], pixscale: float) -> Array:
    """Return the rising separations, in arcsec, of a list or of (start, stop, step).

    Three rising values are a list, since a step beyond the stop is of no use. The exception is a
    range of one ring, as (0.3, 0.31, 5): it spans a pixel at most, and its step leaves the region.
    """
    inner, outer = np.multiply(roi, pixscale) + np.array([-1e-3, 1e-3]) * pixscale  # roi is rounded
    values = listed_separations(value, pixscale)
    if len(values) == 3:
        start, stop, step = values
        is_one_ring = stop - start <= 1.001 * pixscale and step > outer
        if is_one_ring or not start < stop < step:
            values = steps(values.tolist(), "separation", checks.number)
    values = np.unique(values)
    if values[0] <= 0 or values[0] < inner or values[-1] > outer:
        raise ValueError(
            f"The separations run from {values[0]:.4g} to {values[-1]:.4g} arcsec, and the region "
            f"from {roi[0] * pixscale:.4g} to {roi[1] * pixscale:.4g}. Give separations inside "
            "it, in arcsec and above zero, or widen roi."
        )
    return values


def choose_radii(radii: Array, limits: Array, fwhm: float) -> Array:
    """Return few of the rising ``radii``, such that lines between them follow rough ``limits``."""
    deepest = np.maximum.accumulate(limits)
    levels = np.arange(deepest[0], deepest[-1] - _STEP_IN_MAG / 2, _STEP_IN_MAG)
    chosen = sorted({0, *np.searchsorted(deepest, levels).tolist(), len(radii) - 1})
    for _ in range(_MOST_ADDED):
        misses = np.abs(limits - np.interp(radii, radii[chosen], limits[chosen]))
        misses[np.abs(radii[:, None] - radii[chosen]).min(axis=1) < _CLOSEST_IN_FWHM * fwhm] = 0
        if misses.max() < _TOLERANCE_IN_MAG:
            break
        chosen = sorted([*chosen, int(np.argmax(misses))])
    return radii[chosen]
