"""Position and contrast of known companions, with errors from planets injected round the ring."""

from dataclasses import dataclass, field, replace
from typing import Any, Unpack

import numpy as np
from numpy.typing import ArrayLike

from ..core import checks
from ..core.checks import Count, Positions
from ..core.geometry import to_xy
from ..core.notices import Notice, notify, records_notices
from ..core.settings import Settings, takes_settings
from ..core.types import Array
from ..dataset.dataset import Dataset, takes_dataset
from ..dataset.injection import inside_region
from ..detection.disk_free import frames_to_search
from ..frames.frames import MIN_FRAMES, Frames
from ..frames.preparation import Preparation
from ..parallel.execution import SERIAL, Execution, Result
from ..parallel.threads import one_blas_thread
from ..sky.mask import Mask, transmission_of_sources
from ..sky.source import Source
from ..two_stage.photometer import Photometer, known_estimate, measure_all
from .injections import MIN_INJECTIONS, calibrate, free_angles, miss
from .search_photometry import Fitted, fit_companions

_OF_TWO_STAGES = ("mode", "solver", "regressor", "n_splits", "alphas", "mirror_radius")
_CAUTION = (
    "Photometry assumes that a companion is at each position, and a wrong hypothesis can draw a "
    "planet that is not there. Use it on detections, such as HSRDetectionModule's."
)


@dataclass(frozen=True, kw_only=True)
class Photometry:
    """One value for each position given; NaN where nothing could be measured.

    Attributes
    ----------
    x, y : ndarray
        In the derotated image, in pixels counted from 0.
    separation, angle, contrast : ndarray
        In arcsec, degrees and magnitudes, with the bias taken off.
    separation_error, angle_error, contrast_error : ndarray
        1σ scatter of the injected planets. The contrast's also holds what is not known of the
        exposures' smear and of the frames' Strehl ratio. The star's flux and centre, the pixel
        scale and true north have errors of their own, which are not included.
    contrast_bias : ndarray
        How much too faint the injected planets read, in magnitudes.
    estimate : ndarray or None
        The hypothesis-based signal estimate, if it was asked for.
    spectra, covariance : ndarray or None
        For an IFS cube: (positions, channels) flux over the star's, which is no magnitude,
        and its (positions, channels, channels) covariance. ``contrast`` is that of the mean.
    transmission : ndarray or None
        The coronagraph's transmission at each position, if the fluxes allow for it.

    Examples
    --------
    >>> hsr.measure_photometry(*data, [], **scales).table.shape
    (0, 8)
    """

    x: Array
    y: Array
    separation: Array
    angle: Array
    contrast: Array
    separation_error: Array
    angle_error: Array
    contrast_error: Array
    contrast_bias: Array
    estimate: Array | None = field(repr=False)
    settings: dict[str, Any] = field(repr=False)
    notices: tuple[Notice, ...] = field(repr=False)
    spectra: Array | None = field(default=None, repr=False)
    covariance: Array | None = field(default=None, repr=False)
    transmission: Array | None = field(default=None, repr=False)

    @property
    def table(self) -> Array:
        """Rows of x, y, separation, angle, contrast, and the errors of the last three."""
        values = self.x, self.y, self.separation, self.angle, self.contrast
        errors = self.separation_error, self.angle_error, self.contrast_error
        return np.column_stack([*values, *errors])


@takes_settings
@takes_dataset
@records_notices
def measure_photometry(
    data: Dataset,
    positions: Positions,
    *,
    n_injections: Count = 16,
    with_estimate: bool = False,
    apply_transmission: bool | None = None,
    disk: bool = False,
    execution: Execution | None = None,
    **settings: Unpack[Settings],
) -> Photometry:
    """Refine the position and contrast of companions, under the search's noise model.

    ``with_estimate`` or a setting of the two stages, such as ``mode`` or ``solver``, selects the
    paper's fit instead. That takes 10 frames or more, of one star at one wavelength.

    Parameters
    ----------
    cube, parang, psf
        A `Dataset` in place of all three, or these with its keywords.
    positions : sequence of (float, float)
        (separation, position angle) of each companion in the derotated image, to half a FWHM.
    n_injections : int
        Planets injected round each companion's ring, for its errors and bias.
    with_estimate : bool
        Whether to make the signal estimate too.
    apply_transmission, disk : bool
        As for `detect_planets`.
    execution : Execution
        Cores, cluster, checkpoints and progress bar.

    Returns
    -------
    Photometry
        Positions in arcsec and degrees and contrasts in magnitudes, with errors.

    Examples
    --------
    >>> planet = hsr.measure_photometry(*data, [(0.35, 60)], n_injections=4, **scales)
    """
    execution = execution or Execution()
    n_injections = checks.count(n_injections, "n_injections", MIN_INJECTIONS)
    check_photometry_mode(settings)
    places = checks.positions(positions, checks.pixel_scale(data.pixscale), least=0)
    preparation = Preparation.of(data, settings, execution.block)
    checked, resolved = preparation.plan.data, preparation.plan.settings
    mask = checked.mask_to_apply(apply_transmission)
    only_adi = data.reference is None and data.wavelengths is None
    by_search = disk or not only_adi or len(checked.parang) < MIN_FRAMES
    if by_search and with_estimate:
        raise ValueError(
            f"The signal estimate takes {MIN_FRAMES} frames or more, of one star at one "
            "wavelength, without disk=True. Leave with_estimate or res_mean_tag out."
        )
    by_search |= not with_estimate and all(settings.get(name) is None for name in _OF_TWO_STAGES)
    solver = "exact" if resolved.solver == "exact" or resolved.regressor is not None else "fast"
    estimate, spectral = None, {}
    with one_blas_thread():
        if by_search:
            observation, scaling = frames_to_search(preparation, disk, execution, places), 1.0
        else:
            preparation.require_room("trials")
            observation, scaling = preparation.for_stages(), checked.scalings[0]
        inside = _check_places(places, observation)
        places = places[inside]
        if by_search:
            fitted = fit_companions(preparation, observation, places, n_injections, execution)
        else:
            fitted = _by_two_stages(observation, places, solver, n_injections, execution)
        if with_estimate:
            real = [one for one in fitted.sources if one.flux > 0]
            estimate = known_estimate(observation, real, solver, execution)
    if data.wavelengths is not None:
        spectral = _spectra(fitted, observation.imaging.channels.given, inside)

    found, bias, error = fitted.sources, fitted.bias, fitted.error
    separation, angle, flux = np.array([one[:3] for one in found]).reshape(-1, 3).T
    separation, angle = separation - bias[:, 0], (angle - bias[:, 1]) % 360
    # Reading too bright comes from noise that a free position and amplitude pick up. That adds to
    # the flux and does not scale it, so it must not shrink the error.
    flux_error = error[:, 2] / np.maximum(1 - np.abs(bias[:, 2]), 1e-3)
    _notify(places, observation.pixscale, flux, flux_error)
    for values in (separation, angle, flux, error, flux_error):
        values[~(flux_error < 1)] = np.nan
    flux_error = np.hypot(flux_error, fitted.imaging_error)
    x, y = to_xy(separation, angle, observation.full_shape)
    throughput = np.where(bias[:, 2] > -1, 1 + bias[:, 2], np.nan)
    measured = {
        "x": x,
        "y": y,
        "separation": separation * observation.pixscale,
        "angle": angle,
        "contrast": -2.5 * np.log10(flux / throughput / scaling),
        "separation_error": error[:, 0] * observation.pixscale,
        "angle_error": error[:, 1],
        "contrast_error": 2.5 / np.log(10) * flux_error,
        "contrast_bias": -2.5 * np.log10(throughput),
    }
    columns = np.full((len(measured), len(inside)), np.nan)
    columns[:, inside] = list(measured.values())
    result = Photometry(
        **dict(zip(measured, columns, strict=True)),
        estimate=estimate,
        settings=observation.settings.record(observation.pixscale)
        | ({} if by_search else {"solver": solver})
        | ({"disk": True} if disk else {}),
        notices=(),
        **spectral,
    )
    return result if mask is None else _behind_coronagraph(result, mask)


def _behind_coronagraph(result: Photometry, mask: Mask) -> Photometry:
    """Return the fluxes that the companions have without the mask."""
    places = np.column_stack([result.separation / mask.pixscale, result.angle])
    share = transmission_of_sources(mask, places)
    # Where the transmission is steep, the separation's error is one of the flux too.
    near, far = (
        np.interp(result.separation + side * result.separation_error, *mask.table.T)
        for side in (-1, 1)
    )
    error = np.hypot(result.contrast_error, 2.5 / np.log(10) * (far - near) / 2 / share)
    contrast = result.contrast + 2.5 * np.log10(share)
    result = replace(result, contrast=contrast, contrast_error=error, transmission=share)
    if result.spectra is None or result.covariance is None:
        return result
    spectra, covariance = result.spectra.T / share, result.covariance.T / share**2
    return replace(result, spectra=spectra.T, covariance=covariance.T)


def spectrum_table(wavelengths: ArrayLike, result: Photometry) -> Array:
    """Return (positions, channels, 3 + channels): wavelength, flux ratio, error and covariance."""
    assert result.spectra is not None and result.covariance is not None
    errors = np.sqrt(np.diagonal(result.covariance, axis1=1, axis2=2))
    columns = np.broadcast_arrays(np.asarray(wavelengths).ravel(), result.spectra, errors)
    return np.concatenate([np.stack(columns, axis=2), result.covariance], axis=2)


def check_photometry_mode(settings: Settings) -> None:
    """Refuse the mode that has no signal model."""
    if settings.get("mode") == "vanilla":
        raise ValueError(
            'Vanilla HSR subtracts most of a planet. For photometry use mode="signal_fitting" or '
            '"signal_masking".'
        )


def _check_places(places: Array, observation: Frames) -> Array:
    """Return which places can be measured."""
    inner, outer = observation.settings.roi
    region = max(inner, observation.fwhm / 2), outer
    inside = inside_region(places, region, observation.pixscale, observation.full_shape)
    x, y = to_xy(places[:, 0], places[:, 1], observation.shape)
    apart = np.hypot(x - x[:, None], y - y[:, None])[np.triu_indices(len(places), 1)]
    if np.any(apart < observation.fwhm / 2):
        raise ValueError("Two positions are within half a FWHM. List each companion once.")
    return inside


def _recover(shared: tuple[Photometer, list[Array]], job: tuple[int, Source]) -> Result:
    (empty, pulls), (i, truth) = shared, job
    return miss(empty.adding([truth]).measure(truth, pulls[i], SERIAL), truth)


def _by_two_stages(
    observation: Frames, places: Array, solver: str, n_injections: int, execution: Execution
) -> Fitted:
    photometer = Photometer.of(observation, solver)
    found, pulls = measure_all(photometer, places, Execution(cpus=execution.cpus))
    empty = photometer.adding([one for one in found if one.flux > 0], -1)
    angles = [free_angles(own, found, observation.fwhm, n_injections) for own in found]
    errors = calibrate(_recover, (empty, pulls), found, angles, execution)
    return Fitted(found, *errors, imaging_error=observation.strehl_error)


def _spectra(fitted: Fitted, given: Array, inside: Array) -> dict[str, Array]:
    """Return spectra and covariances for all positions and channels, NaN where there are none."""
    spectra = np.full((len(inside), len(given)), np.nan)
    covariance = np.full((*spectra.shape, len(given)), np.nan)
    for k, (row, source) in enumerate(zip(np.flatnonzero(inside), fitted.sources, strict=True)):
        if fitted.covariance is None and source.flux > 0:  # a single channel
            spectra[row, given] = source.flux / (1 + fitted.bias[k, 2])
            covariance[row][np.ix_(given, given)] = (source.flux * fitted.error[k, 2]) ** 2
        elif fitted.covariance is not None and source.spectrum:
            spectra[row, given] = source.flux * np.array(source.spectrum)
            covariance[row][np.ix_(given, given)] = fitted.covariance[k]
    return {"spectra": spectra, "covariance": covariance}


def _notify(places: Array, pixscale: float, flux: Array, error: Array) -> None:
    if len(places):
        notify("positions_assumed", _CAUTION)
    for (separation, angle), own_flux, own_error in zip(places, flux, error, strict=True):
        where = f"({separation * pixscale:.4g}, {angle:.4g})"
        if np.isnan(own_flux):
            notify(
                "no_signal_model",
                f"No pixel on the path of {where} has a signal model, so its values are NaN. "
                'It lies on masked pixels, or moves too little for masking: try "signal_fitting".',
            )
        elif not 0 < own_error < 0.2:
            notify(
                "flux_not_significant",
                f"The flux at {where} is less than five times its error: there may be no "
                "companion, and its values are NaN or unreliable.",
            )
