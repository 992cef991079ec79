"""The significance of every position, with bright sources subtracted so that they hide nothing."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..core.geometry import polar_grid, to_polar
from ..core.types import Array
from ..noise.interface import Focus
from ..psf.template import Source
from .centre import Centre, Pass
from .dominant import PlainFit
from .fitting import near_sources, nearest_pixel
from .groups import on_separate_paths
from .own_peaks import peak_maps
from .response import beside_disk, noise_of_disk
from .search import Matched, Search
from .significance import GUARD, gaussian_sigma, leftover_noise, peaks, ring_noise, robust_noise
from .subtraction import Subtraction

# A peak this many times the noise is fitted and subtracted before the noise is measured again. The
# level rises between the two separations, in FWHM: one faint source hardly affects a long ring.
# Noise alone seldom reaches these.
_SUBTRACT_FROM, _AT_SEPARATIONS = (4.5, 6.0), (5.0, 12.0)
# Bounds on the time that a crowded field takes.
_MOST_ROUNDS, _MOST_RIVALS = 10, 3
# From this many times the noise, a source that is subtracted gets a spectrum of its own. Below it,
# a wrong spectrum leaves too little to make a peak.
_SPECTRUM_FROM = 7.0


@dataclass(frozen=True)
class SignificanceMaps:
    """A finished search. The maps are (y, x), and NaN where no test is possible.

    Attributes
    ----------
    statistic, sigma
        Near each of ``sources`` from images that hold only that one, elsewhere from ``last``.
    background
        The statistic of ``last`` over ``noise``.
    last, centre
        The pass of the search without the ``sources``, and what that was spliced from, if it was.
    plain_noise
        ``noise`` without what a subtracted disk adds to it.
    own_noise
        That of ``sigma``: near a source it leaves out what that source may have left behind.
    """

    statistic: Array
    sigma: Array
    background: Array
    noise: Array
    dof: Array
    sources: tuple[Source, ...]
    last: Pass
    centre: Centre | None
    plain_noise: Array
    own_noise: Array

    @property
    def cleaned(self) -> Array:
        """The statistic of ``last``."""
        return self.background * self.noise

    def near(self, sources: Sequence[Source]) -> Pass:
        """Return the smallest pass without the sources found that serves work on ``sources``."""
        return self.centre.inner if self.centre and self.centre.serves(sources) else self.last


def measure_significance(
    search: Search, first: Matched | None = None, label: str = "Detection"
) -> SignificanceMaps:
    """Search, subtract what stands out, and search again until nothing new does.

    ``first`` is ``search.match(search.images)``, where that is at hand.
    """
    where = search.paths.covered()
    done = Subtraction(search, first or search.match(search.images, label=label))
    raw = cleaned = search.statistic(done.last.matched.images, done.last.matched.variance, where)
    residues: list[float] = []  # What brighter sources may have left at each source's place.
    left_over = np.zeros(search.shape)
    tried = np.zeros(search.shape, dtype=bool)
    counted = np.ones(search.shape, dtype=bool)
    noise, dof = ring_noise(
        cleaned, counted, search.fwhm, search.noise_maps(done.last.matched, where)
    )

    for number in range(2, _MOST_ROUNDS + 2):
        least = np.minimum(noise, robust_noise(cleaned, counted, search.fwhm))
        allowed = counted & ~tried
        dominant = PlainFit(search.paths, done.last.search.images).strongest(where & allowed)
        # A disk's noise does not count here: a bright source's statistic may not reach it.
        ratio = cleaned / np.hypot(least, left_over)
        new = [dominant] if dominant else _next_sources(done.last, cleaned, ratio, allowed)
        if not new:
            break
        tried |= near_sources(search, new, GUARD)
        bright = [(cleaned / least)[nearest_pixel(search, s, where)] > _SPECTRUM_FROM for s in new]
        if not (new := done.add(new, bright, bool(dominant), f"{label} pass {number}")):
            continue
        residues += [float(left_over[nearest_pixel(search, source, where)]) for source in new]
        cleaned, response = _statistics(done, raw, where)
        counted = ~near_sources(search, done.sources, GUARD)
        noise, dof = ring_noise(
            cleaned, counted, search.fwhm, search.noise_maps(done.last.matched, where)
        )
        left_over = leftover_noise(cleaned, response, noise, ~counted, search.fwhm)

    sources, last, centre = done.sources, done.last, done.centre
    plain_noise = np.hypot(noise, left_over)
    whole_noise = np.hypot(plain_noise, noise_of_disk(last, centre, where, noise))
    background = cleaned / whole_noise
    statistic, sigma = cleaned.copy(), gaussian_sigma(background, dof)
    own_noise = whole_noise.copy()
    peaks_of_sources = peak_maps(done, raw, cleaned, response / noise) if sources else []
    for source, peak, residue in zip(sources, peaks_of_sources, residues, strict=True):
        core = near_sources(search, [source], 1.0) & np.isfinite(sigma)
        if not core.any():
            continue
        middle = nearest_pixel(search, source, core)
        statistic[core] = np.fmax(statistic, peak)[core]
        # One noise for the whole core, or the peak would move outward, where rings are longer.
        level = np.hypot(noise[middle], residue)
        own_noise[core] = level * beside_disk(search, source, peak[core].max() / level)
        sigma[core] = np.fmax(
            sigma[core], gaussian_sigma(peak[core] / own_noise[core], dof[middle])
        )
    known = tuple(sources), last, centre, plain_noise, own_noise
    return SignificanceMaps(statistic, sigma, background, whole_noise, dof, *known)


def require_tests(sigma: Array) -> None:
    """Refuse a significance map in which no position has a value."""
    if np.isnan(sigma).all():
        raise ValueError(
            "No position in the region can be tested: each is too close to the star, moves too "
            "little or has too few neighbours with data. Widen roi, or use larger frames."
        )


def source_at(search: Search, row: float, column: float) -> Source:
    """Return a source without flux at a pixel."""
    separation, angle = to_polar(column, row, search.shape)
    return Source(float(separation), float(angle), 0.0)


def _statistics(done: Subtraction, first: Array, where: Array) -> tuple[Array, Array]:
    """Return the statistic without the sources, and theirs. ``first`` is that with them."""
    (search, matched), changed = done.last, where
    if done.centre:
        reach = done.centre.seam[1] + 2  # Interpolation reads two pixels further.
        changed = where & (polar_grid(search.shape)[0] * search.paths.channels.zooms.min() < reach)
    cleaned, response = (
        search.statistic(own, matched.variance, changed) for own in (matched.images, matched.signal)
    )
    return np.where(changed, cleaned, first), np.where(changed, response, 0 * first)


def _next_sources(last: Pass, statistic: Array, ratio: Array, allowed: Array) -> list[Source]:
    """Return the highest peak if it is to be subtracted, and those that cannot be its side effects.

    ``ratio`` is the ``statistic`` over the noise.
    """
    search = last.search
    limit = np.interp(polar_grid(search.shape)[0] / search.fwhm, _AT_SEPARATIONS, _SUBTRACT_FROM)
    highest = map(tuple, peaks(ratio, limit.min(), search.fwhm))
    places = [p for p in highest if allowed[p] and ratio[p] >= limit[p]]
    places = [p for p in places if not any(_may_cause(q, p, last, ratio) for q in places)]
    if not places:
        return []
    if search.paths.template.lobes:
        places.insert(0, _core_of(places[0], last, statistic * allowed))
    new = [source_at(search, *place) for place in places]
    return [new[k] for k in on_separate_paths(new, search)[0]]


def _may_cause(peak: tuple[int, int], other: tuple[int, int], last: Pass, ratio: Array) -> bool:
    """Return whether a peak has twice the height of another, and its light can reach that ring.

    It reaches as far as the PSF's image and the predictors.
    """
    if ratio[other] > ratio[peak] / 2:
        return False
    search, matched = last
    template, zooms = search.paths.template, search.paths.channels.zooms
    # A few samples learn their noise from the whole field. And of a PSF with lobes, only one core
    # is told from them at a time.
    if matched.filtered.variance is not None or template.lobes:
        return True
    inner, outer = sorted(source_at(search, *place).separation for place in (peak, other))
    reach = len(template.image) / 2 + search.samples.radii.predictor
    return bool(outer * zooms.min() - inner * zooms.max() <= reach)


def _core_of(place: tuple[int, int], last: Pass, statistic: Array) -> tuple[int, int]:
    """Return the likeliest core of the source that makes a peak, for a PSF with lobes.

    A lobe on a dark part of the star's pattern can stand higher than a core on a bright one. The
    likelihood (sᵀC⁻¹x)² / sᵀC⁻¹s of each nearby peak tells them apart.
    """
    search, matched = last
    reach = search.paths.template.lobes + 2 * search.fwhm
    nearby = map(tuple, peaks(statistic, statistic[place] / 2, search.fwhm))
    rivals = [p for p in nearby if 0 < math.dist(p, place) < reach][:_MOST_RIVALS]

    def likelihood(peak: tuple[int, int]) -> float:
        x, y = np.array([search.peak_near(matched, *peak)[:2]]).T
        source = source_at(search, y[0], x[0])._replace(flux=search.paths.unit_flux)
        signal, focus = search.paths.signal([source]), Focus(search.paths.distance([source]))
        own = search.match(search.images, signal, focus=focus, like=matched.filtered)
        data, model = (search.channel_sums(part, x, y).sum() for part in (own.images, own.signal))
        return float(data / np.sqrt(max(model, 1e-300)))

    return max([place, *rivals], key=likelihood) if rivals else place
