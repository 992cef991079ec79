"""The star's spectrum, which turns a companion's flux ratios into fluxes."""

import os
import re

import numpy as np
from astropy import units as u

from ..core.types import Array
from .limits import MAX_SPECTRUM_POINTS
from .tables import Table, read_table, split_title

#: The unit of species' spectra, whose wavelengths are in µm.
FLUX_UNIT = u.W / u.m**2 / u.um
_WAVELENGTH = r"(wave(length)?s?|lambdas?|lam|wl|wvl)\b"
_FLUX = r"(flux|f ?lam|f ?nu)"
# Units whose case does not matter here. That of mJy and MJy does.
_SPELLINGS = {unit.lower(): unit for unit in ("nm", "um", "cm", "Angstrom", "Jy", "W", "erg", "Hz")}
_SPELLINGS |= dict.fromkeys(("micron", "microns", "µm", "μm", "mum"), "um")
_POINTS_PER_CHANNEL = 200
# Two channels are two filters, whose distance says nothing of their widths.
_FEWEST_FOR_WIDTHS = 3


def in_microns(wavelengths: object) -> Array:
    """Return a cube's wavelengths in µm. Plain numbers are µm, nm or m, as their size shows."""
    if isinstance(wavelengths, u.Quantity):
        return np.ravel(wavelengths.to_value(u.um, u.spectral()))
    values = np.ravel(np.asarray(wavelengths, dtype=float))
    return values * (1e6 if values.max() < 1e-3 else 1e-3 if values.min() > 100 else 1)


def read_star_spectrum(path: str | os.PathLike[str], microns: Array) -> Array:
    """Return the star's mean flux in each channel, in W m⁻² µm⁻¹.

    The table has the wavelength and the flux, in µm and that unit unless its titles name others.
    """
    table = read_table(path, MAX_SPECTRUM_POINTS)
    first, second = _columns(table)
    wavelengths = _with_unit(table, first, u.um).to(u.um, u.spectral())
    try:
        fluxes = _with_unit(table, second, FLUX_UNIT).to(FLUX_UNIT, u.spectral_density(wavelengths))
    except u.UnitConversionError:
        raise ValueError(f"{table.titles[second]!r} in {path} is no flux. Give W/m2/um.") from None
    known = np.flatnonzero(np.isfinite(wavelengths.value + fluxes.value))
    known = known[np.argsort(wavelengths.value[known])]
    x, y = wavelengths.value[known], fluxes.value[known]
    if not len(x) or microns.min() < x[0] * 0.998 or microns.max() > x[-1] * 1.002:
        raise ValueError(
            f"{path} does not cover the channels, from {microns.min():.3f} to {microns.max():.3f} "
            "µm. Give its wavelengths in µm, or their unit in the title, as in 'wavelength [nm]'."
        )
    distinct = np.unique(microns)
    if len(distinct) < _FEWEST_FOR_WIDTHS or len(x) <= len(microns):
        return np.interp(microns, x, y)
    widths = np.interp(microns, distinct, np.gradient(distinct))
    steps = (np.arange(_POINTS_PER_CHANNEL) + 0.5) / _POINTS_PER_CHANNEL - 0.5
    return np.interp(microns[:, None] + widths[:, None] * steps, x, y).mean(axis=1)


def _columns(table: Table) -> tuple[int, int]:
    numeric = list(filter(table.is_numeric, range(len(table.titles))))
    if len(numeric) > 2:
        numeric = [k for k in numeric if not table.is_counter(k)]
    titled = [
        [k for k in numeric if re.match(words, split_title(table.titles[k])[0])]
        for words in (_WAVELENGTH, _FLUX)
    ]
    first = (titled[0] or [k for k in numeric if k not in titled[1]])[:1]
    second = (titled[1] or [k for k in numeric if k not in first])[:1]
    if not (first and second):
        raise ValueError(
            f"{table.name} needs a column of wavelengths and one of the star's fluxes."
        )
    return first[0], second[0]


def _with_unit(table: Table, column: int, usual: u.UnitBase) -> u.Quantity:
    values, text = table.numbers(column), split_title(table.titles[column])[1]
    try:
        return values * (u.Unit(re.sub(r"[^\W\d]+", _usual_spelling, text)) if text else usual)
    except ValueError:
        raise ValueError(
            f"The unit {text!r} in {table.name} is not known. Write it as um, nm, W/m2/um or Jy."
        ) from None


def _usual_spelling(word: re.Match[str]) -> str:
    return _SPELLINGS.get(word[0].lower(), word[0])
