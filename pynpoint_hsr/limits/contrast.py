"""Contrast curves: detection limits by injection and recovery."""

from dataclasses import dataclass
from typing import Any, Literal, Unpack

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from ..core import checks, unit_slips
from ..core.checks import Count, Positions, Scalar
from ..core.notices import notify, records_notices
from ..core.settings import Settings, choice, takes_settings
from ..core.types import Array
from ..dataset.dataset import Dataset, takes_dataset
from ..dataset.injection import check_companions
from ..dataset.spectral import check_spectra
from ..detection.disk_free import frames_to_search
from ..frames.preparation import Preparation
from ..parallel.execution import Execution, Result, run_jobs
from ..parallel.threads import one_blas_thread
from ..search.start import search_of
from ..sky.mask import Mask, transmission_map, transmission_of_sources
from ..sky.source import Source
from ..two_stage.trials import TwoStageTrials
from .baseline import Baseline
from .contrast_options import magnitude_grid, steps
from .contrast_result import ContrastCurve
from .crossing import grid_crossing, search_crossing
from .disk_trials import DiskTrials
from .limit_map import WHOLE_RING, spread_limits
from .pca_trials import PCATrials
from .search_trials import SearchTrials
from .separations import choose_radii, given_separations

Method = Literal["detection", "two_stage", "pca"]
Trials = SearchTrials | TwoStageTrials | PCATrials
_ANGLES = (0.0, 360.0, 60.0)
# The default separations are chosen from a grid of this step.
_RADIUS_STEP_IN_PIXELS = 0.25
# Where a coronagraph passes less, the default curve has no point.
_LEAST_TRANSMISSION = 0.01


@dataclass(frozen=True)
class _Position:
    """A place in pixels and degrees, and the multiple of the PSF that is 0 mag there."""

    separation: float
    angle: float
    star: float


@takes_settings
@takes_dataset
@records_notices
def compute_contrast_curve(
    data: Dataset,
    separation: Positions | None = None,
    *,
    angle: Positions | None = None,
    method: Method = "detection",
    threshold: Scalar = 5.0,
    magnitudes: ArrayLike | None = None,
    companions: Positions | None = None,
    pca_number: Count | None = None,
    spectrum: Any = None,
    disk: bool = False,
    apply_transmission: bool | None = None,
    execution: Execution | None = None,
    **settings: Unpack[Settings],
) -> ContrastCurve:
    """Find how faint a planet can be and still reach the threshold, one injected planet at a time.

    Parameters
    ----------
    cube, parang, psf
        A `Dataset` in place of all three, or these with its keywords.
    separation : sequence of float
        Any list, or (start, stop, step) without the stop. Three rising values are a list. None:
        from 0.9 FWHM to the largest circle searched, sampled more closely where the limit bends.
    angle : (float, float, float)
        (start, stop, step) of the position angles in the derotated image. None: six, from which
        the map of the noise carries the mean to the whole ring.
    method : str
        "detection" gives the calibrated limit of `detect_planets`. "pca" judges PCA's image by the
        same test. "two_stage" scores the paper's estimate by its false positive fraction.
    spectrum, disk, apply_transmission, execution
        As for `detect_planets`, with one spectrum.
    threshold : float
        In Gaussian σ.
    magnitudes : array_like
        Contrasts to try everywhere, which also gives the tables. None searches for each limit.
    companions : sequence of (float, float, float)
        (separation, position angle, contrast) of companions to subtract first, as the search or the
        photometry gives them: a coronagraph then dims them as it does the injected planets.
    pca_number : int
        For "pca": the number of principal components to subtract. They are learnt from the
        reference frames if there are any, else from the target's, as in PynPoint. With None, each
        separation gets the number, frames and filter that detect the faintest planets.

    Returns
    -------
    ContrastCurve
        The limit in magnitudes at each separation.

    Examples
    --------
    >>> curve = hsr.compute_contrast_curve(*data, (0.3, 0.5, 0.1), angle=(0, 360, 180), **scales)
    """
    execution, scale = execution or Execution(), checks.pixel_scale(data.pixscale)
    chosen = choice(method, "method", Method)
    angles = steps(_ANGLES if angle is None else angle, "angle", checks.degrees)
    grid = magnitude_grid(magnitudes)
    sigma, listed = checks.positive(threshold, "threshold"), check_companions(companions, scale)
    unit_slips.check_threshold(sigma)
    unit_slips.check_magnitudes([] if grid is None else grid)
    unit_slips.check_magnitudes(-2.5 * np.log10(listed[:, 2]))
    n_components = None if pca_number is None else checks.count(pca_number, "pca_number", 0)
    _check_method(chosen, data, spectrum, disk)
    preparation = Preparation.of(data, settings, execution.block)
    checked, roi = preparation.plan.data, preparation.plan.settings.roi
    mask = checked.mask_to_apply(apply_transmission)
    assumed = check_spectra(spectrum, np.ones(len(checked.cubes), dtype=bool))[0]
    if separation is not None:
        separations = given_separations(separation, roi, scale)
        if mask is not None:
            mask.require_table_at(separations)
    for radius in listed[:, 0]:
        unit_slips.check_separation(radius, scale, checked.shape)
    listed[:, 2] *= np.nan_to_num(transmission_of_sources(mask, listed))
    known = [Source(*row) for row in listed]
    trials: Trials
    with one_blas_thread():
        if chosen == "detection" or separation is None:
            search, record = _search_trials(preparation, known, spectrum, disk, execution)
            trials, scaling = search, 1.0
        if separation is None:
            separations = scale * _default_radii(search, preparation, mask, sigma)
        if chosen != "detection":
            how = chosen, separations / scale, angles, sigma, n_components
            trials, record = _image_trials(preparation, known, *how, execution)
            scaling = float(checked.scalings[0])
        share = np.ones((len(separations), len(angles)))
        share = share if mask is None else mask.on_sky(separations[:, None] / scale, angles)
        rings = [
            [
                _Position(radius / scale, float(a), scaling * t)
                for a, t in zip(angles, own, strict=True)
            ]
            for radius, own in zip(separations, share, strict=True)
        ]
        throughput = score = None
        if grid is None:
            limits = _search(trials, rings, scaling, sigma, execution)
            contrast, worst = _round_the_ring(limits)
            if angle is None:
                contrast += _rest_of_ring(trials, separations / scale, angles, limits, sigma)
                worst = np.minimum(worst, contrast)
        else:
            tables = _grid(trials, rings, grid, sigma, execution)
            throughput, score, limits, contrast, worst = tables
    # The default separations start where a limit may not exist yet, and the NaN says enough.
    if separation is not None or grid is not None:
        _report_missing_limits(separations[np.isnan(contrast)], sigma, grid is not None)
    _report_sources(separations[np.isposinf(limits).any(axis=1)])
    limits = np.where(np.isfinite(limits), limits, np.nan)
    variance = np.ma.masked_invalid(limits).var(axis=1).filled(np.nan)
    limit_map = contrast_95 = numbers = high_passed = None
    if isinstance(trials, PCATrials):
        numbers = np.array([variant.number for variant in trials.chosen.values()])
        high_passed = np.array([variant.high_pass for variant in trials.chosen.values()])
    if isinstance(trials, SearchTrials) and not disk:
        shape = trials.limit_shape(sigma)
        passed = transmission_map(mask, shape.shape)
        shape += 2.5 * np.log10(np.where(passed > 0, passed, np.nan))
        limit_map, contrast_95 = spread_limits(shape, separations / scale, angles, limits)
        contrast_95[np.isnan(contrast)] = np.nan
    return ContrastCurve(
        method=chosen,
        separation=separations,
        angle=angles,
        contrast=contrast,
        variance=np.where(np.isnan(contrast), np.nan, variance),
        worst=worst,
        limits=limits,
        magnitudes=grid,
        throughput=throughput,
        score=score,
        threshold=sigma,
        transmission=None if mask is None else np.interp(separations, *mask.table.T),
        settings=record,
        notices=(),
        spectrum=None if data.wavelengths is None else assumed,
        limit_map=limit_map,
        contrast_95=contrast_95,
        pca_number=numbers,
        pca_high_pass=high_passed,
    )


def _search_trials(
    preparation: Preparation, known: list[Source], spectrum: Any, disk: bool, execution: Execution
) -> tuple[SearchTrials, dict[str, Any]]:
    """Return the search's trials, in which a flux of 1 is 0 mag, and its settings."""
    preparation = preparation.keeping_channels() if disk else preparation
    prepared = frames_to_search(preparation, disk, execution, [one[:2] for one in known])
    record = prepared.settings.record(prepared.pixscale)
    if disk:
        trials = DiskTrials(preparation, prepared, execution, known, spectrum)
        return trials, record | {"disk": True}
    own = check_spectra(spectrum, prepared.imaging.channels.given)[0]
    search = search_of(preparation, prepared, execution).with_spectrum(own)
    return SearchTrials(search, known, prepared.full_shape), record


def _image_trials(
    preparation: Preparation,
    known: list[Source],
    method: str,
    radii: Array,
    angles: Array,
    sigma: float,
    n_components: int | None,
    execution: Execution,
) -> tuple[Trials, dict[str, Any]]:
    """Return the trials of PCA or the two stages, in multiples of the PSF, and the settings."""
    preparation.require_room("trials")
    baseline = Baseline.of(preparation) if method == "pca" else Baseline(preparation.for_stages())
    baseline.require_components(n_components or 0)
    observation = baseline.adding(known, -float(preparation.plan.data.scalings[0])).observation
    record = observation.settings.record(observation.pixscale)
    if method == "pca":
        numbers = [] if n_components is None else [n_components]
        return PCATrials(observation, baseline.library, radii, angles, sigma, numbers), record
    return TwoStageTrials(observation, execution), record


def _default_radii(
    search: SearchTrials, preparation: Preparation, mask: Mask | None, sigma: float
) -> Array:
    """Return radii in pixels that span the rings on which the search has a rough limit."""
    plan, step = preparation.plan, _RADIUS_STEP_IN_PIXELS
    (inner, outer), scale = plan.settings.roi, plan.data.pixscale
    start = max(inner, step, 0 if mask is None else mask.table[0, 0] / scale)
    radii = np.append(np.arange(start, outer - step / 2, step), outer)
    shares = np.ones(len(radii)) if mask is None else np.interp(radii * scale, *mask.table.T)
    shares[shares < _LEAST_TRANSMISSION] = np.nan
    limits = search.rough_profile(radii, sigma) + 2.5 * np.log10(shares)
    if not (tested := np.isfinite(limits)).any():
        raise ValueError(
            "No ring of the region can be tested for most of its length, or passes the "
            "coronagraph. Give the separations, or widen roi."
        )
    return choose_radii(radii[tested], limits[tested], plan.fwhm)


def _check_method(method: str, data: Dataset, spectrum: Any, disk: bool) -> None:
    if method != "detection" and disk:
        raise ValueError(f'The method "{method}" fits no disk. Use "detection", or disk=False.')
    if method != "detection" and (data.wavelengths is not None or spectrum is not None):
        raise ValueError(
            f'The method "{method}" takes one wavelength. Use "detection", or give one channel.'
        )
    if method == "two_stage" and data.reference is not None:
        raise ValueError(
            'The two stages take no reference. Use "detection" or "pca", or give none.'
        )
    if np.ndim(spectrum) > 1 and len(spectrum) > 1:
        raise ValueError("A contrast curve holds for one spectrum. Make one curve for each.")


def _search(
    trials: Trials, rings: list[list[_Position]], scaling: float, sigma: float, execution: Execution
) -> Array:
    """Search one azimuth of each ring, and then the others from there."""
    guesses = [-2.5 * np.log10(trials.typical_flux(r[0].separation) / scaling) for r in rings]
    jobs = [(ring[0], guess, guess, sigma) for ring, guess in zip(rings, guesses, strict=True)]
    first = [r["limit"] for r in run_jobs(_search_job, trials, jobs, execution, "First azimuth")]
    starts = np.where(np.isfinite(first), first, guesses)[:, None] + _expected(trials, rings, sigma)
    jobs = [
        (position, float(start), guess, sigma)
        for ring, own, guess in zip(rings, starts, guesses, strict=True)
        for position, start in zip(ring[1:], own[1:], strict=True)
    ]
    rest = [r["limit"] for r in run_jobs(_search_job, trials, jobs, execution, "Other azimuths")]
    return np.column_stack([first, np.reshape(rest, (len(rings), len(rings[0]) - 1))])


def _expected(trials: Trials, rings: list[list[_Position]], sigma: float) -> Array:
    """Return about how many magnitudes each position's limit lies beyond its ring's first."""
    radii = np.array([ring[0].separation for ring in rings])
    angles = np.array([position.angle for position in rings[0]])
    values = trials.rough_rings(radii, angles, sigma)
    return np.nan_to_num(values - values[:, :1]).clip(-1, 1)


def _rest_of_ring(
    trials: Trials, radii: Array, angles: Array, limits: Array, sigma: float
) -> Array:
    """Return how much deeper each whole ring is, on average, than its places that have ``limits``.

    Six places may lie on bright or dark speckles by chance, which moves their mean by 0.1 mag.
    """
    whole = np.ma.masked_invalid(trials.rough_rings(radii, WHOLE_RING, sigma))
    tried = np.ma.masked_invalid(
        np.where(np.isfinite(limits), trials.rough_rings(radii, angles, sigma), np.nan)
    )
    return (whole.mean(axis=1) - tried.mean(axis=1)).filled(0)


def _search_job(trials: Trials, job: tuple[_Position, float, float, float]) -> Result:
    place, start, typical, threshold = job

    where = place.separation, place.angle
    linear = isinstance(trials, SearchTrials) and trials.is_linear(*where, threshold)

    def sigma_at(magnitude: float) -> float:
        flux = place.star * 10 ** (-0.4 * magnitude)
        if linear and isinstance(trials, SearchTrials):
            return threshold * trials.share_of_limit(*where, flux, threshold)
        return trials.sigma(*where, flux)

    # Relative to the data's noise, so that psf_scaling only shifts the result.
    bounds = typical - 8, typical + 6
    return {"limit": np.array(search_crossing(sigma_at, start, threshold, bounds, linear))}


def _round_the_ring(limits: Array) -> tuple[Array, Array]:
    """Return the mean and the worst limit. One azimuth at which nothing is found spoils both."""
    crossed = np.ma.masked_invalid(limits)
    spoilt = np.isneginf(limits).any(axis=1)
    mean, worst = crossed.mean(axis=1).filled(np.nan), crossed.min(axis=1).filled(np.nan)
    return np.where(spoilt, np.nan, mean), np.where(spoilt, np.nan, worst)


def _grid(
    trials: Trials, rings: list[list[_Position]], grid: Array, sigma: float, execution: Execution
) -> tuple[Array, Array, Array, Array, Array]:
    """Return the two tables, and the limits of each position, the mean score and the least."""
    jobs = [(position, grid) for ring in rings for position in ring]
    results = run_jobs(_grid_job, trials, jobs, execution, "Contrast grid")
    both = np.reshape([result["recovered"] for result in results], (len(rings), -1, len(grid), 2))
    scores = np.ma.masked_invalid(-special.log_ndtr(-both[..., 0]) / np.log(10))
    level = -special.log_ndtr(-sigma) / np.log(10)

    def crossings(table: Any) -> Array:
        filled = table.filled(np.nan)
        return np.apply_along_axis(lambda own: grid_crossing(grid, own, level), -1, filled)

    throughput = np.ma.masked_invalid(both[..., 1]).mean(axis=1).filled(np.nan)
    mean, least = scores.mean(axis=1), scores.min(axis=1)
    return throughput.T, mean.filled(np.nan).T, crossings(scores), crossings(mean), crossings(least)


def _grid_job(trials: Trials, job: tuple[_Position, Array]) -> Result:
    place, grid = job
    fluxes = place.star * 10 ** (-0.4 * grid)
    recovered = [trials.recover(place.separation, place.angle, flux) for flux in fluxes]
    return {"recovered": np.array(recovered)}


def _report_missing_limits(separations: Array, sigma: float, on_grid: bool) -> None:
    remedy = "There is too little rotation, light or data for a test there."
    if on_grid:
        remedy = "Give magnitudes on both sides of the limit."
    if len(separations):
        notify(
            "no_limit",
            f"The threshold of {sigma:g} sigma is never crossed at {_listed(separations)} arcsec, "
            f"so the limit is NaN. {remedy}",
            separations=separations.tolist(),
        )


def _report_sources(separations: Array) -> None:
    if len(separations):
        notify(
            "source_on_ring",
            f"At {_listed(separations)} arcsec, a position passes the threshold with no planet "
            "added, and was left out. Subtract known companions with companions=.",
            separations=separations.tolist(),
        )


def _listed(separations: Array) -> str:
    return ", ".join(f"{separation:.4g}" for separation in separations)
