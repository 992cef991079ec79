"""Fit a moving point source to the residuals of the pixels on its path."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage, optimize

from ..core.types import Array, Shape
from ..psf.template import Template
from ..ridge.summary import AngleBins
from ..sky.source import Source
from .light_curves import source_series

# Most of the residual noise is broader than the PSF's core. Taking off a blur this wide (σ, in
# FWHM) makes the errors of flux and separation two to three times smaller.
_BLUR = 0.4


def high_pass(frames: Array, usable: Array, fwhm: float, width: float = _BLUR) -> Array:
    """Return float32 (frames, y, x) less a blur of their usable pixels, of σ ``width`` FWHM."""
    sigma = width * fwhm
    share = np.maximum(ndimage.gaussian_filter(usable.astype(float), sigma, mode="constant"), 1e-9)
    result = np.empty(frames.shape, dtype=np.float32)
    for start in range(0, len(frames), 256):
        block = frames[start : start + 256].astype(float)
        blur = ndimage.gaussian_filter(block, (0, sigma, sigma), mode="constant") / share
        result[start : start + 256] = (block - blur) * usable
    return result


def high_pass_psf(image: Array, fwhm: float, width: float = _BLUR) -> Array:
    """Return a PSF, which is zero beyond its edge, as `high_pass` leaves it."""
    return image - ndimage.gaussian_filter(image, width * fwhm, mode="constant")


@dataclass(frozen=True)
class PathResiduals:
    """Flat indices of pixels, and the angle-binned sums and norms of their residuals."""

    pixels: Array
    shape: Shape
    sums: Array
    norms: Array
    bins: AngleBins


def fit_source(data: PathResiduals, start: Source, template: Template) -> tuple[Array, float]:
    """Return the shift from ``start`` (see `Source.moved`), and the flux in multiples of the PSF.

    This is least squares over all pixels and frames, with each pixel weighted by its own noise.
    """

    def products(offset: Array) -> tuple[Array, Array]:
        source = start.moved(offset)
        curves = source_series(template, source, data.pixels, data.shape, data.bins.knots)
        return np.einsum("pb,pb->p", curves, data.sums), data.bins.squares(curves)

    overlap, squares = products(np.zeros(2))
    total = data.norms.astype(float) ** 2
    # What a pixel's own amplitude leaves is noise, even if the position is a little off.
    weights = 1 / np.maximum(total - overlap**2 / np.maximum(squares, 1e-12), 1e-3 * total.mean())
    scale = np.sqrt(weights @ total)

    def misfit(offset: Array) -> float:
        overlap, squares = products(offset)
        return float(-(weights @ overlap) / np.sqrt(weights @ squares + 1e-300) / scale)

    reach = min(0.5 * template.fwhm, 0.5 * start.separation)
    offset = optimize.minimize(
        misfit,
        np.zeros(2),
        method="Nelder-Mead",
        bounds=[(-reach, reach)] * 2,
        options={"initial_simplex": [[0, 0], [0.2, 0], [0, 0.2]], "xatol": 3e-3, "fatol": 1},
    ).x
    overlap, squares = products(offset)
    return offset, float(weights @ overlap / (weights @ squares) / template.peak)
