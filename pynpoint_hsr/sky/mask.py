"""The share of a source's light that a coronagraph's mask lets through."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from astropy import units as u
from numpy.typing import ArrayLike
from scipy import ndimage

from ..core import checks
from ..core.geometry import center, polar_grid, to_xy
from ..core.masks import nearest_filled
from ..core.notices import notify
from ..core.profiles import by_ring
from ..core.types import Array, Shape

# No mask passes less than this share of its best at the edge of a field that is worth searching.
_DARKEST_FIELD = 0.15
# Measured transmissions scatter round 1, but a higher value than this is in percent.
_HIGHEST_SHARE = 1.2
# A map is averaged along a source's path at up to this many angles.
_PATH_STEPS = 64


@dataclass(frozen=True)
class Mask:
    """A coronagraph's transmission, as a table or as a map. Methods take pixels and degrees.

    Attributes
    ----------
    table
        Rows of (separation in arcsec, share), from the star outward. For a map: its rings' means.
    image
        The map, centred like the frames, or None if the mask is the same all round the star.
    parang
        The angles by which the sky turns behind the map.
    """

    table: Array
    image: Array | None
    parang: Array
    pixscale: float

    def in_frames(self, separation: ArrayLike, angle: ArrayLike) -> Array:
        """Return the transmission at places in the frames. Beyond the data, the nearest holds."""
        separation, angle = np.broadcast_arrays(separation, angle)
        if self.image is None:
            return np.interp(separation * self.pixscale, *self.table.T)
        x, y = to_xy(separation.ravel(), angle.ravel(), self.image.shape)
        shares = ndimage.map_coordinates(self.image, [y, x], order=1, mode="nearest")
        return shares.reshape(separation.shape)

    def on_sky(self, separation: ArrayLike, angle: ArrayLike) -> Array:
        """Return the mean transmission along the paths of places in the derotated image."""
        runs = np.array_split(np.sort(self.parang), min(len(self.parang), _PATH_STEPS))
        if self.image is None:
            runs = [self.parang]
        shares = (len(run) * self.in_frames(separation, angle - run.mean()) for run in runs)
        return np.asarray(sum(shares)) / len(self.parang)

    def require_table_at(self, separations: Array) -> None:
        """Refuse separations, in arcsec, that lie inward of the table."""
        if separations.min(initial=np.inf) < self.table[0, 0] - 1e-9:
            raise ValueError(
                f"The transmission starts at {self.table[0, 0]:g} arcsec and the curve at "
                f"{separations.min():g}. Extend the table inward, or start the curve further out."
            )

    def check_unit(self, shape: Shape) -> None:
        """Warn if the table's separations do not suit frames of this shape."""
        radii, field = self.table[:, 0], self.pixscale * min(shape) / 2
        skips_the_field = radii[-1] > 10 * field and np.sum(radii <= 1.5 * field) < 2
        hides_the_field = np.interp(field, *self.table.T) < _DARKEST_FIELD * self.table[:, 1].max()
        if skips_the_field or hides_the_field:
            unit = "milliarcseconds, pixels or λ/D. Give them in arcsec"
        elif 0 < radii[-1] < 2 * self.pixscale and np.ptp(self.table[:, 1]):
            unit = "a mask of under two pixels. Give them in arcsec, and give pixscale"
        else:
            return
        notify(
            "transmission_unit",
            f"Check the unit of the transmission's separations: they run to {radii[-1]:g}, which "
            f"looks like {unit}.",
        )


def check_transmission(value: Any) -> Array | None:
    """Return a finite map, or rows of (separation in arcsec, share) from the star outward."""
    if value is None:
        return None
    meaning = "(separation in arcsec, transmission)"
    if not checks.is_sequence(value) or len(value) == 0:
        raise ValueError(f"transmission must be a map or a list of {meaning}, not {value!r}.")
    if isinstance(value, np.ndarray) and value.ndim == 2 and min(value.shape) > 2:
        image = checks.real_array(value, "The map of the transmission")
        known = np.isfinite(image)
        result = shares = nearest_filled(image, known) if known.any() else image
    else:
        pairs = checks.rows(value, "A row of transmission", 2, meaning)
        radii = [checks.number(radius, "A separation", u.arcsec) for radius, _ in pairs]
        shares = np.array([checks.number(share, "A transmission") for _, share in pairs])
        result = np.array(sorted(zip(radii, shares, strict=True)))
    if not 0 <= shares.min() <= shares.max() <= _HIGHEST_SHARE:
        raise ValueError(
            f"The transmission runs from {shares.min():g} to {shares.max():g}. Give it as a "
            "fraction between 0 and 1: in a table's second column, or as a map."
        )
    return result


def mask_of(transmission: Any, shape: Shape, parang: Array, pixscale: float) -> Mask | None:
    """Check a `Dataset`'s ``transmission``, for frames of a shape and these derotation angles."""
    if (given := check_transmission(transmission)) is None:
        return None
    if given.shape[1] == 2:
        return Mask(given, None, parang, pixscale)
    if given.shape != shape:
        raise ValueError(
            f"The map of the transmission has shape {given.shape}, and the frames {shape}. Crop "
            f"it as they were, or give a table of (separation in arcsec, transmission)."
        )
    row, column = map(int, center(shape))
    radii = np.append(0, polar_grid(shape)[0][row, column + 1 :])
    means = by_ring(np.mean, given)[row, column:]
    return Mask(np.column_stack([radii * pixscale, means]), given, parang, pixscale)


def transmission_map(mask: Mask | None, shape: Shape) -> Array:
    """Return the transmission at each position of a derotated image."""
    return np.ones(shape) if mask is None else mask.on_sky(*polar_grid(shape))


def transmission_of_sources(mask: Mask | None, places: Array) -> Array:
    """Return the transmission at rows that start with (separation in pixels, angle); NaN for 0."""
    if mask is None or not len(places):
        return np.ones(len(places))
    separations, first = places[:, 0] * mask.pixscale, mask.table[0, 0]
    if np.any(separations < first):
        notify(
            "transmission_too_short",
            f"The transmission starts at {first:g} arcsec, and that value was taken for a "
            f"source at {np.nanmin(separations):.3g}. Extend the table inward.",
        )
    shares = np.where(np.isnan(separations), np.nan, mask.on_sky(*np.nan_to_num(places[:, :2]).T))
    if np.any(shares == 0):
        notify(
            "transmission_not_known",
            f"The transmission is 0 at {separations[shares == 0][0]:.3g} arcsec, so a source there "
            "has no contrast. It is an artefact, or the table is wrong.",
        )
    return np.where(shares > 0, shares, np.nan)
