"""Point sources, and the sky that they make up."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..core.geometry import to_xy
from ..core.types import Array, Shape


class Source(NamedTuple):
    """A point source in the derotated image.

    Attributes
    ----------
    separation, angle
        In pixels and degrees.
    flux
        As a multiple of the star's, behind any mask.
    spectrum
        Multiplies the flux in each channel, in place of the spectrum that is searched for.
    smear
        Where nobody states the exposures' smear: how much of it this source is drawn with, from 0
        for snapshots to 1 for exposures without a pause. It scales the variance of the angle.
    """

    separation: float
    angle: float
    flux: float = 1.0
    spectrum: tuple[float, ...] = ()
    smear: float = 0.0

    def moved(self, shift: Array) -> "Source":
        """Return the source shifted outward and along its ring, by pixels."""
        angle = (self.angle + np.degrees(shift[1] / self.separation)) % 360
        return self._replace(separation=float(self.separation + shift[0]), angle=float(angle))

    def xy(self, shape: Shape) -> Array:
        """Return its (x, y) in a derotated image of this shape."""
        return np.array(to_xy(self.separation, self.angle, shape))

    def distance(self, other: "Source") -> float:
        """Return how many pixels away another source is."""
        return float(np.hypot(*(self.xy((1, 1)) - other.xy((1, 1)))))


@dataclass(frozen=True)
class Sky:
    """The sources that were fitted, and the largest `Source.smear` that they leave possible."""

    sources: tuple[Source, ...] = ()
    most_smear: float = 1.0

    def apart_from(self, others: Iterable[Source], distance: float) -> "Sky":
        """Return the sky without the sources within a distance, in pixels, of any of the others."""
        others = list(others)
        rest = (s for s in self.sources if all(s.distance(other) >= distance for other in others))
        return replace(self, sources=tuple(rest))
