"""The shapes of which a disk's image is made: round and elongated Gaussians, at every position."""

import numpy as np

from ..core.types import Array
from .projection import SkyGrid

#: In FWHM: the σ of the round atoms, for clumps, rings and broad light.
ROUND = (0.2, 0.5, 1.0)
# Narrow rings and edge-on disks take atoms of this length and width, in so many directions.
_LENGTH, _WIDTH, _DIRECTIONS = 0.9, 0.22, 6


class Atoms:
    """Each atom has unit flux. An array of (atoms, y, x) holds the flux of each at each place.

    ``with_points``, the last atom is a point source.
    """

    def __init__(self, grid: SkyGrid, with_points: bool = False) -> None:
        self.grid, (down, across) = grid, grid.frequencies
        widths = [size**2 * (down**2 + across**2) for size in ROUND]
        for turn in np.pi * np.arange(_DIRECTIONS) / _DIRECTIONS:
            along = across * np.cos(turn) + down * np.sin(turn)
            aside = down * np.cos(turn) - across * np.sin(turn)
            widths.append((_LENGTH * along) ** 2 + (_WIDTH * aside) ** 2)
        #: The atoms that are no point sources.
        self.extended = slice(len(widths))
        widths += [0 * widths[0]] * with_points
        self._transfers = np.exp(-2 * (np.pi * grid.fwhm) ** 2 * np.array(widths, dtype=np.float32))
        self._transfers = self._transfers.astype(np.float32)
        #: (atoms, 1, 1): the area of each, in pixels of the grid.
        self.areas = 1 / grid.back(self._transfers**2)[:, :1, :1]
        self.shape = len(widths), grid.side, grid.side

    def sky(self, fluxes: Array) -> Array:
        """Return the sum of all atoms."""
        return np.sum(self.grid.transform(fluxes) * self._transfers, axis=0)

    def extended_sky(self, fluxes: Array) -> Array:
        """Return the sum of all but the point sources."""
        own = self.extended
        return np.sum(self.grid.transform(fluxes[own]) * self._transfers[own], axis=0)

    def unit(self, number: int) -> Array:
        """Return the sky of one atom, as a filter: centred on the grid's first pixel."""
        return self._transfers[number]

    def overlaps(self, sky: Array) -> Array:
        """Return each atom's product with a sky. This is the transpose of `sky`."""
        return self.grid.back(sky * self._transfers)

    def nearby(self, fluxes: Array) -> Array:
        """Return, for each atom, the flux that atoms of its own shape have round it."""
        return self.grid.back(self.grid.transform(fluxes) * self._transfers**2).clip(0) * self.areas
