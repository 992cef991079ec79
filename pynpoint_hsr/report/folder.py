"""The output folder, in which results appear only once all of them are written."""

import os
import shutil
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from itertools import count
from pathlib import Path

from ..epochs.stored import FLUX_FILE
from ..io.manifest import MANIFEST, Manifest, digest, is_early_result
from ..parallel.interrupts import uninterrupted

_WORK = ".pynpoint-hsr"
_KEPT = ".pynpoint-hsr-kept"
#: What ``reduce`` writes whatever its flags and data are.
ALWAYS_WRITTEN = (
    "significance.fits",
    FLUX_FILE,
    "hsr.fits",
    "candidates.csv",
    "verdicts.csv",
    "report.html",
)


@dataclass(frozen=True)
class OutputFolder:
    """A folder that this run has to itself."""

    path: Path
    manifest: str

    @property
    def staging(self) -> Path:
        """Where results are written first."""
        return self.path / _WORK / "staging"

    @property
    def checkpoints(self) -> Path:
        """Where finished work waits for a run that resumes."""
        return self.path / _WORK / "checkpoints"

    def publish(self, names: Sequence[str]) -> list[str]:
        """Replace an earlier run's results by the staged ones. No other file is deleted.

        The earlier ones go before any new one comes, so the folder never holds results of two runs.
        The last of ``names`` goes first and comes last. Returns what there is to tell the user.
        """
        taken = existing(self.path, names)
        own, released = _earlier_results(self.path, taken, self.manifest)
        new = {n: [digest(self.staging / n)] for n in names if (self.staging / n).exists()}
        both = new | {name: [digest(self.path / name), *new.get(name, [])] for name in own}
        # All that takes space is done first, so that a full disk changes nothing.
        Manifest(both, whole=False).write(self.staging / "meanwhile")
        Manifest(new).write(self.staging / "finished")
        kept = [name for name in taken if name in released or (name in new and name not in own)]
        aside = next(p for k in count(1) if not (p := self.path / _KEPT / str(k)).exists())
        if kept:
            aside.mkdir(parents=True)
        with uninterrupted():
            for name in reversed(kept):
                (self.path / name).rename(aside / name)
            (self.staging / "meanwhile").replace(self.path / self.manifest)
            for name in reversed(own):
                (self.path / name).unlink()
            for name in new:
                (self.staging / name).replace(self.path / name)
            (self.staging / "finished").replace(self.path / self.manifest)
        shutil.rmtree(self.checkpoints, ignore_errors=True)
        left = [name for name in taken if name not in (*own, *kept)]
        remarks = {
            f"Moved to {aside}, since they may hold your own work": kept,
            "Left in place as your own files, and not of this run": left,
        }
        return [f"{remark}: {', '.join(names)}" for remark, names in remarks.items() if names]


def existing(folder: Path, names: Iterable[str]) -> list[str]:
    """Return the names that are taken in a folder, and refuse what cannot be replaced at all."""
    if folder.exists() and not folder.is_dir():
        raise ValueError(f"{folder} is a file. Give a folder as --output.")
    taken = [name for name in names if os.path.lexists(folder / name)]
    for name in taken:
        if (folder / name).is_dir():
            raise ValueError(f"{folder / name} is a folder. Move it, or give another --output.")
    return taken


def require_free(
    folder: Path,
    names: Iterable[str],
    overwrite: bool,
    written: Iterable[str] = ALWAYS_WRITTEN,
    manifest: str = MANIFEST,
) -> None:
    """Refuse to replace a user's file, or an earlier run's results without ``overwrite``.

    ``names`` are all that a run can write, and ``written`` those that this one is known to write.
    Should it write another whose name a user's file has, `OutputFolder.publish` moves that aside.
    """
    taken = existing(folder, names)
    own, released = _earlier_results(folder, taken, manifest)
    if foreign := [name for name in written if name in taken and name not in own + released]:
        raise ValueError(
            f"{folder} holds {', '.join(foreign)}, which no earlier run left as it is now, and "
            "this run would replace. Move it, or give another --output."
        )
    if (own or released) and not (overwrite or is_unfinished(folder, manifest)):
        raise ValueError(
            f"{folder} already holds {', '.join(own + released)}. Give another --output, or add "
            "--overwrite."
        )


def is_unfinished(folder: Path, manifest: str = MANIFEST) -> bool:
    """Tell whether a run was killed while it moved its results into the folder."""
    record = Manifest.read(folder / manifest)
    return record is not None and not record.whole


def _earlier_results(folder: Path, taken: list[str], manifest: str) -> tuple[list[str], list[str]]:
    """Return the files that the manifest vouches for or, if there is none, that look like ours."""
    if record := Manifest.read(folder / manifest, taken):
        return [name for name in taken if record.lists(folder / name)], []
    # The demo has always had a manifest, so a report without one is not its own.
    return [], [name for name in taken if manifest == MANIFEST and is_early_result(folder / name)]


@contextmanager
def output_folder(path: Path, manifest: str = MANIFEST) -> Iterator[OutputFolder]:
    """Create and lock the folder. A run that fails leaves nothing in it but its checkpoints."""
    folder = OutputFolder(path, manifest)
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
