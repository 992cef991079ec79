"""How much the statistic rises for the flux of a faint source, and what a disk changes."""

from collections.abc import Sequence

import numpy as np
from scipy import ndimage

from ..core.geometry import GOLDEN_ANGLE, polar_grid, to_xy
from ..core.types import Array
from ..noise.interface import Focus
from ..psf.template import Source
from .centre import Centre, Pass
from .fitting import place_of
from .search import Search

# The faint planets lie one FWHM apart in separation, and further out by this share of it. From the
# geometry: they hardly touch.
_PROBE_SPACING = 0.25
# This share of a disk's flux may be a clump that passes for a point source, at 1σ. Set on injected
# rings.
_CLUMPINESS = 0.1
# Near a disk that is brighter than the noise, its fit errs by this share of that noise. Set on
# injected rings.
_SHARED_NOISE = 0.7


def response_to_flux(last: Pass, where: Array, centre: Centre | None = None) -> Array:
    """Return the map of the statistic's rise per flux, from faint planets in the mask ``where``.

    ``centre`` is what ``last`` was spliced from. The map is NaN if no planet responds.
    """
    search, matched = last
    distance = polar_grid(search.shape)[0]
    tested = np.unique(distance[where])
    steps = [tested[0]]
    while (step := steps[-1] + max(search.fwhm, _PROBE_SPACING * steps[-1])) < tested[-1]:
        steps.append(step)
    radii = tested[np.searchsorted(tested, steps)]
    angles = GOLDEN_ANGLE * np.arange(len(radii)) % 360
    x, y = to_xy(radii, angles, search.shape)
    fluxes = np.array([search.faint_flux(radius, matched) for radius in radii])
    probes = list(map(Source, radii, angles, fluxes))
    if centre is None:
        rise = _rise(last, probes)
    else:
        count = np.count_nonzero(radii < centre.seam[0])
        rise = np.append(_rise(centre.inner, probes[:count]), _rise(centre.outer, probes[count:]))
    # With few frames the response follows the star's pattern, as the predicted variance does.
    pattern, at_probes = np.ones(search.shape), np.ones(len(radii))
    if search.predicts_variance(matched.filtered):
        pattern[where] = np.sqrt(search.paths.totals(matched.variance, *np.nonzero(where)[::-1]))
        at_probes = np.sqrt(search.paths.totals(matched.variance, x, y))
    if not (known := rise > 0).any():
        return np.full(search.shape, np.nan)
    logs = np.log(rise[known] / (fluxes * at_probes)[known])
    return pattern * np.exp(np.interp(distance, radii[known], logs))


def _rise(before: Pass, probes: Sequence[Source]) -> Array:
    """Return what faint planets add to the statistic at their places."""
    if not probes:
        return np.empty(0)
    search, matched = before
    images, focus = (
        search.images + search.paths.signal(probes),
        Focus(search.paths.distance(probes)),
    )
    x, y = np.transpose([place_of(search, probe) for probe in probes])
    lit = search.match(images, focus=focus, like=matched.filtered)
    rise = search.statistic_at(lit.images, lit.variance, x, y)
    return rise - search.statistic_at(matched.images, matched.variance, x, y)


def noise_of_disk(last: Pass, centre: Centre | None, where: Array, noise: Array) -> Array:
    """Return what a subtracted disk adds to the ``noise`` of the statistic: zeros without one."""
    search = last.search
    if search.disk is not None and search.disk.any() and where.any():
        per_flux = np.nan_to_num(response_to_flux(last, where, centre))
        return confusion(search.disk * per_flux, np.nan_to_num(noise))
    return np.zeros(search.shape)


def beside_disk(search: Search, source: Source, snr: float) -> float:
    """Return the factor by which a subtracted disk lowers the S/N that a source has without it.

    It goes by the source's flux, since the statistic of a bright one stops growing.
    """
    if search.disk is None or not (source.flux > 0 and snr > 0):
        return 1.0
    disk = disk_at(search.disk, [source]) * snr / source.flux
    return float(np.hypot(1, confusion(disk, np.ones(1))[0]))


def disk_at(disk: Array, sources: Sequence[Source]) -> Array:
    """Return the (2, sources) values of a disk that is given as in `Prepared`."""
    separation, angle = np.array([source[:2] for source in sources]).T
    x, y = to_xy(separation, angle, disk[0].shape)
    return np.array([ndimage.map_coordinates(own, (y, x), order=1) for own in disk])


def confusion(disk: Array, noise: Array) -> Array:
    """Return the error that a disk, given as in `Prepared`, adds to a flux of a certain noise."""
    under, around = disk
    shared = _SHARED_NOISE * noise * around / (np.hypot(around, noise) + 1e-300)
    return np.hypot(_CLUMPINESS * under, shared)
