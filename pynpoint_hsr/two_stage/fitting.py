"""Fit the pixels of a region with the chosen solver, spread over workers."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..core import masks
from ..core.types import Array
from ..frames.frames import Frames
from ..parallel.execution import Execution, Result, run_jobs, stop_if_cancelled
from ..ridge.exact import exact_residuals
from ..ridge.fast import fast_residuals
from ..ridge.long import TileColumns, fit_long
from ..ridge.model import Model, banned_conditions, standardize
from ..ridge.summary import AngleBins, Summary, summarise
from .hypotheses import Hypotheses
from .planning import plan_jobs


@dataclass(frozen=True)
class _Task:
    """What all jobs of one fit share."""

    observation: Frames
    hypotheses: Hypotheses
    knots: Array
    solver: str

    @property
    def model(self) -> Model:
        settings = self.observation.settings
        return Model(settings.mode == "signal_masking", settings.n_splits, settings.alphas)

    def read(self, pixels: Array, frames: slice = slice(None)) -> Array:
        """Return the pixels and then the conditions, as (frames, columns) of float64."""
        data = self.observation.target
        values = data.reshape(len(data), -1)[frames].take(pixels, axis=1)
        return np.hstack([values, self.observation.conditions[frames]], dtype=np.float64)

    def series(self, pixels: Array) -> Array:
        """Return the same for all frames, as (rows, frames)."""
        return np.ascontiguousarray(self.read(pixels).T)

    def banned(self, curves: Array, bins: AngleBins | None = None) -> Array:
        """Return the conditions that resemble curves given at the frames, or at ``bins``."""
        table = self.observation.conditions
        if table.shape[1] == 0:
            return np.zeros((*curves.shape[:2], 0), dtype=bool)
        scores = (table - table.mean(axis=0)) / table.std(axis=0)
        if bins is None:
            moments = curves.sum(axis=-1), np.sum(curves**2, axis=-1), curves @ scores
        else:
            moments = curves @ bins.totals, bins.squares(curves), curves @ (bins.hats.T @ scores)
        return banned_conditions(*moments, len(table), self.observation.settings.max_correlation)


def fit_region(
    observation: Frames,
    region: Array,
    hypotheses: Hypotheses,
    knots: Array,
    solver: str,
    execution: Execution | None,
    label: str,
) -> Summary:
    """Fit the vanilla model and every hypothesis; the pixels come back in row-major order."""
    own_regressor = observation.settings.regressor is not None
    n_frames = len(observation.target)
    jobs = plan_jobs(region, solver, n_frames, observation.fwhm, own_regressor)
    task = _Task(observation, hypotheses, knots, solver)
    results = run_jobs(_fit_job, task, jobs, execution, label)
    pixels = np.flatnonzero(region)
    like = results[0]
    merged = {
        name: np.empty((len(pixels), *like[name].shape[1:]), like[name].dtype)
        for name in Summary._fields
    }
    while results:
        result = results.pop()
        places = np.searchsorted(pixels, result["pixels"])
        for name, array in merged.items():
            array[places] = result[name]
    return Summary(**merged)


def _fit_job(task: _Task, tiles: Sequence[Array]) -> Result:
    bins = AngleBins(task.observation.parang, task.knots)
    fit = _fit_fast if task.solver == "fast" else _fit_exact
    pixels, summary = fit(task, tiles, bins)
    return {"pixels": pixels, **summary._asdict()}


def _fit_exact(task: _Task, tiles: Sequence[Array], bins: AngleBins) -> tuple[Array, Summary]:
    observation, settings = task.observation, task.observation.settings
    pixels = np.concatenate(tiles)
    rows, columns = np.divmod(pixels, observation.shape[1])
    pixels = pixels[np.lexsort([np.where(rows % 2, -columns, columns), rows])]  # back and forth
    predictors = [masks.predictors(pixel, observation.usable, settings.radii) for pixel in pixels]
    signals = task.hypotheses.curves(pixels, observation.parang)
    banned = task.banned(signals)
    if settings.regressor is None:
        used, row_of = _columns([pixels, *predictors], observation.usable.size)
        rows_of = [row_of[own] for own in predictors]
        series, model = task.series(used), task.model
        residuals = exact_residuals(
            series, row_of[pixels], rows_of, signals, banned, model, stop_if_cancelled
        )
    else:
        from ..ridge.any_regressor import regressor_residuals

        def fit(own: Array, y: Array, curves: Array, out: Array) -> Array:
            series, ending = task.series(own), (task.model, stop_if_cancelled)
            return regressor_residuals(settings.regressor, series, y, curves, out, *ending)

        residuals = np.array(list(map(fit, predictors, task.series(pixels), signals, banned)))
    return pixels, summarise(residuals, task.hypotheses.curves(pixels, bins.knots), bins)


def _fit_fast(task: _Task, tiles: Sequence[Array], bins: AngleBins) -> tuple[Array, Summary]:
    observation = task.observation
    pairs = [pair for tile in tiles for pair in _with_predictors(tile, observation)]
    pixels = np.concatenate([tile for tile, _ in pairs])
    used, column_of = _columns([pixels, *(own for _, own in pairs)], observation.usable.size)
    conditions = len(used) + np.arange(observation.conditions.shape[1])
    prepared = []
    for tile, own in pairs:
        curves = task.hypotheses.curves(tile, bins.knots)
        columns = np.concatenate([column_of[own], conditions])
        prepared.append(TileColumns(column_of[tile], columns, curves, task.banned(curves, bins)))

    n_train = len(observation.target) * (1 - 1 / task.model.n_splits)
    if n_train > max(len(tile.predictors) for tile in prepared) + 2:
        return pixels, fit_long(
            lambda frames: task.read(used, frames), prepared, bins, task.model, stop_if_cancelled
        )
    series, hats, parts = task.series(used), bins.hats.toarray(), []
    scores = standardize(series, np.arange(series.shape[1]))
    for one in prepared:
        stop_if_cancelled()
        residuals = fast_residuals(
            scores[one.predictors], series[one.targets], hats, one.curves, one.banned, task.model
        )
        parts.append(summarise(residuals, one.curves, bins))
    return pixels, Summary(*(np.concatenate(part) for part in zip(*parts, strict=True)))


def _with_predictors(tile: Array, observation: Frames) -> list[tuple[Array, Array]]:
    """Pair a tile with its predictors; where sharing leaves none, each pixel goes alone."""
    usable, radii = observation.usable, observation.settings.radii
    shared = masks.predictors(tile, usable, radii)
    if len(shared):
        return [(tile, shared)]
    return [(pixel, masks.predictors(pixel, usable, radii)) for pixel in tile[:, None]]


def _columns(pixel_lists: Sequence[Array], n_pixels: int) -> tuple[Array, Array]:
    """Return the pixels that occur in any list, and each pixel's place among them."""
    occurs = np.zeros(n_pixels, dtype=bool)
    for pixels in pixel_lists:
        occurs[pixels] = True
    return np.flatnonzero(occurs), np.cumsum(occurs) - 1
