"""The significance of every position, with bright sources taken out of each other's way."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..kernels.geometry import to_polar, to_xy
from ..kernels.significance import (
    GUARD,
    gaussian_sigma,
    leftover_noise,
    peaks,
    ring_noise,
    robust_noise,
)
from ..kernels.trajectories import STENCIL, newton_step
from ..kernels.types import Array
from .execution import stop_if_cancelled
from .statistic import Filtered, Scales, Search, Source

# A peak this many times the noise is fitted and subtracted before the noise is measured again.
_SUBTRACT_FROM = 4.5
_MOST_ROUNDS = 10
#: A source that would stand this many times above the noise is scored from a dimmed copy, since
#: the regression learns a bright source as noise and its statistic stops growing.
LINEAR_UP_TO = 15.0
_MOST_STEPS = 8
# A fit ends once a step changes the statistic by less than this.
_SETTLED = 1.0

# Lengths in FWHM.
_RINGS_APART = 3.0
_FIT_EXCLUSION = 1.5
_STENCIL_STEP = 0.1
_LARGEST_STEP = 0.3
_LARGEST_DRIFT = 0.75


@dataclass(frozen=True)
class Survey:
    """A finished search. The maps are (y, x), and NaN where no test is possible.

    Attributes
    ----------
    statistic
        Of the frames as they came.
    sigma
        Near each of ``sources`` from frames that hold only that one, elsewhere from ``frames``.
    background
        The statistic of ``frames`` over ``noise``.
    frames, filtered
        The search's frames less the ``sources``, before and after the filter.
    """

    statistic: Array
    sigma: Array
    background: Array
    noise: Array
    dof: Array
    sources: tuple[Source, ...]
    frames: Array
    filtered: Filtered


def survey(search: Search, first: Filtered | None = None, label: str = "Detection") -> Survey:
    """Search, subtract what stands out, and search again until nothing new does.

    ``first`` is ``search.filter(search.frames)``, where that is at hand.
    """
    where = search.covered()
    frames = search.frames
    filtered = first or search.filter(frames, label=label)
    statistic = cleaned = search.statistic(filtered.frames, filtered.variance, where)
    sources: list[Source] = []
    doubts: list[float] = []  # What brighter sources may have left at each source's place.
    echo = left_over = np.zeros(search.shape)
    tried = np.zeros(search.shape, dtype=bool)
    counted = np.ones(search.shape, dtype=bool)
    noise, dof = ring_noise(cleaned, counted, search.fwhm)

    for number in range(2, _MOST_ROUNDS + 2):
        least = np.minimum(noise, robust_noise(cleaned, counted, search.fwhm))
        new = _outstanding(search, cleaned / np.hypot(least, left_over), counted & ~tried)
        if not new:
            break
        tried |= _near(search, new, GUARD)
        new = [s for s in fit_sources(search, frames, new, filtered.scales) if s.flux > 0]
        if not new:
            continue
        doubts += [float(left_over[_pixel(search, source)]) for source in new]
        sources += new
        if len(sources) > len(new):
            sources = fit_sources(search, search.frames, sources, filtered.scales)
        model = search.model(sources)
        frames = search.frames - model
        filtered = search.filter(frames, model=model, label=f"{label} pass {number}")
        assert filtered.model is not None
        cleaned = search.statistic(filtered.frames, filtered.variance, where)
        echo = search.statistic(filtered.model, filtered.variance, where)
        counted = ~_near(search, sources, GUARD)
        noise, dof = ring_noise(cleaned, counted, search.fwhm)
        left_over = leftover_noise(cleaned, echo, noise, ~counted, search.fwhm)

    background = cleaned / np.hypot(noise, left_over)
    ratio = background.copy()
    heights = [np.nan_to_num((echo / noise)[_pixel(search, source)]) for source in sources]
    gains = np.maximum(np.array(heights) / LINEAR_UP_TO, 1.0)
    for group in _on_separate_rings(sources, search.fwhm):
        if len(group) == len(sources) and gains.max() == 1:
            alone = statistic
        else:
            dimmed = [sources[k]._replace(flux=sources[k].flux / gains[k]) for k in group]
            alone = _alone(search, frames, dimmed, where)
        for k in group:
            own = (cleaned + gains[k] * (alone - cleaned)) / np.hypot(noise, doubts[k])
            core = _near(search, [sources[k]], 1.0)
            ratio[core] = np.maximum(ratio, own)[core]
    sigma = gaussian_sigma(ratio, dof)
    noise = np.hypot(noise, left_over)
    return Survey(statistic, sigma, background, noise, dof, tuple(sources), frames, filtered)


def fit_sources(
    search: Search, frames: Array, starts: Sequence[Source], scales: Scales
) -> list[Source]:
    """Return the positions and fluxes whose subtraction leaves no signal in ``frames``.

    The regression keeps away from its targets here, so that it takes no flux from a faint source.
    """
    sources = list(starts)
    groups = _on_separate_rings(sources, search.fwhm)
    tiles = [
        search.tiles_along([starts[k] for k in group], _FIT_EXCLUSION * search.fwhm)
        for group in groups
    ]
    unsettled = set(range(len(groups)))
    for _ in range(_MOST_STEPS):
        for g in sorted(unsettled):
            stop_if_cancelled()
            # A flux that suits single precision, whatever the units of the frames and the PSF.
            unit = search.unit / search.observation.template.peak
            model = search.model(sources[k]._replace(flux=unit) for k in groups[g])
            residual = frames - search.model(sources)
            filtered = search.filter(residual, model=model, tiles=tiles[g], scales=scales)
            changes = []
            for k in groups[g]:
                sources[k], change = _improve(search, filtered, sources[k], starts[k], unit)
                changes.append(change)
            if max(changes) < _SETTLED:
                unsettled.remove(g)
    return sources


def require_tests(sigma: Array) -> None:
    """Refuse a significance map in which no position has a value."""
    if np.isnan(sigma).all():
        raise ValueError(
            "No position in the region can be tested: each is too close to the star, moves too "
            "little or has too few neighbours with data. Widen roi, or use larger frames."
        )


def source_at(search: Search, row: int, column: int) -> Source:
    """Return a source without flux at a pixel."""
    separation, angle = to_polar(column, row, search.shape)
    return Source(float(separation), float(angle), 0.0)


def _improve(
    search: Search, filtered: Filtered, source: Source, start: Source, unit: float
) -> tuple[Source, float]:
    """Return a better source, and about how much the step changes the statistic."""
    assert filtered.model is not None
    place = _xy(search, source)
    x, y = (place + _STENCIL_STEP * search.fwhm * STENCIL).T
    residual, response = (
        search.statistic_at(frames, filtered.variance, x, y, common_error=True)
        for frames in (filtered.frames, filtered.model)
    )
    flux, shift = newton_step(residual, response / unit, source.flux)
    shift = _at_most(_STENCIL_STEP * shift, _LARGEST_STEP)
    origin = _xy(search, start)
    x, y = origin + _at_most(place + shift * search.fwhm - origin, _LARGEST_DRIFT * search.fwhm)
    moved = np.hypot(*(place - (x, y))) / search.fwhm
    change = (abs(flux - source.flux) + 2 * abs(flux) * moved) * response[4] / unit
    separation, angle = to_polar(x, y, search.shape)
    return Source(float(separation), float(angle), flux), float(np.nan_to_num(change))


def _outstanding(search: Search, ratio: Array, allowed: Array) -> list[Source]:
    """Return the highest peak, and those of its order that cannot be its echoes."""
    places = [p for p in map(tuple, peaks(ratio, _SUBTRACT_FROM, search.fwhm)) if allowed[p]]
    sources = [source_at(search, *p) for p in places if ratio[p] > ratio[places[0]] / 2]
    return [sources[k] for k in _on_separate_rings(sources, search.fwhm)[0]] if sources else []


def _on_separate_rings(sources: Sequence[Source], fwhm: float) -> list[list[int]]:
    """Group the indices of sources whose paths lie too far apart to disturb each other."""
    groups: list[list[int]] = []
    for k, source in enumerate(sources):
        for group in groups:
            gaps = [abs(source.separation - sources[j].separation) for j in group]
            if min(gaps) >= _RINGS_APART * fwhm:
                group.append(k)
                break
        else:
            groups.append([k])
    return groups


def _alone(search: Search, cleaned: Array, sources: Sequence[Source], where: Array) -> Array:
    """Return the statistic near ``sources`` once they are put back into the cleaned frames."""
    filtered = search.filter(cleaned + search.model(sources), tiles=search.tiles_along(sources))
    near = where & _near(search, sources, 1.0)
    return search.statistic(filtered.frames, filtered.variance, near)


def _near(search: Search, sources: Sequence[Source], radius_in_fwhm: float) -> Array:
    rows, columns = np.indices(search.shape)
    mask = np.zeros(search.shape, dtype=bool)
    for x, y in (_xy(search, source) for source in sources):
        mask |= np.hypot(columns - x, rows - y) < radius_in_fwhm * search.fwhm
    return mask


def _xy(search: Search, source: Source) -> Array:
    return np.array(to_xy(source.separation, source.angle, search.shape))


def _pixel(search: Search, source: Source) -> tuple[int, int]:
    row, column = np.clip(np.rint(_xy(search, source)[::-1]), 0, np.array(search.shape) - 1)
    return int(row), int(column)


def _at_most(vector: Array, length: float) -> Array:
    return vector * length / max(float(np.hypot(*vector)), length)
