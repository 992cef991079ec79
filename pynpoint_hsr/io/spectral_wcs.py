"""The wavelengths of a cube's channels, from the spectral axis in its FITS header."""

import re
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from astropy import units as u
from astropy.io import fits
from astropy.wcs import WCS

from ..core.types import Array
from .fits_in import open_fits

_SPECTRAL_TYPES = ("WAVE", "AWAV", "FREQ", "WAVN", "ENER")
# Spellings that pipelines use and FITS does not know. One of GPI's extractors writes "microms".
_UNITS = {
    r"micro[nm]s?|micromet(er|re)s?|um|mum": "um",
    r"nanomet(er|re)s?|nm": "nm",
    r"angstroe?ms?|ang|aa?": "Angstrom",
    r"met(er|re)s?|m": "m",
}
# In µm: no star is imaged beyond this. CHARIS' processed cubes say "microns" and hold nanometres.
_LONGEST = 100.0


def spectral_axis(header: Mapping[str, Any]) -> int | None:
    """Return the FITS axis, 3 or 4, that a header describes as spectral."""
    for axis in (3, 4):
        if _has_wcs(header, axis):
            return axis
    return 3 if "LAM_MIN" in header and "DLOGLAM" in header else None


def _has_wcs(header: Mapping[str, Any], axis: int) -> bool:
    kind = str(header.get(f"CTYPE{axis}", "")).upper()
    return kind.startswith(_SPECTRAL_TYPES) and (f"CRVAL{axis}" in header or "-TAB" in kind)


def header_wavelengths(header: Mapping[str, Any], axis: int, count: int, path: Path) -> Array:
    """Return the wavelengths in µm. ``path`` is the header's file, which may hold their table."""
    if not _has_wcs(header, axis):  # CHARIS, in nm
        return header["LAM_MIN"] / 1e3 * np.exp(np.arange(count) * header["DLOGLAM"])
    try:
        with warnings.catch_warnings(action="ignore"), open_fits(path) as hdus:
            wcs = WCS(_one_axis(header, axis), hdus)
            values = wcs.wcs_pix2world(np.arange(count), 0)[0] * wcs.wcs.cunit[0]
            values = values.to_value(u.um, u.spectral())
    except (ValueError, KeyError, TypeError, MemoryError) as error:
        reason = str(error).strip().splitlines()[-1].rstrip(".")
        raise ValueError(
            f"The spectral axis of {path} cannot be read ({reason}). Give --wavelengths FILE."
        ) from error
    return values / 1e3 if values.min() > _LONGEST else values


def _one_axis(header: Mapping[str, Any], axis: int) -> fits.Header:
    """Return the cards of one axis as those of axis 1, so that a faulty sky WCS does no harm."""
    if any(header.get(f"{name}{axis}_{k}") for name in ("PC", "CD") for k in (1, 2)):
        raise ValueError("the wavelength changes across the frame")
    cards: dict[str, Any] = {"WCSAXES": 1}
    for key, value in header.items():
        if match := re.fullmatch(rf"(CTYPE|CUNIT|CRVAL|CRPIX|CDELT){axis}", key):
            cards[f"{match[1]}1"] = value
        elif match := re.fullmatch(rf"(PC|CD)0*{axis}_?0*{axis}", key):
            cards[f"{match[1]}1_1"] = value
        elif match := re.fullmatch(rf"(PS|PV){axis}_(\d+)", key):
            cards[f"{match[1]}1_{match[2]}"] = value
    if "CD1_1" in cards:  # It is the whole step, whatever else the header has kept.
        cards |= {"CDELT1": cards.pop("CD1_1"), "PC1_1": 1.0}
    kind, unit = cards["CTYPE1"].upper(), str(cards.get("CUNIT1", "")).strip()
    if not {"CDELT1", "PC1_1"} & cards.keys() and "-TAB" not in kind:
        raise ValueError(f"it has no step, CDELT{axis} or CD{axis}_{axis}")
    if unit.lower() == "microms" and cards.get("CRPIX1") == 0:  # That extractor counts from 0.
        cards["CRPIX1"] = 1
    if not unit and kind.startswith(("WAVE", "AWAV")) and cards.get("CRVAL1", 0) > 1e-3:
        unit = "um"  # FITS would take metres.
    known = (name for form, name in _UNITS.items() if re.fullmatch(form, unit.lower()))
    kind = "WAVE" if kind == "WAVELENGTH" else kind
    return fits.Header(cards | {"CTYPE1": kind, "CUNIT1": next(known, unit)})
