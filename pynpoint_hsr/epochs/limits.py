"""The contrast curve of the epochs together."""

from collections.abc import Sequence

import numpy as np
from scipy import optimize

from ..core.types import Array
from ..matching.significance import false_alarm_chance
from .epoch import Epoch
from .kepler import draw_states, places_of, turned_states
from .scan import Scan
from .stack import CLIPPED_AT, Stack, score_as_sigma

_ORBITS, _MOST_ROWS = 200, 60


def chance_of_one_epoch(epochs: Sequence[Epoch]) -> float:
    """Return the chance that noise reaches an epoch's own threshold in its map, as their median."""
    chances = [
        false_alarm_chance(np.array(e.threshold), e.sigma.clip(-CLIPPED_AT, CLIPPED_AT))
        for e in epochs
    ]
    return float(np.clip(np.median(chances), 1e-12, 0.5))


def contrast_curves(scan: Scan, stack: Stack, sigma: float) -> Array:
    """Return rows of a separation and, for each filter, the contrast of a planet that gets a σ.

    That is the median over the orbits that pass the separation at the middle of the epochs. The
    planet is taken to show in that one filter alone.
    """
    n_bands, space = len(stack.units), scan.space
    score = optimize.brentq(lambda own: score_as_sigma(own, n_bands) - sigma, 0, 200)
    rng, rows = np.random.default_rng(0), []
    for ring in scan.rings[:: len(scan.rings) // _MOST_ROWS + 1]:
        states = draw_states(rng, _ORBITS, ring.separation, *space.gm)
        tracks = places_of(turned_states(states, rng.uniform(0, 2 * np.pi, _ORBITS)), space.years)
        squares = stack.along(tracks)[1] ** 2
        weights = np.sqrt(
            [np.median(squares[:, stack.bands == k].sum(axis=1)) for k in range(n_bands)]
        )
        fluxes = score * stack.units / np.where(weights > 0, weights, np.nan)
        rows.append([ring.separation, *(-2.5 * np.log10(fluxes))])
    return np.array(rows)
