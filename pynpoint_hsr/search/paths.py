"""Where a planet is in each sample, and with what weight."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from ..core.geometry import center, polar_grid
from ..core.types import Array, Shape
from ..frames.rescaling import Channels
from ..pixels.holes import interpolate
from ..psf.template import Source, Template, stamp_planet
from ..sky.trajectories import distance_from_path, path_sums, path_terms, path_totals

# A position is tested if this share of its path lies on pixels with data. By judgement.
_LEAST_COVERAGE = 0.5
# Smear within a sample is modelled from this many FWHM on. Less would change nothing.
_LEAST_SMEAR = 0.01
# In FWHM: the Gaussian σ of the overlap of two whitened PSFs. From the geometry.
_OVERLAP = 0.5
# A smooth map is summed along a path in at most this many steps. That is for speed.
_TOTAL_STEPS = 64
# A spectrum that is only to be subtracted is fitted in this many pieces. By judgement.
_PIECES = 6


@dataclass(frozen=True)
class Paths:
    """The arcs that the positions of the derotated image follow through the samples.

    The samples are those of the first channel, then those of the second, and so on.

    Attributes
    ----------
    parang, weights
        For each sample of a channel: its parallactic angle, and the factor that brings a source's
        flux to the sample's units. That is 0 for a reference star.
    smear
        The scatter of that angle within the sample, in degrees.
    spectrum
        The relative contrast, in each channel, of the planets that are searched for.
    template
        The PSF with which the samples are correlated.
    field, usable
        (y, x) masks of the derotated positions to search, and of the samples' pixels with data.
    interpolated
        The dead pixels among those, which hold their neighbours' mean of a source too.
    """

    parang: Array
    smear: Array
    weights: Array
    channels: Channels
    spectrum: Array
    template: Template
    field: Array
    usable: Array
    interpolated: Array

    @property
    def shares(self) -> Array:
        """Each channel's weight in the sums, at most 1."""
        brightness = self.spectrum * self.channels.gains
        return brightness / np.abs(brightness).max()

    @property
    def fwhm(self) -> float:
        """Of a source in the derotated image, in pixels."""
        return float(self.template.fwhm / np.average(self.channels.zooms, weights=self.shares**2))

    @property
    def unit_flux(self) -> float:
        """A flux that suits single precision, whatever the units of the frames and the PSF."""
        return float(1 / (self.weights.max() * self.channels.gains.max() * self.template.peak))

    def spectrum_of(self, source: Source) -> Array:
        """Return a source's own spectrum, or else the one that is searched for."""
        return np.array(source.spectrum) if source.spectrum else self.spectrum

    def fluxes_of(self, source: Source) -> Array:
        """Return a source's flux in each channel."""
        return source.flux * self.spectrum_of(source)

    def pieces(self, count: int = _PIECES) -> Array:
        """Return the (pieces, channels) triangles that add up to a piecewise linear spectrum."""
        ranks = np.argsort(np.argsort(self.channels.zooms))
        knots = np.linspace(0, ranks.max(), min(len(ranks), count))
        return np.array([np.interp(ranks, knots, own) for own in np.eye(len(knots))])

    def spectra_in_pixels(self, sources: Iterable[Source]) -> Array | None:
        """Return the spectra of `Focus` for a fit of sources, or None if they would save little.

        A pixel sees a source only in the channels in which that passes it. So each FWHM that the
        source moves with the wavelength takes one more piece.
        """
        shift = max(source.separation for source in sources) * np.ptp(self.channels.zooms)
        count = _PIECES + math.ceil(shift / self.template.fwhm)
        if count > len(self.channels) / 2:
            return None
        pieces = self.pieces(count)
        return np.vstack([pieces, pieces * self.spectrum / np.abs(self.spectrum).max()])

    def negated(self, extra_rot: float) -> "Paths":
        """Return paths with the rotation and the SDI shift reversed, so that no source adds up."""
        zooms = self.channels.zooms
        channels = replace(self.channels, zooms=zooms.min() * zooms.max() / zooms)
        return replace(self.with_other_sign(extra_rot), channels=channels)

    def with_other_sign(self, extra_rot: float) -> "Paths":
        """Return the paths that the user's angles would give if they were negated."""
        return replace(self, parang=-self.parang - 2 * extra_rot)

    def through(self, others: Array) -> "Paths":
        """Return the same arcs through other samples of each channel, given by their indices."""
        own = np.flatnonzero(self.weights)
        like = own[np.rint(np.linspace(0, len(own) - 1, len(others))).astype(int)]
        parang, weights = self.parang.copy(), np.zeros(len(self.weights))
        parang[others], weights[others] = self.parang[like], self.weights[like]
        return replace(self, parang=parang, smear=np.zeros(len(parang)), weights=weights)

    def cropped(self, window: tuple[slice, slice]) -> "Paths":
        """Return the paths through a central part of the samples."""
        usable, interpolated = self.usable[window], self.interpolated[window]
        return replace(self, field=self.field[window], usable=usable, interpolated=interpolated)

    def covered(self) -> Array:
        """Return the positions of the field that lie on data in most samples."""
        radius, zooms = polar_grid(self.field.shape)[0], self.channels.zooms
        # Only a path near a masked pixel or the frame's edge can leave the data.
        lacking = np.sort(np.append(radius[~self.usable], (min(radius.shape) - 1) / 2))
        nearest = lacking[
            np.minimum(np.searchsorted(lacking, radius * zooms.min() - 2), len(lacking) - 1)
        ]
        y, x = np.nonzero(self.field & (nearest < radius * zooms.max() + 2))
        whole = np.sum(self.shares**2) * np.sum((self.weights / self.weights.max()) ** 2)
        mask = self.field.copy()
        mask[y, x] = self.totals(self.usable, x, y) > _LEAST_COVERAGE * whole
        return mask

    def signal(self, sources: Iterable[Source]) -> Array:
        """Return what sources add to the samples."""
        channels, own = self.channels, np.flatnonzero(self.weights)
        images = np.zeros((len(channels), len(self.parang), *self.field.shape), dtype=np.float32)
        for source in sources:
            separation, angle = source[:2]
            # Three copies of the PSF, spread to the right variance in angle, model the smear.
            smeared = np.radians(self.smear.max()) * separation > _LEAST_SMEAR * self.fwhm
            steps = np.sqrt(1.5) * np.array([-1, 0, 1] if smeared else [0])
            parang = (self.parang[own, None] + self.smear[own, None] * steps).ravel()
            bins = np.repeat(own, len(steps))
            fluxes = channels.gains * self.fluxes_of(source)
            for k in np.flatnonzero(fluxes):
                place = separation * channels.zooms[k], angle, fluxes[k] * self.weights[bins]
                stamp_planet(images[k], channels.templates[k], parang, *place, bins)
        interpolate(images, self.interpolated, self.usable & ~self.interpolated)
        return images.reshape(-1, *self.field.shape)

    def distance(self, sources: Iterable[Source]) -> Array:
        """Return each pixel's distance from the nearest place that a source or its lobes pass."""
        shape, parang, zooms = self.field.shape, self.parang[self.weights > 0], self.channels.zooms
        each = [distance_from_path(shape, s.separation * zooms, s.angle - parang) for s in sources]
        return np.maximum(np.min(each, axis=0) - self.template.lobes, 0)

    def overlaps(self) -> Array:
        """Return (separation in pixels, samples, samples): how far a planet's images coincide."""
        radii = np.arange(np.hypot(*self.field.shape) / 2 + 1)[:, None, None]
        apart = 2 * radii * np.sin(np.radians(self.parang[:, None] - self.parang) / 2) / self.fwhm
        shares = self.weights / self.weights.max()
        return np.outer(shares, shares) * np.exp(-0.5 * (apart / _OVERLAP) ** 2)

    def sums(self, images: Array, x: Array, y: Array, channel: int, block: Array) -> Array:
        """Return the weighted sums along the paths of positions, over some samples of a channel."""
        return path_sums(*self._in_channel(images, x, y, channel, block))

    def values(self, images: Array, x: Array, y: Array) -> Array:
        """Return the terms of the sums along paths, as (channels, own samples, positions)."""
        own, channels = np.flatnonzero(self.weights), range(len(self.channels))
        terms = [path_terms(*self._in_channel(images, x, y, k, own)) for k in channels]
        return self.shares[:, None, None] * np.array(terms)

    def totals(self, variance: Array, x: Array, y: Array) -> Array:
        """Return the variance of the sums over all samples, from that of one sample."""
        own = np.flatnonzero(self.weights)
        shares = (self.weights[own] / self.weights.max()) ** 2
        groups = np.arange(len(own)) * max(_TOTAL_STEPS // len(self.channels), 8) // len(own)
        weights = np.bincount(groups, shares)
        parang = np.bincount(groups, shares * self.parang[own])[weights > 0] / weights[weights > 0]
        places = (_zoomed(x, y, variance.shape, zoom) for zoom in self.channels.zooms)
        totals = [path_totals(variance, *place, parang, weights[weights > 0]) for place in places]
        return np.tensordot(self.shares**2, totals, 1)

    def _in_channel(
        self, images: Array, x: Array, y: Array, channel: int, block: Array
    ) -> tuple[Array, Array, Array, Array, Array]:
        """Return the arguments of `path_sums` for some samples of a channel."""
        x, y = _zoomed(x, y, images.shape[1:], self.channels.zooms[channel])
        own, shares = channel * len(self.parang) + block, self.weights[block] / self.weights.max()
        return images[own], x, y, self.parang[block], shares


def _zoomed(x: Array, y: Array, shape: Shape, zoom: float) -> tuple[Array, Array]:
    y0, x0 = center(shape)
    return x0 + zoom * (x - x0), y0 + zoom * (y - y0)
