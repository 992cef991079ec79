"""Photometry by the search's own fit, with errors from planets injected round the same ring."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from ..core.types import Array
from ..detection.evidence import Part, examine
from ..detection.verdicts import judge, warn_of_doubts
from ..frames.frames import Frames
from ..frames.preparation import Preparation
from ..parallel.execution import SERIAL, Execution, Result, locally
from ..search.confusion import confusion, disk_at
from ..search.passes import Pass
from ..search.search import Search
from ..search.sources import measure_significance
from ..search.start import search_of
from ..sky.source import Sky, Source
from ..star.strehl import error_of_changes
from .injections import calibrate, free_angles, miss
from .spectrum import measure_spectrum


@dataclass(frozen=True)
class Fitted:
    """Companions, their (companions, 3) bias and error, and the covariance of their spectra.

    ``imaging_error`` is the share of each flux that the smear and the Strehl ratio leave uncertain.
    """

    sources: list[Source]
    bias: Array
    error: Array
    covariance: Array | None = None
    imaging_error: Array | float = 0.0


def fit_companions(
    preparation: Preparation, frames: Frames, places: Array, n_injections: int, execution: Execution
) -> Fitted:
    """Measure the companions near (separation, angle) in pixels and degrees."""
    if not len(places):
        return Fitted([], np.empty((0, 3)), np.empty((0, 3)))
    search = search_of(preparation, frames, locally(execution)).within(places[:, 0].max())
    starts = [Source(r, a, 0.0) for r, a in places]
    # Sources that the user did not list are found and fitted too, or they would count as noise.
    search = measure_significance(search, label=None).last.search
    others = list(Sky(tuple(search.tested)).apart_from(starts, search.fwhm / 2).sources)
    for known in (source for source in search.tested if source not in others):
        starts[np.argmin(list(map(known.distance, starts)))] = known
    search = search.with_sky(Sky(tuple(s for s in search.sky.sources if s not in starts + others)))
    fit = search.fit(starts + others)
    found, real = list(fit.sky.sources[: len(starts)]), [s for s in fit.sky.sources if s.flux > 0]
    empty = search.with_sky(Sky((*search.sky.sources, *real)))
    if len(frames.images) > 1:
        fitted, empty = _with_spectra(empty, found)
    else:
        near = empty.sky.sources, search.fwhm, n_injections, search.paths.covered
        angles, serial = (
            [free_angles(own, *near) for own in found],
            replace(empty, execution=SERIAL),
        )
        fitted = Fitted(found, *calibrate(_recover, (serial, fit.snr), found, angles, execution))
    _vet(empty, [source for source in fitted.sources if source.flux > 0], frames)
    strehl_error, weights = frames.strehl_error, search.paths.weights
    if not np.ptp(frames.imaging.weights[frames.stars == 0]):  # The star's core did not show it.
        strehl_error = max(strehl_error, error_of_changes(weights[weights > 0]))
    fitted = replace(fitted, imaging_error=np.hypot(fit.smear_errors[: len(found)], strehl_error))
    return fitted if search.disk is None else _on_a_disk(fitted, search.disk, search.fwhm)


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


def _vet(empty: Search, sources: list[Source], frames: Frames) -> None:
    """Warn of companions for which the fit of a point source gives a wrong flux."""
    if sources:
        # Each channel has a flux of its own here, so no spectrum can be at fault.
        evidence = [replace(own, channels=Part()) for own in examine(Pass.of(empty), sources)]
        names = [f"({own.separation * frames.pixscale:.3g}, {own.angle:.0f})" for own in sources]
        # The user chose these, so none is rejected.
        rulings = judge(sources, evidence, empty.fwhm, frames.template.lobes)
        rulings = [one._replace(artefact=False) for one in rulings]
        warn_of_doubts(names, rulings, evidence, np.flatnonzero(frames.imaging.channels.given))


def _with_spectra(empty: Search, found: list[Source]) -> tuple[Fitted, Search]:
    """The fit is linear by then, so the noise round the ring serves in place of injections."""
    count = len(empty.paths.channels)
    covariance, error = (
        np.full((len(found), count, count), np.nan),
        np.full((len(found), 3), np.nan),
    )
    for i in np.argsort([-source.flux for source in found]):
        if found[i].flux > 0:
            others = tuple(source for source in empty.sky.sources if source != found[i])
            found[i], whole = measure_spectrum(empty.with_sky(Sky(others)), found[i])
            empty = empty.with_sky(Sky((*others, found[i])))
            covariance[i], (outward, along) = whole[:count, :count], np.sqrt(np.diag(whole)[count:])
            turn = np.degrees(along / found[i].separation)
            error[i] = outward, turn, np.sqrt(covariance[i].mean())
            error[i] /= found[i].flux
    return Fitted(found, np.zeros(error.shape), error, covariance), empty


def _recover(shared: tuple[Search, Array], job: tuple[int, Source]) -> Result:
    """Return an injected planet's miss, as it would be in the noise at its companion's place.

    That noise differs round a ring: with the speckles, a mask, and the share of a path on data.
    """
    (empty, snr), (number, truth) = shared, job
    fit = empty.adding([truth]).fit([truth], fit_smear=False)
    got = fit.sky.sources[0]
    scale = (
        fit.snr[0] / got.flux * truth.flux / snr[number] if min(got.flux, snr[number]) > 0 else 1.0
    )
    return {"miss": scale * miss(got, truth)["miss"]}
