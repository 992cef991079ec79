"""Point sources whose places are about known: the PSF at an exact position, with a free flux.

As atoms on the sky's grid they would be wider than the PSF, and take light from a disk beside them.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..core.geometry import to_xy
from ..core.types import Array
from .projection import Projection, SkyGrid

# In FWHM: a source lies within the first distance of where it is said to be. It is moved by at
# most the second at a time.
_WITHIN, _LONGEST_STEP = 0.6, 0.3


@dataclass(frozen=True)
class KnownPoints:
    """Where they were said to be and where they are now, as x + iy on the sky's grid."""

    grid: SkyGrid
    given: Array
    places: Array

    @classmethod
    def of(cls, grid: SkyGrid, points: Sequence[tuple[float, float]]) -> "KnownPoints":
        """Take their (separation in frame pixels, angle)."""
        separation, angle = np.reshape(points, (-1, 2)).T
        x, y = to_xy(separation / grid.step, angle, (grid.side, grid.side))
        return cls(grid, x + 1j * y, x + 1j * y)

    def in_samples(self, projection: Projection) -> list[Array]:
        """Return what each adds to the samples at unit flux, and the slopes of that in x and y."""
        down, across = (-2j * np.pi * own for own in self.grid.frequencies)
        skies = (np.exp(across * place.real + down * place.imag) for place in self.places)
        terms = (sky * factor for sky in skies for factor in (1, across, down))
        return [projection.samples(term.astype(np.complex64)) for term in terms]

    def moved(self, multiples: Array) -> "KnownPoints":
        """Take a Gauss-Newton step. The last ``multiples`` are the fitted ones of `in_samples`."""
        flux, x, y = multiples[len(multiples) - 3 * len(self.places) :].reshape(-1, 3).T
        step = _at_most(
            (x + 1j * y) / np.where(flux > 0, flux, np.inf), _LONGEST_STEP * self.grid.fwhm
        )
        offset = _at_most(self.places + step - self.given, _WITHIN * self.grid.fwhm)
        return replace(self, places=self.given + offset)


def _at_most(steps: Array, length: float) -> Array:
    return steps * length / np.maximum(np.abs(steps), length)
