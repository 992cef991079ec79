"""Add epochs along Keplerian orbits, with a false-alarm chance for the whole search.

See docs/epochs.md.
"""

from collections.abc import Sequence
from dataclasses import asdict
from itertools import combinations, compress
from typing import Any

import numpy as np
from astropy import units as u
from scipy import spatial

from ..core import checks
from ..core.checks import Scalar
from ..core.notices import notify, records_notices
from ..core.sharing import shares_nothing
from ..core.types import Array
from ..detection.result import Detection
from ..io.dates import DAYS_PER_YEAR, as_date
from ..parallel.execution import Execution
from ..parallel.resources import require_memory
from ..parallel.threads import one_blas_thread
from .bank import SPACING, OrbitSpace
from .candidates import as_candidate, sky_grid
from .chance import COUNTED_RANGE, Nulls
from .epoch import Epoch, check_together, correlation, labelled
from .host import Host
from .limits import chance_of_one_epoch, contrast_curves
from .odds import companion_odds
from .result import Combination
from .scan import Scan
from .stack import Stack, score_as_sigma
from .tracks import find_suspects, without_suspects

# Cells of the polar grid per width of a peak. Reading the nearest then costs 1 % of a source's σ.
_CELLS_PER_WIDTH = 3.0
# Null searches of each kind: for a first guess, and for the result.
_FIRST_NULLS, _NULLS = 4, 48
# Tracks that are rarer than this by the first guess are taken out before the nulls are searched.
_SUSPECT_BELOW = 0.2
# In σ: the noise of two epochs is taken to be shared if they correlate by this much.
_SHARED_FROM = 4.0


@shares_nothing
def combine_epochs(
    detections: Sequence[Detection],
    epochs: Any = None,
    *,
    mass: Scalar | None = None,
    parallax: Scalar | None = None,
    mass_error: Scalar = 0.0,
    coordinates: Any = None,
    proper_motion: Any = None,
    false_alarm: Scalar = 0.01,
    roi: Sequence[Scalar] | None = None,
    filters: Sequence[str] | None = None,
    center_error: Any = None,
    north_error: Any = None,
    execution: Execution | None = None,
) -> Combination:
    """Search several epochs of one star along Keplerian orbits, and tell how each source moves.

    Parameters
    ----------
    detections : sequence of Detection
        Results of `detect_planets`. They may differ in pixel scale, field, depth and filter.
    epochs : sequence
        Their MJDs, Julian dates, years, dates as text or astropy times. None: their own.
    mass, mass_error : float
        The star's, in solar masses. Nights within two weeks need none, and simply add up.
    parallax : float
        The star's, in mas.
    coordinates, proper_motion : (float, float)
        For the track of a background star: the star's RA and Dec in degrees, or a ``SkyCoord``,
        and its motion in mas per year, that in RA times cos Dec as Gaia lists it.
    false_alarm : float
        The chance, for the whole search, below which a track is a candidate.
    roi : (float, float)
        The separations to search, in arcsec at the mean epoch. None: where the maps overlap.
    filters : sequence of str
        A source has one flux in the epochs that share a name here. None: their own filters.
    center_error, north_error : float or sequence
        As for a `Dataset`, for all epochs or for each. None: their own.
    execution : Execution
        The cores for the null searches.

    Returns
    -------
    Combination
        The candidates, the combined map and the contrast curve.

    Warns
    -----
    HSRWarning
        If a source is missing in an epoch, the epochs share noise, or their stars' names differ.

    Examples
    --------
    >>> len(hsr.combine_epochs([found, later], [60000, 60400], mass=1.2, parallax=25).candidates)
    1
    """
    if not checks.is_sequence(detections):
        raise ValueError("Give a list of results of detect_planets, one for each epoch.")
    given = {"filter": filters, "center_error": center_error, "north_error": north_error}
    own = [Epoch.of(found, f"Result {k}") for k, found in enumerate(detections, 1)]
    star = mass, mass_error, parallax, coordinates, proper_motion
    return combine(labelled(own, epoch=epochs, **given), star, false_alarm, roi, execution)


@records_notices
@one_blas_thread()
def combine(
    epochs: Sequence[Epoch],
    star: Sequence[Any],
    false_alarm: Any,
    roi: Any,
    execution: Execution | None,
) -> Combination:
    """Do the same for epochs that have dates. ``star`` has the arguments of `Host.of`."""
    host, limit, execution = Host.of(*star), _chance(false_alarm), execution or Execution()
    check_together(epochs, needs_scale=host.parallax is not None)
    dates = np.array([epoch.date for epoch in epochs])
    host.require_mass(dates)
    sharpest, region = min(epochs, key=lambda epoch: epoch.width), _region(epochs, roi)
    space = OrbitSpace((dates - dates.mean()) / DAYS_PER_YEAR, host.gm, sharpest.width)
    rings, background = space.rings(*region), host.background_track(dates, dates.mean())
    moves = [np.abs(ring.places).max() - ring.separation for ring in rings]
    moves += [] if background is None else [np.abs(background).max()]
    stack = _stack(epochs, region[1] + max(moves) + 3 * space.width, space.width)
    scan, excess = Scan.of(space, rings, stack, background), _shared_noise(epochs)

    guess = Nulls.of(scan, stack.clipped(), _FIRST_NULLS, execution)
    suspects, quiet = find_suspects(scan, stack, epochs, guess.level(max(_SUSPECT_BELOW, limit)))
    nulls, listed = Nulls.of(scan, quiet, _NULLS, execution), []
    sigmas = [float(score_as_sigma(one.score / excess, len(stack.units))) for one in suspects]
    sure = [nulls.chance(sigma) < COUNTED_RANGE[0] for sigma in sigmas]
    doubtful = max((own for own, clear in zip(sigmas, sure, strict=True) if not clear), default=0.0)
    if nulls.chance(doubtful) < COUNTED_RANGE[1]:
        rest = without_suspects(stack, list(compress(suspects, sure)), epochs)
        nulls = nulls.with_count(scan, rest, doubtful, execution)
    for (_, seen, alone), sigma in zip(suspects, sigmas, strict=True):
        if (chance := nulls.chance(sigma)) < limit or alone:
            odds = np.nan if background is None else companion_odds(seen, epochs, space, background)
            listed.append(as_candidate(seen, epochs, sharpest.pixscale, sigma, chance, odds))
    listed.sort(key=lambda one: -one.sigma)
    for number, one in enumerate(listed, 1):
        _warn_if_missing(number, dates[one.missing], background is not None)

    limit_chance = chance_of_one_epoch(epochs)
    curves = contrast_curves(scan, stack, nulls.level(limit_chance) * excess)
    bands = dict.fromkeys(epoch.band for epoch in epochs)
    return Combination(
        candidates=tuple(one for one in listed if one.false_alarm < limit),
        unconfirmed=tuple(one for one in listed if one.false_alarm >= limit),
        sigma=score_as_sigma(_score_map(scan, stack, sharpest.pixscale) / excess, len(bands)),
        threshold=nulls.level(limit),
        false_alarm=limit,
        limits={band: curves[:, [0, k]] for k, band in enumerate(bands, 1)},
        limit_sigma=nulls.level(limit_chance),
        limit_false_alarm=limit_chance,
        epochs=dates,
        labels=tuple({"name": epoch.name, **epoch.labels} for epoch in epochs),
        pixscale=sharpest.pixscale,
        fwhm=sharpest.fwhm,
        settings=asdict(host) | {"roi": region},
        notices=(),
    )


def _chance(value: Any) -> float:
    chance = checks.positive(value, "false_alarm")
    if not 1e-12 <= chance <= 0.5:
        raise ValueError(
            f"false_alarm is {chance:g}. Give a chance from 1e-12 to 0.5, such as 0.01 for 1 %."
        )
    return chance


def _region(epochs: Sequence[Epoch], roi: Any) -> tuple[float, float]:
    """Return the separations that two epochs or more have tested, within those given."""
    inner, outer = np.transpose([epoch.extent for epoch in epochs])
    both = float(np.sort(inner)[1]), float(np.sort(outer)[-2])
    if both[0] >= both[1]:
        raise ValueError("No two epochs cover the same separations. Check their pixel scales.")
    if roi is None:
        return both
    pair = checks.items(roi, "roi", 2, "(inner, outer) in arcsec")
    first, last = (checks.number(own, "roi", u.arcsec) for own in pair)
    if max(first, both[0]) >= min(last, both[1]):
        raise ValueError(
            f"roi is ({first:g}, {last:g}), and the epochs overlap from {both[0]:.3g} to "
            f"{both[1]:.3g} arcsec. Give separations within those."
        )
    return max(first, both[0]), min(last, both[1])


def _stack(epochs: Sequence[Epoch], outer: float, width: float) -> Stack:
    outer, step = min(outer, max(epoch.extent[1] for epoch in epochs)), width / _CELLS_PER_WIDTH
    size = 2 * np.pi * (outer / step) ** 2 * len(epochs)
    require_memory(60 * size, "Combining the epochs", "Narrow roi.")
    grid, names = Stack.grid(outer, step), list(dict.fromkeys(epoch.band for epoch in epochs))
    sigma, error = (np.array([e.read(n, grid) for e in epochs]) for n in ("sigma", "flux_error"))
    for epoch, own in zip(epochs, sigma, strict=True):
        if np.isnan(own).all():
            raise ValueError(f"{epoch.name} has no test within the region. Leave it out.")
    return Stack.of(sigma, error, np.array([names.index(epoch.band) for epoch in epochs]), step)


def _shared_noise(epochs: Sequence[Epoch]) -> float:
    """Return by what factor noise that epochs share raises their sum. The nulls cannot see it."""
    total = 0.0
    for one, other in combinations(epochs, 2):
        value, error = correlation(one, other)
        if value > _SHARED_FROM * error:
            total += value
            notify(
                "epochs_correlated",
                f"{one.name} and {other.name} correlate by {value:.2f}, as with a disk, lasting "
                "speckles or two filters of one night. The combined sigma was lowered for that.",
                correlation=float(value),
            )
    return float(np.sqrt(1 + 2 * total / len(epochs)))


def _score_map(scan: Scan, stack: Stack, pixscale: float) -> Array:
    """Return the best orbit's score at each pixel: that of the nearest position that was tried."""
    grid, middles = sky_grid(scan.rings[-1].separation, pixscale), scan.middles
    tree = spatial.KDTree(np.column_stack([middles.real, middles.imag]))
    distance, nearest = tree.query(np.stack([grid.real, grid.imag], axis=-1))
    scores = scan.best_orbits(stack)[0][nearest]
    return np.where(distance < 0.75 * SPACING * scan.space.width, scores, np.nan)


def _warn_if_missing(number: int, missed: Array, tracked: bool) -> None:
    if len(missed):
        dates = list(map(as_date, np.sort(missed)))
        star = " Or it is a background star: give the star's coordinates and proper motion."
        notify(
            "missing_in_epoch",
            f"A source is missing in some epochs: #{number} should show on {', '.join(dates)}, and "
            f"no track finds it there. It may be a speckle, or vary.{'' if tracked else star}",
            source=number,
            dates=dates,
        )
