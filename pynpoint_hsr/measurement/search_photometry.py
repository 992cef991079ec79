"""Photometry through the search's own filter: for RDI, few frames and IFS cubes."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from ..core.geometry import polar_grid
from ..core.types import Array
from ..detection.evidence import Part, examine
from ..detection.fitting import fit_sources
from ..detection.response import confusion, disk_at
from ..detection.search import Matched, Search
from ..detection.spectrum_fit import SpectrumEquations, left_sides, with_own_spectra
from ..detection.start import search_of
from ..detection.verdicts import judge, warn_of_doubts
from ..noise.interface import Focus
from ..parallel.execution import SERIAL, Execution, Result, locally
from ..sequence.aligned import Prepared
from ..sequence.preparation import Preparation
from ..sequence.signal import Source
from .injections import calibrate, free_angles, miss
from .spectral_errors import spectral_covariance

# Noise is sampled on rings this many FWHM from the companion's, at this many angles.
_RING_OFFSETS, _ANGLES = (-0.6, 0.0, 0.6), 96
# The filter must reach this many times as far from that ring as for one source.
_RING_WIDTH = 1.5
# Each step of a spectrum's fit finds about nine tenths of what is left. Under the second share, a
# measurement of that is taken to have failed.
_FURTHER_STEPS, _LEAST_THROUGHPUT = 2, 0.5


@dataclass(frozen=True)
class Fitted:
    """Companions, their (companions, 3) bias and error, and the covariance of their spectra."""

    sources: list[Source]
    bias: Array
    error: Array
    covariance: Array | None = None


def fit_companions(
    preparation: Preparation,
    prepared: Prepared,
    places: Array,
    n_injections: int,
    execution: Execution,
) -> Fitted:
    """Measure the companions near (separation, angle) in pixels and degrees."""
    if not len(places):
        return Fitted([], np.empty((0, 3)), np.empty((0, 3)))
    search = search_of(preparation, prepared, locally(execution)).within(places[:, 0].max())
    found = fit_sources(search, search.images, [Source(r, a, 0.0) for r, a in places])
    fitted = _with_spectra(search, found) if len(prepared.channels) > 1 else None
    real = [source for source in found if source.flux > 0]  # With their spectra, if any.
    cleaned = search.images - search.paths.signal(real)
    _vet(search, real, cleaned, prepared)
    empty, fwhm = replace(search, images=cleaned, execution=SERIAL), search.fwhm
    fitted = fitted or Fitted(
        found, *calibrate(_recover, empty, found, fwhm, n_injections, execution)
    )
    return fitted if search.disk is None else _on_a_disk(fitted, search.disk, fwhm)


def _on_a_disk(fitted: Fitted, disk: Array, fwhm: float) -> Fitted:
    """Return the errors with what the disk under each source may add to its flux."""
    flux = np.array([source.flux for source in fitted.sources])
    # A source whose place is given also takes light from the disk beside it.
    beside = ndimage.maximum_filter(disk, (1, *[2 * round(fwhm) + 1] * 2))
    under, error = disk_at(beside, fitted.sources), fitted.error.copy()
    flux = np.where(flux > 0, flux, np.nan)
    added = confusion(under, error[:, 2] * flux)
    error[:, 2] = np.hypot(error[:, 2], added / flux)
    covariance = None if fitted.covariance is None else (fitted.covariance.T + added**2).T
    return replace(fitted, error=error, covariance=covariance)


def _vet(search: Search, sources: list[Source], cleaned: Array, prepared: Prepared) -> None:
    """Warn of companions for which the fit of a point source gives a wrong flux."""
    if sources:
        # Each channel has a flux of its own here, so no spectrum can be at fault.
        evidence = examine(search, sources, cleaned, search.match(cleaned))
        evidence = [replace(own, channels=Part()) for own in evidence]
        scale = prepared.observation.pixscale
        names = [f"({source.separation * scale:.3g}, {source.angle:.0f})" for source in sources]
        # The user chose these, so none is rejected.
        rulings = judge(sources, evidence, search.fwhm, search.paths.template.lobes)
        rulings = [one._replace(artefact=False) for one in rulings]
        warn_of_doubts(names, rulings, evidence, np.flatnonzero(prepared.channels.given))


def _with_spectra(search: Search, found: list[Source]) -> Fitted:
    """The fit is linear by then, so the noise round the ring serves in place of injections."""
    count = len(search.paths.channels)
    covariance = np.full((len(found), count, count), np.nan)
    error = np.full((len(found), 3), np.nan)
    for i in np.argsort([-source.flux for source in found]):
        if found[i].flux > 0:
            found[i], whole = _with_spectrum(search, found, i)
            covariance[i], (outward, along) = whole[:count, :count], np.sqrt(np.diag(whole)[count:])
            turn = np.degrees(along / found[i].separation)
            error[i] = outward, turn, np.sqrt(covariance[i].mean())
            error[i] /= found[i].flux
    return Fitted(found, np.zeros(error.shape), error, covariance)


def _recover(empty: Search, job: tuple[int, Source]) -> Result:
    truth = job[1]
    return miss(fit_sources(empty, empty.images + empty.paths.signal([truth]), [truth])[0], truth)


def _with_spectrum(search: Search, found: list[Source], i: int) -> tuple[Source, Array]:
    """Return companion ``i`` with a free flux per channel, and the covariance of all unknowns."""
    paths, zooms = search.paths, search.paths.channels.zooms
    images = search.images - paths.signal(s for k, s in enumerate(found) if k != i and s.flux > 0)
    (start,) = with_own_spectra(search, images, [found[i]])
    equations = SpectrumEquations(search, start, np.eye(len(zooms)))
    (matrix,), matched = left_sides([equations], images - paths.signal([start]))
    source, focus = (
        equations.improved(matrix, matched),
        Focus(paths.distance([start]), keep_flux=True),
    )
    # What is left of a source counts as noise and is partly filtered out, so each step falls short.
    for _ in range(_FURTHER_STEPS):
        matched = search.match(images - paths.signal([source]), focus=focus)
        source = replace(equations, source=source).improved(matrix, matched)

    residual, equations = images - paths.signal([source]), replace(equations, source=source)
    radius = polar_grid(search.shape)[0]
    ring = np.abs(radius - np.clip(radius, *(source.separation * np.sort(zooms)[[0, -1]])))
    focus = Focus(ring / _RING_WIDTH, keep_flux=True)
    left = search.match(residual, focus=focus, like=matched.filtered)
    radii = source.separation + search.fwhm * np.array(_RING_OFFSETS)
    places = np.broadcast_arrays(radii, free_angles(source, found, search.fwhm, _ANGLES)[:, None])
    inverse = np.linalg.pinv(matrix)
    noise = inverse @ equations.sums(left.images, places[0].ravel(), places[1].ravel())
    noise /= _throughput(equations, inverse, residual, left)
    return source, spectral_covariance(noise.T, inverse)


def _throughput(
    equations: SpectrumEquations, inverse: Array, residual: Array, before: Matched
) -> float:
    """Return the share of a small error in a spectrum that one step of the fit finds.

    The noise model learns the rest, and so it does of the noise at the empty places. The finished
    fit makes up for that, and has larger errors than those places show.
    """
    search, source = equations.search, equations.source
    signs = np.resize([1.0, -1.0, -1.0, 1.0, 1.0], len(equations.basis))  # of all spectral scales
    error = source._replace(
        flux=search.faint_flux(source.separation, before), spectrum=tuple(signs)
    )
    focus = Focus(search.paths.distance([source]), keep_flux=True)
    lit, dark = (
        search.match(
            residual + search.paths.signal([error]) * side, focus=focus, like=before.filtered
        )
        for side in (1, -1)
    )
    step = inverse @ equations.sums(lit.images - dark.images, *source[:2])[:, 0]
    share = float(np.mean(step[: len(signs)] * signs) / (2 * error.flux))
    return float(np.clip(share, _LEAST_THROUGHPUT, 1))
