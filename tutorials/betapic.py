"""The β Pictoris sequence that the tutorials share.

It is a VLT/NACO L′ observation behind the AGPM coronagraph, taken on 2013-02-01 (Absil et al.
2013) and binned to 61 frames. The files are those of the GitHub repository carlos-gg/VIP_extras,
which states no licence; they are therefore fetched from there, and are no part of this project.
"""

import argparse
import hashlib
import http.client
import os
import sys
import urllib.request
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
from astropy.io import fits

SOURCE = "https://raw.githubusercontent.com/carlos-gg/VIP_extras/a7ec7ac9/datasets"
CHECKSUMS = {
    "naco_betapic_cube.fits": "5d7f7db98522128704c1e3a6ce3bc47e35ec469c44570d2f86533b242e9a5a79",
    "naco_betapic_pa.fits": "1ebe4212da8dd0d02b19eefbcd473498c5c1ebc5ad348161ed2a9ade1eb8a519",
    "naco_betapic_psf.fits": "ca4e0ad99c4119f3ad4e9b33fad9b157746343d8b54f4668681dfa1a398315be",
}
CREDIT = "Data: VLT/NACO, Absil et al. (2013), from the repository carlos-gg/VIP_extras."
TIMEOUT = 30.0

PIXSCALE = 0.0271
#: The star's (x, y) in the file's frames of 101 x 101, counted from zero.
CENTER = (51, 51)
#: With the angles as they are in the file, this turns north up.
EXTRA_ROT = 104.39
#: The factor that brings the PSF to the star's flux.
PSF_SCALING = 585449.66
#: β Pictoris b by negative injection with PCA: arcsec, degrees and magnitudes.
PLANET = (0.4527, 210.6, 7.54)


class Files(NamedTuple):
    """The paths of the three FITS files."""

    cube: Path
    angles: Path
    psf: Path


@dataclass(frozen=True)
class BetaPic:
    """The sequence as 61 centred frames of 99 x 99, with angles that turn north up."""

    cube: np.ndarray
    parang: np.ndarray
    psf: np.ndarray
    pixscale: float = PIXSCALE
    psf_scaling: float = PSF_SCALING


def add_data_option(parser: argparse.ArgumentParser) -> None:
    """Add ``--data DIR``, whose value `files` and `load` take."""
    parser.add_argument(
        "--data",
        type=Path,
        metavar="DIR",
        help="folder with the three naco_betapic_*.fits files (default: "
        "$PYNPOINT_HSR_DATA/betapic, else they are downloaded once, 2.5 MB)",
    )


def files(folder: str | Path | None = None) -> Files:
    """Return the files in ``folder``, else in $PYNPOINT_HSR_DATA/betapic, else from a download.

    Downloads are kept in pynpoint-hsr/betapic under $XDG_CACHE_HOME, or else under ~/.cache.
    """
    if folder is None and os.environ.get("PYNPOINT_HSR_DATA"):
        folder = Path(os.environ["PYNPOINT_HSR_DATA"]) / "betapic"
    if folder is None:
        cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
        return Files(*(_download(cache / "pynpoint-hsr" / "betapic" / name) for name in CHECKSUMS))
    paths = Files(*(Path(folder).expanduser().resolve() / name for name in CHECKSUMS))
    for path in paths:
        if not _is_intact(path):
            fault = "differs from the published file" if path.exists() else "is missing"
            raise SystemExit(f"{path} {fault}. Get it from {SOURCE}/{path.name}")
    return paths


def load(folder: str | Path | None = None, *, planet: bool = True) -> BetaPic:
    """Load the sequence from `files`. With ``planet=False``, β Pictoris b is subtracted."""
    cube, angles, psf = (fits.getdata(path, memmap=False).astype(float) for path in files(folder))
    cube, parang = cube[:, 2:, 2:], angles.ravel() - EXTRA_ROT
    if not planet:
        from pynpoint.util.analysis import fake_planet

        padded = np.pad(psf, (cube.shape[-1] - len(psf)) // 2)[None]
        separation, angle, contrast = PLANET
        position = (separation / PIXSCALE, angle)
        cube = fake_planet(cube, padded, parang, position, contrast, -PSF_SCALING)
    return BetaPic(cube, parang, psf)


def _is_intact(path: Path) -> bool:
    return path.is_file() and hashlib.sha256(path.read_bytes()).hexdigest() == CHECKSUMS[path.name]


def _download(path: Path) -> Path:
    """Fetch one file unless it is there. It appears under its name only when it is whole."""
    if _is_intact(path):
        return path
    url = f"{SOURCE}/{path.name}"
    remedy = "Try again, or fetch the three files yourself and give their folder with --data."
    print(f"Downloading {url}", file=sys.stderr)
    partial = path.with_name(f"{path.name}.{os.getpid()}.part")
    try:
        with urllib.request.urlopen(url, timeout=TIMEOUT) as reply:
            content = reply.read()
        if hashlib.sha256(content).hexdigest() != CHECKSUMS[path.name]:
            raise SystemExit(f"The download of {url} has the wrong checksum. {remedy}")
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            partial.write_bytes(content)
            partial.replace(path)
        finally:
            partial.unlink(missing_ok=True)
    except (OSError, http.client.HTTPException) as error:
        raise SystemExit(f"Could not download {url}: {error}. {remedy}") from error
    return path
