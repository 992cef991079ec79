"""Leave-one-out errors of ridge models that differ from one shared model by a few regressors.

With W = (K + αI)⁻¹, a further regressor v of penalty π turns W into W - Wv(Wv)ᵀ / (vᵀWv + π).
One elimination therefore serves three purposes: the light curve is a regressor with π = 1e-6,
a dropped frame is a unit vector with π = 0, and π = -1 takes a condition back out of K.
"""

import numba
import numpy as np

from .model import SIGNAL_SCALE
from .types import Array

_SIGNAL_PENALTY = SIGNAL_SCALE**-2
# The error is analytic in log α within a strip of half-width π, so samples this many decades
# apart fix its shape to about 1e-4, and only the neighbourhood of their minima needs more.
_COARSE_STEP = 0.4


def coarse_grid(alphas: Array) -> Array:
    """Return a mask of the sorted penalties at which the search starts."""
    decades = np.log10(alphas)
    chosen = np.zeros(len(alphas), dtype=bool)
    chosen[[0, -1]] = True
    last = decades[0]
    for j in range(1, len(alphas) - 1):
        if decades[j + 1] - last > _COARSE_STEP + 1e-9:
            chosen[j], last = True, decades[j]
    return chosen


@numba.njit(nogil=True, cache=True)
def refine(scores: Array) -> Array:
    """Return the (model, α) to try next: halfway to both neighbours of every local minimum.

    ``scores`` is NaN where a penalty has not been tried.
    """
    n_models, n_alphas = scores.shape
    wanted = np.zeros((n_models, n_alphas), dtype=np.bool_)
    tried = np.empty(n_alphas, dtype=np.int64)
    for h in range(n_models):
        n = 0
        for j in range(n_alphas):
            if not np.isnan(scores[h, j]):
                tried[n] = j
                n += 1
        for k in range(n):
            left, j, right = tried[max(k - 1, 0)], tried[k], tried[min(k + 1, n - 1)]
            if scores[h, j] <= scores[h, left] and scores[h, j] <= scores[h, right]:
                wanted[h, (left + j) // 2] |= j - left > 1
                wanted[h, (j + right) // 2] |= right - j > 1
    return wanted


@numba.njit(nogil=True, cache=True, fastmath={"reassoc", "contract"}, error_model="numpy")
def evaluate(
    models: Array,
    penalties: Array,
    vectors: Array,
    vector_rows: Array,
    diagonals: Array,
    banned: Array,
    signals: Array,
    signal_rows: Array,
    dropped: Array,
    inverses: Array,
    scores: Array,
    best: Array,
    weights: Array,
) -> None:
    """Score (model, α) pairs, and keep the regressors' weights at each model's best α so far.

    Parameters
    ----------
    models, penalties
        The pairs' indices, sorted by α.
    vectors, vector_rows
        The conditions and then y, (k + 1, n); and W times them, (α, k + 1, n).
    diagonals
        (α, n) diagonal of W.
    banned
        (models, k) conditions to take out.
    signals, signal_rows
        For fitting, the light curves (models, n) and W times them (pairs, n). Else no rows.
    dropped, inverses
        For masking, (models, n) frames to drop and W at each distinct α. Else False and unused.
    scores, best, weights
        Updated: (models, α) errors; the best α index or -1; (models, n + k + 1) weights of the
        frames, the conditions and the light curve.
    """
    k, n = vectors.shape[0] - 1, vectors.shape[1]
    most = 0
    for h in range(len(dropped)):
        most = max(most, dropped[h].sum())
    size = most + k + 2
    work, lower = np.empty((size, n)), np.empty((size, size))
    pivots, slots = np.empty(size), np.empty(size, dtype=np.int64)
    row, diagonal = np.empty(n), np.empty(n)
    place = 0
    for p in range(len(models)):
        h, a = models[p], penalties[p]
        place += p > 0 and a != penalties[p - 1]
        m = 0
        for slot in range(0 if most else n, n + k + 1):
            if slot < n:
                used = dropped[h, slot]
            else:
                used = banned[h, slot - n] if slot < n + k else len(signals) > 0
            if used:
                slots[m] = slot
                m += 1
        for t in range(n):
            diagonal[t] = diagonals[a, t]
        for j in range(m + 1):
            slot = slots[j] if j < m else n + k + 1
            if slot < n:
                source, vector = inverses[place, slot], vectors[k]
            elif slot == n + k:
                source, vector = signal_rows[p], signals[h]
            else:
                source, vector = vector_rows[a, min(slot - n, k)], vectors[min(slot - n, k)]
            for t in range(n):
                row[t] = source[t]
            for i in range(j):
                lower[j, i] = (work[i, slot] if slot < n else _dot(work[i], vector)) * pivots[i]
            _subtract(row, work, lower[j], j)
            if j < m:
                penalty = _SIGNAL_PENALTY if slot == n + k else -1.0
                pivot = 1 / (row[slot] if slot < n else _dot(row, vector) + penalty)
                pivots[j] = pivot
                for t in range(n):
                    work[j, t] = row[t]
                    diagonal[t] -= row[t] * row[t] * pivot
        for j in range(m):
            if slots[j] < n:
                row[slots[j]], diagonal[slots[j]] = 0.0, 1.0
        score = 0.0
        for t in range(n):
            score += (row[t] / diagonal[t]) ** 2
        scores[h, a] = score
        rival = best[h]
        if rival < 0 or score < scores[h, rival] or (score == scores[h, rival] and a < rival):
            best[h] = a
            for j in range(m - 1, -1, -1):
                weights[h, slots[j]] = lower[m, j]
                for i in range(j):
                    lower[m, i] -= lower[j, i] * lower[m, j]


@numba.njit(inline="always", cache=True)
def _dot(a: Array, b: Array) -> float:
    total = 0.0
    for t in range(len(a)):
        total += a[t] * b[t]
    return total


@numba.njit(inline="always", cache=True)
def _subtract(row: Array, work: Array, factors: Array, count: int) -> None:
    """Take the first ``count`` rows of ``work`` off ``row``, four at a time for speed."""
    for i in range(0, count - 3, 4):
        a, b, c, d = factors[i], factors[i + 1], factors[i + 2], factors[i + 3]
        for t in range(len(row)):
            row[t] -= a * work[i, t] + b * work[i + 1, t] + c * work[i + 2, t] + d * work[i + 3, t]
    for i in range(count - count % 4, count):
        a = factors[i]
        for t in range(len(row)):
            row[t] -= a * work[i, t]
