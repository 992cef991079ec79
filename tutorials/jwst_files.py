"""The JWST frames that a tutorial and the benchmarks share.

They show four stars behind NIRCam's MASK335R in F444W, each at two rolls (programme 1184; NASA, ESA
and CSA, through MAST). K. Lawson aligned and coadded them for the GitHub repository
kdlawson/Winnie, which states no licence, so they are no part of this project. Each file holds
(rolls, y, x) with the star at the centre, and the rolls' angles in an extension PARANG.
"""

import os
from pathlib import Path

import numpy as np
from astropy.io import fits
from scipy import special

PIXSCALE, FWHM = 0.0626, 2.4
#: No companion is known within 2.5 arcsec of these. The fourth star, "au_mic", has a disk.
EMPTY_STARS = ("hip_17695", "g_7-34", "2m_j0944")
CREDIT = "Data: NASA, ESA and CSA, JWST programme 1184, as reduced by K. Lawson."
# An Airy pattern falls to half at this argument.
_HALF_POINT = 1.6163


def load(star: str, folder: str | Path | None = None) -> tuple[np.ndarray, np.ndarray]:
    """Return the frames and angles in STAR.fits, of ``folder`` or of $PYNPOINT_HSR_DATA/jwst."""
    path = Path(folder or Path(os.environ.get("PYNPOINT_HSR_DATA", ".")) / "jwst") / f"{star}.fits"
    if not path.is_file():
        raise SystemExit(f"{path} is missing. Give the folder of the JWST files with --data.")
    return fits.getdata(path).astype(float), fits.getdata(path, "PARANG").astype(float).ravel()


def stand_in_psf(cube: np.ndarray) -> np.ndarray:
    """Return an Airy pattern as bright as the brightest pixel, since the files come with no PSF.

    Contrasts are therefore relative to that pixel, and not to the star.
    """
    offsets = np.arange(-10, 11)
    argument = np.maximum(2 * _HALF_POINT * np.hypot(offsets, offsets[:, None]) / FWHM, 1e-6)
    return np.nanmax(cube) * (2 * special.j1(argument) / argument) ** 2
