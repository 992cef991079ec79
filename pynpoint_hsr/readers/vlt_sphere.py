"""SPHERE's IRDIS and IFS, from the ``products`` folder of vlt-sphere."""

from typing import Any

import numpy as np
from astropy import units as u

from ..core.geometry import wrapped
from ..core.notices import Notice
from ..core.types import Array
from ..io.angle_files import read_angles
from ..io.fits_in import FitsImage
from ..io.notation import is_missing
from ..io.tables import Table, read_table, split_title
from .folder import Folder
from .protocol import Choice, Description, Fact, FrameFile, StarInFrames
from .sphere import calibration, is_ifs

NAME = "vlt-sphere"
_TABLE = "science_frames.csv"
# Both instruments sample λ/D with about so many pixels.
_RESOLUTION = 3.8
_OLD_PRODUCTS = Notice(
    "north_not_known",
    "These products are older than December 2020, so their angles may lack true north. If so, "
    "give --extra-rot 1.75, and else --extra-rot 0.",
)


def recognises(folder: Folder) -> bool:
    """Return whether the cube and any other of the products is there."""
    cubes, others = map(folder.all_named, ("science_cube", "science_derot|wavelength|psf_cube"))
    return bool(cubes and (others or cubes[0].with_name(_TABLE).is_file()))


def describe(folder: Folder, choice: Choice) -> Description:
    """Return the cube with its derotation angles, which have all of SPHERE's offsets."""
    image = FitsImage(folder.named("science_cube") or folder.path)
    table_file = image.path.with_name(_TABLE)
    source = folder.named("science_derot") or table_file
    angles = read_angles(source) if source.is_file() else None
    table = read_table(table_file) if table_file.is_file() else None
    mask = _first_cell(table, "INS COMB ICOR")
    facts, advice = calibration(image, folder.named("wavelength"), u.nm, mask)
    if folder.named("science_parang"):
        advice["extra_rot"] = _OLD_PRODUCTS
    if psf := folder.named("psf_cube"):
        facts["psf"] = Fact(psf, psf.name)
        facts["psf_scaling"] = Fact(1.0, "the pipeline, which allows for exposure time and filter")
    band = "INS2 COMB IFS" if is_ifs(image) else "INS COMB IFLT"
    for name, title in (("star", "OBJECT"), ("filter", band)):
        if text := _first_cell(table, title):
            facts[name] = Fact(text, f"{title} in {_TABLE}")
    times: Any = None
    if table is not None and (column := _column(table, "MJD")) is not None:
        times = table.numbers(column)
        if angles is None or len(times) != len(angles):
            times = np.nanmean(times)
    # No card says which of its two centres the pipeline was asked for.
    size = image.shape[-1]
    centres = [(size // 2, size // 2), ((size - 1) / 2, (size - 1) / 2)]
    return Description(
        frames=[FrameFile(image, angles, times, smear=_smear(table, angles))],
        smear_origin=f"PARANG START and END in {_TABLE}",
        angles_origin=source.name,
        facts=facts,
        star=StarInFrames(_RESOLUTION, centres, only_likely=True),
        advice=advice,
    )


def _smear(table: Table | None, angles: Array | None) -> Array | None:
    """Return the turn during each frame, if the table has it for all of these frames."""
    if table is None or angles is None or len(table.rows) != len(angles):
        return None
    start, end = _column(table, "PARANG START"), _column(table, "PARANG END")
    if start is None or end is None:
        return None
    return np.abs(wrapped(table.numbers(end) - table.numbers(start)))


def _column(table: Table, title: str) -> int | None:
    """Return the column with this title, whatever its letter case, punctuation or unit."""
    titles = [split_title(own)[0] for own in table.titles]
    return titles.index(title.lower()) if title.lower() in titles else None


def _first_cell(table: Table | None, title: str) -> str:
    """Return a setting of the observation, or an empty text if the table lacks it."""
    if table is None or (column := _column(table, title)) is None:
        return ""
    return next((cell for cell in table.column(column) if not is_missing(cell)), "")
