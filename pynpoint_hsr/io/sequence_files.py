"""Opening a sequence as people keep it: a FITS cube, a folder of them, or a PynPoint database."""

import math
import re
from collections.abc import Hashable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import h5py
import joblib
import numpy as np

from ..core.notices import withholding
from ..parallel.resources import require_memory
from .checksum import checksum
from .database import StoredTag, check_psf_scale
from .fits_in import FitsImage, is_result
from .lazy_cube import LazyCube, float_type, noted_blur, read_flat, recenter, spans
from .norms import frame_norms
from .stamps import changed, collect

_FITS_NAME = re.compile(r"[^.].*\.(fits|fit|fts)(\.(gz|bz2|xz|fz|z|zip))?", re.IGNORECASE)
_DATABASE_NAME = "PynPoint_database.hdf5"
# An archive puts its files so many folders down, as in mastDownload/JWST/<exposure>/.
_DEEPEST = 3
# A PSF is held as it was read, and in up to four copies of double precision as it is examined.
_PSF_BYTES_PER_VALUE = 36


def open_cube(
    path: str | Path,
    *,
    tag: str | None = None,
    hdu: int | str | None = None,
    center: tuple[float, float] | None = None,
    exclude: Iterable[str | Path] = (),
    single: bool = False,
) -> LazyCube:
    """Open a FITS cube, a folder of them, or a database's ``tag``, without reading the frames.

    ``center`` is the star's (x, y) from zero, to which the frames are recentred. ``exclude`` names
    files in the folder that hold no frames, such as those of the PSF and the angles. With
    ``single``, one frame is enough. The two leading axes of a 4D cube count as one.
    """
    path = Path(path).expanduser()
    if not path.exists():
        raise ValueError(f"There is no file or folder {path}. Check the name.")
    if path.is_dir() and tag is not None and (path / _DATABASE_NAME).is_file():
        path = path / _DATABASE_NAME
    cube: LazyCube
    if _is_database(path):
        cube = DatabaseCube(path, tag)
    elif tag is not None:
        raise ValueError(f"{path} is not a PynPoint database, so it has no tag. Leave {tag!r} out.")
    else:
        files = fits_files(path, exclude) if path.is_dir() else [path]
        cube = _FitsCube([FitsImage(file, hdu) for file in files])
    if len(cube) < 2 and not single:
        raise ValueError(
            f"{path} holds a single 2D image, not a sequence. Give a cube of shape (frame, y, x), "
            "or the folder with all the frames."
        )
    return cube if center is None else recenter(cube, center)


def read_psf(
    path: str | Path, *, tag: str | None = None, pixscale: float | None = None
) -> np.ndarray:
    """Read a PSF from a FITS file or a database's tag: (y, x), or a 3D or 4D cube of them.

    A tag must have the ``pixscale`` of the frames' tag.
    """
    path = Path(path).expanduser()
    source = DatabaseCube(path, tag) if _is_database(path) else FitsImage(path)
    if isinstance(source, DatabaseCube):
        check_psf_scale(str(tag), source.pixscale, pixscale)
        collect(_TagStamp(source, with_frames=True))
    needed = _PSF_BYTES_PER_VALUE * math.prod(source.shape)
    require_memory(needed, f"The PSF in {path}", "Check that it is the PSF, or crop or stack it.")
    frames = source.read(0, source.shape[0])
    leading = source.parts[0] if isinstance(source, DatabaseCube) else source.leading
    if len(leading) > 1:
        return frames.reshape(*leading, *frames.shape[1:])
    return frames[0] if len(frames) == 1 else frames


def _is_database(path: Path) -> bool:
    return path.is_file() and h5py.is_hdf5(path)


def fits_files(folder: Path, exclude: Iterable[str | Path]) -> list[Path]:
    """List a folder's FITS files but for our own results, with "frame2" before "frame10"."""
    skipped = {Path(name).expanduser().resolve() for name in exclude}
    files = [file for file in filter(_is_input, folder.iterdir()) if file.resolve() not in skipped]
    if not files:
        remedy = "Check the name"
        if (folder / _DATABASE_NAME).is_file():
            remedy = "To read its PynPoint database, give a tag"
        elif below := fits_files_below(folder):
            remedy = f"Give the subfolder with the frames, such as {below[0].parent}"
        but = " but the results of an earlier run" * any(
            map(is_result, filter(_is_fits, folder.iterdir()))
        )
        raise ValueError(f"The folder {folder} holds no FITS files{but}. {remedy}.")
    return sorted(files, key=_natural)


def fits_files_below(folder: Path, ignored: Iterable[Path] = ()) -> list[Path]:
    """List the FITS files of a folder, or if it has only ``ignored`` ones, of the next below.

    Our own results do not count.
    """
    skipped = {path.resolve() for path in ignored}
    for depth in range(_DEEPEST + 1):
        files = list(filter(_is_input, folder.glob("[!.]*/" * depth + "*")))
        if any(file.resolve() not in skipped for file in files):
            return sorted(files, key=_natural)
    return []


def _is_fits(file: Path) -> bool:
    return bool(_FITS_NAME.fullmatch(file.name)) and not file.is_dir()


def _is_input(file: Path) -> bool:
    return _is_fits(file) and not is_result(file)


def _natural(file: Path) -> tuple[list[Any], Path]:
    parts = re.split(r"(\d+)", file.name.lower())
    return [int(part) if i % 2 else part for i, part in enumerate(parts)], file


class _FitsCube(LazyCube):
    """The frames of some FITS files, one file after the other."""

    def __init__(self, images: Sequence[FitsImage]) -> None:
        first = images[0]
        for image in images:
            if image.shape[1:] != first.shape[1:]:
                sizes = [
                    f"{i.path.name} has {i.shape[2]} x {i.shape[1]} pixels" for i in (first, image)
                ]
                raise ValueError(
                    f"The frames in {first.path.parent} differ in size: {' but '.join(sizes)}. "
                    "Keep only the sequence in this folder."
                )
        self._images, self.files = images, [image.path for image in images]
        self.stamps = [image.stamp for image in images]
        self._edges = np.cumsum([0, *(image.shape[0] for image in images)])
        self.shape = (int(self._edges[-1]), first.shape[1], first.shape[2])
        self.dtype = np.result_type(*{image.dtype for image in images})
        self.parts = [image.leading or image.shape[:1] for image in images]
        self.headers = [header for image in images for header in image.headers]
        self.blurs = np.repeat([noted_blur(i.headers[0]) for i in images], np.diff(self._edges))

    def read(self, start: int, stop: int) -> np.ndarray:
        """Gather the frames from the files that hold them."""
        block = np.empty((stop - start, *self.shape[1:]), self.dtype)
        for part, own, place in spans(self._edges, start, stop):
            block[place] = self._images[part].read(own.start, own.stop)
        return block


class DatabaseCube(LazyCube):
    """A tag of a PynPoint database. The file is open only during a read, so nothing is locked."""

    def __init__(self, path: Path, tag: str | None) -> None:
        self._path, self._tag = path.absolute(), tag
        with self._open() as database:
            tags = sorted(
                name
                for name, item in database.items()
                if isinstance(item, h5py.Dataset) and item.ndim > 1 and item.dtype.kind in "fiu"
            )
            if tag not in tags:
                cause = "needs a tag" if tag is None else f"has no images with the tag {tag!r}"
                raise ValueError(
                    f"The database {path} {cause}. Its tags are: {', '.join(tags) or 'none'}."
                )
            data = database[tag]
            self._axes = data.shape
            self.parts = [tuple(length for length in data.shape[:-2] if length > 1)]
            self.shape = (math.prod(data.shape[:-2]), data.shape[-2], data.shape[-1])
            self.dtype = float_type(data.dtype)
            stored = StoredTag(database, str(tag))
            self.parang, pixscale = stored.per_frame("PARANG"), stored.pixscale()
            self._norms = frame_norms(stored)
            self.wavelengths = stored.per_frame("WAVELENGTH") if data.ndim == 4 else None
            self.pixscale = pixscale if isinstance(pixscale, float | int) and pixscale > 0 else None
        self.stamps = [_TagStamp(self)]

    @contextmanager
    def stored(self) -> Iterator[StoredTag]:
        """Open the database, and yield the tag."""
        with self._open() as database:
            yield StoredTag(database, str(self._tag))

    def read(self, start: int, stop: int) -> np.ndarray:
        """Read the frames from the dataset, with the flux that a norm may have taken."""
        with self._open() as database:
            frames = read_flat(database[self._tag], self._axes, start, stop)
        if self._norms is not None:
            frames = frames * self._norms[start:stop, None, None]
        return frames.astype(self.dtype)

    @contextmanager
    def _open(self) -> Iterator[h5py.File]:
        try:
            with h5py.File(self._path, "r") as database:
                yield database
        except BlockingIOError as error:
            raise ValueError(
                f"The database {self._path} is in use. Let the pipeline that writes it finish."
            ) from error
        except OSError as error:
            raise ValueError(
                f"The database {self._path} is cut off or damaged ({error}). Copy it again."
            ) from error


class _TagStamp:
    """The `Stamp` of a tag. Its file will not do, since that changes with every other tag.

    ``with_frames`` is for images that were read at once, and so must not change either.
    """

    def __init__(self, cube: DatabaseCube, with_frames: bool = False) -> None:
        self._cube, self._with_frames = cube, with_frames
        self._state = self._measure()[1]

    def require_unchanged(self) -> None:
        name, state = self._measure()
        if state != self._state:
            raise changed(name)

    def version(self) -> Hashable:
        return checksum(self._cube)

    def _measure(self) -> tuple[str, Hashable]:
        with self._cube.stored() as tag, withholding():
            name = f"The tag '{tag.name}' of {tag.database.filename}"
            if tag.name not in tag.database:
                return name, None
            facts = [tag.shape, tag.pixscale(), *map(tag.per_frame, ("PARANG", "WAVELENGTH"))]
        return name, joblib.hash([facts, self._with_frames and self.version()])
