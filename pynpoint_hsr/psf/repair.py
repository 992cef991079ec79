"""Bad-pixel correction and measurements of an image of the star. Missing pixels are NaN."""

from itertools import pairwise

import numpy as np
from scipy import ndimage

from ..core.masks import NEIGHBOURS, nearest_filled
from ..core.quantiles import MAD_TO_SIGMA, thinned
from ..core.types import Array
from ..pixels.holes import HoleFiller
from ..pixels.spikes import without_hits
from .core import Star, find_star
from .template import lobe_light

# A PSF is bright, so only this share of a pixel's variance counts as noise when holes are filled.
_NOISE_SHARE = 1e-5
# A peak on broad wings can be as narrow as this share of the fitted FWHM.
_PEAK_WIDTH_SHARE = 0.85
# The weight of one-sided light by separation in FWHM. Aberrations make the first ring lopsided.
_LOPSIDED_WEIGHTS = {0.5: 0.0, 0.8: 0.5, 2.0: 0.5, 3.0: 1.0}
# Light beyond this radius is no part of the first ring.
_BEYOND_RING_FWHM = 2.5
# Symmetric light beyond this radius is no Airy ring, and no half of a close binary.
_FAR_LIGHT_FWHM = 3.3
# A lobe, a bad pixel or a dip below the background matters from this share of the peak on.
_LEAST_SHARE = 0.02
# A background is taken off from this share of the peak on.
_LEAST_PEDESTAL_SHARE = 0.005
# Wings have at most this share of the peak at 1 FWHM, and fall with the square of the separation.
_WINGS_SHARE = 0.18


def rough_star(image: Array) -> Star:
    """Find the star in a way that bad pixels and a pedestal hardly disturb."""
    data = image[np.isfinite(image) & ~beyond_data(image)]
    return find_star(image - (np.quantile(data, 0.2) if data.size else 0))


def beyond_data(image: Array) -> Array:
    """Return the padding or mask round a stamp: NaNs and zeros that reach the border."""
    empty = np.pad(~np.isfinite(image) | (image == 0), 1, constant_values=True)
    border = ~np.pad(np.ones(image.shape, dtype=bool), 1)
    return ndimage.binary_propagation(border, mask=empty)[1:-1, 1:-1]


def fill_in(image: Array, holes: Array, fwhm: float) -> Array:
    """Return an image whose holes are filled with light of about this FWHM."""
    return HoleFiller(holes, np.clip(fwhm, 2, 6), np.isfinite(image) & ~holes, _NOISE_SHARE)(image)


def find_spikes(image: Array, star: Star, holes: Array) -> Array:
    """Return the hot and dead pixels: those that change faster than the star's image can."""
    outside = beyond_data(image)
    filled = nearest_filled(fill_in(image, holes, star.fwhm), ~outside)
    smooth = without_hits(filled[None], _PEAK_WIDTH_SHARE * star.fwhm)[0]
    sharp = np.abs(filled - smooth) > _LEAST_SHARE * star.height
    # However sharp the star, light is never negative.
    floor = np.minimum(ndimage.minimum_filter(filled, footprint=NEIGHBOURS), np.median(filled))
    noise = lobe_light(filled, star.fwhm)[1]
    negative = filled < floor - _LEAST_SHARE * star.height - 8 * noise
    # On a narrow core a hot pixel is hardly sharper than the star, but it outshines the fit.
    distance = star.distance(image)
    beyond_fit = (filled - np.median(filled)) / star.height - 0.5 ** (4 * distance**2)
    sharp |= (beyond_fit > 1) & (distance < 1.5)
    return (sharp | negative) & ~(holes | outside)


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
    wings = _WINGS_SHARE / outer**2 if level > 0 else 0.01 / outer**2 + 0.5 * (levels[-1] > 0)
    least = max(_LEAST_PEDESTAL_SHARE, wings) * star.height + 4 * error
    is_flat = levels[0] - levels[-1] < 0.5 * abs(level)
    return level if abs(level) > least and is_flat else 0.0


def lopsidedness(image: Array, star: Star) -> tuple[float, float]:
    """Return the largest share of the peak that the opposite side lacks, and its separation."""
    smooth = ndimage.gaussian_filter(image, 0.25 * star.fwhm, mode="constant")
    excess, distance = smooth - np.maximum(_mirrored(smooth, star), 0), star.distance(image)
    noise = MAD_TO_SIGMA * np.median(np.abs(excess - np.median(excess)))
    weights = np.interp(distance, list(_LOPSIDED_WEIGHTS), list(_LOPSIDED_WEIGHTS.values()))
    shares = (excess - 4 * noise) / smooth[distance < 1].max() * weights
    where = np.unravel_index(np.argmax(shares), image.shape)
    return float(shares[where]), float(distance[where] * star.fwhm)


def far_light(image: Array, star: Star) -> float:
    """Return the power of the symmetric structure far from the star, over that near it.

    Each pixel is multiplied by its mirror image, so neither noise nor a second star adds any.
    """
    fine = image - ndimage.gaussian_filter(image, star.fwhm)
    power, far = fine * _mirrored(fine, star), star.distance(image) > _FAR_LIGHT_FWHM
    return float(power[far].sum() / power[~far].sum())


def _mirrored(image: Array, star: Star) -> Array:
    rows, columns = np.indices(image.shape)
    return ndimage.map_coordinates(image, [2 * star.y - rows, 2 * star.x - columns])


def lacks_lobes(image: Array, star: Star) -> bool:
    """Return whether bright lobes have their mirror images well beyond the edge of the data."""
    rows, columns = np.indices(image.shape)
    near_data = ndimage.binary_dilation(np.pad(~beyond_data(image), 2), np.ones((3, 3)), 2)
    mirrored = [2 * star.y - rows + 2, 2 * star.x - columns + 2]
    lost = ndimage.map_coordinates(near_data.astype(float), mirrored, order=0) == 0
    level, noise = lobe_light(image, star.fwhm)
    bright = level > _LEAST_SHARE * star.height + 4 * noise
    return bool(np.any(bright & lost & (star.distance(image) > _BEYOND_RING_FWHM)))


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
