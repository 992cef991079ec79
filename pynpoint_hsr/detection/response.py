"""How much the statistic rises for the flux of a faint source, and what a disk changes."""

import numpy as np
from scipy import ndimage

from ..core.geometry import GOLDEN_ANGLE, polar_grid, to_xy
from ..core.types import Array
from ..sequence.signal import Source
from .search import Matched, Search

# This share of a disk's flux may be a clump that passes for a point source, at 1σ.
_CLUMPINESS = 0.1
# Near a disk that is brighter than the noise, its fit errs by this share of that noise.
_SHARED_NOISE = 0.7
# Where the disk round a planet has the first number as its S/N, the fit parts the two only once the
# planet is the second number of times as bright as it need be elsewhere. Fake planets gave both.
_NEAR_A_DISK, _TO_STAND_OUT = 0.4, 2.0


def response_to_flux(
    search: Search, images: Array, matched: Matched, where: Array
) -> tuple[Array, Array]:
    """Return separations in the mask ``where``, and the statistic per flux at each.

    ``matched`` is the search's result for ``images``.
    """
    tested = np.unique(polar_grid(search.shape)[0][where])
    steps = np.arange(tested[0], tested[-1] + 1e-9, search.fwhm)
    radii = tested[np.minimum(np.searchsorted(tested, steps), len(tested) - 1)]
    angles = GOLDEN_ANGLE * np.arange(len(radii)) % 360
    x, y = to_xy(radii, angles, search.shape)
    fluxes = np.array([search.faint_flux(radius, matched) for radius in radii])
    signal = search.paths.signal(map(Source, radii, angles, fluxes))
    with_sources = search.match(images + signal, like=matched.filtered)
    response = search.statistic_at(with_sources.images, with_sources.variance, x, y)
    response -= search.statistic_at(matched.images, matched.variance, x, y)
    known = response > 0
    return radii[known], response[known] / fluxes[known]


def noise_of_disk(
    search: Search, images: Array, matched: Matched, where: Array, noise: Array
) -> Array:
    """Return what a subtracted disk adds to the ``noise`` of the statistic: zeros without one."""
    if search.disk is not None and search.disk.any() and where.any():
        radii, response = response_to_flux(search, images, matched, where)
        if len(radii):
            per_flux = np.interp(polar_grid(search.shape)[0], radii, response)
            return confusion(search.disk * per_flux, np.nan_to_num(noise))
    return np.zeros(search.shape)


def beside_disk(search: Search, source: Source, snr: float) -> float:
    """Return the factor by which a subtracted disk lowers the S/N that a source has without it.

    It goes by the source's flux, since the statistic of a bright one stops growing.
    """
    if search.disk is None or not (source.flux > 0 and snr > 0):
        return 1.0
    return float(np.hypot(1, confusion(_disk_snr(search, source, snr), np.ones(1))[0]))


def taken_by_disk(search: Search, source: Source, snr: float) -> float:
    """Return the same for a fake planet that is added only after the disk was fitted.

    Near a disk, that fit would have taken most of a faint planet's light.
    """
    if search.disk is None or not (source.flux > 0 and snr > 0):
        return 1.0
    around = _disk_snr(search, source, snr)[1, 0]
    least = float(np.interp(around, (0, _NEAR_A_DISK), (1, _TO_STAND_OUT)))
    return max(beside_disk(search, source, snr), least)


def _disk_snr(search: Search, source: Source, snr: float) -> Array:
    assert search.disk is not None
    x, y = to_xy([source.separation], [source.angle], search.shape)
    disk = np.array([ndimage.map_coordinates(own, (y, x), order=1) for own in search.disk])
    return disk * snr / source.flux


def confusion(disk: Array, noise: Array) -> Array:
    """Return the error that a disk, given as in `Prepared`, adds to a flux of a certain noise."""
    under, around = disk
    shared = _SHARED_NOISE * noise * around / (np.hypot(around, noise) + 1e-300)
    return np.hypot(_CLUMPINESS * under, shared)
