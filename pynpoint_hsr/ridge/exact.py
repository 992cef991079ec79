"""The exact solver: all hypotheses and penalties of a pixel and fold from one decomposition."""

from collections.abc import Callable, Sequence

import numpy as np

from ..core.compiling import compiled
from ..core.lapack import multiply, product, tridiagonalize
from ..core.types import Array
from . import loo
from .model import MIN_KEPT, Model, folds, held_out_residuals, masked, nonzero_eigh, standardize
from .pixel_fit import predict_noise


def exact_residuals(
    series: Array,
    targets: Array,
    predictors: Sequence[Array],
    signals: Array,
    banned: Array,
    model: Model,
    between_steps: Callable[[], None] = lambda: None,
) -> Array:
    """Return ``RidgeCV``'s (targets, 1 + hypotheses, frames) residuals; NaN for no model.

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
    """
    n_rows, n_frames = series.shape
    first_condition = n_rows - banned.shape[2]
    wanted = np.zeros((len(targets), n_rows), dtype=bool)
    wanted[:, first_condition:] = True
    for row, own in zip(wanted, predictors, strict=True):
        row[own] = True
    banned, alphas = np.array(banned, order="C"), np.array(model.alphas, dtype=float)
    search = alphas, loo.coarse_grid(alphas)
    residuals = np.empty((len(targets), 1 + signals.shape[1], n_frames))
    for train, held in folds(n_frames, model.n_splits):
        between_steps()
        scores = standardize(series, train)
        conditions = scores[first_condition:]
        y, curves = series[targets].take(train, axis=1), signals.take(train, axis=2)
        # Masking reads single elements of W, which pays for a larger decomposition.
        if len(train) <= wanted.sum(axis=1).max() * (2 if model.masking else 1):
            noise = _by_kernel(scores, wanted, y, curves, conditions, banned, model.masking, search)
        else:
            noise = np.empty((*residuals.shape[:2], len(held)))
            for i, own in enumerate(wanted):
                between_steps()
                fit = _refit_masked if model.masking else _by_covariance
                noise[i] = fit(scores[own], y[i], curves[i], banned[i], search)
        residuals[..., held] = held_out_residuals(series[targets][:, held], noise)
    return residuals


@compiled()
def _by_kernel(
    scores: Array,
    wanted: Array,
    y: Array,
    curves: Array,
    conditions: Array,
    banned: Array,
    masking: bool,
    search: tuple[Array, Array],
) -> Array:
    """Predict a fold of each target in turn, updating the kernel as its predictors change."""
    (n_rows, n_frames), n = scores.shape, y.shape[1]
    noise = np.empty((len(y), 1 + curves.shape[1], n_frames - n))
    kernel, to_held, basis = np.zeros((n, n_frames)), np.empty((n, n_frames - n)), np.empty((n, n))
    rows = np.empty((n_rows, n_frames))
    for i in range(len(y)):
        for sign in (1.0, -1.0):
            count = 0
            for p in range(n_rows):
                before = i > 0 and wanted[i - 1, p]
                if wanted[i, p] != before and before == (sign < 0):
                    for t in range(n_frames):
                        rows[count, t] = scores[p, t]
                    count += 1
            multiply(rows, rows, kernel, (1, 0, count), (sign, 1.0))
        # The constant vector gets an ordinary eigenvalue, so that taking it out loses no digits.
        lift = 1.0
        for t in range(n):
            lift += kernel[t, t] / n
        for t in range(n):
            for u in range(n):
                basis[t, u] = kernel[t, u] + lift / n
            for u in range(n, n_frames):
                to_held[t, u - n] = kernel[t, u]
        diagonal, beside = tridiagonalize(basis)
        form = diagonal, beside, basis, product(basis, to_held, np.int64(0)), lift
        predict_noise(form, y[i], curves[i], conditions, banned[i], masking, search, noise[i])
    return noise


def _by_covariance(
    scores: Array, y: Array, curves: Array, banned: Array, search: tuple[Array, Array]
) -> Array:
    """Predict a fold by signal fitting, from the predictors' covariance and not the kernel."""
    n = len(y)
    train, held = scores[:, :n], scores[:, n:]
    values, vectors = nonzero_eigh(train @ train.T)
    root = np.sqrt(values)[:, None]
    form = values, np.zeros_like(values), vectors @ train / root, vectors @ held * root, 0.0
    noise = np.empty((1 + len(curves), held.shape[1]))
    conditions = np.array(scores[len(scores) - banned.shape[1] :], order="C")
    predict_noise(form, y, curves, conditions, banned, False, search, noise)
    return noise


def _refit_masked(
    scores: Array, y: Array, curves: Array, banned: Array, search: tuple[Array, Array]
) -> Array:
    """Mask by fitting the kept frames anew, which is cheaper where frames far outnumber pixels."""
    n, k = len(y), banned.shape[1]
    noise = np.full((1 + len(curves), scores.shape[1] - n), np.nan)
    kept = np.vstack([np.ones(n, dtype=bool), ~masked(curves)])
    allowed = np.ones((len(kept), len(scores)), dtype=bool)
    allowed[1:, len(scores) - k :] = ~banned
    for h in np.flatnonzero(kept.sum(axis=1) >= max(MIN_KEPT * n, 2)):
        train, held = scores[allowed[h], :n][:, kept[h]], scores[allowed[h], n:]
        centred = np.hstack([train, held]) - train.mean(axis=1, keepdims=True)
        no_curves, no_bans = np.empty((0, train.shape[1])), np.empty((0, 0), dtype=bool)
        noise[h] = _by_covariance(centred, y[kept[h]], no_curves, no_bans, search)
    return noise
