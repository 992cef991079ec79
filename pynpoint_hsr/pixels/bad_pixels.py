"""Bad-pixel correction: find and fill in missing values and dead pixels, and find blank frames."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import chain

import numpy as np
from scipy import ndimage

from ..core.masks import blank_pixels, nearest_filled
from ..core.quantiles import MAD_TO_SIGMA, thinned
from ..core.types import Array
from .holes import interpolate
from .saturation import RIM_SHARE, full_level, resting_level
from .spikes import without_hits

# A larger value is missing: PynPoint's reader turns inf into the largest float, and NaN into 0.
_HUGE = 1e37
# A zero this far from its pixel's other values stands for a NaN.
_ZERO_OUTLIER_SIGMA = 5.0
# A pixel that keeps its value in this many frames is stuck.
_FRAMES_TO_SEE_CHANGE = 10
# So it is in fewer frames, if chance leaves under this many of an image's pixels unchanged.
_FALSE_STUCK_PIXELS = 1e-3
# A hot pixel stands out by this many times the spread of the whole image's values.
_HOT_SPREADS = 2.0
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
    highest, mean, resting
        Each pixel's highest value, the mean of its valid ones, and its level without a source.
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
    highest: Array
    mean: Array
    resting: Array
    n_missing: int
    n_saturated: int
    lost: Array = field(default_factory=lambda: np.empty((0, 3), dtype=np.int32))

    @cached_property
    def isolated(self) -> Array:
        """Dead pixels that are interpolated: with three live neighbours, and never saturated."""
        return _is_isolated(self.dead) & ~(self.highest >= self.full)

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

    A known FWHM finds fainter hot pixels.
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
    dead = (count < len(shown) / 2) | stuck_pixels(seen.low, seen.high, count)
    dead |= _hot_pixels(seen.low, seen.high, ~dead, fwhm)
    mean, n_missing = seen.sum / np.maximum(count, 1), int(np.sum((len(shown) - count)[~dead]))
    damage = Damage(
        seen.blank, dead, zero_is_missing, full, seen.high, mean, mean, 0, seen.n_saturated
    )
    return _with_holes(damage, read, shown) if n_missing else damage


def _with_holes(damage: Damage, read: Reader, shown: Array) -> Damage:
    """Return the damage with what is missing in single frames.

    A hole beside the cube's brightest light, where that only passes, was flagged as saturated.
    """
    some = np.concatenate(list(read(thinned(shown, _RESTING_FRAMES))), dtype=float)
    resting = resting_level(np.where(damage.missing(some), np.nan, some))
    resting = np.where(np.isnan(resting), damage.mean, resting)
    lit_rim = resting + RIM_SHARE * (damage.highest[~damage.dead].max() - np.median(resting))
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
        return _with_holes(replace(damage, dead=damage.dead | worst), read, shown)
    damage = replace(damage, n_missing=n_missing, n_saturated=damage.n_saturated + n_flagged)
    return replace(damage, resting=resting, lost=np.concatenate(lost))


def _is_isolated(missing: Array) -> Array:
    cross = ndimage.generate_binary_structure(2, 1)
    return missing & (ndimage.correlate((~missing).astype(int), cross, mode="constant") >= 3)


def stuck_pixels(low: Array, high: Array, count: Array) -> Array:
    """Return the pixels that never change, from the extremes and the count of each one's values.

    In a few frames of whole counts a live pixel can keep its value, so it must also stand out.
    """
    n_frames = count.max()
    constant = ~(high > low) & (count >= min(n_frames, _FRAMES_TO_SEE_CHANGE))
    if n_frames >= _FRAMES_TO_SEE_CHANGE or not constant.any():
        return constant
    blank = blank_pixels(high)
    if n_frames == 1 or blank.all():  # One frame shows no change at all.
        return constant & blank
    step = np.diff(np.unique(high[~blank])).min(initial=np.inf)
    n_steps = max(np.median((high - low)[~blank]) / step, 1)
    if n_steps ** (1.0 - n_frames) * constant.size < _FALSE_STUCK_PIXELS:
        return constant
    return constant & (blank | (_spike_heights(high, ~blank, np.inf) != 0))


def _hot_pixels(low: Array, high: Array, live: Array, fwhm: float | None) -> Array:
    """Return the pixels that are too bright in all frames, or too dark in all.

    Such a pixel stays put while the star moves, and would outweigh its speckles. A fainter one does
    no harm, and is subtracted with the star.
    """
    if not live.any():
        return live
    least = _HOT_SPREADS * MAD_TO_SIGMA * np.median(np.abs(low[live] - np.median(low[live])))
    in_low, in_high = _spike_heights(low, live, fwhm), _spike_heights(high, live, fwhm)
    return (np.minimum(in_low, in_high) > least) | (np.maximum(in_low, in_high) < -least)


def _spike_heights(image: Array, live: Array, fwhm: float | None) -> Array:
    """Return how far each spike lies above its neighbours, and 0 for all other pixels."""
    image = nearest_filled(image, live)  # Else the corner of a field would stand out.
    return image - without_hits(image[None], fwhm)[0]


def correct_pixels(block: Array, damage: Damage) -> Array:
    """Return a block with every value finite.

    A lost value becomes its pixel's resting level, and any other missing one its pixel's mean plus
    the interpolated departure from the mean. An isolated dead pixel is interpolated, and any other
    dead pixel becomes zero.
    """
    missing = damage.missing(block)
    stray = missing & ~damage.dead
    result = np.where(missing, 0.0, block)
    for t in np.flatnonzero(stray.any(axis=(1, 2))):
        departure, lost = result[t] - damage.mean, damage.lost_in(block[t])
        interpolate(departure, stray[t] & ~lost, ~missing[t])
        result[t][stray[t]] = np.where(lost, damage.resting, damage.mean + departure)[stray[t]]
    interpolate(result, damage.isolated, ~damage.dead)
    return result
