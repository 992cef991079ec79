"""What the search asks of a noise model."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np

from ..core.masks import Radii
from ..core.types import Array
from ..parallel.execution import SERIAL, Execution, locally


@dataclass(frozen=True)
class Stacks:
    """The single frames of a long sequence, whose samples are averages of several (stacks).

    A frame's departure from its stack is the *fast noise*, which shows the speckles' shapes.

    Attributes
    ----------
    frames
        (frames, y, x) as observed. Sample units are ``frames / unit`` less the samples' level.
    members, weights
        The frames of each sample, and each frame's weight as for `Samples`.
    spikes
        (samples, y, x) mask of the cosmic rays that were removed. They are still in ``frames``.
    """

    frames: Array
    unit: float
    members: tuple[Array, ...]
    weights: Array
    spikes: Array


@dataclass(frozen=True)
class Samples:
    """The images that a noise model works on, with their speckles aligned. Lengths are in pixels.

    A *sample* is one frame, or one stack of frames, of the target or of a reference star, in one
    channel. They are sorted by channel, then by star, then by angle. The values that are given per
    sample are those of one channel, and hold for all.

    Attributes
    ----------
    images, level
        (samples, y, x) float32 of order 1, and the (y, x) median that was taken off them.
    weights
        1 for an ordinary sample. For a noisier one, the usual noise divided by its own.
    stars
        0 for a sample of the target, and a reference star's number for the others.
    usable, wanted
        (y, x) masks of the pixels that hold data, and of those whose filtered values are needed.
    psf
        The kernel with which the filtered images will be correlated.
    conditions, admitted
        Observing conditions as (conditions, samples) z-scores, and the (separation in pixels,
        conditions) mask of those that may be predictors: they resemble no planet's light curve.
    stacks
        None if every sample is one frame.
    has_level
        Whether the samples share an unknown static pattern, so that their mean says nothing of a
        planet. That is not so for differences between channels.
    valid
        With several channels, the (channels, y, x) mask of where each has data of its own.
    adi_radii
        The ``radii`` for a model of the target's samples alone, if they differ.
    planets_move
        Whether a planet among the speckles moves by a FWHM or more against them.
    """

    images: Array
    level: Array
    weights: Array
    stars: Array
    usable: Array
    wanted: Array
    psf: Array
    fwhm: float
    radii: Radii
    conditions: Array
    admitted: Array
    stacks: Stacks | None = None
    has_level: bool = True
    valid: Array | None = None
    adi_radii: Radii | None = None
    planets_move: bool = True

    @property
    def n_channels(self) -> int:
        """The number of wavelength channels."""
        return len(self.images) // len(self.weights)

    def cropped(self, window: tuple[slice, slice]) -> "Samples":
        """Return a central part of the samples."""
        each = (slice(None), *window)
        stacks = self.stacks and replace(
            self.stacks, frames=self.stacks.frames[each], spikes=self.stacks.spikes[each]
        )
        maps = {name: getattr(self, name)[window] for name in ("level", "usable", "wanted")}
        valid = None if self.valid is None else self.valid[each]
        return replace(self, images=self.images[each], stacks=stacks, valid=valid, **maps)

    def centred(self, images: Array) -> Array:
        """Return images or series, samples first, less their weighted mean and then weighted."""
        weights = self.weights.reshape(-1, *[1] * (images.ndim - 1))
        if not self.has_level:
            return images * weights
        result = images - np.tensordot(self.weights**2 / np.sum(self.weights**2), images, 1)
        result *= weights
        return result


@dataclass(frozen=True)
class Filtered:
    """C⁻¹ times each of the ``parts`` of `NoiseModel.filter`, for the noise's covariance C.

    ``scatter`` is the (y, x) noise of the input. ``memory`` is whatever the model wants back in
    `Hints.like`. The caller may overwrite the parts.

    A few samples cannot show the variance of the statistic, so a model may predict its map, up to
    a factor, with ``variance(overlaps)``. Those are (separation in pixels, samples, samples): how
    far a planet's images in two samples coincide.
    """

    parts: Sequence[Array]
    scatter: Array
    memory: Any = None
    variance: Callable[[Array], Array] | None = None

    def emptied(self) -> "Filtered":
        """Return the same without its parts, to save memory."""
        return replace(self, parts=())


@dataclass(frozen=True)
class Focus:
    """Says that only the pixels near a source's path are needed.

    Attributes
    ----------
    distance
        (y, x) from the path, in pixels.
    keep_flux
        Whether a flux is to be measured. Pixels on the path are then no predictors, which avoids
        self-subtraction.
    spectra
        If given, the source's light in any pixel is about a sum of these (spectra, channels). A
        result is only `Hints.like` one with the same.
    """

    distance: Array
    keep_flux: bool = False
    spectra: Array | None = None


@dataclass(frozen=True)
class Hints:
    """What saves a noise model time. It may ignore them, and estimate everything anew.

    ``like`` is its result for nearly the same images, whose estimates it may reuse. If the pass
    stands in for a ``blind`` search, it must not reuse those that a faint source would change. A
    pass with a ``label`` shows its progress, is checkpointed and goes to the cluster.
    """

    focus: Focus | None = None
    like: Filtered | None = None
    label: str | None = None
    execution: Execution = SERIAL
    blind: bool = False

    @property
    def for_jobs(self) -> Execution:
        """Where the pass's long jobs run."""
        return self.execution if self.label else locally(self.execution)

    def of_part(self, name: str, like: Filtered | None) -> "Hints":
        """Return the hints for one of several models that are alike, and so need a ``name``."""
        return replace(self, like=like, label=self.label and f"{self.label}, {name}")


class NoiseModel(Protocol):
    """Estimates the covariance C of the samples' noise, and returns C⁻¹x: whitening, twice."""

    def filter(self, parts: Sequence[Array], hints: Hints) -> Filtered:
        """Estimate C from the first part, and apply the same linear filter to each.

        The first is the samples' images, but for sources that were added or subtracted. Any others
        are signals: what a source would add to those.
        """
