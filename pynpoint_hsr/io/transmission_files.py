"""A coronagraph's transmission from a map, or a table whose columns are known by their titles."""

import os
import re
from pathlib import Path

import numpy as np

from ..core.types import Array
from .fits_in import FitsImage, first_headers
from .limits import MAX_SEPARATIONS
from .tables import MOST_IMAGE_COLUMNS, Table, read_table, split_title

_SEPARATION = r"sep(aration)?s?|r|rho|rad(ius|ii)?|dist(ance)?|offset|arcsecs?|mas"
_TRANSMISSION = r"t|trans(m|mission|missions|mittance)?|throughput|thru(put)?|share|fraction"
_ERROR = r"e|err(or)?s?|std|sigma|unc(ertainty)?|rms|min|max"
_OTHER_UNITS = r"px|pix(el)?s?|lambda|λ|lod|l d|ld|fwhm|au|deg(rees)?|arcmin"


def read_transmission(path: str | os.PathLike[str]) -> Array:
    """Return rows of (separation in arcsec, share of the light), or a FITS file's map."""
    cards = first_headers(file := Path(path).expanduser())
    is_image = cards.get("NAXIS") or cards.get("XTENSION") == "IMAGE"
    if is_image and min(cards.get("NAXIS1", 0), cards.get("NAXIS2", 0)) > MOST_IMAGE_COLUMNS:
        return read_map(file)
    table = read_table(path, MAX_SEPARATIONS)
    first, second = _columns(table)
    separations, shares = (
        table.filled(k, "is no value; fill it in or drop the row") for k in (first, second)
    )
    if re.search(r"%|per ?cent", table.titles[second], re.IGNORECASE):
        shares = shares / 100
    return np.column_stack([separations / _per_arcsec(table, first), shares])


def read_map(path: Path) -> Array:
    """Return the image of a FITS file: its extension SCI, as spaceKLIP writes it, or the first."""
    hdu = "SCI" if "SCI" in FitsImage(path).extensions else None
    return FitsImage(path, hdu).read(0, 1)[0].astype(float)


def _columns(table: Table) -> tuple[int, int]:
    """Return the columns of the separation and the transmission."""
    numeric = list(filter(table.is_numeric, range(len(table.titles))))
    if len(numeric) > 2:
        numeric = [k for k in numeric if table.titles[k] or not table.is_counter(k)]
        numeric = [k for k in numeric if not _says(table.titles[k], _ERROR)]
    shares = [k for k in numeric if _says(table.titles[k], _TRANSMISSION)]
    radii = [k for k in numeric if _says(table.titles[k], _SEPARATION) and k not in shares]
    if len(radii) > 1:
        radii = [k for k in radii if not _says(table.titles[k], _OTHER_UNITS)][:1]
    if len(numeric) == 2:  # One title tells both. Without any, the separation comes first.
        radii = radii or [k for k in numeric if k not in shares][:1]
        shares = shares or [k for k in numeric if k not in radii]
    if len(radii) != 1 or len(shares) != 1:
        raise ValueError(
            f"{table.name} does not show which two columns to take. Title one 'separation', in "
            "arcsec, and one 'transmission'."
        )
    return radii[0], shares[0]


def _says(title: str, words: str) -> bool:
    name, unit = split_title(title)
    return bool(re.search(rf"\b({words})\b", f"{name} {split_title(unit or '')[0]}"))


def _per_arcsec(table: Table, column: int) -> float:
    title = table.titles[column]
    if _says(title, _OTHER_UNITS):
        raise ValueError(f"{table.name} has its separations as {title!r}. Give arcsec or mas.")
    return 1e3 if _says(title, r"mas|milliarcsec\w*") else 1.0
