"""From a map of a detection statistic to Gaussian σ, its peaks and their false-alarm chances.

The statistic has a mean of zero where there is no planet, and is NaN where it is not defined.
"""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import ndimage, signal, sparse, special
from scipy.sparse import csgraph

from ..core.geometry import polar_grid
from ..core.profiles import by_ring
from ..core.quantiles import MAD_TO_SIGMA
from ..core.student import log_survival
from ..core.types import Array

#: In σ: the customary level of a detection. The search's own checks use it, whatever threshold the
#: user gives for candidates.
SIGNIFICANT = 5.0
#: In FWHM: half the width of a ring, and the radius left out round the tested place. From the
#: geometry: the PSF's core.
GUARD = 1.25
# The local noise is measured out to this many FWHM from the tested place. By judgement.
_NEIGHBOURHOOD = 3.5
# A ring with fewer independent resolution elements allows no test. By judgement.
_FEWEST_SAMPLES = 3.0
# The largest power of separation that the noise follows. In SDI it passes 1. More than this gave
# simulated IFS cubes heavier tails near the star.
_STEEPEST = 1.25


def ring_noise(
    statistic: Array, counted: Array, fwhm: float, noise_maps: Sequence[Array] = ()
) -> tuple[Array, Array]:
    """Return maps of the noise and of its degrees of freedom, NaN where there are too few.

    The noise of a place is the root mean square of the ``counted`` pixels of its ring, outside
    its own `GUARD`, with one independent sample per FWHM². It is raised where the place's
    neighbourhood is noisier than its rings by more than chance. Where ``noise_maps`` are finite
    they count as well, as far as they differ from the statistic and from each other.
    """
    radius = polar_grid(statistic.shape)[0]
    counted = counted & np.isfinite(statistic)
    trend = _trend(statistic, counted, radius, fwhm)
    maps = np.array([statistic, *noise_maps]) / trend
    maps = np.where(counted, np.where(np.isfinite(maps), maps, maps[0]), 0.0)
    squares = np.mean(maps**2, axis=0)
    # Each separation counts alike, so that what is left of the trend cancels across the ring.
    weights = counted / np.maximum(radius, 1.0)
    images = weights * squares, weights, weights**2
    total, weight, weight_squared = (
        ring - _disc_sums(image, 0, GUARD * fwhm)
        for image, ring in zip(images, _ring_sums(images, radius, GUARD * fwhm), strict=True)
    )
    with np.errstate(divide="ignore", invalid="ignore"):
        dof = weight**2 / weight_squared / fwhm**2
        testable = np.isfinite(statistic) & (dof >= _FEWEST_SAMPLES) & (total > 0)
        dof *= _independent_maps(maps * np.sqrt(weights), radius, GUARD * fwhm)
        variance = np.where(testable, total / weight, np.nan)
    variance *= _local_excess(squares / variance, counted & testable, fwhm)
    return trend * np.sqrt(variance), np.where(testable, dof, np.nan)


def robust_noise(statistic: Array, counted: Array, fwhm: float) -> Array:
    """Return each ring's noise from its median, which even several bright sources leave alone."""
    counted = counted & np.isfinite(statistic)
    if not counted.any():
        return np.full(statistic.shape, np.nan)
    trend = _trend(statistic, counted, polar_grid(statistic.shape)[0], fwhm)
    sizes = by_ring(np.median, np.abs(statistic / trend), counted, 0, fwhm / 2, GUARD * fwhm)
    return MAD_TO_SIGMA * trend * sizes


def misfit_share(cleaned: Array, response: Array, noise: Array, cores: Array) -> float:
    """Return the share of subtracted sources that is left in their ``cores``, beyond the noise.

    A source never quite matches the PSF. ``response`` is the statistic of the subtracted model.
    """
    cores = cores & np.isfinite(noise)
    left, model = cleaned[cores], response[cores]
    power = max(float(model @ model), 1e-30)
    # A mere difference in flux is no misfit: a source opposite the star can cause that.
    excess = left @ left - (left @ model) ** 2 / power - np.sum(noise[cores] ** 2)
    return float(np.sqrt(max(excess, 0.0) / power))


def highest_nearby(response: Array, fwhm: float) -> Array:
    """Return the largest size of a map within half a FWHM of each place."""
    return ndimage.maximum_filter(np.nan_to_num(np.abs(response)), 2 * round(fwhm / 2) + 1)


def gaussian_sigma(t: Array, dof: Array) -> Array:
    """Return the Gaussian deviate with the same tail as Student's ``t``."""
    return -np.sign(t) * special.ndtri_exp(log_survival(np.abs(t), dof))


def student_level(dof: Any, sigma: float) -> Any:
    """Return the Student's t that `gaussian_sigma` turns into ``sigma``."""
    return -special.stdtrit(dof, special.ndtr(-sigma))


def peaks(image: Array, threshold: float, distance: float) -> Array:
    """Return (row, column) of the local maxima from ``threshold`` up, highest first.

    No two lie closer than ``distance``.
    """
    values = np.nan_to_num(image, nan=-np.inf)
    found = np.argwhere((values >= threshold) & (values == ndimage.maximum_filter(values, 3)))
    kept = np.empty((0, 2), dtype=int)
    for place in found[np.argsort(-values[tuple(found.T)], kind="stable")]:
        if np.all(np.hypot(*(kept - place).T) >= distance):
            kept = np.vstack([kept, place])
    return kept


def false_alarm_chance(sigma: Array, noise_map: Array) -> Array:
    """Return the chance that noise passes ``sigma`` anywhere in a map that is as rough as this one.

    The expected number of peaks is the Euler characteristic of a smooth Gaussian field (Adler and
    Taylor 2007), and the peaks come independently.
    """
    searched = np.isfinite(noise_map)
    steps = np.concatenate([np.diff(noise_map, axis=axis).ravel() for axis in (0, 1)])
    steps = steps[np.isfinite(steps)]
    roughness = np.mean(steps**2) / np.mean(noise_map[searched] ** 2) if len(steps) else 1.0
    rim = np.sum(searched & ~ndimage.binary_erosion(searched))
    level = np.maximum(sigma, 1.0)
    area_term = searched.sum() * roughness * level / (2 * np.pi) ** 1.5
    rim_term = rim * np.sqrt(roughness) / (4 * np.pi)
    return -np.expm1(-(area_term + rim_term) * np.exp(-(level**2) / 2) - special.ndtr(-sigma))


def _independent_maps(maps: Array, radius: Array, half_width: float) -> Array | float:
    """Return how many independent maps each ring's are worth (Satterthwaite 1946)."""
    if len(maps) == 1:
        return 1.0
    pairs = list(itertools.combinations_with_replacement(range(len(maps)), 2))
    sums = _ring_sums([maps[i] * maps[j] for i, j in pairs], radius, half_width)
    products = dict(zip(pairs, sums, strict=True))
    trace = sum(product for (i, j), product in products.items() if i == j)
    squares = sum((1 + (i != j)) * product**2 for (i, j), product in products.items())
    return trace**2 / squares


def _trend(statistic: Array, counted: Array, radius: Array, fwhm: float) -> Array:
    """Return the power law in separation that the noise follows, as paths grow longer outward."""
    relative = np.maximum(radius, 1.0) / fwhm
    rings = np.rint(2 * relative[counted]).astype(int)
    counts, sizes = np.bincount(rings), np.abs(statistic[counted])[np.argsort(rings, kind="stable")]
    if np.count_nonzero(counts) < 4:
        return np.ones(statistic.shape)
    levels = [np.median(own) for own in np.split(sizes, np.cumsum(counts)) if len(own)]
    middles = np.bincount(rings, relative[counted])[counts > 0] / counts[counts > 0]
    weights = np.sqrt(counts[counts > 0] / middles)
    slope = np.polyfit(np.log(middles), np.log(np.maximum(levels, 1e-30)), 1, w=weights)[0]
    return relative ** np.clip(slope, 0, _STEEPEST)


def _ring_sums(images: Sequence[Array], radius: Array, half_width: float) -> list[Array]:
    """Return, for each pixel of each image, the sum over the ring that it lies in the middle of."""
    radii, ranks = np.unique(radius, return_inverse=True)
    low = np.searchsorted(radii, radii - half_width, side="left")
    high = np.searchsorted(radii, radii + half_width, side="right")
    running = (np.append(0, np.cumsum(np.bincount(ranks.ravel(), i.ravel()))) for i in images)
    return [(own[high] - own[low])[ranks].reshape(radius.shape) for own in running]


def _disc_sums(image: Array, inner: float, outer: float) -> Array:
    distance = polar_grid((2 * int(outer) + 1,) * 2)[0]
    return signal.fftconvolve(image, (distance >= inner) & (distance < outer), mode="same")


def _local_excess(squares: Array, counted: Array, fwhm: float) -> Array:
    """Return the factor, at least 1, by which the local variance clearly exceeds the ring's."""
    total, count = (
        _disc_sums(image, GUARD * fwhm, _NEIGHBOURHOOD * fwhm)
        for image in (np.where(counted, squares, 0.0), counted.astype(float))
    )
    count = np.maximum(count, 1.0)
    return np.maximum(total / count / (1 + np.sqrt(2 * fwhm**2 / count)), 1.0)


def best_of(sigmas: Array, noise_maps: Array, fwhm: float) -> Array:
    """Return the Gaussian σ of the highest of (trials, y, x) significances, corrected for trials.

    The trials are correlated as their ``noise_maps`` are round that separation. In SDI they differ
    most near the star.
    """
    highest, known = np.fmax.reduce(sigmas), np.isfinite(noise_maps).all(axis=0)
    if len(sigmas) == 1 or known.sum() < 2:
        return highest
    radius = polar_grid(highest.shape)[0] / fwhm
    middles = np.arange(radius[known].min(), radius[known].max() + 1)
    corrected = highest.copy()
    for middle, peak in zip(middles, np.eye(len(middles)), strict=True):
        gaps = np.abs(radius - middle)
        ring = noise_maps[:, known & (gaps <= gaps[known].min() + 1)]
        share = np.interp(radius, middles, peak)
        corrected[share > 0] += share[share > 0] * _for_trials(highest[share > 0], ring @ ring.T)
    return corrected


def _for_trials(highest: Array, covariance: Array) -> Array:
    """Return what to add to the highest of correlated σ, so that it is one σ again.

    Each trial is taken to depend on the others only through the one most like it, which is exact
    for two, and else errs on the safe side.
    """
    scatter = np.sqrt(np.maximum(covariance.diagonal(), 1e-300))
    distance = np.clip(1 - covariance / scatter / scatter[:, None], 1e-9, 2 - 1e-9)
    gaps = csgraph.minimum_spanning_tree(sparse.csr_array(np.triu(distance, 1))).data[:, None]
    levels = np.linspace(-5, 20, 251)
    only_one = 2 * special.owens_t(levels, np.sqrt(gaps / (2 - gaps))) / special.ndtr(levels)
    below = special.log_ndtr(levels) + np.log1p(-np.minimum(only_one, 1 - 1e-9)).sum(axis=0)
    return np.interp(highest, levels, special.ndtri_exp(below) - levels)
