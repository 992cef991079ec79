"""Maps of Gaussian noise as epochs, and orbits by their elements, apart from the package's own."""

import numpy as np
from astropy import constants
from astropy import units as u
from astropy.coordinates import SkyCoord, get_body_barycentric
from astropy.time import Time
from scipy import ndimage, optimize

from pynpoint_hsr import Detection

START = 59000.0


def on_orbit(elements, years, mass, distance):
    """Return north + i·east in arcsec for (a in au, e, i, ω, Ω, M₀), by Thiele and Innes."""
    a, e, i, periastron, node, start = elements
    means = start + 2 * np.pi * np.sqrt(mass / a**3) * np.asarray(years)
    anomaly = np.array(
        [optimize.brentq(lambda x, m=m: x - e * np.sin(x) - m, m - 1, m + 1) for m in means]
    )
    along, across = np.cos(anomaly) - e, np.sqrt(1 - e**2) * np.sin(anomaly)
    cos, sin = np.cos(periastron), np.sin(periastron)
    first, second = cos + 1j * sin * np.cos(i), -sin + 1j * cos * np.cos(i)
    return a / distance * np.exp(1j * node) * (along * first + across * second)


def behind_the_star(dates, parallax, coordinates, proper_motion):
    """Return where astropy sees, from the star, the far point that it passes at the mean MJD."""
    east, north = np.array(proper_motion) * u.mas / u.yr
    point, times = SkyCoord(*coordinates, unit="deg"), Time(dates, format="mjd", scale="tdb")
    moving = {"pm_ra_cosdec": east, "pm_dec": north, "distance": 1e3 / parallax * u.pc}
    star = SkyCoord(point.ra, point.dec, **moving, obstime=times.mean())
    earth = get_body_barycentric("earth", times)
    # Light reaches the Earth up to 8 minutes before the Sun: 0.16 mas for Barnard's star.
    arrivals = times + earth.dot(point.cartesian) / constants.c
    seen = SkyCoord(star.apply_space_motion(arrivals).cartesian.without_differentials() - earth)
    to_east, to_north = SkyCoord(seen.ra, seen.dec).spherical_offsets_to(point)
    return to_north.arcsec + 1j * to_east.arcsec


def gaussian_epoch(seed, sources=(), size=61, pixscale=0.027, fwhm=4.0, error=1e-4, **labels):
    """Return a `Detection` of white noise behind a matched filter, with (place, flux) sources."""
    blur, steps = fwhm / 2.355, np.arange(size) - (size - 1) / 2
    noise = np.random.default_rng(seed).standard_normal((size, size))
    sigma = ndimage.gaussian_filter(noise, blur, mode="wrap") * 2 * np.sqrt(np.pi) * blur
    grid = steps[:, None] - 1j * steps
    for place, flux in sources:
        sigma += flux / error * np.exp(-(np.abs(grid - place / pixscale) ** 2) / (4 * blur**2))
    sigma[(np.abs(grid) < 1.5 * fwhm) | (np.abs(grid) > size / 2)] = np.nan
    maps = {"flux": sigma * error, "flux_error": 0 * sigma + error, "labels": labels}
    return Detection(sigma, sigma, (), None, None, 5.0, fwhm, pixscale, {}, (), **maps)


def places_of(candidate):
    """Return a combined candidate's places as north + i·east."""
    return candidate.separation * np.exp(1j * np.radians(candidate.angle))
