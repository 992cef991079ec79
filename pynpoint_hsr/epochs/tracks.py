"""Find the sources one after another, and follow up those of single epochs."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..core.notices import notify
from ..core.types import Array
from ..detection.significance import GUARD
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
    radii, found = np.array([GUARD * epoch.fwhm * epoch.pixscale for epoch in epochs]), []
    widths = np.array([epoch.width for epoch in epochs])

    def take_out(track: Track, maps: Stack) -> Stack:
        places = track.places
        if scan.background is not None:
            other = scan.as_background_star(maps, track, 2 * max(OWN_MOTIONS))
            places = other.places if other.score > track.score else places
        seen = sight(places, epochs, maps)
        pairs = zip(epochs, seen.places, strict=True)
        alone = any(np.any(np.abs(_listed(own) - place) < own.width) for own, place in pairs)
        found.append(Suspect(track.score, seen, alone))
        # A bright source is taken out as far as its peak lies above the noise.
        reach = widths * np.sqrt(2 * np.log(np.fmax(2 * seen.sigma, 1)))
        return maps.without(np.where(seen.missing, np.nan, seen.places), np.maximum(radii, reach))

    while score_as_sigma((track := scan.best(stack)).score, len(stack.units)) > level:
        if len(found) == _MOST_SOURCES:
            notify(
                f"Only the best {_MOST_SOURCES} sources are listed, and the others count as noise. "
                "If there is a disk, search the epochs with disk=True. In a crowded field, narrow "
                "roi."
            )
            break
        stack = take_out(track, stack)
    quiet = stack
    for one in found:  # The dark lobes of a bright source would pass for noise in the nulls.
        quiet = quiet.without(
            np.where(one.seen.sigma > _BRIGHT, one.seen.places, np.nan), 2 * radii
        )
    inner, outer = scan.rings[0].separation - radii[0], scan.rings[-1].separation + radii[0]
    for k, epoch in enumerate(epochs):
        for place in _listed(epoch)[:_MOST_SOURCES]:
            if inner < abs(place) < outer and stack.weight[k, *stack.cells(np.array(place))]:
                stack = take_out(scan.through(stack, k, place), stack)
    return found, quiet


def _listed(epoch: Epoch) -> Array:
    return epoch.sources[:, 0] * np.exp(1j * np.radians(epoch.sources[:, 1]))
