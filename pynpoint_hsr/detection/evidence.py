"""The figures behind a candidate's verdict: its shape, and its flux in parts of the data.

Each compares the data with the fitted source after both have gone through the search's filter.
Its error is the scatter of the same figure at empty places round the source's ring.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from astropy.stats import gaussian_sigma_to_fwhm
from scipy import ndimage, special

from ..core.geometry import crop_to, polar_grid, to_xy
from ..core.masks import nearest_filled, smooth
from ..core.quantiles import MAD_TO_SIGMA
from ..core.types import Array
from ..matching.groups import neighbours, without_conflicts
from ..matching.significance import gaussian_sigma
from ..matching.trajectories import match_psf
from ..noise.interface import Focus
from ..search.passes import Pass
from ..search.search import Matched, Search
from ..sky.source import Source

# The values below are from the geometry, or by judgement. Only the levels in verdicts.py are tuned.

# In FWHM: the rings on which errors are measured, and how far they keep from every source.
_RINGS, _CLEARANCE = np.array([-1.0, -0.5, 0.0, 0.5, 1.0]), 1.75
_ANGLES = np.arange(0.0, 360, 6)
# In FWHM: the blur that an extended source survives better than the PSF does, the intrinsic widths
# (Gaussian σ) that are tried, and the radius of the pictures. Pixels cannot hold a smaller width.
_BLUR, _WIDTHS, _STAMP = 0.5, np.append(0, np.linspace(0.3, 1.2, 7)), 3.0
# A part of the data with this share of the weight cannot be tested against the rest.
_MOST_WEIGHT = 0.9
# In FWHM: the Gaussian σ over which the samples' scatter at a place is averaged.
_LOCAL_BLUR = 0.5
# The side lobes of a source this many times as bright as another would spoil that one's figures.
_OUTSHINES = 10.0


class Part(NamedTuple):
    """The share of a source's flux that a part of the data shows: 1 if it is real and steady.

    ``sigma`` is the significance of its shortfall. ``number`` is that of the sample, channel or
    star that was singled out.
    """

    flux: float = np.nan
    sigma: float = np.nan
    number: int = -1


@dataclass(frozen=True)
class Evidence:
    """What the data say of one source.

    Attributes
    ----------
    width, width_sigma
        Its FWHM over the PSF's, and the significance of the difference from 1.
    half
        The half of the sequence, or the roll, in which it is fainter.
    frames, channels
        The samples and the channels, without the one in which it stands out most.
    target
        The target's frames without any reference subtracted.
    reference
        The reference star that shows it most clearly. ``sigma`` is its significance there.
    local_noise
        The factor by which the samples scatter more on its path than the search assumed.
    stamps
        (3, y, x) maps round the source, over the noise: the data, the fit and the residual.
    """

    width: float
    width_sigma: float
    half: Part
    frames: Part
    channels: Part
    target: Part
    reference: Part
    local_noise: float
    stamps: Array

    @property
    def residual(self) -> float:
        """The rms of the residual near the source over the noise: 1 for a perfect fit."""
        size = self.stamps.shape[-1]
        near = self.stamps[2][polar_grid((size, size))[0] <= size / 4]
        return float(np.sqrt(np.nansum(near**2) / max(np.isfinite(near).sum(), 1)))

    @property
    def peak(self) -> float:
        """The height of the fitted source over the noise. Unlike its σ, it grows with the flux."""
        return float(np.fmax.reduce(self.stamps[1], axis=None))

    @property
    def misfit(self) -> float:
        """The share of the source's peak that the fit leaves round it, beyond the noise."""
        return math.sqrt(max(self.residual**2 - 1, 0)) / self.peak if self.peak > 0 else 0.0


def examine(last: Pass, sources: Sequence[Source]) -> list[Evidence]:
    """Return the evidence on some of the sources that were subtracted for a pass."""
    if not sources:
        return []
    search, paths, examiner = last.search, last.search.paths, _Examiner(last, sources)
    fluxes = np.abs([source.flux for source in sources])
    outshone = np.maximum.outer(fluxes, fluxes) > _OUTSHINES * np.minimum.outer(fluxes, fluxes)
    groups = without_conflicts(neighbours(sources, paths) | outshone)
    found: dict[int, Evidence] = {}
    for group in ([sources[k] for k in numbers] for numbers in groups):
        signal = last.matched.signal if set(group) == set(search.sky.sources) else None
        signal = plain = examiner.filtered(group) if signal is None else signal
        if any(source.spectrum for source in group):
            plain = examiner.filtered([source._replace(spectrum=()) for source in group])
        found |= {sources.index(own): examiner.evidence_on(own, signal, plain) for own in group}
    return [found[k] for k in range(len(sources))]


class _Examiner:
    """What the evidence on all sources of a pass has in common."""

    def __init__(self, last: Pass, sources: Sequence[Source]) -> None:
        self._search, self._matched, paths = last.search, last.matched, last.search.paths
        radius = polar_grid(paths.field.shape)[0]
        gap = np.min([np.abs(radius - source.separation) for source in sources], axis=0)
        rings = paths.covered & (gap < (_STAMP + 1.5) * paths.fwhm)
        self._left = self._search.statistic(last.matched.images, last.matched.variance, rings)
        self._blurred = smooth(self._left, np.isfinite(self._left), _BLUR * paths.fwhm)

    def filtered(self, sources: Sequence[Source]) -> Array:
        """Return the matched signal of some sources."""
        search, paths = self._search, self._search.paths
        focus = Focus(np.maximum(paths.distance(sources) - _STAMP * search.fwhm, 0))
        signal, like = paths.signal(sources), self._matched.filtered
        return search.match(search.images, signal, focus=focus, like=like).signal

    def evidence_on(self, source: Source, signal: Array, plain: Array) -> Evidence:
        """Examine one source. ``plain`` is its matched signal at the spectrum searched for."""
        search, matched, paths = self._search, self._matched, self._search.paths
        x, y, dof = ring_places(search, source)
        errors = np.sqrt(np.maximum(paths.totals(matched.variance, x, y), 1e-300))
        residual = paths.values(matched.images, x, y) / errors
        response = paths.values(signal, x[:1], y[:1])[..., 0] / errors[0]
        frames, shares = residual.sum(axis=0), response.sum(axis=0)
        by_channel, expected = residual.sum(axis=1), response.sum(axis=1)
        if source.spectrum:  # The channels are compared with the spectrum that was searched for.
            own, expected = expected, paths.values(plain, x[:1], y[:1]).sum(axis=(1, 2)) / errors[0]
            by_channel[:, 0] += own - expected
        cut = _middle(paths.own_parang, shares)
        halves = [np.array([own[:cut].sum(0), own[cut:].sum(0)]) for own in (frames, shares)]
        near = paths.near([source], 1.5 * _STAMP) & np.isfinite(self._left)
        fit, reach = search.statistic(signal, matched.variance, near), round(_STAMP * search.fwhm)
        around = np.mgrid[(slice(-reach, reach + 1),) * 2] + np.rint([y[0], x[0]])[:, None, None]
        left, fit = (
            ndimage.map_coordinates(m, around, order=0, cval=np.nan) for m in (self._left, fit)
        )
        sharp, blurred = (
            ndimage.map_coordinates(np.nan_to_num(m), [y, x], order=3)
            for m in (self._left, self._blurred)
        )
        middle = np.array([y[:1], x[:1]]) - around[:, :1, 0]
        width = _width(fit, middle, sharp, blurred, search.fwhm, dof)
        if len(paths.lost):  # A saturated core does not show how wide it is.
            kept = np.median(paths.values(self._kept, x[:1], y[:1]))
            width = width if kept > 0.5 else (np.nan, np.nan)
        return Evidence(
            *width,
            half=_without_one(halves[0], halves[1], dof) if cut else Part(),
            frames=_without_one(frames, shares, dof),
            channels=_without_one(by_channel, expected, dof),
            target=self._in_target(source, x, y, dof) if search.samples.stars.any() else Part(),
            reference=in_references(search, matched, x, y, dof),
            local_noise=_local_noise(search, matched, x, y),
            stamps=(np.array([left + fit, fit, left]) / _scatter(frames.sum(0))).astype(np.float32),
        )

    def _in_target(self, source: Source, x: Array, y: Array, dof: float) -> Part:
        """Return what the target's frames show alone, since a hole in references is a peak too.

        That says something only where the star's pattern is faint or smooth.
        """
        paths = self._search.paths
        left = paths.shares @ paths.sums(self._unfiltered, x, y)
        whole = paths.shares @ paths.sums(self._psf_matched(paths.signal([source])), x[:1], y[:1])
        left, whole = left - np.median(left), whole[0]
        if not whole > 0 or max(whole, -left[0]) < 2 * _scatter(left):  # The speckles hide it.
            return Part()
        return Part(float(1 + left[0] / whole), _gaussian(-left[0] / _scatter(left), dof))

    @cached_property
    def _kept(self) -> Array:
        """The share of a source's light that each value of the samples holds."""
        return self._search.paths.lose_light(np.ones(self._search.images.shape, dtype=np.float32))

    @cached_property
    def _unfiltered(self) -> Array:
        return self._psf_matched(self._search.images + self._search.samples.level)

    def _psf_matched(self, samples: Array) -> Array:
        """Correlate the target's samples, in place, with a PSF blind to a smooth background."""
        paths = self._search.paths
        own, kernel = paths.shows_sky, paths.template.kernel
        level = ndimage.gaussian_filter(kernel, paths.template.fwhm)
        # Masked pixels are filled, since as zeros they would be a dark spot in the star's halo.
        filled = nearest_filled(samples[own], paths.usable)
        samples[own] = match_psf(filled, kernel - level * kernel.sum() / level.sum())
        return samples


def _middle(parang: Array, shares: Array) -> int:
    """Return where to halve the samples: between two rolls, or else at equal weight."""
    if len(parang) < 2:
        return 0
    if np.diff(parang).max() > np.ptp(parang) / 2:
        return int(np.argmax(np.diff(parang))) + 1
    return int(np.argmin(np.abs(np.cumsum(shares)[:-1] - shares.sum() / 2))) + 1


def ring_places(search: Search, source: Source) -> tuple[Array, Array, float]:
    """Return the x and y of a source and of the empty places round its ring, and how many count.

    The ring has about one independent value per FWHM², counting its width.
    """
    radii = np.maximum(source.separation + search.fwhm * _RINGS, 0)
    x, y = (values.ravel() for values in to_xy(radii[:, None], _ANGLES, search.shape))
    free = ndimage.map_coordinates(search.paths.covered.astype(float), [y, x], order=1) > 0.99
    for other_x, other_y in (other.xy(search.shape) for other in (source, *search.sky.sources)):
        free &= np.hypot(x - other_x, y - other_y) > _CLEARANCE * search.fwhm
    dof = max(free.sum() * np.radians(6) * source.separation * 0.5 / search.fwhm, 2.0)
    x0, y0 = source.xy(search.shape)
    return np.append(x0, x[free]), np.append(y0, y[free]), dof


def _scatter(values: Array) -> Array:
    """Return the noise of (..., places), whose first place is the source's own."""
    if values.shape[-1] < 4:
        return np.full(values.shape[:-1], np.inf)
    sizes = np.abs(values[..., 1:])
    robust = MAD_TO_SIGMA * np.median(sizes, axis=-1, keepdims=True)
    return np.maximum(np.sqrt(np.mean(np.minimum(sizes, 3 * robust) ** 2, axis=-1)), 1e-30)


def _without_one(residual: Array, response: Array, dof: float) -> Part:
    """Return what (parts, places) show without the part that most clearly exceeds its share."""
    if len(response) < 2 or not response.sum() > 0:
        return Part()
    shares, total = response / response.sum(), residual.sum(axis=0)
    surplus = residual - shares[:, None] * total
    # Where one part has nearly all the weight, the others cannot contradict it.
    ratios = np.where(shares < _MOST_WEIGHT, surplus[:, 0] / _scatter(surplus), -np.inf)
    k = int(np.argmax(ratios))
    elsewhere = (total[0] + response.sum()) * (1 - shares[k])
    if not (elsewhere > 0 and np.isfinite(ratios[k])):
        return Part()
    return Part(float(1 - surplus[k, 0] / elsewhere), _gaussian(ratios[k], dof), k)


def _width(
    fit: Array, middle: Array, sharp: Array, blurred: Array, fwhm: float, dof: float
) -> tuple[float, float]:
    """Return a source's width over the PSF's, from how much of its peak a blur leaves.

    ``fit`` is the fitted source round its ``middle``. ``sharp`` and ``blurred`` are what it leaves
    there, and at the empty places round its ring.
    """

    def peak(blur: float) -> float:
        image = smooth(fit, np.isfinite(fit), max(blur * fwhm, 1e-3))
        return float(ndimage.map_coordinates(image, middle, order=3)[0])

    peaks = np.array(list(map(peak, _WIDTHS)))
    if not peaks[0] > 0:
        return np.nan, np.nan
    kept = np.array(list(map(peak, np.hypot(_WIDTHS, _BLUR)))) / np.maximum(peaks, 1e-3 * peaks[0])
    surplus = blurred - kept[0] * sharp
    seen = kept[0] + surplus[0] / max(peaks[0] + sharp[0], 1e-30)
    squares = (gaussian_sigma_to_fwhm * _WIDTHS) ** 2
    square = np.interp(seen, np.maximum.accumulate(kept), squares)
    if seen < kept[0]:  # sharper than the PSF
        square = (seen - kept[0]) * squares[1] / max(kept[1] - kept[0], 1e-9)
    return float(np.sqrt(max(1 + square, 0))), _gaussian(surplus[0] / _scatter(surplus), dof)


def _local_noise(search: Search, matched: Matched, x: Array, y: Array) -> float:
    """Return the factor, at least 1, by which the first path is clearly noisier than the others.

    A few samples have a predicted variance, which misses such things as the rim of a moving mask.
    """
    paths, count = search.paths, len(matched.images)
    if count < 3 or len(x) < 4 or not search.predicts_variance(matched.filtered):
        return 1.0
    squares = matched.images**2 / np.maximum(matched.variance, 1e-300)
    squares /= np.maximum(
        np.median(squares[:, crop_to(paths.field, paths.shape) & paths.usable], axis=1), 1e-300
    )[:, None, None]
    # The median, since a galaxy or a cosmic ray is in a minority of the samples at any one pixel.
    ratio = np.median([smooth(own, paths.usable, _LOCAL_BLUR * search.fwhm) for own in squares], 0)
    excess = paths.totals(ratio * matched.variance, x, y)
    excess /= np.maximum(paths.totals(matched.variance, x, y), 1e-300)
    # One standard error of a variance from so many values is put down to chance.
    chance = 1 + np.sqrt(2 / (4 * np.pi * _LOCAL_BLUR**2 * (count - 1)))
    return float(np.sqrt(max(excess[0] / max(np.median(excess[1:]), 1e-300) / chance, 1)))


def in_references(search: Search, matched: Matched, x: Array, y: Array, dof: float) -> Part:
    """Return the reference star that has most clearly a source on the same path."""
    stars, best = search.samples.stars, Part()
    numbers = np.unique(stars[stars > 0])
    for number in numbers if len(numbers) > 1 else ():
        paths = search.paths.through(np.flatnonzero(stars == number))
        sums = paths.values(matched.images, x, y).sum(axis=(0, 1))
        sums /= np.sqrt(np.maximum(paths.totals(matched.variance, x, y), 1e-300))
        sigma = _gaussian(sums[0] / _scatter(sums), dof)
        best = best if sigma <= best.sigma else Part(np.nan, sigma, int(number))
    # One of many stars stands out by chance.
    chance = min(len(numbers) * special.ndtr(-best.sigma), 0.5)
    return best._replace(sigma=min(float(-special.ndtri(chance)), best.sigma))


def _gaussian(ratio: Array | float, dof: float) -> float:
    return float(gaussian_sigma(np.atleast_1d(ratio), np.array(dof))[0])
