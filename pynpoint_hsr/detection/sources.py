"""The significance of every position, with bright sources subtracted so that they hide nothing."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..core.geometry import polar_grid, to_polar
from ..core.types import Array
from ..noise.interface import Focus
from ..sequence.signal import Source
from .dominant import PlainFit
from .fitting import fit_sources, on_separate_rings, place_of
from .response import beside_disk, noise_of_disk
from .search import Matched, Search
from .significance import GUARD, gaussian_sigma, leftover_noise, peaks, ring_noise, robust_noise
from .spectrum_fit import with_own_spectrum

# A peak this many times the noise is fitted and subtracted before the noise is measured again.
# The level rises between the two separations, in FWHM: one faint source hardly affects a long ring.
_SUBTRACT_FROM, _AT_SEPARATIONS = (4.5, 6.0), (5.0, 12.0)
_MOST_ROUNDS, _MOST_RIVALS = 10, 3
#: A bright source is partly self-subtracted, so its statistic stops growing with its flux. It gets
#: at least this share of the value extrapolated from a faint source.
LEAST_LINEARITY = 0.7
# Below this S/N there is no such loss.
_LINEAR_UP_TO = 6.0
# From this many times the noise, a source that is subtracted gets a spectrum of its own.
_SPECTRUM_FROM = 7.0


@dataclass(frozen=True)
class SignificanceMaps:
    """A finished search. The maps are (y, x), and NaN where no test is possible.

    Attributes
    ----------
    statistic, sigma
        Near each of ``sources`` from images that hold only that one, elsewhere from ``images``.
    background
        The statistic of ``images`` over ``noise``.
    images, matched
        The search's images less the ``sources``, before and after the filter.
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
    images: Array
    matched: Matched
    plain_noise: Array
    own_noise: Array

    @property
    def cleaned(self) -> Array:
        """The statistic of ``images``."""
        return self.background * self.noise


def measure_significance(
    search: Search, first: Matched | None = None, label: str = "Detection"
) -> SignificanceMaps:
    """Search, subtract what stands out, and search again until nothing new does.

    ``first`` is ``search.match(search.images)``, where that is at hand.
    """
    where = search.paths.covered()
    images = search.images
    matched = first or search.match(images, label=label)
    raw = cleaned = search.statistic(matched.images, matched.variance, where)
    sources: list[Source] = []
    residues: list[float] = []  # What brighter sources may have left at each source's place.
    left_over = np.zeros(search.shape)
    tried = np.zeros(search.shape, dtype=bool)
    counted = np.ones(search.shape, dtype=bool)
    noise, dof = ring_noise(cleaned, counted, search.fwhm, search.noise_maps(matched, where))

    for number in range(2, _MOST_ROUNDS + 2):
        least = np.minimum(noise, robust_noise(cleaned, counted, search.fwhm))
        allowed = counted & ~tried
        if dominant := PlainFit(search.paths, images).strongest(where & allowed):
            new = [dominant]
        else:
            # A disk's noise does not count here: a bright source's statistic may not reach it.
            places = _outstanding(search, cleaned / np.hypot(least, left_over), allowed)
            if places and search.paths.template.lobes:
                places.insert(0, _core_of(places[0], search, images, matched, cleaned * allowed))
            new = [source_at(search, *place) for place in places]
            new = [new[k] for k in on_separate_rings(new, search)[0]] if new else []
        if not new:
            break
        tried |= _near(search, new, GUARD)
        # A noise model that has learnt a dominant source is of no use for its fit.
        like = None if dominant else matched
        new = [s for s in fit_sources(search, images, new, like) if s.flux > 0]
        del like  # It may be large, and the next pass needs the room.
        if not new:
            continue
        if len(search.paths.channels) > 1:
            bright = cleaned / least > _SPECTRUM_FROM
            new = [
                with_own_spectrum(search, images, s) if bright[_nearest(search, s, where)] else s
                for s in new
            ]
        residues += [float(left_over[_nearest(search, source, where)]) for source in new]
        sources += new
        if len(sources) > len(new):
            sources = fit_sources(search, search.images, sources, matched)
        model = search.paths.signal(sources)
        images = search.images - model
        del matched
        matched = search.match(images, model, label=f"{label} pass {number}")
        cleaned = search.statistic(matched.images, matched.variance, where)
        response = search.statistic(matched.signal, matched.variance, where)
        counted = ~_near(search, sources, GUARD)
        noise, dof = ring_noise(cleaned, counted, search.fwhm, search.noise_maps(matched, where))
        left_over = leftover_noise(cleaned, response, noise, ~counted, search.fwhm)

    plain_noise = np.hypot(noise, left_over)
    whole_noise = np.hypot(plain_noise, noise_of_disk(search, images, matched, where, noise))
    background = cleaned / whole_noise
    statistic, sigma = cleaned.copy(), gaussian_sigma(background, dof)
    own_noise = whole_noise.copy()
    for group in on_separate_rings(sources, search):
        own = [sources[k] for k in group]
        near = where & _near(search, own, 1.0)
        alone = raw if len(own) == len(sources) else _alone(search, images, own, near)
        faint = [s._replace(flux=search.faint_flux(s.separation, matched)) for s in own]
        rise = np.zeros(search.shape)
        if np.any((response / noise)[near] > _LINEAR_UP_TO):
            rise = _alone(search, images, faint, near, matched) - cleaned
        for k, dimmed in zip(group, faint, strict=True):
            core = _near(search, [sources[k]], 1.0) & np.isfinite(sigma)
            if not core.any():
                continue
            middle = _nearest(search, sources[k], core)
            least = LEAST_LINEARITY * (cleaned + rise * sources[k].flux / dimmed.flux)
            peak = (least if least[middle] > alone[middle] else alone)[core]
            statistic[core] = np.fmax(statistic[core], peak)
            # One noise for the whole core, or the peak would move outward, where rings are longer.
            level = np.hypot(noise[middle], residues[k])
            own_noise[core] = level * beside_disk(search, sources[k], peak.max() / level)
            sigma[core] = np.fmax(sigma[core], gaussian_sigma(peak / own_noise[core], dof[middle]))
    known = tuple(sources), images, matched, plain_noise, own_noise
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


def _outstanding(search: Search, ratio: Array, allowed: Array) -> list[tuple[int, int]]:
    """Return the highest peak if it is to be subtracted, and any over half its height."""
    limit = np.interp(polar_grid(search.shape)[0] / search.fwhm, _AT_SEPARATIONS, _SUBTRACT_FROM)
    highest = map(tuple, peaks(ratio, limit.min(), search.fwhm))
    places = [p for p in highest if allowed[p] and ratio[p] >= limit[p]]
    return [p for p in places if ratio[p] > ratio[places[0]] / 2]


def _core_of(
    place: tuple[int, int], search: Search, images: Array, matched: Matched, statistic: Array
) -> tuple[int, int]:
    """Return the likeliest core of the source that makes a peak, for a PSF with lobes.

    A lobe on a dark part of the star's pattern can stand higher than a core on a bright one. The
    likelihood (sᵀC⁻¹x)² / sᵀC⁻¹s of each nearby peak tells them apart.
    """
    reach = search.paths.template.lobes + 2 * search.fwhm
    nearby = map(tuple, peaks(statistic, statistic[place] / 2, search.fwhm))
    rivals = [p for p in nearby if 0 < math.dist(p, place) < reach][:_MOST_RIVALS]

    def likelihood(peak: tuple[int, int]) -> float:
        x, y = np.array([search.peak_near(matched, *peak)[:2]]).T
        source = source_at(search, y[0], x[0])._replace(flux=search.paths.unit_flux)
        signal, focus = search.paths.signal([source]), Focus(search.paths.distance([source]))
        own = search.match(images, signal, focus=focus, like=matched.filtered)
        data, model = (search.channel_sums(part, x, y).sum() for part in (own.images, own.signal))
        return float(data / np.sqrt(max(model, 1e-300)))

    return max([place, *rivals], key=likelihood) if rivals else place


def _alone(
    search: Search,
    cleaned: Array,
    sources: Sequence[Source],
    where: Array,
    like: Matched | None = None,
) -> Array:
    """Return the statistic near ``sources`` once they are put into the cleaned images.

    With ``like``, the result for the cleaned images, the noise model is held fixed.
    """
    images, focus = cleaned + search.paths.signal(sources), Focus(search.paths.distance(sources))
    matched = search.match(images, focus=focus, like=like.filtered if like else None)
    return search.statistic(matched.images, matched.variance, where)


def _near(search: Search, sources: Sequence[Source], radius_in_fwhm: float) -> Array:
    rows, columns = np.indices(search.shape)
    mask = np.zeros(search.shape, dtype=bool)
    for x, y in (place_of(search, source) for source in sources):
        mask |= np.hypot(columns - x, rows - y) < radius_in_fwhm * search.fwhm
    return mask


def _nearest(search: Search, source: Source, mask: Array) -> tuple[int, int]:
    rows, columns = np.nonzero(mask)
    x, y = place_of(search, source)
    k = np.argmin(np.hypot(columns - x, rows - y))
    return int(rows[k]), int(columns[k])
