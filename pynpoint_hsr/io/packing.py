"""Packed files: opening them as plain bytes, and judging a FITS file before it is unpacked."""

import bz2
import gzip
import lzma
import math
import os
import re
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

from astropy.io import fits

from .limits import MAX_FRAMES, MAX_SIDE

#: What reading a damaged stream raises.
STREAM_ERRORS = (OSError, zlib.error, lzma.LZMAError, zipfile.BadZipFile)
_OPENERS: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ": lzma.open}
_ZIP = b"PK\x03\x04"
_RECORD_BYTES = 2880
# A header of 100,000 cards. ESO's have under 3,000.
_MOST_HEADER_RECORDS = 2800
_END_CARD = re.compile(rb"(?s)(?:.{80})*?END[ \0]{5}")
# Noise keeps frames from packing more than tenfold, and wide blank margins may triple that.
_MOST_PACKING = 50
# This much is unpacked within a second, whatever it is.
_SMALL_BYTES = 2**27


def open_unpacked(path: Path) -> Any:
    """Open a file as plain bytes, judged by its content. A zip of several files stays as it is."""
    with path.open("rb") as stream:
        magic = stream.read(8)
    if magic.startswith(_ZIP):
        with suppress(zipfile.BadZipFile), zipfile.ZipFile(path) as archive:
            if len(archive.namelist()) == 1:
                return archive.open(archive.namelist()[0])
    opener = next((opener for start, opener in _OPENERS.items() if magic.startswith(start)), open)
    return opener(path, "rb")


def is_packed(path: Path) -> bool:
    """Return whether a file is packed as a whole."""
    with path.open("rb") as stream:
        return stream.read(8).startswith((*_OPENERS, _ZIP))


def headers_of(stream: Any, path: Path) -> Iterator[fits.Header]:
    """Yield each header of a FITS file, and refuse data past the limits before passing over them.

    astropy's HDUs cannot do this, since they unpack their data on the way to the next.
    """
    records: list[bytes] = []
    tiled_bytes, packed = 0, is_packed(path)
    while len(records) < _MOST_HEADER_RECORDS and (record := stream.read(_RECORD_BYTES)):
        records.append(record)
        if not records[0].startswith((b"SIMPLE", b"XTENSION")):
            return
        if not _END_CARD.match(record):
            continue
        header, records = fits.Header.fromstring(b"".join(records)), []
        yield header
        try:
            prefix = "Z" if header.get("ZIMAGE") else ""  # fpack keeps an image in a table.
            numbers = range(1, header[f"{prefix}NAXIS"] + 1)
            axes = [int(header[f"{prefix}NAXIS{k}"]) for k in numbers]
            tiled_bytes += math.prod(axes) * abs(header["ZBITPIX"]) // 8 if prefix else 0
            size = max(header.data_size_padded, 0)
        except (KeyError, TypeError, ValueError, fits.VerifyError):
            return  # astropy names the fault.
        if len(axes) > 2 and (max(axes[2:]) > MAX_FRAMES or min(axes[:2]) > MAX_SIDE):
            raise too_large_a_cube(f"The cube in {path}", axes[::-1])
        _check_packing(path, tiled_bytes + (stream.tell() + size) * packed)
        stream.seek(size, os.SEEK_CUR)


def checked_size(path: Path) -> int:
    """Return the bytes of a FITS file once unpacked, if it is within the limits."""
    with open_unpacked(path) as stream:
        for _ in headers_of(stream, path):
            pass
        if not is_packed(path):
            return path.stat().st_size
        # A packed stream stops at its end. Anything may follow the last HDU.
        size = stream.seek(_most_unpacked(path) + 1)
    _check_packing(path, size)
    return size


def too_large_a_cube(name: str, shape: Any) -> ValueError:
    """Return the refusal of a cube with too many frames, or too large ones."""
    return ValueError(
        f"{name} is {tuple(shape)}; the limits are {MAX_FRAMES:,} frames and {MAX_SIDE} pixels a "
        "side. Stack or crop it first, and check that its axes are (frames, y, x)."
    )


def _most_unpacked(path: Path) -> int:
    return max(_SMALL_BYTES, _MOST_PACKING * path.stat().st_size)


def _check_packing(path: Path, n_bytes: int) -> None:
    if n_bytes > _most_unpacked(path):
        raise ValueError(
            f"{path} would unpack to at least {n_bytes / 1e6:,.0f} MB, over {_MOST_PACKING} times "
            "its size, so it is nearly all blank or is cut off. Check that it is the right file, "
            "and whole. If it is, unpack it first."
        )
