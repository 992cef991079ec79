"""The orbits that are tried: for each separation, just enough that any other is close to one.

Turning an orbit round the star gives another, so a ring needs only those that start due north.
"""

from dataclasses import dataclass

import numpy as np

from ..core.types import Array
from .kepler import draw_states, places_of

#: In widths of a peak: the spacing of the positions and of the orbits that are tried. The best of
#: them are then refined.
SPACING = 0.8
# Orbits are drawn until under this share of them are unlike all earlier ones, in these batches.
_MISSED, _DRAWS = 0.03, (500, 2_000, 10_000, 50_000, 250_000)
# The most values that one search may read. It then takes some 3 s, and there are a hundred nulls.
_MOST_WORK = 2e9
# The size of a ring's bank is foreseen from so many orbits, at so many separations.
_PROBE_DRAWS, _PROBES = 10_000, 12
# If over this share of those are unlike all the others, even the last batch will not be enough.
_HOPELESS = 0.45


@dataclass(frozen=True)
class OrbitRing:
    """The (orbits, 7) ``states`` at a separation, and their (orbits, epochs) ``places``.

    ``dimensions`` is the number of ways in which these differ by more than a peak's width.
    """

    separation: float
    states: Array
    places: Array
    dimensions: float


@dataclass(frozen=True)
class OrbitSpace:
    """The ``years`` of the epochs from their middle, GM and its error, and a peak's ``width``."""

    years: Array
    gm: tuple[float, float]
    width: float

    def rings(self, inner: float, outer: float) -> list[OrbitRing]:
        """Return the orbits for the separations between two, or refuse if they are too many."""
        step = SPACING * self.width
        separations = np.arange(max(inner, step), max(outer, inner + step, 2 * step), step)
        self._require_few(separations)
        return [self._ring(separation) for separation in separations]

    def _ring(self, separation: float) -> OrbitRing:
        for count in _DRAWS:
            ring, missed = self._cover(separation, count)
            if missed < _MISSED:
                break
        return ring

    def _cover(self, separation: float, count: int) -> tuple[OrbitRing, float]:
        """Return one of ``count`` random orbits for each cell of a lattice, and the share missed.

        That share is the one of the orbits that are alone in their cell.
        """
        rng = np.random.default_rng(0)
        states = draw_states(rng, count, separation, *self.gm)
        places = places_of(states, self.years)
        # A shift of the whole track is left to the neighbouring positions.
        shapes = (places - places.mean(axis=1, keepdims=True)).view(float) / np.sqrt(
            len(self.years)
        )
        shapes -= shapes.mean(axis=0)
        variances, axes = np.linalg.eigh(shapes.T @ shapes / count)
        coordinates = shapes @ axes / (SPACING * self.width)
        cells = np.rint(coordinates)
        order = np.argsort(np.sum((coordinates - cells) ** 2, axis=1))  # The most central first.
        keys = cells[order].astype(np.int64) @ rng.integers(1 << 48, size=cells.shape[1])
        _, first, counts = np.unique(keys, return_index=True, return_counts=True)
        dimensions = float(np.sum(variances / (variances + self.width**2)))
        ring = OrbitRing(separation, states[order[first]], places[order[first]], dimensions)
        return ring, float(np.sum(counts == 1) / count)

    def _require_few(self, separations: Array) -> None:
        probes = np.geomspace(separations[0], separations[-1], _PROBES)
        covers = [self._cover(separation, _PROBE_DRAWS) for separation in probes]
        sizes = [len(ring.states) / (1 - min(missed, 0.99)) ** 3 for ring, missed in covers]
        missed = np.interp(separations, probes, [own for _, own in covers])
        turns = 2 * np.pi * separations / (SPACING * self.width)
        work = np.interp(separations, probes, sizes) * turns * len(self.years)
        from_here_out = np.cumsum(np.where(missed > _HOPELESS, np.inf, work)[::-1])[::-1]
        if from_here_out[0] <= _MOST_WORK:
            return
        remedy = "Combine epochs that lie closer in time, or check the mass and the parallax."
        if (possible := separations[from_here_out < 0.7 * _MOST_WORK]).size > 2:
            remedy = (
                f"Narrow roi to ({possible[0]:.3g}, {separations[-1]:.3g}) arcsec, or combine "
                "epochs that lie closer in time."
            )
        period = 2 * np.pi * np.sqrt(separations[0] ** 3 / max(self.gm[0], 1e-300))
        raise ValueError(
            f"There are too many orbits to search: the epochs span {np.ptp(self.years):.3g} years, "
            f"and one at {separations[0]:.3g} arcsec takes {period:.3g}. {remedy}"
        )
