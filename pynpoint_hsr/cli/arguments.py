"""The command's flags. Those of the settings are made from their one declaration."""

import argparse
import math
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any, Literal, NoReturn, get_args, get_origin, get_type_hints

from ..core.settings import DEFAULTS, DESCRIPTIONS, Settings
from ..core.version import package_version
from .console import PROGRAM, complain

#: The label of each method of a contrast curve.
METHODS = {"detection": "HSR detection", "two_stage": "HSR, two stages", "pca": "PCA"}
_HINTS = {name: hint for name, hint in get_type_hints(Settings).items() if hint is not Any}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        complain("error", f"{message}. See '{self.prog} --help'.")
        raise SystemExit(2)


def build_parser() -> argparse.ArgumentParser:
    """Return the parser of all commands."""
    parser = _Parser(
        prog=PROGRAM,
        description="Find and measure exoplanets by half-sibling regression.",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"{PROGRAM} {package_version()}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="{demo,reduce,combine}")
    for name, summary, add_flags in (
        ("demo", "Run PCA and HSR in a PynPoint pipeline, on simulated data.", _add_output),
        ("reduce", "Search a sequence, measure what is found, and write a report.", _add_reduce),
        ("combine", "Search several epochs along orbits, and tell how sources move.", _add_combine),
    ):
        command = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        add_flags(command)
        command.add_argument("--debug", action="store_true", help="Show an error's traceback.")
    return parser


def given_settings(arguments: argparse.Namespace) -> dict[str, Any]:
    """Return the settings for which a flag was given."""
    return {name: value for name in _HINTS if (value := getattr(arguments, name)) is not None}


def _path(text: str) -> Path:
    if not text:
        raise argparse.ArgumentTypeError("the path is empty")
    return Path(text).expanduser()


def _number(text: str) -> float:
    try:
        if math.isfinite(float(text)):
            return float(text)
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"{text!r} is not a finite number")


def _positive(text: str) -> float:
    if _number(text) <= 0:
        raise argparse.ArgumentTypeError(f"{text} is not above zero")
    return float(text)


def _factors(text: str) -> float | tuple[float, ...]:
    return tuple(map(_positive, text.split(","))) if "," in text else _positive(text)


def _count(text: str) -> int:
    if not _positive(text).is_integer():
        raise argparse.ArgumentTypeError(f"{text} is not a whole number")
    return int(float(text))


def _add_output(parser: Any) -> None:
    text = "The folder for the results. It is created if need be."
    parser.add_argument("--output", type=_path, required=True, metavar="DIR", help=text)


def _add_reduce(parser: argparse.ArgumentParser) -> None:
    parser.usage = "%(prog)s FOLDER --output DIR [options]\n"
    parser.usage += "       %(prog)s CUBE --angles FILE --psf FILE --pixscale ARCSEC --output DIR"
    _add_inputs(parser.add_argument_group("input (a flag overrides what the files say)"))
    _add_observation(parser.add_argument_group("observation"))
    results = parser.add_argument_group("results")
    _add_output(results)
    _add_results(results)
    _add_settings(parser.add_argument_group("settings (lengths in arcsec)"))
    add = parser.add_argument_group("execution").add_argument
    add("--cpu", type=_count, metavar="N", help="Cores to use. Default: all.")
    add("--cluster", metavar="ADDRESS", help="A dask scheduler to work on.")


def _add_combine(parser: argparse.ArgumentParser) -> None:
    def add(name: str, metavar: Any, text: str, kind: Any = _number, **more: Any) -> None:
        parser.add_argument(name, metavar=metavar, help=text, type=kind, **more)

    # So that a declination such as -51:03:59 is no flag.
    parser._negative_number_matcher = re.compile(r"-\.?\d")
    add("results", "RESULTS", "The folders that reduce wrote, one per epoch.", _path, nargs="+")
    add("--mass", "SOLAR", "The star's. Nights within two weeks need none.", _positive)
    add("--mass-error", "SOLAR", "Its 1-sigma error.", default=0.0)
    add("--parallax", "MAS", "The star's.", _positive)
    add("--coordinates", ("RA", "DEC"), "In degrees, or as 05:47:17 -51:03:59.", str, nargs=2)
    text = "In mas per year, as Gaia lists it. With --coordinates, background stars are told."
    add("--proper-motion", ("RA", "DEC"), text, nargs=2)
    add("--epochs", "DATE", "MJDs, years or dates. Default: the results'.", str, nargs="+")
    text = "A source has one flux in results that share a name. Default: their filters."
    add("--filters", "NAME", text, str, nargs="+")
    text = "The 1-sigma error of the star's centre, for all or for each. Default: the results'."
    add("--center-error", "PIXELS", text, nargs="+")
    add("--north-error", "DEG", "That of true north.", nargs="+")
    text = "For the whole search, below which a track is a candidate. Default: 0.01."
    add("--false-alarm", "CHANCE", text, _positive, default=0.01)
    add("--roi", ("INNER", "OUTER"), "In arcsec. Default: where the epochs overlap.", nargs=2)
    add(
        "--output",
        "DIR",
        "The folder for the results. Default: combined.",
        _path,
        default="combined",
    )
    parser.add_argument("--overwrite", action="store_true", help="Replace earlier results there.")
    add("--cpu", "N", "Cores to use. Default: all.", _count)


def _add_inputs(group: Any) -> None:
    def add(name: str, metavar: Any, text: str, kind: Any = _path, **more: Any) -> None:
        group.add_argument(name, metavar=metavar, help=text, type=kind, **more)

    add("cube", "CUBE", "An instrument's folder, a FITS cube, a folder of them, or a database.")
    add("--angles", "FILE", "Parallactic angles in degrees: FITS, text or CSV. Default: CUBE's.")
    add("--psf", "FILE", "The unsaturated star: a FITS image or cube.")
    add("--pixscale", "ARCSEC", "Arcsec per pixel. Default: the tag's.", _positive)
    star = "The star's pixel, counted from 0. Default: (N - 1) / 2."
    add("--center", ("X", "Y"), star, _number, nargs=2)
    add("--extra-rot", "DEG", "Further rotation that turns north up.", _number, default=0.0)
    add("--smear", "DEG", "The field's turn during a frame. Default: what the files tell.", _number)
    scaling = "Brings the PSF to the star's flux in a frame. Contrasts depend on it."
    add("--psf-scaling", "FACTOR", f"{scaling} Per channel: 1,2,...", _factors)
    other = "For RDI: a reference star's file, folder, or tag of CUBE. Repeat it per star."
    add("--reference", "FRAMES", other, action="append", default=[])
    add("--wavelengths", "FILE", "Of an IFS cube's channels, in any unit. Default: CUBE's.")
    shape = "A column of the planet's flux over the star's per channel, or several. Default: flat."
    add("--spectrum", "FILE", shape)
    add("--conditions", "FILE", "Observing conditions: a row per frame, or with a time column.")
    add("--tag", "TAG", "The frames' tag in a database.", str)
    add("--psf-tag", "TAG", "The PSF's tag in that database, or in the one given as --psf.", str)
    add("--hdu", "HDU", "Number or name of the frames' HDU. Default: the first cube.", str)


def _add_observation(group: Any) -> None:
    def add(name: str, metavar: str, text: str, kind: Any = str) -> None:
        group.add_argument(name, metavar=metavar, help=text, type=kind)

    add("--target", "NAME", "Chooses among a folder's stars, or names the only one.")
    text = "Chooses a folder's filter or one of IRDIS's bands, or names one that the files do not."
    add("--filter", "NAME", text)
    add("--instrument", "NAME", "Its name, for the results.")
    add("--epoch", "MJD", "When it was observed: an MJD, or a date such as 2023-05-16.")
    add("--angle-key", "KEY", "For any other camera: the card that holds each file's angle.")
    text = "East is to the right when north is up. The angles are those after mirroring x."
    group.add_argument("--mirror", action=argparse.BooleanOptionalAction, help=text)
    add(
        "--star-flux",
        "JY",
        "For JWST, for contrasts. Without it, fluxes are in microjansky.",
        _positive,
    )
    add("--star-spectrum", "FILE", "In um and W/m2/um, for spectra in species' layout.", _path)
    add("--center-error", "PIXELS", "The 1-sigma error of the star's centre.", _number)
    add("--pixscale-error", "ARCSEC", "That of the pixel scale.", _number)
    add("--north-error", "DEG", "That of true north.", _number)


def _add_results(group: Any) -> None:
    add = group.add_argument
    add("--overwrite", action="store_true", help="Replace earlier results in that folder.")
    text = "The significance from which a peak is a candidate. Default: 5."
    add("--threshold", type=_positive, default=5.0, metavar="SIGMA", help=text)
    text = "Components of the PCA for comparison. Default: the best, by injected planets."
    add("--pca-number", type=_count, metavar="N", help=text)
    text = "Also make a contrast curve: everywhere, at these separations, or at START STOP STEP."
    add("--contrast-curve", type=_positive, nargs="*", metavar="ARCSEC", help=text)
    text = f"Of {', '.join(METHODS)}. Default: detection pca."
    add("--contrast-methods", nargs="+", choices=METHODS, metavar="METHOD", help=text)
    text = "The share of light that a coronagraph passes: a table by separation, or a FITS map."
    add("--transmission", type=_path, metavar="FILE", help=text)
    text = "Allow for the transmission in all results. Default: wherever it is known."
    add("--apply-transmission", action=argparse.BooleanOptionalAction, help=text)
    add("--disk", action="store_true", help="Image a disk, and search for planets beside it.")


def _add_settings(group: Any) -> None:
    for name, hint in _HINTS.items():
        form: dict[str, Any] = {"type": _number, "metavar": "VALUE"}
        if get_origin(hint) is Literal:
            form = {"choices": get_args(hint), "metavar": name.upper()}
        elif int in get_args(hint):
            form = {"type": _count, "metavar": "N"}
        elif any(get_origin(option) is Sequence for option in get_args(hint)):
            form["nargs"] = "+"
        if name == "roi":
            form |= {"nargs": 2, "metavar": ("INNER", "OUTER")}
        text = DESCRIPTIONS[name].replace("None:", "Default:").replace("%", "%%")
        text += "" if DEFAULTS[name] is None else f" Default: {DEFAULTS[name]}."
        group.add_argument(f"--{name.replace('_', '-')}", help=text, **form)
