"""`Frames`: images of one or several stars, with all that is known of each."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace

import numpy as np
from scipy import ndimage

from ..core.geometry import central_window, pad_to
from ..core.masks import Radii, annulus, nearest_filled
from ..core.quantiles import thinned
from ..core.settings import Resolved
from ..core.types import Array, Shape
from ..matching.trajectories import distance_from_path
from ..psf.template import Template
from ..sky.imaging import Channels, Imaging
from ..sky.source import Sky, Source

#: The fewest frames for the two stages.
MIN_FRAMES = 10


@dataclass(frozen=True, kw_only=True)
class Frames:
    """Frames that are finite, binned and cropped round the star. Lengths are in pixels.

    The preparation starts with one of these for each star in each channel, and ends with one that
    holds them all, on one grid and at one flux, so that their speckles coincide.

    Attributes
    ----------
    images, sky
        (channels, frames, y, x), zero where there are no data, and the bright sources in them.
        The images are float32 where that loses nothing.
    stars
        Each frame's star: 0 for the target, whose frames come first.
    imaging
        How a source appears in them. Its angles are unwrapped, and less ``extra_rot``.
    settings, adi_radii
        Those of the method, and the radii of the search's predictors without references.
    full_shape
        (y, x) before the crop.
    conditions, condition_names
        (target's frames, conditions), none of them constant; there may be no column.
    star, references
        As in a `Detection`. The latter has a row of (star, misfit, whether it is used) per frame.
    strehl_error
        The share by which a flux may be off because the frames do not show their Strehl ratio.
    valid
        For an IFS cube, the (channels, y, x) mask of where each channel has data of its own.
    disk
        If a disk was taken out: (2, y, x) of its flux within a PSF's core, as a source's, at each
        position and round it.
    """

    images: Array
    sky: Sky = field(default_factory=Sky)
    stars: Array
    imaging: Imaging
    settings: Resolved
    adi_radii: Radii
    pixscale: float
    full_shape: Shape
    conditions: Array
    condition_names: tuple[str, ...]
    star: Array
    references: Array | None = None
    strehl_error: float = 0.0
    valid: Array | None = None
    disk: Array | None = None

    @property
    def target(self) -> Array:
        """The target's (frames, y, x) in the first channel."""
        return self.images[0, : np.count_nonzero(self.stars == 0)]

    @property
    def parang(self) -> Array:
        """The angle of each of the target's frames."""
        return self.imaging.parang[self.stars == 0]

    @property
    def shape(self) -> Shape:
        """(y, x) of the cropped frames."""
        return self.imaging.shape

    @property
    def template(self) -> Template:
        """The PSF."""
        return self.imaging.template

    @property
    def fwhm(self) -> float:
        """The PSF's FWHM."""
        return self.template.fwhm

    @property
    def usable(self) -> Array:
        """The (y, x) mask of the pixels that hold data."""
        return self.imaging.usable

    @property
    def region(self) -> Array:
        """The (y, x) mask of the usable pixels inside ``settings.roi``."""
        return annulus(self.shape, *self.settings.roi) & self.usable

    def with_sources(self, sources: Iterable[Source], factor: float = 1.0) -> "Frames":
        """Return a copy with ``factor`` times the sources added. A negative one subtracts them."""
        scaled = (source._replace(flux=factor * source.flux) for source in sources)
        light = self.imaging.render(scaled, dtype=self.images.dtype)
        return replace(self, images=np.add(light, self.images, out=light))

    def without_sky(self) -> "Frames":
        """Return the frames less their bright sources."""
        if not self.sky.sources:
            return self
        frames = self.with_sources(self.sky.sources, -1)
        imaging, images = self.imaging, frames.images
        if len(images) == 1:
            imaging.level_lost(images[0])
            if (cores := self._masked_cores()).any():
                images[0] = np.where(cores, nearest_filled(images[0], self.usable), images[0])
                places = np.argwhere((self.stars == 0)[:, None, None] & cores)
                imaging = replace(imaging.losing(places), usable=self.usable | cores)
        return replace(frames, imaging=imaging, sky=Sky())

    def _masked_cores(self) -> Array:
        """Return the masked pixels that a source saturates for good, since it moves so little.

        It is still measured by its wings, so its place must count as one with data.
        """
        holes = ndimage.label(~self.usable)[0]
        # The star's own mask, and what lies beyond the field, are no such holes.
        others = [
            holes[*np.array(self.shape) // 2],
            *holes[[0, -1]].flat,
            *holes[:, [0, -1]].flat,
            0,
        ]
        paths = (
            distance_from_path(self.shape, s.separation, s.angle - self.parang)
            for s in self.sky.sources
        )
        touched = np.unique([k for path in paths for k in holes[path < 1]])
        return np.isin(holes, np.setdiff1d(touched, others))

    def starlight(self, most: int) -> Array:
        """Return at most this many of the target's frames, evenly spaced, less the ``sky``."""
        numbers, frames = thinned(np.arange(len(self.target)), most), thinned(self.target, most)
        if not self.sky.sources:
            return frames
        imaging = self.imaging.selected(numbers)
        return imaging.level_lost(frames - imaging.render(self.sky.sources)[0])

    def against_psf(self) -> "Frames":
        """Return frames of one channel with their fluxes in multiples of the PSF as it is given."""
        imaging = replace(self.imaging, channels=Channels.single(self.template))
        return replace(self, imaging=imaging, sky=Sky())

    def target_alone(self) -> "Frames":
        """Return the frames without those of any reference."""
        own = np.flatnonzero(self.stars == 0)
        images, imaging = self.images[:, : len(own)], self.imaging.selected(own)
        return replace(self, images=images, stars=self.stars[own], imaging=imaging)

    def keeping(self, wanted: Array) -> "Frames":
        """Return a reference star with only the frames that a mask of all that were given wants."""
        assert self.references is not None
        rows, used = self.references.copy(), self.references[:, 2] > 0
        rows[:, 2] = used & wanted
        images = self.images if wanted[used].all() else self.images[:, wanted[used]]
        return replace(self, images=images, stars=self.stars[wanted[used]], references=rows)

    def cropped_for(self, settings: Resolved) -> "Frames":
        """Return the same with other settings, cropped to what those can reach."""
        images = self.images[..., *central_window(self.shape, settings.reach(self.fwhm))]
        imaging = self.imaging.cropped(images.shape[2:])
        return replace(
            self, images=np.ascontiguousarray(images), imaging=imaging, settings=settings
        )

    def uncrop(self, images: Array, fill: float = 0.0) -> Array:
        """Return images at the size of the input frames."""
        return pad_to(images, self.full_shape, fill)
