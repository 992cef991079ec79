"""The search's statistic as a flux: what a point source at each position would have."""

from collections.abc import Sequence

import numpy as np

from ..core.geometry import polar_grid
from ..core.types import Array
from ..sequence.signal import Template, stamp_planet
from .response import response_to_flux
from .search import Search
from .sources import SignificanceMaps


def flux_at_noise(search: Search, found: SignificanceMaps) -> tuple[Array, Array]:
    """Return separations, and the log of the flux that raises the statistic by its noise."""
    distance = polar_grid(search.shape)[0]
    tested = np.isfinite(found.noise)
    radii, response = response_to_flux(search, found.images, found.matched, tested)
    noise = [np.nanmedian(found.plain_noise[np.abs(distance - radius) < 1]) for radius in radii]
    return radii, np.log(noise / response)


def restored_image(
    search: Search, found: SignificanceMaps, psfs: Sequence[tuple[Template, float]]
) -> Array:
    """Return the derotated sky in the frames' units, for any kind of data.

    As in radio astronomy's CLEAN, the fitted sources are drawn with the PSF, on top of what the
    search leaves without them. ``psfs`` has each channel's PSF and its scaling.
    """
    radii, log_flux = flux_at_noise(search, found)
    if not len(radii):
        return np.full(search.shape, np.nan)
    peak = np.mean([template.peak * scaling for template, scaling in psfs])
    noise = np.exp(np.interp(polar_grid(search.shape)[0], radii, log_flux))
    template, first = psfs[len(psfs) // 2][0], np.zeros(1, dtype=int)
    image = (found.cleaned / found.plain_noise * noise * peak)[None]
    for separation, angle, flux, _ in found.sources:
        height = np.array([flux * peak / template.peak])
        stamp_planet(image, template, np.zeros(1), separation, angle, height, first)
    return image[0]
