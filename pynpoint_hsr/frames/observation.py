"""The target's frames at one wavelength, ready to fit, and those of the reference stars."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from ..core.geometry import central_window, pad_to
from ..core.masks import annulus
from ..core.settings import Resolved
from ..core.types import Array, Shape
from ..psf.template import Source, Template, stamp_planet

#: The fewest frames for the two stages.
MIN_FRAMES = 10
#: From this many frames on, short-lived speckles average out.
ENOUGH_FRAMES = 8


@dataclass(frozen=True)
class Observation:
    """A sequence that is ready to be fitted. Lengths are in pixels.

    Attributes
    ----------
    frames
        (frames, y, x): finite, binned, and cropped round the star to what the settings can reach.
        They are float32 where that loses nothing.
    parang
        Unwrapped angle of each frame, less ``extra_rot``.
    exposures
        The same before binning, and the frame that each of those exposures went into.
    usable
        (y, x) mask of the pixels that hold data. The others are zero in ``frames``.
    interpolated
        (y, x) mask of the dead pixels among those, which hold their neighbours' mean.
    conditions
        (frames, conditions), none of them constant; there may be no column.
    full_shape
        (y, x) before the crop.
    """

    frames: Array
    parang: Array
    exposures: tuple[Array, Array]
    template: Template
    usable: Array
    interpolated: Array
    conditions: Array
    condition_names: tuple[str, ...]
    settings: Resolved
    pixscale: float
    full_shape: Shape

    @property
    def shape(self) -> Shape:
        """(y, x) of the cropped frames."""
        return self.frames.shape[1], self.frames.shape[2]

    @property
    def fwhm(self) -> float:
        """The PSF's FWHM in pixels."""
        return self.template.fwhm

    @property
    def region(self) -> Array:
        """The (y, x) mask of the usable pixels inside ``settings.roi``."""
        return annulus(self.shape, *self.settings.roi) & self.usable

    def cropped_for(self, settings: Resolved) -> "Observation":
        """Return the same with other settings, cropped to what those can reach."""
        window = central_window(self.shape, settings.reach(self.fwhm))
        frames = np.ascontiguousarray(self.frames[:, *window])
        usable, interpolated = self.usable[window], self.interpolated[window]
        return replace(
            self, frames=frames, usable=usable, interpolated=interpolated, settings=settings
        )

    def uncrop(self, images: Array, fill: float = 0.0) -> Array:
        """Return images at the size of the input frames."""
        return pad_to(images, self.full_shape, fill)

    def with_sources(self, sources: Iterable[Source], factor: float = 1.0) -> "Observation":
        """Return a copy with ``factor`` times the sources added. A negative one subtracts them."""
        frames, (parang, bins) = self.frames.copy(), self.exposures
        for separation, angle, flux, _ in sources:
            stamp_planet(frames, self.template, parang, separation, angle, factor * flux, bins)
        frames[:, ~self.usable] = 0
        return replace(self, frames=frames)


@dataclass(frozen=True)
class ReferenceStar:
    """One reference star's frames at one wavelength.

    Attributes
    ----------
    frames, usable
        (frames, y, x) of those that are kept, and the (y, x) mask of the pixels that hold data.
    kept, mismatch
        For each frame that was given: whether it is in ``frames``, and the share of the target's
        speckle pattern that subtracting it would leave.
    """

    frames: Array
    usable: Array
    kept: Array
    mismatch: Array

    def keeping(self, wanted: Array | bool) -> "ReferenceStar":
        """Return the star with only the ``wanted`` frames: a mask like ``kept``, or all or none."""
        kept = self.kept & wanted
        frames = self.frames if np.array_equal(kept, self.kept) else self.frames[kept[self.kept]]
        return replace(self, frames=frames, kept=kept)


@dataclass(frozen=True)
class Channel:
    """The target and its reference stars at one wavelength. ``star`` is as `Detection.star`."""

    target: Observation
    references: list[ReferenceStar]
    star: Array
