"""One epoch as the combination needs it, whether it comes from a `Detection` or from storage."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations
from typing import Any

import numpy as np
from astropy import units as u
from scipy import ndimage

from ..core import checks
from ..core.geometry import center, polar_grid
from ..core.masks import nearest_filled
from ..core.notices import notify
from ..core.types import Array
from ..detection.result import Detection
from ..io.dates import as_mjd
from .stack import CLIPPED_AT

# In FWHM: the width of a peak lies between these, however rough or smooth a map seems.
_WIDTHS = (0.25, 1.0)
# Maps that correlate by this much are of the same frames.
_SAME_DATA = 0.9
# Epochs of one filter are hardly ever so many times as deep as each other.
_MOST_DEEPER = 30.0
_AB = "(AB)"
#: The labels that hold errors, with their units.
CALIBRATION_ERRORS = {"center_error": u.pixel, "pixscale_error": u.arcsec, "north_error": u.deg}


@dataclass(frozen=True)
class Epoch:
    """The maps and ``labels`` of a `Detection`. ``date`` is an MJD, and ``fwhm`` in pixels.

    ``sources`` has rows of its candidates' separation and angle, and their errors or NaN.
    """

    name: str
    sigma: Array
    flux: Array
    flux_error: Array
    pixscale: float
    fwhm: float
    threshold: float
    sources: Array
    labels: Mapping[str, Any]

    @classmethod
    def of(cls, found: Any, name: str) -> "Epoch":
        """Take them from a `Detection`."""
        if not isinstance(found, Detection):
            raise ValueError(
                f"{name} is a {type(found).__name__}. Give the results of detect_planets."
            )
        if found.flux is None or found.flux_error is None:
            raise without_flux(name, "detect_planets with flux_map=True")
        rows = [(c.separation, c.angle, np.nan, np.nan) for c in found.candidates]
        maps = found.sigma, found.flux, found.flux_error
        scales = found.pixscale, found.fwhm, found.threshold
        return cls(name, *maps, *scales, np.reshape(rows, (-1, 4)), getattr(found, "labels", {}))

    @property
    def date(self) -> float:
        """When it was observed, as an MJD."""
        return float(self.labels["epoch"])

    @property
    def band(self) -> str:
        """The name that epochs share in which a source has one flux."""
        name = " ".join(str(self.labels.get("filter", "")).upper().split())
        return f"{name} {_AB}".strip() if self.labels.get("ab_magnitudes") else name

    @property
    def errors(self) -> tuple[float | None, ...]:
        """Of the centre in pixels, of the pixel scale in arcsec and of north in degrees."""
        return tuple(map(self.labels.get, CALIBRATION_ERRORS))

    @cached_property
    def tested(self) -> Array:
        """The mask of the pixels that have all three values."""
        return np.isfinite(self.sigma + self.flux + self.flux_error) & (self.flux_error > 0)

    @cached_property
    def extent(self) -> tuple[float, float]:
        """The least and the greatest separation that was tested, in arcsec."""
        radii = polar_grid(self.sigma.shape)[0][self.tested] * self.pixscale
        return float(radii.min()), float(radii.max())

    @cached_property
    def width(self) -> float:
        """In arcsec: the σ of a Gaussian that is as sharp as the map's peaks.

        A peak of the matched filter has the shape of its noise's autocorrelation.
        """
        noise = np.where(self.tested, self.sigma.clip(-CLIPPED_AT, CLIPPED_AT), np.nan)
        steps = np.concatenate([np.diff(noise, axis=axis).ravel() for axis in (0, 1)])
        correlation = 1 - np.nanmean(steps**2) / (2 * np.nanvar(noise) + 1e-300)
        pixels = (-2 * np.log(np.clip(correlation, 1e-3, 1 - 1e-6))) ** -0.5
        return float(np.clip(pixels / self.fwhm, *_WIDTHS)) * self.fwhm * self.pixscale

    def read(self, name: str, places: Array) -> Array:
        """Return the map ``name`` at places (north + i·east in arcsec), NaN without a test."""
        y0, x0 = center(self.sigma.shape)
        at = np.array([y0 + places.real / self.pixscale, x0 - places.imag / self.pixscale])
        order = 1 if name == "flux_error" else 3  # A spline could make an error negative.
        values = ndimage.map_coordinates(self._filled[name], at, order=order, mode="nearest")
        share = ndimage.map_coordinates(self.tested * 1.0, at, order=1, mode="grid-constant")
        return np.where(share > 0.5, values, np.nan)

    @cached_property
    def _filled(self) -> dict[str, Array]:
        names = "sigma", "flux", "flux_error"
        return {name: nearest_filled(getattr(self, name), self.tested) for name in names}


def in_ab_magnitudes(band: str) -> bool:
    """Return whether the contrasts of an `Epoch.band` are AB magnitudes."""
    return band.endswith(_AB)


def without_flux(name: str, search: str) -> ValueError:
    """Return the refusal of a result that has no map of flux."""
    return ValueError(
        f"{name} has no map of flux: it is from an earlier release, or none was asked for. Run "
        f"{search} on those frames."
    )


def labelled(epochs: Sequence[Epoch], **given: Any) -> list[Epoch]:
    """Return the epochs with the labels that the user gave: one for all, or one for each."""
    labels = [dict(epoch.labels) for epoch in epochs]
    for name, values in given.items():
        if values is None:
            continue
        many = checks.is_sequence(values) or bool(getattr(values, "shape", ()))
        values = list(values) if many else [values]
        if len(values) == 1 and name != "epoch":
            values *= len(epochs)
        if len(values) != len(epochs):
            raise ValueError(
                f"There are {len(epochs)} results but {len(values)} values of {name}. Give one "
                "for each."
            )
        for own, value in zip(labels, values, strict=True):
            own[name] = value
    for epoch, own in zip(epochs, labels, strict=True):
        if own.get("epoch") is None:
            raise ValueError(f"{epoch.name} has no date. Give the epochs, one for each result.")
        own["epoch"] = as_mjd(own["epoch"])
        for name in CALIBRATION_ERRORS.keys() & own.keys():
            own[name] = checks.error(own[name], name, CALIBRATION_ERRORS[name])
    return [replace(epoch, labels=own) for epoch, own in zip(epochs, labels, strict=True)]


def check_together(epochs: Sequence[Epoch], needs_scale: bool) -> None:
    """Refuse epochs that cannot be combined, and name those that perhaps should not be."""
    if len(epochs) < 2:
        raise ValueError("There is nothing to combine. Give the results of two epochs or more.")
    for epoch in epochs:
        if epoch.tested.sum() < 4 * epoch.fwhm**2:
            raise ValueError(f"{epoch.name} has next to no tested position. Leave it out.")
        if epoch.pixscale == 1 and (needs_scale or any(own.pixscale != 1 for own in epochs)):
            raise ValueError(f"{epoch.name} has lengths in pixels. Search it again with pixscale.")
    for one, other in combinations(epochs, 2):
        if correlation(one, other)[0] > _SAME_DATA:
            raise ValueError(
                f"{one.name} and {other.name} show the same noise, so they are one epoch given "
                "twice. Leave one out."
            )
        if one.band == other.band:
            _check_depths(one, other)
    names = {re.sub(r"[\W_]", "", str(n)).upper(): n for e in epochs if (n := e.labels.get("star"))}
    if len(names) > 1:
        notify(
            "different_stars",
            f"The epochs name different stars: {', '.join(map(str, names.values()))}. Unless "
            "these are names of one star, the result means nothing. Combine each star's epochs on "
            "their own.",
        )


def correlation(one: Epoch, other: Epoch) -> tuple[float, float]:
    """Return how two maps correlate where neither has a source, and the error of that."""
    ours, theirs = one.sigma[one.tested], other.read("sigma", _places(one))
    quiet = (np.abs(ours) < CLIPPED_AT) & (np.abs(theirs) < CLIPPED_AT)
    count = quiet.sum() * one.pixscale**2 / (np.pi * max(one.width, other.width) ** 2)
    if count < 10 or not (ours[quiet].std() and theirs[quiet].std()):
        return 0.0, np.inf
    return float(np.corrcoef(ours[quiet], theirs[quiet])[0, 1]), float(count**-0.5)


def _places(epoch: Epoch) -> Array:
    rows, columns = np.nonzero(epoch.tested)
    y0, x0 = center(epoch.sigma.shape)
    return (rows - y0 - 1j * (columns - x0)) * epoch.pixscale


def _check_depths(one: Epoch, other: Epoch) -> None:
    ratios = other.read("flux_error", _places(one)) / one.flux_error[one.tested]
    ratio = np.nanmedian(ratios) if np.isfinite(ratios).any() else 1.0
    if max(ratio, 1 / ratio) > _MOST_DEEPER:
        notify(
            "epoch_depths_differ",
            f"Check the unit of the fluxes: {one.name} and {other.name} differ in depth by "
            f"{abs(2.5 * np.log10(ratio)):.1f} mag, so one of them hardly counts. If a PSF was "
            "not scaled to the star's flux, give psf_scaling, or give each a filter of its own.",
        )
