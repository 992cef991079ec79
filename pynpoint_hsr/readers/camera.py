"""Any other camera: a folder of frames, whose angles are in a card that the user names."""

from collections.abc import Sequence
from contextlib import suppress

from ..conditions.headers import read_exposures
from ..core.notices import withholding
from ..io.notation import SECONDS_PER_DAY
from .folder import FitsFile, Folder, Header, choose, commonest, header_mjd, text_of
from .protocol import Choice, Description, Fact, FrameFile

NAME = "a folder of frames"
_CARDS = {
    "star": ("TARGNAME", "OBJECT", "ESO OBS TARG NAME"),
    "instrument": ("INSTRUME",),
    "filter": ("FILTER", "FILTNAME"),
}


def recognises(folder: Folder) -> bool:
    """Return False: only ``--angle-key`` selects this reader."""
    return False


def describe(folder: Folder, choice: Choice) -> Description:
    """Return the files that have the card. The star is taken to be in their middle."""
    key = str(choice.angle_key).upper().removeprefix("HIERARCH ")
    files = folder.select(lambda header: key in header, f"frames with the card {key}")
    for name, wanted, flag in (
        ("star", choice.target, "target"),
        ("filter", choice.filter, "filter"),
    ):
        if len({file.text(*_CARDS[name]) for file in files}) > 1:
            files = choose(files, lambda file: file.text(*_CARDS[name]), wanted, flag)  # noqa: B023
    files = commonest(files, lambda file: file.image.shape[1:], "size")
    return Description(
        frames=[_frames(file, key, own) for file, own in zip(files, _seconds(files), strict=True)],
        angles_origin=key,
        center_origin="the frames' middle",
        smear_origin="the exposure times, and the angles' rate",
        facts=usual_cards(files[0].header),
    )


def usual_cards(header: Header) -> dict[str, Fact]:
    """Return the star, instrument and filter from the cards that most cameras write."""
    return {name: Fact(text_of(header, *keys), "the header") for name, keys in _CARDS.items()}


def _seconds(files: Sequence[FitsFile]) -> Sequence[float | None]:
    """Return how long each file took, which is the time that its one angle stands for."""
    is_stack = any((file.get("NCOMBINE") or 1) > 1 for file in files)  # with one frame's cards
    with suppress(ValueError), withholding() as doubts:
        exposures = read_exposures([file.header for file in files])
        if not (doubts or is_stack):
            return [(own.end - own.start) * SECONDS_PER_DAY for own in exposures]
    return [None] * len(files)


def _frames(file: FitsFile, key: str, seconds: float | None) -> FrameFile:
    height, width = file.image.shape[1:]
    center = (width - 1) / 2, (height - 1) / 2
    return FrameFile(file.image, file.number(key), header_mjd(file.header), center, seconds=seconds)
