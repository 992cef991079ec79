"""SPHERE's IRDIS and IFS, from the High Contrast Data Centre (the SPHERE Data Center)."""

import numpy as np
from astropy import units as u

from ..core.notices import notify
from ..io.angle_files import read_angles
from ..io.fits_in import FitsImage
from ..io.tables import read_table
from .folder import FitsFile, Folder, header_mjd
from .protocol import Choice, Description, Fact, FrameFile
from .sphere import calibration, is_ifs

NAME = "SPHERE Data Center"
_CUBE = r".*SCIENCE_REDUCED_(SPECTRAL_)?MASTER_CUBE.*"
# A PIXSCAL that is further than this share from the calibration is that of the other camera.
_SAME_CAMERA = 0.02


def recognises(folder: Folder) -> bool:
    """Return whether a master cube is there."""
    return bool(folder.all_named(_CUBE))


def describe(folder: Folder, choice: Choice) -> Description:
    """Return the cube with its angles, whose sign is the opposite of ours."""
    cube = FitsFile(FitsImage(folder.named(_CUBE) or folder.path))
    source = folder.named(".*PARA_ROTATION_CUBE.*")
    angles = None if source is None else -read_angles(source)
    psf, mask = folder.named(".*PSF_MASTER_CUBE.*"), cube.text("ESO INS COMB ICOR")
    facts, advice = calibration(cube.image, folder.named(".*LAMBDA_INFO.*"), u.um, mask)
    facts["star"] = Fact(cube.text("ESO OBS TARG NAME", "OBJECT"), "the cube's header")
    if band := cube.text("ESO INS2 COMB IFS" if is_ifs(cube.image) else "ESO INS COMB IFLT"):
        facts["filter"] = Fact(band, "the cube's header")
    mas = cube.get("PIXSCAL") or (FitsFile(FitsImage(psf)).get("PIXSCAL") if psf else None)
    if mas and abs(mas / 1e3 / facts["pixscale"].value - 1) < _SAME_CAMERA:
        facts["pixscale"] = Fact(mas / 1e3, "PIXSCAL")
    if mas := cube.get("PIXTOARC"):
        facts["pixscale"] = Fact(mas / 1e3, "PIXTOARC")
    if psf:
        facts["psf"] = Fact(psf, psf.name)
        facts["psf_scaling"] = Fact(1.0, "the pipeline's use of counts per second (not confirmed)")

    used = None
    if angles is not None and (selection := folder.named(".*FRAME_SELECTION_VECTOR.*")):
        table = read_table(selection)
        marks = np.array([table.numbers(k) for k in range(len(table.titles))])
        if len(angles) in marks.shape:
            marks = marks if marks.shape[1] == len(angles) else marks.T
            used = np.flatnonzero(np.all(marks == 1, axis=0))
            notify(
                "frames_left_out",
                f"{selection.name} keeps {len(used)} of the {len(angles)} frames.",
            )
            angles = angles[used]
        elif "_SORTED" not in cube.path.name:
            raise ValueError(
                f"{selection} has {marks.size} values for {len(angles)} frames. Move it away, or "
                "fetch the one of this reduction."
            )
    height, width = cube.image.shape[1:]
    center = width // 2, height // 2
    return Description(
        frames=[FrameFile(cube.image, angles, header_mjd(cube.header), center, used=used)],
        angles_origin="the rotation cube, negated",
        center_origin="the pipeline's convention, N / 2",
        facts=facts,
        advice=advice,
    )
