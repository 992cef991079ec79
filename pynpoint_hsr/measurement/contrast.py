"""Contrast curves: detection limits by injection and recovery."""

from dataclasses import dataclass, field
from typing import Any, Literal, Unpack

import numpy as np
from numpy.typing import ArrayLike
from scipy import ndimage, special

from ..core import checks, unit_slips
from ..core.checks import Count, Positions, Scalar
from ..core.geometry import to_xy
from ..core.notices import Notice, notify, records_notices
from ..core.settings import Settings, choice, takes_settings
from ..core.types import Array
from ..detection.disk_free import frames_to_search
from ..detection.start import search_of
from ..parallel.execution import Execution, Result, run_jobs
from ..parallel.resources import require_memory
from ..parallel.threads import one_blas_thread
from ..sequence.dataset import Dataset, takes_dataset
from ..sequence.injection import check_companions
from ..sequence.preparation import Preparation
from ..sequence.signal import Source
from ..sequence.spectral import check_spectra
from ..sequence.transmission import transmission_at, transmission_map
from .baseline import Baseline
from .contrast_options import check_separations, magnitude_grid, separation_steps, steps
from .crossing import grid_crossing, search_crossing
from .disk_trials import DiskTrials
from .limit_map import spread_limits
from .trials import PCATrials, SearchTrials, Trials, TwoStageTrials

Method = Literal["detection", "two_stage", "pca"]
_MOST_SAMPLES = 500


@dataclass(frozen=True, kw_only=True)
class ContrastCurve:
    """Limits in magnitudes, one for each separation; NaN where the threshold is never crossed.

    Attributes
    ----------
    separation, angle : ndarray
        Where planets were injected, in arcsec and degrees.
    contrast, variance, worst : ndarray
        The limit's mean and variance round the ring, and that of the worst azimuth.
    limits : ndarray
        (separations, angles) limit of each position.
    magnitudes, throughput, score : ndarray or None
        For a grid: its magnitudes, and the (magnitudes, separations) azimuthal means of the
        recovered share of the flux and of -log10 FPF. Else None.
    threshold : float
        In Gaussian σ.
    transmission : ndarray or None
        The coronagraph's at each separation, or None if none was given.
    spectrum : ndarray or None
        For an IFS cube: the planets' flux ratio in each channel, over its mean.
    limit_map, contrast_95 : ndarray or None
        The (y, x) limit of every position between the separations, and for each separation the
        contrast at which 95 % of planets are found. None but for "detection" without a disk.

    Examples
    --------
    >>> np.savetxt("limits.txt", curve.table)
    """

    method: str
    separation: Array
    angle: Array
    contrast: Array
    variance: Array
    worst: Array
    limits: Array = field(repr=False)
    magnitudes: Array | None = field(repr=False)
    throughput: Array | None = field(repr=False)
    score: Array | None = field(repr=False)
    threshold: float
    transmission: Array | None
    settings: dict[str, Any] = field(repr=False)
    notices: tuple[Notice, ...] = field(repr=False)
    spectrum: Array | None = None
    limit_map: Array | None = field(default=None, repr=False)
    contrast_95: Array | None = None

    @property
    def table(self) -> Array:
        """Rows of PynPoint's separation, contrast, variance and FPF, then the worst azimuth."""
        fpf = np.full(len(self.separation), special.ndtr(-self.threshold))
        return np.column_stack([self.separation, self.contrast, self.variance, fpf, self.worst])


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
    separation: Positions,
    *,
    angle: Positions = (0.0, 360.0, 60.0),
    method: Method = "detection",
    threshold: Scalar = 5.0,
    magnitudes: ArrayLike | None = None,
    companions: Positions | None = None,
    pca_number: Count = 20,
    spectrum: Any = None,
    disk: bool = False,
    execution: Execution | None = None,
    **settings: Unpack[Settings],
) -> ContrastCurve:
    """Find how faint a planet can be and still reach the threshold, one injected planet at a time.

    Parameters
    ----------
    cube, parang, psf
        A `Dataset` in place of all three, or these with its keywords.
    separation, angle : (float, float, float)
        (start, stop, step) of the positions in the derotated image; the stop is not included.
    method : str
        "detection" gives the calibrated limit of `detect_planets`. "two_stage" (the paper's) and
        "pca" (PynPoint's) score a signal estimate by its false positive fraction.
    spectrum, disk, execution
        As for `detect_planets`, with one spectrum.
    threshold : float
        In Gaussian σ.
    magnitudes : array_like
        Contrasts to try everywhere, which also gives the tables. None searches for each limit.
    companions : sequence of (float, float, float)
        (separation, position angle, contrast) of companions to subtract first, as they appear in
        the frames.
    pca_number : int
        Number of principal components for "pca": of the references, if there are any.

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
    separations, angles = separation_steps(separation, scale), steps(angle, "angle", checks.degrees)
    sigma, grid = checks.positive(threshold, "threshold"), magnitude_grid(magnitudes)
    known = [Source(r, a, -ratio) for r, a, ratio in check_companions(companions, scale)]
    unit_slips.check_threshold(sigma)
    unit_slips.check_magnitudes([] if grid is None else grid)
    unit_slips.check_magnitudes([-2.5 * np.log10(-source.flux) for source in known])
    n_components = checks.count(pca_number, "pca_number", 0)
    _check_method(chosen, data, spectrum, disk)
    preparation = Preparation.of(data, settings, execution.block)
    checked = preparation.plan.data
    share = transmission_at(checked.transmission, separations)
    assumed = check_spectra(spectrum, np.ones(len(checked.cubes), dtype=bool))[0]
    check_separations(separations, preparation.plan.settings.roi, scale)
    for source in known:
        unit_slips.check_separation(source.separation, scale, checked.shape)
    with one_blas_thread():
        trials, record, scaling = _trials(
            chosen, preparation, known, spectrum, n_components, disk, execution
        )
        rings = [
            [_Position(radius / scale, float(a), scaling * own) for a in angles]
            for radius, own in zip(separations, share, strict=True)
        ]
        throughput = score = None
        if grid is None:
            limits = _search(trials, rings, scaling, sigma, execution)
            contrast, worst = _round_the_ring(limits)
        else:
            tables = _grid(trials, rings, grid, sigma, execution)
            throughput, score, limits, contrast, worst = tables
    _notify(separations, limits, contrast, sigma, grid is not None)
    limits = np.where(np.isfinite(limits), limits, np.nan)
    variance = np.ma.masked_invalid(limits).var(axis=1).filled(np.nan)
    limit_map = contrast_95 = None
    if isinstance(trials, SearchTrials):
        shape = trials.limit_shape(sigma)
        mask = transmission_map(checked.transmission, shape.shape, scale)
        shape += 2.5 * np.log10(np.where(mask > 0, mask, np.nan))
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
        transmission=None if checked.transmission is None else share,
        settings=record,
        notices=(),
        spectrum=None if data.wavelengths is None else assumed,
        limit_map=limit_map,
        contrast_95=contrast_95,
    )


def _trials(
    method: str,
    preparation: Preparation,
    known: list[Source],
    spectrum: Any,
    n_components: int,
    disk: bool,
    execution: Execution,
) -> tuple[Trials, dict[str, Any], float]:
    """Return a method's trials, its settings, and the multiple of the PSF that is 0 mag in them."""
    scale, copies = preparation.plan.data.pixscale, 3.0 * (1 + execution.cpus)
    if method == "detection":
        preparation = preparation.keeping_channels() if disk else preparation
        prepared = frames_to_search(preparation, disk, execution, [one[:2] for one in known])
        require_memory(copies * prepared.frames[:, :_MOST_SAMPLES].nbytes, "A contrast curve")
        own = check_spectra(spectrum, prepared.channels.given)[0]
        record = prepared.observation.settings.record(scale)
        if disk:
            trials = DiskTrials(preparation, prepared, execution, known, spectrum)
            return trials, record | {"disk": True}, 1.0
        search = search_of(preparation, prepared, execution).with_spectrum(own)
        return SearchTrials(search, known, prepared.observation.full_shape), record, 1.0
    scaling = float(preparation.plan.data.scalings[0])
    baseline = Baseline.of(preparation) if method == "pca" else Baseline(preparation.for_stages())
    require_memory(copies * baseline.observation.frames.nbytes, "A contrast curve")
    baseline = baseline.adding(known, scaling)
    record = baseline.observation.settings.record(scale)
    if method == "pca":
        return PCATrials(baseline, n_components), record, scaling
    return TwoStageTrials(baseline.observation, execution), record, scaling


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
    places = np.array([[(own.separation, own.angle) for own in ring] for ring in rings])
    if not isinstance(trials, SearchTrials):
        return np.zeros(places.shape[:2])
    shape = trials.limit_shape(sigma)
    x, y = to_xy(places[..., 0], places[..., 1], shape.shape)
    values = ndimage.map_coordinates(shape, [y, x], order=1, cval=np.nan)
    return np.nan_to_num(values - values[:, :1]).clip(-1, 1)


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


def _notify(
    separations: Array, limits: Array, contrast: Array, sigma: float, on_grid: bool
) -> None:
    def listed(where: Any) -> str:
        return ", ".join(f"{separation:.4g}" for separation in separations[where])

    remedy = "There is too little rotation, light or data for a test there."
    if on_grid:
        remedy = "Give magnitudes on both sides of the limit."
    if np.isnan(contrast).any():
        notify(
            "no_limit",
            f"The threshold of {sigma:g} sigma is never crossed at {listed(np.isnan(contrast))} "
            f"arcsec, so the limit is NaN. {remedy}",
        )
    if (passing := np.isposinf(limits).any(axis=1)).any():
        notify(
            "source_on_ring",
            f"At {listed(passing)} arcsec, a position passes the threshold with no planet added, "
            "and was left out. Subtract known companions with companions=.",
        )
