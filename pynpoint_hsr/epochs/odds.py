"""The odds that measured positions are a companion's, and not a background star's."""

from collections.abc import Sequence

import numpy as np
from scipy import linalg, special, stats

from ..core.types import Array
from .bank import OrbitSpace
from .epoch import Epoch
from .kepler import draw_states, places_of
from .sightings import Sightings, assumed_errors

#: A background star moves too: by so many arcsec per year along each axis, with these chances.
#: Field stars have a few mas, and nearer ones more.
OWN_MOTIONS, _CHANCES = (0.003, 0.010), (0.9, 0.1)
_ORBITS = 2000
# Odds beyond this power of ten rest on the tails of Gaussians, and say no more.
_MOST_DIGITS = 12


def companion_odds(
    seen: Sightings, epochs: Sequence[Epoch], space: OrbitSpace, background: Array
) -> float:
    """Return the Bayes factor of a bound orbit over a distant star, or NaN without two positions.

    Under each, the moves since the first position are taken to be Gaussian. For orbits, the mean
    and the covariance are those of random ones that pass the source.
    """
    used = np.flatnonzero(np.isfinite(seen.errors[:, 0])).tolist()
    if len(used) < 2 or not seen.confirmed:
        return np.nan
    places, years = seen.places[used], space.years[used]
    noise = linalg.block_diag(
        *(_covariance(seen.places[k], seen.errors[k], epochs[k]) for k in used)
    )
    since_first = np.kron(np.eye(len(used))[1:] - np.eye(len(used))[0], np.eye(2))

    def log_likelihood(mean: Array, spread: Array) -> float:
        moves = since_first @ (places - mean).view(float)
        covariance = since_first @ (noise + spread) @ since_first.T
        return float(stats.multivariate_normal.logpdf(moves, cov=covariance, allow_singular=True))

    # The orbits pass the position that is nearest in time to the middle.
    anchor = np.argmin(np.abs(years - years.mean()))
    states = draw_states(np.random.default_rng(0), _ORBITS, abs(places[anchor]), *space.gm)
    orbits = places_of(states, years - years[anchor]) * places[anchor] / abs(places[anchor])
    bound = log_likelihood(orbits.mean(axis=0), np.cov(orbits.view(float).T))
    drift = np.kron(np.outer(years, years), np.eye(2))
    distant = [log_likelihood(background[used], speed**2 * drift) for speed in OWN_MOTIONS]
    digits = (bound - special.logsumexp(distant, b=_CHANCES)) / np.log(10)
    return float(10 ** np.clip(digits, -_MOST_DIGITS, _MOST_DIGITS))


def _covariance(place: complex, errors: Array, epoch: Epoch) -> Array:
    """Return that of a position's north and east."""
    outward, turn = assumed_errors(place, errors, epoch)
    steps = np.array([outward * place / abs(place), 1j * np.radians(turn) * place])
    return steps.view(float).reshape(2, 2).T @ steps.view(float).reshape(2, 2)
