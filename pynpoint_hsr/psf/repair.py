"""Bad-pixel correction and measurements of an image of the star. Missing pixels are NaN."""

from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import ndimage, optimize
from scipy.interpolate import RBFInterpolator

from ..core.masks import NEIGHBOURS, nearest_filled
from ..core.quantiles import MAD_TO_SIGMA, thinned
from ..core.types import Array
from .template import lobe_light

_SQUARE = np.ones((3, 3), dtype=bool)
# Along both axes at once, this fourth difference passes a single pixel and hardly any star.
_FOURTH_DIFFERENCE = np.array([1, -4, 6, -4, 1]) / 6
_MOST_SPIKES = 200
# A star of under the first FWHM, in pixels, gives way to a wider fit that has the second share of
# its misfit. No pixel counts there for more than the third number times the star's height.
_SAMPLED, _BETTER, _OUTLIER = 2.0, 0.7, 2.0
# Separations in FWHM, and the weight of one-sided light there.
_LOPSIDED = ((0.5, 0.8, 2.0, 3.0), (0.0, 0.5, 0.5, 1.0))
_SPIKE_SIGMA = 8.0
# A lobe that matters has this share of the peak, and lies so many FWHM out, beyond the first ring.
_LEAST_LOBE, _BEYOND_RING = 0.02, 2.5
# As shares of the star's peak: the faintest hot pixel and background that are corrected, and the
# brightest plausible wings at 1 FWHM. Wings are taken to fall with the square of the separation.
_LEAST_SPIKE, _LEAST_PEDESTAL, _WINGS = 0.03, 0.005, 0.18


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


def rough_star(image: Array) -> Star:
    """Find the star in a way that bad pixels and a pedestal hardly disturb."""
    known = np.isfinite(image)
    level = ndimage.median_filter(nearest_filled(image, known), 3)
    background = np.quantile(level[~beyond_data(image)], 0.2)
    smooth = ndimage.gaussian_filter(level - background, 1.0, mode="constant")
    y, x = np.unravel_index(np.argmax(np.where(known, smooth, -np.inf)), image.shape)
    height = float(ndimage.maximum_filter(level, 3)[y, x] - background)
    blobs = ndimage.label(level - background >= height / 2)[0]
    width = 2 * np.sqrt(np.sum(blobs == blobs[y, x]) / np.pi)
    start = Star(float(y), float(x), width, height)
    if height <= 0:
        return start
    # The median has flattened the core, so a fit that outliers cannot sway must restore it.
    rows, columns = np.nonzero(known & (start.distance(image) <= max(1, 3 / width)))
    values = (image[rows, columns] - background) / height

    def misfit(p: Array) -> Array:
        return p[3] * 0.5 ** (4 * ((rows - p[0]) ** 2 + (columns - p[1]) ** 2) / p[2] ** 2) - values

    bounds = [y - width, x - width, 0.9, 0.5], [y + width, x + width, 2 * width + 1, 100]
    narrow = [y, x, min(1.5, width), np.clip(values.max(), 1, 100)]
    solve = partial(optimize.least_squares, misfit, bounds=bounds, loss="soft_l1", f_scale=0.05)
    fit = min(solve([y, x, width, 1]), solve(narrow), key=lambda one: one.cost)
    if fit.x[2] < _SAMPLED:  # That may be a hot pixel on the core, which this loss ignores.
        wide = solve([y, x, width, 1], loss="cauchy")
        misfits = [np.minimum(np.abs(one.fun), _OUTLIER).sum() for one in (wide, fit)]
        fit = wide if wide.x[2] >= _SAMPLED and misfits[0] < _BETTER * misfits[1] else fit
    return Star(fit.x[0], fit.x[1], fit.x[2], fit.x[3] * height)


def beyond_data(image: Array) -> Array:
    """Return the padding or mask round a stamp: NaNs and zeros that reach the border."""
    empty = np.pad(~np.isfinite(image) | (image == 0), 1, constant_values=True)
    border = ~np.pad(np.ones(image.shape, dtype=bool), 1)
    return ndimage.binary_propagation(border, mask=empty)[1:-1, 1:-1]


def fill_in(image: Array, holes: Array, fwhm: float) -> Array:
    """Return an image whose holes are interpolated with Gaussians of about this FWHM."""
    near = ndimage.binary_dilation(holes, _SQUARE, 4) & ~holes & np.isfinite(image)
    if not holes.any() or not near.any():
        return image
    sharpness = np.sqrt(4 * np.log(2)) / np.clip(fwhm, 2, 6)
    surface = RBFInterpolator(
        np.argwhere(near), image[near], min(60, near.sum()), 1e-4, "gaussian", sharpness, 0
    )
    filled = image.copy()
    filled[holes] = surface(np.argwhere(holes))
    return filled


def find_spikes(image: Array, star: Star, holes: Array) -> Array:
    """Return the hot and dead pixels: those that change faster than the star's image can."""
    step = 0.5 ** (5 / star.fwhm**2)  # of a slightly sharper Gaussian, from its peak to a neighbour
    sharpest = ((6 - 8 * step + 2 * step**4) / 6) ** 2
    spikes, outside = np.zeros(image.shape, dtype=bool), beyond_data(image)
    core = ndimage.maximum_filter(star.height * 0.5 ** (4 * star.distance(image) ** 2), 3)
    for _ in range(_MOST_SPIKES):
        filled = np.nan_to_num(fill_in(image, holes | spikes, star.fwhm))
        level = ndimage.median_filter(filled, 3, mode="nearest")
        bright = ndimage.maximum_filter(level, 5) - ndimage.minimum_filter(level, 5)
        bright = np.maximum(bright, core)
        single = filled
        for axis in (0, 1):
            single = ndimage.correlate1d(single, _FOURTH_DIFFERENCE, axis, mode="mirror")
        noise = MAD_TO_SIGMA * ndimage.median_filter(np.abs(single), 9)
        floor = np.maximum(_LEAST_SPIKE * star.height, _SPIKE_SIGMA * noise)
        # The median also shows clusters of bad pixels, but only away from the core.
        excess = np.maximum(
            np.abs(single) / np.maximum(floor, (0.04 + 3 * sharpest) * bright / step),
            np.abs(filled - level) / np.maximum(floor, (0.3 + 2 * (1 - step) / step) * bright),
        )
        # However sharp the star, light is never negative.
        lowest = ndimage.minimum_filter(filled, footprint=NEIGHBOURS)
        negative = filled < np.minimum(lowest, np.median(filled)) - 2 * floor
        suspect = ((excess > 1) | negative) & ~(holes | spikes | outside)
        if not suspect.any():
            break
        size = np.where(suspect, np.abs(single) + 2 * np.abs(filled - level), 0)
        spikes |= suspect & (size == ndimage.maximum_filter(size, 7))
    return spikes


def pedestal(image: Array, star: Star) -> float:
    """Return the background under a star, or 0 where its own wings can explain the level."""
    distance, data = star.distance(image), ~beyond_data(image)
    outer = min(float(np.quantile(distance[data], 0.98)), 12.0)
    edges = np.linspace(max(0.5 * outer, min(1.3, 0.8 * outer)), outer, 4)
    rings = [image[data & (distance >= a) & (distance <= b)] for a, b in pairwise(edges)]
    if outer < 1.2 or min(map(len, rings)) < 2:
        return 0.0
    levels, radii = np.array([np.median(ring) for ring in rings]), (edges[1:] + edges[:-1]) / 2
    slope = max(np.polyfit(radii**-3, levels, 1)[0], 0)
    level = float(np.mean(levels - slope * radii**-3))
    error = np.std(rings[-1]) / np.sqrt(len(rings[-1]))
    wings = _WINGS / outer**2 if level > 0 else 0.01 / outer**2 + 0.5 * (levels[-1] > 0)
    least = max(_LEAST_PEDESTAL, wings) * star.height + 4 * error
    is_flat = levels[0] - levels[-1] < 0.5 * abs(level)
    return level if abs(level) > least and is_flat else 0.0


def core_shape(image: Array, star: Star) -> tuple[float, float]:
    """Return the core's ratio of axes, and how flat its top is: 2 for a Gaussian."""
    rows, columns = np.nonzero(star.distance(image) < max(0.9, 2.3 / star.fwhm))
    values = image[rows, columns] / star.height

    def misfit(p: Array) -> Array:
        dy, dx = (rows - star.y) / star.fwhm - p[1], (columns - star.x) / star.fwhm - p[2]
        squares = (p[3] * dy + p[4] * dx) ** 2 + (p[4] * dy + p[5] * dx) ** 2
        return p[0] * np.exp(-(np.minimum(squares + 1e-12, 50) ** (p[6] / 2))) - values

    low, high = [0, -1, -1, 0.1, -5, 0.1, 1], [np.inf, 1, 1, 9, 5, 9, 12]
    fit = optimize.least_squares(misfit, [1, 0, 0, 1.67, 0, 1.67, 2], bounds=(low, high))
    p = fit.x
    widths = np.abs(np.linalg.eigvalsh([[p[3], p[4]], [p[4], p[5]]]))
    variance = 2 * fit.cost / max(len(values) - len(p), 1) * np.linalg.pinv(fit.jac.T @ fit.jac)
    return float(widths.max() / widths.min()), float(p[6] - 2 * np.sqrt(variance[6, 6]))


def lopsidedness(image: Array, star: Star) -> tuple[float, float]:
    """Return the largest share of the peak that the opposite side lacks, and its separation."""
    smooth = ndimage.gaussian_filter(image, 0.25 * star.fwhm, mode="constant")
    rows, columns = np.indices(image.shape)
    opposite = ndimage.map_coordinates(smooth, [2 * star.y - rows, 2 * star.x - columns])
    distance = star.distance(image)
    excess = smooth - np.maximum(opposite, 0)
    noise = MAD_TO_SIGMA * np.median(np.abs(excess - np.median(excess)))
    # Aberrations make the first ring lopsided, and the core has a test of its own.
    shares = (excess - 4 * noise) / smooth[distance < 1].max() * np.interp(distance, *_LOPSIDED)
    where = np.unravel_index(np.argmax(shares), image.shape)
    return float(shares[where]), float(distance[where] * star.fwhm)


def lacks_lobes(image: Array, star: Star) -> bool:
    """Return whether bright lobes have their mirror images well beyond the edge of the data."""
    rows, columns = np.indices(image.shape)
    near_data = ndimage.binary_dilation(np.pad(~beyond_data(image), 2), _SQUARE, 2)
    mirrored = [2 * star.y - rows + 2, 2 * star.x - columns + 2]
    lost = ndimage.map_coordinates(near_data.astype(float), mirrored, order=0) == 0
    level, noise = lobe_light(image, star.fwhm)
    bright = level > _LEAST_LOBE * star.height + 4 * noise
    return bool(np.any(bright & lost & (star.distance(image) > _BEYOND_RING)))


def track_star(frames: Array) -> tuple[Array, Array, float]:
    """Return the star's (y, x) in FWHM and height in each frame, and its usual S/N."""
    filled = np.nan_to_num(frames - np.nanmedian(frames[:, ::2, ::2], axis=(1, 2), keepdims=True))
    fwhm = np.median([rough_star(frame).fwhm for frame in thinned(frames, 7)])
    blur = (0, 0.4 * fwhm, 0.4 * fwhm)
    without_spikes = ndimage.grey_opening(filled, (1, 2, 2))
    smooth = ndimage.gaussian_filter(np.minimum(filled, 3 * without_spikes.clip(0)), blur)
    peaks = np.column_stack(np.divmod(smooth.reshape(len(frames), -1).argmax(1), frames.shape[2]))
    y, x = np.clip(peaks, 1, np.subtract(frames.shape[1:], 2)).T
    t = np.arange(len(frames))
    heights, places = smooth[t, y, x], []
    for start, (dy, dx) in ((y, (1, 0)), (x, (0, 1))):
        before, after = smooth[t, y - dy, x - dx], smooth[t, y + dy, x + dx]
        curvature = np.maximum(2 * heights - before - after, 1e-30)
        places.append(start + np.clip((after - before) / (2 * curvature), -1, 1))
    noise = MAD_TO_SIGMA * np.median(np.abs(np.diff(thinned(filled, 7), 2, axis=2))) / np.sqrt(6)
    clarity = np.median(heights) * 1.4 * fwhm / max(noise, 1e-30)
    return np.transpose(places) / fwhm, heights, float(clarity)
