"""The share of a planet's light that each coronagraph passes, as rows of (arcsec, share)."""

import numpy as np
from scipy import special

from ..core.notices import Notice
from ..core.types import Array
from .protocol import Fact

# SPHERE's usual mask, as measured for IFS YJ and IRDIS H23. From M. Samland's package spherical.
_SPHERE_MASK = "N_ALC_YJH_S"
_SPHERE_MAS = (0, 40, 60, 70, 74, 80, 90, 100, 110, 115, 120, 130, 150, 175, 200)
_YJ_PERCENT = (0.6, 2.9, 5.5, 8.4, 11, 22, 40, 61, 77, 84, 87, 93, 97, 99, 100)
_H23_PERCENT = (0.4, 2.3, 5.0, 9.2, 12, 19, 33, 52, 70, 78, 83, 89, 94, 98, 100)
_YJ_MICRONS = 1.15
_H23_MICRONS = 1.63
_END_OF_H_MICRONS = 1.8

# GPI's masks, from pyKLIP's off-axis throughputs. Each row ends where the mask passes all light.
_GPI_MAS = (0, 40, *range(60, 221, 10), 250, 300)
_GPI_PERCENT = {
    "Y": (0, 4, 10, 23, 48, 72, 86, 92, 95, 98, 99, 100),
    "J": (0, 3, 6, 8, 19, 37, 59, 77, 88, 92, 94, 97, 99, 100),
    "H": (0, 1, 4, 5, 5, 7, 12, 22, 37, 54, 70, 81, 88, 91, 93, 95, 97, 99, 99, 100),
    "K1": (0, 1, 3, 4, 4, 5, 5, 7, 10, 16, 26, 38, 52, 65, 75, 83, 88, 91, 93, 98, 100),
    "K2": (0, 1, 3, 4, 5, 5, 6, 7, 11, 17, 26, 38, 50, 62, 73, 81, 86, 89, 91, 96, 100),
}

# NIRCam's round masks pass (1 - (2 J1(s r) / (s r))²)², out to the second zero of J1. These are
# STPSF's values of s, per arcsec.
_NIRCAM_SCALES = {"210R": 5.253, "335R": 3.2927866, "430R": 2.58832}


def sphere_transmission(mask: str, microns: Array) -> Fact | None:
    """Return the table of SPHERE's usual mask from Y to H. For others there is none."""
    if mask.upper() != _SPHERE_MASK or microns.max() > _END_OF_H_MICRONS:
        return None
    weight = np.interp(microns.mean(), (_YJ_MICRONS, _H23_MICRONS), (0, 1))
    percent = (1 - weight) * np.array(_YJ_PERCENT) + weight * np.array(_H23_PERCENT)
    return Fact(np.column_stack([_SPHERE_MAS, percent]) / (1e3, 100), f"the mask {mask}")


def gpi_transmission(mask: str, band: str) -> Fact | None:
    """Return the table of the mask that is made for a band. K1's mask also serves K2."""
    percent = _GPI_PERCENT.get("K2" if (mask, band) == ("K1", "K2") else mask)
    if percent is None:
        return None
    table = np.column_stack([_GPI_MAS[: len(percent)], percent]) / (1e3, 100)
    return Fact(table, f"the mask for {mask}")


def nircam_transmission(mask: str) -> Fact | None:
    """Return the table of a round mask, such as MASKA335R."""
    if (scale := _NIRCAM_SCALES.get(mask[-4:])) is None:
        return None
    x = np.linspace(0, special.jn_zeros(1, 2)[1], 50)
    amplitudes = 1 - (special.j0(x) + special.jv(2, x)) ** 2  # The sum is 2 J1(x) / x.
    return Fact(np.column_stack([x / scale, amplitudes**2]), f"the design of {mask}")


def unknown_mask(mask: str, code: str = "instrument_fact") -> dict[str, Notice]:
    """Return the ``advice`` of a `Description` whose coronagraph has no table."""
    text = (
        f"The transmission of {mask} is not known, so sources and limits are not corrected for the "
        "light that it takes. To allow for it, give --transmission FILE."
    )
    return {"transmission": Notice(code, text, values={"mask": mask})}
