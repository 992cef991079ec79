"""Which sources disturb each other in filtered samples, and which can share a pass."""

from collections.abc import Sequence

import numpy as np

from ..core.geometry import to_polar
from ..core.types import Array
from ..sky.source import Source
from .paths import Paths
from .significance import peaks

# Sources that stay this far apart hardly disturb each other: injected pairs get the same fluxes
# together as one by one, to 0.06 mag.
_APART_IN_FWHM = 2.0
# The dark lobes that a filter leaves along a source's ring are deep only this near to it.
_DEEP_LOBES_IN_FWHM = 3.0
# The filter's side lobes, and a PSF's, stay below this share of their source's peak.
_HIGHEST_LOBE = 0.5


def gaps(sources: Sequence[Source], paths: Paths, whole_rings: bool = False) -> Array:
    """Return the (sources, sources) distances between their lobes or mirror images, in FWHM."""
    radius, angle = np.reshape([source[:2] for source in sources], (-1, 2)).T
    mean_radius = np.sqrt(np.outer(radius, radius))
    turn = np.radians(np.abs((angle[:, None] - angle + 90) % 180 - 90)) * (not whole_rings)
    lobes = np.minimum(
        np.radians(np.ptp(paths.own_parang)) * mean_radius, _DEEP_LOBES_IN_FWHM * paths.fwhm
    )
    along = np.maximum(2 * mean_radius * np.sin(turn / 2) - lobes, 0)
    return (np.hypot(radius[:, None] - radius, along) - paths.template.lobes) / paths.fwhm


def neighbours(sources: Sequence[Source], paths: Paths) -> Array:
    """Return the (sources, sources) mask of the pairs that disturb each other."""
    return gaps(sources, paths) < _APART_IN_FWHM


def without_conflicts(conflicts: Array) -> list[list[int]]:
    """Group indices so that no two in a group have a conflict. Earlier ones go first."""
    groups: list[list[int]] = []
    for k, row in enumerate(conflicts):
        if (group := next((own for own in groups if not row[own].any()), None)) is None:
            groups.append(group := [])
        group.append(k)
    return groups


def source_at(paths: Paths, row: float, column: float) -> Source:
    """Return a source without flux at a position of the field."""
    separation, angle = to_polar(column, row, paths.field.shape)
    return Source(float(separation), float(angle), 0.0)


def clear_peaks(
    paths: Paths, snr: Array, least: Array | float, allowed: Array, reach: float = np.inf
) -> list[Source]:
    """Return the peaks of a map of S/N, from ``least`` up, that no higher one can have caused.

    The others wait until that is subtracted. A source's light and its effect on the filter
    ``reach`` the rings within this many pixels of its own.
    """
    least = np.broadcast_to(least, snr.shape)
    places = [p for p in map(tuple, peaks(snr, least.min(), paths.fwhm)) if snr[p] >= least[p]]
    places = [place for place in places if allowed[place]]
    if not places:
        return []
    sources, heights = [source_at(paths, *p) for p in places], snr[*np.transpose(places)]
    radii, zooms = np.array([source.separation for source in sources]), paths.channels.zooms
    apart = np.maximum.outer(radii, radii) * zooms.min()
    apart -= np.minimum.outer(radii, radii) * zooms.max()
    may_cause = (heights[:, None] <= _HIGHEST_LOBE * heights) & (apart <= reach)
    may_cause |= np.tril(neighbours(sources, paths), -1)
    return [source for source, row in zip(sources, may_cause, strict=True) if not row.any()]
