"""Take out what the PSF that was given lacks of a bright source's image.

That PSF is seldom from the same minutes as the frames, so its rings are a few percent off. Of a
binary, this outshines a planet. The misfit moves with the source but does not turn with the sky, so
it is the mean of the samples' stamps round that source.
"""

import numpy as np
from scipy import ndimage

from ..core.geometry import polar_grid, to_xy
from ..core.profiles import by_ring
from ..core.types import Array
from ..matching.paths import Paths
from ..sky.source import Sky, Source
from ..star.tracking import fine_structure
from .seeing import MOST_OF_SHAPE

# The misfit counts from the source outward, as far as it has this many times the speckles' power.
_OVER_SPECKLES = 4.0
# It must reach this far, beyond the first ring. Else the change of the core's shape is enough.
_LEAST_REACH_IN_FWHM = 2.0
# The star's pattern holds a part of the misfit, so the two are fitted in turns, this often.
_ROUNDS = 4


def remove_misfit(images: Array, paths: Paths, sky: Sky, source: Source) -> None:
    """Subtract the misfit that a source shows, in place, from samples less a sky."""
    misfit, fwhm = _mean_stamp(images, paths, source), paths.template.fwhm
    aside = [source._replace(angle=source.angle + turn) for turn in (90, -90)]
    stamps = [misfit, _mean_stamp(images, paths, source, north_up=True), paths.template.image]
    stamps += [_mean_stamp(images, paths, place) for place in aside]
    power, north_up, of_psf, *empty = fine_structure(np.array(stamps), fwhm) ** 2
    rings, noise = (by_ring(np.mean, own, width=fwhm) for own in (power, np.mean(empty, axis=0)))
    radius = polar_grid(misfit.shape)[0] / fwhm
    reach = radius[(rings < _OVER_SPECKLES * noise) & (radius > 1)].min(initial=radius.max())
    taper = np.clip(reach + 0.5 - radius, 0, 1)
    # A close companion adds up better with north up, and a galaxy is far from the PSF.
    is_misfit = np.sum(north_up * taper) < np.sum(power * taper) < MOST_OF_SHAPE * of_psf.sum()
    for _ in range(_ROUNDS if is_misfit and reach > _LEAST_REACH_IN_FWHM else 0):
        images -= paths.signal_with([taper * misfit] * len(paths.channels), sky.sources)
        misfit = _mean_stamp(images, paths, source)


def _mean_stamp(images: Array, paths: Paths, source: Source, north_up: bool = False) -> Array:
    """Return the target's samples, less their mean, round a source: as a change of the PSF."""
    channels, own, side = paths.channels, paths.shows_sky, len(paths.template.image)
    in_channels = source.flux * paths.spectrum_of(source) * channels.gains / paths.unit
    fluxes = np.outer(in_channels, paths.weights[paths.weights > 0]).ravel()
    # Places are x + iy, so that a product turns them.
    turns = np.exp(-1j * np.radians(paths.own_parang) * north_up)
    x, y = to_xy(
        source.separation * channels.zooms[:, None], source.angle - paths.own_parang, paths.shape
    )
    steps = np.arange(side) - side // 2
    offsets = steps + 1j * steps[:, None]
    pattern, total = images.mean(axis=0, where=own[:, None, None]), np.zeros((side, side))
    for k, flux, middle, turn in zip(
        np.flatnonzero(own), fluxes, (x + 1j * y).flat, np.tile(turns, len(channels)), strict=True
    ):
        places = middle + offsets * turn
        total += flux * ndimage.map_coordinates(
            (images[k] - pattern) * paths.usable, [places.imag, places.real], order=1
        )
    return total / np.sum(fluxes**2)
