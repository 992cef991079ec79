"""Spectral cubes on disk: a 4D file or tag, or a folder with a cube of channels per exposure."""

import os
import re
from contextlib import suppress

import numpy as np

from ..core.types import Array
from .lazy_cube import LazyCube
from .limits import MAX_WAVELENGTH_ROWS
from .spectral_wcs import header_wavelengths, spectral_axis
from .tables import read_table, read_tables, split_title

_TITLE = r"wave(length)?s?|lambdas?|lbda|lam|wl|wvl"
_SAME_WAVELENGTH = 2e-3


class SpectralCube:
    """The frames of a `LazyCube` as (channels, frames, y, x). One channel is sliced at a time."""

    def __init__(self, source: LazyCube, n_channels: int, name: str) -> None:
        blocks, start = [], 0
        for part in source.parts:
            index = start + np.arange(np.prod(part, dtype=int)).reshape(
                part if len(part) > 1 else (-1, 1)
            )
            if len(part) == 2 and spectral_axis(source.headers[0] if source.headers else {}) == 3:
                index = index.T
            if index.ndim != 2 or len(index) != n_channels:
                raise ValueError(
                    f"There are {n_channels} wavelengths, and {name} holds a cube of "
                    f"{(*part, *source.shape[1:])}. Give (channels, frames, y, x), or a folder "
                    "with one (channels, y, x) per exposure."
                )
            blocks.append(index)
            start += index.size
        self._source, self._index, self.offset = source, np.hstack(blocks), source.offset
        self.mirrored, self.stamps = source.mirrored, source.stamps
        self.shape, self.dtype = (*self._index.shape, *source.shape[1:]), source.dtype

    def __getitem__(self, key: tuple[int, slice]) -> Array:
        return self._source[self._index[key]]


def read_wavelengths(path: str | os.PathLike[str], named: bool = False) -> Array:
    """Read the wavelengths of a text or FITS file: by their title, or else as its only numbers."""
    tables = read_tables(path, MAX_WAVELENGTH_ROWS)
    columns = [(table, k) for table in tables for k in range(len(table.titles))]
    titled = [(t, k) for t, k in columns if _is_wavelength(t.titles[k])]
    if not (titled or named) and len(tables) == 1 and len(tables[0].rows) == 1:
        values = np.concatenate([table.numbers(k) for table, k in columns])
    else:
        plain = [(t, k) for t, k in columns if len(columns) == 1 or not t.is_counter(k)]
        plain = [] if named else plain
        if len(titled or plain) != 1:
            raise ValueError(
                f"{path} does not show which of its {len(columns)} columns holds the wavelengths. "
                "Title that one 'wavelength', or save it alone."
            )
        ((table, k),) = titled or plain
        values = table.filled(k, "is no wavelength; every channel needs one")
    if not np.all(values > 0):
        raise ValueError(f"{path} lacks a wavelength, or has one below zero. Give one per channel.")
    return values


def read_spectra(path: str | os.PathLike[str], wavelengths: Array | None) -> Array:
    """Read a column per spectrum. A column of the cube's wavelengths says which row is which."""
    table = read_table(path, MAX_WAVELENGTH_ROWS)
    if wavelengths is None or len(table.rows) != len(wavelengths):
        raise ValueError(
            f"{path} has {len(table.rows)} rows. Give a row for each channel of a spectral cube."
        )
    numeric = filter(table.is_numeric, range(len(table.titles)))
    columns = [
        table.filled(k, "is no value; fill it in") for k in numeric if not table.is_counter(k)
    ]
    expected = np.sort(wavelengths) / wavelengths.max()
    for k, column in enumerate(columns if len(columns) > 1 else []):
        if np.allclose(np.sort(column), expected * column.max(), _SAME_WAVELENGTH, 0):
            rows = np.argsort(column)[np.argsort(np.argsort(wavelengths))]
            return np.delete(columns, k, axis=0)[:, rows]
    if any(map(_is_wavelength, table.titles)):
        raise ValueError(f"The wavelengths in {path} are not the cube's. Interpolate to those.")
    return np.array(columns)


def _is_wavelength(title: str) -> bool:
    return bool(re.match(rf"({_TITLE})\b", split_title(title)[0]))


def own_wavelengths(cube: LazyCube, path: os.PathLike[str]) -> Array | None:
    """Return the wavelengths of a tag, of the headers' spectral axis, or of a file's extension."""
    if cube.wavelengths is not None or not cube.headers:
        return cube.wavelengths
    header, part = cube.headers[0], cube.parts[0]
    axis = spectral_axis(header)
    if axis is not None and axis - 2 <= len(part):
        return header_wavelengths(header, axis, part[2 - axis], cube.original.files[0])
    if len(part) > 1:
        with suppress(ValueError):
            return read_wavelengths(path, named=True)
    return None
