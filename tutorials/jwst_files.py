"""The JWST frames that a tutorial and the benchmarks share.

They show four stars behind NIRCam's MASK335R in F444W, each at two rolls (programme 1184; NASA, ESA
and CSA, through MAST). K. Lawson aligned and coadded them for the GitHub repository
kdlawson/Winnie, which states no licence, so they are no part of this project. Each file holds
(rolls, y, x) with the star at the centre, and the rolls' angles in an extension PARANG.

No PSF was observed. psf/f444w.fits is a model of a source beside the mask, from STPSF or WebbPSF;
of a cube of them, the last is taken.
"""

import os
from pathlib import Path

import numpy as np
from astropy.io import fits

PIXSCALE, FWHM = 0.0626, 2.4
#: No companion is known within 2.5 arcsec of these. The fourth star, "au_mic", has a disk.
EMPTY_STARS = ("hip_17695", "g_7-34", "2m_j0944")
CREDIT = "Data: NASA, ESA and CSA, JWST programme 1184, as reduced by K. Lawson."


def load(star: str, folder: str | Path | None = None) -> tuple[np.ndarray, np.ndarray]:
    """Return the frames and angles in STAR.fits, of ``folder`` or of $PYNPOINT_HSR_DATA/jwst."""
    path = _path(f"{star}.fits", folder)
    return fits.getdata(path).astype(float), fits.getdata(path, "PARANG").astype(float).ravel()


def model_psf(cube: np.ndarray, folder: str | Path | None = None) -> np.ndarray:
    """Return NIRCam's PSF, as bright as the brightest pixel, since the star's flux is not known.

    Contrasts are therefore relative to that pixel, and not to the star.
    """
    psf = fits.getdata(_path("psf/f444w.fits", folder)).astype(float)
    psf = psf.reshape(-1, *psf.shape[-2:])[-1]
    return np.nanmax(cube) * psf / psf.max()


def _path(name: str, folder: str | Path | None) -> Path:
    path = Path(folder or Path(os.environ.get("PYNPOINT_HSR_DATA", ".")) / "jwst") / name
    if not path.is_file():
        raise SystemExit(f"{path} is missing. Give the folder of the JWST files with --data.")
    return path
