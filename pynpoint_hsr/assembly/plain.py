"""Frames that no reader describes: a cube, a folder of them, or a PynPoint database."""

from pathlib import Path
from typing import Any

import numpy as np
from astropy import units as u

from ..conditions.headers import UnknownTimesError, read_exposures
from ..conditions.one_file import read_conditions
from ..conditions.stored import stored_times
from ..core.notices import Refusal
from ..core.types import Array
from ..io.angle_files import named_angles
from ..io.lazy_cube import LazyCube, Mirrored, recenter
from ..io.sequence_files import DatabaseCube, open_cube, read_psf
from ..io.spectral_files import SpectralCube, own_wavelengths
from ..io.spectral_wcs import spectral_axis
from ..readers.camera import usual_cards
from ..readers.folder import header_mjd
from ..readers.protocol import Fact
from ..readers.smear import stands_still
from ..readers.tag_smear import tag_smear
from ..readers.tags import tag_labels, tag_transmission
from .grid import mask_on_grid
from .overrides import GIVEN, Overrides, as_path


def plain_facts(path: Path, given: Overrides) -> dict[str, Fact]:
    """Return the keywords of a `Dataset` that the frames and the user give."""
    center = None if given.center is None else given.xy()
    cube = open_cube(
        path,
        center=center,
        tag=given.tag,
        hdu=given.hdu,
        exclude=given.paths,
        single=bool(given.references),
    )
    facts = usual_cards(cube.headers[0]) if cube.headers else {}
    filters = {usual_cards(header)["filter"].value for header in cube.headers} - {""}
    if given.filter and len(filters) > 1:
        raise Refusal(
            "no_such_filter",
            f"{path} holds the filters {', '.join(sorted(filters))}, and plain frames are all "
            "taken. Keep one filter's files in the folder, or give --angle-key KEY.",
        )
    times = [mjd for mjd in map(header_mjd, cube.headers) if mjd is not None]
    facts["epoch"] = Fact(float(np.mean(times)) if times else None, "the header")
    facts["parang"], facts["pixscale"] = (Fact(v, "the tag") for v in (cube.parang, cube.pixscale))
    if cube.headers and stands_still(facts["instrument"].value):
        facts["smear"] = Fact(0.0, "the instrument, which does not roll during an exposure")
    if isinstance(cube.original, DatabaseCube):
        with cube.original.stored() as tag:
            known = tag_labels(tag) | {"transmission": tag_transmission(tag)}
            known["smear"] = tag_smear(tag)
            psf = tag.database.get(given.psf_tag) if given.psf is None and given.psf_tag else None
            if psf is not None and "PSFFLUX" in psf.attrs:  # It has the star's flux.
                known["psf_scaling"] = 1.0
        facts |= {name: Fact(value, "the tag") for name, value in known.items()}
    if given.parang is None and given.tag is None and path.is_file():
        facts["parang"] = Fact(named_angles(path), "the cube's own PARANG")
    if given.wavelengths is None and (own := own_wavelengths(cube, path)) is not None:
        in_header = cube.wavelengths is None and spectral_axis(cube.headers[0]) is not None
        own = own * u.um if in_header else own
        facts["wavelengths"] = Fact(own if len(own) > 1 else None, "the cube")
    facts |= given.facts()
    places = np.indices(cube.shape[1:]) + np.reshape(cube.offset[::-1], (2, 1, 1))
    facts |= mask_on_grid(facts, cube.original.shape[1:], places, bool(given.mirror))
    wavelengths = facts.get("wavelengths", Fact(None, "")).value
    facts["cube"] = Fact(oriented(cube, wavelengths, bool(given.mirror), path), path.name)
    if given.psf is not None or None not in (given.psf_tag, given.tag):
        psf = _psf(path, given, cube)
        facts["psf"] = Fact(psf[..., ::-1] if given.mirror else psf, GIVEN)
    if table := as_path(given.conditions):
        frame_mjd = frame_times(cube) if wavelengths is None else None
        conditions = read_conditions(table, facts["cube"].value.shape[-3], frame_mjd)
        facts["conditions"] = Fact(conditions, table.name)
    references = [
        plain_reference(own, path, given, cube.original.shape[1:], wavelengths, bool(given.mirror))
        for own in given.references
    ]
    return facts | {"reference": Fact(references or None, GIVEN)}


def oriented(cube: LazyCube, wavelengths: Any, mirror: bool, path: Path) -> Any:
    """Return a cube with east to the left, and with an axis of channels if it has wavelengths."""
    cube = Mirrored(cube) if mirror else cube
    if wavelengths is not None:
        return SpectralCube(cube, len(wavelengths), str(path))
    if (part := max(cube.parts, key=len)) and len(part) > 1:
        raise ValueError(
            f"{path} is a 4D cube of shape {(*part, *cube.shape[1:])}, and its wavelengths are not "
            "known. Give them with --wavelengths FILE."
        )
    return cube


def plain_reference(
    frames: Any, target: Path, given: Overrides, shape: Any, wavelengths: Any, mirror: bool
) -> Any:
    """Open a reference. One of the target's ``shape`` has its star where the user said."""
    path = as_path(frames)
    if path is None:
        return np.asarray(frames)[..., ::-1] if mirror else frames
    if given.tag is not None and not path.exists():
        cube = open_cube(target, tag=str(path), single=True)
    else:
        cube = open_cube(path, hdu=given.hdu, single=True, exclude=[target, *given.paths])
    if given.center is not None and cube.shape[1:] == shape:
        cube = recenter(cube, given.xy())
    return oriented(cube, wavelengths, mirror, path)


def frame_times(cube: LazyCube) -> Array | None:
    """Return the middle of each exposure as an MJD, or None where the source does not tell."""
    try:
        if isinstance(cube.original, DatabaseCube):
            with cube.original.stored() as tag:
                times = stored_times(tag)[0]
            return times.average(times.mjd)
        return np.concatenate([one.frame_mjd() for one in read_exposures(cube.headers)])
    except UnknownTimesError:
        return None


def _psf(target: Path, given: Overrides, cube: LazyCube) -> Array:
    if given.psf is not None and as_path(given.psf) is None:
        return np.asanyarray(given.psf)
    path = as_path(given.psf) or target
    if given.psf_tag is not None and path.is_dir():
        path = path / "PynPoint_database.hdf5"
    return read_psf(path, tag=given.psf_tag, pixscale=cube.pixscale)
