"""Which sources can share a pass through the noise model, since none disturbs another."""

from collections.abc import Sequence

import numpy as np

from ..psf.template import Source
from .search import Search

# In FWHM: sources that stay this far apart share a pass. Injected pairs get the same fluxes so as
# one by one, to 0.06 mag.
_APART = 2.0


def on_separate_paths(sources: Sequence[Source], search: Search) -> list[list[int]]:
    """Group the indices of sources whose paths and mirror images stay apart, as a fit needs."""
    parang = search.paths.parang[search.paths.weights > 0]
    return _grouped(sources, search, _APART, float(np.ptp(parang)))


def on_separate_rings(
    sources: Sequence[Source], search: Search, apart: float = _APART
) -> list[list[int]]:
    """Group the indices of sources whose whole rings stay so many FWHM apart.

    Their σ needs that: a source that is in the images costs another on its ring up to a tenth.
    """
    return _grouped(sources, search, apart, 360.0)


def _grouped(
    sources: Sequence[Source], search: Search, apart: float, rotation: float
) -> list[list[int]]:
    least = apart * search.fwhm + search.paths.template.lobes
    groups: list[list[int]] = []
    for k, source in enumerate(sources):
        for group in groups:
            if all(_gap(source, sources[j], rotation) >= least for j in group):
                group.append(k)
                break
        else:
            groups.append([k])
    return groups


def _gap(one: Source, other: Source, rotation: float) -> float:
    """Return the least distance between two arcs of so many degrees, or their mirror images."""
    turn = max(abs((one.angle - other.angle + 90) % 180 - 90) - rotation, 0)
    along = 2 * np.sqrt(one.separation * other.separation) * np.sin(np.radians(turn) / 2)
    return float(np.hypot(one.separation - other.separation, along))
