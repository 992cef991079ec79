"""Reading parallactic angles from FITS, text and CSV files."""

import os
import re
from contextlib import suppress
from dataclasses import replace

import numpy as np
from astropy import units as u

from ..core.types import Array
from .tables import Table, read_tables, split_title

_PARALLACTIC = r"par ?ang(le)?s?|parallactic( angles?)?"
# Titles that name the angles, the best first. A derotation angle has the instrument's offsets too.
_TITLES = (
    r"derot(ation)?( ?ang(le)?s?)?",
    _PARALLACTIC,
    r"(rot(ation)? |position )?angles?|pa|posang",
)
_HIGHEST_AIRMASS = 4.0
_COUNTERS = r"(frame|row|image)?s? ?(index|idx|number|no|nr|num|id|i|n)?|unnamed 0"
_DEGREES = r"deg(rees?)?|°"
_RADIANS = r"(?P<prefix>m|milli|u|µ|μ|micro)? ?rad(ians?)?"
_PREFIXES = {"": 1.0, "m": 1e-3, "milli": 1e-3} | dict.fromkeys(("u", "µ", "μ", "micro"), 1e-6)
_OTHERS = (
    r"(.* )?([mbh]?jd|(exp(osure)? ?)?times?|date|utc|n?dit|air ?mass|wave(length)?s?|lambda|seeing"
    r"|fwhm|flux(es)?|weights?)( .*)?"
)


def read_angles(path: str | os.PathLike[str]) -> Array:
    """Read one parallactic angle per frame from a file.

    Parameters
    ----------
    path : str or Path
        A FITS image of shape (T,), (T, 1) or (1, T), a FITS table, or a text or CSV file with the
        angles in one column or one row. Of several columns, the one titled ``derot angle``,
        ``parang`` or ``angle`` is taken, in that order, or the only one that can hold angles and is
        no airmass. So it is of a FITS file's extensions.
        Angles are in degrees, unless the title or the FITS unit says rad, mrad or urad.

    Returns
    -------
    numpy.ndarray
        The angles in degrees, of shape (T,).

    Raises
    ------
    ValueError
        If an angle is missing, or the file does not show which numbers are the angles.

    Examples
    --------
    >>> np.savetxt("angles.txt", [10.0, 12.5], header="parang")
    >>> hsr.read_angles("angles.txt").tolist()
    [10.0, 12.5]
    """
    return _angles(*_choose(read_tables(path)))


def named_angles(path: str | os.PathLike[str]) -> Array | None:
    """Return the angles in a FITS cube's own extension or column PARANG, if it has one."""
    with suppress(ValueError):
        tables = read_tables(path)
        if found := _titled(tables, _TITLES[0]) or _titled(tables, _PARALLACTIC):
            return _angles(*found[0])
    return None


def has_both_angles(path: str | os.PathLike[str]) -> bool:
    """Return whether a file has parallactic angles beside the derotation angles that are read."""
    tables = read_tables(path)
    return bool(_titled(tables, _TITLES[0]) and _titled(tables, _PARALLACTIC))


def _angles(table: Table, index: int) -> Array:
    angles = table.filled(index, "is no angle; every frame needs one")
    words, unit = split_title(table.titles[index])
    if radians := re.search(rf"\b{_RADIANS}$", unit or words, re.IGNORECASE):
        return np.degrees(angles) * _PREFIXES[(radians["prefix"] or "").lower()]
    if unit and not re.fullmatch(_DEGREES, unit, re.IGNORECASE):
        known = u.Unit(unit, parse_strict="silent")
        is_other = known.is_equivalent((u.deg, u.s)) and known != u.deg
        if is_other or re.fullmatch(
            r"arc ?(sec|min).*|hours?|turns?|gon|grad", unit, re.IGNORECASE
        ):
            raise ValueError(f"{table.name} gives its angles in {unit!r}. Convert them to degrees.")
    return angles


def _choose(tables: list[Table]) -> tuple[Table, int]:
    """Return the table and the column that hold the angles: by name, or as the only choice."""
    tables = [_as_columns(table) for table in tables]
    for pattern in _TITLES:
        if len(named := _titled(tables, pattern)) == 1:
            return named[0]
    possible = [(table, index) for table in tables for index in _unnamed_columns(table)]
    if len(possible) == 2:
        possible = [column for column in possible if not _is_airmass(*column)]
    if len(possible) == 1:
        return possible[0]
    titles = [title for table in tables for title in table.titles]
    shown = ", ".join(repr(title) for title in titles[:12]) if any(titles) else "no titles"
    raise ValueError(
        f"{tables[0].name} has {len(titles)} column(s) ({shown}), and does not show which holds "
        "the angles. Title that column or extension 'parang', or save it alone."
    )


def _is_airmass(table: Table, index: int) -> bool:
    values = table.numbers(index)
    return not table.titles[index] and bool(np.all((values >= 1) & (values < _HIGHEST_AIRMASS)))


def _titled(tables: list[Table], pattern: str) -> list[tuple[Table, int]]:
    title = rf"({pattern})( in)?( ?({_DEGREES}|{_RADIANS}))?"
    return [
        (table, index)
        for table in tables
        for index, text in enumerate(table.titles)
        if re.fullmatch(title, split_title(text)[0])
    ]


def _as_columns(table: Table) -> Table:
    """The table with one row per frame."""
    if not table.rows:
        raise ValueError(f"{table.name} holds no numbers. Give a file with one angle per frame.")
    if len(table.rows) == 1 and len(set(table.titles)) == 1 and len(table.titles) > 2:
        row, title = table.rows[0], table.titles[0]
        if re.fullmatch(r"(?!nan|inf|null)[a-z]{2}\D*", row[0], re.IGNORECASE):
            row, title = row[1:], row[0]
        rows = tuple((cell,) for cell in row)
        return replace(table, titles=(title,), rows=rows, lines=[*table.lines] * len(rows))
    if len(table.rows) == 2 < len(table.titles) and len(set(table.titles)) == 1:
        pairs = tuple(zip(*table.rows, strict=True))  # a row of angles, and one of the airmass
        return replace(table, titles=("", ""), rows=pairs, lines=[*table.lines[:1]] * len(pairs))
    if table.rows[0] == ("", "0"):  # The header that pandas gives an unnamed series.
        return replace(table, rows=table.rows[1:], lines=table.lines[1:])
    return table


def _unnamed_columns(table: Table) -> list[int]:
    """Return the columns of numbers that neither count the rows nor are titled as another thing."""
    words = [split_title(title)[0] for title in table.titles]
    if words == [""]:
        return [0]
    return [
        i
        for i, text in enumerate(words)
        if (len(words) == 1 or table.is_numeric(i))
        and not (re.fullmatch(f"{_COUNTERS}|{_OTHERS}", text) if text else table.is_counter(i))
    ]
