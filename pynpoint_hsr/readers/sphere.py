"""What both of SPHERE's pipelines share: two instruments, and their calibration."""

import math
from pathlib import Path

import numpy as np
from astropy import units as u

from ..core.notices import Notice
from ..core.types import Array
from ..io.fits_in import FitsImage
from ..io.spectral_files import read_wavelengths
from .masks import sphere_transmission, unknown_mask
from .protocol import Fact

_SOURCE = "Maire et al. (2016)"
_NO_MASK = "N_NS_CLEAR"
#: The bands of IRDIS' dual-band filters, from vlt-sphere.
DUAL_BAND_MICRONS = {
    "Y2": 1.022,
    "Y3": 1.076,
    "J2": 1.190,
    "J3": 1.273,
    "H2": 1.593,
    "H3": 1.667,
    "H4": 1.733,
    "K1": 2.110,
    "K2": 2.251,
}
# Pipelines differ in a band's wavelength by less than this share of it.
_SAME_BAND = 0.01
# The IFS' mode YJ ends before this wavelength, and its mode YJH after it.
_END_OF_YJ_MICRONS = 1.5


def is_ifs(cube: FitsImage) -> bool:
    """Return whether a (channels, frames, y, x) cube has more channels than IRDIS."""
    return max(cube.leading[:1], default=1) > 2


def dual_bands(microns: Array) -> list[str]:
    """Return the band of each channel, if they are the two of a dual-band filter. Else none."""
    bands = [
        band
        for own in microns
        for band, middle in DUAL_BAND_MICRONS.items()
        if abs(own / middle - 1) < _SAME_BAND
    ]
    return bands if len(microns) == len(set(bands)) == 2 else []


def calibration(
    cube: FitsImage, wavelengths: Path | None, unit: u.UnitBase, mask: str
) -> tuple[dict[str, Fact], dict[str, Notice]]:
    """Return what follows from the cube, its wavelengths and its mask, and a reader's advice."""
    ifs, channels = is_ifs(cube), Fact(None, "")
    if wavelengths is not None:
        channels = Fact((read_wavelengths(wavelengths) * unit).to(u.um), wavelengths.name)
    # In degrees: the errors of true north, of the pupil's offset, and of the IFS' own.
    north_error = math.hypot(0.08, 0.11, 0.10 * ifs)
    facts = {
        "instrument": Fact("SPHERE/IFS" if ifs else "SPHERE/IRDIS", "the number of channels"),
        "wavelengths": channels,
        "pixscale": Fact(0.00746 if ifs else 0.01225, _SOURCE),
        "pixscale_error": Fact(0.00002, _SOURCE),
        "north_error": Fact(north_error, _SOURCE),
    }
    if channels.value is not None:
        microns = channels.value.value
        facts["filter"] = Fact(_filter(microns), "the wavelengths")
        if transmission := sphere_transmission(mask, microns):
            return facts | {"transmission": transmission}, {}
    return facts, {} if mask.upper() == _NO_MASK else unknown_mask(
        mask or "any coronagraph in these files"
    )


def _filter(microns: Array) -> str:
    """Return the name that the headers would give, where the wavelengths show it."""
    if len(microns) > 2:
        return "OBS_YJ" if np.max(microns) < _END_OF_YJ_MICRONS else "OBS_H"
    bands = dual_bands(microns)
    return f"DB_{bands[0]}{bands[1][1]}" if bands else ""
