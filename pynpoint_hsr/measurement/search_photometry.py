"""Photometry through the search's own filter: for RDI, few frames and IFS cubes."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from ..core.types import Array
from ..detection.evidence import Part, examine
from ..detection.verdicts import judge, warn_of_doubts
from ..frames.aligned import Prepared
from ..frames.preparation import Preparation
from ..parallel.execution import SERIAL, Execution, Result, locally
from ..psf.template import Source
from ..search.fitting import fit_sources
from ..search.response import confusion, disk_at
from ..search.search import Search
from ..search.start import search_of
from .injections import calibrate, miss
from .spectrum import measure_spectrum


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
            found[i], whole = measure_spectrum(search, found, i)
            covariance[i], (outward, along) = whole[:count, :count], np.sqrt(np.diag(whole)[count:])
            turn = np.degrees(along / found[i].separation)
            error[i] = outward, turn, np.sqrt(covariance[i].mean())
            error[i] /= found[i].flux
    return Fitted(found, np.zeros(error.shape), error, covariance)


def _recover(empty: Search, job: tuple[int, Source]) -> Result:
    truth = job[1]
    return miss(fit_sources(empty, empty.images + empty.paths.signal([truth]), [truth])[0], truth)
