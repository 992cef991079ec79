"""JWST's PSF, which is never observed off the mask: a model from STPSF, or the user's."""

import importlib.util
import logging
import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np

from ..core.types import Array
from ..io.fits_in import FitsImage
from ..readers.protocol import Fact, JwstOptics

HOW_TO_GET_ONE = (
    "JWST observes no PSF off the mask. Give a model on the detector's pixels, or let STPSF make "
    "one: pip install 'pynpoint-hsr[jwst]', download STPSF's data as its manual says, and set "
    "STPSF_PATH to their folder."
)
# A model of this width holds the lobes of the Lyot stops.
_SIZE_PX = 81
# The number of wavelengths that sample a filter.
_WAVELENGTHS = 7
# The extensions of STPSF's own files that are on the detector's pixels, the more complete first.
_DETECTOR_SAMPLED = ("DET_DIST", "DET_SAMP")
# The percentage of a source's light within a square, by the square's half-width in λ/D and the Lyot
# stop. From models of 301 pixels by STPSF 2.2. They hardly depend on the filter.
_HALF_WIDTHS = (1, 2, 3, 4, 5, 6, 7, 8, 10, 12, 16, 24)
_PERCENT_INSIDE = {
    "MASKRND": (14.4, 26.7, 34.7, 39.8, 50.5, 64.1, 72.5, 77.9, 83.6, 86.1, 89.4, 93.1),
    "MASKLWB": (13.5, 25.5, 30.6, 36.8, 46.0, 58.9, 65.8, 69.1, 75.8, 80.6, 85.1, 91.2),
    "MASKSWB": (12.5, 24.3, 30.7, 36.6, 44.0, 57.8, 65.3, 68.9, 75.1, 80.5, 84.8, 91.2),
    "MASKFQPM": (43.9, 63.4, 70.8, 75.5, 78.3, 81.9, 84.4, 85.5, 87.9, 91.8, 94.0, 95.8),
    "MASKLYOT": (54.3, 76.5, 84.2, 86.1, 88.4, 90.6, 91.8, 92.6, 94.2, 95.2, 96.4, 97.4),
}
_PERCENT_WITHOUT_STOP = (66.3, 83.1, 86.8, 89.4, 91.2, 92.1, 92.9, 93.7, 94.7, 95.5, 96.5, 97.7)


def can_model() -> bool:
    """Return whether STPSF and its data are there. Without the data it would download them."""
    folder = Path(os.environ.get("STPSF_PATH") or Path.home() / "data" / "stpsf-data")
    return (folder / "version.txt").is_file() and importlib.util.find_spec("stpsf") is not None


def model_psf(optics: JwstOptics) -> Fact:
    """Return the image of a source clear of the mask, whose whole light sums to 1."""
    options = {"fov_pixels": _SIZE_PX, "oversample": 2, "nlambda": _WAVELENGTHS}
    try:
        with _quiet_stpsf() as stpsf:
            camera = stpsf.MIRI() if optics.instrument == "MIRI" else stpsf.NIRCam()
            camera.filter, camera.pupil_mask = optics.filter, optics.pupil
            if optics.aperture:
                camera.aperturename = optics.aperture
            camera.auto_aperturename, camera.image_mask = False, None
            origin = f"STPSF {stpsf.__version__}"
            try:
                model = camera.calc_psf(normalize="exit_pupil", **options)
            except OSError:  # The data lack the telescope's wavefront map.
                camera.pupilopd, origin = None, f"{origin}, with a perfect telescope"
                model = camera.calc_psf(normalize="exit_pupil", **options)
    except (OSError, ValueError, KeyError, RuntimeError) as error:
        reason = str(error).strip().splitlines()[0]
        raise ValueError(
            f"STPSF cannot model {optics.instrument} with {optics.filter} and {optics.pupil} "
            f"({reason}). Check its data in STPSF_PATH, or give --psf FILE."
        ) from error
    return Fact(model[_DETECTOR_SAMPLED[0]].data.astype(float), origin)


def read_model(path: Path, pixscale: float) -> Array:
    """Return the user's model. Of several, the brightest is the one that is clear of the mask."""
    image = FitsImage(path)
    if sampled := [name for name in _DETECTOR_SAMPLED if name in image.extensions]:
        image = FitsImage(path, sampled[0])
    own = image.headers[0].get("PIXELSCL")
    if isinstance(own, float) and abs(own / pixscale - 1) > 0.03:
        raise ValueError(
            f"{path} has {own:.4f} arcsec per pixel, and the frames {pixscale:.4f}. Give a PSF "
            "on the detector's pixels."
        )
    return max(image.read(0, image.shape[0]), key=lambda model: model[model > 0].sum())


def share_in_stamp(psf: Array, optics: JwstOptics) -> float:
    """Return the share of a source's whole light that an image of it holds. Padding holds none."""
    image = np.nan_to_num(psf).reshape(-1, *psf.shape[-2:]).sum(axis=0)
    if not image.any():
        return 1.0
    from_peak = np.argwhere(image) - np.unravel_index(np.argmax(image), image.shape)
    edges = (np.abs([from_peak.min(axis=0), from_peak.max(axis=0)]) + 0.5) / optics.resolution
    inside = np.interp(
        edges, _HALF_WIDTHS, _PERCENT_INSIDE.get(optics.pupil, _PERCENT_WITHOUT_STOP)
    )
    # Far out the wings fall as 1 / r³, and so the light beyond an edge as 1 / r.
    outside = (1 - inside / 100) * np.minimum(_HALF_WIDTHS[-1] / edges, 1)
    return float(1 - outside.mean())


@contextmanager
def _quiet_stpsf() -> Iterator[Any]:
    """Yield the package. Its pysiaf asks the web for a newer version on import, which we refuse."""
    before = logging.root.manager.disable
    logging.disable(logging.WARNING)
    try:
        with warnings.catch_warnings(action="ignore"):
            with mock.patch("requests.get", side_effect=OSError):
                stpsf = importlib.import_module("stpsf")
            yield stpsf
    finally:
        logging.disable(before)
