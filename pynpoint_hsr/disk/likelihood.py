"""The likelihood of a sky o, for Gaussian noise: −½ (x − Ao)ᵀ C⁻¹ (x − Ao)."""

import numpy as np

from ..core.types import Array
from ..noise.ring_precision import RingPrecision
from .projection import Projection
from .round_noise import RoundNoise

# With no more views than this, the exact curvature is about as quick as the simplified one.
_FEW_VIEWS = 8


class SkyLikelihood:
    """That quadratic form, for a C that is held fixed. It keeps no frames.

    ``unknown`` are (count, samples, y, x) that the samples may hold any multiple of, such as a
    background that the target has and the references lack. Those multiples are marginalised.
    """

    def __init__(
        self, projection: Projection, precision: RingPrecision, images: Array, unknown: Array
    ) -> None:
        self.projection, self._precision = projection, precision.restricted(projection.mixing)
        filtered = np.array([precision.apply(own) for own in (images, *unknown)])
        products = np.tensordot(unknown, filtered, ((1, 2, 3), (1, 2, 3))).astype(float)
        norms = np.sqrt(products[:, 1:].diagonal())
        scales = np.outer(norms, norms) + 1e-300
        self._inverse = (
            np.linalg.pinv(products[:, 1:] / scales, 1e-5) / scales if len(norms) else scales
        )
        self._multiples = self._inverse @ products[:, 0]
        in_views = np.einsum("tv,ktyx->kvyx", projection.mixing, filtered, optimize=True)
        self._unknown = in_views[1:]
        self._data = in_views[0] - self._sum_of_unknown(self._multiples)
        #: AᵀC⁻¹x: the slope of the log-likelihood at the empty sky.
        self.slope = projection.sky_from(self._data)

    def simplified(self) -> "SkyLikelihood | RoundNoise":
        """Return what has about this `curvature` and `slope_of_noise`, and is quickest."""
        if len(self.projection.angles) <= _FEW_VIEWS:
            return self
        with_references = not self.projection.mixing.any(axis=1).all()
        return RoundNoise(self.projection, self._precision, any_background=with_references)

    def log_ratio(self, sky: Array) -> float:
        """Return the log-likelihood of a sky less that of the empty one."""
        views = self.projection.views(sky)
        return float(np.sum(views * self._data, dtype=float)) - self._chi_squared(views) / 2

    def curvature(self, sky: Array) -> Array:
        """Return AᵀC⁻¹A times a sky."""
        return self.projection.sky_from(self._filtered(self.projection.views(sky)))

    def slope_of_noise(self, rng: np.random.Generator) -> Array:
        """Return what `slope` would be for one draw of the noise alone."""
        return self.projection.sky_from(self._precision.filtered_noise(rng))

    def information(self, sky: Array) -> float:
        """Return the square of the S/N that a sky would have."""
        return self._chi_squared(self.projection.views(sky))

    def multiples(self, sky: Array) -> Array:
        """Return how much of each unknown the samples hold beside a sky."""
        return self._multiples - self._absorbed(self.projection.views(sky))

    def _chi_squared(self, views: Array) -> float:
        products = np.tensordot(self._unknown, views, 3)
        return self._precision.chi_squared(views) - float(products @ self._inverse @ products)

    def _absorbed(self, views: Array) -> Array:
        return self._inverse @ np.tensordot(self._unknown, views, 3)

    def _sum_of_unknown(self, multiples: Array) -> Array:
        return np.tensordot(multiples.astype(np.float32), self._unknown, 1)

    def _filtered(self, views: Array) -> Array:
        return self._precision.apply(views) - self._sum_of_unknown(self._absorbed(views))
