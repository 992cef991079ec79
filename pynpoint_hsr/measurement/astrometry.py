"""A position's whole error: that of the fit, and those of the instrument's calibration."""

import math
from collections.abc import Sequence

#: Errors of the centre in pixels, of the pixel scale in arcsec and of north in degrees, or None.
Terms = Sequence[float | None]
_TERMS = {
    "the star's centre": "--center-error",
    "the pixel scale": "--pixscale-error",
    "true north": "--north-error",
}


def total_errors(
    separation: float, separation_error: float, angle_error: float, terms: Terms, pixscale: float
) -> tuple[float, float]:
    """Return the errors in arcsec and degrees, with the known terms of the calibration."""
    center, scale, north = (error or 0.0 for error in terms)
    center *= pixscale
    return (
        math.hypot(separation_error, center, separation * scale / pixscale),
        math.hypot(angle_error, math.degrees(center / separation), north),
    )


def missing_terms(terms: Terms) -> dict[str, str]:
    """Return what `total_errors` leaves out, in words, each with the flag that gives it."""
    return {term: _TERMS[term] for term, error in zip(_TERMS, terms, strict=True) if error is None}
