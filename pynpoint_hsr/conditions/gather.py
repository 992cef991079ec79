"""Choosing a source for each condition, and bringing it to the frames."""

import os
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
from astropy import units as u

from ..core import checks
from ..core.notices import Notice, give, records_notices
from ..core.sharing import shares_nothing
from ..core.types import Array
from ..io.tables import Table, read_table, split_title
from . import curves
from .catalogue import CATALOGUE, own_name, to_name
from .columns import find_column, read_series
from .frame_times import check_times
from .headers import Exposure, Header, header_series, read_exposures
from .result import KINDS, Conditions, Series, span

File: TypeAlias = str | os.PathLike[str]
MAX_GAP = 1200.0
# Frames this many seconds outside the measurements count as covered.
_TOLERANCE = 1.0


@shares_nothing
@records_notices
def interpolate_conditions(
    frame_mjd: Any,
    files: File | Sequence[File] | None = None,
    *,
    headers: Sequence[Header] = (),
    conditions: str | Sequence[str] | None = None,
    columns: Mapping[str, str] | None = None,
    max_gap: checks.Scalar = MAX_GAP,
) -> Conditions:
    """Return the observing conditions at the time of each frame.

    Parameters
    ----------
    frame_mjd : array_like or Time
        Each frame's mid-exposure time, as modified Julian dates in UTC or an astropy ``Time``.
    files : sequence of str or Path
        Saved replies of ESO's archive, and tables (CSV or FITS) with a time column.
    headers : sequence of Header
        The primary FITS header of each raw file.
    conditions : sequence of str
        The names of the conditions to return, in this order. By default, all that the sources
        hold: the paper's and then any others, each in alphabetical order.
    columns : dict
        Titles of columns that are not recognised, as in ``{"seeing": "FWHM", "time": "Zeit"}``.
    max_gap : float
        How far a frame may lie from the nearest measurement, in seconds. Up to this, gaps are
        bridged and the first and last values held, with a warning. Beyond it, the next source
        is tried: tables come before archive replies, and those before headers.

    Returns
    -------
    Conditions
        The values (frame, condition), with their names, units and sources.

    Examples
    --------
    >>> conditions = hsr.interpolate_conditions(night.frame_mjd, files.ambient)
    """
    return gather(
        check_times(frame_mjd, "frame_mjd"),
        [read_table(file) for file in as_files(files)],
        read_exposures(headers),
        check_names(conditions),
        check_columns(columns),
        checks.positive(max_gap, "max_gap", u.s),
    )


def gather(
    frame_mjd: Array,
    tables: Sequence[Table],
    exposures: Sequence[Exposure],
    names: Sequence[str] | None,
    columns: Mapping[str, str],
    max_gap: float,
) -> Conditions:
    """Do the work of `interpolate_conditions` on checked arguments."""
    for name, title in columns.items():
        if all(find_column(table, title) is None for table in tables):
            raise ValueError(f"No file has a column {title!r}, given for {name}. Check the title.")
    series = [one for table in tables for one in _timely(table, columns, frame_mjd, max_gap)]
    candidates, remarks = _candidates(series + header_series(exposures))
    chosen, shown = [], []
    for name in select_names(candidates, names):
        cover = [curves.coverage(one, frame_mjd) for one in candidates[name]]
        usable = [i for i, c in enumerate(cover) if c.distance.max() <= max_gap]
        for i in range(usable[0] if usable else len(cover)):
            one = candidates[name][i]
            fault = (
                f"{_origin(one)} leaves frames {_duration(cover[i].distance.max())} from the "
                f"nearest measurement, more than max_gap ({_duration(max_gap)})"
            )
            if not usable and names is not None:
                raise ValueError(
                    f"For {name}, {fault}. It runs from {span(one.start, one.end)}, the frames "
                    f"from {span(frame_mjd)}. Give data for all frames, or raise max_gap."
                )
            outcome = "the next source is used" if usable else "it is not used"
            remarks["condition_source_skipped", f"{fault}, so {outcome}"].append(name)
        if usable:
            chosen.append(candidates[name][usable[0]])
            for remark in _coverage_remarks(chosen[-1], cover[usable[0]]):
                remarks["condition_gaps", remark].append(name)
            shown += [curves.excerpt(one, frame_mjd) for one in candidates[name]]
    notices = [
        Notice(code, f"{', '.join(affected)}: {remark}.", values={"conditions": affected})
        for (code, remark), affected in remarks.items()
    ]
    if not chosen:
        raise ValueError(
            f"No condition covers the frames, {span(frame_mjd)}. {' '.join(notices)} Give data "
            "for all frames, or raise max_gap."
        )
    return Conditions(
        table=np.column_stack([curves.evaluate(one, frame_mjd) for one in chosen]),
        names=tuple(one.name for one in chosen),
        units=tuple(one.unit for one in chosen),
        sources=tuple(one.source for one in chosen),
        frame_mjd=frame_mjd,
        measurements=tuple(shown),
        notices=tuple(map(give, notices)),
    )


def as_files(files: File | Iterable[File] | None) -> list[File]:
    """Return one path, several or none as a list."""
    listed = [] if files is None else list(files) if _is_collection(files) else [files]  # type: ignore[arg-type]
    if not all(isinstance(file, str | os.PathLike) for file in listed):
        raise ValueError(
            f"The files of conditions must be a path or a list of them, not {files!r}."
        )
    return listed  # type: ignore[return-value]


def check_names(conditions: str | Iterable[str] | None) -> list[str] | None:
    """Return the names of the wanted conditions, or None for all."""
    if conditions is None:
        return None
    listed = list(conditions) if _is_collection(conditions) else [conditions]
    if not listed or not all(isinstance(name, str) for name in listed):
        raise ValueError(f"conditions must be a list of names, or None for all: {conditions!r}.")
    names = [own_name(split_title(str(name))[0]) for name in listed]
    if len(set(names)) < len(names):
        raise ValueError(f"conditions names one condition twice: {conditions!r}.")
    return names


def check_columns(columns: Mapping[str, str] | None) -> dict[str, str]:
    """Return the titles that the user gave for conditions."""
    columns = {} if columns is None else columns
    if not isinstance(columns, Mapping) or not all(
        isinstance(text, str) and text for pair in columns.items() for text in pair
    ):
        raise ValueError(f"columns must be like {{'seeing': 'its title'}}, not {columns!r}.")
    return {to_name(split_title(name)[0]): title for name, title in columns.items()}


def _is_collection(value: Any) -> bool:
    return isinstance(value, Iterable) and not isinstance(value, str | bytes | Mapping)


def _timely(
    table: Table, columns: Mapping[str, str], frame_mjd: Array, max_gap: float
) -> list[Series]:
    """Return a table's series, unless the whole table is from another time than the frames."""
    series = read_series(table, columns, frame_mjd)
    distances = (curves.coverage(curves.merge([one])[0], frame_mjd).distance for one in series)
    if all(distance.min() > max_gap for distance in distances):
        times = [t for one in series for t in (one.start, one.end)]
        raise ValueError(
            f"{table.name} has no values for the time of the frames: it runs from {span(*times)}, "
            f"the frames from {span(frame_mjd)}. Check the night, and that its times are in UTC."
        )
    return series


def _candidates(
    series: Sequence[Series],
) -> tuple[dict[str, list[Series]], dict[tuple[str, str], list[str]]]:
    """Return each condition's sources by precedence, and the conditions of each (code, remark)."""
    groups = defaultdict(list)
    for one in series:
        precedence = (one.rank >= 0, KINDS.index(one.kind), one.rank)
        groups[one.name, precedence].append(one)
    candidates, remarks = defaultdict(list), defaultdict(list)
    for (name, _), parts in sorted(groups.items(), key=lambda item: item[0][1]):
        if len({part.unit for part in parts}) > 1:
            sources = " and ".join(part.source for part in parts)
            raise ValueError(f"{name} has different units in {sources}. Use one unit for it.")
        merged, conflicts = curves.merge(parts)
        candidates[name].append(merged)
        if conflicts:
            remark = f"{_origin(merged)} gives different values for one time, which are averaged"
            remarks["condition_conflict", remark].append(name)
    return candidates, remarks


def select_names(held: Iterable[str], names: Sequence[str] | None) -> list[str]:
    """Return the conditions to take, in their order."""
    held = list(held)
    if not held:
        raise ValueError(
            "There is no source of observing conditions: no file was given, and no FITS header "
            "holds any. Give a saved reply of ESO's archive or a table of your own."
        )
    if names is None:
        return [n for n in CATALOGUE if n in held] + sorted(set(held) - set(CATALOGUE))
    names = [name if name in held else to_name(name.replace("_", " ")) for name in names]
    if missing := [name for name in names if name not in held]:
        raise ValueError(
            f"No source holds {', '.join(missing)}; they hold {', '.join(sorted(held))}. Add a "
            "file that does, or leave it out of the conditions."
        )
    return names


def _coverage_remarks(series: Series, cover: curves.Coverage) -> list[str]:
    remarks = []
    if (outside := cover.outside > _TOLERANCE).any():
        remarks.append(
            f"{outside.sum()} frames lie up to {_duration(cover.outside.max())} before or after "
            f"the measurements in {_origin(series)}, and get the first or last value"
        )
    if (in_gap := cover.in_gap > _TOLERANCE).any():
        remarks.append(
            f"{in_gap.sum()} frames lie in gaps of {_origin(series)}, up to "
            f"{_duration(cover.in_gap.max())} from a measurement, and are interpolated across them"
        )
    return remarks


def _origin(series: Series) -> str:
    if series.kind == "header":
        return "the set of FITS headers"
    return series.source.partition(", column ")[0]


def _duration(seconds: float) -> str:
    return f"{seconds:.0f} s" if seconds < 120 else f"{seconds / 60:.0f} min"
