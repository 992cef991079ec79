"""One blur for the frames, the references and the PSF.

spaceKLIP can smooth frames with a Gaussian, and notes its FWHM in pixels in the card BLURFWHM. A
blur cannot be undone, so all images are brought to the widest that any of them has.
"""

from typing import Any

import numpy as np
from astropy.stats import gaussian_fwhm_to_sigma
from scipy import ndimage

from ..core.masks import blank_pixels, nearest_filled
from ..core.notices import notify
from ..core.types import Array
from ..io.fits_in import first_headers
from ..io.lazy_cube import LazyCube, noted_blur
from ..readers.protocol import Fact
from .overrides import Overrides, as_path

# Cards that differ by less than this were rounded, and state the same blur.
_SAME_BLUR_PX = 0.01


def with_one_blur(facts: dict[str, Fact], given: Overrides) -> dict[str, Fact]:
    """Return the facts with all images at one blur. A model or an array has none as a PSF."""
    target, psf = facts["cube"], facts["psf"]
    if not isinstance(target.value, LazyCube):  # spaceKLIP makes no spectral cubes.
        return facts
    references = facts["reference"].value or []
    cubes = [cube for cube in (target.value, *references) if isinstance(cube, LazyCube)]
    blurs = np.hstack([cube.blurs for cube in cubes])
    of_psf = noted_blur(first_headers(path)) if (path := as_path(given.psf)) else 0.0
    widest = max(blurs.max(), of_psf)
    if not widest:
        return facts
    changed: dict[str, Any] = {"psf": _blurred(np.asarray(psf.value, dtype=float), of_psf, widest)}
    if blurs.min() < widest - _SAME_BLUR_PX:
        notify(
            "frames_blurred",
            f"BLURFWHM runs from {blurs.min():.3g} to {widest:.3g} pixels among the frames, the "
            "references and the PSF, so all were blurred to the widest.",
            fwhm=float(widest),
        )
        changed["cube"] = _Blurred(target.value, widest)
        changed["reference"] = [
            _Blurred(cube, widest) if isinstance(cube, LazyCube) else cube for cube in references
        ] or None
    facts = facts | {name: facts[name]._replace(value=value) for name, value in changed.items()}
    return facts | {"blur": Fact(f"{widest:.3g} pixels FWHM, also of the PSF", "BLURFWHM")}


def _blurred(images: Array, fwhm: float, wanted: float) -> Array:
    """Bring (..., y, x) from one blur to a wider one. Pixels without data stay as they are."""
    if fwhm > wanted - _SAME_BLUR_PX:
        return images
    if images.ndim > 2:
        return np.array([_blurred(image, fwhm, wanted) for image in images])
    blank, sigma = blank_pixels(images), gaussian_fwhm_to_sigma * np.sqrt(wanted**2 - fwhm**2)
    return np.where(blank, images, ndimage.gaussian_filter(nearest_filled(images, ~blank), sigma))


class _Blurred(LazyCube):
    """Another cube, each of whose frames is brought to the blur ``fwhm``."""

    def __init__(self, cube: LazyCube, fwhm: float) -> None:
        self._cube, self._fwhm, self.shape, self.dtype = cube, fwhm, cube.shape, cube.dtype
        self.offset, self.mirrored, self.stamps = cube.offset, cube.mirrored, cube.stamps

    def read(self, start: int, stop: int) -> np.ndarray:
        """Read and blur."""
        blurs = np.broadcast_to(self._cube.blurs, len(self))[start:stop]
        pairs = zip(self._cube.read(start, stop), blurs, strict=True)
        return np.array([_blurred(frame, fwhm, self._fwhm) for frame, fwhm in pairs])
