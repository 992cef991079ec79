"""Compare images of a star's speckle pattern: its flux, its noise, and its place and size."""

from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage, optimize, signal

from ..core.geometry import center, central_window, polar_grid
from ..core.masks import nearest_filled, smooth
from ..core.quantiles import MAD_TO_SIGMA
from ..core.types import Array
from .overlap import evened, matches, speckles

# In FWHM: the blur of the pattern on which noise depends, and the radius in which two are compared.
_BRIGHTNESS_BLUR, _COMPARED = 0.5, 10.0
# From this FWHM in pixels, every other pixel holds all that two patterns can show.
_OVERSAMPLED = 3.0
# A shift is clear if it leaves under this share of the halo's misfit.
_MOST_MISFIT_LEFT = 0.75
_ZOOMS = np.geomspace(0.5, 2, 29)


class Alignment(NamedTuple):
    """Where one image's star lies from the centre, and how much larger its pattern is."""

    dy: float = 0.0
    dx: float = 0.0
    zoom: float = 1.0


def flux_weights(pattern: Array, valid: Array) -> Array:
    """Return one over a rough noise, so that the whole halo counts and not only its core."""
    size = np.abs(pattern - np.quantile(pattern[valid], 0.05))
    noise = np.sqrt(size + np.median(size[valid]) + 1e-30)
    return np.where(valid, 1 / noise, 0.0)


def fit_flux(frames: Array, pattern: Array, valid: Array) -> tuple[Array, Array, Array]:
    """Fit each frame as a · pattern + b, and return a, b and the correlation of the two."""
    weights = flux_weights(pattern, valid) ** 2
    weights /= weights.sum()
    level = np.sum(weights * pattern)
    shape = np.where(valid, pattern - level, 0.0)
    power = np.sum(weights * shape**2)
    fits = []
    for frame in frames:
        mean = np.sum(weights * frame)
        overlap, own = np.sum(weights * shape * frame), np.sum(weights * (frame - mean) ** 2)
        ratio = overlap / max(power, 1e-300)
        fits.append((ratio, mean - ratio * level, overlap / max(np.sqrt(own * power), 1e-300)))
    ratio, offset, correlation = np.transpose(fits)
    return ratio, offset, correlation


def scatter_map(residuals: Array, pattern: Array, valid: Array, fwhm: float) -> Array:
    """Return the (y, x) noise of (images, y, x), as a function of brightness and of separation.

    It is a median over pixels of like brightness, so it works on one image and ignores a planet.
    """
    sizes = np.sqrt(np.mean(residuals**2, axis=0))
    brightness = smooth(pattern, valid, _BRIGHTNESS_BLUR * fwhm)[valid]
    radius, values = polar_grid(valid.shape)[0][valid], sizes[valid]
    noise = _running_median(brightness, values, 12 * fwhm**2)
    noise = np.maximum(noise, 1e-6 * noise.max() + 1e-30)
    noise *= np.maximum(_running_median(radius, values / noise, 40 * fwhm**2), 0.1)
    result = np.full(valid.shape, np.inf)
    result[valid] = noise * (MAD_TO_SIGMA if len(residuals) == 1 else 1)
    return result


def misfit_of(image: Array, pattern: Array, fwhm: float, zoom: float = 1.0) -> Callable[..., float]:
    """Return how badly an image fits a pattern, from 0 to 1, as a function of an `Alignment`.

    Missing pixels are NaN. ``zoom`` is about the one that is expected.
    """
    pattern = pattern[central_window(pattern.shape, _COMPARED * fwhm)]
    ours, spline = (
        speckles(evened(pattern), fwhm),
        ndimage.spline_filter(speckles(evened(image), fwhm * zoom)),
    )
    inside = np.isfinite(pattern) & (polar_grid(ours.shape)[0] < min(ours.shape) / 2)
    if fwhm > _OVERSAMPLED:
        inside &= np.indices(ours.shape).sum(axis=0) % 2 == 0
    places = np.array(np.nonzero(inside)) - np.reshape(center(ours.shape), (2, 1))
    middle, values = np.reshape(center(image.shape), (2, 1)), ours[inside]

    def misfit(alignment: Sequence[float]) -> float:
        at = middle + np.reshape(alignment[:2], (2, 1)) + alignment[2] * places
        on = np.all(np.abs(at - middle) <= middle, axis=0)
        other = ndimage.map_coordinates(spline, at[:, on], prefilter=False)
        norm = float(np.linalg.norm(other) * np.linalg.norm(values[on]))
        return max(1 - max(float(other @ values[on]), 0) ** 2 / max(norm**2, 1e-300), 1e-12)

    return misfit


def find_alignment(image: Array, pattern: Array, fwhm: float) -> tuple[Alignment, float]:
    """Return how an image lies against a pattern, and the share of the misfit that this leaves."""
    misfit = misfit_of(image, pattern, fwhm)
    shift = coarse_shifts(image[None], pattern, fwhm)[0]
    guess = min([(*shift, 1.0), *((0, 0, zoom) for zoom in _ZOOMS)], key=misfit)
    simplex = guess + np.vstack([np.zeros(3), np.diag([0.5, 0.5, 0.02])])
    options = {"initial_simplex": simplex, "xatol": 0.02, "fatol": 1e-3}
    best = optimize.minimize(misfit, guess, method="Nelder-Mead", options=options)
    return Alignment(*map(float, best.x)), float(best.fun / misfit(Alignment()))


def resample(frames: Array, shape: tuple[int, ...], alignment: Alignment) -> tuple[Array, Array]:
    """Undo an alignment of finite (frames, y, x). Returns the frames, and where they hold data.

    The frames are read as cosine series, less the frequencies that the new grid cannot hold.
    """
    matrices, covered = [], []
    for old, new, shift in zip(frames.shape[1:], shape, alignment[:2], strict=True):
        places = (old - 1) / 2 + shift + alignment.zoom * (np.arange(new) - (new - 1) / 2)
        orders = np.arange(min(old, int(np.ceil(old / alignment.zoom))))
        waves = np.cos(np.pi * np.outer(np.clip(places, -0.5, old - 0.5) + 0.5, orders) / old)
        waves *= np.where(orders, 1, 0.5) / old
        matrices.append((waves @ _cosine_transform(old)[: len(orders)]).astype(frames.dtype))
        covered.append(np.abs(places - (old - 1) / 2) <= old / 2)
    return matrices[0] @ frames @ matrices[1].T, np.outer(*covered)


@lru_cache(maxsize=4)
def _cosine_transform(length: int) -> Array:
    return fft.dct(np.eye(length), axis=0)


def resample_masked(
    frames: Array, usable: Array, shape: tuple[int, ...], alignment: Alignment
) -> tuple[Array, Array]:
    """Do the same for frames that hold data only where they are ``usable``."""
    if not usable.all():  # A step to zero would ring.
        frames = nearest_filled(frames, usable)
    moved, covered = resample(frames, shape, alignment)
    return moved, covered & (resample(usable[None].astype(float), shape, alignment)[0][0] > 0.7)


def _running_median(keys: Array, values: Array, least: float) -> Array:
    """Return, for each value, about the median of those with a similar key."""
    order, edges = np.argsort(keys, kind="stable")[::-1], [0]
    while edges[-1] < len(keys):  # The bins grow from both ends, where the keys change fastest.
        edges.append(edges[-1] + int(max(least, 0.3 * min(edges[-1], len(keys) - edges[-1]))))
    bins = np.split(order, edges[1:-2])[::-1]
    middles = [(keys[own[len(own) // 2]] + keys[own[(len(own) - 1) // 2]]) / 2 for own in bins]
    medians = [np.median(values[own]) for own in bins]
    return np.interp(keys, middles, medians)


def coarse_shifts(images: Array, pattern: Array, fwhm: float, if_clear: bool = False) -> Array:
    """Return the (dy, dx) by which each of (images, y, x) lies off a pattern, to about a pixel.

    In a short exposure the atmosphere's speckles hide the static ones, and match them somewhere by
    chance. So ``if_clear`` gives zeros unless the halo fits clearly better too.
    """
    found = matches(evened(pattern), map(evened, images), fwhm)
    clear = [
        not if_clear or 1 - match.at_best[-1] < _MOST_MISFIT_LEFT * (1 - match.at_zero[-1])
        for match in found
    ]
    return np.reshape([match.best[::-1] for match in found], (-1, 2)) * np.c_[clear]


def best_overlap(image: Array, pattern: Array) -> Array:
    """Return the whole (dy, dx) at which the cross-correlation peaks."""
    overlap = signal.correlate(image, pattern, method="fft")
    return np.subtract(np.unravel_index(overlap.argmax(), overlap.shape), center(overlap.shape))
