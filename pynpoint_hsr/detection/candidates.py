"""From the peaks of a significance map to candidates with a position, a contrast and a verdict."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..core.geometry import to_xy
from ..core.masks import annulus
from ..core.types import Array
from ..frames.frames import Frames
from ..matching.groups import source_at
from ..matching.significance import false_alarm_chance, peaks
from ..search.passes import Pass
from ..search.sources import SignificanceMaps, nearest_pixel
from ..sky.source import Sky, Source
from .evidence import Evidence, examine, in_references, ring_places
from .result import Candidate
from .verdicts import POINT_SOURCE, Ruling, against_local_noise, figures, judge, warn_if_shared

# The references are examined at so many peaks that are no candidates: from so many σ, and so many
# FWHM from any that is. By judgement.
_MOST_SUSPECTS, _SUSPECT_FROM, _SUSPECT_APART = 3, 2.5, 3.0


class Vetted(NamedTuple):
    """A peak, what was decided of it, and why. ``place`` is its (row, column) in the maps."""

    candidate: Candidate
    ruling: Ruling
    evidence: Evidence
    place: tuple[int, int]


class _Peak(NamedTuple):
    place: tuple[int, int]
    spectrum: int
    source: Source
    evidence: Evidence


def list_candidates(
    observation: Frames,
    found: Sequence[SignificanceMaps],
    sigma: Array,
    best: Array,
    threshold: float,
) -> list[Vetted]:
    """Return the peaks of ``sigma``, best first, each as fitted by the search ``best`` names."""
    search = found[0].last.search
    region, fwhm = annulus(sigma.shape, *observation.settings.roi), search.fwhm
    # The sources of a tight pair share one peak, so the place of each counts too.
    fitted = [nearest_pixel(one, np.isfinite(sigma)) for own in found for one in own.sources]
    highest = list(map(tuple, peaks(sigma, threshold, fwhm)))
    tried = dict.fromkeys(highest + fitted)
    places = [place for place in tried if region[place] and sigma[place] >= threshold]
    listed = []
    for k, own in enumerate(found):
        listed += _examined(own, [p for p in places if best[p] == k], k)
    listed = _distinct(sorted(listed, key=lambda peak: -sigma[peak.place]), fwhm)
    lobes = search.paths.template.lobes
    rulings = judge([p.source for p in listed], [p.evidence for p in listed], fwhm, lobes)

    def vetted(peak: _Peak, ruling: Ruling) -> Vetted:
        ruling = against_local_noise(ruling, peak.evidence, sigma[peak.place])
        source, noise = peak.source, np.where(region, found[peak.spectrum].background, np.nan)
        x, y = to_xy(source.separation, source.angle, observation.full_shape)
        candidate = Candidate(
            x=float(x),
            y=float(y),
            separation=source.separation * observation.pixscale,
            angle=source.angle,
            sigma=float(sigma[peak.place]),
            contrast=float(-2.5 * np.log10(source.flux)) if source.flux > 0 else np.nan,
            false_alarm=float(false_alarm_chance(sigma[peak.place], noise)),
            spectrum=_best_spectrum(peak, found),
            verdict=ruling.verdict,
            evidence=figures(peak.evidence),
            stamps=peak.evidence.stamps,
        )
        return Vetted(candidate, ruling, peak.evidence, peak.place)

    # A galaxy may be fitted as several sources too, and counts once.
    pairs = zip(listed, rulings, strict=True)
    return [
        vetted(p, ruling)
        for p, ruling in pairs
        if p.place in highest or ruling.verdict == POINT_SOURCE
    ]


def _best_spectrum(peak: _Peak, found: Sequence[SignificanceMaps]) -> int:
    """Return which search's spectrum is most like a source's. A bright one's σ cannot tell."""
    if not peak.source.spectrum:
        return peak.spectrum
    spectra = np.array([own.last.search.paths.spectrum for own in found])
    return int(np.argmax(spectra @ peak.source.spectrum / np.linalg.norm(spectra, axis=1)))


def warn_of_hidden_sources(
    observation: Frames, found: SignificanceMaps, listed: Sequence[Vetted]
) -> None:
    """Warn of peaks that a reference star has too, which can keep them under the threshold."""
    search, matched = found.last.search, found.last.matched
    if search.samples.stars.max() < 2:
        return
    sigma = np.where(annulus(search.shape, *observation.settings.roi), found.sigma, np.nan)
    places = [
        place
        for place in peaks(sigma, _SUSPECT_FROM, search.fwhm)
        if all(np.hypot(*(place - one.place)) > _SUSPECT_APART * search.fwhm for one in listed)
    ]
    for source in (source_at(search.paths, *place) for place in places[:_MOST_SUSPECTS]):
        ring = ring_places(search, source)
        name = f"the peak at ({source.separation * observation.pixscale:.3g}, {source.angle:.0f})"
        warn_if_shared(name, in_references(search, matched, *ring))


def _distinct(listed: list[_Peak], fwhm: float) -> list[_Peak]:
    """Count a source once that the searches of several spectra fit."""
    kept: list[_Peak] = []
    for new in listed:
        if all(o.spectrum == new.spectrum or o.source.distance(new.source) >= fwhm for o in kept):
            kept.append(new)
    return kept


def _examined(
    found: SignificanceMaps, places: Sequence[tuple[int, int]], spectrum: int
) -> list[_Peak]:
    """Return the fitted source of each peak. A source with several peaks keeps the highest."""
    sources: dict[tuple[int, int], Source] = {}
    search, starts = found.last.search, {}
    for place in places:
        start = source_at(search.paths, *place)
        nearest = min(found.sources, key=start.distance, default=None)
        if nearest is None or nearest.distance(start) >= search.fwhm:
            starts[place] = start
        elif nearest not in sources.values():
            sources[place] = nearest
    last = found.last.near([*sources.values(), *starts.values()])
    if starts:  # They were too faint to join the sky, and do so only to be examined.
        new = last.search.fit(list(starts.values()), last.matched.filtered).sky.sources
        sources |= zip(starts, new, strict=True)
        search = last.search.with_sky(Sky(last.search.sky.sources + new))
        matched = search.match(
            search.images, search.paths.signal(search.sky.sources), like=last.matched.filtered
        )
        last = Pass(search, replace(matched, variance=last.matched.variance))
    pairs = zip(sources.items(), examine(last, list(sources.values())), strict=True)
    return [_Peak(place, spectrum, source, evidence) for (place, source), evidence in pairs]
