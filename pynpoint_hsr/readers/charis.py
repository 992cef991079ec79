"""Subaru's CHARIS: the ``*_cube.fits`` of its extractor, with or without fitted spots."""

import numpy as np
from astropy import units as u

from ..core.types import Array
from ..io.spectral_wcs import header_wavelengths
from .folder import FitsFile, Folder, Header, choose, header_mjd, in_time_order, text_of
from .masks import unknown_mask
from .protocol import Choice, Description, Fact, FrameFile, Spots
from .spot_cards import spot_positions

NAME = "CHARIS"
_PIXSCALE = 0.01615  # arcsec
# The angle of north is pyKLIP's. The pipeline charis-dpp takes 115.2, which is the error's size.
_NORTH_DEG = 113.5
_NORTH_ERROR_DEG = 1.7
# A spot's contrast in magnitudes at 1.55 µm by the grid's amplitude in nm, from charis-dpp. The
# spots have been brighter since 2017-08-30.
_EARLY_CONTRASTS = {25: 7.504, 50: 5.991}
_CONTRASTS = {25: 6.412, 50: 4.92}
_BRIGHTER_SINCE_MJD = 57995
_CONTRAST_MICRONS = 1.55
# The usual grid's spots lie this far from the star, in λ/D.
_USUAL_SEPARATION = 15.9
# The first spot's angle from the x axis, in the usual grid and in that from 8 to 12 λ/D.
_USUAL_ANGLE_DEG = -18.0
_CLOSE_ANGLE_DEG = 27.0
_PIXELS_PER_MICRON = 1.677  # of λ/D
# The spots that are lit, by X_GRDST.
_LIT = {"X": [1, 3], "Xdiag": [1, 3], "Y": [0, 2], "Ydiag": [0, 2]}


def recognises(folder: Folder) -> bool:
    """Return whether any file is CHARIS'."""
    return folder.has(lambda header: _is_cube(header) or text_of(header, "INSTRUME") == "CHARIS")


def describe(folder: Folder, choice: Choice) -> Description:
    """Return the exposures of one star and filter."""
    files = folder.select(_is_cube, "extracted cubes of CHARIS", hdu=1)
    files = choose(files, lambda file: file.text("OBJECT"), choice.target, "target")
    files = in_time_order(choose(files, _band, choice.filter, "filter"), "MJD")
    first = files[0]
    microns = header_wavelengths(first.header, 3, first.image.shape[0], first.path)
    return Description(
        frames=list(map(_frames, files)),
        angles_origin=f"PARANG + {_NORTH_DEG}",
        smear_origin="EXP1TIME x COADDS or EXPTIME, and the angles' rate",
        facts={
            "instrument": Fact("CHARIS", "the cards of its extractor"),
            "star": Fact(first.text("OBJECT"), "OBJECT"),
            "filter": Fact(_band(first), "FILTNAME"),
            "wavelengths": Fact(microns * u.um, "the spectral axis"),
            "pixscale": Fact(_PIXSCALE, "pyKLIP's calibration"),
            "pixscale_error": Fact(0.00007, "pyKLIP's calibration"),
            "north_error": Fact(_NORTH_ERROR_DEG, "the difference between pyKLIP and charis-dpp"),
        },
        star=Spots(_spot_ratio(first, microns), _pattern(first, microns)),
        advice=unknown_mask("any coronagraph of CHARIS"),
    )


def _is_cube(header: Header) -> bool:
    return "LAM_MIN" in header and "DLOGLAM" in header


def _band(file: FitsFile) -> str:
    return file.text("FILTNAME", "CAL_BAND")


def _spot_ratio(file: FitsFile, microns: Array) -> Array | None:
    """Return a spot's flux over the star's, which goes as the square of amplitude over λ."""
    nm = 1e3 * (file.get("X_GRDAMP") or 0)
    if not nm:
        return None
    is_early = (header_mjd(file.header) or np.inf) < _BRIGHTER_SINCE_MJD
    contrasts = _EARLY_CONTRASTS if is_early else _CONTRASTS
    measured = round(nm) if round(nm) in contrasts else 25
    return 10 ** (-0.4 * contrasts[measured]) * (nm / measured * _CONTRAST_MICRONS / microns) ** 2


def _pattern(file: FitsFile, microns: Array) -> Array:
    separation = file.get("X_GRDSEP") or _USUAL_SEPARATION
    first = _CLOSE_ANGLE_DEG if 8 <= separation <= 12 else _USUAL_ANGLE_DEG
    turns = np.radians(first + 90 * np.array(_LIT.get(file.text("X_GRDST"), [0, 1, 2, 3])))
    radii = separation * _PIXELS_PER_MICRON * microns
    return radii[:, None, None] * np.column_stack([np.cos(turns), np.sin(turns)])


def _frames(file: FitsFile) -> FrameFile:
    angle = file.number("PARANG") + _NORTH_DEG
    seconds = (file.get("EXP1TIME") or 0) * (file.get("COADDS") or 1) or file.get("EXPTIME")
    mjd, spots = header_mjd(file.header), spot_positions(file)
    return FrameFile(file.image, angle, mjd, seconds=seconds, spots=spots)
