"""Replace a module's tags all together, or not at all."""

import json
import os
import zlib
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from pynpoint.core.dataio import OutputPort

from ..core.types import Array
from ..core.version import package_version
from ..io.database import StoredTag, as_texts
from ..parallel.disk_space import claim, room_for
from ..parallel.interrupts import run_detached, uninterrupted
from .runs import RUN, RUN_OF_ARRAYS

# Replaced tags are parked in this group, and deleted by the next rerun, which then uses their
# space. Deleting them at once would make the file grow: HDF5 forgets free space when it is closed.
# PynPoint takes no name that starts with "header_" for a tag.
_REPLACED = "header_pynpoint-hsr replaced"
_CHUNK_BYTES = 1 << 19
# Beside the data, HDF5 needs the rest of the last chunk, headers, and an index of the chunks.
_OVERHEAD_BYTES = 2 * _CHUNK_BYTES
_INDEX_SHARE = 0.01


class ResultPort(OutputPort):
    """An output that keeps its data until a `Draft` replaces them.

    A Pypeline deletes a module's outputs before it runs, so a mistyped setting would cost the
    previous result.
    """

    def del_all_data(self) -> None:
        """Leave the data."""

    def del_all_attributes(self) -> None:
        """Leave the attributes."""


class Draft:
    """A run's tags while they are written, in a group that has no name in the database.

    Whatever ends the run before `commit` therefore leaves no trace among the tags.
    """

    def __init__(self, bank: h5py.File, tags: Sequence[str]) -> None:
        self._bank, self._tags = bank, tags
        self._group: h5py.Group = None
        self._static: dict[str, dict[str, Any]] = {}
        self._claimed = bank.id.get_filesize()
        self._checksum = self._bytes_written = 0

    def add_data(self, tag: str, data: Array | Iterable[Array]) -> None:
        """Append an array, or blocks of its rows."""
        if self._group is None:
            self._begin()
        self._static.setdefault(tag, {})
        for block in [data] if isinstance(data, np.ndarray) else data:
            self._extend(tag, tag, block)

    def add_attributes(self, tag: str, attributes: Mapping[str, Any]) -> None:
        """Store an array or list as non-static, a dict or tuple as JSON, and all else as it is."""
        for name, value in attributes.items():
            if isinstance(value, dict | tuple):
                self._static[tag][name] = json.dumps(value)
            elif isinstance(value, np.ndarray | list):  # A static array breaks PynPoint's writers.
                if len(value):
                    self._extend(tag, f"header_{tag}/{name}", np.asarray(value))
            elif value is not None:
                self._static[tag][name] = value.item() if isinstance(value, np.generic) else value

    def commit(self) -> None:
        """Put the new tags in place. An output that this run did not write is removed."""
        if self._group is None:
            self._begin()
        self._stamp()
        bank, group = self._bank, self._group
        names = [name for tag in self._tags for name in (tag, f"header_{tag}")]
        earlier = bank.create_group(None)
        self._flush()
        with uninterrupted():
            # Nothing but links changes here, and they reach the disk in a single flush.
            for name in names:
                _move(name, bank, earlier)
                _move(name, group, bank)
            flush_whole(bank)
            if len(earlier):
                bank.require_group(_REPLACED)[self._tags[0]] = earlier
                flush_whole(bank)

    def close(self) -> None:
        """Drop what was not committed, and give back the space that was not used."""
        self._group = None
        flush_whole(self._bank)
        os.truncate(self._bank.id.get_vfd_handle(), self._bank.id.get_filesize())

    def _begin(self) -> None:
        """Free the space of the tags that the last run replaced, and make the group."""
        self._claim(0, self._tags[0])
        replaced = self._bank.get(_REPLACED, {})
        for tag in list(replaced):
            if tag in self._tags or tag not in self._bank:
                del replaced[tag]
        self._flush()
        self._group = self._bank.create_group(None)

    def _flush(self) -> None:
        """Write out all changes. That cuts the file to its length, so claim the overhead anew."""
        flush_whole(self._bank)
        self._claimed = self._bank.id.get_filesize()
        self._claim(0, self._tags[0])

    def _stamp(self) -> None:
        """Write the static attributes, with a name for the run that its first tag decides."""
        first = next(iter(self._static.values()), {})
        run = f"{zlib.crc32(repr(first).encode(), self._checksum):08x}"
        for tag in self._static:
            self.add_attributes(tag, {RUN: run, RUN_OF_ARRAYS: [run.encode()]})
        # They come last since HDF5 never frees text, which would pin a refused draft's space.
        self._claim(2 * len(repr(self._static).encode()), self._tags[0])
        for tag, static in self._static.items():
            self._group[tag].attrs.update(static)

    # PynPoint's own writers recompile their type checks on every call, at 50 ms each.
    def _extend(self, tag: str, path: str, rows: Array) -> None:
        if rows.dtype.kind == "O":
            rows = np.array([text.encode() for text in as_texts(rows)]).reshape(rows.shape)
        self._claim(int((1 + _INDEX_SHARE) * rows.nbytes), tag)
        self._bytes_written += rows.nbytes
        step = max(1, min(len(rows), _CHUNK_BYTES // max(rows[:1].nbytes, 1)))
        if tag == next(iter(self._static)):
            for start in range(0, len(rows), step):
                self._checksum = zlib.crc32(rows[start : start + step].tobytes(), self._checksum)
        if path in self._group:
            dataset = self._group[path]
            dataset.resize(len(dataset) + len(rows), axis=0)
            dataset[len(dataset) - len(rows) :] = rows
        else:
            row = rows.shape[1:]
            self._group.create_dataset(path, data=rows, maxshape=(None, *row), chunks=(step, *row))

    def _claim(self, n_bytes: int, tag: str) -> None:
        """Make sure of the space for a write: one that fails can ruin the whole database."""
        file = self._bank.id
        start, end = self._claimed, file.get_filesize() + n_bytes + _OVERHEAD_BYTES
        if end > start:
            folder = Path(self._bank.filename).resolve().parent
            fitted = self._bytes_written // 10**6
            what = f"Beyond the {fitted} MB that did fit, the next part of" if fitted else "Writing"
            with room_for(end - start, folder, f"{what} the tag '{tag}'"):
                claim(file.get_vfd_handle(), start, end - start)
            self._claimed = end


def flush_whole(bank: h5py.File) -> None:
    """Write out a database's changes, and all of them even if this process is killed meanwhile.

    A flush is many system calls, and HDF5 has no journal: a part of them can leave every tag
    unreadable. So a copy of this process makes them first. Ours then write the same bytes again.
    """
    with uninterrupted():
        run_detached(bank.flush)
        bank.flush()


def _move(name: str, source: h5py.Group, target: h5py.Group) -> None:
    # HDF5's own move crashes on a group without a name.
    if name in source:
        target[name] = source[name]
        del source[name]


@contextmanager
def replacing(ports: Sequence[ResultPort]) -> Iterator[Draft]:
    """Yield a draft of the ports' tags, which replaces them unless an error comes first."""
    for port in ports:
        port.open_port()
    bank = ports[0]._m_data_storage.m_data_bank
    for port in ports:
        if isinstance(bank.get(port.tag), h5py.Group):
            raise ValueError(
                f"'{port.tag}' holds the attributes of another tag. Give the output another name."
            )
    flush_whole(bank)
    draft = Draft(bank, [port.tag for port in ports])
    try:
        yield draft
        draft.commit()
    finally:
        draft.close()


def maker_attributes(module: str, history: str) -> dict[str, Any]:
    """Return the attributes that say what wrote a tag."""
    return {
        # Pypeline.list_attributes fails unless the first in the alphabet is text or a float.
        "ABOUT": f"Written by {module} of pynpoint-hsr",
        "HSR_FORMAT": 1,
        "HSR_VERSION": package_version(),
        f"History: {module}": history,
    }


def inherited(source: StoredTag) -> dict[str, Any]:
    """Return a tag's attributes, but for ours. PynPoint would link them, and a change hit both."""
    static = source.database[source.name].attrs
    attributes = {}
    for name in dict.fromkeys([*static, *source.database.get(f"header_{source.name}", ())]):
        if name.startswith("HSR_"):
            continue
        value = source.get(name)
        if name == "PIXSCALE" and np.ndim(source.pixscale()) == 0:
            attributes[name] = source.pixscale()
        elif name in static or np.ndim(value):
            attributes[name] = value
    return attributes
