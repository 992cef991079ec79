"""The light curves that a fit tries: of a blind search, or of companions at known places."""

from dataclasses import dataclass

import numpy as np

from ..core.geometry import polar_grid, to_xy
from ..core.order import angle_order
from ..core.types import Array, Shape
from ..psf.template import Template
from ..sky.source import Source
from .light_curves import light_curves, source_series

#: A pixel gets the signal model of a known companion if it reaches this share of the PSF's peak.
PATH_LEVEL = 0.2


def signal_times(parang: Array, n_times: int) -> Array:
    """Return the distinct frames at which a planet is supposed to cross a pixel."""
    return angle_order(parang)[np.unique(np.linspace(0, len(parang) - 1, n_times).astype(int))]


@dataclass(frozen=True)
class BlindSearch:
    """A planet may cross any pixel at any of ``peak_angles``."""

    template: Template
    shape: Shape
    peak_angles: Array

    def curves(self, pixels: Array, parang: Array) -> Array:
        """Return (pixels, hypotheses, angles) light curves with a peak of 1."""
        return light_curves(self.template, pixels, self.shape, self.peak_angles, parang)


@dataclass(frozen=True)
class KnownPaths:
    """One hypothesis for each pixel: sources at known places, whose paths may cross."""

    template: Template
    shape: Shape
    sources: tuple[Source, ...]

    def curves(self, pixels: Array, parang: Array) -> Array:
        """Return (pixels, 1, angles) light curves, each scaled to a peak of 1."""
        each = [source_series(self.template, s, pixels, self.shape, parang) for s in self.sources]
        flux = np.average(each, axis=0, weights=[source.flux for source in self.sources])
        return (flux / np.maximum(np.abs(flux).max(axis=1, keepdims=True), 1e-12))[:, None]


Hypotheses = BlindSearch | KnownPaths


def path_pixels(template: Template, source: Source, region: Array, parang: Array) -> Array:
    """Return the pixels of ``region`` that a source's core takes to `PATH_LEVEL` of its peak."""
    shape, reach = region.shape, 1.1 * template.fwhm
    near = np.flatnonzero(region & (np.abs(polar_grid(shape)[0] - source.separation) < reach))
    rows, columns = np.divmod(near[:, None], shape[1])
    x, y = to_xy(source.separation, source.angle - parang, shape)
    in_core = np.hypot(columns - x, rows - y) < reach
    bright = source_series(template, source, near, shape, parang) >= PATH_LEVEL
    mask = np.zeros(shape, dtype=bool)
    mask.flat[near] = np.any(in_core & bright, axis=1)
    return mask
