"""Fit the position and flux of point sources, through the search's own filter."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..core.geometry import to_polar, to_xy
from ..core.types import Array
from ..noise.interface import Focus
from ..parallel.execution import stop_if_cancelled
from ..psf.template import Source
from ..sky.trajectories import STENCIL, newton_step
from .groups import on_separate_paths
from .search import Matched, Search

# The bounds of the fit are by judgement. Most fits take two or three steps.
_MOST_STEPS = 8
# A fit ends once a step changes the statistic by less than this.
_SETTLED = 0.8
# After a step this large, the frames' scatter is measured anew.
_RESCALE_FROM = 3.0

# In FWHM: the step of the numerical derivatives, the largest step of a fit, and its whole way.
_STENCIL_STEP, _LARGEST_STEP, _LARGEST_DRIFT = 0.1, 0.3, 0.75


def fit_sources(
    search: Search, images: Array, starts: Sequence[Source], like: Matched | None = None
) -> list[Source]:
    """Return the positions and fluxes whose subtraction leaves no signal in ``images``."""
    if not starts:
        return []
    whole = replace(search, images=images)
    search = whole.within(max(source.separation for source in starts))
    sources, images = list(starts), search.images
    groups = on_separate_paths(sources, search)
    tracks = [search.paths.distance(starts[k] for k in group) for group in groups]
    spectra = search.paths.spectra_in_pixels(starts)
    unsettled, unit = set(range(len(groups))), search.paths.unit_flux
    known = like.filtered if like and search is whole and spectra is None else None
    for _ in range(_MOST_STEPS):
        for g in sorted(unsettled):
            stop_if_cancelled()
            residual = images - search.paths.signal(source for source in sources if source.flux)
            model = search.paths.signal(sources[k]._replace(flux=unit) for k in groups[g])
            focus = Focus(tracks[g], keep_flux=True, balanced=True, spectra=spectra)
            matched = search.match(residual, model, over_holes=True, focus=focus, like=known)
            changes = []
            for k in groups[g]:
                sources[k], change = _improve(search, matched, sources[k], starts[k], unit)
                changes.append(change)
            known = None if max(changes) > _RESCALE_FROM else matched.filtered
            del matched, residual, model  # They may be large, and the next pass needs the room.
            if max(changes) < _SETTLED:
                unsettled.remove(g)
    return sources


def _improve(
    search: Search, matched: Matched, source: Source, start: Source, unit: float
) -> tuple[Source, float]:
    """Return a better source, and about how much the step changes the statistic."""
    place = place_of(search, source)
    x, y = (place + _STENCIL_STEP * search.fwhm * STENCIL).T
    residual, response = (
        search.statistic_at(images, matched.variance, x, y, common_error=True)
        for images in (matched.images, matched.signal)
    )
    flux, shift = newton_step(residual, response / unit, source.flux)
    shift = _at_most(_STENCIL_STEP * shift, _LARGEST_STEP)
    origin = place_of(search, start)
    x, y = origin + _at_most(place + shift * search.fwhm - origin, _LARGEST_DRIFT * search.fwhm)
    moved = np.hypot(*(place - (x, y))) / search.fwhm
    change = (abs(flux - source.flux) + 2 * abs(flux) * moved) * response[4] / unit
    separation, angle = map(float, to_polar(x, y, search.shape))
    return Source(separation, angle, flux, source.spectrum), float(np.nan_to_num(change))


def _at_most(vector: Array, length: float) -> Array:
    return vector * length / max(float(np.hypot(*vector)), length)


def place_of(search: Search, source: Source) -> Array:
    """Return a source's (x, y) in the search's maps."""
    return np.array(to_xy(source.separation, source.angle, search.shape))


def near_sources(search: Search, sources: Sequence[Source], radius_in_fwhm: float) -> Array:
    """Return the mask of the positions near any of the sources."""
    rows, columns = np.indices(search.shape)
    mask = np.zeros(search.shape, dtype=bool)
    for x, y in (place_of(search, source) for source in sources):
        mask |= np.hypot(columns - x, rows - y) < radius_in_fwhm * search.fwhm
    return mask


def nearest_pixel(search: Search, source: Source, mask: Array) -> tuple[int, int]:
    """Return the (row, column) of a mask that is closest to a source."""
    rows, columns = np.nonzero(mask)
    x, y = place_of(search, source)
    k = np.argmin(np.hypot(columns - x, rows - y))
    return int(rows[k]), int(columns[k])
