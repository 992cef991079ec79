"""The paths of the derotated image's positions through the samples, and sums along them."""

from collections.abc import Iterable
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from ..core.geometry import center, crop_to, polar_grid, to_xy
from ..core.order import in_batches
from ..core.types import Array, Shape
from ..parallel.execution import SERIAL, Execution, fill_in_blocks
from ..sky.imaging import Imaging
from ..sky.source import Source
from .trajectories import along_paths, distance_from_path

# A position is tested if this share of its path lies on pixels with data. By judgement.
_LEAST_COVERAGE = 0.5
# The Gaussian σ of the overlap of two whitened PSFs. From the geometry.
_OVERLAP_IN_FWHM = 0.5
# A smooth map is summed along a path in at most this many steps. That is for speed.
_TOTAL_STEPS = 64
_SAMPLES_PER_JOB = 16


@dataclass(frozen=True, kw_only=True)
class Paths(Imaging):
    """The `Imaging` of samples, with the mask of the positions to search: the ``field``.

    Samples are (channels × frames, y, x). An x and y are pixels of the field, which is wider than
    the frames where derotation turns their corners out of the square.
    """

    field: Array

    @classmethod
    def over(cls, imaging: Imaging, inner: float = 0.0, outer: float = np.inf) -> "Paths":
        """Return the paths of all positions in an annulus that can lie on the frames."""
        turns = np.radians(imaging.parang[imaging.weights > 0])
        cos, sin, (height, width) = np.abs(np.cos(turns)), np.abs(np.sin(turns)), imaging.shape
        sides = np.median([height * cos + width * sin, width * cos + height * sin], axis=1)
        margins = ((np.minimum(sides, 2 * outer) - imaging.shape).clip(0) / 2).astype(int)
        radius = polar_grid((height + 2 * margins[0], width + 2 * margins[1]))[0]
        given = {own.name: getattr(imaging, own.name) for own in fields(Imaging)}
        paths = cls(**given, field=(radius >= inner) & (radius < outer))
        # The margins are kept only as far as positions there stay on the frames.
        lit = np.argwhere(paths.covered | paths.covered[::-1, ::-1])
        first = np.vstack([margins, lit]).min(axis=0)
        return replace(paths, field=crop_to(paths.field, tuple(radius.shape - 2 * first)))

    def __getstate__(self) -> dict[str, Any]:
        # A checkpoint's key must not depend on what happens to be cached.
        return {own.name: getattr(self, own.name) for own in fields(self)}

    @property
    def margins(self) -> Array:
        """By how many pixels the field is higher and wider than the frames."""
        return np.subtract(self.field.shape, self.shape)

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
    def own_parang(self) -> Array:
        """The angles of the samples that show the sky."""
        return self.parang[self.weights > 0]

    @property
    def shows_sky(self) -> Array:
        """The mask of the samples, of all channels, that are the target's."""
        return np.tile(self.weights > 0, len(self.channels))

    @cached_property
    def covered(self) -> Array:
        """The positions of the field that lie on data in most samples."""
        radius, zooms = polar_grid(self.field.shape)[0], self.channels.zooms
        # Only a path near a masked pixel or the frame's edge can leave the data.
        lacking, edge = polar_grid(self.shape)[0][~self.usable], (min(self.shape) - 1) / 2
        lacking = np.sort(np.append(lacking, edge))
        first = np.minimum(np.searchsorted(lacking, radius * zooms.min() - 2), len(lacking) - 1)
        y, x = np.nonzero(
            self.field & (np.minimum(lacking[first], edge) < radius * zooms.max() + 2)
        )
        mask = self.field.copy()
        mask[y, x] = self.on_data(x, y)
        return mask

    def on_data(self, x: Array, y: Array) -> Array:
        """Return whether the paths of some positions lie on data in most samples."""
        whole = np.sum(self.shares**2) * np.sum(self.weights**2)
        return self.totals(self.usable, x, y) > _LEAST_COVERAGE * whole

    def signal(self, sources: Iterable[Source]) -> Array:
        """Return what sources add to the samples."""
        return self.render(sources).reshape(-1, *self.shape)

    def signal_with(self, psfs: Iterable[Array], sources: Iterable[Source]) -> Array:
        """Return the same with another image in place of each channel's PSF."""
        pairs = zip(self.channels.templates, psfs, strict=True)
        templates = tuple(replace(template, image=psf) for template, psf in pairs)
        return replace(self, channels=replace(self.channels, templates=templates)).signal(sources)

    def negated(self, extra_rot: float) -> "Paths":
        """Return paths with the rotation and the SDI shift reversed, so that no source adds up."""
        zooms = self.channels.zooms
        channels = replace(self.channels, zooms=zooms.min() * zooms.max() / zooms)
        return replace(self.with_other_sign(extra_rot), channels=channels)

    def with_other_sign(self, extra_rot: float) -> "Paths":
        """Return the paths that the user's angles would give if they were negated."""
        return replace(self, parang=-self.parang - 2 * extra_rot, mask=None)

    def through(self, others: Array) -> "Paths":
        """Return the same arcs through other samples of each channel, given by their indices."""
        own = np.flatnonzero(self.weights)
        like = own[np.rint(np.linspace(0, len(own) - 1, len(others))).astype(int)]
        rows = np.arange(len(self.weights))
        rows[others] = like
        moved = self.without_losses().selected(rows)
        return replace(moved, weights=moved.weights * np.isin(np.arange(len(rows)), others))

    def cropped(self, shape: Shape) -> Self:
        """Return the paths through the centre of the samples."""
        field = crop_to(self.field, tuple(shape + self.margins))
        return replace(super().cropped(shape), field=field)

    def near(self, sources: Iterable[Source], radius_in_fwhm: float) -> Array:
        """Return the mask of the positions near any of the sources."""
        mask, radius = np.zeros(self.field.shape, dtype=bool), radius_in_fwhm * self.fwhm
        for x, y in (source.xy(self.field.shape) for source in sources):
            rows, columns = (
                np.arange(max(int(middle - radius), 0), min(int(middle + radius) + 1, size))
                for middle, size in zip((y, x), self.field.shape, strict=True)
            )
            mask[np.ix_(rows, columns)] |= np.hypot(columns - x, rows[:, None] - y) < radius
        return mask

    def distance(self, sources: Iterable[Source]) -> Array:
        """Return each pixel's distance from the nearest place that a source or its lobes pass."""
        distance, zooms = np.full(self.shape, np.inf), self.channels.zooms
        for source in sources:
            path = source.separation * zooms, source.angle - self.own_parang
            distance = np.minimum(distance, distance_from_path(self.shape, *path))
        return np.maximum(distance - self.template.lobes, 0)

    def cuts(self, sources: Iterable[Source]) -> bool:
        """Return whether the core of any source passes over a hole in the data, or their edge."""
        lacking = ~np.pad(self.usable[1:-1, 1:-1], 1)
        lacking[*self.lost_places()[1:]] = True
        return bool(np.any(self.distance(sources)[lacking] < self.fwhm))

    def tests(self, source: Source) -> bool:
        """Return whether a source lies at, or next to, a position that is `covered`."""
        return bool(np.any(self.covered & self.near([source], 0.5)))

    def loses_core(self, source: Source) -> bool:
        """Return whether a source's middle is saturated or missing in some samples."""
        return bool(len(self.lost) and self.distance([source])[*self.lost_places()[1:]].min() < 1)

    def distance_from_rings(self, sources: Iterable[Source]) -> Array:
        """Return each pixel's distance from the nearest ring that a source passes through."""
        radius, ends = polar_grid(self.shape)[0], np.sort(self.channels.zooms)[[0, -1]]
        return np.min([np.abs(radius - np.clip(radius, *s.separation * ends)) for s in sources], 0)

    def overlaps(self) -> Array:
        """Return (separation in pixels, samples, samples): how far a planet's images coincide."""
        radii = np.arange(np.hypot(*self.shape) / 2 + 1)[:, None, None]
        apart = 2 * radii * np.sin(np.radians(self.parang[:, None] - self.parang) / 2) / self.fwhm
        return np.outer(self.weights, self.weights) * np.exp(-0.5 * (apart / _OVERLAP_IN_FWHM) ** 2)

    def sums(self, images: Array, x: Array, y: Array, execution: Execution = SERIAL) -> Array:
        """Return the (channels, positions) weighted sums of samples along paths."""
        own, n_channels = np.flatnonzero(self.weights), len(self.channels)
        size, images = _SAMPLES_PER_JOB * n_channels, np.ascontiguousarray(images, np.float32)
        jobs = [(k, block) for k in range(n_channels) for block in in_batches(own, size)]

        def add_up(part: slice) -> Array:
            return np.array([self._read(images, x, y, *job)[0] for job in jobs[part]])

        sums = fill_in_blocks(np.empty((len(jobs), len(x))), add_up, execution, size * len(x) + 1)
        return sums.reshape(n_channels, len(jobs) // n_channels, -1).sum(axis=1)

    def sums_at(self, images: Array, separation: Array, angle: Array) -> Array:
        """Return the same as (channels, ...), for positions in polar coordinates."""
        x, y = to_xy(separation, angle, self.field.shape)
        return self.sums(images, x.ravel(), y.ravel()).reshape(-1, *x.shape)

    def values(self, images: Array, x: Array, y: Array) -> Array:
        """Return the terms of the sums along paths, as (channels, own samples, positions)."""
        own, channels = np.flatnonzero(self.weights), range(len(self.channels))
        terms = [self._read(images, x, y, k, own, len(own)) for k in channels]
        return self.shares[:, None, None] * np.array(terms)

    def totals(self, variance: Array, x: Array, y: Array) -> Array:
        """Return the variance of the sums over all samples, from the (y, x) map of one sample's."""
        shares = self.weights[self.weights > 0] ** 2
        runs = np.arange(len(shares)) * max(_TOTAL_STEPS // len(self.channels), 8) // len(shares)
        runs = np.unique(runs, return_inverse=True)[1]
        weights = np.bincount(runs, shares)
        parang, first = np.bincount(runs, shares * self.own_parang) / weights, np.zeros_like(runs)
        totals = [
            along_paths(variance[None], first, *self._offsets(x, y, k), parang, weights, False)[0]
            for k in range(len(self.channels))
        ]
        return np.tensordot(self.shares**2, totals, 1)

    def _read(
        self, images: Array, x: Array, y: Array, channel: int, own: Array, n_sums: int = 1
    ) -> Array:
        numbers, offsets = channel * len(self.parang) + own, self._offsets(x, y, channel)
        path = self.parang[own], self.weights[own]
        return along_paths(images, numbers, *offsets, *path, n_sums=n_sums)

    def _offsets(self, x: Array, y: Array, channel: int) -> tuple[Array, Array]:
        (y0, x0), zoom = center(self.field.shape), self.channels.zooms[channel]
        return zoom * (x - x0), zoom * (y - y0)
