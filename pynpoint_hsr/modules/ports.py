"""Read PynPoint's tags as the array API wants them."""

from typing import Any

from pynpoint.core.dataio import InputPort

from ..core.types import Array
from ..io.database import StoredTag, check_psf_scale
from ..io.norms import frame_norms

#: The newest format that is read. A tag is written in the oldest one that can hold it.
FORMAT_VERSION = 2


class PortFrames:
    """A tag's images, read only as they are sliced."""

    def __init__(self, port: InputPort) -> None:
        self._port = port
        self.shape = tuple(port.get_shape())
        self.dtype = port[0:0].dtype

    def __getitem__(self, frames: slice | tuple[int, slice]) -> Array:
        return self._port[frames]


class ObservedFrames(PortFrames):
    """A tag's frames with the flux that they were observed with, which a norm may have taken."""

    def __init__(self, port: InputPort) -> None:
        super().__init__(port)
        self._norms = frame_norms(stored(port))

    def __getitem__(self, frames: Any) -> Array:
        images = super().__getitem__(frames)
        if self._norms is None:
            return images
        return images * self._norms[frames][:, None, None].astype(images.dtype)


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


def read_psf(psf: InputPort, images: InputPort) -> Array:
    """Return a tag's PSF, if it is at the pixel scale of the images."""
    check_psf_scale(psf.tag, stored(psf).pixscale(), stored(images).pixscale())
    return ObservedFrames(psf)[:]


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
