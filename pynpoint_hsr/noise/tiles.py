"""Half-sibling regression in its dual form, for one tile of pixels of the `bands` at a time.

The predictors' Gram matrix K estimates how the noise of a time series y is correlated between
frames. With c = (K + αI)⁻¹ y, the product sᵀc is proportional to the amplitude that a ridge
regression gives to any light curve s, so one solve serves every trajectory.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from ..core.compiling import compiled
from ..core.geometry import center
from ..core.masks import group_by
from ..core.types import Array, Shape

# Each component's K is shrunk by this share toward the mean K of all components. Tuned for depth.
_POOLING = 0.5
# The ridge penalty α, in units of the geometric mean of that mean K's eigenvalues. From 0.3 to 0.8
# the depth changes by under 0.05 mag, on the real and the simulated nights.
_PENALTY = 0.5
# K is computed again in float64 if its typical eigenvalue is under the first share of the mean one.
# The second share is added to its diagonal, to keep it positive definite.
_SINGLE_PRECISION_LIMIT, _JITTER = 1e-3, 1e-10
# Predictors lie on a grid that samples the PSF just finely enough.
_PREDICTORS_PER_FWHM = 2.2
# Far from the star the noise varies slowly, so tiles grow: rows of (factor, separation in FWHM).
# That is for speed.
_GROWTH = ((2, 12.0), (4, 26.0))


@dataclass(frozen=True)
class Tile:
    """Neighbouring pixels (targets) that are regressed on the same predictor pixels.

    The predictors' weights fall with their distance, and their squares add up to 1.
    """

    targets: Array
    predictors: Array
    weights: Array


class Tiling:
    """Tiles over the ``usable`` pixels. Masks are folded like a component.

    Predictors lie within ``radius`` of a tile's centre or its mirror image, and at least
    ``exclusion`` from every target. The grid depends on the star, not on the masks. A tile's
    predictors are chosen when it is first wanted.
    """

    def __init__(
        self, usable: Array, shape: Shape, fwhm: float, size: float, radius: float, exclusion: float
    ) -> None:
        self._radius, self._exclusion = radius, exclusion
        self._pixels = np.flatnonzero(usable)
        self._offsets = np.column_stack(np.divmod(self._pixels, shape[1])) - center(shape)
        whole = np.floor(self._offsets).astype(int)
        # A band-passed image is smooth, so a coarser grid holds all that it has to say.
        on_grid = (whole % max(1, round(fwhm / _PREDICTORS_PER_FWHM)) == 0).all(axis=1)
        self._grid, self._tree = self._pixels[on_grid], KDTree(self._offsets[on_grid])
        side = max(1, round(size))
        origin = np.array([side - 1, side // 2])
        growth = np.ones((len(whole), 1), dtype=int)
        for factor, separation in _GROWTH:
            middles = ((whole + origin) // (factor * side) + 0.5) * factor * side - origin
            growth[np.hypot(*middles.T) > separation * fwhm] = factor
        self._widths = fwhm * growth[:, 0]
        self._members = group_by(np.hstack([(whole + origin) // (growth * side), growth]))
        self._laid: dict[int, Tile] = {}

    def covering(self, wanted: Array) -> list[Tile]:
        """Return the tiles that hold a ``wanted`` pixel."""
        wanted = wanted[self._pixels]
        numbers = [k for k, members in enumerate(self._members) if wanted[members].any()]
        for k in numbers:
            if k not in self._laid:
                self._laid[k] = self._lay(self._members[k])
        return [self._laid[k] for k in numbers]

    def _lay(self, members: Array) -> Tile:
        own = self._offsets[members]
        middle = own.mean(axis=0)
        near = np.union1d(*self._tree.query_ball_point([middle, -middle], self._radius)).astype(int)
        places = self._tree.data[near]
        both = np.array([places, -places])
        if self._exclusion > 0:
            gap = np.maximum(np.maximum(own.min(axis=0) - both, both - own.max(axis=0)), 0)
            outside = np.linalg.norm(gap, axis=2).min(axis=0) >= self._exclusion
            near, both = near[outside], both[:, outside]
        squares = np.sum((both - middle) ** 2, axis=2).min(axis=0)
        weights = 1 / (1 + squares / self._widths[members[0]] ** 2)
        weights = np.sqrt(weights / weights.sum()).astype(np.float32)
        return Tile(self._pixels[members], self._grid[near], weights)


def unpredictable_scatter(components: Array, scatter: Array, tile: Tile) -> Array:
    """Return the (components, targets) scatter that a rough, pooled regression leaves.

    Predictors are best scaled by this, since their total ``scatter`` says little about how well
    they show the weaker modes of the noise.
    """
    _, pooled, unit = _grams(components, scatter, tile)
    root = _inverse_roots(
        np.zeros((1, *pooled.shape), np.float32),
        0.0,
        pooled / unit + _PENALTY * np.eye(len(pooled)),
    )[0]
    dual = components[:, tile.targets] @ root.T @ root
    return np.sqrt(np.einsum("cpt,cpt->cp", dual, dual) / np.sum(root**2))


def dual_coefficients(
    components: Array, scatter: Array, tile: Tile, conditions: Array, signals: Sequence[Array] = ()
) -> Array:
    """Return c / cᵀy for the targets of a tile: (1, components, targets, frames).

    ``conditions`` is (conditions, frames), z-scored; each counts as one average predictor. The
    components of each of the ``signals`` go through the same linear filter, and add an entry.
    """
    gram, pooled, unit = _grams(components, scatter, tile)
    common = _POOLING / unit * pooled + _PENALTY * np.eye(len(pooled))
    common += conditions.T @ conditions / max(len(tile.predictors), 1)
    roots = _inverse_roots(gram, (1 - _POOLING) / unit, common)

    parts = [components, *signals]
    white = np.array([part.take(tile.targets, axis=1) for part in parts]) @ roots.swapaxes(1, 2)
    white *= _reciprocal(np.einsum("cpt,cpt->cp", white[0], white[0]))[..., None]
    return white @ roots


def _grams(components: Array, scatter: Array, tile: Tile) -> tuple[Array, Array, float]:
    """Return the components' Gram matrices, their mean, and its typical eigenvalue.

    That is the geometric mean, which a few strong modes or bad frames hardly move.
    """
    factors = tile.weights * _reciprocal(scatter.take(tile.predictors, axis=1))
    scaled = components.take(tile.predictors, axis=1)
    scaled *= factors[..., None]
    for dtype in (np.float32, np.float64):
        predictors: Array = scaled.astype(dtype, copy=False)
        gram = predictors.transpose(0, 2, 1) @ predictors
        pooled = gram.mean(axis=0).astype(float, copy=False)
        mean = np.trace(pooled) / len(pooled)
        if mean == 0:
            return gram, pooled, 1.0
        # Mean-free series leave one eigenvalue at zero, whose rounding error must not count.
        filled = pooled + mean * (1 / len(pooled) + _JITTER * np.eye(len(pooled)))
        unit = float(np.exp(np.linalg.slogdet(filled)[1] / len(pooled)))
        if unit > _SINGLE_PRECISION_LIMIT * mean:
            break
    return gram, pooled, unit


@compiled(fastmath=True, error_model="numpy")
def _inverse_roots(matrices: Array, factor: float, common: Array) -> Array:
    """Return, for each A = factor × matrix + common, the triangular R with RᵀR = A⁻¹, as float32.

    R is the inverse of A's Cholesky factor, built row by row. On such small matrices that and two
    matrix products take a third of the time of LAPACK's solvers.
    """
    roots, root = np.empty(matrices.shape, np.float32), np.zeros(common.shape)
    given = np.empty(len(common))
    for number in range(len(matrices)):
        for i in range(len(common)):
            row = root[i]
            for k in range(i + 1):
                given[k], row[k] = factor * matrices[number, i, k] + common[i, k], 0.0
            variance = given[i]
            for j in range(i):
                earlier, shared = root[j], 0.0
                for k in range(j + 1):
                    shared += earlier[k] * given[k]
                for k in range(j + 1):
                    row[k] -= shared * earlier[k]
                variance -= shared**2
            row[i], scale = 1.0, 1 / np.sqrt(variance)
            for k in range(len(common)):
                row[k] *= scale
                roots[number, i, k] = row[k]
    return roots


def _reciprocal(values: Array) -> Array:
    """Return 1 / values, and 0 for what is rounding error in components of about unit variance."""
    return np.divide(1, values, out=np.zeros_like(values), where=values > 1e-18)
