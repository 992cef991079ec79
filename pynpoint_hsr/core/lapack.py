"""SciPy's BLAS and LAPACK, callable from compiled code that can be cached. Arrays are C-ordered.

This is written by hand because numba offers neither a tridiagonal reduction nor a product that
adds to its output. SciPy's own wrappers cannot be called from a compiled loop, and block all other
threads while they run.
"""

from typing import Any

import llvmlite.binding
import numba
import numpy as np
from numba.extending import get_cython_function_address

from .compiling import compiled
from .types import Array

_BLOCK = 8  # fastest for matrices of a few hundred rows
_LOWER, _PLAIN, _TRANSPOSED, _VECTORS = b"LNTV"


def _routine(library: str, name: str, n_arguments: int) -> Any:
    address = get_cython_function_address(f"scipy.linalg.cython_{library}", name)
    llvmlite.binding.add_symbol(f"pynpoint_hsr_{name}", address)
    signature = numba.types.void(*[numba.types.voidptr] * n_arguments)
    return numba.types.ExternalFunction(f"pynpoint_hsr_{name}", signature)


_DGEMM, _DSYRK = _routine("blas", "dgemm", 13), _routine("blas", "dsyrk", 10)
_DSYTRD, _DORGTR = _routine("lapack", "dsytrd", 10), _routine("lapack", "dorgtr", 8)
_SSYEVD = _routine("lapack", "ssyevd", 11)


# With a signature, or each combination of literal arguments would be compiled on its own.
@compiled("void(f8[:, ::1], f8[:, ::1], f8[:, ::1], UniTuple(i8, 3), UniTuple(f8, 2))")
def multiply(
    left: Array, right: Array, out: Array, form: tuple[int, int, int], scales: tuple[float, float]
) -> None:
    """Set ``out`` to scales[0] × left @ right + scales[1] × out.

    ``form`` is whether to transpose ``left`` and ``right`` first, and the number of terms in each
    sum. The factors may have more columns than that takes.
    """
    sizes, factors, letters = np.empty(6, np.int32), np.empty(2), np.empty(2, np.uint8)
    sizes[0], sizes[1], sizes[2] = out.shape[1], out.shape[0], form[2]
    sizes[3], sizes[4], sizes[5] = right.shape[1], left.shape[1], out.shape[1]
    factors[0], factors[1] = scales
    letters[0], letters[1] = _TRANSPOSED if form[1] else _PLAIN, _TRANSPOSED if form[0] else _PLAIN
    if out.size and form[2]:
        _DGEMM(
            letters.ctypes,
            letters[1:].ctypes,
            sizes.ctypes,
            sizes[1:].ctypes,
            sizes[2:].ctypes,
            factors.ctypes,
            right.ctypes,
            sizes[3:].ctypes,
            left.ctypes,
            sizes[4:].ctypes,
            factors[1:].ctypes,
            out.ctypes,
            sizes[5:].ctypes,
        )


@compiled()
def product(left: Array, right: Array, transpose_right: int | np.int64) -> Array:
    """Return left @ right, or left @ right.T."""
    out = np.zeros((len(left), right.shape[0] if transpose_right else right.shape[1]))
    multiply(left, right, out, (0, int(transpose_right), left.shape[1]), (1.0, 0.0))
    return out


@compiled()
def gram(rows: Array, out: Array) -> None:
    """Set the upper triangle of ``out`` to rowsᵀ @ rows."""
    sizes, factors, letters = np.empty(2, np.int32), np.zeros(2), np.empty(2, np.uint8)
    sizes[0], sizes[1], factors[0] = rows.shape[1], rows.shape[0], 1.0
    letters[0], letters[1] = _LOWER, _PLAIN
    n, k = sizes.ctypes, sizes[1:].ctypes
    one, zero = factors.ctypes, factors[1:].ctypes
    _DSYRK(letters.ctypes, letters[1:].ctypes, n, k, one, rows.ctypes, n, zero, out.ctypes, n)


@compiled()
def tridiagonalize(matrix: Array) -> tuple[Array, Array]:
    """Overwrite a symmetric Qᵀ T Q with the orthogonal Q; return T's diagonal and off-diagonal."""
    n = len(matrix)
    diagonal, beside, factors, work = np.zeros(n), np.zeros(n), np.zeros(n), np.empty(_BLOCK * n)
    sizes, letter = np.zeros(3, np.int32), np.full(1, _LOWER, np.uint8)
    sizes[0], sizes[1] = n, len(work)
    size, room, status = sizes.ctypes, sizes[1:].ctypes, sizes[2:].ctypes
    side, a, tau = letter.ctypes, matrix.ctypes, factors.ctypes
    _DSYTRD(side, size, a, size, diagonal.ctypes, beside.ctypes, tau, work.ctypes, room, status)
    _DORGTR(side, size, a, size, tau, work.ctypes, room, status)
    return diagonal, beside


def symmetric_eigen(matrix: Array) -> tuple[Array, Array]:
    """Return what `np.linalg.eigh` does, in single precision, which is quicker."""
    vectors, n = np.array(matrix, dtype=np.float32, order="C"), len(matrix)
    values, work = np.empty(n, np.float32), np.empty(1 + 70 * n + 2 * n**2, np.float32)
    sizes = np.array([n, len(work), 3 + 5 * n, 0], np.int32)
    _ssyevd(
        np.array([_VECTORS, _LOWER], np.uint8),
        sizes,
        vectors,
        values,
        work,
        np.empty(sizes[2], np.int32),
    )
    return (values, vectors.T) if sizes[3] == 0 else np.linalg.eigh(matrix)  # if it failed


@compiled()
def _ssyevd(
    letters: Array, sizes: Array, a: Array, values: Array, work: Array, indices: Array
) -> None:
    task, side, n = letters.ctypes, letters[1:].ctypes, sizes.ctypes
    room, index_room, status = sizes[1:].ctypes, sizes[2:].ctypes, sizes[3:].ctypes
    _SSYEVD(
        task,
        side,
        n,
        a.ctypes,
        n,
        values.ctypes,
        work.ctypes,
        room,
        indices.ctypes,
        index_room,
        status,
    )
