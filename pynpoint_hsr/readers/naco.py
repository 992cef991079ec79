"""The VLT's NACO: cubes with ESO's headers, after the sky has been subtracted."""

import re
from dataclasses import replace

import numpy as np

from ..conditions.headers import Exposure, read_exposures
from ..core.geometry import wrapped
from ..io.notation import SECONDS_PER_DAY
from .folder import FitsFile, Folder, Header, choose, commonest, in_time_order, text_of
from .masks import unknown_mask
from .protocol import Choice, Description, Fact, FrameFile, StarInFrames

NAME = "NACO"
# In degrees, as in PynPoint's AngleCalculationModule, from NACO's manual.
_ROTATOR_OFFSET = 90 + 89.44
_FILTER_WHEELS = [f"ESO INS OPTI{wheel} ID" for wheel in (4, 5, 6)]
# The masks in the focal plane that hide a star. The others are field stops and slits.
_CORONAGRAPHS = "AGPM|4QPM|C_"
# NACO's cameras sample λ/D with about so many pixels. It only guides the search for the star.
_RESOLUTION = 4.0


def recognises(folder: Folder) -> bool:
    """Return whether any file is NACO's."""
    return folder.has(_is_naco)


def describe(folder: Folder, choice: Choice) -> Description:
    """Return the longest sequence of one star and filter, without the cubes' mean frames."""
    files = folder.select(_is_science, "NACO's exposures of a star")
    files = choose(files, _star, choice.target, "target")
    files = choose(files, _band, choice.filter, "filter")
    files = in_time_order(commonest(files, _setup, "exposure time, optics or size"), "MJD-OBS")
    first = files[0]
    exposures = read_exposures([file.header for file in files], [file.path.name for file in files])
    facts = {
        "instrument": Fact("VLT/NACO", "INSTRUME"),
        "star": Fact(_star(first), "ESO OBS TARG NAME"),
        "filter": Fact(_band(first), "the filter wheels"),
    }
    if scale := first.get("ESO INS PIXSCALE"):
        facts["pixscale"] = Fact(scale, "ESO INS PIXSCALE")
    origin = "ESO ADA POSANG and its END"
    if "ESO ADA POSANG" not in first.header:
        origin = "ESO TEL PARANG START and END, less 179.44 - ESO ADA PUPILPOS"
    height, width = first.image.shape[1:]
    middles = [((width - 1) / 2, (height - 1) / 2), (width // 2, height // 2)]
    mask = first.text("ESO INS OPTI1 ID")
    return Description(
        frames=list(map(_frames, files, exposures)),
        angles_origin=origin,
        smear_origin="the turn during each cube, and ESO DET DIT",
        facts=facts,
        star=StarInFrames(_RESOLUTION, middles),
        advice=unknown_mask(mask) if re.match(_CORONAGRAPHS, mask) else {},
    )


def _is_naco(header: Header) -> bool:
    return text_of(header, "INSTRUME") == "NAOS+CONICA"


def _is_science(header: Header) -> bool:
    return _is_naco(header) and text_of(header, "ESO DPR TYPE") in ("", "OBJECT")


def _star(file: FitsFile) -> str:
    return file.text("ESO OBS TARG NAME", "OBJECT")


def _band(file: FitsFile) -> str:
    return " + ".join(name for name in map(file.text, _FILTER_WHEELS) if name not in ("", "empty"))


def _setup(file: FitsFile) -> tuple[object, ...]:
    optics = (f"ESO INS OPTI{wheel} ID" for wheel in (1, 3, 7))
    return *map(file.text, ("ESO DET DIT", *optics)), file.image.shape[1:]


def _frames(file: FitsFile, exposure: Exposure) -> FrameFile:
    """Interpolate the angles over a cube, as PynPoint's AngleInterpolationModule does."""
    count = exposure.n_frames - exposure.ends_with_mean
    # The frames share the cube's time, less what the detector takes to be read.
    whole = (exposure.end - exposure.start) * SECONDS_PER_DAY
    exposed = (file.get("ESO DET DIT") or np.inf) * (file.get("ESO DET NDIT") or count)
    seconds, times = min(exposed, whole) / count, exposure.frame_mjd()[:count]
    frames = FrameFile(file.image, None, times, seconds=seconds, used=np.arange(count))
    if "ESO ADA POSANG" in file.header:  # PynPoint's PARANG_START and PARANG_END
        start = file.number("ESO ADA POSANG")
        end = file.number("ESO ADA POSANG END", "ESO ADA POSANG")
    elif "ESO TEL PARANG START" in file.header:
        offset = _ROTATOR_OFFSET - file.number("ESO ADA PUPILPOS")
        start, end = (file.number(f"ESO TEL PARANG {when}") - offset for when in ("START", "END"))
    else:
        return frames
    shares = np.linspace(0, 1, count) if count > 1 else 0.5
    turn = wrapped(end - start)
    smear = abs(turn) * seconds / whole if turn and whole else None
    return replace(frames, angles=start + shares * turn, smear=smear)
