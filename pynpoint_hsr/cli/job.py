"""From the flags of ``reduce`` to checked input, before any fit."""

import argparse
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ..conditions.headers import UNKNOWN_TIMES, read_exposures
from ..conditions.one_file import read_conditions
from ..conditions.stored import stored_times
from ..core.types import Array
from ..io.angle_files import named_angles, read_angles
from ..io.lazy_cube import LazyCube, recenter
from ..io.sequence_files import DatabaseCube, open_cube, read_psf
from ..io.spectral_files import SpectralCube, own_wavelengths, read_spectra, read_wavelengths
from ..io.transmission_files import read_transmission
from ..measurement.contrast_options import check_separations, separation_steps
from ..sequence.dataset import Dataset
from ..sequence.preparation import Preparation
from ..sequence.reading import Plan
from ..sequence.transmission import transmission_at
from .arguments import given_settings

_MAX_SEPARATIONS = 8


@dataclass(frozen=True, kw_only=True)
class Job:
    """All that a reduction needs. ``separations`` is (start, stop, step), or None for no limits.

    ``cube`` is the target as it is stored, and ``data`` all that is known of it.
    """

    cube: LazyCube
    data: Dataset
    spectra: Array | None
    settings: dict[str, Any]
    pixscale: float
    threshold: float
    apply_transmission: bool
    pca_number: int | None
    separations: tuple[float, ...] | None
    methods: tuple[str, ...]


def input_files(arguments: argparse.Namespace) -> dict[str, Path]:
    """Return the paths that were given as input, by their flags' names."""
    names = ("cube", "angles", "psf", "conditions", "transmission", "wavelengths", "spectrum")
    files = {name: path for name in names if (path := getattr(arguments, name)) is not None}
    return files | {f"reference_{k}": path for k, path in enumerate(arguments.reference, 1)}


def read_job(arguments: argparse.Namespace, exclude: Iterable[Path]) -> Job:
    """Open the input. ``exclude`` names further files in a folder that hold no frames."""
    cube = open_cube(
        arguments.cube,
        tag=arguments.tag,
        hdu=arguments.hdu,
        center=arguments.center,
        exclude=[*input_files(arguments).values(), *exclude],
        single=bool(arguments.reference),
    )
    data, settings = _dataset(arguments, cube), given_settings(arguments)
    plan = Preparation.of(data, settings).plan
    if data.wavelengths is not None and set(arguments.contrast_methods or ()) - {"detection"}:
        raise ValueError("A spectral cube has limits of the search alone. Leave the others out.")
    if arguments.reference and "two_stage" in (arguments.contrast_methods or ()):
        raise ValueError("The two stages take no reference. Leave that contrast method out.")
    if arguments.apply_transmission and arguments.transmission is None:
        raise ValueError("--apply-transmission needs the table. Add --transmission FILE.")
    number, count = arguments.pca_number, plan.n_frames
    if number is not None and number > count - 2 and not arguments.reference:
        raise ValueError(f"--pca-number is {number}, and there are {count} frames. Lower it.")
    methods = ("detection", "pca") if data.wavelengths is None else ("detection",)
    return Job(
        cube=cube,
        data=data,
        spectra=arguments.spectrum and read_spectra(arguments.spectrum, data.wavelengths),
        settings=settings,
        pixscale=plan.data.pixscale,
        threshold=arguments.threshold,
        apply_transmission=arguments.apply_transmission,
        pca_number=number,
        separations=_separations(arguments, plan),
        methods=tuple(dict.fromkeys(arguments.contrast_methods or methods)),
    )


def _dataset(arguments: argparse.Namespace, cube: LazyCube) -> Dataset:
    wavelengths = _wavelengths(arguments, cube)
    frames = _with_channels(cube, wavelengths, arguments.cube)
    pixscale, conditions = arguments.pixscale or cube.pixscale, None
    parang = cube.parang if arguments.angles is None else read_angles(arguments.angles)
    if parang is None and arguments.tag is None and arguments.cube.is_file():
        parang = named_angles(arguments.cube)
    lacking = {
        "--angles FILE": parang is None,
        "--psf FILE": arguments.psf is None and None in (arguments.psf_tag, arguments.tag),
        "--pixscale ARCSEC": pixscale is None,
    }
    if pixscale is None or any(lacking.values()):
        flags = " ".join(flag for flag, lacks in lacking.items() if lacks)
        raise ValueError(f"These frames also need: {flags}")
    if arguments.conditions is not None:
        times = frame_times(cube) if wavelengths is None else None
        conditions = read_conditions(arguments.conditions, frames.shape[-3], times)
    references = [
        _with_channels(_open_reference(arguments, path, cube), wavelengths, path)
        for path in arguments.reference
    ]
    return Dataset(
        frames,
        parang,
        _read_psf(arguments, cube),
        pixscale=pixscale,
        psf_scaling=arguments.psf_scaling or 1.0,
        extra_rot=arguments.extra_rot,
        reference=references or None,
        wavelengths=wavelengths,
        conditions=conditions,
        transmission=arguments.transmission and read_transmission(arguments.transmission),
    )


def frame_times(cube: LazyCube) -> Array | None:
    """Return the middle of each exposure as an MJD, or None where the source does not tell."""
    try:
        if isinstance(cube.original, DatabaseCube):
            with cube.original.stored() as tag:
                times = stored_times(tag)[0]
            return times.average(times.mjd)
        return np.concatenate([one.frame_mjd() for one in read_exposures(cube.headers)])
    except ValueError as error:
        if not str(error).startswith(UNKNOWN_TIMES):
            raise
        return None


def _read_psf(arguments: argparse.Namespace, cube: LazyCube) -> Array:
    path = arguments.psf or arguments.cube
    if arguments.psf_tag is not None and path.is_dir():
        path = path / "PynPoint_database.hdf5"
    return read_psf(path, tag=arguments.psf_tag, pixscale=cube.pixscale)


def _wavelengths(arguments: argparse.Namespace, cube: LazyCube) -> Array | None:
    if arguments.wavelengths is not None:
        return read_wavelengths(arguments.wavelengths)
    wavelengths = own_wavelengths(cube, arguments.cube)
    return None if wavelengths is None or len(wavelengths) == 1 else wavelengths


def _with_channels(cube: LazyCube, wavelengths: Array | None, path: Path) -> Any:
    if wavelengths is not None:
        return SpectralCube(cube, len(wavelengths), str(path))
    if (part := max(cube.parts, key=len)) and len(part) > 1:
        raise ValueError(
            f"{path} is a 4D cube of shape {(*part, *cube.shape[1:])}, and its wavelengths are not "
            "known. Give them with --wavelengths FILE."
        )
    return cube


def _open_reference(arguments: argparse.Namespace, path: Path, target: LazyCube) -> LazyCube:
    """Open a reference. One of the target's size has its star where the target has."""
    if arguments.tag is not None and not path.exists():
        cube = open_cube(arguments.cube, tag=str(path), single=True)
    else:
        others = input_files(arguments).values()
        cube = open_cube(path, hdu=arguments.hdu, single=True, exclude=others)
    alike = arguments.center is not None and cube.shape[1:] == target.original.shape[1:]
    return recenter(cube, arguments.center) if alike else cube


def _separations(arguments: argparse.Namespace, plan: Plan) -> tuple[float, ...] | None:
    values = arguments.contrast_curve
    if values is None:
        if arguments.contrast_methods:
            raise ValueError("--contrast-methods need --contrast-curve. Add it.")
        if arguments.transmission and not arguments.apply_transmission:
            raise ValueError(
                "The values of --transmission need --contrast-curve or --apply-transmission."
            )
        return None
    (inner, outer), fwhm, pixscale = plan.settings.roi, plan.fwhm, plan.data.pixscale
    if not values:
        start, last = max(2 * fwhm, inner + fwhm / 2), outer - fwhm
        step = max(fwhm, (last - start) / (_MAX_SEPARATIONS - 1))
        values = [round(v * pixscale, 4) for v in (start, max(last, start) + step / 100, step)]
    if len(values) != 3:
        raise ValueError("--contrast-curve takes START STOP STEP in arcsec, or no values.")
    separations = separation_steps(values, pixscale)
    check_separations(separations, plan.settings.roi, pixscale)
    transmission_at(plan.data.transmission, separations)
    return tuple(values)
