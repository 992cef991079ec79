"""Blind detection: a significance map, its candidates, and a null check on the same frames."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Unpack

import numpy as np

from ..core import checks, unit_slips
from ..core.checks import Scalar
from ..core.geometry import polar_grid
from ..core.masks import annulus
from ..core.notices import notify, records_notices
from ..core.settings import Settings, takes_settings
from ..core.types import Array
from ..dataset.dataset import Dataset, takes_dataset
from ..dataset.spectral import check_spectra
from ..frames.frames import Frames
from ..frames.preparation import Preparation
from ..matching.significance import GUARD, SIGNIFICANT, best_of, highest_nearby
from ..parallel.execution import Execution
from ..parallel.threads import one_blas_thread
from ..search.flux import flux_maps
from ..search.passes import Pass
from ..search.search import Search
from ..search.sources import SignificanceMaps, measure_significance, require_tests
from ..search.start import search_of
from ..sky.mask import Mask, transmission_map, transmission_of_sources
from ..sky.source import Sky
from .candidates import Vetted, list_candidates, warn_of_hidden_sources
from .disk_free import frames_to_search
from .few_frames import warn_of_speckles
from .null import null_paths, warn_of_dips, warn_of_null
from .result import Detection
from .ridges import warn_of_extended_light
from .sign import warn_of_sign
from .verdicts import POINT_SOURCE, PSF_ACCURACY, warn_of_doubts

_SETTINGS = ("roi", "predictor_radius", "exclusion_radius", "binning", "max_correlation", "solver")


@takes_settings
@takes_dataset
@records_notices
def detect_planets(
    data: Dataset,
    *,
    threshold: Scalar = 5.0,
    null_check: bool = True,
    spectrum: Any = None,
    apply_transmission: bool | None = None,
    image: bool = False,
    disk: bool = False,
    flux_map: bool = True,
    execution: Execution | None = None,
    **settings: Unpack[Settings],
) -> Detection:
    """Search ADI, RDI or IFS data for planets, with the same test at every position.

    Of the shared settings the search uses ``roi``, ``binning``, ``max_correlation``,
    ``predictor_radius`` (here 4 FWHM by default, round the mirror image too) and
    ``exclusion_radius`` (here 0). The others are checked, and have no effect.

    Parameters
    ----------
    cube, parang, psf
        A `Dataset` in place of all three, or these with its keywords.
    threshold : float
        The significance, in σ, from which a peak is a candidate. It does not change the maps.
    null_check : bool
        Whether to search again with the angles negated, so that no real source adds up. With
        references, some of those play the target instead.
    spectrum : array_like
        The planet's flux over the star's in each channel, at any scale, or a list of such spectra.
        None: equal in all. A contrast is that of the mean over the channels.
    apply_transmission : bool
        Fluxes allow for the coronagraph wherever its ``transmission`` is known. False gives them
        as they are behind the mask, and True refuses data without a transmission.
    image : bool
        Whether to make `Detection.image` too.
    disk : bool
        Whether to fit extended light together with the point sources, and take it out first.
    flux_map : bool
        Whether to make `Detection.flux` and its error, which `combine_epochs` needs. These or
        ``image`` take one more pass through the noise model.
    execution : Execution
        Cores, cluster, checkpoints and progress bar.

    Returns
    -------
    Detection
        The maps, the candidates and the null check.

    Warns
    -----
    HSRWarning
        If the null check reaches ``threshold``, negated angles fit better, a candidate does not
        look like a point source, or there is extended light.

    Examples
    --------
    >>> len(hsr.detect_planets(*data, **scales).candidates)
    1
    """
    execution = execution or Execution()
    limit = checks.positive(threshold, "threshold")
    unit_slips.check_threshold(limit)
    preparation = Preparation.of(data, settings, execution.block)
    mask = preparation.plan.data.mask_to_apply(apply_transmission)
    prepared = frames_to_search(preparation, disk, execution)
    rotation = preparation.plan.data.extra_rot
    spectra, references = (
        check_spectra(spectrum, prepared.imaging.channels.given),
        prepared.references,
    )
    with one_blas_thread():
        search = search_of(preparation, prepared, execution)
        # The frames may be large, and the search has its own copy.
        observation = replace(prepared, images=prepared.images[:, :0].copy())
        star, channels = prepared.star, np.flatnonzero(prepared.imaging.channels.given)
        plan = preparation.plan
        psfs = [(template, plan.data.scalings[k]) for k, template in plan.templates.items()]
        labels = plan.data.labels
        del preparation, prepared
        searches = [search.with_spectrum(own) for own in spectra]
        found = _for_each_spectrum(searches)
        sigma, best = _combined(found)
        require_tests(_shown(sigma, observation))
        vetted = list_candidates(observation, found, sigma, best, limit)
        warn_of_sign(observation, searches, found, vetted, rotation)
        warn_of_hidden_sources(observation, found[0], vetted)
        statistic = np.take_along_axis(np.array([own.statistic for own in found]), best[None], 0)[0]
        if flux_map or image:
            template = psfs[len(psfs) // 2][0]
            each = [flux_maps(own, template) for own in found]
            fluxes = np.take_along_axis(np.array(each), best[None, None], 0)[0]
        null_sigma = None
        if null_check:
            null_sigma = _null_check(observation, searches, found, rotation)

    candidates = [one.candidate for one in vetted if not one.ruling.artefact]
    if not disk:
        rest = _without_planets(statistic, found, vetted, search.fwhm)
        # The rings that an inexact PSF leaves of a very bright source are no ridges.
        left = PSF_ACCURACY * highest_nearby(found[0].response, 2 * search.fwhm)
        rest, left = _shown(rest, observation), _shown(left, observation)
        warn_of_extended_light(rest, left, search.fwhm, observation.pixscale)
    _warn_of_verdicts(vetted, channels)
    _warn_of_untested(found[0], observation)
    transmission = None
    if mask is not None:
        places = [(c.separation / observation.pixscale, c.angle) for c in candidates]
        transmission = transmission_of_sources(mask, np.array(places))
        pairs = zip(candidates, 2.5 * np.log10(transmission), strict=True)
        candidates = [replace(c, contrast=c.contrast + float(gain)) for c, gain in pairs]
    null_peak = None
    if null_sigma is not None:
        null_sigma = _shown(null_sigma, observation)
        null_peak = float(np.fmax.reduce(null_sigma, axis=None))
        warn_of_null(null_peak, limit, bool(search.samples.stars.any()))
    warn_of_speckles(candidates, observation.pixscale, search)
    if search.samples.stars.any():
        lowest = np.min([own.sigma for own in found], axis=0)
        reach = search.paths.template.lobes + 4 * search.fwhm
        warn_of_dips(_shown(lowest, observation), observation.pixscale, candidates, reach)
    peak = np.mean([template.peak * scaling for template, scaling in psfs])
    flux, flux_error = (
        _before_the_mask(fluxes, mask, vetted, observation) if flux_map else (None, None)
    )
    record = observation.settings.record(observation.pixscale)
    return Detection(
        statistic=_shown(statistic, observation),
        sigma=_shown(sigma, observation),
        candidates=tuple(candidates),
        null_sigma=null_sigma,
        null_peak=null_peak,
        threshold=limit,
        fwhm=round(search.fwhm, 4),
        pixscale=observation.pixscale,
        settings={name: record[name] for name in _SETTINGS} | ({"disk": True} if disk else {}),
        notices=(),
        references=references,
        rejected=tuple(one.candidate for one in vetted if one.ruling.artefact),
        star=star,
        transmission=transmission,
        image=_shown(fluxes[0] * peak, observation) if image else None,
        flux=flux,
        flux_error=flux_error,
        labels=labels,
    )


def _warn_of_verdicts(vetted: Sequence[Vetted], channels: Array) -> None:
    names, number = [], 0
    for candidate, ruling, *_ in vetted:
        number += not ruling.artefact
        place = f"({candidate.separation:.3g}, {candidate.angle:.0f})"
        names.append(f"{candidate.sigma:.1f} sigma at {place}" if ruling.artefact else f"#{number}")
    warn_of_doubts(names, [v.ruling for v in vetted], [v.evidence for v in vetted], channels)


def _warn_of_untested(found: SignificanceMaps, observation: Frames) -> None:
    """Name a bright source in the region that lies too near the star to be tested."""
    (inner, outer), scale = observation.settings.roi, observation.pixscale
    innermost = polar_grid(found.sigma.shape)[0][np.isfinite(found.sigma)].min()
    for source in found.last.search.untested:
        if inner <= source.separation < min(innermost, outer):
            notify(
                "companion_lost",
                f"A bright spot at ({source.separation * scale:.3g}, {source.angle:.0f}) is no "
                "candidate: it outshines the speckles, but moves too little to tell whether it is "
                "a companion. Measure it in single frames, or give frames of a reference star.",
                separation=source.separation * scale,
            )


def _before_the_mask(
    fluxes: Array, mask: Mask | None, vetted: Sequence[Vetted], observation: Frames
) -> list[Array]:
    """Return maps of flux as they are shown: over the transmission, and without the artefacts."""
    shares = transmission_map(mask, fluxes.shape[1:])
    for one in vetted:
        if one.ruling.artefact:
            shares[_round(one, shares, GUARD * observation.fwhm)] = 0
    return [_shown(own / np.where(shares > 0, shares, np.nan), observation) for own in fluxes]


def _without_planets(
    statistic: Array, found: Sequence[SignificanceMaps], vetted: Sequence[Vetted], fwhm: float
) -> Array:
    """Return the statistic less the sources that look like planets."""
    for one in vetted:
        if one.ruling.verdict == POINT_SOURCE:
            own = found[one.candidate.spectrum]
            core = _round(one, statistic, GUARD * fwhm)
            statistic = np.where(core, own.cleaned, statistic)
    return statistic


def _round(peak: Vetted, image: Array, radius: float) -> Array:
    """Return the mask of an image's pixels within a radius of a peak."""
    return np.hypot(*(np.indices(image.shape).T - peak.place).T) < radius


def _for_each_spectrum(searches: Sequence[Search]) -> list[SignificanceMaps]:
    """Run the searches, which share their first pass through the noise model."""
    if len(searches) == 1:
        return [measure_significance(searches[0])]
    first = None if searches[0].sky.sources else Pass.of(searches[0], "Detection").matched
    return [measure_significance(s, first, f"Spectrum {k}") for k, s in enumerate(searches)]


def _combined(found: Sequence[SignificanceMaps]) -> tuple[Array, Array]:
    """Return the significance of the best spectrum at each position, and which that is."""
    sigmas = np.array([own.sigma for own in found])
    best = np.argmax(np.nan_to_num(sigmas, nan=-np.inf), axis=0)
    noise_maps = np.array([own.background for own in found])
    return best_of(sigmas, noise_maps, found[0].last.search.fwhm), best


def _null_check(
    observation: Frames,
    searches: Sequence[Search],
    found: Sequence[SignificanceMaps],
    extra_rot: float,
) -> Array | None:
    """Repeat the searches along the null's paths, in the images less the sources found.

    An artefact that the search would reject says nothing of its candidates, and is blanked.
    """
    paths = null_paths(searches[0].paths, searches[0].samples.stars, extra_rot)
    if paths is None:
        return None
    maps = []
    for k, own in enumerate(found):
        search, matched = own.last.search, own.last.matched
        null = replace(search, paths=paths, sky=Sky()).with_spectrum(search.paths.spectrum)
        first = replace(
            matched, signals=(), variance=null.variance(matched.images, matched.filtered)
        )
        floor: Any = 0.0
        if own.misfit:  # What a bright source leaves is known to be no noise of the rings.
            response = null.statistic(matched.signal, first.variance, null.paths.covered)
            floor = own.misfit * highest_nearby(response, null.fwhm)
        maps.append(measure_significance(null, first, f"Null check {k}", floor))
    sigma, best = _combined(maps)
    for peak in list_candidates(observation, maps, sigma, best, SIGNIFICANT):
        if peak.ruling.artefact:
            sigma[_round(peak, sigma, searches[0].fwhm)] = np.nan
    return sigma


def _shown(image: Array, observation: Frames) -> Array:
    """Return a map at the size of the input frames, NaN outside the region."""
    region = annulus(image.shape, *observation.settings.roi)
    return observation.uncrop(np.where(region, image, np.nan), np.nan)
