"""Read PynPoint's tags as the array API wants them."""

from typing import Any

import numpy as np
from pynpoint.core.dataio import InputPort

from ..core.checks import Scalar
from ..core.types import Array
from ..io.database import StoredTag, check_psf_scale

#: The newest format that is read. A tag is written in the oldest one that can hold it.
FORMAT_VERSION = 2
#: The attributes that hold the errors of a `Dataset`'s calibration.
ERROR_ATTRIBUTES = {
    "center_error": "CEN_ERR",
    "pixscale_error": "PIX_ERR",
    "north_error": "ROT_ERR",
}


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
