"""What each epoch shows of a source: its σ, its flux and its position, or that it is missing."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..core.types import Array
from ..measurement.astrometry import total_errors
from .epoch import Epoch
from .stack import Stack, combined_score, score_as_sigma

# In σ: an epoch gives a position from the first number on, and shows a source on its own from the
# second.
_MEASURED_FROM, _SHOWN_FROM = 3.0, 4.5
# A source is missing if its flux falls short by the first number of σ in one epoch, or by the
# second in all that do not show it. Two nights' fluxes may differ by the third number anyway.
_SHORT_ALONE, _SHORT_TOGETHER, _FLUX_SCATTER = 3.0, 3.3, 0.15
# Without its best epoch a source must keep this σ, or the others may be noise that a track picked.
_CONFIRMED_FROM = 4.0
# In FWHM: no position is known better than this, however bright the source.
_LEAST_ERROR = 0.02
# What is assumed where a calibration's error is not known: of the centre in FWHM, of the pixel
# scale as a share of it, and of north in degrees.
_USUAL_ERRORS = (0.05, 0.002, 0.15)


@dataclass(frozen=True)
class Sightings:
    """A source in each epoch. Places are north + i·east in arcsec.

    Attributes
    ----------
    places, errors
        Where it is, and the (epochs, 2) errors of the fit in separation and angle. Where an epoch
        is too faint to give a position, that is the track's and the errors are NaN.
    sigma, flux, flux_error
        Each map's value there, NaN where it has none.
    missing
        The mask of the epochs in which it should have shown, and does not.
    confirmed
        Whether more than one epoch shows it.
    """

    places: Array
    errors: Array
    sigma: Array
    flux: Array
    flux_error: Array
    missing: Array
    confirmed: bool


def sight(track: Array, epochs: Sequence[Epoch], stack: Stack) -> Sightings:
    """Examine the epochs along a track. ``stack`` has no data where other sources were found."""
    places, errors = track.copy(), np.full((len(epochs), 2), np.nan)
    for k, epoch in enumerate(epochs):
        places[k], errors[k] = _position(track[k], epoch, stack, k)
    weight = stack.along(places)[1]
    sigma, flux, flux_error = (
        np.where(
            weight > 0,
            [e.read(name, p[None])[0] for e, p in zip(epochs, places, strict=True)],
            np.nan,
        )
        for name in ("sigma", "flux", "flux_error")
    )
    missing = np.zeros(len(epochs), dtype=bool)
    for band in np.unique(stack.bands):
        own = (stack.bands == band) & np.isfinite(sigma)
        missing[own] = _missing(sigma[own], flux_error[own])
    errors[missing], places[missing] = np.nan, track[missing]
    others = ~missing & (np.arange(len(epochs)) != np.argmax(np.nan_to_num(sigma)))
    rest = combined_score(np.nan_to_num(sigma), weight * others, stack.bands)
    confirmed = bool(score_as_sigma(rest, len(stack.units)) >= _CONFIRMED_FROM)
    return Sightings(places, errors, sigma, flux, flux_error, missing, confirmed)


def assumed_errors(place: complex, errors: Array, epoch: Epoch) -> tuple[float, float]:
    """Return a position's whole errors in arcsec and degrees, with usual ones for those unknown."""
    usual = np.multiply(_USUAL_ERRORS, (epoch.fwhm, epoch.pixscale, 1))
    terms = [
        own if given is None else given for given, own in zip(epoch.errors, usual, strict=True)
    ]
    return total_errors(abs(place), errors[0], errors[1], terms, epoch.pixscale)


def _position(near: complex, epoch: Epoch, stack: Stack, k: int) -> tuple[complex, Array]:
    """Return the peak beside a place and its errors, or that place and NaN if there is none."""
    outward, turn = assumed_errors(near, np.zeros(2), epoch)
    reach = epoch.width + 2 * max(outward, np.radians(turn) * abs(near))
    steps = np.linspace(-1, 1, 41)
    offsets = (steps[:, None] + 1j * steps).ravel()
    places = near + reach * offsets[np.abs(offsets) <= 1]
    free = stack.weight[k, *stack.cells(places)] > 0
    heights = np.where(free, np.nan_to_num(epoch.read("sigma", places)), 0)
    peak = places[heights.argmax()]
    if heights.max() < _MEASURED_FROM or abs(peak - near) > 0.95 * reach:
        return near, np.full(2, np.nan)
    error = np.hypot(epoch.width / heights.max(), _LEAST_ERROR * epoch.fwhm * epoch.pixscale)
    errors = np.array([error, np.degrees(error / abs(peak))])
    # The epoch's own search has fitted its candidates to the frames, which is more exact.
    for separation, angle, *own in epoch.sources:
        if abs((fitted := separation * np.exp(1j * np.radians(angle))) - peak) < epoch.width:
            return fitted, np.where(np.isfinite(own), own, errors)
    return peak, errors


def _missing(sigma: Array, error: Array) -> Array:
    """Return which epochs of one filter lack a source that the others show."""

    def shortfall(own: Array, others: Array) -> float:
        if not (own.any() and others.any()):
            return 0.0
        # σ times the error understates a bright source's flux, which errs on the safe side.
        variances = [1 / np.sum(error[part] ** -2.0) for part in (own, others)]
        low, high = (
            np.sum((sigma / error)[p]) * v for p, v in zip((own, others), variances, strict=True)
        )
        return float(
            (high - low) / np.sqrt(sum(variances) + (_FLUX_SCATTER * (high + low) / 2) ** 2)
        )

    shown, faint = sigma >= _SHOWN_FROM, sigma < _SHOWN_FROM
    alone = [shortfall(own, ~own) > _SHORT_ALONE for own in np.eye(len(sigma), dtype=bool)]
    if shortfall(faint, shown) > _SHORT_TOGETHER:
        # An epoch that is too shallow to show the source does not lack it.
        expected = np.mean((sigma * error)[shown]) / error
        return faint & (expected > _SHOWN_FROM) & (sigma < 0.6 * expected)
    return faint & np.array(alone, dtype=bool)
