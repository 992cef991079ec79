"""The forward model: the light that sources add to frames. Every method draws them with this."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cache
from typing import Self

import numpy as np
from numpy.typing import DTypeLike

from ..core.geometry import center, crop_to, to_xy
from ..core.types import Array, Shape
from ..pixels.holes import interpolate
from ..psf.template import Template, stamp
from .mask import Mask
from .source import Source

# A smear shorter than this changes a source's peak by under 0.02 %, and is not drawn.
_LEAST_SMEAR_IN_FWHM = 0.03
# A smeared source is a sum of PSFs, one more for each such length of its streak.
_STREAK_STEP_IN_FWHM = 0.45
# Fewer distinct angles than this are the rolls of a space telescope, which holds the field still.
_FEWEST_ANGLES_TO_TURN = 4
#: The columns of `Imaging.lost` that hold its two shares.
NO_LIGHT, NO_WEIGHT = 3, 4


@dataclass(frozen=True)
class Channels:
    """How a source appears in each wavelength channel of rescaled frames. A plain cube has one.

    Attributes
    ----------
    zooms, gains
        The factors by which its separation and its flux are multiplied.
    templates
        Its image, each with the same peak.
    given
        Which of the channels that were given these are. Blank ones are left out.
    """

    zooms: Array
    gains: Array
    templates: tuple[Template, ...]
    given: Array

    @classmethod
    def single(cls, template: Template, gain: float = 1.0) -> "Channels":
        """Return one channel, in which the star is ``gain`` times the template."""
        return cls(np.ones(1), np.array([gain]), (template,), np.ones(1, dtype=bool))

    def __len__(self) -> int:
        return len(self.zooms)


@dataclass(frozen=True, kw_only=True)
class Imaging:
    """All that decides how a source appears in a set of frames, or of stacks of frames.

    Attributes
    ----------
    parang, weights
        For each frame: its angle, and its Strehl ratio over the PSF's. That is 0 for a frame of a
        reference star, which does not show the target's sky.
    smear, open_smear
        For each frame, in degrees²: the variance of the angle within it that is known, and what
        a `Source.smear` of 1 adds to that.
    channels, spectrum, template
        The channels, the relative contrast in each of a source that has no spectrum of its own,
        and the PSF that fits all of them best.
    usable, interpolated
        (y, x) masks of the pixels with data, and of the dead ones among those, which were filled
        from their neighbours.
    lost
        A row for each value that is saturated or missing in some frames only: its frame, its y and
        x from the star, the share of the exposure that holds no light of a source, and the share
        that says nothing of the star either. A speckle that is clipped still says that it flared.
    mask
        The coronagraph. Only a map matters here, since it dims a source unevenly along its path.
    unit
        The images are the frames divided by this.
    """

    parang: Array
    weights: Array
    smear: Array
    open_smear: Array
    channels: Channels
    spectrum: Array
    template: Template
    usable: Array
    interpolated: Array
    lost: Array
    mask: Mask | None = None
    unit: float = 1.0

    @classmethod
    def of(
        cls, parang: Array, smear: Array | None, template: Template, gain: float, shape: Shape
    ) -> "Imaging":
        """Describe flawless frames of one channel. ``smear`` is each one's turn in degrees."""
        turns = np.zeros((2, len(parang)))
        turns[int(smear is None)] = longest_turns(parang) if smear is None else smear
        known, unknown = turns**2 / 12  # The variance of an even spread over that length.
        return cls(
            parang=parang,
            weights=np.ones(len(parang)),
            smear=known,
            open_smear=unknown,
            channels=Channels.single(template, gain),
            spectrum=np.ones(1),
            template=template,
            usable=np.ones(shape, dtype=bool),
            interpolated=np.zeros(shape, dtype=bool),
            lost=np.empty((0, 5)),
        )

    @property
    def shape(self) -> Shape:
        """(y, x) of the frames."""
        return self.usable.shape

    @property
    def unit_flux(self) -> float:
        """A flux that suits single precision, whatever the units of the frames and the PSF."""
        return float(self.unit / (self.channels.gains.max() * self.template.peak))

    def spectrum_of(self, source: Source) -> Array:
        """Return a source's own spectrum, or else the one that is searched for."""
        return np.array(source.spectrum) if source.spectrum else self.spectrum

    def render(
        self, sources: Iterable[Source], shifts: Array | None = None, dtype: DTypeLike = np.float32
    ) -> Array:
        """Return the (channels, frames, y, x) light of sources, in frames with these (dy, dx)."""
        channels, own = self.channels, np.flatnonzero(self.weights)
        images = np.zeros((len(channels), len(self.parang), *self.shape), dtype)
        dy, dx = (0, 0) if shifts is None else shifts[own].T[:, :, None]
        for source in sources if len(own) else ():
            angles, shares = self._along_path(source)
            fluxes = source.flux * self.spectrum_of(source) * channels.gains / self.unit
            for k in np.flatnonzero(fluxes):
                x, y = to_xy(source.separation * channels.zooms[k], angles, self.shape)
                place = own[:, None], x + dx, y + dy
                stamp(images[k], channels.templates[k], *place, fluxes[k] * shares)
        self.lose_light(images[0])
        if not self.usable.all():
            images *= self.usable
        interpolate(images, self.interpolated, self.usable & ~self.interpolated)
        return images

    def streaks(self, separation_in_fwhm: float, smear: float) -> tuple[Array, Array]:
        """Return (target's frames, steps): angles within each frame, and the light at each."""
        own = self.weights > 0
        half_turns = np.sqrt(3 * (self.smear[own] + smear * self.open_smear[own]))
        length = 2 * np.radians(half_turns.max()) * separation_in_fwhm
        more = math.ceil(length / _STREAK_STEP_IN_FWHM) if length > _LEAST_SMEAR_IN_FWHM else 0
        steps, shares = _quadrature(1 + more)
        angles = self.parang[own, None] + half_turns[:, None] * steps
        return angles, self.weights[own, None] * shares

    def _along_path(self, source: Source) -> tuple[Array, Array]:
        """Return the same for one source, as its position angles in the frames."""
        turns, shares = self.streaks(source.separation / self.template.fwhm, source.smear)
        angles, mask = source.angle - turns, self.mask
        # A source's flux is that behind the mask, as its mean over the whole sequence.
        if mask and mask.image is not None and (mean := mask.on_sky(*source[:2])) > 0:
            shares *= mask.in_frames(source.separation, angles) / mean
        return angles, shares

    def lost_places(self) -> tuple[Array, ...]:
        """Return the frame, the row and the column of each value that is ``lost``."""
        return tuple(np.rint(self.lost[:, :3] + (0, *center(self.shape))).astype(int).T)

    def lose_light(self, images: Array, column: int = NO_LIGHT) -> Array:
        """Dim the values of (frames, y, x) that are ``lost`` by a column's shares, in place."""
        places = self.lost_places()
        np.subtract.at(images, places, images[places] * self.lost[:, column])
        return images

    def wholly_lost(self) -> Array:
        """Return the (frames, y, x) mask of the values that say nothing at all."""
        shares = self.lose_light(np.ones((len(self.parang), *self.shape), np.float32), NO_WEIGHT)
        return shares < 1e-4  # The shares of a bin's frames add up to 1 only within rounding.

    def losing(self, places: Array) -> Self:
        """Describe frames that also lack the values at these rows of (frame, y, x)."""
        rows = np.hstack([places - (0, *center(self.shape)), np.ones((len(places), 2))])
        return replace(self, lost=np.vstack([self.lost, rows]))

    def without_losses(self) -> Self:
        """Describe the same frames as if no value were saturated or missing in single ones."""
        return replace(self, lost=self.lost[:0])

    def level_lost(self, images: Array) -> Array:
        """Set the values of (frames, y, x) that are wholly lost to their pixel's mean, in place.

        Frames need this once their sky is out, whose light was in the level that filled them.
        """
        if len(self.lost):
            own, kept = self.weights > 0, ~self.wholly_lost()
            total = images.sum(axis=0, where=kept & own[:, None, None])
            np.copyto(images, total / np.maximum(kept[own].sum(axis=0), 1), where=~kept)
            interpolate(images, self.interpolated, self.usable & ~self.interpolated)
        return images

    def averaged(self, bins: Array, weights: Array | None = None) -> Self:
        """Describe the weighted means of frames. ``bins`` has the mean of each frame, or -1."""
        kept = np.flatnonzero(bins >= 0)
        shares = np.zeros(len(bins))
        shares[kept] = 1 if weights is None else weights[kept]
        shares[kept] /= np.bincount(bins[kept], shares[kept])[bins[kept]]
        # A sharper frame adds more to a source's image in the mean.
        light = shares * np.where(self.weights > 0, self.weights, 1)

        def mean(values: Array, by: Array = light) -> Array:
            return np.bincount(bins[kept], (by * values)[kept]) / np.bincount(bins[kept], by[kept])

        parang, frames = mean(self.parang), self.lost[:, 0].astype(int)
        lost = np.column_stack(
            [bins[frames], self.lost[:, 1:3], self.lost[:, NO_LIGHT:] * shares[frames, None]]
        )
        return replace(
            self,
            parang=parang,
            weights=mean(self.weights, shares),
            smear=mean(self.smear + (self.parang - parang[bins]) ** 2),
            open_smear=mean(self.open_smear),
            lost=lost[bins[frames] >= 0],
        )

    def selected(self, numbers: Array) -> Self:
        """Describe some of the frames, in this order."""
        names = "parang", "weights", "smear", "open_smear"
        lost = self.lost[np.isin(self.lost[:, 0], numbers)]
        order = np.argsort(numbers)
        lost[:, 0] = order[np.searchsorted(numbers, lost[:, 0], sorter=order)]
        return replace(self, **{name: getattr(self, name)[numbers] for name in names}, lost=lost)

    def with_references(self, count: int) -> Self:
        """Describe the same frames, followed by this many of reference stars."""
        weights, smear, open_smear = np.pad(
            [self.weights, self.smear, self.open_smear], ((0, 0), (0, count))
        )
        parang = np.pad(self.parang, (0, count), "edge")
        return replace(self, parang=parang, weights=weights, smear=smear, open_smear=open_smear)

    def cropped(self, shape: Shape) -> Self:
        """Describe the centre of the frames."""
        usable, interpolated = (crop_to(own, shape) for own in (self.usable, self.interpolated))
        lost = self.lost[np.all(np.abs(self.lost[:, 1:3]) < np.divide(shape, 2), axis=1)]
        return replace(self, usable=usable, interpolated=interpolated, lost=lost)


def longest_turns(parang: Array) -> Array:
    """Return the most that the field can turn during each frame: the step to the nearest angle."""
    if len(np.unique(parang)) < _FEWEST_ANGLES_TO_TURN:
        return np.zeros(len(parang))
    order, turns = np.argsort(parang, kind="stable"), np.empty(len(parang))
    steps = np.pad(np.diff(parang[order]), 1, constant_values=np.inf)
    turns[order] = np.minimum(steps[:-1], steps[1:])
    # A lone frame between two pauses was exposed no longer than the others.
    return np.minimum(turns, 2 * np.quantile(turns, 0.75))


@cache
def _quadrature(count: int) -> tuple[Array, Array]:
    """Return places from -1 to 1, and their shares, that stand for an even spread (Gauss)."""
    places, weights = np.polynomial.legendre.leggauss(count)
    return places, weights / 2
