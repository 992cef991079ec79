"""A noise model of the target's samples alone, to set beside one that uses a poor library."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..core.types import Array
from ..parallel.execution import Execution, with_own_checkpoint
from .blend import Blend
from .interface import Filtered, Hints, NoiseModel, Samples
from .speckles import learn_noise


class TargetAlone:
    """A `NoiseModel` that is the search's without references, whose samples get zeros."""

    def __init__(self, samples: Samples, execution: Execution) -> None:
        own = samples.stars == 0
        self._own = in_all = np.tile(own, samples.n_channels)
        stacks = samples.stacks and replace(
            samples.stacks,
            members=tuple(samples.stacks.members[k] for k in np.flatnonzero(in_all)),
            spikes=samples.stacks.spikes[in_all],
        )
        alone = replace(
            samples,
            images=samples.images[in_all],
            weights=samples.weights[own],
            stars=samples.stars[own],
            conditions=samples.conditions[:, own],
            radii=samples.adi_radii or samples.radii,
            stacks=stacks,
        )
        self._model = learn_noise(alone, with_own_checkpoint(execution, "target-alone"))

    def filter(self, parts: Sequence[Array], hints: Hints) -> Filtered:
        """Estimate the noise from the first part, and apply its C⁻¹ to each."""
        own, hints = self._own, hints.of_part("target alone", hints.like)
        result = self._model.filter([part[own] for part in parts], hints)
        filtered = [np.zeros(part.shape, dtype=np.float32) for part in parts]
        for whole, part in zip(filtered, result.parts, strict=True):
            whole[own] = part
        return replace(result, parts=filtered)


def with_share(
    model: NoiseModel, share: float, samples: Samples, execution: Execution
) -> NoiseModel:
    """Return a ``model`` of all samples, with `TargetAlone` added until it has that share."""
    if share == 1:
        return model
    weight = np.full(samples.usable.shape, share / (1 - share))
    return Blend(TargetAlone(samples, execution), model, weight, samples)
