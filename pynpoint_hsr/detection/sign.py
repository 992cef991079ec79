"""The test of the angles' sign: whether a source adds up better with the angles negated.

The null check cannot tell. It looks at the frames less the sources found, and with references or
channels it follows other paths.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..core.geometry import motion, polar_grid
from ..core.masks import annulus
from ..core.types import Array
from ..frames.frames import Frames
from ..frames.registration import notify_wrong_sign
from ..matching.significance import SIGNIFICANT, false_alarm_chance, peaks, robust_noise
from ..search.search import Search
from ..search.sources import SignificanceMaps, measure_significance
from ..sky.source import Sky
from .candidates import Vetted, list_candidates
from .verdicts import ON_THE_SKY

# The search is repeated with negated angles if these give a peak of this S/N. That must beat the
# given angles' highest on its ring by a factor, and by a difference in S/N², which is 2 ln L. All
# levels here are by judgement, and are tested on every kind of data.
_LEAST_PEAK, _FACTOR, _DIFFERENCE = 4.5, 1.02, 9.0
# A peak that the given angles beat by this factor confirms them. Lower ones may be its lobes.
_CONFIRMED = 1.1
_MOST_PEAKS = 5
# Noise reaches 5σ in one wide field of 25, so the source's false-alarm chance must be lower.
_MOST_CHANCE = 0.005
# In FWHM: with less motion, the two signs give the same paths.
_LEAST_MOTION = 0.05


def warn_of_sign(
    observation: Frames,
    searches: Sequence[Search],
    found: Sequence[SignificanceMaps],
    vetted: Sequence[Vetted],
    extra_rot: float,
) -> None:
    """Warn if the negated angles give a candidate that the given ones smear or lose."""
    paths, region = searches[0].paths, annulus(searches[0].shape, *observation.settings.roi)
    speed = motion(paths.parang[paths.weights > 0], np.ones(1))
    if speed * observation.settings.roi[1] < _LEAST_MOTION * paths.fwhm:
        return
    # The rough sky has tested both signs on a star beyond the edge, which no search can fit.
    if any(source.separation * speed > paths.fwhm for source in found[0].last.search.untested):
        return
    for search, own in zip(searches, found, strict=True):
        negated = replace(search, paths=search.paths.with_other_sign(extra_rot))
        if not (rings := _rings_that_gain(search, negated, own, region)):
            continue
        first = None if own.last.search.sky.sources else own.last.matched
        negated = replace(search.with_sky(Sky()), paths=negated.paths)
        maps = measure_significance(negated, first, "Negated angles")
        # A source elsewhere that moves, and adds up with the given angles, speaks for those.
        others = [
            (one.candidate, one.candidate.separation / observation.pixscale) for one in vetted
        ]
        proof = max(
            (
                candidate.sigma
                for candidate, radius in others
                if candidate.verdict in ON_THE_SKY
                and radius * speed > search.fwhm
                and np.abs(np.array(rings) - radius).min() > search.fwhm
            ),
            default=0.0,
        )
        only = np.zeros(search.shape, dtype=int)
        for best, *_ in list_candidates(observation, [maps], maps.sigma, only, SIGNIFICANT):
            gaps = np.abs(np.array(rings) - best.separation / observation.pixscale)
            real = best.verdict in ON_THE_SKY and best.false_alarm < _MOST_CHANCE
            if real and gaps.min() < search.fwhm and best.sigma > proof:
                notify_wrong_sign(
                    f"they give a source of {best.sigma:.1f} sigma at ({best.separation:.3g}, "
                    f"{best.angle:.0f}), which these smear or lose"
                )
                return


def _rings_that_gain(
    search: Search, negated: Search, found: SignificanceMaps, region: Array
) -> list[float]:
    """Return the separations at which the negated angles give the higher peak."""
    matched, radius = found.last.matched, polar_grid(search.shape)[0]
    whole = sum(matched.signals, matched.images)
    where = negated.paths.covered
    other = negated.statistic(whole, matched.variance, where)
    noise, rings = robust_noise(other, where, search.fwhm), []
    ratio = np.where(region, other / noise, np.nan)
    for place in map(tuple, peaks(ratio, _LEAST_PEAK, search.fwhm)[:_MOST_PEAKS]):
        ring = np.isfinite(found.statistic) & (np.abs(radius - radius[place]) < search.fwhm)
        at_best = ratio[place] + SIGNIFICANT - _LEAST_PEAK
        if not ring.any() or false_alarm_chance(at_best, np.clip(ratio, -3, 3)) > _MOST_CHANCE:
            continue
        y, x = np.nonzero(ring)
        k = np.argmax(np.nan_to_num(search.statistic_at(whole, matched.variance, x, y)))
        filtered = replace(matched, images=whole)
        given = max(search.peak_near(filtered, y[k], x[k])[2], 0) / noise[place]
        best = negated.peak_near(filtered, *place)[2] / noise[place]
        if best > _FACTOR * given and best**2 > given**2 + _DIFFERENCE:
            rings.append(float(radius[place]))
        elif given > _CONFIRMED * best and given**2 > best**2 + _DIFFERENCE:
            break
    return rings
