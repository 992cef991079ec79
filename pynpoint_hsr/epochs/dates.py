"""The dates of the epochs."""

import numpy as np

from ..readers.dates import DAYS_PER_YEAR, as_mjd

__all__ = ["DAYS_PER_YEAR", "as_date", "as_mjd"]


def as_date(mjd: float) -> str:
    """Return the day, as in 2023-05-16."""
    return str(np.datetime64("1858-11-17") + np.timedelta64(int(mjd), "D"))
