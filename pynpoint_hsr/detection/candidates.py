"""From the peaks of a significance map to candidates with a position, a contrast and a verdict."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..core.geometry import to_xy
from ..core.masks import annulus
from ..core.types import Array
from ..frames.observation import Observation
from ..psf.template import Source
from ..search.fitting import fit_sources, place_of
from ..search.groups import on_separate_rings
from ..search.search import Search
from ..search.significance import false_alarm_chance, peaks
from ..search.sources import SignificanceMaps, source_at
from .evidence import Evidence, examine, gather_evidence, in_references, ring_places
from .result import Candidate
from .verdicts import Ruling, against_local_noise, figures, judge, warn_if_shared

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
    observation: Observation,
    found: Sequence[SignificanceMaps],
    sigma: Array,
    best: Array,
    threshold: float,
) -> list[Vetted]:
    """Return the peaks of ``sigma``, best first, each as fitted by the search ``best`` names."""
    search = found[0].last.search
    region, fwhm = annulus(sigma.shape, *observation.settings.roi), search.fwhm
    places = [p for p in map(tuple, peaks(sigma, threshold, fwhm)) if region[p]]
    listed = []
    for k, own in enumerate(found):
        sources = _fitted(own, [p for p in places if best[p] == k])
        evidence = _evidence(own, list(sources.values()))
        listed += [_Peak(p, k, sources[p], e) for p, e in zip(sources, evidence, strict=True)]
    listed = _distinct(sorted(listed, key=lambda peak: -sigma[peak.place]), search)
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
            spectrum=peak.spectrum,
            verdict=ruling.verdict,
            evidence=figures(peak.evidence),
            stamps=peak.evidence.stamps,
        )
        return Vetted(candidate, ruling, peak.evidence, peak.place)

    return list(map(vetted, listed, rulings))


def warn_of_hidden_sources(
    observation: Observation, found: SignificanceMaps, listed: Sequence[Vetted]
) -> None:
    """Warn of peaks that a reference star has too, which can keep them under the threshold."""
    search, matched = found.last
    if search.samples.stars.max() < 2:
        return
    sigma = np.where(annulus(search.shape, *observation.settings.roi), found.sigma, np.nan)
    places = [
        place
        for place in peaks(sigma, _SUSPECT_FROM, search.fwhm)
        if all(np.hypot(*(place - one.place)) > _SUSPECT_APART * search.fwhm for one in listed)
    ]
    for source in (source_at(search, *place) for place in places[:_MOST_SUSPECTS]):
        ring = ring_places(search, source, [source, *found.sources])
        name = f"the peak at ({source.separation * observation.pixscale:.3g}, {source.angle:.0f})"
        warn_if_shared(name, in_references(search, matched, *ring))


def _evidence(found: SignificanceMaps, sources: list[Source]) -> list[Evidence]:
    search, matched = found.near(sources)
    if set(sources) == set(found.sources) and len(on_separate_rings(sources, search)) == 1:
        # The last pass has all it takes.
        return gather_evidence(search, search.images, matched, sources, sources)
    new = [source for source in sources if source not in found.sources]
    images = search.images - search.paths.signal(new) if new else search.images
    return examine(search, sources, images, matched)


def _distinct(listed: list[_Peak], search: Search) -> list[_Peak]:
    """Count a source once that the searches of several spectra fit."""
    kept: list[_Peak] = []
    for new in listed:
        rivals = [place_of(search, old.source) for old in kept if old.spectrum != new.spectrum]
        if all(np.hypot(*(place_of(search, new.source) - old)) >= search.fwhm for old in rivals):
            kept.append(new)
    return kept


def _fitted(
    found: SignificanceMaps, places: Sequence[tuple[int, int]]
) -> dict[tuple[int, int], Source]:
    """Return the fitted source of each peak. A source with several peaks keeps the highest."""
    sources: dict[tuple[int, int], Source] = {}
    search, new = found.last.search, []
    for place in places:
        gaps = [np.hypot(*(place_of(search, s) - place[::-1])) for s in found.sources]
        near = [s for s, gap in zip(found.sources, gaps, strict=True) if gap < search.fwhm]
        if not near:
            new.append(place)
        elif near[0] not in sources.values():
            sources[place] = near[0]
    starts = [source_at(search, *place) for place in new]
    part, matched = found.near(starts)
    fitted = fit_sources(part, part.images, starts, matched)
    return sources | dict(zip(new, fitted, strict=True))
