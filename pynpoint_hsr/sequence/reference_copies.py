"""Find reference frames that are the target's own. They would subtract its planets."""

import numpy as np

from ..core.order import in_batches
from ..core.quantiles import thinned
from ..core.types import Array
from .frames import RawFrames

# Frames are compared in so many pixels, within this many of the star.
_PIXELS, _RADIUS = 400, 40
# A copy differs by under this share of its spread. Photon noise alone is ten times as much or more.
_SAME = 1e-4


def copied_frames(stars: list[RawFrames], target: RawFrames) -> list[Array]:
    """Return the mask of each star's frames that equal one of the target's, at any scale."""
    known: dict[bytes, Array] = {}
    masks = []
    for star in stars:
        masks.append(np.zeros(len(star.damage.blank), dtype=bool))
        places, own_places = _shared_pixels(star.damage.usable, target.damage.usable)
        if places.shape[1] < _PIXELS / 10:
            continue
        if (key := own_places.tobytes()) not in known:
            known[key] = _fingerprints(target, own_places)
        theirs, ours = _fingerprints(star, places), known[key]
        nearest = np.concatenate([np.argmax(part @ ours.T, 1) for part in in_batches(theirs, 256)])
        # Medians, since bad pixels may have been corrected differently.
        differences = np.median(np.abs(theirs - ours[nearest]), axis=1)
        masks[-1][~star.damage.blank] = differences < _SAME * np.median(np.abs(theirs), axis=1)
    return masks


def _shared_pixels(one: Array, other: Array) -> list[Array]:
    """Return the (2, pixels) indices, in each of two masks, of places near the star in both."""
    shapes = np.array([one.shape, other.shape])
    common = np.minimum(shapes.min(axis=0), 2 * _RADIUS + shapes[0] % 2)
    first, second = np.indices(common).reshape(2, -1) + (shapes - common)[:, :, None] // 2
    chosen = thinned(np.flatnonzero(one[*first] & other[*second]), _PIXELS)
    return [first[:, chosen], second[:, chosen]]


def _fingerprints(raw: RawFrames, places: Array) -> Array:
    """Return the values of some pixels in each frame, in a form without scale and offset."""
    blocks = raw.blocks(np.flatnonzero(~raw.damage.blank))
    values = np.concatenate([block[:, *places] for block in blocks], dtype=float)
    values -= np.median(values, axis=1, keepdims=True)
    values = np.arcsinh(values / np.maximum(np.median(np.abs(values), axis=1), 1e-300)[:, None])
    return values / np.maximum(np.linalg.norm(values, axis=1, keepdims=True), 1e-300)
