"""Maps that show which pixels share their noise. They are in the frames' own orientation."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from astropy import units as u

from ..core import checks, masks
from ..core.checks import Count, Scalar
from ..core.geometry import pad_to, polar_grid
from ..core.settings import resolve
from ..core.types import Array, Shape
from ..frames.frames import MIN_FRAMES
from ..parallel.execution import Execution
from ..parallel.resources import require_memory
from ..pixels.loading import bin_frames, check_cube, read_frames
from ..psf.measured import prepare_psf
from . import similarity

Pair = Sequence[Scalar] | Array

# With thousands of predictors, the paper penalises more strongly.
_ALPHAS_FOR_ALL = np.geomspace(10, 1e5, 41)
# Copies of the series, in double precision, that scikit-learn holds at its peak.
_RIDGE_COPIES, _KMEANS_COPIES = 4, 3


def coefficient_map(
    cube: Any,
    psf: Any,
    pixel: Pair,
    *,
    all_predictors: bool = False,
    pixscale: Scalar = 1.0,
    roi: Pair | None = None,
    binning: Count = 1,
    predictor_radius: Scalar | None = None,
    mirror_radius: Scalar | None = None,
    exclusion_radius: Scalar | None = None,
    n_splits: Count = 3,
    alphas: Pair | Scalar | None = None,
) -> Array:
    """Return the coefficients of one pixel's vanilla model, averaged over the folds.

    Parameters
    ----------
    cube : array_like
        The (frames, y, x) sequence, with the star at the centre.
    psf : array_like
        An image or cube of the star, whose FWHM sets the default radii.
    pixel : (int, int)
        The target's (x, y), counted from zero.
    all_predictors : bool
        Use every pixel outside the exclusion disc, in place of the usual two discs.
    pixscale : float
        Arcsec per pixel. At 1, lengths are in pixels.
    roi : (float, float)
        (inner, outer) radius of the pixels that take part. None: the whole frame.
    binning, predictor_radius, mirror_radius, exclusion_radius, n_splits, alphas
        As for stage 1. With ``all_predictors``, ``alphas`` defaults to 10 to 100,000.

    Returns
    -------
    ndarray
        (y, x), in standard deviations of the target per standard deviation of the predictor, and
        NaN where a pixel is no predictor.

    Examples
    --------
    >>> coefficients = hsr.coefficient_map(night.cube, night.psf, (30, 20))
    """
    cube = check_cube(cube)
    x, y = check_pixel(pixel, cube.shape)
    given: dict[str, Any] = {"predictor_radius": predictor_radius, "n_splits": n_splits}
    given |= {"mirror_radius": mirror_radius, "exclusion_radius": exclusion_radius}
    given["alphas"] = _ALPHAS_FOR_ALL if alphas is None and all_predictors else alphas
    settings = resolve(given, checks.pixel_scale(pixscale), prepare_psf(psf).fwhm, cube.shape[1:])
    data = _read(cube, pixscale, roi, binning, max(MIN_FRAMES, settings.n_splits))
    target = data.index(x, y)
    radii = settings.radii
    if all_predictors:
        radii = masks.Radii(float(np.hypot(*data.region.shape)), 0.0, radii.exclusion)
    chosen = masks.predictors(np.array([target]), data.region, radii)
    if not len(chosen):
        raise ValueError(
            f"The radii leave no predictors for the pixel ({x}, {y}). Make exclusion_radius "
            "smaller, or predictor_radius and roi larger."
        )
    require_memory(_RIDGE_COPIES * 8 * len(data.series) * len(chosen), "The coefficient map")
    values = similarity.ridge_coefficients(
        data.series[:, chosen], data.series[:, target], settings.n_splits, settings.alphas
    )
    return data.image(chosen, values)


def correlation_map(
    cube: Any, pixel: Pair, *, pixscale: Scalar = 1.0, roi: Pair | None = None, binning: Count = 1
) -> Array:
    """Return the correlation in time of every pixel with one of them.

    Parameters
    ----------
    cube, pixel, pixscale, roi, binning
        As for `coefficient_map`.

    Returns
    -------
    ndarray
        (y, x) of Pearson's coefficient; NaN outside ``roi`` and where there are no data.

    Examples
    --------
    >>> correlations = hsr.correlation_map(night.cube, (30, 20))
    """
    cube = check_cube(cube)
    x, y = check_pixel(pixel, cube.shape)
    data = _read(cube, pixscale, roi, binning)
    values = similarity.correlations(data.series, data.series[:, data.index(x, y)])
    chosen = np.flatnonzero(data.region)
    return data.image(chosen, values[chosen])


def cluster_map(
    cube: Any,
    n_clusters: Count = 10,
    *,
    pixscale: Scalar = 1.0,
    roi: Pair | None = None,
    binning: Count = 1,
    seed: Count = 0,
) -> Array:
    """Group the pixels by k-means on their z-scored time series.

    Parameters
    ----------
    cube, pixscale, roi, binning
        As for `coefficient_map`.
    n_clusters : int
        The number of groups.
    seed : int
        Of the random starts.

    Returns
    -------
    ndarray
        (y, x) of each pixel's group, numbered from 0 by mean separation; NaN outside ``roi`` and
        where there are no data.

    Examples
    --------
    >>> groups = hsr.cluster_map(night.cube, 5)
    """
    n_clusters, seed = checks.count(n_clusters, "n_clusters", 2), checks.count(seed, "seed", 0)
    data = _read(check_cube(cube), pixscale, roi, binning)
    chosen = np.flatnonzero(data.region)
    if len(chosen) < n_clusters:
        raise ValueError(
            f"There are {len(chosen)} pixels with data for {n_clusters} clusters. Widen roi, or "
            "lower n_clusters."
        )
    require_memory(_KMEANS_COPIES * 8 * len(data.series) * len(chosen), "The cluster map")
    separation = polar_grid(data.region.shape)[0].ravel()[chosen]
    labels = similarity.cluster_labels(data.series[:, chosen], separation, n_clusters, seed)
    return data.image(chosen, labels)


@dataclass(frozen=True)
class _Pixels:
    """The (frames, pixels) series of a central crop, and the mask of those that take part."""

    series: Array
    region: Array
    full_shape: Shape

    def index(self, x: int, y: int) -> int:
        """Return the column of ``series`` that holds a pixel of the full frame."""
        columns = np.flatnonzero(self.region)
        index = self.image(columns, columns)[y, x]
        if np.isnan(index):
            raise ValueError(
                f"The pixel ({x}, {y}) is outside roi, masked or constant. Choose another, as "
                "(x, y) counted from zero."
            )
        return int(index)

    def image(self, pixels: Array, values: Array) -> Array:
        """Return a full frame with values at some of the crop's pixels, and NaN elsewhere."""
        image = np.full(self.region.shape, np.nan)
        image.flat[pixels] = values
        return pad_to(image, self.full_shape, np.nan)


def check_pixel(pixel: Any, shape: tuple[int, ...]) -> tuple[int, int]:
    """Return (x, y) as integers, if that is a pixel of frames of this shape."""
    pair = checks.items(pixel, "pixel", 2, "(x, y), counted from zero")
    x, y = (checks.number(v, "pixel", u.pix) for v in pair)
    if not (x.is_integer() and y.is_integer() and 0 <= x < shape[-1] and 0 <= y < shape[-2]):
        raise ValueError(
            f"({x:g}, {y:g}) is not a pixel of frames of {shape[-1]} x {shape[-2]}. Give (x, y) as "
            "whole numbers, counted from zero."
        )
    return int(x), int(y)


def _read(cube: Any, pixscale: Any, roi: Any, binning: Any, least: int = MIN_FRAMES) -> _Pixels:
    """Read, correct and bin the frames, as stage 1 does."""
    shape = (int(cube.shape[1]), int(cube.shape[2]))
    scale = checks.pixel_scale(pixscale)
    settings = resolve({"roi": roi, "binning": binning}, scale, 1.0, shape)
    inner, outer = (0.0, float(np.hypot(*shape))) if roi is None else settings.roi
    raw = read_frames(cube, outer, settings.binning, Execution().block)
    frames = bin_frames(raw, ~raw.damage.blank, settings.binning)
    if len(frames.data) < least:
        raise ValueError(
            f"Too few frames: {len(frames.data)} after binning by {settings.binning}, and at "
            f"least {least} are needed. Give a longer sequence, or lower binning."
        )
    region = masks.annulus(frames.usable.shape, inner, outer) & frames.usable
    if not region.any():
        raise ValueError("The region holds no pixel with data. Check that roi is in arcsec.")
    return _Pixels(frames.data.reshape(len(frames.data), -1), region, shape)
