"""Score sources in any residual image by their false positive fraction."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..core import checks, unit_slips
from ..core.checks import Positions, Scalar
from ..core.geometry import to_xy
from ..core.notices import notify
from ..core.sharing import shares_nothing
from ..core.types import Array, Shape
from ..psf.measured import prepare_psf
from .fpf import MIN_SEPARATION, score_position

COLUMNS = ("x", "y", "separation", "angle", "snr", "fpf", "score", "least", "greatest")


@dataclass(frozen=True)
class FPFResult:
    """The scores of some positions. Every array is (images, positions).

    Attributes
    ----------
    x, y : ndarray
        The position that was given, in pixels counted from zero.
    separation, angle : ndarray
        The same in arcsec and degrees.
    flux : ndarray
        The source's flux in a disc one pixel across, in the units of the image.
    snr : ndarray
        The t statistic, averaged over the reference sets.
    score, least, greatest : ndarray
        -log10 FPF: its mean and its extremes over the reference sets.
    fwhm : float
        Of the PSF, in arcsec.

    Examples
    --------
    >>> hsr.score_fpf(stage2.estimate, night.psf, [(13, 60)]).table.shape
    (1, 9)
    """

    x: Array
    y: Array
    separation: Array
    angle: Array
    flux: Array
    snr: Array
    score: Array
    least: Array
    greatest: Array
    fwhm: float

    @property
    def fpf(self) -> Array:
        """The false positive fraction, ``10 ** -score``. It is 0 beyond a score of 323."""
        with np.errstate(under="ignore"):
            return 10.0**-self.score

    @property
    def table(self) -> Array:
        """The table of `FPFModule`: a row per image and position, the first image first."""
        return np.column_stack([getattr(self, name).ravel() for name in COLUMNS])


@shares_nothing
def score_fpf(images: Any, psf: Any, positions: Positions, *, pixscale: Scalar = 1.0) -> FPFResult:
    """Return the -log10 false positive fraction of sources, as in Gebhard et al. (2022).

    The score of a two-stage HSR estimate is not a significance, because that estimate treats the
    source and its reference positions differently. Use the detection map for that.

    Parameters
    ----------
    images : array_like
        A derotated (y, x) image or a stack of them, with the star at the centre, and NaN or zeros
        where there are no data.
    psf : array_like
        An image or cube of the star, which gives the FWHM.
    positions : sequence of (float, float)
        (separation, position angle) of each source. All are left out of each other's noise.
    pixscale : float
        Arcsec per pixel. At 1, separations are in pixels.

    Returns
    -------
    FPFResult
        Where a score cannot be computed it is NaN, and a warning says why.

    Examples
    --------
    >>> scores = hsr.score_fpf(stage2.estimate, night.psf, [(0.35, 60)], pixscale=0.027)
    """
    stack = _stack(images)
    shape = (stack.shape[1], stack.shape[2])
    scale = checks.pixel_scale(pixscale)
    unit_slips.check_pixel_scale(scale)
    places = [(float(r), float(a % 360)) for r, a in checks.positions(positions, scale)]
    fwhm = prepare_psf(psf).fwhm
    for place in places:
        _check_position(place, shape, fwhm, scale)

    scores = np.empty((stack.shape[0], len(places), 5))
    for i in range(stack.shape[0]):
        image = checks.real_array(stack[i : i + 1], "The images")[0]
        for k, place in enumerate(places):
            scores[i, k] = score_position(image, place, fwhm, places[:k] + places[k + 1 :])
    flux, snr, score, least, greatest = np.moveaxis(scores, -1, 0)
    for k, place in enumerate(places):
        _report_missing(_describe(place, scale), flux[:, k], score[:, k])

    separation, angle = np.moveaxis(np.tile(places, (stack.shape[0], 1, 1)), -1, 0)
    x, y = to_xy(separation, angle, shape)
    return FPFResult(
        x, y, separation * scale, angle, flux, snr, score, least, greatest, fwhm * scale
    )


def _stack(images: Any) -> Any:
    """Return a 3D stack, without reading one that is on disk."""
    if not hasattr(images, "shape"):
        images = np.asarray(images)
    shape = tuple(images.shape)
    if len(shape) not in (2, 3) or 0 in shape:
        raise ValueError(
            f"The images have shape {shape}. Give one (y, x) image or a stack of them; of several "
            "wavelengths, take one."
        )
    return images[:][None] if len(shape) == 2 else images


def _describe(place: tuple[float, float], pixscale: float) -> str:
    return f"The position ({place[0] * pixscale:.4g}, {place[1]:.4g})"


def _check_position(place: tuple[float, float], shape: Shape, fwhm: float, pixscale: float) -> None:
    x, y = to_xy(*place, shape)
    if not (-0.5 < x < shape[1] - 0.5 and -0.5 < y < shape[0] - 0.5):
        raise ValueError(
            f"{_describe(place, pixscale)} is outside the image, whose nearest edge is at "
            f"{min(shape) / 2 * pixscale:.4g} arcsec. Give (separation in arcsec, position angle "
            "in degrees), not pixel coordinates, and check the pixel scale."
        )
    if place[0] < MIN_SEPARATION * fwhm:
        raise ValueError(
            f"{_describe(place, pixscale)} is too close to the star to leave reference positions. "
            f"The least separation is {MIN_SEPARATION * fwhm * pixscale:.4g} at a pixel scale of "
            f"{pixscale:g}; for separations in arcsec, give the pixel scale."
        )


def _report_missing(position: str, flux: Array, score: Array) -> None:
    if np.isnan(flux).all():
        raise ValueError(
            f"{position} has no data in any image: the pixels there are NaN or zero. Give a "
            "position inside the region that was reduced."
        )
    if np.isnan(score).any():
        notify(
            "no_score",
            f"{position} has no score in {np.isnan(score).sum()} of {len(score)} image(s): there "
            "are no data at it, or no two reference positions with noise at its separation.",
            count=int(np.isnan(score).sum()),
        )
