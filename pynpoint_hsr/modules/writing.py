"""Write PynPoint's tags without losing earlier results."""

import json
from collections.abc import Callable
from typing import Any

import numpy as np
from pynpoint.core.dataio import OutputPort

from ..core.types import Array
from ..io.database import StoredTag, as_texts


class ResultPort(OutputPort):
    """An output that keeps its data until `clear` is called.

    A Pypeline deletes a module's outputs before it runs, so a mistyped setting would cost the
    previous result.
    """

    def del_all_data(self) -> None:
        """Leave the data to `clear`."""

    def del_all_attributes(self) -> None:
        """Leave the attributes to `clear`."""

    def clear(self) -> None:
        """Delete the tag, and flush so that a kill cannot leave it half overwritten."""
        super().del_all_attributes()
        super().del_all_data()
        self.flush()

    # PynPoint's own writers recompile their type checks on every call, at 50 ms each.
    def extend(self, rows: Array) -> None:
        """Append rows to the data; there may be none."""
        self._extend(self.tag, rows)

    def add_array(self, name: str, values: Array) -> None:
        """Store a non-static attribute that the tag does not have yet."""
        self._extend(f"header_{self.tag}/{name}", values)

    def inherit(self, source: StoredTag, skip: Callable[[str], bool]) -> None:
        """Copy a tag's attributes. PynPoint would link them, so that a change hits both tags."""
        bank = source.database
        bank.require_group(f"header_{self.tag}")
        static = bank[source.name].attrs
        for name in dict.fromkeys([*static, *bank.get(f"header_{source.name}", ())]):
            if skip(name):
                continue
            value = source.get(name)
            if name == "PIXSCALE" and np.ndim(source.pixscale()) == 0:
                bank[self.tag].attrs[name] = source.pixscale()
            elif np.ndim(value):  # A static array breaks PynPoint's writers.
                self.add_array(name, np.asarray(value))
            elif name in static:
                bank[self.tag].attrs[name] = static[name]

    def _extend(self, path: str, rows: Array) -> None:
        bank = self._m_data_storage.m_data_bank
        if path in bank:
            bank[path].resize(len(bank[path]) + len(rows), axis=0)
            bank[path][len(bank[path]) - len(rows) :] = rows
        else:
            chunk = (max(1, min(len(rows), (1 << 19) // max(rows[:1].nbytes, 1))), *rows.shape[1:])
            if rows.dtype.kind == "O":
                rows = np.array([text.encode() for text in as_texts(rows)]).reshape(rows.shape)
            bank.create_dataset(path, data=rows, maxshape=(None, *rows.shape[1:]), chunks=chunk)


def add_attribute(port: ResultPort, name: str, value: Any) -> None:
    """Store an array or list as non-static, a dict or tuple as JSON, and all else as it is."""
    if isinstance(value, dict | tuple):
        port.add_attribute(name, json.dumps(value))
    elif isinstance(value, np.ndarray | list):
        if len(value):
            port.add_array(name, np.asarray(value))
    elif value is not None:
        port.add_attribute(name, value.item() if isinstance(value, np.generic) else value)
