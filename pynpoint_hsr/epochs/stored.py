"""An epoch as it is stored: three planes and a record, in a FITS file or under a tag."""

import json
import os
from pathlib import Path
from typing import Any

import numpy as np

from ..core.types import Array
from ..io.fits_in import read_primary
from ..io.fits_out import FORMAT_VERSION
from .epoch import Epoch, without_flux

#: The file in which ``reduce`` keeps it, and the name of the record there and among attributes.
FLUX_FILE, RECORD = "flux_map.fits", "EPOCH"
DESCRIPTION = "A point source's flux over the star's, its 1-sigma error, and its significance"


def stored_form(epoch: Epoch) -> tuple[Array, dict[str, Any]]:
    """Return the (3, y, x) of flux, error and σ, and all else as values that suit JSON."""
    record: dict[str, Any] = {"fwhm": epoch.fwhm, "threshold": epoch.threshold}
    record["sources"] = [
        [v if np.isfinite(v) else None for v in row] for row in epoch.sources.tolist()
    ]
    return np.array([epoch.flux, epoch.flux_error, epoch.sigma]), record | {"labels": epoch.labels}


def restored(name: str, planes: Array, pixscale: Any, text: Any) -> Epoch:
    """Return the epoch of `stored_form`, whose record comes as JSON ``text``."""
    try:
        record, (flux, error, sigma) = json.loads(text), np.array(planes, dtype=float)
        sources = np.array(record["sources"], dtype=float).reshape(-1, 4)
        scales = float(pixscale), float(record["fwhm"]), float(record["threshold"])
        return Epoch(name, sigma, flux, error, *scales, sources, dict(record["labels"]))
    except (TypeError, ValueError, KeyError):
        raise ValueError(
            f"{name} is no search's map of flux, or was altered. Give the folder that reduce "
            "wrote, or HSRDetectionModule's flux_out_tag."
        ) from None


def read_epoch(path: Path) -> Epoch:
    """Read the folder that ``reduce`` wrote, or its `FLUX_FILE`."""
    file = path / FLUX_FILE if path.is_dir() else path
    if not file.exists():
        if (path / "significance.fits").exists():
            raise without_flux(str(path), "reduce")
        found = f"holds no {FLUX_FILE}" if os.path.lexists(path) else "does not exist"
        raise ValueError(f"{path} {found}. Give the folders that reduce wrote, one for each epoch.")
    planes, header = read_primary(file)
    if not isinstance(version := header.get("HSRFORM", 0), int) or version > FORMAT_VERSION:
        raise ValueError(f"{file} has the newer format {version}. Upgrade pynpoint-hsr.")
    text = str(header.get(f"HSR {RECORD}", "")).encode().decode("unicode_escape")
    return restored(str(path), planes, header.get("PIXSCALE"), text)
