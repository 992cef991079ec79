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
    known: dict[bytes, tuple[Array, Array]] = {}
    masks = []
    for star in stars:
        masks.append(np.zeros(len(star.damage.blank), dtype=bool))
        places, own_places = _shared_pixels(star.damage.usable, target.damage.usable)
        if places.shape[1] < _PIXELS / 10:
            continue
        if (key := own_places.tobytes()) not in known:
            ours = _values(target, own_places)
            known[key] = ours, _fingerprints(ours).T
        theirs, (ours, ranked) = _values(star, places), known[key]
        parts = in_batches(_fingerprints(theirs), 256)
        nearest = np.concatenate([np.argmax(part @ ranked, axis=1) for part in parts])
        masks[-1][~star.damage.blank] = _are_proportional(theirs, ours[nearest])
    return masks


def _shared_pixels(one: Array, other: Array) -> list[Array]:
    """Return the (2, pixels) indices, in each of two masks, of places near the star in both."""
    shapes = np.array([one.shape, other.shape])
    common = np.minimum(shapes.min(axis=0), 2 * _RADIUS + shapes[0] % 2)
    first, second = np.indices(common).reshape(2, -1) + (shapes - common)[:, :, None] // 2
    chosen = thinned(np.flatnonzero(one[*first] & other[*second]), _PIXELS)
    return [first[:, chosen], second[:, chosen]]


def _values(raw: RawFrames, places: Array) -> Array:
    """Return the values of some pixels in each frame."""
    blocks = raw.blocks(np.flatnonzero(~raw.damage.blank))
    return np.concatenate([block[:, *places] for block in blocks], dtype=float)


def _fingerprints(values: Array) -> Array:
    """Return the ranks of each row's values, which no scale changes and a bad pixel hardly."""
    ranks = np.argsort(np.argsort(values, axis=1), axis=1)
    return ranks - (values.shape[1] - 1) / 2


def _are_proportional(theirs: Array, ours: Array) -> Array:
    """Return which rows are a line in one another. By medians, since bad pixels may differ."""
    rise, run = np.diff(theirs, axis=1), np.diff(ours, axis=1)
    slopes = np.median(rise / np.where(run != 0, run, np.inf), axis=1, keepdims=True)
    return np.median(np.abs(rise - slopes * run), axis=1) < _SAME * np.median(np.abs(rise), axis=1)
