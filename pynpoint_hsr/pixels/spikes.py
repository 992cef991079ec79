"""Find spikes: hot, cold or flickering pixels and cosmic rays, which are sharper than any light.

Light that the PSF has blurred cannot fall faster from a pixel to its neighbours than a point source
does. That one test serves single images, a sequence less its median, and the PSF itself.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import ndimage

from ..core.masks import nearest_filled
from ..core.order import in_batches
from ..core.quantiles import MAD_TO_SIGMA, median, thinned
from ..core.types import Array

# A spike stands out of the noise by this much, where other frames show that noise.
_SEQUENCE_SIGMA = 5.0
# An image by itself shows its noise less well, and may have a fixed pattern.
_IMAGE_SIGMA = 8.0
# A spike falls this many times as steeply as a Gaussian of the PSF's FWHM can.
_STEEPNESS_MARGIN = 2.0
# It exceeds that limit by this much, since noise can sharpen a faint planet.
_STEEPNESS_SIGMA = 2.0
# An unknown PSF is taken to be this narrow.
_NARROWEST_FWHM_PX = 1.6
# A wider PSF is taken to have this FWHM, since only 7 x 7 pixels of it are looked at.
_WIDEST_FWHM_PX = 4.0
# The median and the noise of a sequence are taken from at most this many frames.
_SAMPLED_FRAMES = 200


def usual_roughness(departures: Array) -> Array:
    """Return the (y, x) scatter of a pixel about the mean of its neighbours."""
    # The median over a neighbourhood keeps a flickering pixel from setting its own limit.
    usual = median(_roughness(thinned(departures, _SAMPLED_FRAMES)))
    return MAD_TO_SIGMA * ndimage.median_filter(usual, 5)


def remove_spikes(departures: Array, usual: Array, fwhm: float, usable: Array) -> Array:
    """Return frames in which values much sharper than a PSF are replaced by their neighbours'.

    ``departures`` are the frames less their median, and ``usual`` is their `usual_roughness`.
    """
    # Beside the zeros of masked pixels, a planet's core would look as sharp as a spike.
    result = nearest_filled(departures, usable)
    _replace_spikes(result, fwhm, usual, _SEQUENCE_SIGMA)
    result[:, ~usable] = departures[:, ~usable]
    return result


def without_spikes(frames: Array, fwhm: float, usable: Array) -> Array:
    """Return a copy of a sequence without its spikes. All other values stay exactly as they are."""
    level, result = median(thinned(frames, _SAMPLED_FRAMES)), frames.copy()
    usual = usual_roughness(thinned(frames, _SAMPLED_FRAMES) - level)
    for block in in_batches(result, _SAMPLED_FRAMES):
        departures = block - level
        block += remove_spikes(departures, usual, fwhm, usable) - departures
    return result


def without_hits(frames: Array, fwhm: float | None = None) -> Array:
    """Return a copy of finite (frames, y, x) without the spikes that each shows by itself."""
    result = frames.copy()
    _replace_spikes(result, fwhm or _NARROWEST_FWHM_PX, None, _IMAGE_SIGMA)
    return result


def _replace_spikes(frames: Array, fwhm: float, usual: Array | None, sigmas: float) -> None:
    """Set spikes to the median of their 3 x 3 pixels, in place."""
    roughness = _roughness(frames)
    if usual is None:
        usual = MAD_TO_SIGMA * np.median(roughness[:, ::2, ::2], axis=(1, 2), keepdims=True)
    places = np.array(np.nonzero(roughness > sigmas * usual))
    while places.size:
        square = _square_indices(frames, places, 7)
        level, excess = _excess(frames[square], fwhm)
        # Photon noise, and the fine rings and lobes of a bright source, make some places rougher.
        around = MAD_TO_SIGMA * median(roughness[square].reshape(-1, 49).T)
        noise = np.maximum(np.broadcast_to(usual, frames.shape)[*places], around)
        found = np.abs(frames[*places] - level) > sigmas * noise
        found &= excess > _STEEPNESS_SIGMA * noise
        frames[*places[:, found]] = level[found]
        # A cosmic ray may cover many pixels, which show once their neighbours are replaced.
        beside = np.broadcast_arrays(*_square_indices(frames, places[:, found], 3))
        places = np.unique(np.reshape(beside, (3, -1)), axis=1)


def _excess(squares: Array, fwhm: float) -> tuple[Array, Array]:
    """Return the middle 3 x 3 median of each 7 x 7 square, and by how much its centre is too sharp.

    From a Gaussian's brightest pixel the light falls by at most 2^(4 / FWHM²) to its second
    brightest neighbour, and by the square of that to its fourth. So those two tests find spikes of
    up to two and up to four pixels. Dark ones are turned over, and tested alike.
    """
    level = median(squares[:, 2:5, 2:5].reshape(-1, 9).T)
    squares = squares * np.sign(squares[:, 3, 3] - level)[:, None, None]
    near, further, whole = (
        np.sort(squares[:, rim : 7 - rim, rim : 7 - rim].reshape(len(squares), -1))
        for rim in (2, 1, 0)
    )
    neighbours, fall = near[:, [-3, -5]], 2 ** (4 / min(fwhm, _WIDEST_FWHM_PX) ** 2)
    # The light round it above the dark level, without the four pixels that a spike may take.
    light = np.maximum(neighbours, further[:, [-5]]) - whole[:, [4]]
    allowed = _STEEPNESS_MARGIN * (np.array([fall, fall**2]) - 1) * light
    return level, squares[:, 3, 3] - (neighbours + allowed).min(axis=1)


def _square_indices(frames: Array, places: Array, side: int) -> tuple[Array, Array, Array]:
    """Return the indices of the square round each (frame, y, x), mirrored at the edges."""
    rows, columns = (
        sliding_window_view(np.pad(np.arange(size), side // 2, "reflect"), side)[own]
        for size, own in zip(frames.shape[1:], places[1:], strict=True)
    )
    return places[0, :, None, None], rows[:, :, None], columns[:, None, :]


def _roughness(frames: Array) -> Array:
    """Return how far each value is from the mean of its four neighbours."""
    padded = np.pad(frames, ((0, 0), (1, 1), (1, 1)), mode="reflect")
    around = padded[:, :-2, 1:-1] + padded[:, 2:, 1:-1] + padded[:, 1:-1, :-2] + padded[:, 1:-1, 2:]
    return np.abs(frames - around / 4)
