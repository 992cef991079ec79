"""A step of the preparation: measure the star in every frame, and decide what to correct.

The search assumes that the star has one centre and one flux. Where the frames clearly show
otherwise they are shifted and scaled to fit. All others are left exactly as they are.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cache
from itertools import chain

import numpy as np
from scipy import ndimage

from ..core.geometry import central_window, polar_grid
from ..core.masks import nearest_filled
from ..core.notices import listing, notify
from ..core.quantiles import MAD_TO_SIGMA, thinned
from ..core.types import Array
from ..pixels.loading import RawFrames
from ..pixels.spikes import without_hits
from ..star.pattern import confirmed_shifts, detail, whole_shifts
from ..star.tracking import Fits, Tracker, shifted
from .bright_sky import bright_sky_sign, derotated
from .companion import without_companion

# The star is measured within this many FWHM, against the median of at most so many frames.
_RADIUS, PATTERN_FRAMES = 14.0, 40
# Frames are aligned from this rms shift per axis, in FWHM, which costs photometry about 0.08 mag.
# Below that, the regression predicts the noise that the shifts cause.
_LEAST_JITTER = 0.09
# It cannot predict a drift, which is as slow as a planet. That is aligned from the first number, as
# the rms between so many parts of the sequence. Changing speckles give up to half of it.
_LEAST_DRIFT, _PARTS = 0.04, 6
# Jitter leaves some of that rms too, but under this share of its own.
_MOSTLY_SLOW = 0.85
# Every side of the star must show this share of small shifts, or a companion causes them.
_ALL_ROUND = 0.5
# A few frames predict neither. They are aligned if it leaves under this share of their misfit.
_FEW_FRAMES, _MOST_LEFT = 20, 0.75
# In FWHM: frames that lie this far apart are first aligned by whole pixels.
_APART = 0.35
# Their speckles must then correlate by this much, beyond so many FWHM from the brightest spot.
_LEAST_MATCH, _COMPANION_REACH = 0.3, 3.0
# Up to this share of the frames may lie far off without the others being measured again.
_FEW_FAR_OFF = 0.02
# Channels are aligned on the same terms, but only from this many FWHM.
_LEAST_CHANNEL_SHIFT = 0.03
# So many channels are measured first, and the others only if these need a correction.
_CHANNELS_TRIED = 3
# The two zones of the fit must agree on the shifts with at least this correlation.
_LEAST_AGREEMENT = 0.6
# A cosmic ray in one frame could undo that. So a frame does not count whose zones lie so many times
# as far apart as usual, and so many pixels.
_GROSS, _GROSS_PIXELS = 10.0, 2.0
# As logarithms: fluxes are corrected once a frame departs by the first number. Then all are that
# depart by the second and by 2 σ.
_CLEAR_CHANGE, _LEAST_CHANGE = 0.22, 0.08
# All three measurements of that frame must show this share of its departure, and 4 σ. Bad seeing
# dims the core of an unmasked star, and its halo by up to two thirds as much.
_SHARE_IN_ALL = 0.75
# Frames whose fluxes scatter by less than this, with a gap to all others, have one true flux.
_STEADY = 0.07
# Blurred frames must correlate by this much, or they show no star, as after its subtraction.
_LEAST_LIKENESS = 0.7
# A frame with less of the usual flux adds more noise than signal, and is left out.
_FAINTEST = 0.25
# In pixels: a mean place this far from the usual one leaves it open which of them is the centre.
_OPEN_CENTRE = 0.25


@dataclass(frozen=True)
class StarTrack:
    """The star in each frame of a cube. A blank frame has a shift of 0 and a flux of 1.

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
    moves: bool
    measured: bool = True

    @property
    def corrects(self) -> bool:
        """Whether any frame is to be shifted or scaled."""
        return self.moves or bool(np.any(self.scales != 1))

    @property
    def too_faint(self) -> Array:
        """The mask of the frames that are not worth keeping."""
        return self.scales < _FAINTEST


def track_channels(cubes: list[tuple[RawFrames, float]], parang: Array | None) -> list[StarTrack]:
    """Measure a star's (frames, FWHM) in each channel, so that all are corrected or none is.

    A reference star has no ``parang``, and only those of its shifts count that would blur a source.
    """
    track = cache(lambda k: _track_star(*cubes[k], parang))
    tried = np.unique(np.linspace(0, len(cubes) - 1, _CHANNELS_TRIED).round().astype(int))
    every = np.arange(len(cubes))
    if not any(own.corrects for own in map(track, tried.tolist())):
        return [track(int(tried[np.abs(tried - k).argmin()])) for k in every]
    tracks = list(map(track, every.tolist()))
    moves = bool(np.mean([own.moves for own in tracks]) >= 0.5)
    scales = np.median([own.scales for own in tracks], axis=0)
    return [replace(own, moves=moves, scales=scales) for own in tracks]


def _track_star(raw: RawFrames, fwhm: float, parang: Array | None) -> StarTrack:
    """Measure the star by its speckles, or by a disk that outshines them."""
    shown = np.flatnonzero(~raw.damage.blank)
    window = central_window(raw.damage.usable.shape, _RADIUS * fwhm)
    usable = raw.damage.usable[window]
    some = without_hits(raw.some(PATTERN_FRAMES)[:, *window])

    def blocks() -> Iterator[Array]:
        return (block[:, *window] for block in raw.blocks(shown))

    angles = None if parang is None else parang[shown]
    track = _track_pattern(some, blocks, len(shown), usable, fwhm, angles)
    if angles is not None and (track.corrects or track.shifts.std() > _LEAST_DRIFT * fwhm):
        some, seen = nearest_filled(some, usable), thinned(np.arange(len(shown)), len(some))
        if sign := bright_sky_sign(some, angles[seen], fwhm, track.shifts[seen]):
            every = np.concatenate([nearest_filled(block, usable) for block in blocks()])
            track = _track_sky(every, sign * (angles - angles.mean()), fwhm)
    count = len(raw.damage.blank)
    shifts, fluxes, scales = np.zeros((count, 2)), np.ones(count), np.ones(count)
    shifts[shown], fluxes[shown], scales[shown] = track.shifts, track.fluxes, track.scales
    return replace(track, shifts=shifts, fluxes=fluxes, scales=scales)


def _track_sky(frames: Array, angles: Array, fwhm: float) -> StarTrack:
    """Measure finite frames against the pattern that they share once they are derotated."""
    sky = derotated(frames, angles)
    inside = polar_grid(sky.shape[1:])[0] < min(sky.shape[1:]) / 2
    some = without_hits(thinned(sky, PATTERN_FRAMES))
    track = _track_pattern(some, lambda: iter([sky]), len(sky), inside, fwhm, None)
    turned = track.shifts @ (1, 1j) * np.exp(1j * np.radians(angles))
    return replace(track, shifts=np.column_stack([turned.real, turned.imag]))


def _track_pattern(
    some: Array,
    blocks: Callable[[], Iterator[Array]],
    count: int,
    usable: Array,
    fwhm: float,
    parang: Array | None,
) -> StarTrack:
    """Measure the ``count`` frames in ``blocks()`` against the pattern of ``some`` of them."""
    if not _show_a_star(some, usable, fwhm):
        return StarTrack(
            np.zeros((count, 2)), np.ones(count), np.ones(count), False, measured=False
        )

    def measure(tracker: Tracker, exactly: bool) -> Fits:
        fit = tracker.exact if exactly else tracker.linear
        if len(some) == count:
            return fit(some)
        parts = [fit(block) for block in blocks()]
        return Fits(*map(np.concatenate, zip(*parts, strict=True)))

    tracker = Tracker.of(some, usable, fwhm)
    fits = measure(tracker, False)
    few = parang is not None and count <= _FEW_FRAMES
    lost = _far_off(fits, blocks, tracker)
    moves, helps = False, few and _left_after_aligning(some, fits, tracker) < _MOST_LEFT
    if (single := _single_pattern(nearest_filled(some, usable), fwhm)) is not None:
        tracker, lost = Tracker.of(single, usable, fwhm), True
    whole, slow = _common_shift(fits), _common_shift(_in_parts(fits))
    # The linear fit reads jitter too low, and far too low beside a bright companion.
    jitters = whole > _LEAST_JITTER * fwhm * (0.25 if tracker.has_spot else 0.75)
    drifts = parang is not None and slow > max(_LEAST_DRIFT * fwhm, _MOSTLY_SLOW * whole)
    helps = helps or drifts
    if lost or ((helps or jitters) and tracker.least_side(some) > _ALL_ROUND):
        for _ in range(2):  # The pattern gets sharper as the frames are aligned.
            own = tracker.exact(some)
            aligned = np.array(
                list(map(shifted, nearest_filled(some, usable), -_shifts(own, fwhm)))
            )
            tracker = Tracker.of(aligned / _scales(own)[1][:, None, None], usable, fwhm)
        fits = measure(tracker, True)
        if parang is not None:
            rest = without_companion(fits, parang, nearest_filled(some, usable), fwhm)
            if rest is not None:
                fits, helps = rest, False
        moves = _common_shift(fits, fwhm) > (0 if helps else _LEAST_JITTER * fwhm)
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
    shifts = confirmed_shifts(nearest_filled(frames, tracker.usable), tracker.pattern, tracker.fwhm)
    return bool(faint.mean() * shifts.any(axis=1).mean() > _FEW_FAR_OFF)


def image_shifts(images: Array, usable: Array, fwhm: float) -> Array | None:
    """Return the (dy, dx) of a few images of one flux, or None if aligning them is no help."""
    window = central_window(usable.shape, _RADIUS * fwhm)
    images, usable = images[:, *window], usable[window]
    if not _show_a_star(images, usable, fwhm):
        return None
    tracker = Tracker.of(images, usable, fwhm)
    fits = tracker.exact(images)
    shift = _common_shift(fits, fwhm) / fwhm
    helps = (
        shift > _LEAST_CHANNEL_SHIFT and _left_after_aligning(images, fits, tracker) < _MOST_LEFT
    )
    return _shifts(fits, fwhm) if helps or shift > _LEAST_JITTER else None


def _single_pattern(frames: Array, fwhm: float) -> Array | None:
    """Return frames moved onto the middle one by whole pixels, or None if that is not needed.

    The median of two groups of frames that lie far apart shows every speckle twice, and against
    that each frame seems to be in its place.
    """
    middle = len(frames) // 2
    tried = {0, middle - 1, len(frames) - 1} - {middle}
    if np.hypot(*whole_shifts(frames[list(tried)], frames[middle], fwhm).T).max() < _APART * fwhm:
        return None
    moves = np.rint(whole_shifts(frames, frames[middle], fwhm))
    pairs = zip(frames, moves, strict=True)
    moved = np.array([ndimage.shift(frame, -by, order=0, mode="nearest") for frame, by in pairs])
    # The speckles must match too, or it was only a bright companion that moved.
    peak = np.unravel_index(moved[middle].argmax(), moved[middle].shape)
    away = np.hypot(*(np.indices(moved[middle].shape).T - peak).T) > _COMPANION_REACH * fwhm
    if away.sum() < 16 * fwhm**2:
        return None
    ours, *others = (detail(moved[t], fwhm)[away] for t in (middle, *tried))
    return moved if np.median(np.corrcoef(ours, others)[0, 1:]) > _LEAST_MATCH else None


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
    shifts = shifts[apart <= max(_GROSS * np.median(apart), _GROSS_PIXELS)]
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
        if flux[group].std() < _STEADY:
            level = np.median(flux[group])
            result[group] = level if abs(level) > least else 0.0
    return result


def report_track(track: StarTrack, blank: Array, is_target: bool) -> None:
    """Say what will be corrected."""
    if track.moves:
        shifts = track.shifts[~blank]
        notify(
            "frames_aligned",
            f"The star moves between frames, by {np.sqrt(np.mean(shifts**2)):.2f} pixels rms and "
            f"up to {np.hypot(*shifts.T).max():.2f}, so they were aligned. Its usual place was "
            "kept, and is taken as the centre.",
        )
        if is_target:
            _check_other_centre(shifts)
    if np.any(track.scales != 1):
        changed, lost = track.scales != 1, int(track.too_faint.sum())
        faint = f" {lost} of them have under {_FAINTEST:.0%} of it, and were left out." * bool(lost)
        least, most = (f"{end(track.scales[changed]):.2g}" for end in (np.min, np.max))
        usual = np.flatnonzero(~changed & ~blank)
        notify(
            "frames_scaled",
            "The star's flux changes, as with clouds, bad seeing or mixed exposure times: "
            f"{changed.sum()} frame(s) have {least if least == most else f'{least} to {most}'} "
            f"times the usual flux, and were scaled to it.{faint} psf_scaling is taken to suit "
            f"the usual frames ({listing(usual)}).",
            changed=int(changed.sum()),
            left_out=lost,
        )


def _check_other_centre(shifts: Array) -> None:
    """Warn if stray frames, which do not count for the star's usual place, pull its mean place."""
    dy, dx = map(float, shifts.mean(axis=0))
    if np.hypot(dx, dy) >= _OPEN_CENTRE:
        notify(
            "two_centres",
            f"The star's mean place in all frames, stray ones too, lies {dx:+.2f} pixels in x and "
            f"{dy:+.2f} in y from its usual one. If the cube was centred on that mean, positions "
            f"are off by as much: shift all frames by {dx:+.2f} in x and {dy:+.2f} in y. This "
            "notice stays after that.",
            dx=dx,
            dy=dy,
        )
