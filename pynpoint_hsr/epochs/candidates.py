"""From a track and what the epochs show along it to a candidate with a verdict."""

from collections.abc import Sequence

import numpy as np

from ..core.types import Array
from ..measurement.astrometry import total_errors
from .epoch import Epoch
from .result import BACKGROUND_STAR, COMPANION, MISSING, UNDECIDED, CombinedCandidate
from .sightings import Sightings

# The odds, either way, from which a source is called a companion or a background star.
_DECIDED_FROM = 10.0
# In FWHM of the least sharp epoch: half the side of a stamp.
_STAMP = 3.0


def sky_grid(half_side: float, pixscale: float) -> Array:
    """Return the places of a north-up image's pixels, as north + i·east from its centre."""
    half = int(np.ceil(half_side / pixscale))
    steps = pixscale * np.arange(-half, half + 1)
    return steps[:, None] - 1j * steps


def as_candidate(
    seen: Sightings,
    epochs: Sequence[Epoch],
    pixscale: float,
    sigma: float,
    false_alarm: float,
    odds: float,
) -> CombinedCandidate:
    """Return the candidate, with its stamps at a pixel scale."""
    errors = np.array(
        [
            total_errors(abs(place), own[0], own[1], epoch.errors, epoch.pixscale)
            for place, own, epoch in zip(seen.places, seen.errors, epochs, strict=True)
        ]
    )
    contrasts, heights = {}, {}
    for band in dict.fromkeys(epoch.band for epoch in epochs):
        own = np.equal([e.band for e in epochs], band) & np.isfinite(seen.flux) & ~seen.missing
        weights = seen.flux_error[own] ** -2.0
        flux = np.average(seen.flux[own], weights=weights) if own.any() else 0.0
        contrasts[band] = float(-2.5 * np.log10(flux)) if flux > 0 else np.nan
        heights[band] = flux * np.sqrt(weights.sum())
    stamp = sky_grid(_STAMP * max(epoch.fwhm * epoch.pixscale for epoch in epochs), pixscale)
    pairs = zip(epochs, seen.places, strict=True)
    return CombinedCandidate(
        separation=np.abs(seen.places),
        angle=np.degrees(np.angle(seen.places)) % 360,
        separation_error=errors[:, 0],
        angle_error=errors[:, 1],
        sigma=sigma,
        false_alarm=false_alarm,
        epoch_sigma=seen.sigma,
        contrast=contrasts[max(heights, key=heights.__getitem__)],
        contrasts=contrasts,
        odds=odds,
        verdict=_verdict(odds, bool(seen.missing.any())),
        missing=seen.missing,
        stamps=np.array([epoch.read("sigma", place + stamp) for epoch, place in pairs]),
    )


def _verdict(odds: float, missing: bool) -> str:
    if odds <= 1 / _DECIDED_FROM:
        return BACKGROUND_STAR
    if missing:
        return MISSING
    return COMPANION if odds >= _DECIDED_FROM else UNDECIDED
