"""The samples as a disk's fit needs them: on a coarse grid, with their noise and their sky."""

from collections.abc import Sequence
from copy import copy
from dataclasses import replace

import numpy as np

from ..core.few import FEW_SAMPLES
from ..core.geometry import polar_grid
from ..core.masks import smooth
from ..core.profiles import by_ring
from ..core.quantiles import median
from ..core.types import Array
from ..noise.grid import Grid
from ..noise.interface import Samples
from ..noise.rings import RingCovariance
from ..sky.imaging import Imaging
from .likelihood import SkyLikelihood
from .projection import SAMPLING, Projection, SkyGrid

# In FWHM: at first, what the target has beyond its references is taken for sky down to this blur.
_FIRST_BLUR = 0.4


class Scene:
    """The samples of one channel, and how the sky appears in them."""

    def __init__(self, samples: Samples, imaging: Imaging) -> None:
        shape, fwhm = samples.usable.shape, samples.fwhm
        self.coarse = Grid.design(shape, fwhm, SAMPLING, for_fft=True)
        sky_grid = SkyGrid.design(min(shape) / 2, fwhm, len(imaging.template.image) / 2)
        self.projection = Projection(sky_grid, self.coarse.shape, imaging)
        self.adi_only = bool(imaging.weights.all())
        self._samples = _coarse_samples(samples, self.coarse, imaging.weights == 0)
        self._noise_model = RingCovariance(self._samples)
        self._unknown = _unknown_differences(self._samples)

    def with_unknown(self, more: Sequence[Array]) -> "Scene":
        """Return the scene if its samples may also hold any multiple of each of some others."""
        scene = copy(self)
        if more:
            scene._unknown = np.array([*self._unknown, *more])
        return scene

    def likelihood(self, residual: Array, held_out: bool = False) -> SkyLikelihood:
        """Return the likelihood of a sky, if the noise is like ``residual``.

        Only the ``held_out`` one, which takes longer to learn, gives a model's errors.
        """
        if held_out:
            precision = self._noise_model.learn_held_out(residual, self.projection.mixing)
        else:
            precision = self._noise_model.learn(residual)
        return SkyLikelihood(self.projection, precision, self._samples.images, self._unknown)

    def residual(self, sky: Array, multiples: Array) -> Array:
        """Return the coarse samples less a sky, and less multiples of the unknown differences."""
        differences = np.tensordot(multiples.astype(np.float32), self._unknown, 1)
        return self._samples.images - self.projection.samples(sky) - differences

    def variance(self, images: Array) -> float:
        """Return the mean square of coarse samples about their mean in time."""
        return float(np.mean(self._samples.centred(images)[:, self._samples.usable] ** 2))

    def first_residual(self) -> Array:
        """Return the images from which the noise is first learnt.

        If a broad disk were in them, it would pass for a mismatch of the references, and stay that.
        """
        samples = self._samples
        own, usable = samples.stars == 0, samples.usable
        if self.adi_only:
            return samples.images
        others = samples.images[~own]
        excess = samples.images[own].mean(axis=0) - others.mean(axis=0)
        if len(own) < FEW_SAMPLES:  # It is measured against the best sum of the references.
            departures = others - others.mean(axis=0)
            shares = np.linalg.lstsq(departures[:, usable].T, excess[usable], rcond=1e-4)[0]
            excess -= np.tensordot(shares, departures, 1)
        # What is the same all round the star counts however narrow it is, as for a face-on ring.
        level = by_ring(np.median, excess, usable, width=0.5)
        broad = level + smooth(excess - level, usable, _FIRST_BLUR * samples.fwhm)
        return samples.images - own[:, None, None] * broad.astype(np.float32)


def _coarse_samples(samples: Samples, grid: Grid, is_reference: Array) -> Samples:
    """Return the samples on the coarse grid, less their corners, which the sky does not reach."""
    shape = samples.usable.shape
    inside = grid.read(polar_grid(shape)[0]) < min(shape) / 2 + samples.fwhm / 2
    pattern = samples.level
    if samples.stars.any():  # The target's own pattern holds the disk.
        pattern = pattern + median(samples.images[samples.stars > 0])
    return replace(
        grid.describe(samples),
        images=grid.down(samples.images),
        level=grid.down(pattern),
        usable=inside & (grid.read(samples.usable) > 0.75),
        stars=is_reference.astype(int),
    )


def _unknown_differences(samples: Samples) -> Array:
    """Return how the target may differ from its references: in its background and in its flux.

    The references were matched to the target in both, but with the disk still in it.
    """
    own = (samples.stars == 0)[:, None, None]
    patterns = [np.ones(samples.level.shape), samples.level] if samples.stars.any() else []
    unknown = np.array([own * pattern for pattern in patterns], dtype=np.float32)
    return unknown.reshape(len(patterns), *samples.images.shape)
