"""The search's noise model, put together from the parts that suit the number of frames."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from ..core.few import ENOUGH_SAMPLES
from ..core.geometry import polar_grid
from ..core.quantiles import thinned
from ..core.types import Array
from ..parallel.execution import Execution
from .blend import Blend, OnGrid
from .channels import ChannelModes
from .covariance import PatchCovariance, taper_reach
from .grid import Grid
from .interface import Filtered, Hints, NoiseModel, Samples
from .modes import ModeFilter
from .regression import TileRegression
from .stabiliser import Stabiliser

# Pixels per FWHM of the grids of the two parts. The tiles gain from frequencies just beyond D/λ.
# Tuned for depth.
_TILE_SAMPLING, _PATCH_SAMPLING = 2.7, 2.15
# The patches' weight against the tiles rises from 0 at this number of frames,
_PATCHES_FROM_FRAMES = 64
# through 1 at this number,
_EVEN_FRAMES = 220
# up to this weight. All are tuned for depth. Long nights would have it lower if the instrument's
# speckles rule, and higher if the atmosphere's do.
_MOST_WEIGHT = 3.0
# With references it is 1 at this number of frames.
_EVEN_WITH_REFERENCES = 140
# Far from the star the noise is white, so the patches' weight falls to 0 at so many taper lengths.
# That is for speed.
_PATCH_RADIUS = 16.0
# Up to this many samples, the mode filter is alone. Tuned for depth.
_MODES_ALONE = 6


def learn_noise(samples: Samples, execution: Execution) -> NoiseModel:
    """Build the noise model. A part that needs many frames gets less weight if there are few."""
    if samples.n_channels > 1:
        return ChannelModes(samples, execution, partial(learn_noise, execution=execution))
    share = np.interp(len(samples.weights), (_MODES_ALONE, ENOUGH_SAMPLES), (0, 1))
    if share == 0:
        return ModeFilter(samples)
    model = (SpeckleNoise if samples.has_level else _uncompressed)(samples, execution)
    if share == 1:
        return model
    weight = np.full(samples.usable.shape, share / (1 - share))
    return Blend(ModeFilter(samples), model, weight, samples)


class SpeckleNoise:
    """A `NoiseModel` for skewed speckle noise: C⁻¹x = F C₁⁻¹ F log(1 + κx) / κ.

    The `Stabiliser` holds κ and the factor F, which make the noise Gaussian and even. C₁ is the
    `TileRegression`, which needs a few dozen frames, plus the `PatchCovariance`, which needs
    hundreds. See "Preparing the samples" in docs/method.md.
    """

    def __init__(self, samples: Samples, execution: Execution) -> None:
        self._grid = grid = Grid.design(samples.usable.shape, samples.fwhm, _TILE_SAMPLING)
        self._usable, self._fwhm = samples.usable, samples.fwhm
        coarse = grid.describe(samples)
        coarser = Grid.design(grid.shape, coarse.fwhm, _PATCH_SAMPLING)
        self._stabiliser = Stabiliser(samples, grid)
        both = Grid(coarser.rows @ grid.rows, coarser.columns @ grid.columns)
        fast = self._stabiliser.fast_noise(both, execution)
        self._model = _tiles_and_patches(coarse, coarser, fast, execution)

    def filter(self, parts: Sequence[Array], hints: Hints) -> Filtered:
        """Estimate the noise from the first part, and apply its C⁻¹ to each."""
        images, focus, like = parts[0], hints.focus, hints.like
        where = self._usable if focus is None else self._usable & (focus.distance < self._fwhm)
        if like and not (focus and focus.keep_flux):
            linear = like.memory[1]  # The two results are compared, so they must be made alike.
        else:
            linear = self._stabiliser.too_bright(images, where)
        coarse = self._stabiliser.down(parts, linear, hints.execution)
        inner = like and replace(like, memory=like.memory[0])
        result = self._model.filter(coarse, self._grid.hints(replace(hints, like=inner)))
        del coarse
        scatter = np.where(self._stabiliser.flat > 0, thinned(images, 20).std(axis=0), np.nan)
        fine = [self._stabiliser.up(part, hints.execution) for part in result.parts]
        return Filtered(fine, scatter, (result.memory, linear))


def _uncompressed(samples: Samples, execution: Execution) -> NoiseModel:
    """Return tiles and patches without the logarithm: a difference of channels has no skew."""
    grid = Grid.design(samples.usable.shape, samples.fwhm, _PATCH_SAMPLING)
    coarse = grid.describe(samples)
    coarser = Grid.design(grid.shape, coarse.fwhm, _PATCH_SAMPLING)
    return OnGrid(_tiles_and_patches(coarse, coarser, np.empty(0), execution), grid)


def _tiles_and_patches(
    samples: Samples, coarser: Grid, fast: Array, execution: Execution
) -> NoiseModel:
    """Return the tiles, with the patches on a ``coarser`` grid if there are frames enough."""
    tiles, n_frames = TileRegression(samples), max(len(fast), len(samples.weights))
    even = _EVEN_WITH_REFERENCES if samples.stars.any() else _EVEN_FRAMES
    growth = max(n_frames - _PATCHES_FROM_FRAMES, 0) / (even - _PATCHES_FROM_FRAMES)
    outward = polar_grid(samples.usable.shape)[0] / samples.fwhm / taper_reach(n_frames)
    weight = min(growth**0.75, _MOST_WEIGHT) * np.clip(4 - 4 * outward / _PATCH_RADIUS, 0, 1)
    wanted = samples.wanted & samples.usable & (weight > 0)
    if not wanted.any():
        return tiles
    patches = PatchCovariance(coarser.describe(replace(samples, wanted=wanted)), fast, execution)
    return Blend(tiles, OnGrid(patches, coarser), weight, samples)
