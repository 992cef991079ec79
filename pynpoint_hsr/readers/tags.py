"""What the attributes of a PynPoint tag say of its frames, as keywords of a `Dataset`."""

from typing import Any

import numpy as np

from ..core.quantiles import thinned
from ..io.database import StoredTag
from .folder import header_mjd

#: The attributes that hold the errors of a `Dataset`'s calibration.
ERROR_ATTRIBUTES = {
    "center_error": "CEN_ERR",
    "pixscale_error": "PIX_ERR",
    "north_error": "ROT_ERR",
}
#: The attribute that holds a coronagraph's rows of (separation, transmission).
TRANSMISSION_TABLE = "HSR_TRANSMISSION_TABLE"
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


def _epoch(tag: StoredTag) -> float | None:
    """Return the mean MJD: as it was set, or else of the files that the frames were read from."""
    for name in ("MJD", "FRAME_MJD", "DATE"):
        dates = thinned(np.array(tag.texts(name)), _MOST_DATES)
        if times := [mjd for date in dates if (mjd := header_mjd({"DATE-OBS": str(date)}))]:
            return float(np.mean(times))
    files = thinned(np.array(tag.texts("FILES")), _MOST_DATES)
    times = [mjd for file in files if (mjd := header_mjd(tag.fits_header(str(file))))]
    return float(np.mean(times)) if times else None
