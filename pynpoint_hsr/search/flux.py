"""The search's statistic as a flux: what a point source at each position would have."""

import numpy as np
from scipy import special

from ..core.types import Array
from ..psf.template import Template, stamp_planet
from .sources import SignificanceMaps

# A source of so many times its error has that many σ. That is usual for one of several epochs. By
# judgement.
_ERROR_HOLDS_AT = 3.0


def flux_maps(found: SignificanceMaps, template: Template) -> Array:
    """Return (2, y, x): the flux of a point source at each position, and its error.

    As in radio astronomy's CLEAN, the fitted sources are drawn with the PSF, on top of what the
    search leaves without them.
    """
    if np.isnan(found.noise).all():
        return np.full((2, *found.noise.shape), np.nan)
    per_flux = found.last.per_flux
    flux = (found.cleaned / per_flux)[None]
    for source in found.sources:
        stamp_planet(flux, template, np.zeros(1), *source[:2], source.flux / template.peak)
    # Near the star the noise itself is poorly known, which widens the error as Student's t does.
    inverses = np.linspace(1e-6, 0.5, 26)
    widening = special.stdtrit(1 / inverses, special.ndtr(_ERROR_HOLDS_AT)) / _ERROR_HOLDS_AT
    error = found.own_noise / per_flux * np.interp(1 / found.dof, inverses, widening)
    return np.array([flux[0], error])
