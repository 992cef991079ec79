"""Find reference frames that are the target's own. They would subtract its planets."""

import math
from collections.abc import Iterator

import numpy as np

from ..core.geometry import polar_grid
from ..core.order import in_batches
from ..core.quantiles import thinned
from ..core.types import Array
from ..pixels.loading import RawFrames
from .shared_noise import share_noise

# Frames are compared within this distance of the star, and further out if it is masked.
_RADIUS_PX = 28
# Equality is tested in this many pixels.
_COMPARED_PIXELS = 400
# An exact copy differs by under this share of its spread. Photon noise is ten times that or more.
_ROUNDING_SHARE = 1e-4
# The noise of a longer sequence takes too much time and memory, so only equality counts there.
_MOST_FRAMES_FOR_NOISE = 10_000


def copied_frames(stars: list[RawFrames], target: RawFrames, fwhm: float) -> list[Array]:
    """Return the mask of each star's frames that are the target's, or are made from them."""
    masks = [np.zeros(len(star.damage.blank), dtype=bool) for star in stars]
    # Stars of one size are compared together, since a library may hold hundreds.
    for shape in {star.damage.usable.shape for star in stars}:
        numbers = [k for k, star in enumerate(stars) if star.damage.usable.shape == shape]
        copies = _copies_among([stars[k] for k in numbers], target, fwhm)
        counts = [np.sum(~stars[k].damage.blank) for k in numbers]
        for k, own in zip(numbers, np.split(copies, np.cumsum(counts)[:-1]), strict=True):
            masks[k][~stars[k].damage.blank] = own
    return masks


def _copies_among(stars: list[RawFrames], target: RawFrames, fwhm: float) -> Array:
    """Return one mask for the frames of stars of one size, without the blank frames."""
    shapes = np.array([stars[0].damage.usable.shape, target.damage.usable.shape])
    masked = np.min(polar_grid(target.damage.usable.shape)[0][target.damage.usable])
    radius = math.ceil(math.hypot(_RADIUS_PX, masked))
    common = np.minimum(shapes.min(axis=0), 2 * radius + shapes[0] % 2)
    window, own = (tuple(map(slice, start, start + common)) for start in (shapes - common) // 2)
    in_most_stars = np.mean([star.damage.usable[window] for star in stars], axis=0) > 0.5
    usable, sides = target.damage.usable[own] & in_most_stars, ((stars, window), ([target], own))
    if usable.sum() < _COMPARED_PIXELS / 10:
        return np.zeros(sum(np.sum(~star.damage.blank) for star in stars), dtype=bool)

    places = thinned(np.argwhere(usable), _COMPARED_PIXELS).T
    theirs, ours = (
        np.concatenate([b[:, *places] for b in _blocks(*side)], dtype=float) for side in sides
    )
    copies = _are_equal(theirs, ours)
    if len(ours) <= _MOST_FRAMES_FOR_NOISE:
        theirs, ours = (np.concatenate(list(_blocks(*side)), dtype=np.float32) for side in sides)
        copies |= share_noise(theirs, ours, usable, fwhm)
    return copies


def _blocks(cubes: list[RawFrames], window: tuple[slice, ...]) -> Iterator[Array]:
    for raw in cubes:
        for block in raw.blocks(np.flatnonzero(~raw.damage.blank)):
            yield block[:, *window]


def _are_equal(theirs: Array, ours: Array) -> Array:
    """Return which rows are a line in one of ours. By ranks and medians, as bad pixels differ."""
    their_ranks, our_ranks = (rows.argsort().argsort().astype(float) for rows in (theirs, ours))
    nearest = [np.argmax(part @ our_ranks.T, axis=1) for part in in_batches(their_ranks, 256)]
    rise, run = np.diff(theirs), np.diff(ours[np.concatenate(nearest)])
    slopes = np.median(rise / np.where(run != 0, run, np.inf), axis=1, keepdims=True)
    misfits = np.median(np.abs(rise - slopes * run), axis=1)
    return misfits < _ROUNDING_SHARE * np.median(np.abs(rise), axis=1)
