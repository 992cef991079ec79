"""Measurements of a condition, and the values per frame made from them."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from datetime import datetime, timedelta
from typing import Literal

from ..core.notices import Notice
from ..core.types import Array
from ..io.notation import MJD_EPOCH

Kind = Literal["table", "archive", "header"]
#: In order of precedence, where several sources hold one condition.
KINDS: tuple[Kind, ...] = ("table", "archive", "header")


@dataclass(frozen=True)
class Series:
    """The finite measurements of one condition in one ``source``: a file's column, or keywords.

    Each value is the mean from ``start`` to ``end`` (MJD, UTC), equal for a momentary one.
    Among series of one name and kind, the lowest ``rank`` is preferred.
    """

    name: str
    unit: str
    kind: Kind
    source: str
    start: Array
    end: Array
    values: Array
    rank: int = 0


@dataclass(frozen=True, eq=False)
class Conditions(Mapping[str, Array]):
    """Observing conditions per frame, as a mapping from their names to their values.

    It can be given as ``conditions`` to the functions of the array API.

    Attributes
    ----------
    table : ndarray
        Finite values (frame, condition).
    names, units, sources : tuple of str
        For each column: its name, its unit (empty if it has none) and where it came from.
    frame_mjd : ndarray or None
        The frames' times (MJD, UTC), or None for a table with one row per frame and no times.
    measurements : tuple of Series
        What the sources hold round the time of the frames, for plots.
    notices : tuple of str
        The warnings that were issued.

    Examples
    --------
    >>> seeing = night.conditions["seeing"]
    """

    table: Array
    names: tuple[str, ...]
    units: tuple[str, ...]
    sources: tuple[str, ...]
    frame_mjd: Array | None = None
    measurements: tuple[Series, ...] = ()
    notices: tuple[Notice, ...] = ()

    def __getitem__(self, name: str) -> Array:
        """Return one condition's value in each frame."""
        if name not in self.names:
            raise KeyError(f"There is no condition {name!r}, only {', '.join(self.names)}.")
        return self.table[:, self.names.index(name)]

    def __iter__(self) -> Iterator[str]:
        return iter(self.names)

    def __len__(self) -> int:
        return len(self.names)


def to_datetime(mjd: float) -> datetime:
    """Return a modified Julian date as a date and time in UTC, to the millisecond."""
    epoch = datetime(MJD_EPOCH.year, MJD_EPOCH.month, MJD_EPOCH.day)
    return epoch + timedelta(milliseconds=round(float(mjd) * 86_400_000))


def span(*times: Array) -> str:
    """Return the range of some times as text."""
    first, last = min(t.min() for t in times), max(t.max() for t in times)
    return f"{to_datetime(first):%Y-%m-%d %H:%M:%S} to {to_datetime(last):%Y-%m-%d %H:%M:%S} UTC"
