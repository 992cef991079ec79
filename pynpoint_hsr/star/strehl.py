"""Each frame's Strehl ratio over the PSF's, where the frames hold the unsaturated star.

A frame's *sharpness* is the share of the star's light that its core holds, over the PSF's share.
"""

from collections.abc import Iterable

import numpy as np

from ..core.geometry import center, polar_grid
from ..core.types import Array
from ..psf.template import Template, stamp

# The star's core is fitted within this radius.
_CORE_IN_FWHM = 0.8
#: Its whole light is summed within this radius, as far as the frames and the PSF reach.
APERTURE_IN_FWHM = 4.0
# A mask or a full detector changes the core's shape. The PSF must leave under this share of its
# variance,
_MOST_MISFIT = 0.01
# and the core must hold at least this share of the light that the PSF has in its own.
_LEAST_SHARPNESS = 0.5
# The air scatters light beyond the aperture too. So a frame's Strehl ratio lies between 1 and
# this power of its sharpness.
_STEEPEST_LOSS = 6.0


# About this share of the light that the air scatters lands near enough to the star to be measured.
_SCATTERED_NEARBY = 0.5
# A halo of more than this share of the star's light says only that the PSF is not at its flux.
_MOST_SCATTERED = 0.5
# Smaller changes are part of the error of the star's flux, which photometry leaves out.
_STEADY_WITHIN = 0.03
# The slow changes are those between this many parts of the night.
_PARTS = 6


def strehl_error(frames: Array, usable: Array, star_flux: float) -> float:
    """Return the share by which the Strehl ratio changes in frames that hide the star's core.

    What the core loses goes into the halo. That shows how far the ratio changes, but not which of
    the frames the PSF suits, so it is an error of every flux.
    """
    values = frames[:, usable]
    light = np.sum(values - np.quantile(values, 0.2, axis=1, keepdims=True), axis=1)
    scattered = np.clip(np.median(light) / star_flux / _SCATTERED_NEARBY, 0, _MOST_SCATTERED)
    return error_of_changes(light, scattered / (1 - scattered))


def error_of_changes(values: Array, factor: float = 1.0) -> float:
    """Return the error of a Strehl ratio that changes ``factor`` times as much as some values.

    The PSF may suit any part of the night. Mostly it is taken before or after the frames, and suits
    an end.
    """
    parts = np.array([np.median(own) for own in np.array_split(values, min(_PARTS, len(values)))])
    squares = (parts - parts.mean()) ** 2
    # Short-lived speckles change the values from frame to frame, and so the parts by chance.
    chance = np.sum(np.diff(values) ** 2) / 2 * len(parts) / len(values) ** 2
    spread = np.sqrt(max(squares.mean(), squares[[0, -1]].mean(), chance) - chance)
    change = factor * spread / max(parts.mean(), 1e-300)
    return float(np.sqrt(max(change**2 - _STEADY_WITHIN**2, 0)))


class StarCore:
    """Fits the PSF to the star in frames, each at the star's place there.

    ``usable`` is the frames' mask, and ``gain`` brings the template to the star's flux.
    """

    def __init__(self, template: Template, gain: float, usable: Array) -> None:
        self._template, self._gain, self._usable = template, gain, usable
        room = min(min(usable.shape), len(template.image) - 6) / 2 / template.fwhm
        self._aperture = min(APERTURE_IN_FWHM, room - 1)

    def is_shown(self, image: Array) -> bool:
        """Find the star in the median of aligned frames, and return whether it is like the PSF."""
        core = polar_grid(image.shape)[0] < (_CORE_IN_FWHM + 0.5) * self._template.fwhm
        if self._aperture < 2 or not self._usable[core].all():
            return False
        light = np.maximum(image - image[core].max() / 2, 0) * core
        if not light.any():
            return False
        self._offset = np.tensordot(np.indices(image.shape), light, 2) / light.sum()
        self._offset -= center(image.shape)
        (_,), (sharpness,), (misfit,) = self._measured(image[None], np.zeros((1, 2)))
        return bool(misfit < _MOST_MISFIT and sharpness > _LEAST_SHARPNESS)

    def strehl_ratios(self, blocks: Iterable[tuple[Array, Array]], scales: Array) -> Array:
        """Return the ratios for blocks of frames and their shifts, once over their ``scales``."""
        heights, sharpness, _ = np.hstack([self._measured(*block) for block in blocks])
        heights = np.maximum(heights / scales, 1e-3 * np.median(heights))
        if heights.min() < 1 < (1 + _STEADY_WITHIN) * heights.max():
            return heights  # The scaled PSF is as bright as the star is in some frames.
        # Else it suits the frames that are as sharp as it is, whatever psf_scaling says. Only if
        # none is does their height against the scaled PSF tell how much they have lost.
        suited = np.argsort(np.abs(sharpness - 1))[: max(len(heights) // 8, 1)]
        height, sharp = heights[suited].mean(), max(sharpness[suited].mean(), _LEAST_SHARPNESS)
        lowest, highest = sorted([sharp**_STEEPEST_LOSS, 1])
        return heights / height * np.clip(height, lowest, highest)

    def _measured(self, frames: Array, shifts: Array) -> Array:
        """Return each frame's height and sharpness over the PSF's, and the core's misfit."""
        y, x = (shifts + self._offset + center(frames.shape[1:])).T
        psfs, (rows, columns) = np.zeros(frames.shape), np.indices(frames.shape[1:])
        stamp(psfs, self._template, np.arange(len(frames)), x, y, self._gain)
        radii = np.hypot(rows - y[:, None, None], columns - x[:, None, None]) / self._template.fwhm
        radii[:, ~self._usable] = np.inf

        def less_mean(images: Array, where: Array, level: Array) -> Array:
            count = np.maximum(level.sum(axis=(1, 2), keepdims=True), 1)
            return (images - np.sum(images * level, axis=(1, 2), keepdims=True) / count) * where

        core = radii < max(_CORE_IN_FWHM, 1.6 / self._template.fwhm)
        seen, expected = (less_mean(images, core, core) for images in (frames, psfs))
        overlap, power, whole = (
            np.maximum(np.sum(one * other, axis=(1, 2)), 1e-300)
            for one, other in ((seen, expected), (expected, expected), (seen, seen))
        )
        rim = (radii >= self._aperture) & (radii < self._aperture + 1)
        light, of_psf = (
            less_mean(images, radii < self._aperture, rim).sum(axis=(1, 2))
            for images in (frames, psfs)
        )
        heights = overlap / power
        sharpness = heights * of_psf / np.where(light > 0, light, np.inf)
        return np.array([heights, sharpness, 1 - heights * overlap / whole])
