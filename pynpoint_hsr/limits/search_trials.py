"""The significance that the blind search would give to a fake planet, at a part of its cost."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import ndimage

from ..core.geometry import pad_to, polar_grid, to_xy
from ..core.profiles import by_ring
from ..core.types import Array, Shape
from ..matching.significance import gaussian_sigma, student_level
from ..noise.interface import Focus
from ..parallel.execution import SERIAL
from ..parallel.threads import one_blas_thread
from ..search.passes import Pass
from ..search.search import Search
from ..search.sources import (
    LEAST_LINEARITY,
    SignificanceMaps,
    measure_significance,
    require_tests,
)
from ..sky.source import Sky, Source

_TYPICAL_SNR = 6.0
# Where noise alone nearly reaches the threshold, a planet must still bring this share of it.
_LEAST_SHARE = 0.1
# Within this separation a planet covers so much of its ring that it changes the noise there. Only a
# search from the start shows what it then reaches, so each trial there is one.
_SHORT_RING_IN_FWHM = 0.9
# That search covers the centre out to this many FWHM: the short rings, and their predictors.
_CENTRE_IN_FWHM = 5.5


class SearchTrials:
    """One blind search of the frames, against which fake planets are tested.

    What it finds is subtracted, so that it does not count as noise. The trials can be the shared
    argument of `run_jobs`: they pickle, and `sigma` changes nothing in them.
    """

    @one_blas_thread()
    def __init__(self, search: Search, known: Sequence[Source], full_shape: Shape) -> None:
        blind = whole_search(search, known)
        # Where nobody states the smear, planets get the most that the sources found leave possible.
        self._smear = blind.last.search.sky.most_smear
        self._blind, self._full_shape = blind, full_shape
        require_tests(blind.sigma)
        # A few samples learn their noise from the whole field, which a crop would change.
        self._centre = replace(blind.last.search, execution=SERIAL, sky=Sky())
        if blind.last.matched.filtered.variance is None:
            self._centre = self._centre.within(0.0, _CENTRE_IN_FWHM)
        tested = np.isfinite(blind.noise)
        at_noise = blind.plain_noise / blind.last.per_flux
        self._radii, first = np.unique(polar_grid(search.shape)[0], return_index=True)
        self._log_flux = by_ring(np.median, np.log(at_noise), tested, width=2.0).flat[first]

    def planet(self, separation: float, angle: float, flux: float) -> Source:
        """Return a planet to inject."""
        return Source(separation, angle, flux, smear=self._smear)

    def typical_flux(self, separation: float) -> float:
        """Return a flux that gives some 4 to 6σ at a separation: the start for finding a limit."""
        return _TYPICAL_SNR * float(np.exp(np.interp(separation, self._radii, self._log_flux)))

    def rough_profile(self, radii: Array, threshold: float) -> Array:
        """Return about the limit in magnitudes at some radii; NaN where most of a ring has none.

        On the short rings too, where a planet lies half on pixels that the search does not test.
        """
        blind, angles = self._blind, np.arange(0.0, 360, 5)
        x, y = to_xy(radii[:, None], angles, blind.dof.shape)
        levels = np.ma.masked_invalid(student_level(read_map(blind.dof, x, y), threshold))
        fluxes = np.ma.median(levels, axis=1) * np.exp(
            np.interp(radii, self._radii, self._log_flux)
        )
        tested = (levels.count(axis=1) > len(angles) / 2) & ~self._on_short_ring(radii)
        return -2.5 * np.log10(np.where(tested, fluxes.filled(np.nan), np.nan))

    def rough_rings(self, radii: Array, angles: Array, threshold: float) -> Array:
        """Return the (radii, angles) values of `limit_shape`."""
        shape = self.limit_shape(threshold)
        return read_map(shape, *to_xy(radii[:, None], angles, shape.shape))

    def limit_shape(self, threshold: float) -> Array:
        """Return a map of the limit in magnitudes, but for a constant on each ring.

        A planet must lift the statistic from what the noise gives there to the threshold. What
        its flux adds is sᵀC⁻¹s over the error, which is that error again.
        """
        blind, search, matched = self._blind, self._blind.last.search, self._blind.last.matched
        y, x = np.nonzero(np.isfinite(blind.background))
        needed = needed_rise(blind.background[y, x], blind.dof[y, x], threshold)
        response = np.sqrt(search.paths.totals(matched.variance, x, y))
        shape = np.full(search.shape, np.nan)
        shape[y, x] = -2.5 * np.log10(needed * blind.plain_noise[y, x] / response)
        return pad_to(shape, self._full_shape, np.nan)

    def sigma(self, separation: float, angle: float, flux: float) -> float:
        """Return the σ at the place of a planet of ``flux`` times the PSF; NaN without a test."""
        planet = self.planet(separation, angle, flux)
        if self._on_short_ring(separation) and np.isfinite(self._at(planet)[0][0]):
            return sigma_of(planet, measure_significance(self._centre.adding([planet])))
        ratio, _, dof = self._ratio(planet)
        return float(gaussian_sigma(ratio, dof)[0]) if np.isfinite(ratio[0]) else np.nan

    def is_linear(self, separation: float, angle: float, threshold: float) -> bool:
        """Return whether `share_of_limit` serves a place: a long ring, with little noise."""
        _, background, dof = self._at(Source(separation, angle))
        is_quiet = background[0] < student_level(dof, threshold)[0] / 2
        return bool(is_quiet and not self._on_short_ring(separation))

    def _on_short_ring(self, separation: Any) -> Any:
        return separation < _SHORT_RING_IN_FWHM * self._centre.fwhm

    def share_of_limit(
        self, separation: float, angle: float, flux: float, threshold: float
    ) -> float:
        """Return the share of the way to the threshold that a planet lifts the statistic.

        Unlike its σ, that is nearly proportional to its flux.
        """
        ratio, background, dof = self._ratio(self.planet(separation, angle, flux))
        return float(((ratio - background) / (student_level(dof, threshold) - background))[0])

    def _at(self, planet: Source) -> tuple[Array, ...]:
        """Return the blind search's noise, statistic over that, and degrees of freedom there."""
        blind = self._blind
        x, y = planet.xy(blind.dof.shape)[:, None]
        return tuple(
            read_map(own, x, y) for own in (blind.plain_noise, blind.background, blind.dof)
        )

    @one_blas_thread()
    def _ratio(self, planet: Source) -> tuple[Array, Array, Array]:
        """Return the statistic over its noise with a planet and without, and its freedom.

        The noise model is estimated anew, with the planet in the samples, but only along its path.
        """
        noise, background, dof = self._at(planet)
        if np.isnan(noise[0]):
            return noise, background, dof
        before = self._blind.last.near([planet])
        search, (x, y) = before.search.adding([planet]), planet.xy(before.search.shape)[:, None]
        focus = Focus(search.paths.distance([planet]))
        matched = search.match(search.images, focus=focus, like=before.matched.filtered, blind=True)
        ratio = search.statistic_at(matched.images, matched.variance, x, y) / noise
        linear = background + _TYPICAL_SNR * planet.flux / self.typical_flux(planet.separation)
        # The typical flux is too rough to overrule a planet near the detection limit.
        if linear[0] > 3 * _TYPICAL_SNR:
            ratio = np.maximum(ratio, LEAST_LINEARITY * linear)
        return ratio, background, dof

    @one_blas_thread()
    def recover(self, separation: float, angle: float, flux: float) -> tuple[float, float]:
        """Return `sigma`, and the share of ``flux`` by which the flux fitted there rises."""
        sigma = self.sigma(separation, angle, flux)
        if np.isnan(sigma):
            return sigma, np.nan
        planet = self.planet(separation, angle, flux)
        near = self._blind.last.near([planet])
        lit = Pass(near.search.adding([planet]), near.matched)
        return sigma, fitted_share(lit, planet) - fitted_share(near, planet)


def whole_search(search: Search, known: Sequence[Source]) -> SignificanceMaps:
    """Search the frames, with companions in the sky from the start."""
    sky = search.sky.apart_from(known, search.fwhm)
    search = search.with_sky(replace(sky, sources=(*sky.sources, *known)))
    return measure_significance(search, label="Blind search")


def sigma_of(planet: Source, found: SignificanceMaps) -> float:
    """Return the highest σ of the four pixels round a planet, as a candidate would have it."""
    x, y = (int(value) for value in to_xy(*planet[:2], found.sigma.shape))
    pixels = found.sigma[max(y, 0) : y + 2, max(x, 0) : x + 2]
    return float(np.fmax.reduce(pixels, axis=None, initial=np.nan))


def fitted_share(near: Pass, planet: Source) -> float:
    """Return the flux that is fitted at a planet's place in a pass's images, over its own."""
    search, like = near.search, near.matched.filtered
    x, y = (np.atleast_1d(value) for value in to_xy(*planet[:2], search.shape))
    signal, focus = search.paths.signal([planet]), Focus(search.paths.distance([planet]), True)
    share = 0.0
    for _ in range(2):  # The filter is not quite linear.
        rest = search.images - np.float32(share) * signal
        matched = search.match(rest, signal, focus=focus, like=like)
        found, whole = (
            search.statistic_at(part, matched.variance, x, y)[0]
            for part in (matched.images, matched.signal)
        )
        share += found / whole
    return float(share)


def needed_rise(background: Array, dof: Array, threshold: float) -> Array:
    """Return what a planet must add to a statistic over its noise, to reach a threshold in σ."""
    level = student_level(dof, threshold)
    return np.maximum(level - background, _LEAST_SHARE * level)


def read_map(image: Array, x: Array, y: Array) -> Array:
    """Interpolate linearly among the finite pixels; NaN where they have under half the weight."""
    total, share = (
        ndimage.map_coordinates(values, [y, x], order=1, mode="grid-constant")
        for values in (np.nan_to_num(image), np.isfinite(image).astype(float))
    )
    return total / np.where(share >= 0.5, share, np.nan)
