"""Refuse a write that the disk has no room for."""

import errno
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from ..core.notices import Refusal
from .resources import require_disk

#: A full disk, an exhausted quota, and a file at its largest size (``ulimit -f``).
NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
#: Left free by every write, since even opening a Pypeline writes to its database.
SPARE_BYTES = 1 << 20


@contextmanager
def room_for(n_bytes: int, folder: Path, what: str) -> Iterator[None]:
    """Check the free space, and refuse alike if a limit that this cannot show is met meanwhile."""
    require_disk(n_bytes + SPARE_BYTES, folder, what)
    try:
        yield
    except OSError as error:
        if error.errno not in NO_ROOM:
            raise
        raise Refusal(
            "too_little_disk",
            f"{what} needs more disk space than it may take in {folder} ({error.strerror}). Free "
            "some space, raise the quota or the limit on a file's size, or work on another disk.",
        ) from error


def claim(handle: int, start: int, n_bytes: int) -> None:
    """Take the disk's blocks for a part of an open file, so that writing it cannot fail."""
    try:
        if hasattr(os, "posix_fallocate"):  # macOS and Windows have none.
            os.posix_fallocate(handle, start, n_bytes)
    except OSError as error:
        if error.errno in NO_ROOM:  # Any other means that this file system takes no claims.
            raise
