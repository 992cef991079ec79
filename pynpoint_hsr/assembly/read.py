"""`read_dataset`: recognise a folder's pipeline, and join its files and the user's values."""

import os
from contextlib import suppress
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

from ..core.notices import notify, recording, withholding
from ..dataset.dataset import Dataset
from ..io.sequence_files import fits_files
from ..io.stamps import collecting_stamps
from ..readers import READERS, camera, naco
from ..readers.folder import Folder, matching
from ..readers.protocol import Choice, Description, Fact, Reader
from .bands import with_filter
from .blur import with_one_blur
from .described import described_facts
from .located import is_dithered
from .overrides import GIVEN, Overrides, as_path
from .plain import plain_facts
from .summary import summary

_NEEDED = {"parang": "--angles FILE", "psf": "--psf FILE", "pixscale": "--pixscale ARCSEC"}
# These are needed only where a reader has said that it lacks them.
_NEEDED_IF_LACKING = {"cube": "--center X Y", "wavelengths": "--wavelengths FILE"}


def read_dataset(path: str | os.PathLike[str], **overrides: Any) -> Dataset:
    """Read an observation as its pipeline left it. The frames stay on disk until they are needed.

    The result has the star at the centre, and angles that put north up and east left. Its
    ``origins`` say where each value came from. The manual has a page for each instrument.

    Parameters
    ----------
    path : str or Path
        An instrument's folder. Else a FITS cube, a folder of them or a PynPoint database, which is
        also how a folder is taken if ``parang``, ``psf`` and ``pixscale`` are all given, unless
        it holds NACO's dithered cubes.
    **overrides
        A keyword of a `Dataset` replaces what the files say. ``parang``, ``psf``,
        ``reference``, ``wavelengths``, ``conditions`` and ``transmission`` may be paths, and
        ``epoch`` a date. A map of the transmission is on the files' pixels. Further:

        - ``target``, ``filter``: choose among several in the folder, or name the only one if the
          files do not. ``filter`` also picks one of IRDIS' two bands, such as ``"H2"``.
        - ``center``: the star's (x, y) in the files, counted from 0.
        - ``angle_key``: for any other camera, the card that holds each file's angle.
        - ``mirror``: whether east is to the right when north is up.
        - ``star_flux``: for JWST, the star's flux in Jy. Without it the result has
          ``ab_magnitudes``.
        - ``tag``, ``psf_tag``, ``hdu``: where in a database or a FITS file the images are.

    Returns
    -------
    Dataset

    Raises
    ------
    ValueError
        With all that the files lack, or with the name of a file that cannot be used.

    Examples
    --------
    >>> dataset = hsr.read_dataset("naco/raw", psf=files.psf, pixscale=0.027)
    >>> dataset.instrument, dataset.cube.shape
    ('VLT/NACO', (40, 41, 41))
    """
    return assemble(Path(path).expanduser(), Overrides.of(overrides))[0]


def assemble(path: Path, given: Overrides) -> tuple[Dataset, bool]:
    """Return the `Dataset`, and whether a reader described its files."""
    with recording() as notices, collecting_stamps() as stamps:
        known, described = _facts(path, given)
    # The frames answer for every file that was read with them, such as that of the angles.
    known["cube"].value.stamps = [*known["cube"].value.stamps, *stamps]
    keywords = {own.name: known[own.name].value for own in fields(Dataset) if own.name in known}
    data = Dataset(**keywords, notices=tuple(notices))
    return replace(data, origins=summary(known, data)), described


def _facts(path: Path, given: Overrides) -> tuple[dict[str, Fact], bool]:
    reader, folder = _recognise(path, given)
    if (
        reader is not None
        and given.angle_key is None
        and all(getattr(given, name) is not None for name in _NEEDED)
    ):
        if reader is not naco:
            notify(
                "reader_not_used",
                f"These look like files of {reader.NAME}, but are taken as plain frames, since the "
                "angles, PSF and pixel scale were all given. Leave one out to use that reader.",
            )
        # NACO's frames need nothing but their angles, unless the star is dithered.
        reader = naco if reader is naco and folder and _is_dithered(folder, given) else None
    if reader is None or folder is None:
        facts = plain_facts(path, given)
    else:
        found = reader.describe(folder, given.choice)
        facts = described_facts(found, given, lambda other: _describe(other, given))
        below = len({file.parent for file in folder.paths} - {folder.path})
        facts["pipeline"] = Fact(
            reader.NAME, "the files" + f" in {below} subfolder(s)" * bool(below)
        )
    if given.conditions is not None and as_path(given.conditions) is None:
        facts["conditions"] = Fact(given.conditions, GIVEN)
    star = facts.get("star", Fact("", "")).value
    if given.target and not (
        star and (matching([star], given.target) or matching([given.target], star))
    ):
        facts["star"] = Fact(given.target, GIVEN)
    if reader is None and given.star_flux is not None:
        raise ValueError("The star's flux serves JWST's files. For others, give --psf-scaling.")
    _require_all(facts, path if reader is None else None)
    facts = with_one_blur(facts, given)
    if given.filter:
        facts = with_filter(facts, given.filter)
    known = {n: f for n, f in facts.items() if f.value is not None and not _is_empty(f.value)}
    return known, reader is not None


def _recognise(path: Path, given: Overrides) -> tuple[Reader | None, Folder | None]:
    if given.angle_key is not None and not path.is_dir():
        raise ValueError(f"--angle-key takes a folder with a file per angle, and {path} is none.")
    if not path.is_dir() or given.tag is not None:
        return None, None
    if (path / "products" / "science_cube.fits").is_file():  # the root of vlt-sphere's reduction
        path = path / "products"
    folder = Folder(path, given.paths)
    if given.angle_key is not None:
        fits_files(path, ())  # Nothing says that the frames of subfolders belong together.
        return camera, folder
    readers = [reader for reader in READERS if reader.recognises(folder)]

    def files_known(reader: Reader) -> int:
        """Count them, so that a stray file of another instrument does not decide."""
        return sum(reader.recognises(folder.only(one)) for one in folder.paths) or len(folder.paths)

    return max(readers, key=files_known, default=None), folder


def _is_dithered(folder: Folder, given: Overrides) -> bool:
    with withholding(), suppress(ValueError):  # Plain frames need none of the reader's cards.
        return is_dithered(naco.describe(folder, given.choice))
    return False


def _describe(path: Path, given: Overrides) -> Description | None:
    """Describe a reference's folder, if it is one that a reader knows."""
    if not path.is_dir():
        return None
    reader, folder = _recognise(path, given)
    choice = Choice(None, given.filter, given.angle_key)
    return None if reader is None or folder is None else reader.describe(folder, choice)


def _is_empty(value: Any) -> bool:
    return isinstance(value, str) and not value


def _require_all(facts: dict[str, Fact], plain: Path | None) -> None:
    """Ask for all that is lacking. ``plain`` is the path if no reader knew it."""
    flags = _NEEDED | {
        n: flag for n, flag in _NEEDED_IF_LACKING.items() if n in facts and not plain
    }
    lacking = {name: facts.get(name, Fact(None, "")) for name in flags}
    lacking = {name: fact for name, fact in lacking.items() if fact.value is None}
    if not lacking:
        return
    text = f"These frames also need: {' '.join(flags[name] for name in lacking)}"
    if plain is None and "psf" in lacking and lacking["psf"].origin:
        text += f". {lacking['psf'].origin}"
    if plain is not None and plain.is_dir() and "parang" in lacking:
        text += ". No reader knows this folder. If a card holds the angles, give --angle-key KEY."
    raise ValueError(text)
