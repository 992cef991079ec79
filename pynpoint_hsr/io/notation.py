"""Numbers and dates in a table's cells, however they are spelled.

This is written by hand because ``astropy.time`` takes ISO dates only, and dateutil settles 01/02/03
by a silent guess, where we need every possible reading.
"""

import re
from datetime import date

import numpy as np

from ..core.types import Array

MJD_EPOCH = date(1858, 11, 17)
SECONDS_PER_DAY = 86400.0

_MISSING = {"", "-", "--", "---", "?", "n/a", "#n/a", "n.a.", "na", "nan", "-nan", "null", "none"}
_NUMBER = re.compile(
    r"""(?P<sign>[-+]?)
    (?P<body>\d+(?:[.,]\d*)? | [.,]\d+
       | [1-9]\d{0,2}(?:,\d{3})+(?:\.\d*)? | [1-9]\d{0,2}(?:\.\d{3})+(?:,\d*)?
       | [1-9]\d{0,2}(?:['’\u202f\u00a0]\d{3})+(?:[.,]\d*)?)
    (?:[ed](?P<exponent>[-+]?\d+))?
    (?:\s*(?:°|%|deg))?""",
    re.VERBOSE | re.IGNORECASE,
)
_NOT_PLAIN = re.compile(r"[^-+.,0-9eE\n]")
_GROUPED_OR_DECIMAL = re.compile(r"[1-9]\d{0,2}[.,]\d{3}")

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_MONTH = "(?:" + "|".join(_MONTHS) + r")[a-z]*\.?"
_DAY = r"\d{1,2}(?:st|nd|rd|th|\.)?"
_DATE = rf"""(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,?\s+)?
    (?P<date>\d{{1,4}}(?P<mark>[-/.])\ ?\d{{1,2}}(?P=mark)\ ?\d{{1,4}}
       | {_DAY}[-/\ ]?{_MONTH}[-/\ ,]*\d{{2,4}} | {_MONTH}[-/\ ]{_DAY}[-/\ ,]+\d{{2,4}}
       | \d{{4}}[-/\ ]{_MONTH}[-/\ ]\d{{1,2}} | \d{{8}}(?=[t_\ ]))"""
_CLOCK = r"""(?P<hour>\d{1,2}):?(?P<minute>\d\d)(?::?(?P<second>\d\d(?:[.,]\d+)?))?
    \s*(?:(?P<half>[ap])\.?m\.?)?
    \s*(?:z|utc?|gmt|(?P<zone>[a-z]{3,4}))?\s*(?P<offset>[-+]\d\d?(?::?\d\d)?)?"""
_FLAGS = re.VERBOSE | re.IGNORECASE
_MOMENT = re.compile(rf"{_DATE}(?:(?:[t_]|,?\s+(?:at\s+)?){_CLOCK})?", _FLAGS)
_CLOCK_ONLY = re.compile(rf"(?=\d\d?:){_CLOCK}", _FLAGS)


def is_missing(cell: str) -> bool:
    """Whether a cell is blank or says that it has no value."""
    return cell.lower() in _MISSING


def is_number(cell: str) -> bool:
    """Whether a cell holds a number, with either decimal mark."""
    return _NUMBER.fullmatch(cell) is not None


def is_date(cell: str) -> bool:
    """Whether a cell holds a calendar date, with or without a time of day."""
    return _MOMENT.fullmatch(cell) is not None


def is_clock(cell: str) -> bool:
    """Whether a cell holds a time of day and no date."""
    return _CLOCK_ONLY.fullmatch(cell) is not None


def has_clock(cell: str) -> bool:
    """Whether a cell holds a date with a time of day."""
    match = _MOMENT.fullmatch(cell)
    return match is not None and match["hour"] is not None


def decimal_mark(cell: str) -> str | None:
    """The decimal mark that a number proves, or None if it has none or may group thousands."""
    match = _NUMBER.fullmatch(cell)
    if match is None or (_GROUPED_OR_DECIMAL.fullmatch(match["body"]) and not match["exponent"]):
        return None
    marks = re.sub(r"[^.,]", "", match["body"])
    if len(marks) > 1 and len(set(marks)) == 1:
        return "." if marks[0] == "," else ","
    return marks[-1] if marks else None


def to_number(cell: str, mark: str) -> float | None:
    """A cell's number if `mark` is the decimal mark, or None if it then holds none."""
    match = _NUMBER.fullmatch(cell)
    if match is None or decimal_mark(cell) not in (None, mark):
        return None
    digits = re.sub(rf"[^\d{mark}]", "", match["body"]).replace(",", ".")
    return float(f"{match['sign']}{digits}e{match['exponent'] or 0}")


def plain_numbers(cells: list[str]) -> Array | None:
    """The numbers of a column as programs write it, all at once. None for any other column."""
    text = "\n".join(cells)
    marks = [mark for mark in ".," if mark in text]
    if _NOT_PLAIN.search(text) or len(marks) > 1:
        return None
    if marks and not any(decimal_mark(cell) == marks[0] for cell in cells):
        return None  # It may group thousands.
    try:
        values = np.fromiter((float(cell.replace(",", ".")) for cell in cells), float, len(cells))
    except ValueError:
        return None
    return values if np.isfinite(values).all() else None


def to_mjd(cell: str) -> dict[str, float]:
    """Every reading of a date and time as a modified Julian date in UTC.

    The keys are the orders of day, month and year ("dmy", "mdy", "ymd") that give a real date.
    The result is empty if the cell is no date with a time of day, or names a time zone whose
    offset it does not give. The computer's own time zone plays no part.
    """
    match = _MOMENT.fullmatch(cell)
    if match is None or match["hour"] is None or (match["zone"] and not match["offset"]):
        return {}
    hour, minute = int(match["hour"]), int(match["minute"])
    second = float((match["second"] or "0").replace(",", "."))
    if hour > (12 if match["half"] else 24) or minute > 59 or second >= 61:
        return {}
    if match["half"]:
        hour = hour % 12 + 12 * (match["half"].lower() == "p")
    seconds = 3600 * hour + 60 * minute + second - _offset_seconds(match["offset"])
    return {
        order: (day - MJD_EPOCH).days + seconds / SECONDS_PER_DAY
        for order, day in _calendar_days(match["date"].lower()).items()
    }


def _offset_seconds(offset: str | None) -> int:
    if offset is None:
        return 0
    digits = offset[1:].replace(":", "")
    hours, minutes = (digits, "0") if len(digits) <= 2 else (digits[:-2], digits[-2:])
    return (-60 if offset[0] == "-" else 60) * (60 * int(hours) + int(minutes))


def _calendar_days(text: str) -> dict[str, date]:
    parts = re.findall(rf"\d+|{_MONTH}", text)
    if len(parts) == 1:
        parts = [text[:4], text[4:6], text[6:]]
    if not parts[0].isdigit():
        orders = ["mdy"]
    elif len(parts[0]) > 2:
        orders = ["ymd"]
    elif not parts[1].isdigit() or "." in text:
        orders = ["dmy"]
    else:
        orders = ["dmy", "mdy"] if len(parts[2]) > 2 else ["dmy", "mdy", "ymd"]
    numbers = [int(part) if part.isdigit() else _MONTHS.index(part[:3]) + 1 for part in parts]
    days = {}
    for order in orders:
        year, month, day = (numbers[order.index(letter)] for letter in "ymd")
        if year < 100:
            year += 2000 if year < 70 else 1900
        try:
            days[order] = date(year, month, day)
        except ValueError:
            continue
    return days
