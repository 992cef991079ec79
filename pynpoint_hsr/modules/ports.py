"""Read PynPoint's tags as the array API wants them, and write without losing earlier results."""

import json
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from pynpoint.core.dataio import InputPort, OutputPort

from ..core.checks import Scalar
from ..core.types import Array
from ..io.database import StoredTag, as_texts, check_psf_scale
from ..sequence.dataset import Dataset, SingleUseDataset

#: The newest format that is read. A tag is written in the oldest one that can hold it.
FORMAT_VERSION = 2
#: The attributes that hold the errors of a `Dataset`'s calibration.
ERROR_ATTRIBUTES = {
    "center_error": "CEN_ERR",
    "pixscale_error": "PIX_ERR",
    "north_error": "ROT_ERR",
}


class ResultPort(OutputPort):
    """An output that keeps its data until `clear` is called.

    A Pypeline deletes a module's outputs before it runs, so a mistyped setting would cost the
    previous result.
    """

    def del_all_data(self) -> None:
        """Leave the data to `clear`."""

    def del_all_attributes(self) -> None:
        """Leave the attributes to `clear`."""

    def clear(self) -> None:
        """Delete the tag, and flush so that a kill cannot leave it half overwritten."""
        super().del_all_attributes()
        super().del_all_data()
        self.flush()

    # PynPoint's own writers recompile their type checks on every call, at 50 ms each.
    def extend(self, rows: Array) -> None:
        """Append rows to the data; there may be none."""
        self._extend(self.tag, rows)

    def add_array(self, name: str, values: Array) -> None:
        """Store a non-static attribute that the tag does not have yet."""
        self._extend(f"header_{self.tag}/{name}", values)

    def inherit(self, source: StoredTag, skip: Callable[[str], bool]) -> None:
        """Copy a tag's attributes. PynPoint would link them, so that a change hits both tags."""
        bank = source.database
        bank.require_group(f"header_{self.tag}")
        static = bank[source.name].attrs
        for name in dict.fromkeys([*static, *bank.get(f"header_{source.name}", ())]):
            if skip(name):
                continue
            value = source.get(name)
            if name == "PIXSCALE" and np.ndim(source.pixscale()) == 0:
                bank[self.tag].attrs[name] = source.pixscale()
            elif np.ndim(value):  # A static array breaks PynPoint's writers.
                self.add_array(name, np.asarray(value))
            elif name in static:
                bank[self.tag].attrs[name] = static[name]

    def _extend(self, path: str, rows: Array) -> None:
        bank = self._m_data_storage.m_data_bank
        if path in bank:
            bank[path].resize(len(bank[path]) + len(rows), axis=0)
            bank[path][len(bank[path]) - len(rows) :] = rows
        else:
            chunk = (max(1, min(len(rows), (1 << 19) // max(rows[:1].nbytes, 1))), *rows.shape[1:])
            if rows.dtype.kind == "O":
                rows = np.array([text.encode() for text in as_texts(rows)]).reshape(rows.shape)
            bank.create_dataset(path, data=rows, maxshape=(None, *rows.shape[1:]), chunks=chunk)


def add_attribute(port: ResultPort, name: str, value: Any) -> None:
    """Store an array or list as non-static, a dict or tuple as JSON, and all else as it is."""
    if isinstance(value, dict | tuple):
        port.add_attribute(name, json.dumps(value))
    elif isinstance(value, np.ndarray | list):
        if len(value):
            port.add_array(name, np.asarray(value))
    elif value is not None:
        port.add_attribute(name, value.item() if isinstance(value, np.generic) else value)


class PortFrames:
    """A tag's frames, read only as they are sliced."""

    def __init__(self, port: InputPort) -> None:
        self._port = port
        self.shape = tuple(port.get_shape())
        self.dtype = port[0:0].dtype

    def __getitem__(self, frames: slice | tuple[int, slice]) -> Array:
        return self._port[frames]


def stored(port: InputPort) -> StoredTag:
    """Return what the database holds under a port's tag."""
    port.open_port()
    return StoredTag(port._m_data_storage.m_data_bank, port.tag)


def attribute(port: InputPort, name: str) -> Any:
    """Return a static or non-static attribute, or None where the tag has none."""
    return stored(port).get(name)


def read_format(port: InputPort) -> int:
    """Return the format version of a tag, 0 if it is not ours. One that is too new is refused."""
    version = attribute(port, "HSR_FORMAT") or 0
    if not isinstance(version, int) or version > FORMAT_VERSION:
        raise ValueError(
            f"The tag '{port.tag}' has format version {version}, a newer format than the "
            f"{FORMAT_VERSION} that this release reads. Upgrade pynpoint-hsr."
        )
    return version


def read_labels(port: InputPort) -> dict[str, Any]:
    """Return the `Detection.labels` that a tag's static attributes hold."""
    names = {"epoch": "MJD", "star": "OBJECT", "instrument": "INSTRUMENT", "filter": "FILTER"}
    values = {name: attribute(port, key) for name, key in (names | ERROR_ATTRIBUTES).items()}
    values["ab_magnitudes"] = attribute(port, "MAGSYS") == "AB" or None
    return {name: value for name, value in values.items() if isinstance(value, str | int | float)}


def read_psf(psf: InputPort, images: InputPort) -> Array:
    """Return a tag's PSF, if it is at the pixel scale of the images."""
    check_psf_scale(psf.tag, stored(psf).pixscale(), stored(images).pixscale())
    return psf.get_all()


def read_by_channel(port: InputPort) -> Array:
    """Return 4D results as (channels, images, y, x). PynPoint's PCA has its channels second."""
    return port.get_all() if read_format(port) else port.get_all().swapaxes(0, 1)


def read_pixscale(port: InputPort) -> float:
    """Return a tag's PIXSCALE."""
    pixscale = stored(port).pixscale()
    if pixscale is None:
        raise ValueError(
            f"The tag '{port.tag}' has no PIXSCALE attribute. Set it, in arcsec per pixel, with "
            f"pipeline.set_attribute('{port.tag}', 'PIXSCALE', value)."
        )
    return pixscale


@dataclass(frozen=True)
class DatasetPorts:
    """The tags that make a module's `Dataset`, and the facts that come as its arguments."""

    images: InputPort
    psf: InputPort
    conditions: InputPort | None
    references: list[InputPort]
    facts: dict[str, Any]

    def read(self) -> Dataset:
        """Return the `Dataset`. Its frames stay in the database."""
        images, parang, wavelengths = self.images, stored(self.images).per_frame("PARANG"), None
        if parang is None:
            raise ValueError(
                f"The tag '{images.tag}' has no PARANG attribute. Add the parallactic angles with "
                "AngleCalculationModule, AngleInterpolationModule or ParangReadingModule."
            )
        if len(images.get_shape()) == 4:
            wavelengths = stored(images).per_frame("WAVELENGTH")
            if wavelengths is None:
                raise ValueError(
                    f"The tag '{images.tag}' is 4D, and has no WAVELENGTH attribute. Add one for "
                    "each channel with WavelengthReadingModule."
                )
        return SingleUseDataset(
            PortFrames(images),
            parang,
            read_psf(self.psf, images),
            pixscale=read_pixscale(images),
            conditions=self.conditions and _read_conditions(self.conditions, parang),
            reference=[PortFrames(port) for port in self.references] or None,
            wavelengths=wavelengths,
            **self.facts,
        )


def _read_conditions(port: InputPort, parang: Array) -> Any:
    table, names = port.get_all(), attribute(port, "CONDITION_NAMES")
    if table.ndim == 3 and len(table) == 1:  # as FitsReadingModule stores a 2D file
        table = table[0]
    # The table keeps the angles of the frames that it was made for, which may have been reordered.
    theirs = attribute(port, "PARANG")
    if np.shape(theirs) == parang.shape == table.shape[:1]:
        own_order, their_order = (np.argsort(a, kind="stable") for a in (parang, theirs))
        if np.array_equal(parang[own_order], theirs[their_order]):
            table = table[their_order[np.argsort(own_order)]]
    if names is None or table.ndim != 2 or len(set(names)) != table.shape[1]:
        return table
    labels = [name.decode() if isinstance(name, bytes) else str(name) for name in np.ravel(names)]
    return dict(zip(labels, table.T, strict=True))


def read_candidate_positions(port: InputPort, extra_rot: Scalar) -> Array:
    """Return the (separation, angle) of a candidate table, in an image with this ``extra_rot``."""
    table = port.get_all()
    if table.ndim != 2 or table.shape[1] < 4:
        raise ValueError(
            f"The tag '{port.tag}' has shape {table.shape}, and is no table of x, y, separation "
            "and angle. Give HSRDetectionModule's candidates_out_tag."
        )
    theirs = attribute(port, "HSR_EXTRA_ROT")
    return table[:, 2:4] + np.array([0.0, 0.0 if theirs is None else theirs - extra_rot])


def read_companions(port: InputPort, extra_rot: Scalar) -> Array:
    """Return (separation, angle, contrast) of the measured rows of a photometry table."""
    positions, table = read_candidate_positions(port, extra_rot), port.get_all()
    if table.shape[1] != 8:
        raise ValueError(
            f"The tag '{port.tag}' has {table.shape[1]} columns, and is no photometry table. "
            "Give HSRPhotometryModule's phot_out_tag, or a list of (separation, angle, contrast)."
        )
    rows = np.column_stack([positions, table[:, 4]])
    if (shares := attribute(port, "HSR_TRANSMISSION_VALUES")) is not None:
        rows[:, 2] -= 2.5 * np.log10(shares)  # back to the contrast in the frames
    return rows[np.isfinite(rows).all(axis=1)]
