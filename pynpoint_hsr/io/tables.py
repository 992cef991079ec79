"""The one place that reads a table from a text or FITS file, as people and spreadsheets save it."""

import codecs
import csv
import io
import math
import os
import re
import warnings
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits
from astropy.utils.exceptions import AstropyWarning

from ..core.types import Array
from . import notation
from .fits_in import open_fits, whole_hdus
from .limits import MAX_BYTES, MAX_CELLS, MAX_FRAMES, check_text, too_large
from .packing import STREAM_ERRORS, checked_size, open_unpacked
from .stamps import FileStamp, collect
from .table_layout import find_layout

_FITS_START = b"SIMPLE  ="
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
#: An image with more columns than this is a picture, and no table.
MOST_IMAGE_COLUMNS = 16
_TYPOGRAPHY = str.maketrans(
    {"−": "-", "–": "-", "—": "-", "‐": "-", "‑": "-", "“": '"', "”": '"', "„": '"'}
    | {chr(code + 0xFEE0): chr(code) for code in range(0x21, 0x7F)}  # full-width forms
    | dict.fromkeys("\ufeff\u200b\u200e\u200f\x1a\x00", "")
)


@dataclass(frozen=True)
class Table:
    """A table's cells as trimmed text. Messages call it ``name``, and its rows by their ``lines``.

    The titles are empty if there is no header. ``comments`` holds the comment lines, and the text
    above the header or below the data. A FITS table has no lines.
    """

    name: str
    titles: tuple[str, ...]
    rows: tuple[tuple[str, ...], ...]
    lines: Sequence[int] = ()
    comments: tuple[str, ...] = ()

    def column(self, index: int) -> list[str]:
        """The cells of a column."""
        return [row[index] for row in self.rows]

    def is_numeric(self, index: int) -> bool:
        """Whether numbers make up at least half of the values in a column."""
        filled = [cell for cell in self.column(index) if not notation.is_missing(cell)]
        return bool(filled) and 2 * sum(map(notation.is_number, filled)) >= len(filled)

    def is_counter(self, index: int) -> bool:
        """Whether a column merely numbers the rows, from 0 or from 1."""
        column = self.column(index)
        if len(column) < 2 or not all(map(notation.is_number, column)):
            return False
        return any(
            np.array_equal(self.numbers(index), first + np.arange(len(column))) for first in (0, 1)
        )

    def numbers(self, index: int) -> Array:
        """A column as floats, with NaN for missing values."""
        column = self.column(index)
        if (plain := notation.plain_numbers(column)) is not None:
            return plain
        mark = self._decimal_mark(index)
        values = np.full(len(column), np.nan)
        for row, cell in enumerate(column):
            if notation.is_missing(cell):
                continue
            value = notation.to_number(cell, mark)
            if value is None and notation.is_number(cell):
                raise self.error(row, index, "has another decimal mark than its column; use one")
            if value is None or not np.isfinite(value):
                raise self.error(row, index, "is not a number; correct it or leave the cell empty")
            values[row] = value
        return values

    def filled(self, index: int, complaint: str) -> Array:
        """A column as floats. A missing value is refused with this complaint."""
        values = self.numbers(index)
        if np.isnan(values).any():
            raise self.error(int(np.argmax(np.isnan(values))), index, complaint)
        return values

    def error(self, row: int, index: int, complaint: str) -> ValueError:
        """An error that names a cell's place and content."""
        column = repr(self.titles[index]) if self.titles[index] else index + 1
        cell = self.rows[row][index][:60]
        place = f"line {self.lines[row]}" if self.lines else f"row {row + 1}"
        return ValueError(f"{self.name}, {place}, column {column}: {cell!r} {complaint}.")

    @cached_property
    def _proven_marks(self) -> set[str | None]:
        return {notation.decimal_mark(cell) for row in self.rows[:500] for cell in row} - {None}

    def _decimal_mark(self, index: int) -> str:
        column = self.column(index)
        proven = Counter(filter(None, map(notation.decimal_mark, column)))
        if proven:
            return proven.most_common(1)[0][0]
        # What is left has no mark, or is of the form 1,234 or 1.234.
        used = [mark for mark in ".," if any(mark in c and notation.is_number(c) for c in column)]
        if len(used) > 1 or (used and self._proven_marks and used[0] not in self._proven_marks):
            row = next(i for i, cell in enumerate(column) if used[-1] in cell)
            raise self.error(
                row,
                index,
                "is ambiguous, since the table has another decimal mark elsewhere; "
                "save it with one decimal mark and no thousands separators",
            )
        return used[0] if used else "."


def read_table(path: str | os.PathLike[str], most_rows: int = MAX_FRAMES) -> Table:
    """Read a text table, or a FITS file's first. An image of one or two axes is a table too."""
    return read_tables(path, most_rows)[0]


def read_tables(path: str | os.PathLike[str], most_rows: int = MAX_FRAMES) -> list[Table]:
    """Read a text table, or all that a FITS file holds: its true tables first, then its images."""
    file = Path(path).expanduser()
    collect(FileStamp(file))
    try:
        with open_unpacked(file) as stream, warnings.catch_warnings(action="ignore"):
            content = stream.read(len(_FITS_START))
            is_fits = content == _FITS_START
            size = checked_size(file) if is_fits else 0
            content += stream.read(MAX_BYTES) if size <= MAX_BYTES else b""
    except (*STREAM_ERRORS, EOFError) as error:
        reason = getattr(error, "strerror", None) or error
        raise ValueError(f"Cannot read {file}: {reason}. Check the path and the file.") from error
    if is_fits:
        return _fits_tables(file if size > MAX_BYTES else io.BytesIO(content), file.name, most_rows)
    if len(content) > MAX_BYTES:
        raise too_large(file.name, most_rows)
    return [parse_table(content, file.name, most_rows)]


def parse_table(content: bytes, name: str, most_rows: int = MAX_FRAMES) -> Table:
    """Read a table from the bytes of a text file; messages call it `name`."""
    text = _decode(content, name)
    if re.match(r"\s*+<(!doctype|html|head|body|\?xml|title|h1|pre|p\b)", text, re.IGNORECASE):
        raise ValueError(f"{name} is an HTML or XML page, not a table. Save the table as CSV.")
    check_text(text, name, most_rows)
    try:
        titles, rows, comments = find_layout(text.translate(_TYPOGRAPHY))
    except (ValueError, csv.Error) as error:
        raise ValueError(f"{name}: {error}") from None
    cells, lines = tuple(tuple(row.cells) for row in rows), [row.line for row in rows]
    return Table(name, titles, cells, lines, comments)


def split_title(title: str) -> tuple[str, str | None]:
    """A column's title as lower-case words, and the unit in brackets after them if there is one."""
    match = re.fullmatch(r"(.*?)\s*(?:\[(.*)\]|\(([^()]*)\))\s*", title, re.DOTALL)
    label, unit = (match[1], (match[2] or match[3] or "").strip()) if match else (title, None)
    label = re.sub(r"(?<=[a-z]{2})(?=[A-Z][a-z]|[UVW]$)", " ", label)
    return " ".join(re.findall(r"[^\W_]+", label.lower())), unit or None


def _decode(content: bytes, name: str) -> str:
    if content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise ValueError(f"{name} is a spreadsheet or an archive. Save the table as CSV.")
    encoding = next((codec for mark, codec in _MARKS if content.startswith(mark)), "utf-8")
    head = content[:200]
    if encoding == "utf-8" and 3 * head.count(0) > len(head):
        encoding = "utf-16-be" if head[::2].count(0) > head[1::2].count(0) else "utf-16-le"
    try:
        text = content.decode(encoding)
    except UnicodeDecodeError as error:
        if encoding != "utf-8":
            raise ValueError(f"{name} is cut off or is not text. Save it again as CSV.") from error
        # Code pages agree on digits and delimiters, so a wrong guess can only garble a title.
        text = content.removeprefix(codecs.BOM_UTF8).decode("cp1252", errors="replace")
    if re.search(r"[\x01-\x08\x0e-\x19]", text):
        raise ValueError(f"{name} is neither text nor FITS. Save the table as CSV or FITS.")
    return text.lstrip("\ufeff")


def _fits_tables(source: Path | io.BytesIO, name: str, most_rows: int) -> list[Table]:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", AstropyWarning)
            warnings.filterwarnings("error", "File may have been truncated")
            with open_fits(source, memmap=False) as opened:
                hdus = sorted(whole_hdus(opened), key=lambda hdu: hdu.is_image)
                hdus = [hdu for hdu in hdus if hdu.size and not _is_picture(hdu)]
                found = [_fits_columns(hdu) for hdu in _within_limits(hdus, most_rows)]
    except (OSError, TypeError, ValueError, Warning) as error:
        raise ValueError(f"{name} is a damaged or cut-off FITS file. Copy it again.") from error
    if hdus and not found:
        raise too_large(name, most_rows)
    tables = []
    for columns in filter(None, found):
        rows = tuple(zip(*([_text(v) for v in values] for _, values in columns), strict=True))
        tables.append(Table(name, tuple(title for title, _ in columns), rows))
    if not tables:
        raise ValueError(
            f"{name} holds neither a table nor a list of values. Check that it is the right file."
        )
    return tables


def _is_picture(hdu: Any) -> bool:
    axes = [length for length in hdu.shape if length > 1] if hdu.is_image else []
    return len(axes) > 2 or (len(axes) == 2 and min(axes) > MOST_IMAGE_COLUMNS)


def _within_limits(hdus: list[Any], most_rows: int) -> Iterator[Any]:
    """Yield the HDUs whose headers announce neither too many rows nor, together, too many cells."""
    room = MAX_CELLS
    for hdu in hdus:
        if hdu.is_image:
            n_rows, n_cells = max(hdu.shape), math.prod(hdu.shape)
        else:  # A cell may hold an array, and such a column counts only in a table of one row.
            n_rows = hdu.header["NAXIS2"]
            lengths = [math.prod(hdu.columns.dtype[name].shape) for name in hdu.columns.names]
            n_rows = max(lengths, default=0) if n_rows == 1 else n_rows
            n_cells = n_rows * len(lengths)
        if n_rows <= most_rows and n_cells <= room and hdu.size <= MAX_BYTES:
            room -= n_cells
            yield hdu


def _fits_columns(hdu: fits.ImageHDU | fits.BinTableHDU) -> list[tuple[str, Array]]:
    if hdu.is_image:
        data = np.atleast_1d(np.squeeze(hdu.data))
        title = hdu.name if data.ndim == 1 and hdu.name != "PRIMARY" else ""
        title += f" [{hdu.header['BUNIT']}]" if hdu.header.get("BUNIT") else ""
        return [(title.strip(), column) for column in data.reshape(len(data), -1).T]
    columns = []
    for column in hdu.columns:
        values = np.atleast_1d(np.squeeze(hdu.data[column.name]))
        if column.null not in (None, ""):  # It is a stored value, from before any scaling.
            stored = np.atleast_1d(np.squeeze(np.asarray(hdu.data)[column.name]))
            if stored.dtype.kind == "S":
                stored, null = np.char.strip(stored), str(column.null).strip().encode()
                values = (
                    np.where(stored == null, np.nan, values)
                    if values.dtype.kind in "fiu"
                    else values
                )
            else:
                values = np.where(stored == column.null, np.nan, values)
        if values.ndim == 1:
            columns.append(
                (f"{column.name} [{column.unit}]" if column.unit else column.name, values)
            )
    # IDL writes a structure of arrays as one row, in which scalars may stand beside them.
    length = max((len(values) for _, values in columns), default=0)
    return [(title, values) for title, values in columns if len(values) == length]


def _text(value: np.generic) -> str:
    if isinstance(value, np.floating):
        return f"{float(value):.17e}" if np.isfinite(value) else ""
    return (value.decode("latin-1") if isinstance(value, bytes) else str(value)).strip()
