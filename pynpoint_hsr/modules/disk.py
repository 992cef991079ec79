"""The PynPoint module for the image of a disk."""

from collections.abc import Sequence
from os import PathLike
from typing import Unpack

import numpy as np
from numpy.typing import ArrayLike
from pynpoint.core.dataio import InputPort

from ..core.checks import Positions, Scalar
from ..core.settings import Settings, check_settings, takes_settings
from ..measurement.disk_image import image_disk
from ..measurement.disk_result import DiskMaps
from .base import HSRModule
from .ports import attribute, read_pixscale


class HSRDiskModule(HSRModule):
    """Reconstruct extended light from ADI or RDI frames, without self-subtraction."""

    @takes_settings
    def __init__(
        self,
        name_in: str,
        image_in_tag: str,
        psf_in_tag: str,
        image_out_tag: str,
        *,
        deconvolved_out_tag: str | None = None,
        error_out_tag: str | None = None,
        null_out_tag: str | None = None,
        reference_in_tag: str | Sequence[str] | None = None,
        psf_scaling: Scalar | ArrayLike = 1.0,
        extra_rot: Scalar = 0.0,
        transmission: Positions | str | PathLike[str] | None = None,
        smear: Scalar | ArrayLike | None = None,
        apply_transmission: bool | None = None,
        **settings: Unpack[Settings],
    ) -> None:
        """Set up the module. It uses the settings that `image_disk` uses.

        Parameters
        ----------
        image_out_tag, deconvolved_out_tag, error_out_tag, null_out_tag : str
            Those maps of a `DiskImage`, each (1, y, x). All have its ``ring_error`` in the
            attribute HSR_RING_ERROR.
        name_in, image_in_tag, psf_in_tag, reference_in_tag, psf_scaling, extra_rot, transmission
            As for `HSRDetectionModule`, as are ``apply_transmission`` and ``smear``.

        Examples
        --------
        >>> module = hsr.HSRDiskModule("disk", "science", "psf", "disk", null_out_tag="disk_null")
        """
        super().__init__(name_in)
        tags = image_in_tag, psf_in_tag, None, reference_in_tag
        self._data = self._add_dataset(
            *tags,
            psf_scaling=psf_scaling,
            extra_rot=extra_rot,
            transmission=transmission,
            smear=smear,
        )
        self._settings = check_settings(settings) | {"apply_transmission": apply_transmission}
        outputs = image_out_tag, deconvolved_out_tag, error_out_tag, null_out_tag
        self._outputs = [self._output(tag) for tag in outputs]

    def _process(self) -> None:
        data = self._data.read()
        disk = image_disk(data, execution=self._execution(), **self._settings)
        attributes = {
            "HSR_ARGS": disk.settings,
            "HSR_EXTRA_ROT": data.extra_rot,
            "HSR_FWHM": disk.fwhm,
            "HSR_RING_ERROR": disk.ring_error,
        }
        maps = disk.image, disk.deconvolved, disk.error, disk.null
        for port, image in zip(self._outputs, maps, strict=True):
            shown = np.full(disk.image.shape, np.nan) if image is None else image
            self._write(port, shown[None], self._data.images, "disk", attributes)


def read_disk(ports: Sequence[InputPort]) -> DiskMaps:
    """Return the maps from the module's tags of the image, the error and the null image."""
    for port in ports:
        if attribute(port, "HSR_RING_ERROR") is None:
            raise ValueError(f"The tag '{port.tag}' is no output of HSRDiskModule. Give its tags.")
    image, error, null = (port.get_all()[0] for port in ports)
    rings, pixscale = attribute(ports[0], "HSR_RING_ERROR"), float(read_pixscale(ports[0]))
    return DiskMaps(image, error, null if np.isfinite(null).any() else None, rings, pixscale)
