"""Read the sources in another module's table, in the calibration of the one that reads them."""

from typing import Any

import numpy as np
from pynpoint.core.dataio import InputPort

from ..core.notices import withholding
from ..core.types import Array
from ..dataset.checked import Checked
from ..dataset.dataset import Dataset
from ..sky.mask import transmission_of_sources
from .calibration import has_same_psf
from .ports import attribute

# The column of the contrast, by the width of a table of candidates and of one of photometry.
_CONTRAST_COLUMNS = {6: 5, 8: 4}


def read_positions(port: InputPort, extra_rot: Any) -> Array:
    """Return a table's (separation, angle) in an image with this ``extra_rot``, or with its own.

    Rows of photometry that hold no measurement are left out.
    """
    table = port.get_all()
    if table.ndim != 2 or table.shape[1] < 4:
        raise ValueError(
            f"The tag '{port.tag}' has shape {table.shape}, and is no table of x, y, separation "
            "and angle. Give HSRDetectionModule's candidates_out_tag."
        )
    theirs = attribute(port, "HSR_EXTRA_ROT")
    turn = 0.0 if theirs is None or extra_rot is None else theirs - extra_rot
    return table[_has_position(table), 2:4] + np.array([0.0, turn])


def read_companions(port: InputPort, data: Dataset, apply_transmission: bool | None) -> Array:
    """Return a table's (separation, angle, contrast), in the calibration of a `Dataset`."""
    positions, table = read_positions(port, data.extra_rot), port.get_all()
    if table.shape[1] not in _CONTRAST_COLUMNS:
        raise ValueError(
            f"The tag '{port.tag}' has {table.shape[1]} columns, and is no table of photometry or "
            "candidates. Give one of those, or a list of (separation, angle, contrast)."
        )
    fluxes = 10 ** (-0.4 * table[:, _CONTRAST_COLUMNS[table.shape[1]]])
    if np.all(attribute(port, "HSR_PSF_SCALING") == 1) and has_same_psf(port, data.psf):
        fluxes /= np.mean(np.asarray(data.psf_scaling))  # They were against the PSF as it is.
    if (shares := attribute(port, "HSR_TRANSMISSION_VALUES")) is not None:
        fluxes *= shares
    with withholding():  # The module's method gives any notice about the `Dataset`.
        checked = Checked(data)
    mask = None if apply_transmission is False else checked.mask
    places = positions / (checked.pixscale, 1)
    fluxes = fluxes[_has_position(table)] / transmission_of_sources(mask, places)
    return np.column_stack([positions, -2.5 * np.log10(fluxes)])[np.isfinite(fluxes)]


def _has_position(table: Array) -> Array:
    return np.isfinite(table[:, 2] + table[:, 3])
