"""What FITS headers say about the time of each file's frames, and about the conditions."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import erfa
import numpy as np

from ..core.notices import notify
from ..core.types import Array
from ..io.notation import SECONDS_PER_DAY, to_mjd
from .catalogue import CATALOGUE
from .result import Series
from .time_column import PLAUSIBLE_MJD

Header = Mapping[str, Any]

# Each is read with START and END after it, or else as it stands.
_KEYWORDS = {
    "air_mass": ("ESO TEL AIRM", "AIRMASS"),
    "air_pressure": ("ESO TEL AMBI PRES",),
    "coherence_time": ("ESO TEL AMBI TAU0",),
    "detector_temperature": ("ESO INS TEMP DET",),
    "m1_temperature": ("ESO TEL TH M1 TEMP",),
    "observatory_temperature": ("ESO TEL AMBI TEMP",),
    "relative_humidity": ("ESO TEL AMBI RHUM",),
    "seeing": ("ESO TEL AMBI FWHM",),
}
_WIND = ("ESO TEL AMBI WINDSP", "ESO TEL AMBI WINDDIR")
_DIT = ("ESO DET DIT", "ESO DET SEQ1 DIT", "DIT")
# In seconds. TDB stays within 2 ms of TT.
_AHEAD_OF_TAI = {"TAI": 0.0, "IAT": 0.0, "GPS": -19.0} | dict.fromkeys(("TT", "TDT", "TDB"), 32.184)
# The most that reading out a frame, and writing a file, can plausibly take, in seconds.
_FRAME_OVERHEAD = 2.0
_FILE_OVERHEAD = 10.0


class UnknownTimesError(ValueError):
    """Neither the headers nor the attributes tell when the frames were taken."""

    def __str__(self) -> str:
        return f"The frame times cannot be known: {self.args[0]}"


@dataclass(frozen=True)
class Exposure:
    """One file of frames, and when its exposures began and ended (MJD, UTC).

    With ``ends_with_mean``, the last frame is the mean of the others, as NACO writes it.
    """

    start: float
    end: float
    n_frames: int
    ends_with_mean: bool
    header: Header

    def frame_mjd(self) -> Array:
        """Return each frame's mid-exposure time, spreading overheads and lost frames evenly."""
        n = self.n_frames - self.ends_with_mean
        phase = np.append((np.arange(n) + 0.5) / n, [0.5] * self.ends_with_mean)
        return self.start + phase * (self.end - self.start)


def read_exposures(headers: Sequence[Header], names: Sequence[str] | None = None) -> list[Exposure]:
    """Return the timing of each file; messages call the files ``names``."""
    names = names or [f"header {i + 1}" for i in range(len(headers))]
    starts = np.array([_start(header, name) for header, name in zip(headers, names, strict=True)])
    distinct = np.append(np.unique(starts), np.inf)
    following = distinct[np.searchsorted(distinct, starts, side="right")]
    is_total = _exptime_is_total(headers, starts, following)
    exposures = []
    for header, name, start, limit in zip(headers, names, starts, following, strict=True):
        n_frames, n_reads = _counts(header)
        end = _stated_end(header, name, start) or _end(header, name, start, is_total)
        # A millisecond apart, one file's end and the next one's start keep their own values.
        end = max(start, min(end, limit - 2e-3 / SECONDS_PER_DAY))
        exposures.append(Exposure(start, end, n_frames, n_frames == n_reads + 1, header))
    return exposures


def header_series(exposures: Sequence[Exposure]) -> list[Series]:
    """Return the conditions in the headers, as values at the start and end of each file."""
    times = np.array([(exposure.start, exposure.end) for exposure in exposures]).ravel()
    headers = [exposure.header for exposure in exposures]
    found = {}
    for name, keywords in _KEYWORDS.items():
        for keyword in reversed(keywords):
            values = _start_and_end(headers, keyword, CATALOGUE[name].valid)
            if np.isfinite(values).any():
                found[name] = keyword, values
    speed = _start_and_end(headers, _WIND[0], (0, CATALOGUE["wind_speed_u"].valid[1]))
    direction = np.radians(_start_and_end(headers, _WIND[1], (0, 360)))
    # The direction is where the wind comes from, counted from north through east.
    found["wind_speed_u"] = " and ".join(_WIND), -speed * np.sin(direction)
    found["wind_speed_v"] = " and ".join(_WIND), -speed * np.cos(direction)

    series = []
    for name, (keyword, values) in found.items():
        ok = np.isfinite(values)
        if ok.any():
            unit, source = CATALOGUE[name].unit, f"FITS headers, {keyword}"
            series.append(Series(name, unit, "header", source, times[ok], times[ok], values[ok]))
    return series


def _start_and_end(headers: Sequence[Header], keyword: str, valid: tuple[float, float]) -> Array:
    keys = (f"{keyword} START", f"{keyword} END", keyword)
    values = np.array([[_number(header, key) for key in keys] for header in headers]).reshape(-1, 3)
    values[(values < valid[0]) | (values > valid[1])] = np.nan
    return np.where(np.isnan(values[:, :2]), values[:, 2:], values[:, :2]).ravel()


def _number(header: Header, keyword: str) -> float:
    try:
        return float(header.get(keyword, np.nan))
    except (TypeError, ValueError):
        return np.nan


def _first_number(header: Header, keywords: Sequence[str]) -> float | None:
    numbers = (_number(header, keyword) for keyword in keywords)
    return next((number for number in numbers if 0 < number < np.inf), None)


def _moment(text: Any) -> float | None:
    return to_mjd(str(text).strip()).get("ymd")


def _counts(header: Header) -> tuple[int, int]:
    """Return a file's frames and exposures. One frame more than exposures is their mean."""
    n_frames = int(_first_number(header, ("NAXIS3",)) or 1)
    ndit = int(_first_number(header, ("ESO DET NDIT", "NDIT", "COADDS")) or n_frames)
    return n_frames, ndit if n_frames == ndit + 1 else max(ndit, n_frames)


def _start(header: Header, name: str) -> float:
    start = _stated(header, name, "BEG") or _stated(header, name, "OBS")
    if start is None:
        raise UnknownTimesError(
            f"{name} has neither DATE-OBS with a time of day nor MJD-OBS. Set DATE "
            "in PynPoint's configuration, or give the times as FRAME_MJD."
        )
    return start


def _stated_end(header: Header, name: str, start: float) -> float | None:
    end = _stated(header, name, "END")
    return end if end is not None and start < end < start + 1 else None


def _stated(header: Header, name: str, which: str) -> float | None:
    """Return DATE-OBS or MJD-OBS, or those of the beginning or the end, in UTC."""
    date, mjd = header.get(f"DATE-{which}"), _number(header, f"MJD-{which}")
    keys = ("TIME-OBS", "UTC", "UT", "UT-STR") if which == "OBS" else (f"TIME-{which}",)
    clocks = (str(header.get(key)) for key in keys)
    candidates = (
        _moment(date),
        mjd if PLAUSIBLE_MJD[0] < mjd < PLAUSIBLE_MJD[1] else None,
        *(_moment(f"{date}T{clock}") for clock in clocks if re.match(r"\d+:", clock)),
    )
    moment = next(filter(None, candidates), None)
    scale = str(header.get("TIMESYS") or "UTC").strip().upper()
    if moment is None or scale in ("UTC", "UT", "UT1", "GMT"):
        return moment
    if scale not in _AHEAD_OF_TAI:
        raise ValueError(
            f"{name} gives its times in TIMESYS = {scale!r}, which cannot be converted. Give the "
            "times in UTC, as FRAME_MJD."
        )
    tai = moment - _AHEAD_OF_TAI[scale] / SECONDS_PER_DAY
    return float(sum(erfa.taiutc(erfa.DJM0, tai)) - erfa.DJM0)


def _end(header: Header, name: str, start: float, exptime_is_total: bool) -> float:
    """Return the end of a file whose header does not state it."""
    n_reads = _counts(header)[1]
    dit = _first_number(header, _DIT)
    if dit is None and (exptime := _first_number(header, ("EXPTIME",))):
        dit = exptime / n_reads if exptime_is_total else exptime
    if dit is None:
        raise UnknownTimesError(
            f"{name} has no exposure time ({', '.join(_DIT)}, EXPTIME). Set DIT in "
            "PynPoint's configuration, or give the times as FRAME_MJD."
        )
    end = start + n_reads * dit / SECONDS_PER_DAY
    # DATE is when the file was written, unless a program has rewritten the file since.
    written = _moment(header.get("DATE"))
    slack = (n_reads * _FRAME_OVERHEAD + _FILE_OVERHEAD) / SECONDS_PER_DAY
    return written if written is not None and end < written < end + slack else end


def _exptime_is_total(headers: Sequence[Header], starts: Array, following: Array) -> bool:
    """Return whether EXPTIME is a whole cube's. Observatories differ, so the clock decides."""
    unclear = None
    for header, start, limit in zip(headers, starts, following, strict=True):
        exptime, n_reads = _first_number(header, ("EXPTIME",)), _counts(header)[1]
        if not exptime or n_reads == 1 or _first_number(header, _DIT):
            continue
        written = _moment(header.get("DATE")) or np.inf
        stated = _stated_end(header, "A header", start)
        end = stated or min(limit, written if written > start else np.inf)
        room = (end - start) * SECONDS_PER_DAY
        if room < 0.9 * n_reads * exptime:
            return True
        if room < n_reads * (exptime + _FRAME_OVERHEAD) + _FILE_OVERHEAD + 60:
            return False
        unclear = unclear if stated else exptime
    if unclear:
        notify(
            "rough_frame_times",
            f"The headers do not show whether EXPTIME, {unclear:g} s, is that of a frame or of a "
            "whole cube. It is taken for a frame's; if it is not, add DIT or DATE-END.",
        )
    return False
