"""JWST's NIRCam and MIRI: the ``_calints`` files of stage 2, as they are or after spaceKLIP."""

import math
import re
from collections.abc import Sequence

import numpy as np

from ..core.notices import Notice
from ..core.types import Array
from ..io.fits_in import FitsImage
from .folder import FitsFile, Folder, Header, choose, in_time_order, leave_out, matching, text_of
from .masks import nircam_transmission, unknown_mask
from .protocol import Choice, Description, Fact, FrameFile, JwstOptics, Pointing

NAME = "JWST"
_DO_NOT_USE, _NO_SCIENCE = 1, 512
# λ/D at 1 µm, for the telescope's 6.5 m.
_RESOLUTION_ARCSEC_PER_MICRON = 0.03173
# λ/D is about this in the filters that the coronagraphs use most.
_USUAL_RESOLUTION_PX = 2.5
# How far a masked star's pattern reaches, in λ/D. NIRCam's outer rays tell its lobes apart.
_PATTERN_RADII = {"NIRCAM": 22.0, "MIRI": 15.0}
_SETUP = ("FILTER", "PUPIL", "CORONMSK", "DETECTOR", "SUBARRAY")
# Until 2022-11-16, MIRI's commanded offsets also held the way from the aperture's old reference
# point to the mask, which CRPIX now has.
_MIRI_OFFSETS_MENDED_MJD = 59899
# The (x, y) in pixels by which each of NIRCam's filters moves the image against F210M or F335M, to
# which CRPIX refers. Measured by J. Leisenring, and taken from spaceKLIP.
_FILTER_SHIFTS = {
    "F182M": (-0.071, -1.365),
    "F187N": (-0.108, -1.216),
    "F200W": (2.543, 4.119),
    "F212N": (0.037, 0.344),
    "F250M": (0.056, -2.038),
    "F300M": (0.086, -0.526),
    "F322W2": (0.198, -0.583),
    "F356W": (0.783, -0.159),
    "F360M": (0.204, -0.087),
    "F410M": (0.209, -0.132),
    "F430M": (0.196, -0.182),
    "F444W": (0.177, -0.205),
    "F460M": (0.237, -0.766),
    "F480M": (0.226, -0.899),
}
_NOT_MEASURED = Notice(
    "centre_not_measured",
    "The files come straight from stage 2, and only say where the star was meant to be. The frames "
    "do not show clearly where it is: measure it with spaceKLIP, or give --center X Y.",
)


def recognises(folder: Folder) -> bool:
    """Return whether any file is JWST's."""
    return folder.has(lambda header: text_of(header, "TELESCOP") == "JWST")


def describe(folder: Folder, choice: Choice) -> Description:
    """Sort the exposures of one filter into the target, its references and their backgrounds."""
    files = folder.select(_is_science, "_calints exposures", hdu="SCI", expected="_psfmask")
    skies = [file for file in files if file.header.get("BKGDTARG") is True]
    stars = [file for file in files if file not in skies]
    # A reference star may be the target, but only on request.
    science = [file for file in stars if not _is_reference(file) or choice.target] or stars
    if choice.filter:  # First, since another filter may have other targets.
        setups = matching({_setup(file) for file in science}, choice.filter)
        science = [file for file in science if _setup(file) in setups] or science
    if not science:
        raise ValueError(f"{folder.path} holds only backgrounds. Add the star's exposures.")
    target = choose(science, _star, choice.target, "target")
    target = in_time_order(choose(target, _setup, choice.filter, "filter"), "EXPMID")
    first = target[0]
    skies = [file for file in skies if _setup(file) == _setup(first)]
    references: dict[str, list[FitsFile]] = {}
    for file in filter(_is_reference, stars):
        if _setup(file) == _setup(first) and _star(file) != _star(first):
            references.setdefault(_star(file), []).append(file)
    wanted = {_setup(file) for file in stars if _star(file) == _star(first)}
    if unmatched := [f.path for f in stars if _is_reference(f) and _setup(f) not in wanted]:
        leave_out(unmatched, "the target was not observed with their filter and mask")

    optics = JwstOptics(
        first.text("INSTRUME"),
        first.text("FILTER"),
        _lyot_stop(first),
        first.text("APERNAME"),
        _resolution(first),
    )
    mask, measured = first.text("CORONMSK"), _measured_center(first)
    mask_map = first.path.with_name(first.path.name.replace(".fits", "_psfmask.fits"))
    transmission, advice = nircam_transmission(mask), {} if measured else {"center": _NOT_MEASURED}
    if mask not in ("", "NONE") and not transmission and mask_map not in folder.paths:
        # JWST's masks dim sources out to an arcsecond or more, which is where most are sought.
        advice |= unknown_mask(mask, "transmission_not_known")
    return Description(
        frames=[_frames(file, stars, skies) for file in target],
        references={
            name: [_frames(file, stars, skies) for file in in_time_order(own, "EXPMID")]
            for name, own in references.items()
        },
        angles_origin="ROLL_REF - V3I_YANG x VPARITY",
        smear_origin="the telescope, which does not roll during an exposure",
        center_origin=measured.origin if measured else "CRPIX and the commanded offset",
        facts={
            "instrument": Fact(f"JWST/{optics.instrument.replace('CAM', 'Cam')}", "INSTRUME"),
            "star": Fact(first.text("TARGNAME", "TARGPROP"), "TARGNAME"),
            "filter": Fact(optics.filter, "FILTER"),
            "pixscale": Fact(_pixscale(first), "PIXAR_A2"),
            "psf": Fact(optics, "STPSF"),
            "transmission": transmission or Fact(None, ""),
        },
        star=None if "STARCENX" in first.header else _pointing(optics),
        jansky=1e6 * first.number("PIXAR_SR") if first.text("BUNIT") == "MJy/sr" else None,
        mask_map=mask_map if mask_map in folder.paths else None,
        wcs=first.header,
        advice=advice,
    )


def _is_science(header: Header) -> bool:
    """Tell calibrated integrations from other products, and from target acquisitions."""
    name, kind = text_of(header, "FILENAME"), text_of(header, "EXP_TYPE")
    calibrated = "calints" in name if name else text_of(header, "BUNIT") == "MJy/sr"
    return text_of(header, "TELESCOP") == "JWST" and calibrated and "_TA" not in kind


def _is_reference(file: FitsFile) -> bool:
    dithered = (file.get("NUMDTHPT") or 1) > 1
    return bool(file.header.get("IS_PSF", dithered))


def _star(file: FitsFile) -> str:
    return file.text("TARGPROP", "TARGNAME")


def _setup(file: FitsFile) -> str:
    return "/".join(filter(None, map(file.text, _SETUP)))


def _pixscale(file: FitsFile) -> float:
    return math.sqrt(file.number("PIXAR_A2"))


def _resolution(file: FitsFile) -> float:
    """Return λ/D in pixels. The filter's name has the wavelength: F444W is at 4.44 µm."""
    if (name := re.match(r"F(\d+)", file.text("FILTER"))) is None:
        return _USUAL_RESOLUTION_PX
    return int(name[1]) / 100 * _RESOLUTION_ARCSEC_PER_MICRON / _pixscale(file)


def _pointing(optics: JwstOptics) -> Pointing:
    radius = _PATTERN_RADII.get(optics.instrument, _PATTERN_RADII["MIRI"])
    return Pointing(optics.resolution, radius * optics.resolution)


def _lyot_stop(file: FitsFile) -> str:
    """Return STPSF's name of the pupil mask."""
    pupil = file.text("PUPIL")
    if pupil == "MASKBAR":
        return "MASKLWB" if "LONG" in file.text("CHANNEL", "DETECTOR") else "MASKSWB"
    return pupil or ("MASKLYOT" if "LYOT" in file.text("CORONMSK") else "MASKFQPM")


def _measured_center(file: FitsFile) -> Fact | None:
    """Return the star's pixel if spaceKLIP has noted it. The cards count from 1."""
    for card in ("STARCEN", "MASKCEN"):
        if f"{card}X" in file.header:
            return Fact([file.number(card + axis) - 1 for axis in "XY"], f"{card}X and {card}Y")
    if "IMSHIFTS" in file.image.extensions:
        return Fact(_reference_pixel(file), "CRPIX, as spaceKLIP set it")
    return None


def _commanded_center(file: FitsFile, stars: Sequence[FitsFile]) -> Array:
    """Return the pixel on which the telescope was told to put the star."""
    offset = _offset(file)
    if file.text("INSTRUME") == "MIRI" and _time(file) < _MIRI_OFFSETS_MENDED_MJD:
        # Only the dither counts, and its first point is on the mask's centre.
        dithers = [other for other in (file, *stars) if _observation(other) == _observation(file)]
        offset -= _offset(min(dithers, key=lambda other: other.get("PATT_NUM") or 1))
    shift = _FILTER_SHIFTS.get(file.text("FILTER"), (0, 0))
    return _reference_pixel(file) + offset / _pixscale(file) + shift


def _reference_pixel(file: FitsFile) -> Array:
    return np.array([file.number("CRPIX1"), file.number("CRPIX2")]) - 1


def _offset(file: FitsFile) -> Array:
    return np.array([file.get("XOFFSET") or 0.0, file.get("YOFFSET") or 0.0])


def _observation(file: FitsFile) -> tuple[str, ...]:
    return file.text("PROGRAM"), file.text("OBSERVTN"), _setup(file)


def _time(file: FitsFile) -> float:
    return file.number("EXPMID", "MJD-AVG")


def _frames(file: FitsFile, stars: Sequence[FitsFile], skies: Sequence[FitsFile]) -> FrameFile:
    time, measured = _time(file), _measured_center(file)
    if skies:  # A background is taken right before or after its star.
        nearest = min(skies, key=lambda sky: abs(_time(sky) - time))
        skies = [sky for sky in skies if _star(sky) == _star(nearest)]
    return FrameFile(
        file.image,
        angles=file.number("ROLL_REF") - file.number("V3I_YANG") * file.number("VPARITY"),
        times=time,
        smear=0.0,
        center=measured.value if measured else _commanded_center(file, stars).tolist(),
        flags=FitsImage(file.path, "DQ") if "DQ" in file.image.extensions else None,
        bad_bits=_DO_NOT_USE | _NO_SCIENCE,
        backgrounds=[_frames(sky, (), ()) for sky in skies],
    )
