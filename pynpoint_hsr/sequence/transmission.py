"""The share of a planet's light that a coronagraph lets through, by separation."""

from typing import TYPE_CHECKING, Any

import numpy as np
from astropy import units as u

from ..core import checks
from ..core.geometry import polar_grid
from ..core.notices import notify
from ..core.types import Array, Shape

if TYPE_CHECKING:
    from .checked import Checked

# No mask passes less than this share of its best at the edge of a field that is worth searching.
_DARKEST_FIELD = 0.15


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


def table_to_apply(data: "Checked", asked: bool | None) -> Array | None:
    """Return the data's table, or None if there is none or ``apply_transmission`` is False."""
    table = data.transmission
    if asked and table is None:
        raise ValueError("apply_transmission needs a transmission. Give the coronagraph's table.")
    if table is None or (asked is not None and not asked):
        return None
    radii, field = table[:, 0], data.pixscale * min(data.shape) / 2
    skips_the_field = radii[-1] > 10 * field and np.sum(radii <= 1.5 * field) < 2
    hides_the_field = np.interp(field, *table.T) < _DARKEST_FIELD * table[:, 1].max()
    if skips_the_field or hides_the_field:
        unit = "milliarcseconds, pixels or λ/D. Give them in arcsec"
    elif 0 < radii[-1] < 2 * data.pixscale and np.ptp(table[:, 1]):
        unit = "a mask of under two pixels. Give them in arcsec, and give pixscale"
    else:
        return table
    notify(
        "transmission_unit",
        f"Check the unit of the transmission's separations: they run to {radii[-1]:g}, which "
        f"looks like {unit}.",
    )
    return table


def transmission_at(table: Array | None, separations: Array) -> Array:
    """Interpolate a checked table linearly. Beyond its last row, that one holds."""
    if table is None:
        return np.ones(len(separations))
    if separations.min(initial=np.inf) < table[0, 0] - 1e-9:
        raise ValueError(
            f"The transmission starts at {table[0, 0]:g} arcsec and the curve at "
            f"{separations.min():g}. Extend the table inward, or start the curve further out."
        )
    return np.interp(separations, *table.T)


def transmission_map(table: Array | None, shape: Shape, pixscale: float) -> Array:
    """Return the transmission at each pixel. The table's first row holds inward of it."""
    if table is None:
        return np.ones(shape)
    return np.interp(polar_grid(shape)[0] * pixscale, *table.T)


def transmission_of_sources(table: Array | None, separations: Array) -> Array:
    """Return the transmission at sources, NaN where that is 0. Nearer the star, row 1 holds."""
    if table is None:
        return np.ones(len(separations))
    if np.any(separations < table[0, 0]):
        notify(
            "transmission_too_short",
            f"The transmission starts at {table[0, 0]:g} arcsec, and that value was taken for a "
            f"source at {np.nanmin(separations):.3g}. Extend the table inward.",
        )
    shares = np.interp(separations, *table.T)
    if np.any(shares == 0):
        notify(
            "transmission_not_known",
            f"The transmission is 0 at {separations[shares == 0][0]:.3g} arcsec, so a source there "
            "has no contrast. It is an artefact, or the table is wrong.",
        )
    return np.where(shares > 0, shares, np.nan)
