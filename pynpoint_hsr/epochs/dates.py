"""The dates of the epochs, however they are written."""

from typing import Any

import numpy as np
from astropy.time import Time

from ..core import checks

# From 1941 to 2132, as an MJD. Years and Julian dates of that span lie far from these.
_FIRST, _LAST = 30_000, 100_000
_JD_OF_MJD_0, _MJD_OF_2000 = 2_400_000.5, 51_544.5
DAYS_PER_YEAR = 365.25


def as_mjd(epoch: Any) -> float:
    """Return the MJD of an MJD, a Julian date, a year, a date as text, or an astropy Time."""
    if isinstance(epoch, str):
        try:
            epoch = float(epoch)
        except ValueError:
            epoch = _from_text(epoch)
    value = checks.number(getattr(epoch, "mjd", epoch), "An epoch")
    for mjd in (value, value - _JD_OF_MJD_0, _MJD_OF_2000 + (value - 2000) * DAYS_PER_YEAR):
        if _FIRST < mjd < _LAST:
            return mjd
    raise ValueError(
        f"The epoch {value:g} is no MJD, Julian date or year. Give a date, such as 60080.3 "
        "or 2023.37, and not the time since the first epoch."
    )


def as_date(mjd: float) -> str:
    """Return the day, as in 2023-05-16."""
    return str(np.datetime64("1858-11-17") + np.timedelta64(int(mjd), "D"))


def _from_text(text: str) -> Time:
    try:
        return Time(text.strip(), scale="tai")  # UTC is as good, but warns of dates to come.
    except ValueError:
        raise ValueError(f"The epoch {text!r} is no date. Write it as 2023-05-16.") from None
