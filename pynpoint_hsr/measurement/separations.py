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
# None is added closer to another than this ...
_CLOSEST_IN_FWHM = 0.25
# ... and no more than this many.
_MOST_ADDED = 8


def given_separations(value: Any, roi: tuple[float, float], pixscale: float) -> Array:
    """Return the rising separations, in arcsec, of a list or of (start, stop, step).

    Three values are a list if they rise and lie in the region, since no step exceeds its stop.
    """

    def in_arcsec(item: Any, name: str) -> float:
        if isinstance(item, u.Quantity) and item.unit == u.pix:
            return checks.number(item, name, u.pix) * pixscale
        return checks.number(item, name, u.arcsec)

    listed = value if checks.is_sequence(value) else [value]
    if not 0 < len(listed) <= MAX_POSITIONS:
        raise ValueError(
            f"separation has {len(listed):,} values. Give from 1 to {MAX_POSITIONS:,}, or "
            "(start, stop, step), or None."
        )
    inner, outer = np.multiply(roi, pixscale) + np.array([-1e-3, 1e-3]) * pixscale  # roi is rounded
    values = np.array([in_arcsec(item, "separation") for item in listed])
    if len(values) == 3 and not values[0] < values[1] < values[2] <= outer:
        values = steps(value, "separation", in_arcsec)
    values = np.unique(values)
    if values[0] <= 0 or values[0] < inner or values[-1] > outer:
        raise ValueError(
            f"The separations run from {values[0]:.4g} to {values[-1]:.4g} arcsec, and the region "
            f"from {roi[0] * pixscale:.4g} to {roi[1] * pixscale:.4g}. Give separations inside "
            "it, in arcsec and above zero, or widen roi."
        )
    return values


def following(radii: Array, limits: Array, fwhm: float) -> Array:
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
