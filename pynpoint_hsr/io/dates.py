"""An epoch as the user gives it: a date, an MJD, a Julian date or a year."""

import datetime
import re
from typing import Any

import numpy as np

from ..core import checks
from . import notation

_JD_OF_MJD_0 = 2_400_000.5
_MJD_OF_2000 = 51_544.5
DAYS_PER_YEAR = 365.25


def as_mjd(epoch: Any) -> float:
    """Return the MJD of an MJD, a Julian date, a year, a date, or an astropy Time."""
    if isinstance(epoch, str | int | datetime.date | np.datetime64):
        epoch = _from_text(str(epoch).strip())
    value = checks.number(getattr(epoch, "mjd", epoch), "An epoch")
    for mjd in (value, value - _JD_OF_MJD_0, _MJD_OF_2000 + (value - 2000) * DAYS_PER_YEAR):
        if checks.is_mjd(mjd):
            return mjd
    raise ValueError(
        f"The epoch {value:g} is no MJD, Julian date or year. Give a date, such as 2023-05-16, "
        "60080.3 or 2023.37, and not the time since the first epoch."
    )


def as_date(mjd: float) -> str:
    """Return the day, as in 2023-05-16."""
    return str(np.datetime64("1858-11-17") + np.timedelta64(int(mjd), "D"))


def _from_text(text: str) -> float:
    """Return the number in a text, or its date's MJD. A day without a time begins at 0 h UTC."""
    day = re.sub(r"\s*(z|utc?)$", "", text, flags=re.IGNORECASE)
    readings = set((notation.to_mjd(text) or notation.to_mjd(f"{day} 00:00")).values())
    if len(readings) == 1:
        return readings.pop()
    number = re.sub(r"^(mjd|jd|j)[\s=]*", "", text, flags=re.IGNORECASE)
    if (value := notation.to_number(number, notation.decimal_mark(number) or ".")) is not None:
        return value
    cause = "does not show which is the day and which the month" if readings else "is no date"
    raise ValueError(f"The epoch {text!r} {cause}. Write it as 2023-05-16.")
