"""What was already done for a `Dataset`, so that it is prepared once and warns once."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, TypeVar
from weakref import WeakKeyDictionary

import joblib
import numpy as np

from ..core.notices import Notice, give, recording, withholding
from ..io.checksum import checksum
from ..io.stamps import Stamp
from .checked import Checked

if TYPE_CHECKING:
    from .dataset import Dataset

# The PSFs, and the frames and the search for two sets of settings. A loop over settings must not
# fill the RAM.
_MOST_RESULTS = 5
_Value = TypeVar("_Value")


@dataclass
class Memory:
    """The warnings that a `Dataset` has given, and results of its preparation with notices.

    ``facts`` and ``frames`` identify the input of those results. ``threads`` has, for each set of
    settings and each job that was found to fit in the RAM, the most threads that do.
    """

    warned: set[Notice] = field(default_factory=set)
    results: dict[Hashable, tuple[Any, list[Notice]]] = field(default_factory=dict)
    threads: dict[Hashable, dict[str, int]] = field(default_factory=dict)
    facts: Hashable = None
    frames: Hashable = None

    def keep_only(self, frames: Hashable) -> None:
        """Forget all that came from another version of the frames."""
        if self.frames not in (None, frames):
            self.results, self.warned = {}, set()
        self.frames = frames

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


_MEMORIES: "WeakKeyDictionary[Dataset, Memory]" = WeakKeyDictionary()


def memory_of(data: "Dataset") -> Memory:
    """Return a `Dataset`'s memory, which starts afresh if a fact, such as an angle, was edited.

    Files that have changed are refused. Whether the frames have is left to `Memory.keep_only`,
    since that reads them all, and a job must be refused sooner.
    """
    for stamp in stamps_of(data):
        stamp.require_unchanged()
    if not data._is_reused:
        return Memory()
    with withholding():
        facts = joblib.hash(vars(Checked(data).without_frames()))
    if data not in _MEMORIES or _MEMORIES[data].facts != facts:
        _MEMORIES[data] = Memory(facts=facts)
    return _MEMORIES[data]


def kept_for(data: "Dataset") -> Memory | None:
    """Return what is kept for a `Dataset`, as it is."""
    return _MEMORIES.get(data)


def stamps_of(data: "Dataset") -> list[Stamp]:
    """Return the stamps of the files and tags that a `Dataset` was read from."""
    return [stamp for cube in _cubes(data) for stamp in getattr(cube, "stamps", ())]


def version_of_frames(data: "Dataset") -> Hashable:
    """Return a value that changes whenever a frame of the target or of a reference does."""
    if not data._is_reused:
        return None
    # Even a read-only array can change, through its base or its file.
    plain = [cube for cube in _cubes(data) if not getattr(cube, "stamps", ())]
    sums = [checksum(own if len(getattr(own, "shape", ())) > 2 else _as_cube(own)) for own in plain]
    return (*sums, *(stamp.version() for stamp in stamps_of(data)))


def _cubes(data: "Dataset") -> list[Any]:
    stars = data.reference if isinstance(data.reference, list | tuple) else [data.reference]
    return [cube for cube in (data.cube, *stars) if cube is not None]


def _as_cube(frames: Any) -> Any:
    """Return a list of frames, or a single one, as an array with a further axis."""
    return np.asanyarray(frames[:])[None]
