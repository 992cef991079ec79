"""Remove cosmic rays that cover many pixels. `spikes` finds only those that are sharp.

A speckle stays in its place and a planet on its ring round the star, so each is in that ring in
every frame. What is far brighter than all that its ring holds in the other frames is neither.
"""

import numpy as np
from scipy import ndimage

from ..core.geometry import polar_grid
from ..core.order import in_batches
from ..core.quantiles import thinned
from ..core.types import Array

# Of two rolls, a mask may hide a real source in one.
_FEWEST_FRAMES = 3
# A transient is this many times as bright as anything in its ring in the other frames.
_BRIGHTER = 3.0
# It has at least this many pixels. A smaller one is a spike.
_LEAST_PIXELS = 5
# The width of a ring, which allows for jitter.
_RING_PX = 5


def remove_transients(frames: Array, shown: Array, usable: Array) -> list[int]:
    """Replace transients, in place, by the other frames. Returns the frames that had one.

    ``shown`` are the numbers of the frames that are not blank.
    """
    if len(shown) < _FEWEST_FRAMES or not usable.any():
        return []
    rings = np.rint(polar_grid(usable.shape)[0]).astype(int)
    pixels = np.flatnonzero(usable)[np.argsort(rings[usable], kind="stable")]
    numbers, starts = np.unique(rings.flat[pixels], return_index=True)
    highest, skies = np.zeros((len(shown), rings.max() + 1)), np.empty(len(shown))
    for part in in_batches(np.arange(len(shown)), 64):
        values = frames[shown[part]].reshape(len(part), -1).take(pixels, axis=1)
        skies[part] = np.quantile(thinned(values.T, 500), 0.1, axis=0)
        highest[part[:, None], numbers] = np.maximum.reduceat(values, starts, 1) - skies[part, None]
    # Clouds and exposure times change all rings alike.
    usual = np.median(highest, axis=0)
    if not np.any(usual > 0):
        return []
    fluxes = np.maximum(np.median(highest[:, usual > 0] / usual[usual > 0], axis=1), 1)
    highest /= fluxes[:, None]
    others = ndimage.maximum_filter1d(np.partition(highest, -2, axis=0)[-2], _RING_PX)
    limit = _BRIGHTER * np.maximum(others, usual[usual > 0].min())

    found = []
    for k in np.flatnonzero(np.any(highest > limit, axis=1)):
        frame = frames[shown[k]]
        bright = usable & (frame - skies[k] > fluxes[k] * limit[rings])
        labels = ndimage.label(bright, np.ones((3, 3)))[0]
        large = bright & (np.bincount(labels.ravel())[labels] >= _LEAST_PIXELS)
        if large.any():
            large = ndimage.binary_dilation(large) & usable
            nearest = np.argsort(np.abs(np.arange(len(shown)) - k), kind="stable")[1:5]
            light = frames[shown[nearest]][:, large] - skies[nearest, None]
            frame[large] = skies[k] + fluxes[k] * np.median(light / fluxes[nearest, None], axis=0)
            found.append(int(shown[k]))
    return found
