"""Carry the limits of injected planets to every position, and read from that a completeness."""

import numpy as np
from scipy import ndimage, special

from ..core.geometry import polar_grid, to_xy
from ..core.types import Array

_COMPLETENESS = 0.95
#: The position angles, in degrees, at which a map is read to stand for a whole ring.
WHOLE_RING = np.arange(0.0, 360, 2)
# The quantiles at which evenly spread values stand for the distribution of the map's error.
_QUANTILES = (np.arange(101) + 0.5) / 101
# On the real and the simulated nights the map errs by 0.06 to 0.3 mag. That knowledge counts as
# much as four planets, and so serves a curve with too few of them to show the error.
_USUAL_ERROR, _USUAL_WEIGHT = 0.2, 4


def spread_limits(shape: Array, radii: Array, angles: Array, limits: Array) -> tuple[Array, Array]:
    """Return the map of limits, and for each radius the contrast at which 95 % are found.

    ``shape`` is a map of limits that is right but for a constant on each ring. The (radii, angles)
    ``limits`` give those constants, and show how far the map errs. All are in magnitudes.
    """
    offsets = np.ma.masked_invalid(limits - _on_rings(shape, radii, angles))
    known = offsets.count(axis=1) > 0
    if not known.any():
        return np.full(shape.shape, np.nan), np.full(len(radii), np.nan)
    constants = offsets.mean(axis=1).filled(np.nan)
    errors = _likely_errors(offsets)

    rings = _on_rings(shape, radii, WHOLE_RING) + constants[:, None]
    complete = np.full(len(radii), np.nan)
    for k in np.flatnonzero(np.isfinite(rings).any(axis=1)):
        complete[k] = np.nanquantile(rings[k, :, None] + errors[k], 1 - _COMPLETENESS)

    distance, tested = polar_grid(shape.shape)[0], radii[known]
    # A little wider, so that the map can be interpolated on its first and last ring.
    within = (distance > tested[0] - 1.5) & (distance < tested[-1] + 1.5)
    return np.where(within, shape + np.interp(distance, tested, constants[known]), np.nan), complete


def _likely_errors(offsets: np.ma.MaskedArray) -> Array:
    """Return (radii, values) that are spread as the map's error is at a new place on each ring.

    ``offsets`` are the (radii, angles) limits less the map's. The few planets of a ring may agree
    by chance, so it gets at least the scatter of all rings. Student's t allows for their number.
    """
    counts = np.maximum(offsets.count(axis=1), 1)
    freedom = counts - 1
    own = offsets.var(axis=1, ddof=1).filled(0)
    all_freedom = freedom.sum() + _USUAL_WEIGHT
    pooled = (freedom @ own + _USUAL_WEIGHT * _USUAL_ERROR**2) / all_freedom
    # A ring's constant is the mean of its planets, and errs too.
    variance = np.maximum(own, pooled) * (1 + 1 / counts)
    return np.sqrt(variance)[:, None] * special.stdtrit(all_freedom, _QUANTILES)


def _on_rings(image: Array, radii: Array, angles: Array) -> Array:
    x, y = to_xy(radii[:, None], angles, image.shape)
    return ndimage.map_coordinates(image, [y, x], order=1, cval=np.nan)
