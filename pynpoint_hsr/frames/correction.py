"""A step of the preparation: shift and scale each frame as the star's track asks."""

import numpy as np

from ..core.masks import nearest_filled
from ..core.quantiles import median, thinned
from ..core.types import Array
from ..pixels import spikes
from ..pixels.holes import HoleFiller, interpolate
from ..pixels.loading import RawFrames
from ..star.tracking import shifted
from .registration import PATTERN_FRAMES, StarTrack


def corrector(raw: RawFrames, track: StarTrack, fwhm: float) -> "_Corrector | None":
    """Return what corrects frames for `bin_frames`, or None if they need no correction."""
    return _Corrector(raw, track, fwhm) if track.moves or np.any(track.scales != 1) else None


class _Corrector:
    """Shifts and scales the frames of a cube as its `StarTrack` asks."""

    def __init__(self, raw: RawFrames, track: StarTrack, fwhm: float) -> None:
        self._track, self._usable, self._fwhm = track, raw.damage.usable, fwhm
        if track.moves:
            numbers = thinned(np.flatnonzero(~raw.damage.blank), PATTERN_FRAMES)
            some = self._scaled(spikes.without_hits(raw.some(PATTERN_FRAMES)), numbers)
            shifts = track.shifts[numbers]
            self._pattern = median(np.array(list(map(shifted, some, -shifts))))
            self._roughness = spikes.usual_roughness(some - self._expected(shifts))
            self._damage, self._fill = raw.damage, HoleFiller(raw.damage.dead, fwhm)

    def __call__(self, frames: Array, numbers: Array) -> Array:
        """Return some frames, whose ``numbers`` in the cube are given, corrected."""
        frames, shifts = self._scaled(frames, numbers), self._track.shifts[numbers]
        if self._track.moves:
            # Only the departure from the pattern is moved. What enters from beyond the edge or
            # from under a mask is then like the pattern, and a cosmic ray goes before it can ring.
            left = (frames - self._expected(shifts)) * self._usable
            left = spikes.remove_spikes(left, self._roughness, self._fwhm, self._usable)
            frames = self._pattern + np.array(list(map(shifted, self._fill(left), -shifts)))
            # The later steps expect a lone dead pixel to be interpolated as it was on reading.
            interpolate(frames, self._damage.isolated, ~self._damage.dead)
        return frames * self._usable

    def _scaled(self, frames: Array, numbers: Array) -> Array:
        return nearest_filled(frames, self._usable) / self._track.scales[numbers, None, None]

    def _expected(self, shifts: Array) -> Array:
        return np.array([shifted(self._pattern, shift) for shift in shifts])
