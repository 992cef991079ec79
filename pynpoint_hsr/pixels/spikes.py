"""Remove cosmic rays and flickering pixels: values much sharper than the PSF."""

import numpy as np
from scipy import ndimage

from ..core.masks import nearest_filled
from ..core.order import in_batches
from ..core.quantiles import MAD_TO_SIGMA, median, thinned
from ..core.types import Array

# A spike (cosmic ray or flickering pixel) departs from its neighbours by this many σ, and from its
# 3 x 3 median by the second number of deviations. The peak of a PSF with a FWHM of 2 pixels has 2.
_SPIKE_SIGMA, _SPIKE_SHARPNESS = 5.0, 3.0
# Below this FWHM in pixels a PSF's core can pass those tests, so a spike must also stand alone.
_WELL_SAMPLED = 3.0
_SAMPLED_VALUES, _SAMPLED_FRAMES = 1 << 22, 200


def usual_roughness(departures: Array) -> Array:
    """Return the (y, x) scatter of a pixel about the mean of its neighbours."""
    some = departures[:: -(-departures.size // max(_SAMPLED_VALUES, 24 * departures[0].size))]
    # The median over a neighbourhood keeps a flickering pixel from setting its own limit.
    return MAD_TO_SIGMA * ndimage.median_filter(median(_roughness(some)[1]), 5)


def remove_spikes(departures: Array, usual: Array, fwhm: float, usable: Array) -> Array:
    """Return frames in which values much sharper than a PSF are replaced by their neighbours'.

    ``departures`` are the frames less their median, so a steady hot pixel is gone already.
    """
    # Beside the zeros of masked pixels, a planet's core would look as sharp as a spike.
    filled = departures if usable.all() else nearest_filled(departures, usable)
    padded, roughness = _roughness(filled)
    t, y, x = np.nonzero(roughness > _SPIKE_SIGMA * usual)
    undersampled = fwhm < _WELL_SAMPLED
    dy, dx = np.indices((3, 3)).reshape(2, 9, 1)
    # A cosmic ray may cover several pixels. Its fainter ones show once the brightest is replaced.
    for _ in range(3 if undersampled else 2):
        patch = padded[t, y + dy, x + dx]
        level = np.median(patch, axis=0)
        heights = np.abs(patch - level)
        spike = heights[4] > _SPIKE_SHARPNESS * np.median(heights, axis=0)
        spike &= (heights[4] > (_SPIKE_SIGMA - 1) * usual[y, x]) & (heights[4] > heights.max(0) / 3)
        if undersampled:
            spike &= _alone(padded[:, 1:-1, 1:-1], t, y, x)
        else:
            rise = _rise_of_a_psf(padded[:, 1:-1, 1:-1], t, y, x, level, fwhm)
            spike &= heights[4] > rise + 2 * usual[y, x]
        padded[t[spike], y[spike] + 1, x[spike] + 1] = level[spike]
    result = padded[:, 1:-1, 1:-1]
    result[:, ~usable] = departures[:, ~usable]
    return result


def without_spikes(frames: Array, fwhm: float, usable: Array) -> Array:
    """Return a copy of a sequence without its spikes. All other values stay exactly as they are."""
    level, result = median(thinned(frames, _SAMPLED_FRAMES)), frames.copy()
    usual = usual_roughness(thinned(frames, _SAMPLED_FRAMES) - level)
    for block in in_batches(result, _SAMPLED_FRAMES):
        departures = block - level
        block += remove_spikes(departures, usual, fwhm, usable) - departures
    return result


def _rise_of_a_psf(frames: Array, t: Array, y: Array, x: Array, level: Array, fwhm: float) -> Array:
    """Return how far the core of a PSF can rise above the ``level`` of its 3 x 3 pixels.

    That is at most as far as a Gaussian's peak above its corners. The pixels of a core can be so
    alike by chance that its peak passes for sharp.
    """
    steps = round(fwhm) * np.array([(-1, 0), (1, 0), (0, -1), (0, 1), (-1, -1), (1, 1)]).T
    rows, columns = (
        np.clip(place + step[:, None], 0, size - 1)
        for place, step, size in zip((y, x), steps, frames.shape[1:], strict=True)
    )
    background = np.median(frames[t, rows, columns], axis=0)
    return np.abs(level - background) * (2 ** (8 / fwhm**2) - 1)


def _alone(departures: Array, t: Array, y: Array, x: Array) -> Array:
    """Return which places have no bright neighbours, unlike an undersampled PSF and its rings."""
    dy, dx = np.indices((7, 7)).reshape(2, 49, 1)
    around = np.abs(np.pad(departures, ((0, 0), (3, 3), (3, 3)))[t, y + dy, x + dx])
    own, sides = around[24], around[[17, 31, 23, 25]]
    across_a_streak = np.minimum(sides[:2].max(axis=0), sides[2:].max(axis=0))
    beside = np.minimum(np.median(sides, axis=0), across_a_streak)
    return (own >= around.max(axis=0) / 2) & (beside < own / 5)


def _roughness(frames: Array) -> tuple[Array, Array]:
    """Return the frames with a border of a pixel, and how far each is from its neighbours."""
    padded = np.pad(frames, ((0, 0), (1, 1), (1, 1)), mode="reflect")
    around = padded[:, :-2, 1:-1] + padded[:, 2:, 1:-1] + padded[:, 1:-1, :-2] + padded[:, 1:-1, 2:]
    return padded, np.abs(frames - around / 4)
