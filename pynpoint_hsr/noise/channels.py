"""SDI: the noise of an IFS cube, as combinations of its channels whose noise is uncorrelated.

Once rescaled, the channels show nearly the same speckles. One combination holds what they share.
The others are differences, in which the speckles mostly cancel and a planet does not.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from scipy import linalg, ndimage

from ..core.compiling import compiled
from ..core.geometry import polar_grid
from ..core.quantiles import thinned
from ..core.types import Array
from ..parallel.execution import Execution, fill_in_blocks, run_side_by_side
from .interface import Filtered, Hints, NoiseModel, Samples, Stacks

# The covariance between channels is measured within this many FWHM, where speckles dominate. The
# depth hardly depends on it, but at 5.5 the highest peaks of empty nights were up to 0.4σ higher.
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
        self._covariance = _channel_covariance(samples)
        best_mean = channel_modes(self._covariance)[:1]
        self._fillers = _fillers(samples.valid, best_mean[0])

        stacks = samples.stacks
        if stacks is not None:
            frames = self._mixed(stacks.frames, best_mean, execution)[0]
            spikes = np.max(stacks.spikes.reshape(-1, count, *samples.level.shape), axis=0)
            own = stacks.members[:count], stacks.weights[: len(frames)]
            stacks = Stacks(frames, stacks.unit, *own, spikes)
        images = self._mixed(samples.images, best_mean, execution)[0]
        mean = replace(samples, images=images, stacks=stacks, valid=None)
        self._of_mean = learn(mean)
        self._of_difference = learn(replace(mean, stacks=None, has_level=False))

    def filter(self, parts: Sequence[Array], hints: Hints) -> Filtered:
        """Estimate the noise from the first part, and apply its C⁻¹ to each."""
        modes = channel_modes(self._covariance, hints.focus.spectra if hints.focus else None)
        execution, shape = hints.execution, parts[0].shape
        mixed = [self._mixed(part, modes, execution) for part in parts]
        learnt = self._filter_modes(mixed, hints)
        variance = None if learnt[0].variance is None else partial(_total_variance, learnt)
        filtered = [self._unmixed(part, modes, execution).reshape(shape) for part in mixed]
        return Filtered(filtered, thinned(parts[0], 20).std(axis=0), learnt, variance)

    def _filter_modes(self, parts: list[Array], hints: Hints) -> list[Filtered]:
        """Filter the modes of each part in place. Return what was learnt."""
        learnt: dict[int, Filtered] = {}

        def filter_mode(k: int, execution: Execution) -> None:
            model = self._of_difference if k else self._of_mean
            own = hints.of_part(f"spectral mode {k + 1}", hints.like and hints.like.memory[k])
            result = model.filter([part[k] for part in parts], replace(own, execution=execution))
            for part, filtered in zip(parts, result.parts, strict=True):
                part[k] = filtered
            learnt[k] = result.emptied()

        filter_mode(0, hints.execution)  # The mean's model is the slowest.
        label = f"{hints.label}, other spectral modes"
        run_side_by_side(filter_mode, range(1, len(parts[0])), hints.for_jobs, label)
        return [learnt[k] for k in sorted(learnt)]

    def _mixed(self, images: Array, modes: Array, execution: Execution) -> Array:
        """Return (modes, samples, y, x).

        A shrunken red channel covers less of the field. Beyond its edge it is filled with a wider
        channel, plus their difference mirrored at the edge. A step there would look like strong
        noise, and a difference of zero like no noise at all.
        """
        channels = images.reshape(modes.shape[1], -1, images[0].size)

        def mix(block: slice) -> Array:
            own = channels[:, block].astype(np.float32, order="C")
            for k, wider in self._fillers:
                _fill(own[k], own[wider], *self._edges[k])
            return np.tensordot(modes, own, 1).swapaxes(0, 1)

        mixed = np.empty((len(modes), *channels.shape[1:]), dtype=np.float32)
        fill_in_blocks(mixed.swapaxes(0, 1), mix, execution, channels[:, 0].size)
        return mixed.reshape(len(modes), -1, *images.shape[1:])

    def _unmixed(self, mixed: Array, modes: Array, execution: Execution) -> Array:
        """Turn modes back into channels. Filled pixels count for the wider channel.

        That is done in place if there are as many modes as channels.
        """
        mixed = mixed.reshape(*mixed.shape[:2], -1)
        shape = modes.shape[1], *mixed.shape[1:]
        channels = mixed if mixed.shape == shape else np.empty(shape, dtype=np.float32)

        def unmix(block: slice) -> Array:
            own = np.tensordot(modes.T, mixed[:, block], 1)
            for k, wider in reversed(self._fillers):
                _hand_over(own[k], own[wider], self._edges[k][0])
            return own.swapaxes(0, 1)

        fill_in_blocks(channels.swapaxes(0, 1), unmix, execution)
        return channels


@compiled()
def _fill(narrow: Array, wider: Array, outside: Array, inside: Array) -> None:
    """Fill the pixels ``outside`` a channel's field, in (samples, pixels)."""
    for t in range(len(narrow)):
        own, other = narrow[t], wider[t]
        for k in range(len(outside)):
            own[outside[k]] = other[outside[k]] + (own[inside[k]] - other[inside[k]])


@compiled()
def _hand_over(narrow: Array, wider: Array, outside: Array) -> None:
    """Move what lies ``outside`` a channel's field to the channel that it was filled from."""
    for t in range(len(narrow)):
        own, other = narrow[t], wider[t]
        for pixel in outside:
            other[pixel] += own[pixel]
            own[pixel] = 0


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


def _channel_covariance(samples: Samples) -> Array:
    """Return the (channels, channels) covariance of the noise near the star."""
    assert samples.valid is not None
    count, shared = samples.n_channels, samples.valid.all(axis=0)
    near = shared & (polar_grid(shared.shape)[0] < _SPECKLE_RADIUS * samples.fwhm)
    values = samples.images[:, near if near.any() else shared].astype(float)
    values /= np.maximum(np.sqrt(np.mean(values**2, axis=0)), 1e-30)
    values = values.reshape(count, len(samples.weights), -1) * samples.weights[:, None]
    covariance = np.tensordot(values, values, ((1, 2), (1, 2)))
    return covariance + 1e-7 * np.trace(covariance) / count * np.eye(count)


def channel_modes(covariance: Array, spectra: Array | None = None) -> Array:
    """Return the (modes, channels) weights of the combinations.

    The first is the channels' best mean. The others add up to zero, and come strongest first. With
    ``spectra`` there are only as many as it takes to see those.
    """
    own = 1 / np.diag(np.linalg.inv(covariance))  # the noise that no other channel explains
    own /= np.median(own)
    span = np.eye(len(own)) if spectra is None else linalg.orth((spectra / own).T)
    differences = span @ linalg.null_space(span.sum(axis=0)[None])
    pair = (differences.T @ matrix @ differences for matrix in (covariance, np.diag(own)))
    vectors = linalg.eigh(*pair)[1][:, ::-1]
    return np.vstack([1 / own / np.sum(1 / own), (differences @ vectors).T]).astype(np.float32)
