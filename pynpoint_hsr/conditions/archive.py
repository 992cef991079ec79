"""Querying ESO's archive of Paranal's ambient conditions, with a cache."""

import hashlib
import http.client
import math
import os
import re
import time
import urllib.error
import urllib.parse
import urllib.request
from collections.abc import Collection
from datetime import datetime
from pathlib import Path
from tempfile import NamedTemporaryFile
from typing import Any

import numpy as np

from ..core.notices import notify
from ..core.types import Array
from ..io.tables import MAX_BYTES, Table, parse_table
from . import curves
from .columns import check_complete, is_archive_reply, read_series
from .result import span, to_datetime

ESO_URL = "https://archive.eso.org/wdb/wdb/asm"

_METEO = {
    "air_pressure": "press",
    "observatory_temperature": "temp2",
    "relative_humidity": "rhum1",
    "wind_speed_u": "wind_speedu",
    "wind_speed_v": "wind_speedv",
    "wind_speed_w": "wind_speedw",
}
_DIMM = {"seeing": "fwhm"}
_MASS = {"coherence_time": "tau", "isoplanatic_angle": "tet"}
# Noon of 2016-04-04, between the last night of the old site monitor and the first of the new.
_UPGRADE_MJD = 57482.5
_MAX_DAYS = 7
_MAX_ROWS = 50_000
# A reply covers the frames if none lies more seconds than this from a measurement.
_COVERED = 120.0
_ATTEMPTS = 3
_FIRST_PAUSE = 1.0


def choose_forms(frame_mjd: Array, names: Collection[str] | None) -> dict[str, dict[str, str]]:
    """Return the forms that hold the conditions ``names`` (all, if None) at the frames' dates."""
    forms = {"meteo_paranal": _METEO}
    if frame_mjd.min() < _UPGRADE_MJD:
        forms["historical_ambient_paranal"] = _DIMM | _MASS
    if frame_mjd.max() >= _UPGRADE_MJD:
        forms |= {"dimm_paranal": _DIMM, "mass_paranal": _MASS}
    return {form: keys for form, keys in forms.items() if names is None or set(keys) & set(names)}


def query_archive(
    frame_mjd: Array,
    names: Collection[str] | None,
    cache: Path,
    url: str = ESO_URL,
    timeout: float = 30.0,
) -> list[Table]:
    """Return the archive's replies for the time of the frames, from ``cache`` where it has them."""
    if urllib.parse.urlsplit(url).scheme not in ("http", "https"):
        raise ValueError(f"The archive's address must begin with https:// or http://, not {url!r}.")
    if frame_mjd.max() - frame_mjd.min() > _MAX_DAYS:
        raise ValueError(
            f"The frames span more than {_MAX_DAYS} days, the limit of a query. Check their times, "
            "or save the archive's reply for each night and give those files."
        )
    # Whole hours with a margin, so that another selection of frames finds the same cached reply.
    first = to_datetime(math.floor(frame_mjd.min() * 24 - 0.5) / 24)
    last = to_datetime(math.ceil(frame_mjd.max() * 24 + 0.5) / 24)
    tables = []
    for form, keys in choose_forms(frame_mjd, names).items():
        address = f"{url.rstrip('/')}/{form}/query"
        body = urllib.parse.urlencode(
            {
                "wdbo": "csv/download",
                "max_rows_returned": _MAX_ROWS,
                "start_date": f"{first:%Y-%m-%dT%H:%M:%S}..{last:%Y-%m-%dT%H:%M:%S}",
                "tab_integration": "on",
            }
            | {f"tab_{key}": "on" for key in keys.values()}
        ).encode()
        digest = hashlib.sha256(address.encode() + body).hexdigest()[:8]
        file = cache / f"{form}_{first:%Y%m%dT%H}_{last:%Y%m%dT%H}_{digest}.csv"
        asked = (first, last)
        kept = table = _cached(file, frame_mjd, asked)
        if table is None or not _covers(table, frame_mjd):
            try:
                content = _post(address, body, timeout)
                table = _checked(content, file.name, frame_mjd, asked)
            except ValueError as error:
                if kept is None:
                    raise ValueError(
                        f"The query of the form {form} failed. {error} To go on without it, give "
                        f"saved replies as files, or leave out the conditions {', '.join(keys)}."
                    ) from error
                notify(
                    "earlier_reply",
                    f"The query of the form {form} failed, so an earlier, partial reply serves.",
                )
                table = kept
            # The archive may yet fill in what a reply lacks.
            if _covers(table, frame_mjd):
                _store(file, content)
        tables.append(table)
    return tables


def _checked(
    content: bytes, name: str, frame_mjd: Array, asked: tuple[datetime, datetime]
) -> Table:
    """Return a reply as a table, if it is whole, readable and of the hours that were asked for."""
    table = parse_table(content, name)
    check_complete(table)
    total = re.search(r"A total of (\d+) records", " ".join(table.comments))
    if total is None or int(total[1]) != len(table.rows):
        raise ValueError(f"The reply is cut off: it ends after {len(table.rows)} rows.")
    if not is_archive_reply(table):
        raise ValueError(f"The reply has unknown columns: {', '.join(table.titles[:12])}.")
    times = np.concatenate([series.start for series in read_series(table, {}, frame_mjd)])
    earliest, latest = to_datetime(times.min()), to_datetime(times.max())
    if latest < asked[0] or earliest > asked[1]:
        raise ValueError(f"The reply is for other dates than were asked for: {span(times)}.")
    return table


def _covers(table: Table, frame_mjd: Array) -> bool:
    merged = (curves.merge([series])[0] for series in read_series(table, {}, frame_mjd))
    return all(curves.coverage(one, frame_mjd).distance.max() <= _COVERED for one in merged)


def _cached(file: Path, frame_mjd: Array, asked: tuple[datetime, datetime]) -> Table | None:
    try:
        return _checked(file.read_bytes(), file.name, frame_mjd, asked)
    except (OSError, ValueError):
        return None


def _store(file: Path, content: bytes) -> None:
    file.parent.mkdir(parents=True, exist_ok=True)
    with NamedTemporaryFile(dir=file.parent, suffix=".part", delete=False) as partial:
        partial.write(content)
    os.replace(partial.name, file)


def _post(address: str, body: bytes, timeout: float) -> bytes:
    """Return the reply to a request, trying again after faults that may pass."""
    for attempt in range(1, _ATTEMPTS + 1):
        try:
            return _read(address, body, timeout)
        except urllib.error.HTTPError as error:
            error.close()
            fault = f"HTTP status {error.code}"
            if error.code < 500 and error.code not in (408, 429):
                break
        except http.client.IncompleteRead:
            fault = "the reply was cut off"
        except (OSError, http.client.HTTPException) as error:
            fault = str(getattr(error, "reason", error))
        if attempt < _ATTEMPTS:
            time.sleep(_FIRST_PAUSE * attempt)
    raise ValueError(f"Attempt {attempt} at {address} ended with: {fault}.")


class _KeepQuery(urllib.request.HTTPRedirectHandler):
    """Follows a redirect with the query, which urllib would drop."""

    def redirect_request(self, req: Any, fp: Any, code: int, *rest: Any) -> Any:  # type: ignore[override]
        """Return the request to the new address, or None where that is less secure."""
        address = rest[-1]
        if urllib.parse.urlsplit(address).scheme not in ("https", req.type):
            return None
        # "See other" points to the finished result.
        return urllib.request.Request(address, None if code == 303 else req.data)


def _read(address: str, body: bytes, timeout: float) -> bytes:
    deadline = time.monotonic() + timeout
    content = bytearray()
    with urllib.request.build_opener(_KeepQuery).open(address, body, timeout) as reply:
        # The socket's time-out alone would let a trickle of bytes run for ever.
        while chunk := reply.read1(2**16):
            content += chunk
            if time.monotonic() > deadline:
                raise TimeoutError("timed out")
            if len(content) > MAX_BYTES:
                raise ValueError(f"The reply is larger than {MAX_BYTES // 2**20} MB.")
        if reply.length:
            raise http.client.IncompleteRead(bytes(content), reply.length)
    return bytes(content)
