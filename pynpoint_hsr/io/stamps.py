"""Stamps: the state of a file when it was read, to tell later whether it has changed."""

import zlib
from collections.abc import Hashable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path
from typing import Protocol

from ..core.notices import Refusal

# Copying can keep a file's size and time, so this much of its start is compared too: its headers.
_COMPARED_BYTES = 1 << 16


class Stamp(Protocol):
    """The state of a file, or of a database's tag, when it was opened."""

    def require_unchanged(self) -> None:
        """Refuse it if what was read from it then, such as the angles, may no longer hold."""

    def version(self) -> Hashable:
        """Return a value that changes whenever its frames do. This may read them."""


_collected: ContextVar[list[Stamp] | None] = ContextVar("stamps", default=None)


class FileStamp:
    """The `Stamp` of a file. A file that is gone has not changed: reading it says that."""

    def __init__(self, path: Path) -> None:
        self.path = path.absolute()
        self._state = self._measure()

    def require_unchanged(self) -> None:
        """Refuse a file that was rewritten or replaced."""
        if self._measure() not in (self._state, None):
            raise changed(str(self.path))

    def version(self) -> Hashable:
        """Return the time of the last change of any kind, which no program can set back."""
        return self.path.stat().st_ctime_ns if self.path.exists() else None

    def _measure(self) -> Hashable:
        # A pipe must not be opened twice.
        with suppress(OSError):
            if self.path.is_file():
                with self.path.open("rb") as stream:
                    status, start = self.path.stat(), stream.read(_COMPARED_BYTES)
                return status.st_size, status.st_mtime_ns, zlib.crc32(start)
        return None


def changed(name: str) -> Refusal:
    """Return the refusal of input that has changed."""
    return Refusal(
        "files_changed",
        f"{name} has changed since it was read, so what was taken from it may no longer hold. "
        "Read the files again, with read_dataset.",
    )


def collect(stamp: Stamp) -> None:
    """Hand the stamp of something that is being read to `collecting_stamps`, if that is on."""
    if (stamps := _collected.get()) is not None:
        stamps.append(stamp)


@contextmanager
def collecting_stamps() -> Iterator[list[Stamp]]:
    """Collect the stamps of all the images and tables that are read meanwhile."""
    stamps: list[Stamp] = []
    token = _collected.set(stamps)
    try:
        yield stamps
    finally:
        _collected.reset(token)
