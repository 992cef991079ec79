"""Conditions from a single file, which may simply have one row per frame."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..core import checks
from ..core.notices import notify
from ..core.sharing import shares_nothing
from ..core.types import Array
from ..io.tables import Table, read_table
from .columns import check_complete, is_archive_reply, read_columns, time_columns
from .frame_times import check_times
from .gather import MAX_GAP, File, check_names, gather, select_names
from .result import Conditions
from .time_column import read_times


@shares_nothing
def read_conditions(
    path: File,
    n_frames: checks.Count,
    frame_mjd: Any = None,
    *,
    conditions: str | Sequence[str] | None = None,
) -> Conditions:
    """Return the observing conditions of each frame from one file.

    Parameters
    ----------
    path : str or Path
        A table (CSV or FITS) with a titled column per condition. With a time column and
        ``frame_mjd``, it is interpolated. Otherwise it must have one row per frame.
    n_frames : int
        The number of frames.
    frame_mjd, conditions
        As for `interpolate_conditions`.

    Returns
    -------
    Conditions
        The values (frame, condition), with their names, units and sources.

    Examples
    --------
    >>> conditions = hsr.read_conditions(files.ambient[0], 40, night.frame_mjd)
    """
    n_frames, names = checks.count(n_frames, "n_frames"), check_names(conditions)
    times = None if frame_mjd is None else check_times(frame_mjd, "frame_mjd")
    if times is not None and len(times) != n_frames:
        raise ValueError(f"There are {n_frames} frames but {len(times)} times. Give one per frame.")
    table = read_table(path)
    check_complete(table)
    clock = time_columns(table, {})
    if clock and times is not None:
        return gather(times, [table], [], names, {}, MAX_GAP)
    if len(table.rows) != n_frames or is_archive_reply(table):
        remedy = (
            "give the frames' times" if clock else "add a time column and give the frames' times"
        )
        raise ValueError(
            f"{table.name} has {len(table.rows)} rows{' of the archive' * is_archive_reply(table)} "
            f"for {n_frames} frames. Give a table with one row per frame, or {remedy}."
        )
    return _row_by_row(table, clock, times, names)


def _row_by_row(
    table: Table, clock: tuple[int, ...], times: Array | None, names: Sequence[str] | None
) -> Conditions:
    """Return a table with one row per frame. Its times, if readable, only show its order."""
    try:
        own = read_times(table, clock) if clock else np.zeros(1)
    except ValueError:
        own = np.zeros(1)
    if np.any(np.diff(own) < 0):
        raise ValueError(
            f"The rows of {table.name} are not in order of time. Sort them like the frames and "
            "remove the time column, or give the frames' times."
        )
    held = {column.name: column for column in read_columns(table, {}, clock)}
    chosen = [held[name] for name in select_names(held, names)]
    frame = np.arange(len(table.rows)) if times is None else times
    values, notices = [], []
    for column in chosen:
        ok = np.isfinite(column.values)
        order = np.argsort(frame[ok], kind="stable")
        filled = np.interp(frame, frame[ok][order], column.values[ok][order])
        values.append(np.where(ok, column.values, filled))
        if not ok.all():
            text = (
                f"{column.name}: {np.sum(~ok)} rows of {table.name} have no valid value, and get "
                "one from their neighbours."
            )
            notices.append(notify("condition_gaps", text, conditions=[column.name]))
    return Conditions(
        table=np.column_stack(values),
        names=tuple(column.name for column in chosen),
        units=tuple(column.unit for column in chosen),
        sources=tuple(column.source for column in chosen),
        frame_mjd=times,
        notices=tuple(notices),
    )
