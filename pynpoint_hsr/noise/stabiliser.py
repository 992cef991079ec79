"""Apply the log compression to samples, even out their scatter, and put them on a coarse grid.

The logarithm of a mean is not the mean of the logarithms, so a stack is compressed frame by frame.
"""

from collections.abc import Sequence

import numpy as np

from ..core.geometry import polar_grid
from ..core.order import in_batches
from ..core.quantiles import thinned
from ..core.types import Array
from ..parallel.execution import Execution, Result, fill_in_blocks, locally, run_jobs
from .compression import compress, curvature, flat_field, pixel_noise
from .grid import Grid
from .interface import Samples

# Sizes of work, for speed and memory alone.
_FRAMES_EXAMINED, _VALUES_EXAMINED = 300, 1 << 23
_STACKS_PER_JOB = 4
# The compression distorts a source that is this many times as bright as the speckles, and its fit
# would not converge. So one that the rough sky has missed is fitted in linear flux first.
_LINEAR_FIT_ABOVE = 2.0


class Stabiliser:
    """Brings the samples, with any sources added or taken out, to nearly even, Gaussian noise.

    Attributes
    ----------
    flat
        The (y, x) factor that follows the compression.
    """

    def __init__(self, samples: Samples, grid: Grid) -> None:
        self._samples, self._grid = samples, grid
        usable, fwhm, stacks = samples.usable, samples.fwhm, samples.stacks
        weights = stacks.weights if stacks else samples.weights
        order = np.concatenate(stacks.members) if stacks else np.arange(len(weights))
        good = order[weights[order] >= np.median(weights)]
        count = np.clip(_VALUES_EXAMINED // usable.size, 20, _FRAMES_EXAMINED)
        chosen = thinned(good, count)
        some = _departures(samples, chosen) if stacks else samples.images[chosen]
        noise = pixel_noise(some, usable, fwhm)
        self._kappa = curvature(samples.level, some, noise, usable)
        some = compress(some, self._kappa)[0]
        self.flat = flat_field(some, usable, fwhm)

    def fast_noise(self, grid: Grid, execution: Execution) -> Array:
        """Compress every frame, and return their departures from their stacks on ``grid``.

        It also keeps each stack's mean value and slope, which `down` needs.
        """
        stacks, n_samples = self._samples.stacks, len(self._samples.images)
        if stacks is None:
            return np.empty((0, *grid.shape), dtype=np.float32)
        jobs = in_batches(range(n_samples), _STACKS_PER_JOB)
        shared = self._samples, self._kappa, self.flat, grid
        results = run_jobs(_fast_noise_job, shared, jobs, locally(execution), "Frames")
        self._means, self._slopes, fast = (
            np.concatenate([result.pop(name) for result in results])
            for name in ("means", "slopes", "fast")
        )
        return fast

    def too_bright(self, images: Array, where: Array) -> bool:
        """Return whether most of the target's images hold a source that the compression deforms."""

        def some(samples: Array) -> Array:
            return np.abs(images[thinned(np.flatnonzero(samples), 12)] * self._kappa)

        def brightest(values: Array, pixels: Array) -> Array:
            return values[:, pixels].max(axis=1, initial=0)

        # Speckles must not pass for a source. Unlike one, they vary as much in every quadrant. They
        # also differ from star to star.
        stars, usable = self._samples.stars, self._samples.usable
        target, quadrant = some(stars == 0), polar_grid(usable.shape)[1] % 360 // 90
        usual = min(np.median(brightest(target, usable & (quadrant == k))) for k in range(4))
        if stars.any():
            usual = max(usual, np.median(brightest(some(stars > 0), where)))
        return bool(np.quantile(brightest(target, where), 0.25) > _LINEAR_FIT_ABOVE * max(usual, 1))

    def down(self, parts: Sequence[Array], linear: bool, execution: Execution) -> list[Array]:
        """Return the images, and signals as they would change those, on the coarse grid.

        With ``linear`` they are not compressed.
        """
        images, *signals = parts
        coarse = np.empty((len(images), len(parts), *self._grid.shape), np.float32)

        def convert(block: slice) -> Array:
            values, slopes = (images[block], 1) if linear else self._compressed(images, block)
            own = [values, *(signal[block] * slopes for signal in signals)]
            return self._grid.down(np.stack(own, axis=1) * self.flat)

        return list(fill_in_blocks(coarse, convert, execution, images[0].size).swapaxes(0, 1))

    def up(self, coarse: Array, execution: Execution) -> Array:
        """Return filtered coarse images on the samples' grid."""
        images = np.empty((len(coarse), *self.flat.shape), dtype=np.float32)
        grid, flat = self._grid, self.flat
        return fill_in_blocks(images, lambda b: grid.up(coarse[b]) * flat, execution)

    def _compressed(self, images: Array, block: slice) -> tuple[Array, Array]:
        """Return the mean over each sample of its compressed frames, and of their slope."""
        if self._samples.stacks is None:
            return compress(images[block], self._kappa)
        # This is exact for a stack of equal frames, and to first order for any other.
        change = (images[block] - self._samples.images[block]) * self._slopes[block]
        values, slopes = compress(change, self._kappa)
        return self._means[block] + values, self._slopes[block] * slopes


def _departures(samples: Samples, frames: Array) -> Array:
    """Return single frames in the samples' units."""
    assert samples.stacks is not None
    departures = samples.stacks.frames[frames] / samples.stacks.unit - samples.level
    return departures.astype(np.float32, copy=False)


def _fast_noise_job(shared: tuple[Samples, Array, Array, Grid], job: range) -> Result:
    samples, kappa, flat, grid = shared
    assert samples.stacks is not None
    means, slopes, fast = [], [], []
    for k in job:
        members, spikes = samples.stacks.members[k], samples.stacks.spikes[k]
        frames, weights = _departures(samples, members), samples.stacks.weights[members]
        frames[:, spikes] = samples.images[k][spikes]
        shares = weights**2 / np.sum(weights**2)
        frames += samples.images[k] - np.tensordot(shares, frames, 1)  # The stack may have changed.
        values, own_slopes = compress(frames, kappa)
        means.append(np.tensordot(shares, values, 1))
        slopes.append(np.tensordot(shares, own_slopes, 1))
        values -= means[-1]
        values *= weights[:, None, None]
        values *= flat
        fast.append(grid.down(values))
    return {"means": np.array(means), "slopes": np.array(slopes), "fast": np.concatenate(fast)}
