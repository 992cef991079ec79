"""Bad-pixel correction: find and fill in missing values and dead pixels, and find blank frames."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import chain

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import ndimage

from ..core.masks import NEIGHBOURS, blank_pixels, nearest_filled
from ..core.quantiles import thinned
from ..core.types import Array
from .saturation import RIM_SHARE, full_level, resting_level

# PynPoint's reader turns inf into the largest float, and NaN into 0.
_HUGE = 1e37
_ZERO_OUTLIER_SIGMA = 5.0
# In fewer frames a live pixel can keep its value by chance, so it must also stand out.
_FRAMES_TO_SEE_CHANGE = 10
# A hot pixel always exceeds its neighbours by so many times their range. No PSF with a FWHM of over
# √2 pixels does.
_HOT = 4.0
# In a cluster, so many of its neighbours may be hot too, and it exceeds the rest by this factor.
# The factors grow, since the core of such a PSF looks more like a cluster.
_CLUSTERS = {2: 8.0, 3: 25.0}
# A star between four pixels exceeds the rest by 2^(8 / FWHM²): 16 at √2 pixels, but only 4 at 2.
_SAMPLED_FROM, _CLUSTERS_IF_SAMPLED = 2.0, {2: 8.0, 3: 8.0}
_CROSS = np.array([[0.0, 1.0, 0.0], [1.0, 0.0, 1.0], [0.0, 1.0, 0.0]])
# The level that fills large holes is taken from at most this many frames.
_RESTING_FRAMES = 64
# At most this many lost values are listed. Beyond that, the pixels that lose most are masked.
_MOST_LOST_VALUES = 1 << 23

#: Yields the frames with these increasing numbers, some at a time, as (frames, y, x).
Reader = Callable[[Array], Iterator[Array]]


@dataclass(frozen=True)
class Damage:
    """What is wrong with a sequence. The masks are (y, x), but for ``blank``.

    Attributes
    ----------
    blank
        Frames that hold one value or none.
    dead
        Pixels that never change, are hot, or are missing or saturated in most frames.
    zero_is_missing
        Pixels for which an exact zero is a gross outlier, and so stands for a NaN.
    full
        The level from which a value is saturated, or infinity.
    mean, resting
        Each pixel's mean over its valid values, and its level while no source passes it.
    n_missing, n_saturated
        The number of values that are missing in live pixels, and that are saturated in any.
    lost
        The (frame, y, x) of each value of a live pixel that is saturated, or lies in a hole too
        large to interpolate. It is filled with the resting level, and so holds no source's light.
    """

    blank: Array
    dead: Array
    zero_is_missing: Array
    full: float
    mean: Array
    resting: Array
    n_missing: int
    n_saturated: int
    lost: Array = field(default_factory=lambda: np.empty((0, 3), dtype=np.int32))

    @cached_property
    def isolated(self) -> Array:
        """Dead pixels with at least three live neighbours, from which they are interpolated."""
        return _is_isolated(self.dead)

    @property
    def usable(self) -> Array:
        """Pixels that hold data after `correct_pixels`."""
        return ~self.dead | self.isolated

    def missing(self, frames: Array) -> Array:
        """Return the mask of the values of (..., y, x) that are no measurement."""
        is_zero = (frames == 0) & self.zero_is_missing
        return ~(np.abs(frames) < _HUGE) | (frames >= self.full) | is_zero | self.dead

    def lost_in(self, frame: Array) -> Array:
        """Return the mask of a frame's lost values."""
        missing = self.missing(frame)
        stray, clipped = missing & ~self.dead, (frame >= self.full) & (frame < _HUGE)
        return ndimage.binary_propagation(stray & (clipped | ~_is_isolated(missing)), mask=stray)


class _Statistics:
    """Each pixel's sums and extremes over the frames, without the values from ``full`` on."""

    def __init__(self, blocks: Iterator[Array], full: float = np.inf) -> None:
        first, blanks = next(blocks), []
        self.count, self.zeros, self.sum, self.squares = np.zeros((4, *first.shape[1:]))
        self.low, self.high = np.full((2, *first.shape[1:]), np.nan)
        self.n_saturated = 0
        for block in chain([first], blocks):
            values = block.astype(float)
            values[np.abs(block) >= _HUGE] = np.nan
            nonzero = np.where(values == 0, np.nan, values).reshape(len(values), -1)
            blanks.append(~(np.fmax.reduce(nonzero, axis=1) > np.fmin.reduce(nonzero, axis=1)))
            if not blanks[-1].all():
                self._add(values[~blanks[-1]] if blanks[-1].any() else values, full)
        self.blank = np.concatenate(blanks)

    def _add(self, values: Array, full: float) -> None:
        self.low = np.fmin(self.low, np.fmin.reduce(values))
        self.high = np.fmax(self.high, np.fmax.reduce(values))
        self.zeros += (values == 0).sum(axis=0)
        missing = ~(values < full)
        self.n_saturated += int(np.count_nonzero(values >= full))
        values[missing] = 0
        self.count += len(values) - missing.sum(axis=0)
        self.sum += values.sum(axis=0)
        self.squares += np.einsum("tyx,tyx->yx", values, values)


def find_damage(read: Reader, numbers: Array, fwhm: float | None = None) -> Damage:
    """Examine the frames with these numbers. Sound ones are read only once.

    A known FWHM finds fainter clusters of hot pixels.
    """
    seen = _Statistics(read(numbers))
    if np.isfinite(full := full_level(seen.high)):
        seen = _Statistics(read(numbers), full)
    shown = numbers[~seen.blank]
    nonzero = np.maximum(seen.count - seen.zeros, 1)
    level = seen.sum / nonzero
    variance = np.maximum(seen.squares / nonzero - level**2, 0)
    zero_is_missing = level**2 > _ZERO_OUTLIER_SIGMA**2 * variance
    count = seen.count - seen.zeros * zero_is_missing
    dead = _dead_pixels(seen.low, seen.high, count < len(shown) / 2, len(shown), fwhm)
    mean, n_missing = seen.sum / np.maximum(count, 1), int(np.sum((len(shown) - count)[~dead]))
    damage = Damage(seen.blank, dead, zero_is_missing, full, mean, mean, 0, seen.n_saturated)
    return _with_holes(damage, read, shown, seen.high) if n_missing else damage


def _with_holes(damage: Damage, read: Reader, shown: Array, highest: Array) -> Damage:
    """Return the damage with what is missing in single frames.

    A hole beside the cube's brightest light, where that only passes, was flagged as saturated.
    """
    some = np.concatenate(list(read(thinned(shown, _RESTING_FRAMES))), dtype=float)
    resting = resting_level(np.where(damage.missing(some), np.nan, some))
    resting = np.where(np.isnan(resting), damage.mean, resting)
    lit_rim = resting + RIM_SHARE * (highest[~damage.dead].max() - np.median(resting))
    lost, losses, n_missing, n_flagged = [damage.lost], np.zeros(resting.shape, dtype=int), 0, 0
    for number, frame in zip(shown, chain.from_iterable(read(shown)), strict=True):
        missing = damage.missing(frame)
        if not np.any(missing & ~damage.dead):
            continue
        holes, clipped = damage.lost_in(frame), (frame >= damage.full) & (frame < _HUGE)
        beside_light = ndimage.binary_dilation((frame > lit_rim) & ~missing)
        flagged = ndimage.binary_propagation(beside_light & holes, mask=holes) & ~clipped
        n_flagged += int(flagged.sum())
        n_missing += int(np.sum(missing & ~(damage.dead | clipped | flagged)))
        losses += holes
        if losses.sum() <= _MOST_LOST_VALUES:
            lost.append(np.insert(np.argwhere(holes), 0, number, axis=1).astype(np.int32))
    if losses.sum() > _MOST_LOST_VALUES:
        ordered = np.sort(losses, axis=None)
        worst = losses >= ordered[np.cumsum(ordered) > _MOST_LOST_VALUES][0]
        return _with_holes(replace(damage, dead=damage.dead | worst), read, shown, highest)
    damage = replace(damage, n_missing=n_missing, n_saturated=damage.n_saturated + n_flagged)
    return replace(damage, resting=resting, lost=np.concatenate(lost))


def _is_isolated(missing: Array) -> Array:
    return missing & (ndimage.correlate((~missing).astype(float), _CROSS, mode="constant") >= 3)


def _dead_pixels(low: Array, high: Array, rare: Array, n_frames: int, fwhm: float | None) -> Array:
    """Return the pixels that are ``rare``, constant or hot, from the extremes of each."""
    constant = ~(high > low)
    if n_frames < _FRAMES_TO_SEE_CHANGE:
        # One frame shows no change at all, and a star's core can stand out that far.
        constant &= blank_pixels(high) | (_stands_out(high, 0.5) & (n_frames > 1))
    # A hot pixel stays put while the star moves, and would outweigh all its speckles.
    hot = _stands_out(low, _HOT) & _stands_out(high, _HOT)
    dead = rare | constant
    factors = _CLUSTERS_IF_SAMPLED if fwhm and fwhm >= _SAMPLED_FROM else _CLUSTERS
    if not dead.all() and (clustered := _in_hot_cluster(low, ~dead, factors)).any():
        hot |= clustered & _in_hot_cluster(high, ~dead, factors)
    return dead | hot


def _stands_out(image: Array, factor: float) -> Array:
    """Return the pixels that lie outside their neighbours' range by so many times its size."""
    image = np.where(np.isfinite(image), image, 0)
    low = ndimage.minimum_filter(image, footprint=NEIGHBOURS, mode="mirror")
    high = ndimage.maximum_filter(image, footprint=NEIGHBOURS, mode="mirror")
    spread = np.maximum(high - low, np.median(high - low))
    return np.maximum(image - high, low - image) > factor * spread


def _in_hot_cluster(image: Array, live: Array, factors: dict[int, float]) -> Array:
    """Return the pixels that lie far above all their neighbours but a few, which may be hot."""
    image = nearest_filled(image, live)  # Else the corner of a field would stand out.
    around = sliding_window_view(np.pad(image, 1, "reflect"), (3, 3))[..., NEIGHBOURS]
    around.sort()
    usual, height = np.median(around[..., -1] - around[..., 0]), np.zeros(image.shape)
    for others, factor in factors.items():
        high = around[..., -1 - others]
        limit = factor * np.maximum(high - around[..., 0], usual)
        height = np.maximum(height, (image - high) / np.where(limit > 0, limit, np.inf))
    # On a slope some pixels of a cluster stand out less, so half as much will do beside a hot one.
    hot = ndimage.binary_propagation(height > 1, np.ones((3, 3)), height > 0.5)
    # The flank of a star rises as steeply from its first dark ring, but leads on to a sound pixel.
    flank = hot & (ndimage.maximum_filter(np.where(hot, -np.inf, image), 3) > image)
    return hot & ~flank


def without_hits(frames: Array) -> Array:
    """Return frames without their plainly hot or cold pixels, single or in clusters of up to 4."""
    result = frames.copy()
    for frame in filter(_has_steep_peak, result):
        level = ndimage.median_filter(frame, 3)
        around = ndimage.maximum_filter(level, 5) - ndimage.minimum_filter(level, 5)
        hit = np.abs(frame - level) > _HOT * np.maximum(around, np.median(around))
        frame[hit] = level[hit]
    return result


def _has_steep_peak(frame: Array) -> bool:
    """Return whether a pixel lies far above or below those two pixels away. That is quick."""
    padded = np.pad(frame, 2, "reflect")
    ring = np.array([padded[:-4, 2:-2], padded[4:, 2:-2], padded[2:-2, :-4], padded[2:-2, 4:]])
    high, low = ring.max(axis=0), ring.min(axis=0)
    beyond, spread = np.maximum(frame - high, low - frame), high - low
    return bool(np.any(beyond > _HOT * np.maximum(spread, spread.mean())))


def correct_pixels(block: Array, damage: Damage) -> Array:
    """Return a block with every value finite.

    A lost value becomes its pixel's resting level, and any other missing one its pixel's mean plus
    the neighbours' departure from theirs. An isolated dead pixel becomes the mean of its
    neighbours, and any other dead pixel zero.
    """
    missing = damage.missing(block)
    stray = missing & ~damage.dead
    result = np.where(missing, 0.0, block)
    for t in np.flatnonzero(stray.any(axis=(1, 2))):
        departure = result[t] - damage.mean
        interpolate(departure, stray[t], ~missing[t])
        filled = np.where(damage.lost_in(block[t]), damage.resting, damage.mean + departure)
        result[t][stray[t]] = filled[stray[t]]
    interpolate(result, damage.isolated, ~damage.dead)
    return result


def interpolate(images: Array, where: Array, live: Array) -> None:
    """Set some pixels of (..., y, x) to the mean of their ``live`` neighbours, in place."""
    y, x = np.nonzero(where)
    if len(y):
        dy, dx = np.argwhere(_CROSS).T[:, :, None] - 1
        counted = np.pad(live, 1)[y + dy + 1, x + dx + 1]
        rows, columns = np.where(counted, y + dy, y), np.where(counted, x + dx, x)
        total = np.sum(images[..., rows, columns] * counted, axis=-2)
        images[..., y, x] = total / np.maximum(counted.sum(axis=0), 1)
