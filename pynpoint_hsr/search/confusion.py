"""The error that a subtracted disk adds to the flux of a point source on it or beside it."""

from collections.abc import Sequence

import numpy as np
from scipy import ndimage

from ..core.geometry import pad_to, to_xy
from ..core.types import Array
from ..sky.source import Source
from .passes import Pass
from .search import Search

# This share of a disk's flux may be a clump that passes for a point source, at 1σ. Set on injected
# rings.
_CLUMPINESS = 0.1
# Near a disk that is brighter than the noise, its fit errs by this share of that noise. Set on
# injected rings.
_SHARED_NOISE = 0.7


def noise_of_disk(last: Pass, noise: Array) -> Array:
    """Return what a subtracted disk adds to the ``noise`` of the statistic: zeros without one."""
    disk = last.search.disk
    if disk is None or not disk.any():
        return np.zeros(noise.shape)
    return confusion(pad_to(disk, noise.shape) * np.nan_to_num(last.per_flux), np.nan_to_num(noise))


def beside_disk(search: Search, source: Source, snr: float) -> float:
    """Return the factor by which a subtracted disk lowers the S/N that a source has without it.

    It goes by the source's flux, since the statistic of a bright one stops growing.
    """
    if search.disk is None or not (source.flux > 0 and snr > 0):
        return 1.0
    disk = disk_at(search.disk, [source]) * snr / source.flux
    return float(np.hypot(1, confusion(disk, np.ones(1))[0]))


def disk_at(disk: Array, sources: Sequence[Source]) -> Array:
    """Return the (2, sources) values of a disk that is given as in `Frames`."""
    separation, angle = np.array([source[:2] for source in sources]).T
    x, y = to_xy(separation, angle, disk[0].shape)
    return np.array([ndimage.map_coordinates(own, (y, x), order=1) for own in disk])


def confusion(disk: Array, noise: Array) -> Array:
    """Return the error that a disk, given as in `Frames`, adds to a flux of a certain noise."""
    under, around = disk
    shared = _SHARED_NOISE * noise * around / (np.hypot(around, noise) + 1e-300)
    return np.hypot(_CLUMPINESS * under, shared)
