"""What the attributes of a PynPoint tag say of its frames, as keywords of a `Dataset`."""

import json
from contextlib import suppress
from pathlib import PureWindowsPath
from typing import Any

import numpy as np
from scipy import ndimage

from ..core.geometry import polar_grid, to_xy
from ..core.quantiles import thinned
from ..core.types import Array
from ..io.database import StoredTag
from ..io.dates import as_mjd
from .folder import header_mjd

#: The attributes that hold the errors of a `Dataset`'s calibration.
ERROR_ATTRIBUTES = {
    "center_error": "CEN_ERR",
    "pixscale_error": "PIX_ERR",
    "north_error": "ROT_ERR",
}
# The attribute that holds a coronagraph's rows of (separation, transmission).
_TABLE = "HSR_TRANSMISSION_TABLE"
# The same as static JSON, since PynPoint removes rows with frames if their counts are equal.
_TABLE_TEXT = "HSR_MASK"
# The attribute that holds a map of the transmission, with the star at its centre.
_MAP = "HSR_TRANSMISSION_MAP"
# Static JSON of the pixel scale and the turn of the frames that this map was stored for.
_MAP_GRID = "HSR_GRID"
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


def transmission_attributes(
    transmission: Array | None, frames: StoredTag | float
) -> dict[str, Any]:
    """Return the attributes that hold a table or a map, for these frames or their pixel scale."""
    if transmission is None:
        return {}
    if transmission.shape[1] == 2:
        return {_TABLE: transmission, _TABLE_TEXT: tuple(transmission.tolist())}
    grid = _grid(frames) if isinstance(frames, StoredTag) else (frames, 0.0)
    # PynPoint removes rows with frames if their counts are equal, so the map is a single row.
    return {_MAP: transmission[None].astype(np.float32), _MAP_GRID: grid}


def tag_transmission(tag: StoredTag, frames: StoredTag | None = None) -> Any:
    """Return a tag's rows of (separation, transmission), its map, or None.

    The map is on the pixels of ``frames``, by default the tag's own, which may since have been
    cropped, padded, scaled or turned about the star. It is NaN where it does not reach.
    """
    if (maps := tag.get(_MAP)) is None:
        text = tag.get(_TABLE_TEXT)
        return tag.get(_TABLE) if text is None else np.array(json.loads(text))
    frames, image = frames or tag, np.reshape(maps, (-1, *maps.shape[-2:]))[0]
    (old_scale, old_turn), (scale, turn) = json.loads(tag.get(_MAP_GRID)), _grid(frames)
    separation, angle = polar_grid(frames.shape[-2:])
    x, y = to_xy(separation * scale / old_scale, angle + turn - old_turn, image.shape)
    places = np.round([y, x], 6)  # so that the outermost pixels are not lost to rounding
    return ndimage.map_coordinates(image, places, float, order=1, cval=np.nan)


def has_transmission(tag: StoredTag) -> bool:
    """Return whether a tag holds a table or a map."""
    return any(tag.get(name) is not None for name in (_TABLE, _MAP))


def _grid(frames: StoredTag) -> tuple[float, float]:
    """Return the frames' pixel scale, and the degrees by which RotateImagesModule turned them."""
    turn = frames.history.get("RotateImagesModule", "0").rpartition("=")[2]
    return float(frames.pixscale()), float(turn)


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
