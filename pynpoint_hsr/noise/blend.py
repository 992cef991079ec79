"""Noise models made of other noise models."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import ndimage

from ..core.geometry import polar_grid
from ..core.quantiles import thinned
from ..core.types import Array
from .grid import Grid
from .interface import Filtered, Focus, Hints, NoiseModel, Samples

# The blur that stands in for the PSF where two models are scaled alike. Tuned for depth.
_BLUR_IN_FWHM = 0.4


@dataclass(frozen=True)
class Blend:
    """A weighted sum of two models, whose errors differ: C⁻¹x = C₁⁻¹x + w g C₂⁻¹x.

    The factor g gives both terms the same scatter, ring by ring, and w is the (y, x) ``weight``.
    See "Learning the noise" in docs/method.md.
    """

    first: NoiseModel
    second: NoiseModel
    weight: Array
    samples: Samples

    def filter(self, parts: Sequence[Array], hints: Hints) -> Filtered:
        """Estimate the noise from the first part, and apply its C⁻¹ to each."""
        known: Any = hints.like.memory if hints.like else (None, None, None)
        one = self.first.filter(parts, replace(hints, like=known[0]))
        two = self.second.filter(parts, replace(hints, like=known[1]))
        factor = known[2] if hints.like else self._factor(one.parts[0], two.parts[0], hints.focus)
        for total, part in zip(one.parts, two.parts, strict=True):
            part *= factor
            total += part
        return replace(one, memory=(one.emptied(), two.emptied(), factor))

    def _factor(self, first: Array, second: Array, focus: Focus | None) -> Array:
        """Return the (y, x) product of w and g."""
        samples, radius = self.samples, polar_grid(self.weight.shape)[0]
        counted, blur = samples.usable & samples.wanted, _BLUR_IN_FWHM * samples.fwhm
        counted &= self.weight > 0
        if focus is not None:
            counted &= focus.distance < samples.fwhm
        own = np.flatnonzero(samples.stars == 0)
        rings, some = np.rint(radius).astype(int), thinned(own, 64)
        powers = []
        for part in (first, second):
            squares = np.sum(ndimage.gaussian_filter(part[some], (0, blur, blur)) ** 2, axis=0)
            total = np.bincount(rings[counted], squares[counted], rings.max() + 1)
            powers.append(ndimage.gaussian_filter1d(total, blur))
        ratio = np.divide(powers[0], powers[1], out=np.zeros(len(total)), where=powers[1] > 0)
        scale = np.interp(radius, np.arange(len(ratio)), np.sqrt(ratio))
        return (self.weight * scale).astype(np.float32)


@dataclass(frozen=True)
class OnGrid:
    """A model that runs on a coarser grid, for speed: C⁻¹x = DᵀC₁⁻¹Dx, where D is `Grid.down`."""

    model: NoiseModel
    grid: Grid

    def filter(self, parts: Sequence[Array], hints: Hints) -> Filtered:
        """Estimate the noise from the first part, and apply its C⁻¹ to each."""
        result = self.model.filter([self.grid.down(part) for part in parts], self.grid.hints(hints))
        return replace(result, parts=[self.grid.up(part) for part in result.parts])
