"""The exact solver: all hypotheses and penalties of a pixel and fold from one decomposition."""

from collections.abc import Callable, Sequence

import numpy as np

from . import loo
from .model import MASK_LEVEL, MIN_KEPT, Model, folds, standardize
from .resolvent import KernelResolvent, Resolvent, resolvent_of
from .types import Array

_MATRIX_VALUES = 1 << 16  # elements of W made at a time, to stay in the cache


def exact_residuals(
    series: Array,
    targets: Array,
    predictors: Sequence[Array],
    signals: Array,
    banned: Array,
    model: Model,
    between_pixels: Callable[[], None] = lambda: None,
) -> Array:
    """Return the residuals of the vanilla model and of each hypothesis, as ``RidgeCV`` gives them.

    Parameters
    ----------
    series
        (rows, frames) time series of pixels, followed by those of the conditions.
    targets, predictors
        The row of each target, and the pixel rows that predict it. Neighbours should follow
        each other, since the kernel is updated from one target to the next.
    signals
        (targets, hypotheses, frames) light curves.
    banned
        (targets, hypotheses, conditions) conditions that a hypothesis may not use.

    Returns
    -------
    numpy.ndarray
        (targets, 1 + hypotheses, frames), NaN where masking has no model.
    """
    n_rows, n_frames = series.shape
    first_condition = n_rows - banned.shape[2]
    coarse = loo.coarse_grid(model.alphas)
    residuals = np.empty((len(targets), 1 + signals.shape[1], n_frames))
    for train, held in folds(n_frames, model.n_splits):
        n = len(train)
        scores = standardize(series, train)
        conditions = scores[first_condition:]
        kernel, in_kernel = np.zeros((0, 0)), np.zeros(n_rows, dtype=bool)
        for i, target in enumerate(targets):
            between_pixels()
            wanted = np.zeros(n_rows, dtype=bool)
            wanted[predictors[i]] = wanted[first_condition:] = True
            y, curves = series[target, train], signals[i].take(train, axis=1)
            # Masking reads single elements of W, which pays for a larger decomposition.
            if n <= wanted.sum() * (2 if model.masking else 1):
                kernel, in_kernel = _slide(kernel, scores, in_kernel, wanted, n), wanted
                resolvent: Resolvent = KernelResolvent(kernel, model.alphas)
                noise = _fit(resolvent, y, curves, conditions, banned[i], model, coarse)
            elif model.masking:
                noise = _refit_masked(scores[wanted], y, curves, banned[i], model, coarse)
            else:
                resolvent = resolvent_of(scores[wanted, :n], scores[wanted, n:], model.alphas)
                noise = _fit(resolvent, y, curves, conditions, banned[i], model, coarse)
            residuals[i][:, held] = series[target, held] - noise
    return residuals


def _slide(kernel: Array, scores: Array, old: Array, new: Array, n_train: int) -> Array:
    """Turn the (training, all) frames' kernel of the rows ``old`` into that of ``new``."""
    changed = np.flatnonzero(old != new)
    if len(changed) >= new.sum():
        rows = scores[new]
        return rows[:, :n_train].T @ rows
    rows = scores[changed]
    sign = np.where(new[changed], 1.0, -1.0)[:, None]
    kernel += (sign * rows[:, :n_train]).T @ rows
    return kernel


def _fit(
    resolvent: Resolvent,
    y: Array,
    curves: Array,
    conditions: Array,
    banned: Array,
    model: Model,
    coarse: Array,
) -> Array:
    """Return the held-out noise predictions, (1 + hypotheses, held), of one pixel and fold."""
    n, k, n_models, n_alphas = len(y), len(conditions), len(curves), len(model.alphas)
    vectors = np.concatenate([conditions[:, :n], (y - y.mean())[None]])
    penalty, vector = np.divmod(np.arange(n_alphas * (k + 1)), k + 1)
    rows = resolvent.times(resolvent.project(vectors), vector, penalty).reshape(n_alphas, k + 1, n)
    diagonals = resolvent.diagonals()
    vanilla = np.square(rows[:, k] / diagonals).sum(axis=1).argmin()

    dropped = (curves >= MASK_LEVEL) & model.masking
    valid = n - dropped.sum(axis=1) >= max(MIN_KEPT * n, 2)
    signals = np.empty((0, n)) if model.masking else curves - curves.mean(axis=1, keepdims=True)
    projected = resolvent.project(signals)
    scores = np.full((n_models, n_alphas), np.nan)
    best, weights = np.full(n_models, -1), np.zeros((n_models, n + k + 1))

    def evaluate(which: Array, at: Array, signal_rows: Array, matrices: Array) -> None:
        loo.evaluate(
            *(which, at, vectors, rows, diagonals, banned, signals, signal_rows),
            *(dropped, matrices, scores, best, weights),
        )

    wanted = valid[:, None] & coarse
    while wanted.any():
        at, which = np.divmod(np.flatnonzero(wanted.T), n_models)
        if model.masking and isinstance(resolvent, KernelResolvent):
            due, step = np.unique(at), max(1, _MATRIX_VALUES // n**2)
            for chunk in (due[i : i + step] for i in range(0, len(due), step)):
                part = slice(*np.searchsorted(at, [chunk[0], chunk[-1] + 1]))
                evaluate(which[part], at[part], signals, resolvent.matrices(chunk))
        else:
            evaluate(which, at, resolvent.times(projected, which, at), np.empty((0, n, n)))
        wanted = loo.refine(scores)

    negative = weights[:, -1] < 0
    weights[negative], best[negative] = 0, vanilla
    cleaned = y - (weights[:, :n] if model.masking else weights[:, -1:] * curves)
    if k:
        cleaned -= weights[:, n:-1] @ conditions[:, :n]
    cleaned = np.concatenate([y[None], cleaned])
    mean = cleaned.mean(axis=1, keepdims=True)
    noise = mean + resolvent.predict(cleaned - mean, np.concatenate([[vanilla], best]))
    if k:
        noise[1:] += weights[:, n:-1] @ conditions[:, n:]
    noise[1:][~valid] = np.nan
    return noise


def _refit_masked(
    scores: Array, y: Array, curves: Array, banned: Array, model: Model, coarse: Array
) -> Array:
    """Mask by fitting the kept frames anew, which is cheaper where frames far outnumber pixels."""
    n, k = len(y), banned.shape[1]
    noise = np.full((1 + len(curves), scores.shape[1] - n), np.nan)
    kept = np.vstack([np.ones(n, dtype=bool), curves < MASK_LEVEL])
    allowed = np.ones((len(kept), len(scores)), dtype=bool)
    allowed[1:, len(scores) - k :] = ~banned
    for h in np.flatnonzero(kept.sum(axis=1) >= max(MIN_KEPT * n, 2)):
        train = scores[allowed[h], :n][:, kept[h]]
        mean = train.mean(axis=1, keepdims=True)
        resolvent = resolvent_of(train - mean, scores[allowed[h], n:] - mean, model.alphas)
        m = train.shape[1]
        no_curves, no_conditions = np.empty((0, m)), np.empty((0, m + noise.shape[1]))
        noise[h] = _fit(resolvent, y[kept[h]], no_curves, no_conditions, banned[:0], model, coarse)
    return noise
