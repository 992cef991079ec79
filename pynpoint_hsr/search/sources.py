"""The significance of every position, with the sources subtracted so that they hide nothing.

The sky and the noise are fitted in turns: whatever stands out joins the sky, and the noise is
learnt again from what that leaves, until nothing new stands out.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import compress, count

import numpy as np

from ..core.geometry import crop_to, pad_to, polar_grid
from ..core.types import Array
from ..matching.fit import likeliest_core
from ..matching.groups import clear_peaks, gaps, without_conflicts
from ..matching.rough import ROUGH_ERROR
from ..matching.significance import (
    GUARD,
    gaussian_sigma,
    highest_nearby,
    misfit_share,
    ring_noise,
    robust_noise,
)
from ..noise.interface import Filtered, Focus
from ..sky.source import Sky, Source
from .confusion import beside_disk, noise_of_disk
from .passes import Pass
from .search import Matched, Search

# A peak this many times the noise joins the sky. Noise alone seldom gets that far.
_SUBTRACT_FROM = (4.5, 6.0)
# The level rises between these separations, since one faint source hardly affects a long ring.
_AT_SEPARATIONS_IN_FWHM = (5.0, 12.0)
# A source leaves the sky again if the fit of all gives it less than this S/N.
_LEAST_SNR = 1.5
# A speckle whose twin across the star is not seen is so much harder to predict, in times the noise.
_WITHOUT_TWIN = 1.5
# From this S/N a source gets a spectrum of its own. Below it, a wrong one leaves no peak.
_SPECTRUM_FROM_SNR = 7.0
#: The filter learns a bright source, whose statistic so stops growing with its flux. It gets at
#: least this share of the value extrapolated from a faint source. By judgement.
LEAST_LINEARITY = 0.7
# That matters from this S/N,
_BENDS_FROM_SNR = 6.0
# and from this one the statistic is so far below that it is not measured.
_BENT_FROM_SNR = 40.0
# A source is among the predictors of one whose separation differs by less than this. At 2 to 2.6
# FWHM, a bright planet took up to a fifth of a faint one's σ.
_UNDISTURBED_IN_FWHM = 3.0


@dataclass(frozen=True)
class SignificanceMaps:
    """A finished search. The maps are (y, x), and NaN where no test is possible.

    Attributes
    ----------
    statistic, sigma
        Near each of the ``sources`` from images that hold only that one, elsewhere from ``last``.
    background
        The statistic of ``last`` over ``noise``.
    sources, last
        Those of the sky that lie where there is a test, and the pass without all of the sky.
    plain_noise
        ``noise`` without what a subtracted disk adds to it.
    own_noise
        That of ``sigma``: near a source it leaves out what that source may have left behind.
    misfit, response
        The share of the sky that its subtraction leaves, and the statistic of that sky alone.
    """

    statistic: Array
    sigma: Array
    background: Array
    noise: Array
    dof: Array
    sources: tuple[Source, ...]
    last: Pass
    plain_noise: Array
    own_noise: Array
    misfit: float
    response: Array

    @property
    def cleaned(self) -> Array:
        """The statistic of ``last``."""
        return self.background * self.noise


def measure_significance(
    search: Search,
    first: Matched | None = None,
    label: str | None = "Detection",
    floor: Array | float = 0.0,
) -> SignificanceMaps:
    """Search, subtract what stands out, and search again until nothing new does.

    ``first`` is ``search.match(search.images)`` for a search without a sky, where that is at hand.
    ``floor`` is a noise that the rings do not show.
    """
    paths, fwhm, where = search.paths, search.fwhm, search.paths.covered
    tried = paths.near(search.sky.sources, GUARD)
    if search.sky.sources:
        search = search.with_sky(_fitted_sky(search, [], np.inf))
    last = Pass(search, first) if first else Pass.of(search, label)
    floor = np.hypot(floor, _left_of_untested(last))
    raw, before = None, np.zeros(search.shape)  # What brighter sources left at each one's place.
    for number in count(2):  # Each round tries places that none has tried, so they run out.
        matched, sources = last.matched, last.search.tested
        cleaned, counted = (
            search.statistic(matched.images, matched.variance, where),
            ~paths.near(sources, GUARD),
        )
        noise, dof = ring_noise(cleaned, counted, fwhm, search.noise_maps(matched, where))
        last = replace(last, search=last.search.with_scatter(noise))
        response, misfit = np.zeros(search.shape), 0.0
        if last.search.sky.sources:
            response = search.statistic(matched.signal, matched.variance, where)
            misfit = misfit_share(cleaned, response, noise, ~counted)
        elif raw is None:
            raw = cleaned
        # The share of the sources that is left in their cores is taken to be left everywhere.
        left_over = np.hypot(misfit * highest_nearby(response, fwhm), floor)
        twins = [own._replace(angle=own.angle + 180) for own in sources if paths.loses_core(own)]
        left_over = np.hypot(left_over, _WITHOUT_TWIN * noise * paths.near(twins, GUARD))
        # A disk's noise does not count here: a bright source's statistic may not reach it.
        snr = cleaned / np.hypot(np.minimum(noise, robust_noise(cleaned, counted, fwhm)), left_over)
        while new := _next_sources(last, cleaned, snr, counted & ~tried):
            here = paths.near(new, GUARD) & ~tried
            before[here], tried = left_over[here], tried | here
            if (better := _with_sources(last, new, label and f"{label} pass {number}")) is not last:
                last = better
                break
        else:
            break
    plain_noise = np.hypot(noise, left_over)
    whole_noise = np.hypot(plain_noise, noise_of_disk(last, noise))
    background, statistic, own_noise = cleaned / whole_noise, cleaned.copy(), whole_noise.copy()
    sigma, own_peaks = (
        gaussian_sigma(background, dof),
        _own_peaks(last, sources, raw, cleaned, response, noise),
    )
    for source in sources:
        if (core := paths.near([source], 1.0) & np.isfinite(sigma)).any():
            middle, peak = nearest_pixel(source, core), own_peaks[core]
            statistic[core] = np.fmax(statistic[core], peak)
            # One noise for the whole core, or the peak would move outward, where rings are longer.
            level = np.hypot(noise[middle], before[middle])
            own_noise[core] = level * beside_disk(search, source, np.nanmax(peak) / level)
            sigma[core] = np.fmax(sigma[core], gaussian_sigma(peak / own_noise[core], dof[middle]))
    return SignificanceMaps(
        statistic=statistic,
        sigma=sigma,
        background=background,
        noise=whole_noise,
        dof=dof,
        sources=tuple(sources),
        last=last,
        plain_noise=plain_noise,
        own_noise=own_noise,
        misfit=misfit,
        response=response,
    )


def require_tests(sigma: Array) -> None:
    """Refuse a significance map in which no position has a value."""
    if np.isnan(sigma).all():
        raise ValueError(
            "No position in the region can be tested: each is too close to the star, moves too "
            "little or has too few neighbours with data. Widen roi, or use larger frames."
        )


def _left_of_untested(first: Pass) -> Array | float:
    """Return the statistic's error from stars beyond the edge, which only the rough sky fits."""
    search, matched, paths = first.search, first.matched, first.search.paths
    if not (stars := search.untested):
        return 0.0
    signal = search.match(search.images, paths.signal(stars), like=matched.filtered).signal
    response = search.statistic(signal, matched.variance, paths.covered)
    return ROUGH_ERROR * highest_nearby(response, search.fwhm)


def _with_sources(last: Pass, new: Sequence[Source], label: str | None) -> Pass:
    """Return the pass with new sources in its sky, or the same if none of them has light."""
    search = last.search
    separation = max(last.separation, *(source.separation + search.fwhm / 2 for source in new))
    part = search.within(separation)
    like = last.matched.filtered if part is search and not last.inner else None
    sky = _fitted_sky(part, new, separation if part is not search else np.inf, like)
    if len(sky.apart_from(search.sky.sources, search.fwhm / 2).sources) == 0:
        return last
    whole = search.with_sky(sky)
    part = replace(part, sky=sky, images=crop_to(whole.images, part.paths.shape))
    return last.again(whole, part, separation, label)


def _fitted_sky(
    search: Search, new: Sequence[Source], separation: float, like: Filtered | None = None
) -> Sky:
    """Return the search's sky with new sources, all of it fitted together out to a separation."""
    known = [s for s in search.tested if s.separation < separation]
    fixed = tuple(source for source in search.sky.sources if source not in known)
    if known and new:
        # The filter has learnt a new source, so its first steps are poor, and must move no other.
        new = [source._replace(smear=known[0].smear) for source in new]
        new, like = search.fit(new, like, fit_smear=False).sky.sources, None
        if not (new := [one for one in new if one.flux > 0 and search.paths.tests(one)]):
            return search.sky
    most_smear, search = search.sky.most_smear, search.with_sky(Sky(fixed))
    fit = search.fit([*known, *new], like)
    # The rough sky is fitted before the first pass, when an S/N has no scale. All of it is bright.
    least, least_for_spectrum = (_LEAST_SNR, _SPECTRUM_FROM_SNR) if new else (0, 0)
    while not (real := fit.snr > least).all():
        fit = search.fit(list(compress(fit.sky.sources, real)))
    sources, bright = fit.sky.sources, fit.snr > least_for_spectrum
    if len(search.paths.channels) > 1 and bright.any():
        faint = tuple(compress(sources, ~bright))
        rest = search.with_sky(Sky(fixed + faint))
        better = rest.fit(list(compress(sources, bright)), own_spectra=True, fit_smear=False)
        sources = better.sky.sources + faint
    return Sky(sources + fixed, min(fit.sky.most_smear, most_smear if fixed else 1.0))


def _next_sources(last: Pass, statistic: Array, snr: Array, allowed: Array) -> list[Source]:
    """Return the peaks that are to join the sky. ``snr`` is the ``statistic`` over its noise."""
    search, template = last.search, last.search.paths.template
    radius = polar_grid(search.shape)[0] / search.fwhm
    least = np.interp(radius, _AT_SEPARATIONS_IN_FWHM, _SUBTRACT_FROM)
    # A source reaches as far as its PSF and the predictors, or with few samples the whole field.
    reach = len(template.image) / 2 + search.samples.radii.predictor
    reach = reach if last.matched.filtered.variance is None else np.inf
    new = clear_peaks(search.paths, snr, least, allowed, reach)
    filter_for = partial(search.filter_for_fit, like=last.matched.filtered)
    return [
        likeliest_core(search.paths, filter_for, own, statistic * allowed)
        if template.lobes or search.paths.cuts([own])
        else own
        for own in new
    ]


def _own_peaks(
    last: Pass,
    sources: list[Source],
    raw: Array | None,
    cleaned: Array,
    response: Array,
    noise: Array,
) -> Array:
    """Return the statistic within a FWHM of each source, as it would be without the others.

    ``raw`` is the statistic with all of the sky, if that was ever computed. ``cleaned`` is that
    with none of it, and ``response`` that of the sky alone.
    """
    search, paths = last.search, last.search.paths
    own_peaks, faint = np.full(search.shape, np.nan), list(sources)
    for source in sources if np.any(response > _BENDS_FROM_SNR * noise) else ():
        (y, x), (x0, y0) = np.nonzero(paths.near([source], 1.0)), source.xy(search.shape)
        middle = nearest_pixel(source, paths.covered)
        share = np.average(
            paths.spectrum_of(source) / np.maximum(paths.spectrum, 1e-30), weights=paths.shares**2
        )
        rise = source.flux * share * last.per_flux[middle]
        linear = LEAST_LINEARITY * (cleaned[y, x] + rise * paths.template.read(y - y0, x - x0))
        own_peaks[y, x] = np.fmax(own_peaks[y, x], linear)
        if rise > _BENT_FROM_SNR * noise[middle]:
            faint.remove(source)
    for group in without_conflicts(gaps(faint, paths, whole_rings=True) < _UNDISTURBED_IN_FWHM):
        own, alone = [faint[k] for k in group], raw
        if alone is None or len(own) < len(search.sky.sources):
            part = last.near(own).search.adding(own)
            matched = part.match(part.images, focus=Focus(part.paths.distance(own)))
            where = part.paths.covered & part.paths.near(own, 1.0)
            alone = pad_to(
                part.statistic(matched.images, matched.variance, where), search.shape, np.nan
            )
        own_peaks = np.where(paths.near(own, 1.0), np.fmax(own_peaks, alone), own_peaks)
    return own_peaks


def nearest_pixel(source: Source, mask: Array) -> tuple[int, int]:
    """Return the (row, column) of a mask that is closest to a source."""
    (rows, columns), (x, y) = np.nonzero(mask), source.xy(mask.shape)
    k = np.argmin(np.hypot(columns - x, rows - y))
    return int(rows[k]), int(columns[k])
