"""A folder's FITS files, as the readers sort them: by header, without strays or doubles."""

import copy
import hashlib
import math
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

from ..core.checks import is_mjd
from ..core.notices import notify
from ..io.fits_in import FitsImage, first_headers
from ..io.notation import to_mjd
from ..io.sequence_files import fits_files, fits_files_below

Header = Mapping[str, Any]
_MOST_NAMED = 5
_CARDS_OF_A_COPY = ("FILENAME", "DATE", "CHECKSUM", "HISTORY", "COMMENT")


@dataclass(frozen=True)
class FitsFile:
    """A whole FITS file. Its cards are those of the primary header and of the frames' own."""

    image: FitsImage

    @property
    def path(self) -> Path:
        """Where it is."""
        return self.image.path

    @property
    def header(self) -> Header:
        """The values of its cards."""
        return self.image.headers[0]

    def text(self, *keys: str) -> str:
        """Return the first of these cards that has a value, or an empty text."""
        return text_of(self.header, *keys)

    def get(self, *keys: str) -> float | None:
        """Return the first of these cards that holds a number."""
        for key in keys:
            try:
                if math.isfinite(value := float(self.header[key])):
                    return value
            except (KeyError, TypeError, ValueError):
                continue
        return None

    def number(self, *keys: str) -> float:
        """Return the same, and refuse a file that has none."""
        if (value := self.get(*keys)) is None:
            raise ValueError(
                f"{self.path} has no number in the card {' or '.join(keys)}. Restore its header, "
                "or move the file out of the folder."
            )
        return value


class Folder:
    """The FITS files of a folder, or else of its subfolders, which is how archives deliver them.

    ``exclude`` names those that the user gave for something else.
    """

    def __init__(self, path: Path, exclude: Iterable[Path] = ()) -> None:
        self._excluded = {Path(other).resolve() for other in exclude}
        self.path, self.paths = path, fits_files_below(path, self._excluded) or fits_files(path, ())

    @cached_property
    def headers(self) -> dict[Path, Header]:
        """The cards of each file's first two headers. A file that cannot be read has none."""
        own = (path for path in self.paths if path.resolve() not in self._excluded)
        return {path: first_headers(path) for path in own}

    def only(self, path: Path) -> "Folder":
        """Return the folder as if it held one of its files."""
        part = copy.copy(self)
        part.paths, part.headers = [path], {path: self.headers.get(path, {})}
        return part

    def has(self, wanted: Callable[[Header], bool]) -> bool:
        """Return whether any file's header is of the wanted kind."""
        return any(map(wanted, self.headers.values()))

    def named(self, pattern: str) -> Path | None:
        """Return the file whose name, without its FITS ending, fits. Two are refused."""
        found = self.all_named(pattern)
        if len(found) > 1:
            raise ValueError(
                f"{self.path} holds {names(found)}, and only one such file can be used. Keep one "
                "reduction in the folder."
            )
        return found[0] if found else None

    def all_named(self, pattern: str) -> list[Path]:
        """Return all such files."""
        return [p for p in self.paths if re.fullmatch(rf"({pattern})\.fits?(\.\w+)?", p.name)]

    def select(
        self,
        wanted: Callable[[Header], bool],
        what: str,
        *,
        hdu: int | str | None = None,
        expected: str = "$^",
    ) -> list[FitsFile]:
        """Open the wanted files, each once. Name the others, unless their names are ``expected``.

        A wanted file that is cut off is refused, since the result would silently lack its frames.
        """
        paths = [path for path in self.headers if not re.search(expected, path.name)]
        strays = [path for path in paths if not wanted(self.headers[path])]
        if len(strays) == len(paths):
            raise ValueError(f"{self.path} holds no {what}. Give the folder that does.")
        if strays:
            leave_out(strays, f"they are no {what}, or cannot be read")
        files = [FitsFile(FitsImage(path, hdu)) for path in paths if path not in strays]
        return _without_copies(files)


def text_of(header: Header, *keys: str) -> str:
    """Return the first of these cards that has a value, or an empty text."""
    values = (header.get(key) for key in keys)
    texts = (str(v).strip() for v in values if isinstance(v, str | int | float))
    return next((text for text in texts if text and text != "unavailable"), "")


def names(paths: Sequence[Path]) -> str:
    """Return the names of some files, for a message."""
    more = len(paths) - _MOST_NAMED
    return ", ".join(path.name for path in paths[:_MOST_NAMED]) + f" and {more} more" * (more > 0)


def leave_out(paths: Sequence[Path], why: str) -> None:
    """Say that these files are not used."""
    text = f"{len(paths)} file(s) were left out, since {why}: {names(paths)}."
    notify("files_left_out", text, files=[path.name for path in paths])


def choose(
    files: Sequence[FitsFile], label: Callable[[FitsFile], str], wanted: str | None, flag: str
) -> list[FitsFile]:
    """Return the files of the one label, such as a filter, that they have or that is ``wanted``."""
    groups: dict[str, list[FitsFile]] = {}
    for file in files:
        groups.setdefault(label(file), []).append(file)
    # Files without the card cannot contradict the user, who then names their star or filter.
    fitting = list(groups) if wanted is None or set(groups) == {""} else matching(groups, wanted)
    if len(fitting) == 1:
        return groups[fitting[0]]
    listed = "; ".join(
        f"{name or 'none'} ({names([f.path for f in groups[name][:1]])}"
        + f" and {len(groups[name]) - 1} more" * (len(groups[name]) > 1)
        + ")"
        for name in fitting or groups
    )
    problem = f"more than one {flag}" if fitting else f"no {flag} {wanted!r}, but"
    raise ValueError(f"{files[0].path.parent} holds {problem}: {listed}. Choose with --{flag}.")


def matching(labels: Iterable[str], wanted: str) -> list[str]:
    """Return the labels that are the wanted one, or else hold it, whatever the punctuation."""
    plain = {label: re.sub(r"[\W_]", "", label).lower() for label in (*labels, wanted)}
    same = [label for label in labels if plain[label] == plain[wanted]]
    # One or two characters must begin a word, or the filter M would be part of L_prime.
    start = r"(?<![a-z])" if len(plain[wanted]) < 3 else ""
    part = start + r"[\W_]*".join(plain[wanted])
    return same or [label for label in labels if re.search(part, label.lower())]


def commonest(
    files: Sequence[FitsFile], setting: Callable[[FitsFile], Any], what: str
) -> list[FitsFile]:
    """Return the files that share the setting of most frames, and name the others."""
    counts: dict[Any, int] = {}
    for file in files:
        counts[setting(file)] = counts.get(setting(file), 0) + file.image.shape[0]
    usual = max(counts, key=counts.__getitem__)
    if others := [file.path for file in files if setting(file) != usual]:
        leave_out(others, f"they differ from most in {what}")
    return [file for file in files if setting(file) == usual]


def in_time_order(files: Sequence[FitsFile], *keys: str) -> list[FitsFile]:
    """Sort files by the card of their time, and refuse two versions of one exposure."""
    seen: dict[float, FitsFile] = {}
    for file in files:
        if (time := file.get(*keys)) is None:
            return list(files)
        if (other := seen.setdefault(time, file)) is not file:
            raise ValueError(
                f"{other.path} and {file.path.name} are two versions of one exposure, as their "
                "times show. Keep one in the folder."
            )
    return [seen[time] for time in sorted(seen)]


def header_mjd(header: Header) -> float | None:
    """Return the time in a header of any instrument, as an MJD."""
    for key in ("MJD-AVG", "EXPMID", "MJD-OBS", "MJD", "DATE-AVG", "DATE-OBS"):
        text = text_of(header, key)
        mjd = float(text) if re.fullmatch(r"\d{5}(\.\d*)?", text) else to_mjd(text).get("ymd")
        if mjd is not None and is_mjd(mjd):
            return mjd
    return None


def _without_copies(files: Sequence[FitsFile]) -> list[FitsFile]:
    """Keep the file with the shortest name of those with the same header and first frame."""
    first: dict[Any, FitsFile] = {}
    for file in sorted(files, key=lambda file: len(file.path.name)):
        digest = hashlib.sha256(file.image.read(0, 1).tobytes()).digest()
        cards = [card for card in file.header.items() if card[0] not in _CARDS_OF_A_COPY]
        first.setdefault((digest, repr(cards)), file)
    kept = {file.path for file in first.values()}
    if copies := [file.path for file in files if file.path not in kept]:
        leave_out(copies, "they are copies of others")
    return [file for file in files if file.path in kept]
