"""The PynPoint module that gives each frame its observing conditions."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from astropy import units as u
from pynpoint import Pypeline
from pynpoint.core.dataio import InputPort
from typeguard import typechecked

from ..conditions.archive import ESO_URL, query_archive
from ..conditions.gather import MAX_GAP, File, as_files, check_columns, check_names, gather
from ..conditions.result import Conditions, Series, span
from ..conditions.stored import stored_times
from ..core import checks
from ..io.stored_notices import read_notices
from ..io.tables import Table, read_table
from .base import HSRModule
from .ports import attribute, read_format, stored

_CACHE_FOLDER = "eso_ambient_cache"


class ObsConInterpolationModule(HSRModule):
    """Give each frame its observing conditions, for use as ``obscon_in_tag``.

    Values come from the user's tables, from replies of ESO's archive and from the FITS headers
    that PynPoint stored, in this order of precedence. With no file and no query, the headers
    serve alone.

    Parameters
    ----------
    name_in : str
        Unique name of the module instance.
    image_in_tag : str
        The frames that will be modelled, after any selection and stacking.
    obscon_out_tag : str
        The values (frame, condition). Its non-static attributes ``CONDITION_NAMES`` and
        ``CONDITION_UNITS`` describe the columns, and ``FRAME_MJD`` gives the frames' times.
    ambient_files : sequence of str or Path
        Saved replies of ESO's archive, and tables (CSV or FITS) with a time column. A relative
        path is looked for in the current folder, then in the pipeline's working folder.
    raw_in_tag : str
        An earlier tag, with PARANG, whose frames are not stacked. It is needed after stacking.
    conditions, columns, max_gap
        As for `interpolate_conditions`.
    query_eso : bool
        Whether to ask ESO's archive for Paranal's conditions. Replies are kept in the folder
        ``eso_ambient_cache`` of the working folder.
    eso_url, timeout : str, float
        The address of the archive's forms, and the seconds that one attempt may take.

    Examples
    --------
    >>> module = hsr.ObsConInterpolationModule("weather", "science", "conditions")
    """

    def __init__(
        self,
        name_in: str,
        image_in_tag: str,
        obscon_out_tag: str,
        *,
        ambient_files: File | Sequence[File] | None = None,
        conditions: str | Sequence[str] | None = None,
        raw_in_tag: str | None = None,
        columns: Mapping[str, str] | None = None,
        max_gap: checks.Scalar = MAX_GAP,
        query_eso: bool = False,
        eso_url: str = ESO_URL,
        timeout: checks.Scalar = 30.0,
    ) -> None:
        super().__init__(name_in)
        self._images = self._input(image_in_tag)
        self._raw = self._optional_input(raw_in_tag)
        self._out = self._output(obscon_out_tag)
        self._files = as_files(ambient_files)
        self._names = check_names(conditions)
        self._columns = check_columns(columns)
        self._max_gap = checks.positive(max_gap, "max_gap", u.s)
        self._url = eso_url if query_eso else None
        self._timeout = checks.positive(timeout, "timeout", u.s)

    def _process(self) -> None:
        tables = [self._read(file) for file in self._files]
        times, exposures = stored_times(stored(self._images), self._raw and stored(self._raw))
        if self._url is not None:
            cache = self._working_folder() / _CACHE_FOLDER
            tables += query_archive(times.mjd, self._names, cache, self._url, self._timeout)
        result = gather(times.mjd, tables, exposures, self._names, self._columns, self._max_gap)
        frame_mjd = times.average(times.mjd)
        table, notices = times.average(result.table), tuple(self._notices)
        result = replace(result, table=table, frame_mjd=frame_mjd, notices=notices)

        print(f"Frame times: {span(frame_mjd)}, from {times.method}")
        for name, unit, source in zip(result.names, result.units, result.sources, strict=True):
            label = f"{name} [{unit}]" if unit else name
            print(f"  {label:<32} from {source.encode('ascii', 'replace').decode()}")
        history = f"{len(result)} conditions"
        self._write(self._out, result.table, self._images, history, _attributes(result))

    def _read(self, file: File) -> Table:
        beside = self._working_folder() / file
        return read_table(beside if not Path(file).exists() and beside.exists() else file)


@typechecked
def load_conditions(source: Pypeline | InputPort, tag: str | None = None) -> Conditions:
    """Return what `ObsConInterpolationModule` stored, for instance to plot it.

    Parameters
    ----------
    source, tag : Pypeline or InputPort, str
        A pipeline and the module's ``obscon_out_tag``, or an input port of that tag.

    Returns
    -------
    Conditions
        The values per frame, with their names and units.

    Examples
    --------
    >>> conditions = hsr.load_conditions(pipeline, "conditions")  # doctest: +SKIP
    """
    port = source if isinstance(source, InputPort) else InputPort(str(tag), source.m_data_storage)
    port.open_port()
    if port.tag not in port._m_data_storage.m_data_bank:
        raise ValueError(f"The database has no tag '{port.tag}'. Give the module's obscon_out_tag.")
    names, record = attribute(port, "CONDITION_NAMES"), attribute(port, "HSR_CONDITION_RECORD")
    if names is None or record is None:
        raise ValueError(f"The tag '{port.tag}' was not written by ObsConInterpolationModule.")
    read_format(port)
    record = json.loads(record[0])
    rows = attribute(port, "HSR_CONDITION_MEASUREMENTS")
    measurements = []
    for number, series in enumerate(record["measurements"]):
        _, start, end, values = rows[rows[:, 0] == number].T
        measurements.append(Series(**series, start=start, end=end, values=values))
    return Conditions(
        table=port.get_all(),
        names=tuple(name.decode() for name in names),
        units=tuple(unit.decode() for unit in attribute(port, "CONDITION_UNITS")),
        sources=tuple(record["sources"]),
        frame_mjd=attribute(port, "FRAME_MJD"),
        measurements=tuple(measurements),
        notices=read_notices(stored(port)),
    )


def _attributes(result: Conditions) -> dict[str, Any]:
    described = ("name", "unit", "kind", "source", "rank")
    record = {
        "sources": result.sources,
        "measurements": [{key: getattr(s, key) for key in described} for s in result.measurements],
    }
    rows = [
        np.column_stack([np.full(len(s.values), number), s.start, s.end, s.values])
        for number, s in enumerate(result.measurements)
    ]
    return {
        "CONDITION_NAMES": np.array(result.names, "S"),
        "CONDITION_UNITS": np.array(result.units, "S"),
        "FRAME_MJD": result.frame_mjd,
        # Not static, since FitsWritingModule would put all of it in one header card.
        "HSR_CONDITION_RECORD": np.array([json.dumps(record)], "S"),
        "HSR_CONDITION_MEASUREMENTS": np.concatenate(rows),
    }
