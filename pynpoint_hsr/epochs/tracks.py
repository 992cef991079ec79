"""Find the sources one after another, and follow up those of single epochs."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..core.notices import notify
from ..core.types import Array
from ..matching.significance import GUARD
from .epoch import Epoch
from .odds import OWN_MOTIONS
from .scan import Scan, Track
from .sightings import Sightings, sight
from .stack import Stack, score_as_sigma

_MOST_SOURCES = 30
# In σ: from here on, the nulls leave out twice as much round a source.
_BRIGHT = 8.0


class Suspect(NamedTuple):
    """A track's score, what the epochs show along it, and whether one of them lists it alone."""

    score: float
    seen: Sightings
    alone: bool


def find_suspects(
    scan: Scan, stack: Stack, epochs: Sequence[Epoch], level: float
) -> tuple[list[Suspect], Stack]:
    """Take out every track above a σ, best first. Return them, and the maps for the nulls.

    After those come the best tracks through the epochs' own candidates that are left.
    """
    whole, found = stack, []

    def take_out(track: Track, maps: Stack) -> Stack:
        places = track.places
        if scan.background is not None:
            other = scan.as_background_star(maps, track, 2 * max(OWN_MOTIONS))
            places = other.places if other.score > track.score else places
        seen = sight(places, epochs, maps)
        pairs = zip(epochs, seen.places, strict=True)
        alone = any(np.any(np.abs(_listed(own) - place) < own.width) for own, place in pairs)
        found.append(Suspect(track.score, seen, alone))
        return _cut_out(maps, seen, epochs)

    while score_as_sigma((track := scan.best(stack)).score, len(stack.units)) > level:
        if len(found) == _MOST_SOURCES:
            notify(
                "too_many_sources",
                f"Only the best {_MOST_SOURCES} sources are listed, and the others count as noise. "
                "If there is a disk, search the epochs with disk=True. In a crowded field, narrow "
                "roi.",
            )
            break
        stack = take_out(track, stack)
    quiet, guard = without_suspects(whole, found, epochs), _guards(epochs)[0]
    inner, outer = scan.rings[0].separation - guard, scan.rings[-1].separation + guard
    for k, epoch in enumerate(epochs):
        for place in _listed(epoch)[:_MOST_SOURCES]:
            if inner < abs(place) < outer and stack.weight[k, *stack.cells(np.array(place))]:
                stack = take_out(scan.through(stack, k, place), stack)
    return found, quiet


def without_suspects(stack: Stack, suspects: Sequence[Suspect], epochs: Sequence[Epoch]) -> Stack:
    """Return the maps for null searches: without data round some sources."""
    for one in suspects:
        # The dark lobes of a bright source would pass for noise.
        bright = np.where(one.seen.sigma > _BRIGHT, one.seen.places, np.nan)
        stack = _cut_out(stack, one.seen, epochs).without(bright, 2 * _guards(epochs))
    return stack


def _cut_out(stack: Stack, seen: Sightings, epochs: Sequence[Epoch]) -> Stack:
    # A bright source is taken out as far as its peak lies above the noise.
    reach = [epoch.width for epoch in epochs] * np.sqrt(2 * np.log(np.fmax(2 * seen.sigma, 1)))
    places = np.where(seen.missing, np.nan, seen.places)
    return stack.without(places, np.maximum(_guards(epochs), reach))


def _guards(epochs: Sequence[Epoch]) -> Array:
    return np.array([GUARD * epoch.fwhm * epoch.pixscale for epoch in epochs])


def _listed(epoch: Epoch) -> Array:
    return epoch.sources[:, 0] * np.exp(1j * np.radians(epoch.sources[:, 1]))
