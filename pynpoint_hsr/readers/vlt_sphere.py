"""SPHERE's IRDIS and IFS, from the ``products`` folder of vlt-sphere."""

from typing import Any

import numpy as np
from astropy import units as u

from ..core.notices import notify
from ..io.angle_files import read_angles
from ..io.fits_in import FitsImage
from ..io.tables import read_table
from .folder import Folder
from .protocol import Choice, Description, Fact, FrameFile, StarInFrames
from .sphere import calibration, is_ifs

NAME = "vlt-sphere"
_TABLE = "science_frames.csv"
# Both instruments sample λ/D with about so many pixels.
_RESOLUTION = 3.8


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
    if folder.named("science_parang"):
        notify(
            "north_not_known",
            "These products are older than December 2020, so their angles may lack true north. "
            "If so, give --extra-rot 1.75.",
        )
    facts = calibration(image, folder.named("wavelength"), u.nm)
    if psf := folder.named("psf_cube"):
        facts["psf"] = Fact(psf, psf.name)
        facts["psf_scaling"] = Fact(1.0, "the pipeline, which allows for exposure time and filter")
    times: Any = None
    if table_file.is_file():
        table = read_table(table_file)
        columns = {title: k for k, title in enumerate(table.titles)}
        times = np.nanmean(table.numbers(columns["MJD"])) if "MJD" in columns else None
        if times is not None and angles is not None and len(table.rows) == len(angles):
            times = table.numbers(columns["MJD"])
        band = "INS2 COMB IFS" if is_ifs(image) else "INS COMB IFLT"
        for name, title in (("star", "OBJECT"), ("filter", band)):
            if title in columns and table.rows:
                facts[name] = Fact(table.column(columns[title])[0], f"{title} in {_TABLE}")
    # No card says which of its two centres the pipeline was asked for.
    size = image.shape[-1]
    centres = [(size // 2, size // 2), ((size - 1) / 2, (size - 1) / 2)]
    return Description(
        frames=[FrameFile(image, angles, times)],
        angles_origin=source.name,
        facts=facts,
        star=StarInFrames(_RESOLUTION, centres, only_likely=True),
    )
