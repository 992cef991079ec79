"""Reduce a symmetric matrix to tridiagonal form, and solve with it for many shifts.

This is the first third of an eigendecomposition, and all that ridge regression needs of one.
"""

import ctypes
from collections.abc import Callable

import numba
import numpy as np
from numba.extending import get_cython_function_address

from .types import Array


def _lapack(name: str, n_arguments: int) -> Callable[..., None]:
    """Return SciPy's LAPACK routine in a form that lets other threads run meanwhile."""
    address = get_cython_function_address("scipy.linalg.cython_lapack", name)
    return ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * n_arguments)(address)


_DSYTRD, _DORGTR = _lapack("dsytrd", 10), _lapack("dorgtr", 8)
_BLOCK = 8


def reduce(matrix: Array) -> tuple[Array, Array, Array]:
    """Return the diagonal and off-diagonal of T, and the orthogonal Q, of ``matrix`` = Qᵀ T Q."""
    basis = np.array(matrix, dtype=np.float64, order="C")
    n = len(basis)
    diagonal, beside, factors = np.zeros((3, n))
    work = np.empty(_BLOCK * n)
    size, room, status = (ctypes.byref(ctypes.c_int(value)) for value in (n, len(work), 0))
    a, d, e, tau, scratch = (x.ctypes.data for x in (basis, diagonal, beside, factors, work))
    _DSYTRD(b"L", size, a, size, d, e, tau, scratch, room, status)
    _DORGTR(b"L", size, a, size, tau, scratch, room, status)
    return diagonal, beside, basis


@numba.njit(nogil=True, cache=True, error_model="numpy")
def factorize(diagonal: Array, beside: Array, alphas: Array) -> tuple[Array, Array]:
    """Return L's subdiagonal and 1 / D of T + αI = L D Lᵀ, as (α, n). T is semi-definite."""
    lower = np.zeros((len(alphas), len(diagonal)))
    inverse = np.empty_like(lower)
    for k in range(len(diagonal)):
        for a in range(len(alphas)):
            pivot = diagonal[k] + alphas[a]
            if k:
                lower[a, k] = beside[k - 1] * inverse[a, k - 1]
                pivot -= lower[a, k] * beside[k - 1]
            inverse[a, k] = 1 / max(pivot, alphas[a])
    return lower, inverse


@numba.njit(nogil=True, cache=True, fastmath={"contract"})
def solve(lower: Array, inverse: Array, right: Array, which: Array, shifts: Array) -> Array:
    """Return the rows (T + α[shifts[i]] I)⁻¹ right[which[i]]."""
    n, last = right.shape[1], len(which) - 1
    result = np.empty((len(which), n))
    # Each step waits for the one before, so two rows go at a time.
    for i in range(0, len(which), 2):
        j = min(i + 1, last)
        a, b, g, h, u, v = shifts[i], shifts[j], which[i], which[j], 0.0, 0.0
        for k in range(n):
            u, v = right[g, k] - lower[a, k] * u, right[h, k] - lower[b, k] * v
            result[i, k], result[j, k] = u * inverse[a, k], v * inverse[b, k]
        u, v = result[i, n - 1], result[j, n - 1]
        for k in range(n - 2, -1, -1):
            u, v = result[i, k] - lower[a, k + 1] * u, result[j, k] - lower[b, k + 1] * v
            result[i, k], result[j, k] = u, v
    return result


@numba.njit(nogil=True, cache=True, fastmath={"contract"})
def inverse_diagonals(lower: Array, inverse: Array, basis: Array) -> Array:
    """Return the (α, n) diagonals of Qᵀ (T + αI)⁻¹ Q."""
    n = len(basis)
    result, rows = np.zeros((len(lower), n)), np.zeros((len(lower), n))
    for a in range(len(lower)):
        for k in range(n):
            factor, weight = lower[a, k], inverse[a, k]
            for t in range(n):
                value = basis[k, t] - factor * rows[a, t]
                rows[a, t] = value
                result[a, t] += weight * value * value
    return result


@numba.njit(nogil=True, cache=True, fastmath={"contract"})
def inverse_root(lower: Array, inverse: Array, basis: Array) -> Array:
    """Return G with GᵀG = Qᵀ (T + αI)⁻¹ Q, for the factors of one α."""
    n = len(basis)
    root, row = np.empty((n, n)), np.zeros(n)
    for k in range(n):
        factor, weight = lower[k], np.sqrt(inverse[k])
        for t in range(n):
            row[t] = basis[k, t] - factor * row[t]
            root[k, t] = weight * row[t]
    return root
