"""Leave-one-out errors of ridge models that differ from one shared model by a few regressors.

With W = (K + αI)⁻¹, a further regressor v of penalty π turns W into W - Wv(Wv)ᵀ / (vᵀWv + π).
One elimination therefore serves three purposes: the light curve is a regressor with π = 1e-6,
a dropped frame is a unit vector with π = 0, and π = -1 takes a condition back out of K.
"""

import numpy as np

from ..core.compiling import compiled
from ..core.lapack import multiply
from ..core.types import Array
from .model import SIGNAL_SCALE

_SIGNAL_PENALTY = SIGNAL_SCALE**-2
# The error is analytic in log α within a strip of half-width π, so samples this many decades
# apart fix its shape to about 1e-4, and only the neighbourhood of their minima needs more.
_COARSE_STEP = 0.4
_PANEL = 8  # rows that are reduced by one matrix product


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


@compiled()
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


@compiled(fastmath={"reassoc", "contract"}, error_model="numpy")
def eliminate(
    work: Array,
    slots: Array,
    done: int,
    dense: Array,
    shared_diagonal: Array,
    lower: Array,
    spare: Array,
) -> float:
    """Add regressors to the shared model, and return its summed squared leave-one-out error.

    Parameters
    ----------
    work
        (m + 1, n) W times each regressor, and then W y. It is overwritten.
    slots
        (m + 1,) what each row stands for: frame t is t, and row k of ``dense`` is n + k.
    done
        How many leading rows the last call has eliminated already, with the same W and room.
    dense
        The conditions, the light curve and y, as rows.
    shared_diagonal
        W's diagonal.
    lower, spare
        Room of at least (m + 1, m + 1) and (3, n + m). The first gets the input of `weights`.
    """
    m, n = len(work) - 1, work.shape[1]
    row, diagonal, pivots = spare[0, :n], spare[1, :n], spare[2]
    for t in range(n):
        diagonal[t] = shared_diagonal[t]
    for j in range(done):
        pivot = pivots[j]
        for t in range(n):
            diagonal[t] -= work[j, t] * work[j, t] * pivot
    for start in range(done, m + 1, _PANEL):
        stop = min(start + _PANEL, m + 1)
        for j in range(start, stop):
            slot = slots[j]
            if slot < n:
                for i in range(start):
                    lower[j, i] = work[i, slot] * pivots[i]
            else:
                for i in range(start):
                    lower[j, i] = _dot(work, i, dense, slot - n) * pivots[i]
        if start:
            multiply(lower[start:stop], work, work[start:stop], (0, 0, start), (-1.0, 1.0))
        for j in range(start, stop):
            slot = slots[j]
            for i in range(start, j):
                overlap = work[i, slot] if slot < n else _dot(work, i, dense, slot - n)
                lower[j, i] = overlap * pivots[i]
            for t in range(n):
                row[t] = work[j, t]
            for i in range(start, j, 4):  # four rows at a time; any beyond j count as zero
                a, b = lower[j, i], lower[j, i + 1] if i + 1 < j else 0.0
                c, d = lower[j, i + 2] if i + 2 < j else 0.0, lower[j, i + 3] if i + 3 < j else 0.0
                p, q, r = min(i + 1, j), min(i + 2, j), min(i + 3, j)
                for t in range(n):
                    row[t] -= a * work[i, t] + b * work[p, t] + c * work[q, t] + d * work[r, t]
            if j < m:
                penalty = _SIGNAL_PENALTY if slot == n + len(dense) - 2 else -1.0
                own = row[slot] if slot < n else _dot(spare, np.int64(0), dense, slot - n) + penalty
                pivots[j] = pivot = 1 / own
                for t in range(n):
                    work[j, t] = row[t]
                    diagonal[t] -= row[t] * row[t] * pivot
    for j in range(m):
        if slots[j] < n:
            row[slots[j]], diagonal[slots[j]] = 0.0, 1.0
    score = 0.0
    for t in range(n):
        score += (row[t] / diagonal[t]) ** 2
    return score


@compiled(fastmath={"reassoc", "contract"}, error_model="numpy")
def fit_signal(w_s: Array, w_y: Array, s: Array, diagonal: Array) -> tuple[float, float]:
    """Return the error and the amplitude: `eliminate` for the common case of s alone."""
    q, overlap, score = _SIGNAL_PENALTY, 0.0, 0.0
    for t in range(len(s)):
        q += s[t] * w_s[t]
        overlap += s[t] * w_y[t]
    amplitude, pivot = overlap / q, 1 / q
    for t in range(len(s)):
        score += ((w_y[t] - amplitude * w_s[t]) / (diagonal[t] - w_s[t] * w_s[t] * pivot)) ** 2
    return score, amplitude


@compiled()
def weights(lower: Array, slots: Array, out: Array) -> None:
    """Write the weight of each regressor of the last `eliminate` to its slot."""
    m = len(slots) - 1
    for j in range(m - 1, -1, -1):
        out[slots[j]] = weight = lower[m, j]
        for i in range(j):
            lower[m, i] -= lower[j, i] * weight


@compiled(fastmath={"reassoc", "contract"})
def _dot(rows: Array, i: int | np.int64, dense: Array, k: int) -> float:
    total = 0.0
    for t in range(dense.shape[1]):
        total += rows[i, t] * dense[k, t]
    return total
