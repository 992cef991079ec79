"""The one fit of point sources: their positions, their fluxes or spectra, and their smear.

The fit ends where the samples less the sources, once filtered, add up to nothing along each
source's path, and have no slope there. All sources are solved for together, so a crowd takes no
more passes through the filter than a pair. See "Fitting the sky" in docs/method.md.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..core.geometry import to_polar
from ..core.order import in_batches
from ..core.types import Array
from ..parallel.execution import stop_if_cancelled
from ..sky.source import Sky, Source
from .groups import gaps, neighbours, source_at, without_conflicts
from .paths import Paths
from .significance import peaks

# Most fits take two or three steps. One that takes this many swings about its solution.
_MOST_STEPS = 10
# A fit ends once a step changes every source's S/N by less than this,
_SETTLED_SNR = 0.8
# or than this many times its root, since a bright source's misfit adds to the noise.
_SETTLED_PER_ROOT = 0.3
# After a step of over this many times that, the noise is learnt anew.
_ANEW_FROM = 4.0
# The step of the numerical derivatives.
_STEP_IN_FWHM = 0.15
# A source moves by at most this much in one step,
_LARGEST_STEP_IN_FWHM = 0.3
# and by at most this much from where it started.
_LARGEST_DRIFT_IN_FWHM = 0.75
# A shorter streak than this changes a flux by under 1 %, so its length is not fitted.
_SHORTEST_STREAK_IN_FWHM = 0.2
# This many other peaks are tried as the core of a source,
_MOST_RIVALS = 3
# up to this far beyond the PSF's lobes.
_RIVALS_WITHIN_FWHM = 2.5
# The signals of several unknowns share a pass through the filter. For speed and memory alone.
_VALUES_PER_PASS = 45_000_000
# Steps outward and along the ring, at which a sum and its derivatives are read.
_STENCIL = np.array([(0, 0), (1, 0), (-1, 0), (0, 1), (0, -1)]).T
# `Source.smear` before a source shows it. Frames are mostly either snapshots, or exposed without a
# pause, so either end has 40 % of the probability.
_SMEARS = np.linspace(0, 1, 101)
_SMEAR_PRIOR = np.where(_SMEARS % 1 == 0, 0.4, 0.2 / 99)


class Response(NamedTuple):
    """Filtered samples and signals, correlated with the PSF, and a sample's (y, x) variance."""

    images: Array
    signals: Sequence[Array]
    variance: Array


#: Filters the samples less some sources, and passes signals through the same filter. Unless the
#: last argument is true, it may keep what it has learnt of the noise.
Filter = Callable[[Sequence[Source], Iterable[Array], bool], Response]


class Fit(NamedTuple):
    """The sky, each source's S/N, and the share of each flux that the smear leaves uncertain."""

    sky: Sky
    snr: Array
    smear_errors: Array


@dataclass(frozen=True)
class Equations:
    """The linear equations for a change to some sources.

    A source's unknowns are the flux of each of the (pieces, channels) of ``basis``, or without one
    of its own spectrum. Three more follow, each times its flux: its shifts outward and along the
    ring, and half of the variance that a streak adds along the ring.
    """

    paths: Paths
    sources: Sequence[Source]
    basis: Array | None = None

    @property
    def places(self) -> Array:
        """(2, sources, 1) of the separations and the angles."""
        return np.transpose([source[:2] for source in self.sources])[:, :, None]

    @property
    def spectra(self) -> Array:
        """(sources, channels)."""
        return np.array([self.paths.spectrum_of(source) for source in self.sources])

    @cached_property
    def pieces(self) -> Array:
        """(sources, pieces, channels) of the spectra whose fluxes are fitted."""
        if self.basis is None:
            return self.spectra[:, None]
        return np.repeat(self.basis[None], len(self.sources), axis=0)

    @cached_property
    def amounts(self) -> Array:
        """(sources, pieces): how much of each piece makes up each spectrum."""
        if self.basis is None:
            return np.ones((len(self.sources), 1))
        return np.linalg.lstsq(self.basis.T, self.spectra.T)[0].T

    def sums(self, images: Array, places: Array | None = None) -> Array:
        """Return the right sides, as (sources, unknowns, places), at (2, sources, places)."""
        paths = self.paths
        sums = paths.sums_at(images, *self._around(self.places if places is None else places))
        sums = (sums.T * paths.channels.gains / paths.channels.gains.max()).T
        fluxes = np.einsum("nkc,cnp->nkp", self.pieces, sums[..., 0])
        derivatives = np.einsum("nc,cnps->nps", self.spectra, sums) @ self._differences
        return np.concatenate([fluxes, np.moveaxis(derivatives, 2, 1)], axis=1)

    def set_up(self, respond: Filter, anew: bool = True) -> tuple[Array, Response]:
        """Return the (sources, unknowns, sources, unknowns) matrix, and the filtered samples.

        Sources that are no neighbours share a signal. A filtered signal moves with its source, so
        the columns of the shifts and the streak are its derivatives. They take signals of their own
        only where a hole or an edge cuts a source, since that stays in place.
        """
        paths, close = self.paths, neighbours(self.sources, self.paths)
        # A source that is off the data shows so little that any other's wings would outweigh it.
        off = ~paths.on_data(*np.transpose([own.xy(paths.field.shape) for own in self.sources]))
        close |= off | off[:, None]
        (count, n_pieces), distances = self.amounts.shape, gaps(self.sources, paths)
        n_signals = n_pieces + 3 * paths.cuts(self.sources)
        jobs = [(group, k) for group in without_conflicts(close) for k in range(n_signals)]
        size = len(paths.channels) * len(paths.parang) * paths.usable.size
        matrix = np.zeros((count, n_pieces + 3) * 2)
        for batch in in_batches(jobs, max(1, _VALUES_PER_PASS // size)):
            stop_if_cancelled()
            signals = (paths.signal(self._unit_change(group, k)) for group, k in batch)
            response, anew = respond(self.sources, signals, anew), False
            for (group, k), filtered in zip(batch, response.signals, strict=True):
                # What a source sees of a group's signal is put down to its nearest member.
                nearest = np.array(group)[np.argmin(distances[:, group], axis=1)]
                nearest[group] = group
                i = np.flatnonzero(close[np.arange(count), nearest])
                j, sums = nearest[i], self.sums(filtered, self._around(self.places)[:, :, 0])[i]
                matrix[i, :, j, k] = sums[..., 0]
                if n_signals == n_pieces:
                    slopes = sums @ self._differences * (-1, -1, 1)
                    matrix[i, :, j, n_pieces:] += self.amounts[j, k, None, None] * slopes
            response = response._replace(signals=())  # They may be large.
        return matrix / paths.unit_flux, response

    def _unit_change(self, group: list[int], unknown: int) -> Iterator[Source]:
        """Yield sources that add up to what an unknown of each member adds, at the unit flux."""
        n_pieces, step = self.amounts.shape[1], _STEP_IN_FWHM * self.paths.fwhm
        for j in group:
            source = self.sources[j]._replace(flux=self.paths.unit_flux)
            if unknown < n_pieces:
                yield source._replace(spectrum=tuple(self.pieces[j, unknown]))
                continue
            for shift, share in zip(
                _STENCIL.T, self._differences[:, unknown - n_pieces], strict=True
            ):
                yield source.moved(step * shift)._replace(flux=share * source.flux)

    def changed(self, steps: Array) -> list[Source]:
        """Return the sources after (sources, unknowns) steps. One without light stays in place."""
        sources, n_pieces = [], steps.shape[1] - 3
        for source, step, amounts in zip(self.sources, steps, self.amounts, strict=True):
            flux = source.flux + step[0]
            if self.basis is not None:
                fluxes = (source.flux * amounts + step[:n_pieces]) @ self.basis
                flux = fluxes.mean()
                source = source._replace(spectrum=tuple(fluxes / flux)) if flux > 0 else source
            shift = step[n_pieces:-1] / flux if flux > 0 else np.zeros(2)
            shift = _at_most(shift, min(_LARGEST_STEP_IN_FWHM * self.paths.fwhm, source[0] / 2))
            sources.append(source.moved(shift)._replace(flux=float(flux)))
        return sources

    def _around(self, places: Array) -> Array:
        """Return (2, ..., 5) places on the `_STENCIL` round (2, ...) of separation and angle."""
        separation, angle = places[..., None]
        outward, along = _STEP_IN_FWHM * self.paths.fwhm * _STENCIL
        return np.array([separation + outward, angle + np.degrees(along / separation)])

    @property
    def _differences(self) -> Array:
        """(5, 3) weights for the slopes outward and along the ring, and the curvature along it."""
        weights = np.array([(0, 1, -1, 0, 0), (0, 0, 0, 1, -1), (-2, 0, 0, 1, 1)]).T
        step = _STEP_IN_FWHM * self.paths.fwhm
        return weights / (2 * step, 2 * step, step**2)


def fit_sources(
    paths: Paths,
    respond: Filter,
    starts: Sequence[Source],
    basis: Array | None = None,
    fit_smear: bool = True,
    most_steps: int | None = None,
) -> Fit:
    """Fit sources that start within half a FWHM of their places. ``basis`` is as in `Equations`."""
    sources, change = list(starts), np.inf
    if not sources:
        return Fit(Sky(), np.empty(0), np.empty(0))
    streaks = _streaks(paths, sources) * fit_smear
    if streaks.any():  # All share it, and a fit that was made before knows it best.
        smear = max(sources, key=lambda source: source.flux).smear
        sources = [source._replace(smear=smear) for source in sources]
    before, shares = np.zeros(len(sources)), np.ones(len(sources))
    for _ in range(most_steps or _MOST_STEPS):
        equations = Equations(paths, sources, basis)
        step = _Step(equations, *equations.set_up(respond, change > _ANEW_FROM), streaks)
        # A source that swings about its solution takes half steps from then on.
        shares[step.steps[:, 0] * before < -(before**2) / 2] /= 2
        before = step.steps[:, 0] * shares
        pairs = zip(equations.changed(step.steps * shares[:, None]), starts, strict=True)
        better = [_near(source, start, paths.fwhm) for source, start in pairs]
        better = [s._replace(smear=step.smear) for s in better] if streaks.any() else better
        change, sources = step.largest_change(better), better
        if change < 1:
            break
    fluxes = np.array([source.flux for source in sources])
    errors = np.abs(step.flux_per_smear) * step.smear_error / np.where(fluxes > 0, fluxes, np.inf)
    most_smear = min(step.smear + 2 * step.smear_error, 1.0) if streaks.any() else 1.0
    return Fit(Sky(tuple(sources), most_smear), fluxes * step.snr_per_flux, errors)


def likeliest_core(
    paths: Paths, filter_for: Callable[[Sequence[Source]], Filter], peak: Source, statistic: Array
) -> Source:
    """Return the likeliest place of the source that makes a peak in a map of the statistic.

    A lobe of the PSF on a dark part of the star's pattern can stand higher than its core on a
    bright one, and so can a ring whose core is off the data. The likelihood tells them apart.
    """
    x, y = np.rint(peak.xy(paths.field.shape)).astype(int)
    reach = paths.template.lobes + _RIVALS_WITHIN_FWHM * paths.fwhm
    highest = peaks(statistic, float(statistic[y, x]) / 2, paths.fwhm)
    nearby = (source_at(paths, *own) for own in highest)
    rivals = [peak, *[own for own in nearby if 1 < own.distance(peak) < reach][:_MOST_RIVALS]]
    if len(rivals) == 1:
        return peak
    equations = Equations(paths, rivals)
    matrix, response = equations.set_up(filter_for(rivals))
    sums = equations.sums(response.images)[:, :3, 0]  # of the flux and the two shifts
    gains = [own @ np.linalg.lstsq(matrix[k, :3, k, :3], own)[0] for k, own in enumerate(sums)]
    return rivals[int(np.argmax(gains * (sums[:, 0] > 0)))]


def _streaks(paths: Paths, sources: Sequence[Source]) -> Array:
    """Return the variance, in pixels², that a smear of 1 adds to each source, if that matters."""
    variance = np.average(paths.open_smear, weights=paths.weights**2)
    streaks = variance * np.radians([source.separation for source in sources]) ** 2
    return np.where(12 * streaks > (_SHORTEST_STREAK_IN_FWHM * paths.fwhm) ** 2, streaks, 0.0)


class _Step:
    """One solution of the `Equations`, in which all sources have the same smear."""

    def __init__(
        self, equations: Equations, matrix: Array, response: Response, streaks: Array
    ) -> None:
        self._equations, paths, (count, n_unknowns) = equations, equations.paths, matrix.shape[:2]
        sources, each, flux = equations.sources, np.arange(count), slice(n_unknowns - 3)
        fluxes = np.array([max(source.flux, 0) for source in sources])
        x, y = np.transpose([source.xy(paths.field.shape) for source in sources])
        variance = np.maximum(paths.totals(response.variance, x, y), 1e-300)
        own = matrix[each, flux, each, flux].sum(axis=(1, 2))
        self.snr_per_flux = np.maximum(own, 0) / np.sqrt(variance)
        # Each source's equations are weighted so that they are those of a likelihood.
        weights = np.outer(np.maximum(own, 0) / variance, np.ones(n_unknowns))
        matrix = (matrix * weights[:, :, None, None]).reshape(weights.size, -1)
        sums = (equations.sums(response.images)[:, :, 0] * weights).ravel()
        # The filter does not respond to a source that is off the data, which so stays as it is.
        free = (np.arange(weights.size) % n_unknowns < n_unknowns - 1) & (matrix.diagonal() > 0)
        smear = np.outer(fluxes * streaks / 2, np.eye(n_unknowns)[-1]).ravel()
        scales, solution = matrix.diagonal()[free] ** -0.5, np.zeros((2, weights.size))
        scaled = matrix[np.ix_(free, free)] * np.outer(scales, scales)
        right = np.array([sums, matrix @ smear])[:, free] * scales
        solution[:, free] = np.linalg.lstsq(scaled, right.T, 1e-6)[0].T * scales
        # What is left of the streaks' equations, once all else has adapted, shows the smear.
        information = max(smear @ matrix @ (smear - solution[1]), 0)
        slope = smear @ (sums - matrix @ solution[0]) if information else 0.0
        changes = _SMEARS - sources[0].smear
        logs = slope * changes - information * changes**2 / 2
        chances = _SMEAR_PRIOR * np.exp(logs - logs.max())
        self.smear = float(np.average(_SMEARS, weights=chances))
        self.smear_error = float(np.sqrt(np.average((_SMEARS - self.smear) ** 2, weights=chances)))
        steps, per_smear = solution.reshape(2, count, n_unknowns)
        self.steps = steps - (self.smear - sources[0].smear) * per_smear
        self.flux_per_smear = np.einsum("nk,nkc->nc", per_smear[:, flux], equations.pieces).mean(1)

    def largest_change(self, better: Sequence[Source]) -> float:
        """Return the largest step to the ``better`` sources, over that at which a fit ends."""
        paths, changes = self._equations.paths, []
        for old, new in zip(self._equations.sources, better, strict=True):
            step = new.flux * paths.spectrum_of(new) - old.flux * paths.spectrum_of(old)
            moved = 2 * abs(new.flux) * new.distance(old) / paths.fwhm
            changes.append(np.sqrt(np.mean(step**2)) + moved)
        snr = self.snr_per_flux * np.abs([source.flux for source in better])
        settled = np.maximum(_SETTLED_SNR, _SETTLED_PER_ROOT * np.sqrt(snr))
        return float(np.max(changes * self.snr_per_flux / settled))


def _near(source: Source, start: Source, fwhm: float) -> Source:
    """Return a source, pulled back to where it started if it has drifted too far."""
    distance, limit = source.distance(start), _LARGEST_DRIFT_IN_FWHM * fwhm
    if distance <= limit:
        return source
    x, y = start.xy((1, 1)) + (source.xy((1, 1)) - start.xy((1, 1))) * limit / distance
    separation, angle = to_polar(x, y, (1, 1))
    return source._replace(separation=float(separation), angle=float(angle))


def _at_most(vector: Array, length: float) -> Array:
    return vector * length / max(float(np.hypot(*vector)), length)
