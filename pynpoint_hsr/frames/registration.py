"""A step of the preparation: fit the star and a rough sky to the frames, in turns.

A frame is its gain times the star's pattern, shifted, plus the sky. The sky is fitted first, and
the star in the frames less that. If the star then proves to move or to change, both are fitted
again.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from ..core.few import FEW_FRAMES
from ..core.geometry import central_window, crop_to, motion, polar_grid
from ..core.masks import nearest_filled
from ..core.notices import listing, notify
from ..core.order import in_batches
from ..core.quantiles import median, thinned
from ..core.types import Array, Shape
from ..matching.rough import ROUGH_FRAMES, PlainFilter, rough_sky, spread_frames
from ..pixels.loading import RawFrames
from ..pixels.spikes import without_hits
from ..sky.imaging import Imaging
from ..sky.source import Sky
from ..star.bright_disk import bright_disk_sign, derotated
from ..star.strehl import APERTURE_IN_FWHM, StarCore, strehl_error
from ..star.track import (
    FAINTEST,
    LEAST_DRIFT_IN_FWHM,
    PATTERN_FRAMES,
    RADIUS_IN_FWHM,
    StarTrack,
    track_star,
)
from ..star.tracking import offsets_of_sky, shifted

# This many channels are measured first, and the others only if these need a correction.
_CHANNELS_TRIED = 3
# The sky outshines the star's pattern if it correlates with the frames by this much,
_OUTSHINES_FROM = 0.7
# out to this far beyond its brightest source.
_SKY_MARGIN_IN_FWHM = 4.0
# The star and the sky show the same shifts if those differ by less than this, rms.
_SAME_SHIFTS_IN_FWHM = 0.1
# A mean place this far from the usual one leaves it open which of them is the centre.
_OPEN_CENTRE_PX = 0.25


@dataclass(frozen=True)
class StarAndSky:
    """A model of one cube as it was read. ``strehl_error`` is as in `Frames`."""

    raw: RawFrames
    imaging: Imaging
    track: StarTrack
    sky: Sky
    strehl_error: float = 0.0

    @classmethod
    def empty(cls, raw: RawFrames, imaging: Imaging) -> "StarAndSky":
        """Return a steady star without a sky."""
        return cls(raw, imaging, StarTrack.steady(len(imaging.parang)), Sky())

    @property
    def shown(self) -> Array:
        """The numbers of the frames that are not blank."""
        return np.flatnonzero(~self.raw.damage.blank)

    def sky_in(self, numbers: Array, shape: Shape, as_read: bool = True) -> Array:
        """Return the sky's light in the centre of some frames: as read, or once corrected."""
        if not self.sky.sources:
            return np.zeros((len(numbers), 1, 1), dtype=np.float32)
        imaging, track = self.imaging.selected(numbers).cropped(shape), self.track
        if not as_read:
            return imaging.render(self.sky.sources)[0]
        light = imaging.render(self.sky.sources, track.shifts[numbers] * track.moves)[0]
        return light * track.scales[numbers, None, None]

    def starlight(self, numbers: Array, radius: float) -> Iterator[Array]:
        """Yield blocks of frames less the sky, out to a radius."""
        window = central_window(self.imaging.shape, radius)
        for block in self.raw.blocks(numbers):
            own, numbers, block = numbers[: len(block)], numbers[len(block) :], block[:, *window]
            yield block - self.sky_in(own, block.shape[1:]) if self.sky.sources else block

    def some_corrected(self) -> tuple[Array, Imaging]:
        """Return a few frames, spread over the angles and corrected, and their imaging."""
        track, good = self.track, self.shown[~self.track.too_faint[self.shown]]
        numbers = good[spread_frames(self.imaging.parang[good])]
        frames = np.concatenate(list(self.raw.blocks(numbers)), dtype=float)
        frames = nearest_filled(without_hits(frames), self.imaging.usable)
        if track.moves:
            frames = np.array(list(map(shifted, frames, -track.shifts[numbers])))
        return frames / track.scales[numbers, None, None], self.imaging.selected(numbers)


def fit_channels(
    cubes: Sequence[StarAndSky], references: Sequence[Array] | None = None
) -> list[StarAndSky]:
    """Fit a star's cube in each channel, so that all are corrected or none is.

    Only the target comes with ``references``: images of the other stars, in the middle channel. A
    reference's own sky does not turn with known angles, and is dealt with later.
    """
    is_target, middle = references is not None, len(cubes) // 2
    if references is not None:
        first = _star_and_sky(cubes[middle], references)
        cubes = [first if k == middle else _with_sky_of(first, own) for k, own in enumerate(cubes)]
    track = cache(
        lambda k: cubes[k].track if is_target and k == middle else _track(cubes[k], is_target)
    )
    tried = {middle, *np.linspace(0, len(cubes) - 1, _CHANNELS_TRIED).round().astype(int).tolist()}
    if not any(track(k).corrects for k in tried):
        nearest = (min(tried, key=lambda j: abs(j - k)) for k in range(len(cubes)))
        return [replace(cube, track=track(k)) for cube, k in zip(cubes, nearest, strict=True)]
    tracks = list(map(track, range(len(cubes))))
    moves = bool(np.mean([own.moves for own in tracks]) >= 0.5)
    scales = np.median([own.scales for own in tracks], axis=0)
    scales = scales if is_target else np.ones(len(scales))  # It gets the target's flux later.
    tracks = [replace(own, moves=moves, scales=scales) for own in tracks]
    return [replace(cube, track=own) for cube, own in zip(cubes, tracks, strict=True)]


def _with_sky(cube: StarAndSky, references: Sequence[Array]) -> StarAndSky:
    return replace(cube, sky=rough_sky(*cube.some_corrected(), references) or Sky())


def _star_and_sky(cube: StarAndSky, references: Sequence[Array]) -> StarAndSky:
    """Fit the target's sky and its star. If the angles have the wrong sign, it gets no sky."""
    if (sky := rough_sky(*cube.some_corrected(), references)) is not None:
        return _in_turns(replace(cube, sky=sky), references)
    # A source that the wrong sign smears must not mislead the star's fit either.
    given = cube.imaging
    negated = replace(cube, imaging=replace(given, parang=-given.parang))
    fitted = _in_turns(_with_sky(negated, references), references)
    farthest = max((source.separation for source in fitted.sky.sources), default=0)
    if farthest * motion(given.parang) > given.template.fwhm:
        notify_wrong_sign("they fit a bright source, which these smear")
    return replace(fitted, imaging=replace(fitted.imaging, parang=given.parang), sky=Sky())


def _in_turns(cube: StarAndSky, references: Sequence[Array]) -> StarAndSky:
    """Fit the star beside a first sky, and each again as far as the other has changed."""
    if (of_sky := _track_sky(cube)) is not None:
        cube = _with_sky(replace(cube, track=of_sky), references)
    track = _track(cube, True)
    if of_sky is not None and track.moves:
        # Where the star confirms them, the shifts of so bright a source are the more exact.
        apart = (of_sky.shifts - track.shifts)[cube.shown]
        if apart.std(axis=0).max() < _SAME_SHIFTS_IN_FWHM * cube.imaging.template.fwhm:
            track = replace(track, shifts=of_sky.shifts - np.median(apart, axis=0))
    fitted = _with_strehl_ratios(replace(cube, track=track))
    has_ratios = fitted.imaging is not cube.imaging
    if of_sky is not None or track.corrects or (cube.sky.sources and has_ratios):
        fitted = _with_sky(fitted, references)
        if fitted.sky.sources and of_sky is None:
            fitted = replace(fitted, track=(again := _track(fitted, True)))
            if again.moves != track.moves or not np.allclose(again.scales, track.scales, 0.01):
                fitted = _with_sky(_with_strehl_ratios(fitted), references)
    if not fitted.sky.sources:
        return fitted
    return replace(fitted, sky=PlainFilter(*fitted.some_corrected()).steady(fitted.sky))


def _track_sky(cube: StarAndSky) -> StarTrack | None:
    """Return the shifts and gains of a sky that outshines the star's pattern, if it has any.

    Unless it is subtracted where it is in each frame, what it leaves still hides the pattern.
    """
    fwhm, track = cube.imaging.template.fwhm, StarTrack.steady(len(cube.imaging.parang))
    if not cube.sky.sources:
        return None
    radius = (
        max(cube.sky.sources, key=lambda source: source.flux).separation
        + _SKY_MARGIN_IN_FWHM * fwhm
    )

    def offsets(numbers: Array) -> Array:
        frames = np.concatenate(
            list(replace(cube, sky=Sky()).starlight(numbers, radius)), dtype=float
        )
        return offsets_of_sky(without_hits(frames), cube.sky_in(numbers, frames.shape[1:]), fwhm)

    dy, dx, gains, likeness = offsets(thinned(cube.shown, ROUGH_FRAMES // 2)).T
    changes = max(np.std([dy, dx], axis=1).max() / fwhm, np.std(gains) / 4)
    if np.median(likeness) < _OUTSHINES_FROM or changes < LEAST_DRIFT_IN_FWHM / 2:
        return None
    every = np.concatenate(list(map(offsets, in_batches(cube.shown, PATTERN_FRAMES))))
    every[every[:, 3] < _OUTSHINES_FROM / 2, :3] = np.median(every[:, :3], axis=0)
    track.shifts[cube.shown] = every[:, :2] - every[:, :2].mean(axis=0)
    track.scales[cube.shown] = every[:, 2] / np.median(every[:, 2])
    return replace(track, moves=True)


def _with_sky_of(fitted: StarAndSky, cube: StarAndSky) -> StarAndSky:
    """Give another channel the same Strehl ratios and sources, at fluxes of its own."""
    imaging = replace(cube.imaging, weights=fitted.imaging.weights)
    cube = replace(cube, imaging=imaging, track=fitted.track, strehl_error=fitted.strehl_error)
    if not fitted.sky.sources:
        return cube
    return replace(cube, sky=PlainFilter(*cube.some_corrected()).fit(fitted.sky.sources).sky)


def _track(cube: StarAndSky, is_target: bool) -> StarTrack:
    """Measure the star by its speckles, or by a disk that outshines them."""
    shown, fwhm = cube.shown, cube.imaging.template.fwhm
    numbers, radius = thinned(shown, PATTERN_FRAMES), RADIUS_IN_FWHM * fwhm
    some = without_hits(np.concatenate(list(cube.starlight(numbers, radius)), dtype=float))
    usable = crop_to(cube.imaging.usable, some.shape[1:])
    sky = cube.sky_in(numbers, usable.shape).max(axis=0) if cube.sky.sources else None

    def blocks() -> Iterator[Array]:
        return cube.starlight(shown, radius)

    track = track_star(some, blocks, len(shown), usable, fwhm, sky, is_target)
    if is_target and (track.corrects or track.shifts.std() > LEAST_DRIFT_IN_FWHM * fwhm):
        parang, shifts = cube.imaging.parang, thinned(track.shifts, PATTERN_FRAMES)
        if sign := bright_disk_sign(nearest_filled(some, usable), parang[numbers], fwhm, shifts):
            every = np.concatenate([nearest_filled(block, usable) for block in blocks()])
            track = _track_disk(every, sign * (parang[shown] - parang[shown].mean()), fwhm)
    whole = StarTrack.steady(len(cube.imaging.parang))
    for name in ("shifts", "fluxes", "scales"):
        getattr(whole, name)[shown] = getattr(track, name)
    return replace(whole, moves=track.moves, measured=track.measured)


def _track_disk(frames: Array, angles: Array, fwhm: float) -> StarTrack:
    """Measure finite frames against the pattern that they share once they are derotated."""
    sky = derotated(frames, angles)
    inside = polar_grid(sky.shape[1:])[0] < min(sky.shape[1:]) / 2
    some = without_hits(thinned(sky, PATTERN_FRAMES))
    track = track_star(some, lambda: iter([sky]), len(sky), inside, fwhm)
    turned = track.shifts @ (1, 1j) * np.exp(1j * np.radians(angles))
    return replace(track, shifts=np.column_stack([turned.real, turned.imag]))


def _with_strehl_ratios(cube: StarAndSky) -> StarAndSky:
    """Measure each frame's Strehl ratio on the star's core. If that is hidden, give their error."""
    imaging, track, shown = cube.imaging, cube.track, cube.shown
    template, gain, shifts = imaging.template, imaging.channels.gains[0], track.shifts * track.moves
    numbers = thinned(shown[~track.too_faint[shown]], 2 * ROUGH_FRAMES)
    some = np.concatenate(
        list(cube.starlight(numbers, RADIUS_IN_FWHM * template.fwhm)), dtype=float
    )
    some = np.array(list(map(shifted, some, -shifts[numbers]))) if track.moves else some
    some /= track.scales[numbers, None, None]
    pattern = median(some)
    radius = (APERTURE_IN_FWHM + 1) * template.fwhm + np.abs(shifts).max()
    window = central_window(pattern.shape, radius)
    core = StarCore(template, gain, crop_to(imaging.usable, pattern[window].shape))
    if core.is_shown(pattern[window]):
        weights = np.ones(len(shifts))
        frames = (frame for block in cube.starlight(shown, radius) for frame in block)
        blocks = (
            (np.array([next(frames) for _ in own]), shifts[own]) for own in in_batches(shown, 256)
        )
        weights[shown] = core.strehl_ratios(blocks, track.scales[shown])
        return replace(cube, imaging=replace(imaging, weights=weights))
    error = strehl_error(some, crop_to(imaging.usable, pattern.shape), gain * template.image.sum())
    return replace(cube, strehl_error=error if len(shown) >= FEW_FRAMES and track.measured else 0.0)


def notify_wrong_sign(evidence: str) -> None:
    """Warn that the angles seem to have the wrong sign. ``evidence`` is what negated ones do."""
    notify(
        "angle_sign",
        f"Check the sign of the angles: negated, {evidence}. Negate the angles. Or the frames are "
        "mirrored, or have x and y swapped: east must be left when north is up.",
    )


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
        faint = f" {lost} of them have under {FAINTEST:.0%} of it, and were left out." * bool(lost)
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
    if np.hypot(dx, dy) >= _OPEN_CENTRE_PX:
        notify(
            "two_centres",
            f"The star's mean place in all frames, stray ones too, lies {dx:+.2f} pixels in x and "
            f"{dy:+.2f} in y from its usual one. If the cube was centred on that mean, positions "
            f"are off by as much: shift all frames by {dx:+.2f} in x and {dy:+.2f} in y. This "
            "notice stays after that.",
            dx=dx,
            dy=dy,
        )
