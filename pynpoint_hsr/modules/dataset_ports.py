"""Make a module's `Dataset` of its tags."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from pynpoint.core.dataio import InputPort

from ..core.types import Array
from ..dataset.dataset import Dataset, SingleUseDataset
from ..io.stored_notices import read_notices
from ..readers.tags import tag_labels
from .calibration import Calibration
from .ports import ObservedFrames, attribute, read_pixscale, read_psf, stored


@dataclass(frozen=True)
class DatasetPorts:
    """The tags that make a module's `Dataset`, and the calibration among its arguments."""

    images: InputPort
    psf: InputPort
    conditions: InputPort | None
    references: list[InputPort]
    calibration: Calibration

    def read(self, earlier: InputPort | None = None) -> Dataset:
        """Return the `Dataset`, whose frames stay in the database.

        It has the calibration of the ``earlier`` module's tag, if one is read too.
        """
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
        psf, calibration = read_psf(self.psf, images), self.calibration
        if earlier is not None:
            calibration = calibration.inheriting(earlier, images, psf)
        return SingleUseDataset(
            ObservedFrames(images),
            parang,
            psf,
            pixscale=read_pixscale(images),
            conditions=self.conditions and _read_conditions(self.conditions, parang),
            reference=[ObservedFrames(port) for port in self.references] or None,
            wavelengths=wavelengths,
            notices=read_notices(stored(images)),
            **tag_labels(stored(images)),
            **calibration.keywords(images),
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
