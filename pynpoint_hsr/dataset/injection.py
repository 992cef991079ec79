"""Fake planets, and the (separation, angle, magnitude) lists that describe real ones."""

from dataclasses import replace
from typing import Any

import numpy as np
from astropy import units as u
from numpy.typing import ArrayLike

from ..core import checks, unit_slips
from ..core.checks import Positions, Scalar
from ..core.notices import notify, warning_once
from ..core.types import Array, Shape
from ..psf.measured import prepare_psf
from ..sky.imaging import Imaging
from ..sky.mask import transmission_of_sources
from ..sky.source import Source
from .checked import Checked
from .dataset import Dataset, takes_dataset
from .memory import memory_of
from .spectral import check_spectra


@takes_dataset
def inject_planet(
    data: Dataset,
    position: Positions,
    magnitude: Scalar,
    *,
    spectrum: Any = None,
    apply_transmission: bool | None = None,
) -> Array:
    """Return a copy of the frames with a planet added, as PynPoint's ``FakePlanetModule`` does.

    It is smeared only if the `Dataset` states a ``smear``.

    Parameters
    ----------
    cube, parang, psf
        A `Dataset` in place of all three, or these with its keywords.
    position : (float, float)
        (separation, position angle) in the image derotated with ``extra_rot``.
    magnitude : float
        Contrast to the PSF times ``psf_scaling``. A negative ``psf_scaling`` subtracts the planet.
    spectrum : array_like
        For an IFS cube: as for `detect_planets`. ``magnitude`` is that of the channels' mean.
    apply_transmission : bool
        A coronagraph dims the planet wherever its ``transmission`` is known, unless this is False.

    Returns
    -------
    ndarray
        In the shape and the units of ``cube``.

    Examples
    --------
    >>> cube = hsr.inject_planet(*data, (0.4, 200), 8.0, **scales)
    """
    with warning_once(memory_of(data).warned):
        checked = Checked(data)
        templates = list(map(prepare_psf, checked.psfs))
        mask = checked.mask_to_apply(apply_transmission)
    if spectrum is not None and data.wavelengths is None:
        raise ValueError("A spectrum needs a spectral cube (IFS). Give its wavelengths too.")
    spectra = check_spectra(spectrum, np.ones(len(templates), dtype=bool))
    places = checks.positions(position, checked.pixscale, "position")
    if len(spectra) != 1:
        raise ValueError("A planet has one spectrum. Call once for each planet.")
    if len(places) != 1:
        raise ValueError("position must be one (separation, angle). Call once for each planet.")
    fluxes = spectra[0] * checked.scalings * flux_ratio(magnitude, "magnitude")
    fluxes *= np.nan_to_num(transmission_of_sources(mask, places))
    unit_slips.check_separation(places[0, 0], checked.pixscale, checked.shape)
    unit_slips.check_magnitudes(checks.number(magnitude, "magnitude", u.mag))
    cubes, angles = [], checked.parang - checked.extra_rot
    for cube, template, flux in zip(checked.cubes, templates, fluxes, strict=True):
        frames = np.asanyarray(cube[:])
        if isinstance(frames, np.ma.MaskedArray):
            frames = checks.real_array(frames, "The frames")
        imaging = replace(
            Imaging.of(angles, checked.smear, template, flux, checked.shape), mask=mask
        )
        light = imaging.render(
            [Source(*places[0])], dtype=np.result_type(frames.dtype, np.float32)
        )[0]
        cubes.append(np.add(light, frames, out=light))
    return cubes[0] if data.wavelengths is None else np.array(cubes)


def flux_ratio(magnitude: Any, name: str) -> float:
    """Return the flux ratio of a contrast in magnitudes."""
    return 10 ** (-0.4 * checks.number(magnitude, name, u.mag))


def check_companions(companions: Any, pixscale: float) -> Array:
    """Return rows of separation in pixels, angle and flux ratio. One bare triple is accepted."""
    meaning = "(separation, position angle, contrast in magnitudes)"
    rows = checks.rows([] if companions is None else companions, "A companion", 3, meaning)
    places = checks.positions([row[:2] for row in rows], pixscale, least=0)
    return np.column_stack([places, [flux_ratio(row[2], "A contrast") for row in rows]])


def inside_region(
    places: Array, roi: ArrayLike, pixscale: float, shape: Shape, margin: float = 1e-3
) -> Array:
    """Return which (separation, angle) lie within ``margin`` of a region, all in pixels.

    The others get a warning, since a search may have found them. Off the frames they are errors.
    """
    inner, outer = np.asarray(roi)
    inside = (places[:, 0] >= inner - margin) & (places[:, 0] <= outer + margin)
    for separation, angle in places[~inside]:
        fault = (
            f"The position ({separation * pixscale:.4g}, {angle:.4g}) lies outside the region, "
            f"{inner * pixscale:.4g} to {outer * pixscale:.4g} arcsec"
        )
        if separation > np.hypot(*shape) / 2 or separation < 1:
            raise ValueError(
                f"{fault}. Give (separation in arcsec, position angle in degrees), and check the "
                "pixel scale."
            )
        notify("outside_region", f"{fault}, and is left out. To have it, widen roi.")
    return inside
