"""The times of a tag's frames, from what PynPoint has stored about them and their files."""

import re
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from ..core.notices import notify
from ..core.types import Array
from ..io.database import SORTING_MODULE, StoredTag
from ..io.fits_in import FitsImage
from .frame_times import FrameAttributes, FrameTimes, check_times, recover_times
from .headers import Exposure, UnknownTimesError, read_exposures

# PynPoint's attributes, which follow the user's configuration, and the keywords they stand for.
_PER_FILE = {"DATE": "DATE-OBS", "NDIT": "NDIT", "NFRAMES": "NAXIS3"}


def stored_times(tag: StoredTag, raw: StoredTag | None = None) -> tuple[FrameTimes, list[Exposure]]:
    """Return when a tag's frames were taken, and their files. ``raw`` is an earlier tag."""
    frames, earlier = _frame_attributes(tag), None if raw is None else _frame_attributes(raw)
    timed = frames.mjd is not None or (earlier is not None and earlier.mjd is not None)
    exposures: list[Exposure] = []
    try:
        for source in filter(None, (raw, tag)):
            exposures = exposures or _read_files(source, quietly=timed)
    except ValueError:
        if not timed:  # Frames that are timed can do without their files.
            raise
    return recover_times(frames, earlier, exposures), exposures


def _frame_attributes(tag: StoredTag) -> FrameAttributes:
    if len(tag.shape) not in (3, 4):
        raise ValueError(
            f"The tag '{tag.name}' has shape {tag.shape}. Give a tag of (frame, y, x)."
        )
    mjd, index, per_file = (
        _per_frame(tag, "FRAME_MJD"),
        _per_frame(tag, "INDEX"),
        tag.get("NFRAMES"),
    )
    if mjd is not None:
        mjd = _in_frame_order(tag, check_times(mjd, f"FRAME_MJD of '{tag.name}'"), index)
    return FrameAttributes(
        tag=tag.name,
        n_frames=tag.shape[-3],
        index=None if index is None else index.astype(int),
        parang=_per_frame(tag, "PARANG"),
        mjd=mjd,
        per_file=None if per_file is None or np.min(per_file) < 0 else np.ravel(per_file),
        history=tag.history,
    )


def _per_frame(tag: StoredTag, name: str) -> Array | None:
    values = tag.per_frame(name)
    return np.ravel(values) if values is not None and values.size == tag.shape[-3] else None


def _in_frame_order(tag: StoredTag, mjd: Array, index: Array | None) -> Array:
    """Return FRAME_MJD in the frames' order: SortParangModule reorders them and leaves it."""
    if SORTING_MODULE not in tag.history or index is None:
        return mjd
    for other in tag.others():
        times, numbers = other.get("FRAME_MJD"), other.get("INDEX")
        unsorted = (
            len(other.shape) > 2 and SORTING_MODULE not in other.history and times is not None
        )
        if unsorted and np.size(times) == np.size(numbers) == len(np.unique(numbers)):
            time_of = dict(zip(np.ravel(numbers), np.ravel(times), strict=True))
            stale = np.ravel(times)[np.isin(np.ravel(times), mjd)]
            if np.array_equal(stale, mjd) and set(index) <= set(time_of):
                return np.array([time_of[number] for number in index])
    if np.any(np.diff(mjd) < 0):
        raise ValueError(
            f"The frames of '{tag.name}' were sorted by {SORTING_MODULE}, which does not sort "
            "FRAME_MJD, and their times are out of order. Set FRAME_MJD anew, in the order of "
            "these frames; or keep the tag from before the sorting, with its FRAME_MJD, in the "
            "database."
        )
    return mjd


def _read_files(tag: StoredTag, quietly: bool) -> list[Exposure]:
    """Return the files that a tag was read from. For a lost header, the attributes serve."""
    paths, dates = tag.texts("FILES"), tag.texts("DATE")
    names = [re.split(r"[/\\]", path)[-1] for path in paths]
    names = names or [f"file {i + 1} of '{tag.name}'" for i in range(len(dates))]
    per_file = {key: tag.texts(name) for name, key in _PER_FILE.items()}
    per_file = {key: values for key, values in per_file.items() if len(values) == len(names)}
    headers, lost = [], []
    for i, name in enumerate(names):
        own = {key: values[i] for key, values in per_file.items() if values[i] != "-1"}
        header = tag.fits_header(name)
        # PynPoint keeps one header per base name, so another file may have replaced this one.
        if not any(value.startswith(own.get("DATE-OBS", "")) for value in header.values()):
            lost.append(name)
            header = {}
        if header.get("NAXIS") == "0":
            header = _with_extension(header, paths[i])
        headers.append({"DIT": tag.get("DIT")} | own | header)
    if lost and not _is_whole(tag):
        raise UnknownTimesError(
            f"the database has no header of {lost[0]}, and "
            f"'{tag.name}' no longer holds every frame of the files. Give the tag as it was read "
            "as raw_in_tag, or give the times as the attribute FRAME_MJD."
        )
    if lost and not quietly:
        notify(
            "rough_frame_times",
            f"The database lacks the headers of {len(lost)} of {len(names)} files, such as "
            f"{lost[0]}; a file of the same name that is read later replaces a header. Their "
            "frame times come from DATE, DIT and NDIT, without overheads.",
        )
    if uncounted := [h for h in headers if h.get("NAXIS") == "0" and "NAXIS3" not in h]:
        _count_frames(tag, uncounted, len(headers), quietly)
    return read_exposures(headers, names)


def _with_extension(primary: dict[str, Any], path: str) -> dict[str, Any]:
    """Add the header of the frames' extension, which PynPoint drops, if the file is still there."""
    with suppress(ValueError):
        header = FitsImage(Path(path)).headers[0]
        if all(
            str(header.get(key)) == primary[key] for key in primary.keys() & {"DATE", "DATE-OBS"}
        ):
            return primary | header
    return primary


def _count_frames(
    tag: StoredTag, headers: list[dict[str, Any]], n_files: int, quietly: bool
) -> None:
    """Give NAXIS3 to the headers of files that are gone, and had their frames in an extension."""
    index = _per_frame(tag, "INDEX")
    n_read = tag.shape[-3] if index is None else int(index.max()) + 1
    if len(headers) < n_files or n_read % n_files or _was_changed(tag):
        raise UnknownTimesError(
            f"the frames of '{tag.name}' were read from FITS "
            "extensions, whose lengths PynPoint does not store, and the files have moved. Put them "
            "back, give the tag as it was read as raw_in_tag, or give the attribute FRAME_MJD."
        )
    for header in headers:
        header["NAXIS3"] = n_read // n_files
    if n_files > 1 and not quietly:
        notify(
            "rough_frame_times",
            f"The files of '{tag.name}' have moved, and PynPoint does not store the length of a "
            f"FITS extension. Each is taken to have held {n_read // n_files} frames.",
        )


def _was_changed(tag: StoredTag) -> bool:
    return any(re.search("Stack|Remove|Select|Combine", module) for module in tag.history)


def _is_whole(tag: StoredTag) -> bool:
    """Return whether NFRAMES still counts the frames in each file."""
    frames = _frame_attributes(tag)
    if _was_changed(tag) or frames.per_file is None or frames.per_file.sum() != frames.n_frames:
        return False
    return frames.index is None or np.array_equal(frames.index, np.arange(frames.n_frames))
