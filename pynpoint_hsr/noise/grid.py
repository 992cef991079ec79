"""Resample images to the coarsest grid that holds all the light of a telescope."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import fft, ndimage

from ..core.masks import Radii
from ..core.types import Array, Shape
from .interface import Hints, Samples


@dataclass(frozen=True)
class Grid:
    """A coarser grid over the same field, reached by dropping the highest cosine frequencies.

    Light has none beyond D/λ, so that loses only detector noise. `up` is the transpose of `down`.
    """

    rows: Array
    columns: Array

    @classmethod
    def design(
        cls, shape: Shape, fwhm: float, pixels_per_fwhm: float, for_fft: bool = False
    ) -> "Grid":
        """Return the grid with at least so many pixels per FWHM, or the same if that has fewer."""
        least = (int(np.ceil(n * pixels_per_fwhm / fwhm)) for n in shape)
        sides = list(map(min, shape, map(fft.next_fast_len, least) if for_fft else least))
        rows, columns = (
            fft.idct(fft.dct(np.eye(n), norm="ortho", axis=0)[:m], norm="ortho", axis=0)
            for n, m in zip(shape, sides, strict=True)
        )
        return cls(rows.astype(np.float32), columns.astype(np.float32))

    @property
    def shape(self) -> Shape:
        """(y, x) of the coarse images."""
        return len(self.rows), len(self.columns)

    @property
    def zoom(self) -> float:
        """The coarse pixels per fine one, along an axis."""
        return len(self.rows) / self.rows.shape[1]

    def down(self, images: Array) -> Array:
        """Return (images, y, x) on the coarse grid."""
        return self.rows @ images @ self.columns.T

    def up(self, images: Array) -> Array:
        """Return coarse (images, y, x) on the fine grid."""
        return self.rows.T @ images @ self.columns

    def read(self, image: Array) -> Array:
        """Return a smooth map's values at the coarse pixels."""
        coarse = np.zeros(self.shape)
        zoom = np.divide(self.shape, image.shape)
        return ndimage.zoom(image.astype(float), zoom, coarse, 1, "nearest", grid_mode=True)

    def hints(self, hints: Hints) -> Hints:
        """Return hints for the coarse grid."""
        focus = hints.focus
        coarse = focus and replace(focus, distance=self.read(focus.distance) * self.zoom)
        return replace(hints, focus=coarse)

    def describe(self, samples: Samples) -> Samples:
        """Return the samples' masks and lengths on the coarse grid, without their images."""
        rings = np.rint(np.arange(len(samples.admitted)) / self.zoom).astype(int)
        return replace(
            samples,
            images=np.empty((0, *self.shape), dtype=np.float32),
            level=self.read(samples.level),
            usable=self.read(samples.usable) > 0.5,
            wanted=self.read(samples.wanted) > 0,
            fwhm=samples.fwhm * self.zoom,
            radii=Radii(*(radius * self.zoom for radius in vars(samples.radii).values())),
            admitted=samples.admitted[np.minimum(rings, len(rings) - 1)],
            stacks=None,
        )
