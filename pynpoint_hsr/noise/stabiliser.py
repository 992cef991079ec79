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
# A source that adds less than this κx to a stack is compressed by the mean slope of its frames.
# That errs by 2 % at most.
_LINEAR_UP_TO = 0.04
# The log compression distorts a source that is this many times as bright as the speckles, so such a
# source is fitted in linear flux first. By judgement: without it, a binary in jittering frames is
# mismeasured.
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
        some = self._departures(chosen) if stacks else samples.images[chosen]
        noise = pixel_noise(some, usable, fwhm)
        self._kappa = curvature(samples.level, some, noise, usable)
        some = compress(some, self._kappa)[0]
        self.flat = flat_field(some, usable, fwhm)

    def fast_noise(self, grid: Grid, execution: Execution) -> Array:
        """Compress every frame, and return their departures from their stacks on ``grid``."""
        stacks, n_samples = self._samples.stacks, len(self._samples.images)
        if stacks is None:
            return np.empty((0, *grid.shape), dtype=np.float32)
        jobs = in_batches(range(n_samples), _STACKS_PER_JOB)
        results = run_jobs(_fast_noise_job, (self, grid), jobs, locally(execution), "Frames")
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

    def _departures(self, frames: Array, pixels: Array | slice = slice(None)) -> Array:
        """Return frames in the samples' units: whole, or as rows of some flat pixels."""
        stacks, level = self._samples.stacks, self._samples.level
        assert stacks is not None
        if isinstance(pixels, slice):
            return (stacks.frames[frames] / stacks.unit - level).astype(np.float32, copy=False)
        values = stacks.frames[frames[:, None], *np.divmod(pixels, level.shape[1])]
        return (values / stacks.unit - level.flat[pixels]).astype(np.float32, copy=False)

    def _compress_stack(self, k: int, image: Array, pixels: Array | None = None) -> list[Array]:
        """Compress the frames of stack ``k``, moved to a mean of ``image``.

        Returns their values, their mean and their mean slope.
        """
        stacks = self._samples.stacks
        assert stacks is not None
        members = stacks.members[k]
        own = ... if pixels is None else np.divmod(pixels, image.shape[1])
        shares = stacks.weights[members] ** 2 / np.sum(stacks.weights[members] ** 2)
        frames = self._departures(members, slice(None) if pixels is None else pixels)
        frames += image[own] - self._samples.images[k][own]
        spikes = stacks.spikes[k][own]
        frames[:, spikes] = image[own][spikes]
        values, slopes = compress(frames, self._kappa[own])
        return [values, np.tensordot(shares, values, 1), np.tensordot(shares, slopes, 1)]

    def _compressed(self, images: Array, block: slice) -> tuple[Array, Array]:
        """Return the mean over each sample of its compressed frames, and of their slope."""
        if self._samples.stacks is None:
            return compress(images[block], self._kappa)
        change, slopes = images[block] - self._samples.images[block], self._slopes[block].copy()
        values = self._means[block] + slopes * change
        for row, k in enumerate(range(len(images))[block]):
            pixels = np.flatnonzero(np.abs(change[row]) * self._kappa > _LINEAR_UP_TO)
            if len(pixels):
                exact = self._compress_stack(k, images[k], pixels)
                values[row].flat[pixels], slopes[row].flat[pixels] = exact[1:]
        return values, slopes


def _fast_noise_job(shared: tuple[Stabiliser, Grid], job: range) -> Result:
    stabiliser, grid = shared
    samples = stabiliser._samples
    assert samples.stacks is not None
    means, slopes, fast = [], [], []
    for k in job:
        values, mean, slope = stabiliser._compress_stack(k, samples.images[k])
        values -= mean
        values *= samples.stacks.weights[samples.stacks.members[k], None, None]
        values *= stabiliser.flat
        means.append(mean)
        slopes.append(slope)
        fast.append(grid.down(values))
    return {"means": np.array(means), "slopes": np.array(slopes), "fast": np.concatenate(fast)}
