"""The search along tracks: every orbit of the bank at every angle, and then the best refined."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..core.types import Array
from .bank import SPACING, OrbitRing, OrbitSpace
from .kepler import MASS_RANGE, draw_states, places_of, turned_states
from .stack import Stack

# So many separate peaks are refined, out of so many of the highest positions.
_REFINED, _HIGHEST = 8, 200
# Each gets so many rounds of so many random steps, which shrink by this factor in each round.
_ROUNDS, _STEPS, _SHRINKING = 6, 40, 0.75
# Through a given place, so many tracks are tried.
_RANDOM_TRACKS = 2000


class Track(NamedTuple):
    """A source's place in each epoch, and its score."""

    places: Array
    score: float


@dataclass(frozen=True)
class Scan:
    """The tracks that are tried on a `Stack`, and on its nulls.

    Attributes
    ----------
    cells, strides
        For each ring: the cells of its orbits, and by how many cells they are turned at a time.
    middles, ring_numbers
        For each position: its place at the middle of the epochs, and its ring.
    background
        How far a distant star has moved from such a place in each epoch, or None.
    """

    space: OrbitSpace
    rings: list[OrbitRing]
    cells: list[tuple[Array, Array]]
    strides: list[int]
    middles: Array
    ring_numbers: Array
    background: Array | None

    @classmethod
    def of(
        cls, space: OrbitSpace, rings: list[OrbitRing], stack: Stack, background: Array | None
    ) -> "Scan":
        """Lay the orbits on a stack's grid."""
        n_angles = stack.sigma.shape[2]
        turn = 2 * np.pi / n_angles
        strides = [max(int(SPACING * space.width / r.separation / turn), 1) for r in rings]
        middles = [
            ring.separation * np.exp(1j * turn * np.arange(0, n_angles, stride))
            for ring, stride in zip(rings, strides, strict=True)
        ]
        numbers = np.repeat(np.arange(len(rings)), list(map(len, middles)))
        cells = [stack.cells(ring.places) for ring in rings]
        return cls(space, rings, cells, strides, np.concatenate(middles), numbers, background)

    @property
    def dimensions(self) -> float:
        """In how many ways the typical track can be changed: two of position, and its orbit's."""
        trials = [len(ring.states) * ring.separation for ring in self.rings]
        return 2 + float(np.average([ring.dimensions for ring in self.rings], weights=trials))

    def best_orbits(self, stack: Stack) -> tuple[Array, Array]:
        """Return, for each position, the best score of its orbits and which of them has it."""
        pairs = zip(self.cells, self.strides, strict=True)
        scores, which = zip(*(stack.best_turned(*own, by) for own, by in pairs), strict=True)
        return np.concatenate(scores), np.concatenate(which)

    def best(self, stack: Stack) -> Track:
        """Return the track of the highest score, be it an orbit or a background star's."""
        scores, which = self.best_orbits(stack)
        top = self._peaks(scores)
        states = np.array([self.rings[self.ring_numbers[k]].states[which[k]] for k in top])
        track = self._refined(stack, turned_states(states, np.angle(self.middles[top])))
        if self.background is None:
            return track
        top = self._peaks(stack.scores(self.middles[:, None] + self.background))
        other = self._refined(stack, _at_rest(self.middles[top]), self.background)
        return max(track, other, key=lambda own: own.score)

    def through(self, stack: Stack, k: int, place: complex) -> Track:
        """Return the best of some random orbits that pass a place in epoch ``k``."""
        space, rng = self.space, np.random.default_rng(0)
        states = draw_states(rng, _RANDOM_TRACKS, abs(place), *space.gm)
        tracks = places_of(states, space.years - space.years[k]) * place / abs(place)
        scores = stack.scores(tracks)
        return Track(tracks[scores.argmax()], float(scores.max()))

    def as_background_star(self, stack: Stack, track: Track, speed: float) -> Track:
        """Return the best track of a distant star through a track's clearest epoch.

        That star may have a motion of its own, of up to ``speed`` arcsec per year.
        """
        assert self.background is not None
        k, rng = np.argmax(stack.along(track.places)[0]), np.random.default_rng(0)
        sizes, turns = rng.random((2, _RANDOM_TRACKS))
        motions = speed * sizes * np.exp(2j * np.pi * turns)
        states = _at_rest(track.places[k] - self.background[k] - motions * self.space.years[k])
        states[:, 3], states[:, 4] = motions.real, motions.imag
        scores = stack.scores(places_of(states, self.space.years) + self.background)
        return self._refined(stack, states[np.argsort(scores)[-_REFINED:]], self.background)

    def _peaks(self, scores: Array) -> list[int]:
        count = min(_HIGHEST, len(scores))
        left = np.argpartition(-scores, count - 1)[:count]
        left = left[np.argsort(-scores[left])]
        kept: list[int] = []
        while len(left) and len(kept) < _REFINED:
            kept.append(int(left[0]))
            left = left[np.abs(self.middles[left] - self.middles[left[0]]) > 2 * self.space.width]
        return kept

    def _refined(self, stack: Stack, states: Array, offsets: Array | float = 0.0) -> Track:
        """Climb from (starts, 7) states by random steps, and return the best track reached."""
        space, rng, starts = self.space, np.random.default_rng(0), np.arange(len(states))
        (gm, gm_error), separation = space.gm, np.hypot(states[:, 0], states[:, 1])
        sizes = np.zeros(states.shape)
        sizes[:, :2] = SPACING * space.width / 2
        if states[0, 6]:
            speed = np.sqrt(gm / separation)
            across = np.minimum(sizes[:, 0] / (space.years.std() + 1e-9), 0.3 * speed)
            # Depth bends the track, so its steps are small where the arc is long.
            share = np.minimum(0.3, across / speed)
            sizes[:, 2:6] = np.column_stack([share * separation, across, across, share * speed])
            sizes[:, 6] = share * gm_error
        for number in range(_ROUNDS):
            steps = rng.standard_normal((_STEPS, 1, 7)) * _SHRINKING**number
            steps[0] = 0
            trials = states + steps * sizes
            if states[0, 6]:
                trials[..., 6] = trials[..., 6].clip(*(gm + MASS_RANGE * gm_error * np.r_[-1, 1]))
            places = places_of(trials.reshape(-1, 7), space.years).reshape(_STEPS, len(starts), -1)
            scores = stack.scores(places + offsets)
            chosen = scores.argmax(axis=0), starts
            states = trials[chosen]
        k = scores[chosen].argmax()
        return Track(places[chosen][k] + offsets, float(scores.max()))


def _at_rest(places: Array) -> Array:
    return np.column_stack([places.real, places.imag, np.zeros((len(places), 5))])
