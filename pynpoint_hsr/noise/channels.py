"""SDI: the noise of an IFS cube, as combinations of its channels whose noise is uncorrelated.

Once rescaled, the channels show nearly the same speckles. One combination holds what they share.
The others are differences, in which the speckles mostly cancel and a planet does not.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
from scipy import linalg, ndimage

from ..core.geometry import polar_grid
from ..core.quantiles import thinned
from ..core.types import Array
from ..parallel.execution import Execution, fill_in_blocks
from .interface import Filtered, Hints, NoiseModel, Samples, Stacks

# The covariance between channels is measured within this many FWHM, where speckles dominate. By
# judgement: the depth hardly depends on it.
_SPECKLE_RADIUS = 8.0


class ChannelModes:
    """A `NoiseModel` that decorrelates the channels: C⁻¹x = Σₖ uₖ Cₖ⁻¹ (uₖᵀx).

    The uₖ are the combinations of channels (modes), and ``learn`` makes the model Cₖ of each. See
    "Between channels" in docs/method.md.
    """

    def __init__(
        self, samples: Samples, execution: Execution, learn: Callable[[Samples], NoiseModel]
    ) -> None:
        assert samples.valid is not None
        count = len(samples.weights)
        self._edges = [_mirrored(own) for own in samples.valid]
        self._modes = _channel_modes(samples)
        self._fillers = _fillers(samples.valid, self._modes[0])

        stacks = samples.stacks
        if stacks is not None:
            frames = self._mixed(stacks.frames, execution, 1)[0]
            spikes = np.max(stacks.spikes.reshape(-1, count, *samples.level.shape), axis=0)
            own = stacks.members[:count], stacks.weights[: len(frames)]
            stacks = Stacks(frames, stacks.unit, *own, spikes)
        mean = replace(
            samples, images=self._mixed(samples.images, execution, 1)[0], stacks=stacks, valid=None
        )
        difference = replace(mean, stacks=None, has_level=False)
        self._models = [learn(mean), *[learn(difference)] * (len(self._modes) - 1)]

    def filter(self, images: Array, signal: Array | None, hints: Hints) -> Filtered:
        """Estimate the noise from ``images``, and apply its C⁻¹ to them and to ``signal``."""
        parts = [
            self._mixed(part, hints.execution) for part in (images, signal) if part is not None
        ]
        learnt = []
        for k, model in enumerate(self._models):
            own = hints.of_part(f"spectral mode {k + 1}", hints.like and hints.like.memory[k])
            result = model.filter(parts[0][k], None if signal is None else parts[1][k], own)
            for part, filtered in zip(parts, result.parts, strict=True):
                part[k] = filtered
            learnt.append(result.emptied())
        scatter = thinned(images, 20).std(axis=0)
        variance = None if learnt[0].variance is None else partial(_total_variance, learnt)
        result = Filtered(images, None, scatter, learnt, variance)
        return result.with_parts(
            [self._unmixed(part, hints.execution).reshape(images.shape) for part in parts]
        )

    def _mixed(self, images: Array, execution: Execution, n_modes: int | None = None) -> Array:
        """Return (modes, samples, y, x).

        A shrunken red channel covers less of the field. Beyond its edge it is filled with a wider
        channel, plus their difference mirrored at the edge. A step there would look like strong
        noise, and a difference of zero like no noise at all.
        """
        channels = images.reshape(len(self._modes), -1, images[0].size)
        modes = self._modes[:n_modes]

        def mix(block: slice) -> Array:
            own = channels[:, block].astype(np.float32)
            for k, wider in self._fillers:
                outside, inside = self._edges[k]
                difference = own[k].take(inside, axis=1) - own[wider].take(inside, axis=1)
                own[k][:, outside] = own[wider].take(outside, axis=1) + difference
            return np.tensordot(modes, own, 1).swapaxes(0, 1)

        mixed = np.empty((len(modes), *channels.shape[1:]), dtype=np.float32)
        fill_in_blocks(mixed.swapaxes(0, 1), mix, execution, channels[:, 0].size)
        return mixed.reshape(len(modes), -1, *images.shape[1:])

    def _unmixed(self, mixed: Array, execution: Execution) -> Array:
        """Turn modes back into channels, in place. Filled pixels count for the wider channel."""
        mixed = mixed.reshape(*mixed.shape[:2], -1)

        def unmix(block: slice) -> Array:
            own = np.tensordot(self._modes.T, mixed[:, block], 1)
            for k, wider in reversed(self._fillers):
                outside = self._edges[k][0]
                own[wider][:, outside] += own[k].take(outside, axis=1)
                own[k][:, outside] = 0
            return own.swapaxes(0, 1)

        fill_in_blocks(mixed.swapaxes(0, 1), unmix, execution)
        return mixed


def _total_variance(modes: list[Filtered], overlaps: Array) -> Array:
    return np.sum([mode.variance(overlaps) for mode in modes if mode.variance], axis=0)


def _fillers(valid: Array, weights: Array) -> list[tuple[int, int]]:
    """Pair each channel, widest first, with the next wider one that is not much noisier."""
    wider, *others = np.argsort(-valid.sum(axis=(1, 2)), kind="stable")
    pairs = []
    for k in others:
        pairs.append((k, wider))
        if weights[k] > weights[wider] / 10:
            wider = k
    return pairs


def _mirrored(valid: Array) -> tuple[Array, Array]:
    """Return the flat pixels outside a mask, and for each the one as far inside its edge."""
    nearest = ndimage.distance_transform_edt(~valid, None, False, True)
    last = np.reshape(valid.shape, (2, 1, 1)) - 1
    rows, columns = np.clip(2 * nearest - np.indices(valid.shape), 0, last)
    inside = np.ravel_multi_index(tuple(nearest[:, rows, columns]), valid.shape)
    return np.flatnonzero(~valid), inside[~valid]


def _channel_modes(samples: Samples) -> Array:
    """Return the (modes, channels) weights of the combinations.

    The first is the channels' best mean. The others add up to zero, and come strongest first.
    """
    assert samples.valid is not None
    count, shared = samples.n_channels, samples.valid.all(axis=0)
    near = shared & (polar_grid(shared.shape)[0] < _SPECKLE_RADIUS * samples.fwhm)
    values = samples.images[:, near if near.any() else shared].astype(float)
    values /= np.maximum(np.sqrt(np.mean(values**2, axis=0)), 1e-30)
    values = values.reshape(count, len(samples.weights), -1) * samples.weights[:, None]
    covariance = np.tensordot(values, values, ((1, 2), (1, 2)))
    covariance += 1e-7 * np.trace(covariance) / count * np.eye(count)
    own = 1 / np.diag(np.linalg.inv(covariance))  # the noise that no other channel explains
    own /= np.median(own)
    differences = linalg.null_space(np.ones((1, count)))
    pair = (differences.T @ matrix @ differences for matrix in (covariance, np.diag(own)))
    vectors = linalg.eigh(*pair)[1][:, ::-1]
    return np.vstack([1 / own / np.sum(1 / own), (differences @ vectors).T]).astype(np.float32)
