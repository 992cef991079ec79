"""A step of the preparation: shift and scale each frame as the star's track asks."""

import numpy as np

from ..core.masks import nearest_filled
from ..core.quantiles import median, thinned
from ..core.types import Array
from ..pixels import spikes
from ..pixels.holes import HoleFiller, interpolate
from ..pixels.spikes import without_hits
from ..star.track import PATTERN_FRAMES
from ..star.tracking import shifted
from .registration import StarAndSky


class Corrector:
    """Shifts and scales the frames of a cube, for `bin_frames`."""

    def __init__(self, cube: StarAndSky) -> None:
        self._cube, self._damage, self._fwhm = cube, cube.raw.damage, cube.imaging.template.fwhm
        if cube.track.moves:
            numbers = thinned(cube.shown, PATTERN_FRAMES)
            some = self._starlight(without_hits(cube.raw.some(PATTERN_FRAMES)), numbers)
            shifts = cube.track.shifts[numbers]
            self._pattern = median(np.array(list(map(shifted, some, -shifts))))
            self._roughness = spikes.usual_roughness(some - self._expected(shifts))
            self._fill = HoleFiller(self._damage.dead, self._fwhm)

    def __call__(self, frames: Array, numbers: Array) -> Array:
        """Return some frames, whose ``numbers`` in the cube are given, corrected."""
        cube, damage, shifts = self._cube, self._damage, self._cube.track.shifts[numbers]
        if not cube.track.moves:
            return frames / cube.track.scales[numbers, None, None]
        # Only the departure from the model is moved. What enters from beyond the edge or from
        # under a mask is then like the pattern, and a cosmic ray goes before it can ring.
        left = (self._starlight(frames, numbers) - self._expected(shifts)) * damage.usable
        left = spikes.remove_spikes(left, self._roughness, self._fwhm, damage.usable)
        frames = self._pattern + np.array(list(map(shifted, self._fill(left), -shifts)))
        # The later steps expect a lone dead pixel to be the mean of its neighbours.
        interpolate(frames, damage.isolated, ~damage.dead)
        return (frames + cube.sky_in(numbers, frames.shape[1:], as_read=False)) * damage.usable

    def _starlight(self, frames: Array, numbers: Array) -> Array:
        frames = frames - self._cube.sky_in(numbers, frames.shape[1:])
        scales = self._cube.track.scales[numbers, None, None]
        return nearest_filled(frames, self._damage.usable) / scales

    def _expected(self, shifts: Array) -> Array:
        return np.array([shifted(self._pattern, shift) for shift in shifts])
