"""From the peaks of a significance map to candidates with a position and a contrast."""

from collections.abc import Sequence

import numpy as np

from ..core.geometry import to_xy
from ..core.masks import annulus
from ..core.types import Array
from ..sequence.observation import Observation
from ..sequence.signal import Source
from .fitting import fit_sources, place_of
from .result import Candidate
from .search import Search
from .significance import false_alarm_chance, peaks
from .sources import SignificanceMaps, source_at


def list_candidates(
    observation: Observation,
    searches: Sequence[Search],
    found: Sequence[SignificanceMaps],
    sigma: Array,
    best: Array,
    threshold: float,
) -> tuple[Candidate, ...]:
    """Return the peaks of ``sigma``, each as fitted by the search that ``best`` names there."""
    region = annulus(sigma.shape, *observation.settings.roi)
    places = [p for p in map(tuple, peaks(sigma, threshold, searches[0].fwhm)) if region[p]]
    candidates = []
    for k, (search, own) in enumerate(zip(searches, found, strict=True)):
        noise = np.where(region, own.background, np.nan)
        for place, source in _fitted(search, own, [p for p in places if best[p] == k]).items():
            x, y = to_xy(source.separation, source.angle, observation.full_shape)
            candidates.append(
                Candidate(
                    x=float(x),
                    y=float(y),
                    separation=source.separation * observation.pixscale,
                    angle=source.angle,
                    sigma=float(sigma[place]),
                    contrast=float(-2.5 * np.log10(source.flux)) if source.flux > 0 else np.nan,
                    false_alarm=float(false_alarm_chance(sigma[place], noise)),
                    spectrum=k,
                )
            )
    return _distinct(candidates, searches[0].fwhm)


def _distinct(candidates: list[Candidate], fwhm: float) -> tuple[Candidate, ...]:
    """Return them best first. A source that the searches of several spectra fit counts once."""
    kept: list[Candidate] = []
    for new in sorted(candidates, key=lambda candidate: -candidate.sigma):
        rivals = [old for old in kept if old.spectrum != new.spectrum]
        if all(np.hypot(new.x - old.x, new.y - old.y) >= fwhm for old in rivals):
            kept.append(new)
    return tuple(kept)


def _fitted(
    search: Search, found: SignificanceMaps, places: Sequence[tuple[int, int]]
) -> dict[tuple[int, int], Source]:
    """Return the fitted source of each peak. A source with several peaks keeps the highest."""
    sources: dict[tuple[int, int], Source] = {}
    new = []
    for place in places:
        gaps = [np.hypot(*(place_of(search, s) - place[::-1])) for s in found.sources]
        near = [s for s, gap in zip(found.sources, gaps, strict=True) if gap < search.fwhm]
        if not near:
            new.append(place)
        elif near[0] not in sources.values():
            sources[place] = near[0]
    fitted = fit_sources(search, found.images, [source_at(search, *p) for p in new], found.matched)
    return sources | dict(zip(new, fitted, strict=True))
