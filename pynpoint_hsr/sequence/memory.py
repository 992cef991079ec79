"""What was already done for a `Dataset`, so that it is prepared once and warns once."""

import zlib
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, field, fields
from typing import Any, TypeVar
from weakref import WeakKeyDictionary

import numpy as np

from ..core.notices import Notice, give, recording
from .dataset import Dataset, SingleUseDataset

# The PSFs, and the frames and the search for two sets of settings. A loop over settings must not
# fill the RAM.
_MOST_RESULTS = 5
_Value = TypeVar("_Value")


@dataclass
class Memory:
    """The warnings that a `Dataset` has given, and results of its preparation with notices."""

    warned: set[Notice] = field(default_factory=set)
    results: dict[Hashable, tuple[Any, list[Notice]]] = field(default_factory=dict)
    checksum: int = 0

    def once(self, key: Hashable, compute: Callable[[], _Value]) -> _Value:
        """Return ``compute()``, or what it gave before. Its notices go into every result."""
        if key in self.results:
            value, notices = self.results.pop(key)
            for notice in notices:
                give(notice)
        else:
            with recording() as notices:
                value = compute()
        self.results = dict([*self.results.items(), (key, (value, notices))][-_MOST_RESULTS:])
        return value


_MEMORIES: WeakKeyDictionary[Dataset, Memory] = WeakKeyDictionary()


def memory_of(data: Dataset) -> Memory:
    """Return a `Dataset`'s memory, which starts afresh if its arrays were edited in place."""
    if isinstance(data, SingleUseDataset):
        return Memory()
    checksum = _checksum([getattr(data, f.name) for f in fields(data)])
    if data not in _MEMORIES or _MEMORIES[data].checksum != checksum:
        _MEMORIES[data] = Memory(checksum=checksum)
    return _MEMORIES[data]


def _checksum(value: Any) -> int:
    if isinstance(value, list | tuple | Mapping):
        return hash(tuple(map(_checksum, value.values() if isinstance(value, Mapping) else value)))
    # A read-only array cannot change, and may be a large file.
    if isinstance(value, np.ndarray) and value.flags.writeable:
        return hash(
            tuple(
                zlib.crc32(np.asarray(np.ma.filled(p, 0)).tobytes()) for p in np.atleast_2d(value)
            )
        )
    return hash(value) if isinstance(value, float | int) else id(value)
