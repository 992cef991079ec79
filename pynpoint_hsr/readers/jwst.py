"""JWST's NIRCam and MIRI: the ``_calints`` files of stage 2, as they are or after spaceKLIP."""

import math
from collections.abc import Sequence

from ..core.notices import notify
from ..io.fits_in import FitsImage
from .folder import FitsFile, Folder, Header, choose, in_time_order, leave_out, matching, text_of
from .protocol import Choice, Description, Fact, FrameFile, JwstOptics

NAME = "JWST"
_DO_NOT_USE, _NO_SCIENCE = 1, 512
_SETUP = ("FILTER", "PUPIL", "CORONMSK", "DETECTOR", "SUBARRAY")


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

    pupil = first.text("PUPIL") or ("MASKLYOT" if "LYOT" in first.text("CORONMSK") else "MASKFQPM")
    optics = JwstOptics(first.text("INSTRUME"), first.text("FILTER"), pupil, first.text("APERNAME"))
    center_origin = _center(first).origin
    if center_origin.startswith("CRPIX and"):
        notify(
            "centre_not_measured",
            "The files come straight from stage 2, and only say where the star was meant to be. "
            "It can be a pixel from there: measure it with spaceKLIP, or give --center X Y.",
        )
    mask_map = first.path.with_name(first.path.name.replace(".fits", "_psfmask.fits"))
    return Description(
        frames=[_frames(file, skies) for file in target],
        references={
            name: [_frames(file, skies) for file in in_time_order(own, "EXPMID")]
            for name, own in references.items()
        },
        angles_origin="ROLL_REF - V3I_YANG x VPARITY",
        center_origin=center_origin,
        facts={
            "instrument": Fact(f"JWST/{optics.instrument.replace('CAM', 'Cam')}", "INSTRUME"),
            "star": Fact(first.text("TARGNAME", "TARGPROP"), "TARGNAME"),
            "filter": Fact(optics.filter, "FILTER"),
            "pixscale": Fact(_pixscale(first), "PIXAR_A2"),
            "psf": Fact(optics, "STPSF"),
        },
        jansky=1e6 * first.number("PIXAR_SR") if first.text("BUNIT") == "MJy/sr" else None,
        mask_map=mask_map if mask_map in folder.paths else None,
        wcs=first.header,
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


def _center(file: FitsFile) -> Fact:
    """Return the star's pixel. The cards count from 1."""
    for card in ("STARCEN", "MASKCEN"):
        if f"{card}X" in file.header:
            return Fact([file.number(card + axis) - 1 for axis in "XY"], f"{card}X and {card}Y")
    x, y = file.number("CRPIX1") - 1, file.number("CRPIX2") - 1
    if "IMSHIFTS" in file.image.extensions:
        return Fact([x, y], "CRPIX, as spaceKLIP set it")
    dx, dy = ((file.get(f"{axis}OFFSET") or 0) / _pixscale(file) for axis in "XY")
    return Fact([x + dx, y + dy], "CRPIX and the commanded offset")


def _frames(file: FitsFile, skies: Sequence[FitsFile]) -> FrameFile:
    time = file.number("EXPMID", "MJD-AVG")
    if skies:  # A background is taken right before or after its star.
        nearest = min(skies, key=lambda sky: abs(sky.number("EXPMID", "MJD-AVG") - time))
        skies = [sky for sky in skies if _star(sky) == _star(nearest)]
    return FrameFile(
        file.image,
        angles=file.number("ROLL_REF") - file.number("V3I_YANG") * file.number("VPARITY"),
        times=time,
        center=_center(file).value,
        flags=FitsImage(file.path, "DQ") if "DQ" in file.image.extensions else None,
        bad_bits=_DO_NOT_USE | _NO_SCIENCE,
        backgrounds=[_frames(sky, ()) for sky in skies],
    )
