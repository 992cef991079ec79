"""The noise model of tiles and bands: each pixel's time series, less what its half-siblings say."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ..core.geometry import polar_grid
from ..core.order import in_batches
from ..core.types import Array
from ..parallel.execution import Execution, Result, fill_in_blocks, locally, run_jobs
from .bands import Bands, flattening, fold, n_folded
from .interface import Filtered, Focus, Hints, Samples
from .tiles import Tile, Tiling, dual_coefficients, unpredictable_scatter

# In FWHM: the side of a tile, and of a tile of the first pass, which only scales the predictors.
# Larger ones are quicker, and tuned to lose no depth.
_TILE, _ROUGH_TILE = 1.5, 3.0
#: In FWHM: how far the band filters and the PSF spread a pixel. From the geometry.
FILTER_REACH = 1.7
# In FWHM: a flux is measured from pixels this near the path, with predictors at least this far.
# From the geometry: the PSF's core, and its first ring.
_FIT_REACH, _FIT_EXCLUSION = 0.8, 1.5

_TILES_PER_JOB = 4


class _Estimates(NamedTuple):
    """The factor that flattens the images, each component's scatter, and the dual coefficients."""

    flat: Array
    scatter: Array
    dual: Array


class TileRegression:
    """A `NoiseModel` of the covariance in time, estimated from neighbouring pixels: HSR proper.

    A pixel's series y becomes c / cᵀy, where c = (ZZᵀ + αI)⁻¹y and Z holds the series of its tile's
    predictors. See "In time, from neighbouring pixels" in docs/method.md.
    """

    def __init__(self, samples: Samples) -> None:
        self._samples = samples
        self._bands = Bands.design(samples.usable.shape, samples.fwhm)
        self._rings = np.rint(polar_grid(samples.usable.shape)[0]).astype(int).ravel()
        self._conditions = samples.centred(samples.conditions.T).T
        self._tiles = self._tiling(_TILE).covering(fold(samples.wanted))
        self._rough_tiles = self._tiling(_ROUGH_TILE).covering(fold(samples.usable))

    def __getstate__(self) -> dict[str, Any]:
        # A checkpoint's key must not depend on which tiles earlier fits happened to lay.
        return {k: v for k, v in vars(self).items() if k != "_fit_tiling"}

    def filter(self, parts: Sequence[Array], hints: Hints) -> Filtered:
        """Estimate the noise from the first part, and apply its C⁻¹ to each."""
        samples, images = self._samples, self._samples.centred(parts[0])
        focus, like, execution = hints.focus, hints.like, locally(hints.execution)
        flat = like.memory.flat if like else flattening(images, samples.usable, samples.fwhm)
        components = self._split(images, flat, execution)
        del images
        scatter = like.memory.scatter if like else self._scatter(components, execution)
        signals = [self._split(samples.centred(part), flat, execution) for part in parts[1:]]

        dual = np.zeros((len(parts), *components.shape), dtype=np.float32)
        if like and focus and not focus.keep_flux:
            dual[0] = like.memory.dual
        tiles = [(tile, self._conditions_for(tile)) for tile in self._tiles_for(focus)]
        shared, jobs = (components, scatter, signals), in_batches(tiles, _TILES_PER_JOB)
        results = run_jobs(_solve_job, shared, jobs, hints.for_jobs, hints.label or "Regression")
        del shared, components
        while results:
            result = results.pop()
            dual[:, :, result["targets"]] = result["dual"]
        del signals

        return Filtered(
            parts=[self._merge(part, flat, execution) for part in dual],
            scatter=1 / np.where(flat > 0, flat, np.nan),
            memory=_Estimates(flat, scatter, dual[0] if len(dual) == 1 else dual[0].copy()),
        )

    def _tiles_for(self, focus: Focus | None) -> list[Tile]:
        if focus is None:
            return self._tiles
        fwhm = self._samples.fwhm
        if focus.keep_flux:
            return self._fit_tiling.covering(fold(focus.distance < _FIT_REACH * fwhm))
        wanted = fold(focus.distance < FILTER_REACH * fwhm)
        return [tile for tile in self._tiles if wanted[tile.targets].any()]

    @cached_property
    def _fit_tiling(self) -> Tiling:
        return self._tiling(_TILE, _FIT_EXCLUSION * self._samples.fwhm)

    def _tiling(self, size: float, exclusion: float = 0.0) -> Tiling:
        usable, fwhm, radii = self._samples.usable, self._samples.fwhm, self._samples.radii
        lengths = fwhm, size * fwhm, radii.predictor, max(exclusion, radii.exclusion)
        return Tiling(fold(usable), usable.shape, *lengths)

    def _conditions_for(self, tile: Tile) -> Array:
        admitted = self._samples.admitted[self._rings[tile.targets]].all(axis=0)
        return self._conditions[admitted]

    def _split(self, images: Array, flat: Array, execution: Execution) -> Array:
        shape = 2 * len(self._bands.filters), n_folded(flat.shape), len(images)
        components = np.empty(shape, dtype=np.float32)

        def split(block: slice) -> Array:
            return self._bands.split(images[block] * flat).T

        return fill_in_blocks(components.T, split, execution, flat.size // 4).T

    def _merge(self, dual: Array, flat: Array, execution: Execution) -> Array:
        def merge(block: slice) -> Array:
            weights = self._samples.weights[block, None, None]
            return self._bands.merge(dual[:, :, block]) * flat * weights

        images = np.empty((dual.shape[2], *flat.shape), dtype=np.float32)
        return fill_in_blocks(images, merge, execution, flat.size // 4)

    def _scatter(self, components: Array, execution: Execution) -> Array:
        total = np.sqrt(np.einsum("cpt,cpt->cp", components, components) / components.shape[2])
        scatter, jobs = np.zeros_like(total), in_batches(self._rough_tiles, _TILES_PER_JOB)
        for result in run_jobs(_scatter_job, (components, total), jobs, execution, "Scales"):
            scatter[:, result["targets"]] = result["scatter"]
        return scatter


def _scatter_job(shared: tuple[Array, Array], tiles: Sequence[Tile]) -> Result:
    parts = [unpredictable_scatter(*shared, tile) for tile in tiles]
    targets = np.concatenate([tile.targets for tile in tiles])
    return {"targets": targets, "scatter": np.concatenate(parts, axis=1)}


def _solve_job(shared: tuple[Array, Array, Any], job: Sequence[tuple[Tile, Array]]) -> Result:
    components, scatter, signals = shared
    parts = [dual_coefficients(components, scatter, tile, extra, signals) for tile, extra in job]
    targets = np.concatenate([tile.targets for tile, _ in job])
    return {"targets": targets, "dual": np.concatenate(parts, axis=2)}
