"""From the flags of ``reduce`` to checked input, before any fit."""

import argparse
from collections.abc import Iterable
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

import numpy as np

from ..assembly.overrides import Overrides
from ..assembly.read import assemble
from ..core.types import Array
from ..dataset.checked import Checked
from ..dataset.dataset import Dataset
from ..dataset.plan import Plan
from ..frames.preparation import Preparation
from ..io.spectral_files import read_spectra
from ..io.star_spectrum import in_microns, read_star_spectrum
from ..limits.separations import given_separations
from .arguments import given_settings


@dataclass(frozen=True, kw_only=True)
class Job:
    """All that a reduction needs. ``separations`` is empty for the default, None for no limits.

    ``checked`` has the ``data`` as plain numbers. ``labelled`` says whether the tables get columns
    of text, for the star, instrument and filter. ``star_spectrum`` is its flux in each channel.
    """

    data: Dataset
    checked: Checked
    labelled: bool
    star_spectrum: Array | None
    spectra: Array | None
    settings: dict[str, Any]
    threshold: float
    apply_transmission: bool
    disk: bool
    pca_number: int | None
    separations: tuple[float, ...] | None
    methods: tuple[str, ...]

    @property
    def pixscale(self) -> float:
        """Arcsec per pixel."""
        return self.checked.pixscale

    @property
    def wavelength_unit(self) -> str:
        """The unit of the wavelengths, if their source has one."""
        return str(getattr(self.data.wavelengths, "unit", ""))


def input_files(arguments: argparse.Namespace) -> dict[str, Path]:
    """Return the paths that were given as input, by their flags' names."""
    names = (
        "cube",
        "angles",
        "psf",
        "conditions",
        "transmission",
        "wavelengths",
        "spectrum",
        "star_spectrum",
    )
    files = {name: path for name in names if (path := getattr(arguments, name)) is not None}
    return files | {f"reference_{k}": path for k, path in enumerate(arguments.reference, 1)}


def read_job(arguments: argparse.Namespace, exclude: Iterable[Path]) -> Job:
    """Open the input. ``exclude`` names further files in a folder that hold no frames."""
    ignored = [path for path in (arguments.spectrum, arguments.star_spectrum) if path]
    given: dict[str, Any] = {f.name: getattr(arguments, f.name, None) for f in fields(Overrides)}
    given |= {"parang": arguments.angles, "reference": arguments.reference or None}
    given |= {"extra_rot": arguments.extra_rot or None, "ignored": (*ignored, *exclude)}
    data, described = assemble(arguments.cube, Overrides(**given))
    settings = given_settings(arguments)
    preparation = Preparation.of(data, settings)
    plan = preparation.plan
    if data.wavelengths is not None and set(arguments.contrast_methods or ()) - {"detection"}:
        raise ValueError("A spectral cube has limits of the search alone. Leave the others out.")
    if data.reference and "two_stage" in (arguments.contrast_methods or ()):
        raise ValueError("The two stages take no reference. Leave that contrast method out.")
    if arguments.apply_transmission and data.transmission is None:
        raise ValueError("--apply-transmission needs a table or a map. Add --transmission FILE.")
    number, count = arguments.pca_number, plan.n_frames
    if number is not None and number > count - 2 and not data.reference:
        raise ValueError(f"--pca-number is {number}, and there are {count} frames. Lower it.")
    methods: tuple[str, ...] = ("detection", "pca") if data.wavelengths is None else ("detection",)
    methods = tuple(dict.fromkeys(arguments.contrast_methods or methods))
    if arguments.contrast_curve is not None and methods != ("detection",):
        preparation.require_room("trials")  # They come last, and take the most.
    wavelengths = None if data.wavelengths is None else np.asarray(data.wavelengths)
    return Job(
        data=data,
        checked=plan.data,
        labelled=described or any((arguments.target, arguments.filter, arguments.instrument)),
        star_spectrum=_star_spectrum(arguments, data),
        spectra=arguments.spectrum and read_spectra(arguments.spectrum, wavelengths),
        settings=settings,
        threshold=arguments.threshold,
        apply_transmission=data.transmission is not None
        and arguments.apply_transmission is not False,
        disk=arguments.disk,
        pca_number=number,
        separations=_separations(arguments, plan),
        methods=methods,
    )


def _star_spectrum(arguments: argparse.Namespace, data: Dataset) -> Array | None:
    if arguments.star_spectrum is None:
        return None
    if data.wavelengths is None or "psf_scaling" not in data.origins:
        raise ValueError(
            "--star-spectrum takes a spectral cube whose PSF is scaled to the star's flux. Give "
            "--wavelengths and --psf-scaling, or leave it out."
        )
    return read_star_spectrum(arguments.star_spectrum, in_microns(data.wavelengths))


def _separations(arguments: argparse.Namespace, plan: Plan) -> tuple[float, ...] | None:
    values = arguments.contrast_curve
    if values is None and arguments.contrast_methods:
        raise ValueError("--contrast-methods need --contrast-curve. Add it.")
    if values:  # Refuse now what the limits, which come last, would refuse.
        separations = given_separations(values, plan.settings.roi, plan.data.pixscale)
        if plan.data.mask is not None and arguments.apply_transmission is not False:
            plan.data.mask.require_table_at(separations)
    return None if values is None else tuple(values)
