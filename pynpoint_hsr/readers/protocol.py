"""What a reader is asked, and what it answers."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple, Protocol

from numpy.typing import ArrayLike

from ..core.notices import Notice
from ..io.fits_in import FitsImage
from .folder import Folder


class Fact(NamedTuple):
    """A value, and where it came from, in words that follow "from"."""

    value: Any
    origin: str


class Choice(NamedTuple):
    """What the user chose among a folder's files, and the card that holds a camera's angles."""

    target: str | None = None
    filter: str | None = None
    angle_key: str | None = None


@dataclass(frozen=True)
class FrameFile:
    """A file of frames. With channels, its axes are (channels, y, x) or (channels, frames, y, x).

    Attributes
    ----------
    angles, times
        For each frame that is used, or one for all: the turn in degrees that puts north up, as
        ``parang`` with ``extra_rot`` = 0 and after any mirroring; and the MJD.
    smear, seconds
        Likewise: the field's turn in degrees during the frame, or else how long the frame took.
    center
        The star's (x, y) in the file, counted from 0. None if it is to be found.
    spots
        (channels, spots, 2): the x and y of the satellite spots in the header, or NaN.
    used
        The numbers of the frames to use. None: all.
    flags, bad_bits
        The data quality array, and the bits in it that make a pixel unusable.
    backgrounds
        Exposures of the empty sky, to subtract if that has not been done.
    """

    image: FitsImage
    angles: ArrayLike | None
    times: ArrayLike | None = None
    center: Sequence[float] | None = None
    smear: ArrayLike | None = None
    seconds: float | None = None
    spots: ArrayLike | None = None
    used: ArrayLike | None = None
    flags: FitsImage | None = None
    bad_bits: int = 0
    backgrounds: Sequence["FrameFile"] = ()


class Spots(NamedTuple):
    """Satellite spots give the centre and the PSF.

    ``ratio`` is a spot's flux over the star's, by channel, or None if that is not known. Where a
    file has no positions they are sought near ``pattern``: (channels, spots, 2) from the star.
    """

    ratio: ArrayLike | None
    pattern: ArrayLike | None = None


class StarInFrames(NamedTuple):
    """The centre is to be measured in the frames. ``resolution`` is λ/D in pixels.

    With ``unsaturated``, the star's core is in them and serves as the PSF. ``likely`` are the (x,
    y) to which pipelines move the star. With ``only_likely`` it is at one, by default the first.
    """

    resolution: float
    likely: Sequence[tuple[float, float]]
    only_likely: bool = False
    unsaturated: bool = False


class Pointing(NamedTuple):
    """Each file's ``center`` is where the star was meant to be.

    ``resolution`` is λ/D, and ``radius`` that of the star's pattern of light, both in pixels.
    """

    resolution: float
    radius: float


class JwstOptics(NamedTuple):
    """What STPSF needs for a model of the PSF, and its ``resolution``: λ/D in pixels."""

    instrument: str
    filter: str
    pupil: str
    aperture: str
    resolution: float


@dataclass(frozen=True, kw_only=True)
class Description:
    """What a folder holds. Leave out what the files lack: the user is then asked for it.

    Attributes
    ----------
    frames, references
        The target's files, and those of each reference star by its name.
    angles_origin, center_origin, smear_origin
        Where the files' angles, centres and smear or seconds came from.
    facts
        Keywords of a `Dataset`. A ``psf`` may be a file's path, or `JwstOptics`. An IFS cube
        whose ``wavelengths`` are missing has that fact with the value None.
    star
        How to find the star where a file has no ``center``, or only a rough one.
    mirror
        Whether east is to the right when north is up.
    jansky
        The flux of a pixel of value 1, if the frames are calibrated.
    mask_map
        A file whose extension SCI is the coronagraph's transmission, on the frames' pixels.
    occulter
        The radius in arcsec of an opaque mask round the star. Nothing is sought behind it.
    wcs
        A header whose world coordinates describe the distortion of the first file.
    true_north
        The date's correction in degrees that the angles hold, where users may know it as well.
    advice
        Notices of what the files lack, by the keyword that supplies it. Each is given unless the
        user has given that keyword.
    """

    frames: Sequence[FrameFile]
    angles_origin: str
    center_origin: str = ""
    smear_origin: str = ""
    references: Mapping[str, Sequence[FrameFile]] = field(default_factory=dict)
    facts: Mapping[str, Fact]
    star: Spots | StarInFrames | Pointing | None = None
    mirror: bool = False
    jansky: float | None = None
    mask_map: Path | None = None
    occulter: float = 0.0
    wcs: Mapping[str, Any] | None = None
    true_north: float | None = None
    advice: Mapping[str, Notice] = field(default_factory=dict)


class Reader(Protocol):
    """A module that knows one pipeline's files."""

    NAME: str

    def recognises(self, folder: Folder) -> bool:
        """Return whether the folder is this pipeline's. It never raises."""

    def describe(self, folder: Folder, choice: Choice) -> Description:
        """Return what the folder holds, or raise a ValueError that names the file at fault."""
