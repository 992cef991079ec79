"""The output folder, in which results appear only once all of them are written."""

import os
import shutil
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

_WORK = ".pynpoint-hsr"


@dataclass(frozen=True)
class OutputFolder:
    """A folder that this run has to itself."""

    path: Path

    @property
    def staging(self) -> Path:
        """Where results are written first."""
        return self.path / _WORK / "staging"

    @property
    def checkpoints(self) -> Path:
        """Where finished work waits for a run that resumes."""
        return self.path / _WORK / "checkpoints"

    def publish(self, names: Iterable[str]) -> None:
        """Move the staged results into place, and remove those that only an earlier run made."""
        for name in names:
            if (self.staging / name).exists():
                (self.staging / name).replace(self.path / name)
            else:
                (self.path / name).unlink(missing_ok=True)
        shutil.rmtree(self.checkpoints, ignore_errors=True)


def existing(folder: Path, names: Iterable[str]) -> list[str]:
    """Return the names that are taken in a folder, and refuse what cannot be replaced at all."""
    if folder.exists() and not folder.is_dir():
        raise ValueError(f"{folder} is a file. Give a folder as --output.")
    taken = [name for name in names if os.path.lexists(folder / name)]
    for name in taken:
        if (folder / name).is_dir():
            raise ValueError(f"{folder / name} is a folder. Move it, or give another --output.")
    return taken


def require_free(folder: Path, names: Iterable[str], overwrite: bool) -> None:
    """Refuse a folder that holds earlier results, unless they are to be replaced."""
    if (taken := existing(folder, names)) and not overwrite:
        raise ValueError(
            f"{folder} already holds {', '.join(taken)}. Give another --output, or add --overwrite."
        )


@contextmanager
def output_folder(path: Path) -> Iterator[OutputFolder]:
    """Create and lock the folder. A run that fails leaves nothing in it but its checkpoints."""
    folder = OutputFolder(path)
    created = [p for p in (path, *path.parents) if not os.path.lexists(p)]
    try:
        (path / _WORK).mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise ValueError(
            f"Cannot write to the folder {path} ({error.strerror}). Give another --output."
        ) from error
    with _lock(path):
        try:
            shutil.rmtree(folder.staging, ignore_errors=True)
            folder.staging.mkdir()
            yield folder
        finally:
            shutil.rmtree(folder.staging, ignore_errors=True)
            empty = [Path(top) for top, _, _ in os.walk(path / _WORK, topdown=False)]
            for leftover in (*empty, *created):
                with suppress(OSError):
                    leftover.rmdir()


@contextmanager
def _lock(path: Path) -> Iterator[None]:
    if os.name == "nt":
        yield
        return
    import fcntl

    handle = os.open(path, os.O_RDONLY)
    try:
        try:
            fcntl.flock(handle, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise ValueError(
                f"Another run is writing to {path}. Let it finish, or give another --output."
            ) from None
        except OSError:  # Some network file systems have no locks.
            pass
        yield
    finally:
        os.close(handle)
