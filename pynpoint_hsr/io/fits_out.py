"""Writing FITS: spectra, and images with their orientation and the settings that made them."""

import math
import os
import re
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits
from astropy.table import Table

FORMAT_VERSION = 1
#: With the card HSRFORM, this marks a file as a result, which is never taken for frames.
CREATOR = "pynpoint-hsr"


def write_image(
    path: str | Path,
    image: np.ndarray,
    *,
    pixscale: float,
    settings: Mapping[str, Any] | None = None,
    description: str = "",
    overwrite: bool = False,
    cards: Mapping[str, Any] | None = None,
) -> None:
    """Write a derotated image or stack, whose star is at the centre, with north up and east left.

    The world coordinates are offsets from the star in arcsec. Each of ``settings`` becomes the card
    ``HSR <NAME>``, with backslash escapes for what FITS cannot hold, and ``description`` the card
    ``CONTENT``. Further ``cards`` keep their names. The file appears whole or not at all.
    """
    path, image = Path(path), np.asarray(image)
    if image.ndim not in (2, 3):
        raise ValueError(f"An image has 2 axes, or 3 for a stack, but the shape is {image.shape}.")
    if not 0 < pixscale < math.inf:
        raise ValueError(f"pixscale must be a positive number of arcsec, not {pixscale}.")
    if path.exists() and not overwrite:
        raise ValueError(f"{path} exists already. Choose another place, or ask to overwrite it.")

    hdu = fits.PrimaryHDU(image.astype(np.uint8) if image.dtype == bool else image.copy())
    header = hdu.header
    axes = ((1, "RAOFF", "east", -1), (2, "DECOFF", "north", 1))
    for axis, name, direction, sign in axes:
        header[f"CTYPE{axis}"] = (name, f"offset from the star, to the {direction}")
        header[f"CUNIT{axis}"] = "arcsec"
        header[f"CRPIX{axis}"] = ((image.shape[-axis] + 1) / 2, "the star, counted from 1")
        header[f"CRVAL{axis}"] = 0.0
        header[f"CDELT{axis}"] = sign * float(pixscale)
    header["PIXSCALE"] = (float(pixscale), "arcsec per pixel")
    header["CREATOR"] = CREATOR
    header["HSRFORM"] = (FORMAT_VERSION, "version of this header's layout")
    header["LONGSTRN"] = ("OGIP 1.0", "long text goes on in CONTINUE cards")
    if description:
        header.append(_card("CONTENT", description))
    header.extend(_card(*card) for card in (cards or {}).items())
    for name, value in (settings or {}).items():
        header.append(_card(f"HIERARCH HSR {re.sub(r'[^A-Z0-9_]', '_', name.upper())}", value))

    partial = path.with_name(f".{path.name}.{os.getpid()}{path.suffix}")
    try:
        hdu.writeto(partial, overwrite=True)
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def write_spectra(
    path: Path, tables: Sequence[np.ndarray], unit: str = "", cards: Mapping[str, Any] | None = None
) -> None:
    """Write a table per candidate, from rows of wavelength, flux ratio, error and covariance."""
    hdus = fits.HDUList([fits.PrimaryHDU()])
    hdus[0].header.update(CREATOR=CREATOR, HSRFORM=FORMAT_VERSION)
    hdus[0].header.extend(_card(*card) for card in (cards or {}).items())
    for number, rows in enumerate(tables, 1):
        names = ("WAVELENGTH", "FLUX_RATIO", "ERROR", "COVARIANCE")
        table = Table([*rows[:, :3].T, rows[:, 3:]], names=names)
        table["WAVELENGTH"].unit = unit or None
        hdus.append(fits.BinTableHDU(table, name=f"CANDIDATE{number}"))
    hdus.writeto(path)


def _card(keyword: str, value: Any) -> fits.Card:
    """Make a card that reads back as `value`; FITS knows only printable ASCII, and no NaN."""
    if isinstance(value, np.ndarray | np.generic) and not hasattr(value, "unit"):
        value = value.tolist()
    if isinstance(value, int) or (isinstance(value, float) and math.isfinite(value)):
        return fits.Card(keyword, value)
    if isinstance(value, list | tuple):
        value = ", ".join(str(item) for item in value)
    text = str(value).encode("unicode_escape").decode("ascii")
    if not _survives(keyword, text):
        # Readers drop final spaces, and can take these signs for the syntax of a card.
        text = re.sub(r"['&:=]| $", lambda match: f"\\x{ord(match[0]):02x}", text)
    return fits.Card(keyword, text)


def _survives(keyword: str, text: str) -> bool:
    """Tell whether a card with this text is read back unchanged."""
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        try:
            card = fits.Card.fromstring(fits.Card(keyword, text).image)
            card.verify("exception")
            return bool(card.value == text)
        except (fits.VerifyError, ValueError, Warning):
            return False
