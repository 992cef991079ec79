"""Finished jobs on disk, so that an interrupted run can go on."""

import os
import re
import zipfile
from pathlib import Path
from typing import Any

import joblib
import numpy as np

from ..core.notices import notify
from ..core.types import Array
from ..core.version import source_digest
from .disk_space import room_for

_NAME = re.compile(r"([0-9a-f]{32})-\d+\.(npz|part)")


class Checkpoints:
    """One file per finished job, named by a hash of everything that the job depends on."""

    def __init__(self, folder: Path, inputs: Any) -> None:
        self._folder = folder
        self._key = joblib.hash((source_digest(), inputs))
        found = [(path, _NAME.fullmatch(path.name)) for path in folder.glob("*")]
        stale = [path for path, match in found if match and match[1] != self._key]
        if stale:
            notify(
                "checkpoint_discarded",
                f"The checkpoint in {folder} is of other data, settings or software. "
                "It was discarded, and the run starts afresh.",
            )
        for path in stale:
            path.unlink()

    def load(self, job: int) -> dict[str, Array] | None:
        """Return a job's result, or None if it has yet to be computed."""
        path = self._path(job)
        if not path.exists():
            return None
        try:
            with path.open("rb") as file, np.load(file) as stored:
                return dict(stored)
        except (OSError, ValueError, EOFError, NotImplementedError, zipfile.BadZipFile):
            notify(
                "checkpoint_damaged",
                f"The checkpoint {path} is cut off or damaged. That part is computed again.",
            )
            return None

    def save(self, job: int, result: dict[str, Any]) -> None:
        """Store a job's result; a kill or a full disk leaves either the whole file or none."""
        part = self._path(job).with_suffix(".part")
        size = sum(np.asarray(value).nbytes for value in result.values())
        try:
            with room_for(size, self._folder, "A checkpoint"):
                self._folder.mkdir(parents=True, exist_ok=True)
                with part.open("wb") as file:
                    np.savez(file, **result)
            os.replace(part, self._path(job))
        finally:
            part.unlink(missing_ok=True)

    def _path(self, job: int) -> Path:
        return self._folder / f"{self._key}-{job}.npz"
