"""Keck's NIRC2: a calibrated frame per file, with the observatory's header."""

import re

import numpy as np
from astropy import units as u
from astropy.coordinates import Angle

from ..core.geometry import wrapped
from ..core.types import Array
from ..io.notation import SECONDS_PER_DAY, to_mjd
from .folder import FitsFile, Folder, Header, choose, commonest, in_time_order, text_of
from .masks import unknown_mask
from .protocol import Choice, Description, Fact, FrameFile, StarInFrames

NAME = "Keck NIRC2"
# The MJD of 2015-04-13, when the optics were realigned. Before and after it: the narrow camera's
# arcsec per pixel and the angle of true north, each with its error, and who measured them.
_REALIGNED = 57125
_BEFORE = 0.009952, 0.000002, 0.252, 0.009, "Yelda et al. (2010)"
_AFTER = 0.009971, 0.000004, 0.262, 0.020, "Service et al. (2016)"
_OTHER_CAMERAS = {"medium": 0.019829, "wide": 0.039686}
_MICRON_TO_ARCSEC = 1e-6 / 9.96 * 206_265  # λ/D
_LATITUDE_DEG = 19.82525
_SIDEREAL_DEG_PER_SECOND = 360 / 86164.1
_FULL_READ_SECONDS = 0.18  # of 1024 x 1024 pixels
# The start of an exposure, in the headers until late 2023 and in those since.
_TIME = ("MJD-OBS", "MJD")


def recognises(folder: Folder) -> bool:
    """Return whether any file is NIRC2's."""
    return folder.has(_is_nirc2)


def describe(folder: Folder, choice: Choice) -> Description:
    """Return the longest sequence of one star and filter."""
    files = folder.select(_is_science, "frames of NIRC2 on the sky")
    files = choose(files, lambda file: file.text("TARGNAME", "OBJECT"), choice.target, "target")
    files = choose(files, _band, choice.filter, "filter")
    files = in_time_order(commonest(files, _setup, "camera, mask, size or exposure"), *_TIME)
    first = files[0]
    scale, scale_error, north, north_error, source = (
        _AFTER if first.number(*_TIME) >= _REALIGNED else _BEFORE
    )
    facts = {
        "instrument": Fact("Keck/NIRC2", "INSTRUME"),
        "star": Fact(first.text("TARGNAME", "OBJECT"), "TARGNAME"),
        "filter": Fact(_band(first), "FILTER"),
        "pixscale": Fact(scale, source),
        "pixscale_error": Fact(scale_error, source),
        "north_error": Fact(north_error, source),
    }
    if first.text("CAMNAME") in _OTHER_CAMERAS:
        facts["pixscale"] = Fact(_OTHER_CAMERAS[first.text("CAMNAME")], "CAMNAME")
        del facts["pixscale_error"], facts["north_error"]
    microns = first.get("EFFWAVE", "CENWAVE") or 2.1
    mask = re.fullmatch(r"corona(\d+)", first.text("SLITNAME"))  # its diameter in mas
    height, width = first.image.shape[1:]
    return Description(
        frames=[_frames(file, north) for file in files],
        angles_origin="ROTNORTH"
        if "ROTNORTH" in first.header
        else f"PARANG + ROTPOSN - INSTANGL - {north}, as the mean over each exposure",
        center_origin="PSFCENTX and PSFCENTY",
        smear_origin="each exposure's length",
        facts=facts,
        star=StarInFrames(
            microns * _MICRON_TO_ARCSEC / facts["pixscale"].value,
            likely=[(width // 2, height // 2), ((width - 1) / 2, (height - 1) / 2)],
            # The Lyot masks let a little of the star through.
            unsaturated=bool(mask),
        ),
        occulter=int(mask[1]) / 2e3 if mask else 0.0,
        advice=unknown_mask("the vortex") if "vortex" in first.text("SLITNAME").lower() else {},
    )


def _is_nirc2(header: Header) -> bool:
    return text_of(header, "INSTRUME", "CURRINST") == "NIRC2"


def _is_science(header: Header) -> bool:
    calibration = text_of(header, "KOAIMTYP") not in ("", "object", "undefined")
    return _is_nirc2(header) and text_of(header, "SHRNAME") != "closed" and not calibration


def _band(file: FitsFile) -> str:
    wheels = (name.strip() for name in file.text("FILTER").split("+"))
    return " + ".join(name for name in wheels if name != "clear")


def _setup(file: FitsFile) -> tuple[object, ...]:
    return *map(file.text, ("CAMNAME", "SLITNAME", "ITIME", "EXP1TIME")), file.image.shape[1:]


def _frames(file: FitsFile, north: float) -> FrameFile:
    known = "PSFCENTX" in file.header
    center = (file.number("PSFCENTX"), file.number("PSFCENTY")) if known else None
    seconds, turns = _duration(file), _turns(file)
    middle = file.number(*_TIME) + seconds / 2 / SECONDS_PER_DAY
    smear = None if turns is None else np.ptp(turns)
    return FrameFile(file.image, _angle(file, north), middle, center, smear, seconds)


def _angle(file: FitsFile, north: float) -> float:
    if (noted := file.get("ROTNORTH")) is not None:  # pyKLIP has worked it out.
        return noted
    rotator = file.number("ROTPOSN") - file.number("INSTANGL") - north
    if file.text("ROTMODE") == "position angle":
        return rotator
    if file.text("ROTMODE") != "vertical angle":
        raise ValueError(
            f"{file.path} has ROTMODE {file.text('ROTMODE')!r}, for which north is not known. Move "
            "it out of the folder, or give a card that holds the angles as --angle-key."
        )
    # Some pipelines rename PARANG to PA. The newer headers have a PA of their own, the rotator's.
    cards = ("PARANG",) if "DATE-BEG" in file.header else ("PARANG", "PA")
    turns = _turns(file)
    return rotator + file.number(*cards) + (0.0 if turns is None else turns.mean())


def _turns(file: FitsFile) -> Array | None:
    """Return how far the field has turned at even times of an exposure, if the header tells."""
    if file.text("ROTMODE") == "position angle":
        return np.zeros(1)
    if not (file.text("HA") and file.text("DEC")):
        return None
    seconds = np.linspace(0, _duration(file), 31)
    hour = np.radians(_degrees(file, "HA", u.hourangle) + _SIDEREAL_DEG_PER_SECOND * seconds)
    dec, latitude = np.radians([_degrees(file, "DEC", u.deg), _LATITUDE_DEG])
    across = np.cos(dec) * np.tan(latitude) - np.sin(dec) * np.cos(hour)
    angles = np.degrees(np.arctan2(np.sin(hour), across))
    return wrapped(angles - angles[0])


def _degrees(file: FitsFile, key: str, sexagesimal: u.UnitBase) -> float:
    """Return an angle, which older headers give in degrees and newer ones as in 23:30:13.1."""
    value = file.get(key)
    return Angle(file.text(key), sexagesimal).deg if value is None else value


def _duration(file: FitsFile) -> float:
    """Return the seconds from the first coadd's start to the last one's end."""
    for day, cards in (("", ("DATE-BEG", "DATE-END")), ("2000-01-01 ", ("EXPSTART", "EXPSTOP"))):
        start, end = (to_mjd(day + file.text(card)).get("ymd") for card in cards)
        if start and end:
            return (end - start) % 1 * SECONDS_PER_DAY
    # Without those cards, pyKLIP's estimate: each coadd takes its integration and its reads.
    reads = max((file.get("MULTISAM") or 1) - 1, 1) if file.get("SAMPMODE") == 3 else 1
    reading = reads * _FULL_READ_SECONDS * (file.image.shape[-1] / 1024) ** 2
    return ((file.get("ITIME", "EXP1TIME") or 0) + reading) * (file.get("COADDS") or 1)
