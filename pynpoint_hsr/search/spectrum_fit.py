"""Fit a source's spectrum together with its position.

The two go together: on the speckles' scale a source moves outward or inward with the wavelength,
so a slope in its spectrum looks like a shift.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import chain

import numpy as np

from ..core.geometry import to_xy
from ..core.order import in_batches
from ..core.types import Array
from ..noise.interface import Focus
from ..parallel.execution import stop_if_cancelled
from ..psf.template import Source
from .search import Matched, Search

# The bounds of the fit are by judgement.
_MOST_STEPS = 4
# In FWHM: the step of the derivatives, the largest step of a fit, and the step at which it ends.
_DERIVATIVE_STEP, _LARGEST_STEP, _SETTLED = 0.05, 0.2, 0.02
# The signals of several unknowns share a pass through the noise model. For speed and memory alone.
_VALUES_PER_PASS = 45_000_000


@dataclass(frozen=True)
class SpectrumEquations:
    """The linear equations for a change to a source.

    The unknowns are the flux of each of the (pieces, channels) of ``basis``, and shifts outward
    and along the ring, in pixels times the source's flux.
    """

    search: Search
    source: Source
    basis: Array

    def sums(self, images: Array, separation: Array | float, angle: Array | float) -> Array:
        """Return the equations' (unknowns, places) right sides, from matched images."""
        paths, step = self.search.paths, _DERIVATIVE_STEP * self.search.fwhm
        radius, turn = np.broadcast_arrays(np.atleast_1d(separation), angle)
        outward, along = step * np.array([[0, 1, -1, 0, 0], [0, 0, 0, 1, -1]])[:, :, None]
        x, y = to_xy(radius + outward, turn + np.degrees(along / radius), self.search.shape)
        sums = self.search.channel_sums(images, x.ravel(), y.ravel()).reshape(-1, *x.shape)
        sums *= paths.channels.gains[:, None, None]
        own = np.tensordot(paths.spectrum_of(self.source), sums, 1)
        return np.vstack([self.basis @ sums[:, 0], (own[1::2] - own[2::2]) / (2 * step)])

    def models(self) -> list[list[Source]]:
        """Return for each unknown the sources whose sum is its derivative, times the unit flux."""
        step, unit = (
            _DERIVATIVE_STEP * self.search.fwhm,
            self.source._replace(flux=self.search.paths.unit_flux),
        )
        models = [[unit._replace(spectrum=tuple(piece))] for piece in self.basis]
        for shift in step * np.eye(2):
            fluxes = {sign: sign * unit.flux / (2 * step) for sign in (1, -1)}
            models.append([unit.moved(sign * shift)._replace(flux=f) for sign, f in fluxes.items()])
        return models

    def improved(self, matrix: Array, matched: Matched) -> Source:
        """Return the source that solves them, or the same if that has no light."""
        source, fwhm = self.source, self.search.fwhm
        step = np.linalg.lstsq(matrix, self.sums(matched.images, *source[:2])[:, 0], 1e-12)[0]
        fluxes = self.search.paths.fluxes_of(source) + step[:-2] @ self.basis
        if not fluxes.mean() > 0:
            return source
        shift = np.clip(step[-2:] / source.flux, -_LARGEST_STEP * fwhm, _LARGEST_STEP * fwhm)
        spectrum = tuple(fluxes / fluxes.mean())
        return source.moved(shift)._replace(flux=fluxes.mean(), spectrum=spectrum)


def left_sides(
    equations: Sequence[SpectrumEquations], residual: Array, spectra: Array | None = None
) -> tuple[list[Array], Matched]:
    """Return the matrices of sources on separate paths, and the matched images less them all.

    ``spectra`` are those of `Focus`.
    """
    search, columns, like = equations[0].search, [], None
    distance = search.paths.distance(own.source for own in equations)
    focus = Focus(distance, keep_flux=True, spectra=spectra)
    unknowns = list(zip(*(own.models() for own in equations), strict=True))
    for batch in in_batches(unknowns, max(1, _VALUES_PER_PASS // residual.size)):
        stop_if_cancelled()
        signals = (search.paths.signal(chain(*models)) for models in batch)
        matched = search.match(residual, *signals, focus=focus, like=like)
        columns += [
            [own.sums(signal, *own.source[:2])[:, 0] for own in equations]
            for signal in matched.signals
        ]
        matched, like = replace(matched, signals=()), matched.filtered
    return list(np.moveaxis(np.array(columns), 0, 2) / search.paths.unit_flux), matched


def with_own_spectra(search: Search, images: Array, sources: Sequence[Source]) -> list[Source]:
    """Return sources with the piecewise linear spectra whose subtraction leaves least of them.

    They must lie on separate paths.
    """
    if not sources or len(search.paths.channels) == 1:
        return list(sources)
    search = replace(search, images=images).within(max(source.separation for source in sources))
    pieces, spectra = search.paths.pieces(), search.paths.spectra_in_pixels(sources)
    matrices: list[Array] = []
    for _ in range(_MOST_STEPS):
        equations = [SpectrumEquations(search, source, pieces) for source in sources]
        residual = search.images - search.paths.signal(sources)
        if matrices:  # New ones take many passes, and these do for a small step.
            focus = Focus(search.paths.distance(sources), keep_flux=True, spectra=spectra)
            matched = search.match(residual, focus=focus)
            better = [own.improved(m, matched) for own, m in zip(equations, matrices, strict=True)]
            if all(_settled(search, *pair) for pair in zip(sources, better, strict=True)):
                return better
        matrices, matched = left_sides(equations, residual, spectra)
        sources = [own.improved(m, matched) for own, m in zip(equations, matrices, strict=True)]
    return list(sources)


def _settled(search: Search, before: Source, after: Source) -> bool:
    moved = abs(after.separation - before.separation) / search.fwhm
    change = (search.paths.fluxes_of(after) - search.paths.fluxes_of(before)) / before.flux
    return bool(max(moved, np.sqrt(np.mean(change**2)) / 2) < _SETTLED)
