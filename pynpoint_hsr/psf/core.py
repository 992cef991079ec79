"""Fit the core of a star's image: its centre, FWHM, elongation and flatness."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage, optimize

from ..core.masks import nearest_filled
from ..core.types import Array

# The centre and the FWHM are fitted out to this radius, which takes in the first dark ring.
_FIT_RADIUS_FWHM = 1.5
# The shape is fitted to the top of the core, out to this radius.
_TOP_RADIUS_FWHM = 0.9
# A fit takes the pixels within this radius at least, or it would have too few.
_LEAST_RADIUS_PX = 2.3
# The median of 3 x 3 pixels hides a star that is this narrow, so a second fit starts from here.
_NARROW_FWHM_PX = 1.5
# Among bad pixels, one counts half if it misses the model by this share of the star's height.
_SCATTER_SHARE = 0.1
# A star that takes its own peak for a hot pixel must leave under this share of the other's misfit.
_BETTER_SHARE = 0.7


class Star(NamedTuple):
    """Where a star is and how wide, in pixels, and its height above the background."""

    y: float
    x: float
    fwhm: float
    height: float

    def distance(self, image: Array) -> Array:
        """Return each pixel's distance from the star, in FWHM."""
        rows, columns = np.indices(image.shape)
        return np.hypot(rows - self.y, columns - self.x) / self.fwhm


class Core(NamedTuple):
    """A star's fitted core.

    Attributes
    ----------
    star
        The round Gaussian that fits best. Its height is 0 or less if the image has no peak.
    explained
        The share of the variance round the star that this Gaussian explains.
    elongation
        The ratio of the core's axes.
    flatness
        The exponent of its profile, less twice the error. A Gaussian has 2, and a flat top more.
    """

    star: Star
    explained: float = 0.0
    elongation: float = 1.0
    flatness: float = 2.0


def find_star(image: Array) -> Star:
    """Fit the inner core in an image without a background. NaNs and bad pixels hardly disturb that.

    The height is 0 or less if the image has no peak.
    """
    level, y, x = _peak(image)
    # The third brightest pixel there is a fair guess of the height, even if two are hot.
    unit = float(ndimage.rank_filter(np.nan_to_num(image), -3, 3)[y, x])
    if not unit > 0:
        return Star(float(y), float(x), 1.0, unit)
    wide = _spot(level, y, x)
    narrow = wide._replace(fwhm=_NARROW_FWHM_PX, height=max(image[y, x] / unit, 1))
    image, pixels = image / unit, _near(image, wide, 1)
    # The first fit follows a sharp peak, and the second ignores it as a hot pixel.
    fits = _fit(image, pixels, narrow, "cauchy"), _fit(image, pixels, wide, "cauchy")
    following, ignoring = (np.minimum(np.abs(fit.fun), 1).sum() for fit in fits)
    star = Star(*fits[int(ignoring < _BETTER_SHARE * following)].x)
    return star._replace(height=star.height * unit)


def fit_core(image: Array) -> Core:
    """Fit the core in an image without a background or bad pixels, but for NaNs."""
    _, y, x = _peak(image)
    if not image[y, x] > 0:
        return Core(Star(float(y), float(x), 1.0, 0.0))
    unit, image = image[y, x], image / image[y, x]
    start = _spot(image, y, x)
    fit = _fit(image, pixels := _near(image, start, _FIT_RADIUS_FWHM), start)
    star, explained = Star(*fit.x), 1 - np.mean(fit.fun**2) / (image[pixels].var() + 1e-30)
    fit = _fit(image, _near(image, star, _TOP_RADIUS_FWHM), (*star, 0, 0, 2))
    variances = np.linalg.pinv(fit.jac.T @ fit.jac) * 2 * fit.cost / max(len(fit.fun) - 7, 1)
    stretch, flatness = np.hypot(*fit.x[4:6]), fit.x[6] - 2 * np.sqrt(abs(variances[6, 6]))
    star = star._replace(height=star.height * unit)
    return Core(star, explained, (1 + stretch) / abs(1 - stretch), flatness)


def _peak(image: Array) -> tuple[Array, np.intp, np.intp]:
    """Return an image's 3 x 3 median, and the row and column where that is brightest."""
    known = np.isfinite(image)
    level = ndimage.median_filter(nearest_filled(image, known), 3)
    smooth = ndimage.gaussian_filter(level, 1.0, mode="constant")
    y, x = np.unravel_index(np.argmax(np.where(known, smooth, -np.inf)), image.shape)
    return level, y, x


def _near(image: Array, star: Star, radius: float) -> Array:
    """Return the mask of the known pixels within a radius of the star, in FWHM."""
    return np.isfinite(image) & (star.distance(image) <= max(radius, _LEAST_RADIUS_PX / star.fwhm))


def _spot(image: Array, y: np.intp, x: np.intp) -> Star:
    """Return a star of height 1 at a pixel, as wide as the area that has half of its value."""
    blobs = ndimage.label(image >= image[y, x] / 2)[0]
    width = 2 * np.sqrt(np.sum(blobs == blobs[y, x]) / np.pi)
    return Star(float(y), float(x), max(width, _NARROW_FWHM_PX), 1.0)


def _fit(
    image: Array, pixels: Array, start: tuple[float, ...], loss: str = "linear"
) -> optimize.OptimizeResult:
    """Fit as many of `_profile`'s parameters as ``start`` has to the pixels of a mask."""
    (rows, columns), values = np.nonzero(pixels), image[pixels]
    y, x, fwhm = start[:3]
    low = [y - fwhm, x - fwhm, 0.9, 0, -0.7, -0.7, 1][: len(start)]
    high = [y + fwhm, x + fwhm, 3 * fwhm, np.inf, 0.7, 0.7, 12][: len(start)]
    return optimize.least_squares(
        lambda parameters: _profile(rows, columns, *parameters) - values,
        start,
        bounds=(low, high),
        loss=loss,
        f_scale=_SCATTER_SHARE,
    )


def _profile(
    rows: Array,
    columns: Array,
    y: float,
    x: float,
    fwhm: float,
    height: float,
    upright: float = 0.0,
    diagonal: float = 0.0,
    exponent: float = 2.0,
) -> Array:
    """Return a Gaussian, which may be stretched along the axes or the diagonals, and flattened."""
    dy, dx = 2 * (rows - y) / fwhm, 2 * (columns - x) / fwhm
    radius = np.hypot((1 + upright) * dy + diagonal * dx, (1 - upright) * dx + diagonal * dy)
    return height * 0.5 ** (radius**exponent)
