"""The star: its pull on a companion, and the track of a background star behind it."""

from dataclasses import dataclass
from typing import Any

import erfa
import numpy as np
from astropy import units as u
from astropy.coordinates import SkyCoord

from ..core import checks
from ..core.notices import notify
from ..core.types import Array
from ..io.dates import DAYS_PER_YEAR
from .kepler import MASS_RANGE

# In mas: Proxima Centauri has 768. No planet is imaged at the other end, beyond a kiloparsec.
_LEAST_PARALLAX, _MOST_PARALLAX = 0.8, 800.0
# In solar masses, from a free planet to the heaviest stars.
_LEAST_MASS, _MOST_MASS = 0.002, 150.0
# In days: nights within this span can be added without orbits.
_WITHOUT_ORBITS = 14.0
_MAS = u.mas.to(u.rad)


@dataclass(frozen=True)
class Host:
    """What is known of the star, in solar masses, mas, degrees and mas per year, or else None."""

    mass: float | None
    mass_error: float
    parallax: float | None
    coordinates: tuple[float, float] | None
    proper_motion: tuple[float, float] | None

    @classmethod
    def of(
        cls, mass: Any, mass_error: Any, parallax: Any, coordinates: Any, proper_motion: Any
    ) -> "Host":
        """Check the arguments of `combine_epochs`."""
        if isinstance(coordinates, SkyCoord):
            star = coordinates.icrs
            coordinates = star.ra, star.dec
            if proper_motion is None and star.data.differentials:
                proper_motion = star.pm_ra_cosdec, star.pm_dec
        if (coordinates is None) != (proper_motion is None):
            raise ValueError("A background star's track needs both coordinates and proper_motion.")
        if parallax is None and (mass is not None or coordinates is not None):
            raise ValueError("The star's parallax is missing. Give it in mas, as Gaia lists it.")
        weighed = None if mass is None else _mass(mass)
        error = checks.number(mass_error, "mass_error", u.solMass)
        if error < 0 or (error and error * MASS_RANGE >= (weighed or 0)):
            raise ValueError(
                f"mass_error is {error:g}. Give the 1σ error of mass in solar masses, under half "
                "of it."
            )
        return cls(
            weighed,
            error,
            None if parallax is None else _parallax(parallax),
            None if coordinates is None else _coordinates(coordinates),
            None if proper_motion is None else _proper_motion(proper_motion),
        )

    @property
    def gm(self) -> tuple[float, float]:
        """GM and its error in arcsec³ per year², or zeros without a mass."""
        per_mass = 4 * np.pi**2 * ((self.parallax or 0) / 1e3) ** 3
        return per_mass * (self.mass or 0), per_mass * self.mass_error

    def require_mass(self, dates: Array) -> None:
        """Refuse epochs between which a companion may have moved, unless that can be followed."""
        if self.mass is None and np.ptp(dates) > _WITHOUT_ORBITS:
            raise ValueError(
                f"The epochs span {np.ptp(dates):.0f} days, in which a companion moves. Give the "
                "star's mass in solar masses, and its parallax in mas."
            )

    def background_track(self, dates: Array, middle: float) -> Array | None:
        """Return how a distant star seems to have moved at some MJDs, as north + i·east in arcsec.

        That is the reverse of the star's proper motion since the ``middle``, and of its parallax.
        """
        if self.coordinates is None or self.proper_motion is None or self.parallax is None:
            return None
        (ra, dec), (east, north) = np.radians(self.coordinates), self.proper_motion
        earth = erfa.epv00(erfa.DJM0, dates)[1]["p"]
        rates, years = (east * _MAS / np.cos(dec), north * _MAS), (dates - middle) / DAYS_PER_YEAR
        star = erfa.pmpx(ra, dec, *rates, self.parallax / 1e3, 0.0, years, earth)
        to_east, to_north = erfa.tpxev(erfa.s2c(ra, dec), star)
        return (to_north + 1j * to_east) / _MAS / 1e3


def _mass(value: Any) -> float:
    mass = checks.positive(value, "mass", u.solMass)
    if not _LEAST_MASS <= mass <= _MOST_MASS:
        raise ValueError(f"mass is {mass:g}, which no star has. Give it in solar masses.")
    return mass


def _parallax(value: Any) -> float:
    if isinstance(value, u.Quantity) and value.unit.is_equivalent(u.pc):
        value = value.to(u.mas, u.parallax())
    parallax = checks.positive(value, "parallax", u.mas)
    if parallax > _MOST_PARALLAX:
        raise ValueError(f"parallax is {parallax:g} mas, and no star is that near. Give it in mas.")
    if parallax < _LEAST_PARALLAX and not isinstance(value, u.Quantity):
        raise ValueError(
            f"parallax is {parallax:g} mas, which looks like arcsec. If so, give "
            f"{1e3 * parallax:g}. For a star that far, give an astropy quantity."
        )
    return parallax


def _coordinates(value: Any) -> tuple[float, float]:
    pair = checks.items(value, "coordinates", 2, "(right ascension, declination) in degrees")
    if all(isinstance(own, str) for own in pair):
        in_hours = any(sign in pair[0].strip() for sign in ": h")
        try:
            star = SkyCoord(*pair, unit=(u.hourangle if in_hours else u.deg, u.deg))
        except ValueError:
            raise ValueError(
                f"The coordinates {' '.join(pair)!r} are no place on the sky. Give degrees, or "
                "write them as 05:47:17.1 -51:03:59."
            ) from None
        pair = [star.ra, star.dec]
    ra, dec = (checks.degrees(own, "A coordinate") for own in pair)
    if not (0 <= ra <= 360 and abs(dec) < 90):
        raise ValueError(
            f"The coordinates are ({ra:g}, {dec:g}). Give the right ascension and then the "
            "declination, in degrees."
        )
    return ra, dec


def _proper_motion(value: Any) -> tuple[float, float]:
    pair = checks.items(value, "proper_motion", 2, "(in RA times cos Dec, in Dec) in mas per year")
    east, north = (checks.number(own, "A proper motion", u.mas / u.yr) for own in pair)
    if 0 < np.hypot(east, north) < 1 and not isinstance(pair[0], u.Quantity):
        notify(
            "proper_motion_unit",
            f"Check the unit of the proper motion: ({east:g}, {north:g}) looks like arcsec per "
            "year. Give it in mas per year.",
        )
    return east, north
