"""The covariance between the channels of a spectrum, from few samples of its noise."""

import numpy as np

from ..core.types import Array

_SECTORS = 8
_SHRINKAGES = (0.1, 0.2, 0.35, 0.5, 0.7, 1.0)


def spectral_covariance(noise: Array, expected: Array) -> Array:
    """Return the covariance of (samples, channels), which come in order round a ring.

    A ring has too few independent samples for it, so it is shrunk toward the ``expected`` shape.
    The sectors of the ring are left out in turn to choose how far, and to scale the result so that
    χ² is 1 per channel for a place that took no part.
    """
    count = noise.shape[1]
    if len(noise) < _SECTORS:
        return np.full((count, count), np.nan)
    values, vectors = np.linalg.eigh((expected + expected.T) / 2)
    root = vectors * np.sqrt(np.maximum(np.abs(values), 1e-12 * np.abs(values).max()))
    white = np.linalg.solve(root, noise.T).T
    sectors = np.arange(len(white)) * _SECTORS // len(white)

    def judged(shrinkage: float) -> tuple[float, float, float]:
        squares, volumes = [], []
        for k in range(_SECTORS):
            matrix, own = _shrunk(white[sectors != k], shrinkage), white[sectors == k]
            squares.append(np.mean(own.T * np.linalg.solve(matrix, own.T)))
            volumes.append(np.linalg.slogdet(matrix)[1] / count)
        scale = float(np.mean(squares))
        return np.log(scale) + np.mean(volumes), shrinkage, scale

    _, shrinkage, scale = min(map(judged, _SHRINKAGES))
    return scale * root @ _shrunk(white, shrinkage) @ root.T


def _shrunk(white: Array, shrinkage: float) -> Array:
    sample = white.T @ white / len(white)
    isotropic = np.trace(sample) / len(sample) * np.eye(len(sample))
    return (1 - shrinkage) * sample + shrinkage * isotropic
