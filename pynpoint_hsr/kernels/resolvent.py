"""W = (K + αI)⁻¹ of one pixel and fold, for every penalty, from one decomposition.

K = ZZᵀ is the kernel of the training frames. W leaves out the constant vector, which is the
unpenalised intercept. Vectors are rows over the training frames, with a mean of zero.
"""

import numpy as np

from . import tridiagonal
from .model import nonzero_eigh
from .types import Array


class KernelResolvent:
    """From the (training, training + held-out) kernel: for no more frames than predictors."""

    def __init__(self, kernel: Array, alphas: Array) -> None:
        n = len(kernel)
        # The constant vector gets an ordinary eigenvalue, so that taking it out loses no digits.
        lift = kernel.trace() / n + 1.0
        diagonal, beside, self._basis = tridiagonal.reduce(kernel[:, :n] + lift / n)
        self._factors = tridiagonal.factorize(diagonal, beside, alphas)
        self._constant = 1 / (n * (lift + alphas))
        self._to_held = kernel[:, n:]

    def project(self, vectors: Array) -> Array:
        """Return vectors in the form that `times` takes."""
        return vectors @ self._basis.T

    def times(self, projected: Array, which: Array, penalties: Array) -> Array:
        """Return W times the vectors ``which``, each at its own index of α."""
        return tridiagonal.solve(*self._factors, projected, which, penalties) @ self._basis

    def diagonals(self) -> Array:
        """Return W's diagonal, (α, frames)."""
        return tridiagonal.inverse_diagonals(*self._factors, self._basis) - self._constant[:, None]

    def matrices(self, penalties: Array) -> Array:
        """Return W itself at some indices of α."""
        (lower, inverse), n = self._factors, len(self._basis)
        result = np.empty((len(penalties), n, n))
        for matrix, a in zip(result, penalties, strict=True):
            root = tridiagonal.inverse_root(lower[a], inverse[a], self._basis)
            np.matmul(root.T, root, out=matrix)
            matrix -= self._constant[a]
        return result

    def predict(self, vectors: Array, penalties: Array) -> Array:
        """Return each vector's ridge prediction of the held-out frames."""
        return self.times(self.project(vectors), np.arange(len(vectors)), penalties) @ self._to_held


class CovarianceResolvent:
    """The same, but for `matrices`, from (predictors, frames) z-scores: for more frames."""

    def __init__(self, train: Array, held: Array, alphas: Array) -> None:
        values, vectors = nonzero_eigh(train @ train.T)
        root = np.sqrt(values)[:, None]
        self._basis, self._to_held = vectors @ train / root, vectors @ held * root
        self._gains = 1 / (values + alphas[:, None])
        # Outside the span of the predictors, W is 1 / α.
        self._floors = 1 / alphas[:, None]
        self._excess = -self._gains * values * self._floors

    def project(self, vectors: Array) -> Array:
        """Return vectors in the form that `times` takes."""
        return np.hstack([vectors @ self._basis.T, vectors])

    def times(self, projected: Array, which: Array, penalties: Array) -> Array:
        """Return W times the vectors ``which``, each at its own index of α."""
        inside, whole = np.hsplit(projected[which], [len(self._basis)])
        return (inside * self._excess[penalties]) @ self._basis + self._floors[penalties] * whole

    def diagonals(self) -> Array:
        """Return W's diagonal, (α, frames)."""
        return self._excess @ self._basis**2 + self._floors * (1 - 1 / self._basis.shape[1])

    def predict(self, vectors: Array, penalties: Array) -> Array:
        """Return each vector's ridge prediction of the held-out frames."""
        return (vectors @ self._basis.T * self._gains[penalties]) @ self._to_held


Resolvent = KernelResolvent | CovarianceResolvent


def resolvent_of(train: Array, held: Array, alphas: Array) -> Resolvent:
    """Decompose whichever of ZZᵀ and ZᵀZ is smaller."""
    if train.shape[1] <= len(train):
        return KernelResolvent(train.T @ np.hstack([train, held]), alphas)
    return CovarianceResolvent(train, held, alphas)
