"""The exact solver: all hypotheses and penalties of a pixel and fold from one decomposition."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from . import loo
from .model import MASK_LEVEL, MIN_KEPT, Model, centred_eigh, folds, nonzero_eigh, standardize
from .types import Array

_INVERSE_VALUES = 1 << 19  # the most elements of W held at a time


@dataclass(frozen=True)
class _Spectrum:
    """K = Uᵀ diag(λ) U on the training frames, and U K for the held-out frames.

    U is ``complete`` if it spans all but the constant vector; else K is zero on the rest.
    """

    values: Array
    vectors: Array
    transfer: Array
    complete: bool

    @classmethod
    def from_kernel(cls, kernel: Array) -> "_Spectrum":
        n = len(kernel)
        values, vectors = centred_eigh(kernel[:, :n])
        return cls(values, vectors, vectors @ kernel[:, n:], True)

    @classmethod
    def from_scores(cls, train: Array, held: Array) -> "_Spectrum":
        if train.shape[1] <= len(train):
            return cls.from_kernel(train.T @ np.hstack([train, held]))
        values, vectors = nonzero_eigh(train @ train.T)
        root = np.sqrt(values)[:, None]
        return cls(values, vectors @ train / root, vectors @ held * root, False)

    def predict(self, targets: Array, alphas: Array) -> Array:
        """Return the ridge predictions of each row of ``targets``, each with its own penalty."""
        mean = targets.mean(axis=1, keepdims=True)
        dual = (targets - mean) @ self.vectors.T / (self.values + alphas[:, None])
        return mean + dual @ self.transfer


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
                spectrum = _Spectrum.from_kernel(kernel)
                noise = _fit(spectrum, y, curves, conditions, banned[i], model, coarse)
            elif model.masking:
                noise = _refit_masked(scores[wanted], y, curves, banned[i], model, coarse)
            else:
                spectrum = _Spectrum.from_scores(scores[wanted, :n], scores[wanted, n:])
                noise = _fit(spectrum, y, curves, conditions, banned[i], model, coarse)
            residuals[i][:, held] = series[target, held] - noise
    return residuals


def _slide(kernel: Array, scores: Array, old: Array, new: Array, n_train: int) -> Array:
    """Return the (training, all) frames' kernel for the rows ``new``, given that for ``old``."""
    changed = np.flatnonzero(old != new)
    if len(changed) >= new.sum():
        rows = scores[new]
        return rows[:, :n_train].T @ rows
    rows = scores[changed]
    sign = np.where(new[changed], 1.0, -1.0)[:, None]
    return kernel + (sign * rows[:, :n_train]).T @ rows


def _fit(
    spectrum: _Spectrum,
    y: Array,
    curves: Array,
    conditions: Array,
    banned: Array,
    model: Model,
    coarse: Array,
) -> Array:
    """Return the held-out noise predictions, (1 + hypotheses, held), of one pixel and fold."""
    alphas, basis = model.alphas, spectrum.vectors
    n, k, n_models = len(y), len(conditions), len(curves)
    gains, floors = 1 / (spectrum.values + alphas[:, None]), np.zeros(len(alphas))
    if not spectrum.complete:
        floors = 1 / alphas
        gains = gains * -spectrum.values / alphas[:, None]

    vectors = np.vstack([conditions[:, :n], y - y.mean()])
    rows = ((vectors @ basis.T) * gains[:, None]).reshape(len(alphas) * (k + 1), -1) @ basis
    rows = rows.reshape(len(alphas), k + 1, n)
    diagonals = gains @ basis**2
    if not spectrum.complete:
        rows += floors[:, None, None] * vectors
        diagonals += floors[:, None] * (1 - 1 / n)
    vanilla = np.argmin(np.sum((rows[:, k] / diagonals) ** 2, axis=1))

    dropped = (curves >= MASK_LEVEL) & model.masking
    valid = n - dropped.sum(axis=1) >= max(MIN_KEPT * n, 2)
    signals = np.empty((0, n)) if model.masking else curves - curves.mean(axis=1, keepdims=True)
    projected = signals @ basis.T
    scores = np.full((n_models, len(alphas)), np.nan)
    best, weights = np.full(n_models, -1), np.zeros((n_models, n + k + 1))
    wanted = valid[:, None] & coarse
    while wanted.any():
        due = np.flatnonzero(wanted.any(axis=0))
        step = max(1, _INVERSE_VALUES // n**2) if model.masking else len(due)
        for chunk in (due[i : i + step] for i in range(0, len(due), step)):
            place, which = np.nonzero(wanted.T[chunk])
            pairs = np.stack([which, chunk[place], place], axis=1)
            signal_rows, inverses = np.empty((0, n)), np.empty((0, n, n))
            if model.masking:
                inverses = np.empty((len(chunk), n, n))
                for inverse, gain in zip(inverses, gains[chunk], strict=True):
                    root = basis * np.sqrt(gain)[:, None]
                    np.matmul(root.T, root, out=inverse)
            else:
                signal_rows = (projected[which] * gains[pairs[:, 1]]) @ basis
                if not spectrum.complete:
                    signal_rows += floors[pairs[:, 1], None] * signals[which]
            loo.evaluate(
                *(pairs, vectors, rows, diagonals, banned, signals, signal_rows),
                *(dropped, inverses, scores, best, weights),
            )
        wanted = loo.refine(scores)

    negative = weights[:, -1] < 0
    weights[negative], best[negative] = 0, vanilla
    cleaned = y - weights[:, :n] - weights[:, n:-1] @ conditions[:, :n] - weights[:, -1:] * curves
    noise = spectrum.predict(np.vstack([y, cleaned]), alphas[np.append(vanilla, best)])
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
        spectrum = _Spectrum.from_scores(train - mean, scores[allowed[h], n:] - mean)
        m = train.shape[1]
        no_curves, no_conditions = np.empty((0, m)), np.empty((0, m + noise.shape[1]))
        noise[h] = _fit(spectrum, y[kept[h]], no_curves, no_conditions, banned[:0], model, coarse)
    return noise
