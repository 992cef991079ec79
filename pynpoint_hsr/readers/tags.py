"""What the attributes of a PynPoint tag say of its frames, as keywords of a `Dataset`."""

import json
from contextlib import suppress
from pathlib import PureWindowsPath
from typing import Any

import numpy as np

from ..core.quantiles import thinned
from ..io.database import StoredTag
from ..io.dates import as_mjd
from .folder import header_mjd

#: The attributes that hold the errors of a `Dataset`'s calibration.
ERROR_ATTRIBUTES = {
    "center_error": "CEN_ERR",
    "pixscale_error": "PIX_ERR",
    "north_error": "ROT_ERR",
}
#: The attribute that holds a coronagraph's rows of (separation, transmission).
TRANSMISSION_TABLE = "HSR_TRANSMISSION_TABLE"
#: The same as static JSON, since PynPoint removes rows with frames if their counts are equal.
TRANSMISSION_TEXT = "HSR_MASK"
_NAME_ATTRIBUTES = {"star": "OBJECT", "instrument": "INSTRUMENT", "filter": "FILTER"}
# An even sample of this many dates gives the middle of a night to minutes.
_MOST_DATES = 200


def tag_labels(tag: StoredTag) -> dict[str, Any]:
    """Return those of a `Detection`'s ``labels`` that the tag knows."""
    names = {name: tag.get(key) for name, key in _NAME_ATTRIBUTES.items()}
    labels: dict[str, Any] = {
        name: value for name, value in names.items() if isinstance(value, str)
    }
    labels |= {name: tag.get(key) for name, key in ERROR_ATTRIBUTES.items()}
    labels |= {"epoch": _epoch(tag), "ab_magnitudes": tag.get("MAGSYS") == "AB" or None}
    return {name: value for name, value in labels.items() if value is not None}


def tag_transmission(tag: StoredTag) -> Any:
    """Return the coronagraph's rows of (separation, transmission), or None."""
    text = tag.get(TRANSMISSION_TEXT)
    return tag.get(TRANSMISSION_TABLE) if text is None else np.array(json.loads(text))


def _epoch(tag: StoredTag) -> float | None:
    """Return the mean MJD: as it was set, or else of the files that the frames were read from."""
    times = (
        _dates(tag, "MJD") or _dates(tag, "FRAME_MJD") or _file_times(tag) or _dates(tag, "DATE")
    )
    return float(np.mean(times)) if times else None


def _dates(tag: StoredTag, name: str) -> list[float]:
    times = []
    for text in thinned(np.array(tag.texts(name)), _MOST_DATES):
        with suppress(ValueError):  # PynPoint stores -1 for a card that is missing.
            times.append(as_mjd(str(text)))
    return times


def _file_times(tag: StoredTag) -> list[float]:
    """Return those in the headers. PynPoint keeps one per name, so a namesake makes it unsure."""
    files = tag.texts("FILES")
    others = {file for other in tag.others() for file in other.texts("FILES")} - set(files)
    shared = {PureWindowsPath(file).name for file in others}  # which knows both separators
    sure = [file for file in files if PureWindowsPath(file).name not in shared]
    headers = (tag.fits_header(str(file)) for file in thinned(np.array(sure), _MOST_DATES))
    return [mjd for mjd in map(header_mjd, headers) if mjd is not None]
