"""Decide from the `Tracker`'s fits whether the star moves, or its flux changes.

The search assumes that the star has one centre and one flux. Where the frames clearly show
otherwise they are shifted and scaled to fit. All others are left exactly as they are, since
changing speckles look like small shifts, and undoing those costs depth.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import chain

import numpy as np
from scipy import ndimage

from ..core.few import ENOUGH_SAMPLES
from ..core.geometry import central_window
from ..core.masks import nearest_filled
from ..core.quantiles import MAD_TO_SIGMA, thinned
from ..core.types import Array
from .overlap import evened, speckles
from .pattern import best_overlap, coarse_shifts
from .tracking import Fits, Tracker, shifted

#: The star is measured within this radius,
RADIUS_IN_FWHM = 14.0
#: against the median of at most this many frames.
PATTERN_FRAMES = 40
# Frames are aligned from this rms shift per axis, which costs photometry about 0.08 mag. Below
# that, the regression predicts the noise that the shifts cause.
_LEAST_JITTER_IN_FWHM = 0.09
#: It cannot predict a drift, which is as slow as a planet. Changing speckles give half of this.
LEAST_DRIFT_IN_FWHM = 0.04
# The slow changes are those between this many parts of the sequence.
_PARTS = 6
# Motion counts as drift if its slow part is at least this share of the total rms.
_MOSTLY_SLOW = 0.85
# Frames too few for that regression are aligned if that leaves under this share of their misfit.
_MOST_LEFT = 0.75
# Frames that lie this far apart are first aligned by whole pixels,
_APART_IN_FWHM = 0.35
# if their speckles then correlate by this much.
_LEAST_MATCH = 0.3
# Up to this share of the frames may lie far off without the others being measured again.
_FEW_FAR_OFF = 0.02
# The two zones of the fit must agree on the shifts with at least this correlation.
_LEAST_AGREEMENT = 0.6
# Fluxes are corrected once the logarithm of one frame's departs by this much,
_CLEAR_CHANGE = 0.22
# and then all are that depart by this much and by 2 σ.
_LEAST_CHANGE = 0.08
# All three measurements of that frame must show this share of its departure, and 4 σ. Bad seeing
# dims the core of an unmasked star, and its halo by up to two thirds as much.
_SHARE_IN_ALL = 0.75
# Blurred frames must correlate by this much, or they show no star, as after its subtraction.
_LEAST_LIKENESS = 0.7
# A frame with less of the usual flux adds more noise than signal, and is left out.
FAINTEST = 0.25


@dataclass(frozen=True)
class StarTrack:
    """The star in each frame of a cube.

    Attributes
    ----------
    shifts, fluxes
        (frames, 2) of (dy, dx) from the star's usual place, and its flux over the usual one.
    scales
        The flux where it clearly differs from the usual one, and else 1.
    moves, measured
        Whether aligning the frames helps, and whether they show enough of a star to tell.
    """

    shifts: Array
    fluxes: Array
    scales: Array
    moves: bool = False
    measured: bool = True

    @classmethod
    def steady(cls, count: int) -> "StarTrack":
        """Return the track of frames that were not measured."""
        return cls(np.zeros((count, 2)), np.ones(count), np.ones(count), measured=False)

    @property
    def corrects(self) -> bool:
        """Whether any frame is to be shifted or scaled."""
        return self.moves or bool(np.any(self.scales != 1))

    @property
    def too_faint(self) -> Array:
        """The mask of the frames that are not worth keeping."""
        return self.scales < FAINTEST


def track_star(
    some: Array,
    blocks: Callable[[], Iterator[Array]],
    count: int,
    usable: Array,
    fwhm: float,
    sky: Array | None = None,
    is_target: bool = False,
) -> StarTrack:
    """Measure the ``count`` frames in ``blocks()`` against the pattern of ``some`` of them.

    ``sky`` is as for `Tracker`. In frames of another star than the target, only those shifts count
    that would blur a source.
    """
    if not _show_a_star(some, usable, fwhm):
        return StarTrack.steady(count)

    def measure(fit: Callable[[Array], Fits]) -> Fits:
        parts = [fit(some)] if len(some) == count else map(fit, blocks())
        return Fits(*map(np.concatenate, zip(*parts, strict=True)))

    tracker, filled = Tracker.of(some, usable, fwhm, sky), nearest_filled(some, usable)
    fits, moves = measure(tracker.linear), False
    lost, few = _far_off(fits, blocks, tracker), is_target and count < ENOUGH_SAMPLES
    helps = few and _left_after_aligning(some, fits, tracker) < _MOST_LEFT
    if (single := _single_pattern(filled, fwhm)) is not None:
        tracker, lost = Tracker.of(single, usable, fwhm, sky), True
    whole, slow = _common_shift(fits), _common_shift(_in_parts(fits))
    helps |= is_target and slow > max(LEAST_DRIFT_IN_FWHM * fwhm, _MOSTLY_SLOW * whole)
    # The linear fit reads jitter too low.
    if lost or helps or whole > 0.75 * _LEAST_JITTER_IN_FWHM * fwhm:
        for _ in range(2):  # The pattern gets sharper as the frames are aligned.
            own = tracker.exact(some)
            aligned = np.array(list(map(shifted, filled, -_shifts(own, fwhm))))
            tracker = Tracker.of(aligned / _scales(own)[1][:, None, None], usable, fwhm, sky)
        fits = measure(tracker.exact)
        moves = _common_shift(fits, fwhm) > (0 if helps else _LEAST_JITTER_IN_FWHM * fwhm)
    return StarTrack(_shifts(fits, fwhm), *_scales(fits), moves)


def _far_off(fits: Fits, blocks: Callable[[], Iterator[Array]], tracker: Tracker) -> bool:
    """Return whether some of the frames in ``blocks()`` lie too far off for the linear fit.

    Their fine structure looks faint beside the halo. So does that of a frame in bad seeing.
    """
    faint = fits.fluxes.max(axis=1) < 0.4 * fits.halo
    if faint.mean() <= _FEW_FAR_OFF:
        return False
    tried = set(thinned(np.flatnonzero(faint), PATTERN_FRAMES).tolist())
    numbered = enumerate(chain.from_iterable(blocks()))
    frames = np.array([frame.copy() for number, frame in numbered if number in tried])
    shifts = coarse_shifts(
        nearest_filled(frames, tracker.usable), tracker.pattern, tracker.fwhm, if_clear=True
    )
    return bool(faint.mean() * shifts.any(axis=1).mean() > _FEW_FAR_OFF)


def image_shifts(images: Array, usable: Array, fwhm: float) -> Array | None:
    """Return the (dy, dx) of a few images of one flux, or None if aligning them is no help."""
    window = central_window(usable.shape, RADIUS_IN_FWHM * fwhm)
    images, usable = images[:, *window], usable[window]
    if not _show_a_star(images, usable, fwhm):
        return None
    tracker = Tracker.of(images, usable, fwhm)
    fits = tracker.exact(images)
    shift = _common_shift(fits, fwhm) / fwhm
    helps = shift > 0.75 * LEAST_DRIFT_IN_FWHM
    helps = helps and _left_after_aligning(images, fits, tracker) < _MOST_LEFT
    return _shifts(fits, fwhm) if helps or shift > _LEAST_JITTER_IN_FWHM else None


def _single_pattern(frames: Array, fwhm: float) -> Array | None:
    """Return frames moved onto the middle one by whole pixels, or None if that is not needed.

    The median of two groups of frames that lie far apart shows every speckle twice, and against
    that each frame seems to be in its place.
    """
    middle = len(frames) // 2
    tried = {0, middle - 1, len(frames) - 1} - {middle}
    ours, *others = (speckles(evened(frames[t]), fwhm) for t in (middle, *tried))
    if max(np.hypot(*best_overlap(own, ours)) for own in others) < _APART_IN_FWHM * fwhm:
        return None
    moves = np.rint(coarse_shifts(frames, frames[middle], fwhm))
    pairs = zip(frames, moves, strict=True)
    moved = np.array([ndimage.shift(frame, -by, order=0, mode="nearest") for frame, by in pairs])
    matched = [np.vdot(ours, speckles(evened(moved[t]), fwhm)) for t in tried]
    return moved if np.median(matched) > _LEAST_MATCH else None


def _show_a_star(frames: Array, usable: Array, fwhm: float) -> bool:
    """Return whether frames share a pattern. Pure noise, once aligned, would seem to."""
    if len(frames) < 2 or usable.sum() < 16 * fwhm**2:
        return False
    blurred = ndimage.gaussian_filter(nearest_filled(frames, usable), (0, fwhm, fwhm))[:, usable]
    blurred = blurred - blurred.mean(axis=1, keepdims=True, dtype=float)
    blurred /= np.maximum(np.linalg.norm(blurred, axis=1, keepdims=True), 1e-300)
    return bool(np.median(np.sum(blurred[1:] * blurred[:-1], axis=1)) > _LEAST_LIKENESS)


def _common_shift(fits: Fits, fwhm: float = np.inf) -> float:
    """Return the rms shift per axis that both zones show, or 0 if they disagree."""
    shifts = fits.shifts[_agreeing(fits, fwhm)]
    if len(shifts) < max(2, len(fits.shifts) / 2):
        return 0.0
    apart = np.linalg.norm(shifts[:, 0] - shifts[:, 1], axis=1)
    shifts = shifts[apart <= max(10 * np.median(apart), 2)]  # A cosmic ray misleads one zone.
    inner, outer = (shifts - shifts.mean(axis=0)).swapaxes(0, 1)
    common = np.mean(inner * outer)
    agree = common > _LEAST_AGREEMENT * np.sqrt(np.mean(inner**2) * np.mean(outer**2))
    return float(np.sqrt(common)) if agree else 0.0


def _in_parts(fits: Fits) -> Fits:
    """Return the medians of consecutive frames, in which only slow changes remain."""
    parts = np.array_split(np.arange(len(fits.halo)), min(_PARTS, len(fits.halo)))
    return Fits(*(np.array([np.median(own[part], axis=0) for part in parts]) for own in fits))


def _agreeing(fits: Fits, fwhm: float) -> Array:
    """Return the mask of the frames that show the pattern, at one place in both zones."""
    apart = np.linalg.norm(fits.shifts[:, 0] - fits.shifts[:, 1], axis=1)
    return (apart < 0.5 * fwhm) & (fits.fluxes.mean(axis=1) > 0.3 * fits.halo) & (fits.halo > 0.02)


def _shifts(fits: Fits, fwhm: float) -> Array:
    """Return each frame's shift from the usual place, which stays the user's centre."""
    shifts, known = fits.shifts.mean(axis=1), _agreeing(fits, fwhm)
    if not known.any():
        return np.zeros(shifts.shape)
    apart = np.linalg.norm(shifts - np.median(shifts[known], axis=0), axis=1)
    usual = known & (apart <= 3 * np.median(apart[known]))
    return (shifts - shifts[usual].mean(axis=0)) * known[:, None]


def _left_after_aligning(frames: Array, fits: Fits, tracker: Tracker) -> float:
    filled = nearest_filled(frames, tracker.usable)
    aligned = np.array(list(map(shifted, filled, -fits.shifts.mean(axis=1))))
    return tracker.misfit(aligned) / max(tracker.misfit(frames), 1e-300)


def _scales(fits: Fits) -> tuple[Array, Array]:
    """Return each frame's flux over the usual one, as measured and where it is to be corrected.

    Clouds and exposure times change the speckles of both zones and the halo alike. The seeing
    changes mainly the halo, and the optics one zone or the other: that is the error.
    """
    logs = np.log(np.maximum(np.column_stack([fits.fluxes, fits.halo]), 0.01))
    middle = np.sort(np.median(logs, axis=1))[(len(logs) - 1) // 2]
    logs -= np.median(logs[np.abs(np.median(logs, axis=1) - middle) < _CLEAR_CHANGE], axis=0)
    flux = np.median(logs, axis=1)
    error = 0.6 * MAD_TO_SIGMA * np.median(np.abs(logs - np.roll(logs, 1, axis=1)))
    least = np.min(logs * np.sign(flux)[:, None], axis=1)
    clear = np.abs(flux) > _CLEAR_CHANGE
    clear &= least > np.maximum(_SHARE_IN_ALL * np.abs(flux), 4 * error)
    if not clear.any():
        return np.exp(flux), np.ones(len(flux))
    return np.exp(flux), np.exp(_in_levels(flux, max(_LEAST_CHANGE, 2 * error)))


def _in_levels(flux: Array, least: float) -> Array:
    """Return the logarithms by which to correct: 0 below ``least``, and one for each steady level.

    The frames of one exposure time differ only by the seeing, which is no change of flux.
    """
    order, result = np.argsort(flux), np.where(np.abs(flux) > least, flux, 0.0)
    for group in np.split(order, np.flatnonzero(np.diff(flux[order]) > least) + 1):
        if flux[group].std() < _LEAST_CHANGE:
            level = np.median(flux[group])
            result[group] = level if abs(level) > least else 0.0
    return result
