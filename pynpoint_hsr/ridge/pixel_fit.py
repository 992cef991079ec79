"""Choose the penalty of every model of one pixel and fold, and predict the held-out frames.

A *form* is the kernel K of the training frames as (T's diagonal, its off-diagonal, Q, Q times the
kernel with the held-out frames, lift), where K + lift 11ᵀ / n = Qᵀ T Q. With a lift of zero, Q
spans only the predictors and K is zero on the rest. W is (K + αI)⁻¹ without the constant vector,
which is the unpenalised intercept.
"""

import numpy as np

from ..core.compiling import compiled
from ..core.lapack import gram, multiply, product
from ..core.types import Array
from . import loo, tridiagonal
from .model import MASK_LEVEL, MIN_KEPT

Form = tuple[Array, Array, Array, Array, float]


@compiled(error_model="numpy")
def predict_noise(
    form: Form,
    y: Array,
    curves: Array,
    conditions: Array,
    banned: Array,
    masking: bool,
    search: tuple[Array, Array],
    noise: Array,
) -> None:
    """Fill ``noise``, (1 + hypotheses, held), with NaN where masking has no model.

    ``conditions`` are z-scores with the training frames first, and ``search`` is the penalties and
    their `loo.coarse_grid`. Masking needs a form with a lift.
    """
    (_, _, basis, transfer, _), alphas = form, search[0]
    n, k, n_models = len(y), len(conditions), len(curves)
    vectors = np.empty((k + 1 + n_models, n))  # the conditions, y, the light curves
    for v in range(len(vectors)):
        source = conditions[v, :n] if v < k else y if v == k else curves[v - k - 1]
        mean = source.sum() / n
        for t in range(n):
            vectors[v, t] = source[t] - mean
    factors = tridiagonal.factorize(form[0], form[1], alphas)
    best, weights = _choose(form, factors, vectors, curves, banned, masking, search)

    # Every model is plain ridge regression of y less its extra regressors.
    cleaned, means = np.empty((1 + n_models, n)), np.empty(1 + n_models)
    for h in range(1 + n_models):
        if weights[h, n + k] < 0:
            weights[h, :], best[h] = 0.0, best[0]
        for t in range(n):
            cleaned[h, t] = (
                y[t] - weights[h, t] - (weights[h, n + k] * curves[h - 1, t] if h else 0)
            )
        for c in range(k):
            for t in range(n):
                cleaned[h, t] -= weights[h, n + c] * conditions[c, t]
        means[h] = cleaned[h].sum() / n if best[h] >= 0 else np.nan
        for t in range(n):
            cleaned[h, t] -= means[h] if best[h] >= 0 else 0.0
        best[h] = max(best[h], 0)
    projected = product(cleaned, basis, np.int64(1))
    duals = tridiagonal.solve(factors[0], factors[1], projected, np.arange(1 + n_models), best)
    predicted = product(duals, transfer, np.int64(0))
    for h in range(1 + n_models):
        for t in range(noise.shape[1]):
            noise[h, t] = means[h] + predicted[h, t]
        for c in range(k):
            for t in range(noise.shape[1]):
                noise[h, t] += weights[h, n + c] * conditions[c, n + t]


@compiled(error_model="numpy")
def _choose(
    form: Form,
    factors: tuple[Array, Array],
    vectors: Array,
    curves: Array,
    banned: Array,
    masking: bool,
    search: tuple[Array, Array],
) -> tuple[Array, Array]:
    """Return each model's best α (-1 for no model) and its extra regressors' weights, by slot.

    Model 0 is the vanilla one, which has none.
    """
    (alphas, coarse), basis, lift = search, form[2], form[4]
    n_models, n = curves.shape
    k, n_alphas = len(vectors) - n_models - 1, len(alphas)
    slots, counts = _slots(curves, banned, masking)
    projected = product(vectors, basis, np.int64(1))
    which = np.empty(n_alphas * (k + 1 + n_models), np.int64)
    at = np.empty_like(which)
    # W's diagonal and W times the conditions and y are made when an α is first tried.
    shared, diagonals = np.empty((n_alphas, k + 1, n)), np.empty((n_alphas, n))
    known = np.zeros(n_alphas, np.bool_)

    scores = np.full((1 + n_models, n_alphas), np.nan)
    best, weights = np.full(1 + n_models, -1), np.zeros((1 + n_models, n + k + 1))
    wanted = np.zeros((1 + n_models, n_alphas), np.bool_)
    for h in range(1 + n_models):
        for a in range(n_alphas):
            wanted[h, a] = coarse[a] and counts[h] > 0
    if lift and not masking:
        # An amplitude that is negative at every α means the vanilla model, with no search.
        every = np.full(n_alphas, k), np.arange(n_alphas)
        solved = tridiagonal.solve(factors[0], factors[1], projected, every[0], every[1])
        overlaps = product(projected, solved, np.int64(1))
        for h in range(1, 1 + n_models):
            if counts[h] == 2 and overlaps[k + h].max() < 0:
                wanted[h, :], weights[h, n + k] = False, -1.0
    size = counts.max()
    work, lower, spare = np.empty((size, n)), np.empty((size, size)), np.empty((3, n + size))
    dense, root = np.empty((k + 2, n)), np.empty((n if masking else 0, n))
    inverse = np.empty_like(root)
    for t in range(n):
        dense[k + 1, t] = vectors[k, t]
        for c in range(k):
            dense[c, t] = vectors[c, t]
    models = np.empty(n_alphas * (1 + n_models), np.int64)
    while True:
        n_pairs = n_rows = 0
        for a in range(n_alphas):
            for h in range(1 + n_models):
                if wanted[h, a]:
                    models[n_pairs] = a * (1 + n_models) + h
                    n_pairs += 1
                    for v in range(0 if known[a] else k + 1):
                        at[n_rows], which[n_rows] = a, v
                        n_rows += 1
                    known[a] = True
                    if h and not masking:
                        at[n_rows], which[n_rows] = a, k + h
                        n_rows += 1
        if n_pairs == 0:
            return best, weights
        rows = _times(form, factors, alphas, vectors, projected, which[:n_rows], at[:n_rows])
        p, ready, last = 0, -1, 0
        for pair in models[:n_pairs]:
            a, h = divmod(pair, 1 + n_models)
            if p < n_rows and at[p] == a and which[p] == 0:
                for v in range(k + 1):
                    for t in range(n):
                        shared[a, v, t] = rows[p + v, t]
                p += k + 1
                _diagonal(form, factors[0][a], factors[1][a], alphas[a], diagonals[a])
            if masking and h and a != ready:
                tridiagonal.inverse_root(factors[0][a], factors[1][a], basis, root)
                _masked_rows(root, slots, counts, wanted[:, a].copy(), inverse)
                ready, last = a, 0
            m, plain = counts[h], counts[h] == 2 and not masking
            if plain:
                score, amplitude = loo.fit_signal(
                    rows[p], shared[a, k], vectors[k + h], diagonals[a]
                )
            else:
                amplitude, constant = 0.0, 1 / (n * (lift + alphas[a]))
                done = 0  # the frames that the last model at this α dropped too
                while slots[h, done] < n and slots[h, done] == slots[last, done]:
                    done += 1
                last = h
                for j in range(done, m):
                    slot = slots[h, j]
                    if slot < n:
                        for t in range(n):
                            work[j, t] = inverse[slot, t] - constant
                    elif slot == n + k:
                        for t in range(n):
                            work[j, t], dense[k, t] = rows[p, t], vectors[k + h, t]
                    else:
                        for t in range(n):
                            work[j, t] = shared[a, min(slot - n, k), t]
                own = slots[h, :m]
                score = loo.eliminate(work[:m], own, done, dense, diagonals[a], lower, spare)
            p += h > 0 and not masking
            scores[h, a], rival = (np.inf if np.isnan(score) else score), best[h]
            if rival < 0 or score < scores[h, rival] or (score == scores[h, rival] and a < rival):
                best[h], weights[h, n + k] = a, amplitude
                if not plain:
                    loo.weights(lower, slots[h, :m], weights[h])
        wanted = loo.refine(scores)


@compiled()
def _slots(curves: Array, banned: Array, masking: bool) -> tuple[Array, Array]:
    """List each model's extra regressors and then y, for `loo.eliminate`; none for no model."""
    (n_models, n), k = curves.shape, banned.shape[1]
    slots, counts = np.empty((1 + n_models, n + k + 2), np.int64), np.zeros(1 + n_models, np.int64)
    for h in range(1 + n_models):
        m = _dropped_frames(curves, h - 1, slots[h]) if masking and h else 0
        if n - m < max(MIN_KEPT * n, 2):
            continue
        for c in range(k + 2):
            slots[h, m] = n + c
            m += c > k or (h > 0 and (banned[h - 1, c] if c < k else not masking))
        counts[h] = m
    return slots, counts


@compiled()
def _dropped_frames(curves: Array, h: int, out: Array) -> int:
    """List the frames that hypothesis ``h`` masks, and return their number.

    Those that its whole group of 16, 8, 4 or 2 hypotheses masks come first, so that neighbours'
    lists start alike and `loo.eliminate` can go on from the one before.
    """
    listed, m = np.zeros(curves.shape[1], np.bool_), 0
    for size in (16, 8, 4, 2, 1):
        first = h - h % size
        for t in range(len(listed)):
            common = not listed[t]
            for other in range(first, min(first + size, len(curves))):
                common = common and curves[other, t] >= MASK_LEVEL
                if not common:
                    break
            if common:
                out[m], listed[t] = t, True
                m += 1
    return m


@compiled()
def _times(
    form: Form,
    factors: tuple[Array, Array],
    alphas: Array,
    vectors: Array,
    projected: Array,
    which: Array,
    at: Array,
) -> Array:
    """Return W times the vectors ``which``, each at its own α."""
    solved = tridiagonal.solve(factors[0], factors[1], projected, which, at)
    rows = np.empty((len(which), vectors.shape[1]))
    partial = form[4] == 0  # then W is 1 / α outside the span of Q
    for p in range(len(which) if partial else 0):
        for r in range(solved.shape[1]):
            solved[p, r] -= projected[which[p], r] / alphas[at[p]]
        for t in range(rows.shape[1]):
            rows[p, t] = vectors[which[p], t] / alphas[at[p]]
    multiply(solved, form[2], rows, (0, 0, solved.shape[1]), (1.0, 1.0 if partial else 0.0))
    return rows


@compiled()
def _diagonal(form: Form, lower: Array, inverse: Array, alpha: float, out: Array) -> None:
    """Set ``out`` to W's diagonal, from the factors of one α."""
    basis, lift = form[2], form[4]
    n = len(out)
    for t in range(n):
        out[t] = (0.0 if lift else 1 / alpha) - 1 / (n * (lift + alpha))
    for r in range(0 if lift else len(basis)):
        for t in range(n):
            out[t] -= basis[r, t] ** 2 / alpha
    tridiagonal.add_inverse_diagonal(lower, inverse, basis, out)


@compiled()
def _masked_rows(root: Array, slots: Array, counts: Array, models: Array, out: Array) -> None:
    """Fill in those rows of rootᵀ @ root that belong to a frame which one of ``models`` drops."""
    n = len(root)
    needed = np.zeros(n, np.bool_)
    for h in range(len(models)):
        for slot in slots[h, : counts[h] if models[h] else 0]:
            if slot < n:
                needed[slot] = True
    frames = np.nonzero(needed)[0]
    if len(frames) > 0.6 * n:
        gram(root, out)
        for t in range(n):
            for u in range(t):
                out[t, u] = out[u, t]
        return
    columns, rows = np.empty((n, len(frames))), np.empty((len(frames), n))
    for r in range(n):
        for j in range(len(frames)):
            columns[r, j] = root[r, frames[j]]
    multiply(columns, root, rows, (1, 0, n), (1.0, 0.0))
    for j in range(len(frames)):
        for t in range(n):
            out[frames[j], t] = rows[j, t]
