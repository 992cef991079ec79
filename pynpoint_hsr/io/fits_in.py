"""Finding the image in a FITS file, and reading some of its frames."""

import math
import re
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits
from astropy.utils.exceptions import AstropyWarning

from .fits_out import CREATOR
from .lazy_cube import read_flat, spans
from .packing import STREAM_ERRORS, checked_size, headers_of, is_packed, open_unpacked
from .stamps import FileStamp, collect

# The names of extensions that accompany frames.
_NO_FRAMES = re.compile(
    r"^(ERR|DQ|VAR|IVAR|WHT|WEIGHT|MASK|BPM|BAD|STAT|UNC|NOISE|FLAG|QUAL|SIGMA|AREA|CON\b|WCS)"
)


class FitsImage:
    """The frames of a file: its first cube, its extensions of a frame each, or its first image.

    ``shape`` is (frames, y, x). ``headers`` holds, for each HDU that is read, the values in the
    primary header and in its own, with its frames as NAXIS3. ``extensions`` are the names of all
    HDUs.
    """

    def __init__(self, path: Path, hdu: int | str | None = None) -> None:
        self.path, self.stamp = path, FileStamp(path)
        collect(self.stamp)
        # Finding a place in a compressed stream, or among many HDUs, is slow: those stay open.
        self._idle: list[fits.HDUList] = []
        n_hdus, cut_in_header = _check_whole(path)
        with _reading(path), open_fits(path) as opened:
            hdus = [opened[i] for i in range(n_hdus)]
            self.extensions = [one.name for one in hdus]
            self._indices = _choose_hdus(path, hdus, hdu, cut_in_header)
            chosen = [hdus[i] for i in self._indices]
            self._axes = [tuple(one.shape) for one in chosen]
            counts = [math.prod(axes[:-2]) for axes in self._axes]
            primary = _values(hdus[0].header)
            self.headers = [
                primary | _values(one.header) | {"NAXIS3": count}
                for one, count in zip(chosen, counts, strict=True)
            ]
        if len({(h.get("DATE-OBS"), h.get("MJD-OBS")) for h in self.headers}) == 1:
            self.headers = [self.headers[0] | {"NAXIS3": sum(counts)}]
        self._stays_open = is_packed(path) or len(chosen) > 1
        # Unsigned integers are exact only as such, but have no NaN for BLANK.
        self._unsigned = not any("BLANK" in one.header for one in chosen)
        single = all(one.header["BITPIX"] in (8, 16, -32) for one in chosen)
        self.dtype = np.dtype(np.float32 if single else np.float64)
        self._edges = np.cumsum([0, *counts])
        self.shape = (sum(counts), *self._axes[0][-2:])
        #: The lengths above 1 of the first HDU's axes before y and x. Its frames are read in order.
        self.leading = tuple(length for length in self._axes[0][:-2] if length > 1)

    def read(self, start: int, stop: int) -> np.ndarray:
        """Return the frames from `start` up to `stop`, scaled, and with NaN for BLANK."""
        self.stamp.require_unchanged()
        block = np.empty((stop - start, *self.shape[1:]), self.dtype)
        with _reading(self.path):
            options = {"memmap": False, "uint": self._unsigned}
            hdus = self._idle.pop() if self._idle else open_fits(self.stamp.path, **options)
            try:
                for part, own, place in spans(self._edges, start, stop):
                    section = hdus[self._indices[part]].section
                    block[place] = read_flat(section, self._axes[part], own.start, own.stop)
            except (IndexError, TypeError, ValueError) as error:
                raise _cut_off(self.path, "it has shrunk since it was opened") from error
            finally:
                if self._stays_open and stop < self.shape[0]:
                    self._idle.append(hdus)
                else:
                    hdus.close()
        return block

    def __del__(self) -> None:
        for hdus in getattr(self, "_idle", []):
            with warnings.catch_warnings(action="ignore"):
                hdus.close()

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_idle": []}


def first_headers(path: Path) -> dict[str, Any]:
    """Return the values in a file's first two headers, as far as they can be read."""
    values: dict[str, Any] = {}
    with suppress(ValueError), _reading(path), open_unpacked(path) as stream:
        for header in islice(headers_of(stream, path), 2):
            own = _values(header)
            if own.get("ZIMAGE"):  # The axes are those of the image, and not of fpack's table.
                own |= {k[1:]: v for k, v in own.items() if k.startswith(("ZNAXIS", "ZBITPIX"))}
            values = own | values
    return values


def is_result(path: Path) -> bool:
    """Return whether this package wrote a FITS file as a result, as its header says."""
    with suppress(ValueError), _reading(path), open_unpacked(path) as stream:
        for header in islice(headers_of(stream, path), 2):  # fpack moves an image to the second.
            cards = _values(header, ("CREATOR", "HSRFORM", "NAXIS"))
            if cards.get("CREATOR") == CREATOR and "HSRFORM" in cards:
                return True
            if cards.get("NAXIS"):
                break
    return False


def read_primary(path: Path) -> tuple[Any, dict[str, Any]]:
    """Return the data and the header's values of a file's first HDU."""
    _check_whole(path)
    with _reading(path), open_fits(path, memmap=False) as hdus:
        return hdus[0].data, _values(hdus[0].header)


def open_fits(source: Any, **options: Any) -> fits.HDUList:
    """Open a file, which may have blank records after its data."""
    return fits.open(source, ignore_missing_end=True, **options)


def whole_hdus(hdus: fits.HDUList) -> list[Any]:
    """Return the HDUs of an open file, up to the first thing that is none."""
    found: list[Any] = [hdus[0]]
    with suppress(IndexError, OSError):
        while "XTENSION" in hdus[len(found)].header:
            found.append(hdus[len(found)])
    return found


def _check_whole(path: Path) -> tuple[int, bool]:
    """Return the number of HDUs, and whether the start of another follows. Padding is harmless."""
    if not path.is_file():
        raise ValueError(f"There is no file {path}. Check the name and the working folder.")
    with _reading(path), open_unpacked(path) as stream:
        start = stream.read(6)
        if start.startswith(b"\x1f\x9d"):
            raise ValueError(f"{path} is packed. Unpack it first, with gunzip.")
        if start.startswith(b"PK\x03\x04"):
            raise ValueError(f"{path} is packed, and not as one file. Unpack it first, with unzip.")
        if start != b"SIMPLE":
            raise ValueError(f"{path} is not a FITS file: it does not start with a header.")
        size = checked_size(path)
        with open_fits(path, disable_image_compression=True) as opened:
            hdus = whole_hdus(opened)
            end = hdus[-1].fileinfo()["datLoc"] + hdus[-1].size
        if end > size:
            raise _cut_off(path, f"its headers announce {end} bytes, but it has {size}")
        if size <= end + -end % 2880:
            return len(hdus), False
        stream.seek(end + -end % 2880)
        return len(hdus), b"XTENSION".startswith(stream.read(8))


def _values(header: fits.Header, keys: Iterable[str] | None = None) -> dict[str, Any]:
    """Return the values of the cards that can be parsed: of all, or of those with these keys."""
    values = {}
    for card in header.cards if keys is None else [header.cards[k] for k in keys if k in header]:
        with suppress(fits.VerifyError):
            values[card.keyword] = card.value
    return values


def _cut_off(path: Path, evidence: str) -> ValueError:
    return ValueError(f"{path} is cut off: {evidence}. Copy or download it again.")


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    """Turn the many ways in which reading fails into a ValueError that names the file."""
    try:
        with warnings.catch_warnings():
            # Headers that bend the standard are common, and missing bytes are checked here.
            warnings.simplefilter("ignore", AstropyWarning)
            yield
    except EOFError as error:
        raise _cut_off(path, "the compressed data end early") from error
    except FileNotFoundError as error:
        raise ValueError(f"{path} is gone. Put it back, or read the files again.") from error
    except PermissionError as error:
        raise ValueError(f"{path} may not be read. Check its permissions.") from error
    except (*STREAM_ERRORS, KeyError, fits.VerifyError) as error:
        raise ValueError(
            f"{path} is cut off or damaged ({' '.join(str(error).split())}). "
            "Copy or download it again."
        ) from error


def _choose_hdus(path: Path, hdus: list[Any], wanted: int | str | None, cut: bool) -> list[int]:
    """Return the HDUs to read. ``cut`` says that the file ends within a further header."""
    images = [i for i, h in enumerate(hdus) if h.is_image and len(h.shape) > 1 and all(h.shape)]
    if cut and len(images) != 1:
        raise _cut_off(path, "it ends within a header")
    if not images:
        raise ValueError(f"{path} holds no image. Give the FITS file with the frames.")
    if wanted is not None:
        named = [i for i in images if str(wanted).upper() in (str(i), hdus[i].name.upper())]
        if not named:
            listed = ", ".join(f"{i} ({hdus[i].name or 'no name'})" for i in images[:12])
            raise ValueError(f"{path} has no image in HDU {wanted!r}. Its images are in: {listed}.")
        return [i for i in named if hdus[i].shape[-2:] == hdus[named[0]].shape[-2:]]

    images = [i for i in images if not _NO_FRAMES.search(hdus[i].name.upper())] or images
    cubes = [i for i in images if math.prod(hdus[i].shape[:-2]) > 1]
    sizes = [hdus[i].shape[-2:] for i in cubes[:1] or images]
    size = max(sizes, key=sizes.count)
    alike = [i for i in cubes or images if hdus[i].shape[-2:] == size]
    names = [hdus[i].name.upper() for i in alike]
    usual = max(names, key=names.count)
    if usual and names.count(usual) > 1:
        return [i for i, name in zip(alike, names, strict=True) if name == usual]
    # Two or three unnamed images are likelier to be a frame, its errors and its flags.
    return alike if len(alike) > 3 and "SCI" not in names else (cubes or images)[:1]
