"""The share of a planet's light that a coronagraph lets through, by separation."""

from typing import Any

import numpy as np
from astropy import units as u

from ..core import checks
from ..core.geometry import polar_grid
from ..core.notices import notify
from ..core.types import Array, Shape


def check_transmission(table: Any) -> Array | None:
    """Return rows of (separation in arcsec, transmission), from the star outward."""
    if table is None:
        return None
    meaning = "(separation in arcsec, transmission)"
    if not checks.is_sequence(table) or len(table) == 0:
        raise ValueError(f"transmission must be a list of {meaning}, not {table!r}.")
    pairs = checks.rows(table, "A row of transmission", 2, meaning)
    radii = [checks.number(radius, "A separation", u.arcsec) for radius, _ in pairs]
    shares = [checks.number(share, "A transmission") for _, share in pairs]
    if min(shares) < 0 or max(shares) > 1.2:
        raise ValueError(
            f"The transmission runs from {min(shares):g} to {max(shares):g}. Give it as a "
            "fraction between 0 and 1, in the second column."
        )
    return np.array(sorted(zip(radii, shares, strict=True)))


def transmission_at(table: Array | None, separations: Array) -> Array:
    """Interpolate a checked table linearly. Beyond its last row, that one holds."""
    if table is None:
        return np.ones(len(separations))
    radius, share = table.T
    if separations.min() < radius[0] - 1e-9:
        raise ValueError(
            f"The transmission starts at {radius[0]:g} arcsec and the curve at "
            f"{separations.min():g}. Extend the table inward, or start the curve further out."
        )
    if radius[-1] > 20 * separations.max() and np.sum(radius <= 1.5 * separations.max()) < 2:
        notify(
            "transmission_unit",
            f"Check the unit of the transmission's separations: they run to {radius[-1]:g}, which "
            "looks like milliarcseconds, pixels or λ/D. Give them in arcsec.",
        )
    return np.interp(separations, radius, share)


def transmission_map(table: Array | None, shape: Shape, pixscale: float) -> Array:
    """Return the transmission at each pixel. The table's first row holds inward of it."""
    start = 0 if table is None else table[0, 0]
    separations = np.maximum(polar_grid(shape)[0] * pixscale, start)
    return transmission_at(table, separations.ravel()).reshape(shape)


def table_to_apply(table: Array | None, asked: Any) -> Array | None:
    """Return the checked table if ``apply_transmission`` asks for it, and else None."""
    if asked and table is None:
        raise ValueError("apply_transmission needs a transmission. Give the coronagraph's table.")
    return table if asked else None


def transmission_of_sources(table: Array, separations: Array) -> Array:
    """Return the transmission at sources, NaN where that is 0. Nearer the star, row 1 holds."""
    known, start = np.isfinite(separations), table[0, 0]
    if np.any(separations < start):
        notify(
            "transmission_too_short",
            f"The transmission starts at {start:g} arcsec, and that value was taken for a source "
            f"at {separations[known].min():.3g}. Extend the table inward.",
        )
    shares = np.full(len(separations), np.nan)
    if known.any():
        shares[known] = transmission_at(table, np.maximum(separations[known], start))
    return np.where(shares > 0, shares, np.nan)
