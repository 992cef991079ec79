"""Bad-pixel correction: find and fill in missing values and dead pixels, and find blank frames."""

from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import ndimage

from ..core.masks import NEIGHBOURS, blank_pixels, nearest_filled
from ..core.types import Array, Shape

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


@dataclass(frozen=True)
class Damage:
    """What is wrong with a sequence. The masks are (y, x), but for ``blank``.

    Attributes
    ----------
    blank
        Frames that hold one value or none.
    dead
        Pixels that never change, are hot, or are missing in most frames.
    isolated
        Dead pixels with at least three live neighbours, from which they can be interpolated.
    zero_is_missing
        Pixels for which an exact zero is a gross outlier, and so stands for a NaN.
    mean
        Each pixel's mean over its valid values.
    n_missing
        The number of missing values outside blank frames and dead pixels.
    """

    blank: Array
    dead: Array
    isolated: Array
    zero_is_missing: Array
    mean: Array
    n_missing: int

    @property
    def usable(self) -> Array:
        """Pixels that hold data after `correct_pixels`."""
        return ~self.dead | self.isolated


class PixelStatistics:
    """Running statistics of each pixel, from which the `Damage` follows."""

    def __init__(self, shape: Shape) -> None:
        self._blank: list[Array] = []
        self._count, self._zeros, self._sum, self._squares = np.zeros((4, *shape))
        self._low, self._high = np.full(shape, np.inf), np.full(shape, -np.inf)

    def add(self, block: Array) -> None:
        """Take in the next (frames, y, x) block of float64."""
        values = np.where(np.abs(block) < _HUGE, block, np.nan)
        flat = values.reshape(len(values), -1)
        nonzero = np.where(flat == 0, np.nan, flat)
        blank = ~(np.fmax.reduce(nonzero, axis=1) > np.fmin.reduce(nonzero, axis=1))
        self._blank.append(blank)
        values = values[~blank]
        if len(values):
            self._low = np.fmin(self._low, np.fmin.reduce(values))
            self._high = np.fmax(self._high, np.fmax.reduce(values))
            self._zeros += (values == 0).sum(axis=0)
            missing = np.isnan(values)
            values[missing] = 0
            self._count += len(values) - missing.sum(axis=0)
            self._sum += values.sum(axis=0)
            self._squares += np.einsum("tyx,tyx->yx", values, values)

    def result(self, fwhm: float | None = None) -> Damage:
        """Classify the pixels, from the frames seen so far. A known FWHM finds fainter clusters."""
        blank = np.concatenate(self._blank)
        nonzero = np.maximum(self._count - self._zeros, 1)
        level = self._sum / nonzero
        variance = np.maximum(self._squares / nonzero - level**2, 0)
        zero_is_missing = level**2 > _ZERO_OUTLIER_SIGMA**2 * variance
        count = self._count - self._zeros * zero_is_missing
        constant = ~(self._high > self._low)
        if (~blank).sum() < _FRAMES_TO_SEE_CHANGE:
            image = np.where(np.isfinite(self._high), self._high, np.nan)
            # One frame shows no change at all, and a star's core can stand out that far.
            constant &= blank_pixels(image) | (_stands_out(image, 0.5) & ((~blank).sum() > 1))
        # A hot pixel stays put while the star moves, and would outweigh all its speckles.
        hot = _stands_out(self._low, _HOT) & _stands_out(self._high, _HOT)
        dead = (count < 0.5 * (~blank).sum()) | constant
        factors = _CLUSTERS_IF_SAMPLED if fwhm and fwhm >= _SAMPLED_FROM else _CLUSTERS
        if not dead.all() and (clustered := _in_hot_cluster(self._low, ~dead, factors)).any():
            hot |= clustered & _in_hot_cluster(self._high, ~dead, factors)
        dead |= hot
        live_neighbours = ndimage.correlate((~dead).astype(float), _CROSS, mode="constant")
        isolated = dead & (live_neighbours >= 3)
        mean, n_missing = self._sum / np.maximum(count, 1), np.sum(((~blank).sum() - count)[~dead])
        return Damage(blank, dead, isolated, zero_is_missing, mean, int(n_missing))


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

    A missing value becomes its pixel's mean plus the neighbours' departure from theirs. An isolated
    dead pixel becomes the mean of its neighbours, and any other dead pixel zero.
    """
    missing = ~(np.abs(block) < _HUGE) | ((block == 0) & damage.zero_is_missing) | damage.dead
    stray = missing & ~damage.dead
    result = np.where(missing, 0.0, block)
    for t in np.flatnonzero(stray.any(axis=(1, 2))):
        departure = result[t] - damage.mean
        interpolate(departure, stray[t], ~missing[t])
        result[t][stray[t]] = (damage.mean + departure)[stray[t]]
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
