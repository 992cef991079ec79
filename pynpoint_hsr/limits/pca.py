"""Full-frame PCA as PynPoint does it, cheap enough to repeat for every injected planet."""

import numpy as np
from scipy import linalg
from scipy.sparse.linalg import svds

from ..core.types import Array

# A dense decomposition is the quicker up to this size, or this size per component.
_DENSE_LIMIT, _DENSE_PER_COMPONENT = 1000, 50


def principal_components(library: Array, n_components: int) -> tuple[Array, Array]:
    """Return the mean of (frames, pixels), and their strongest (components, pixels), in order."""
    mean = library.mean(axis=0, dtype=float)
    centred, size = library - mean, min(library.shape)
    tall = centred if len(centred) > size else centred.T
    if size <= max(_DENSE_LIMIT, _DENSE_PER_COMPONENT * n_components):
        first = [size - max(n_components, 1), size - 1]
        values, vectors = linalg.eigh(tall.T @ tall, subset_by_index=first)
    else:
        start = np.random.default_rng(0).normal(size=size)
        vectors, values, _ = svds(tall.T, max(n_components, 1), v0=start)
    components = vectors[:, np.argsort(-values)[:n_components]].T
    if tall is not centred:
        components = components @ centred
    return mean, components / np.maximum(np.linalg.norm(components, axis=1, keepdims=True), 1e-300)


def pca_residuals(series: Array, n_components: int, library: Array | None = None) -> Array:
    """Return (frames, pixels) less the mean and the first components of a library, or their own."""
    mean, components = principal_components(series if library is None else library, n_components)
    centred = series - mean
    centred -= centred @ components.T @ components
    return centred
