"""The noise model for a few samples, such as JWST's rolls and references.

They are too few to estimate each pixel's noise. But the whole field shows how they correlate with
each other, so they are combined into principal components (modes) whose noise is uncorrelated.
"""

from typing import NamedTuple

import numpy as np
from scipy import fft, linalg, ndimage

from ..core.geometry import polar_grid
from ..core.masks import smooth
from ..core.types import Array
from ..sequence.pattern import scatter_map
from .interface import Filtered, Hints, Samples

# In cycles per FWHM: the width over which a power spectrum is smoothed.
_FREQUENCY_BLUR = 0.06
# The best combination changes with the separation. Overlapping zones peak at these, in FWHM.
_ZONES = (0.0, 4.0, 9.0, 18.0, 36.0)
# A Gaussian blur of this many FWHM is subtracted first, so that the modes fit speckles, not halo.
_HALO = 3.0
# Pixels whose χ² per mode passes this are weighted down, so that the modes do not fit a planet.
_CLIP = 3.0
# In cycles per FWHM: where the power of a PSF has fallen to 1/e.
_PSF_BAND = 0.37


class _Zone(NamedTuple):
    """The (y, x) share of a zone, its (modes, samples), and each mode's scatter and power."""

    share: Array
    modes: Array
    scatter: Array
    power: Array


class ModeFilter:
    """A `NoiseModel` of the covariance between samples: C⁻¹x = Σₖ uₖ Sₖ⁻¹ Pₖ⁻¹ Sₖ⁻¹ (uₖᵀx).

    uₖ is a mode, Sₖ its map of scatter, and Pₖ its spatial power spectrum. See "Between a few
    samples, from the whole field" in docs/method.md.
    """

    def __init__(self, samples: Samples) -> None:
        self._samples = samples
        shape, fwhm = samples.usable.shape, samples.fwhm
        radius = polar_grid(shape)[0] / fwhm
        peaks = [peak for peak in _ZONES if peak < 0.8 * radius[samples.usable].max()]
        self._shares = [
            np.interp(radius, peaks, own) * samples.usable for own in np.eye(len(peaks))
        ]
        frequency = np.hypot(*np.meshgrid(*(np.arange(n) / (2 * n) for n in shape), indexing="ij"))
        self._rings = np.rint(2 * fwhm * frequency / _FREQUENCY_BLUR).astype(int)

    def filter(self, images: Array, signal: Array | None, hints: Hints) -> Filtered:
        """Estimate the noise from ``images``, and apply its C⁻¹ to them and to ``signal``."""
        zones = hints.like.memory if hints.like else self._learn(images)
        both = self._apply(zones, images), None if signal is None else self._apply(zones, signal)
        return Filtered(*both, images.std(axis=0), zones, self._strength(zones))

    def _learn(self, images: Array) -> list[_Zone]:
        samples, basis = self._samples, np.eye(len(images))
        if samples.has_level:  # Only differences between the samples can show a planet.
            basis = linalg.null_space(np.ones((1, len(images)))).T
        if not len(basis):
            return []
        departures = np.tensordot(basis, images, 1)
        even = departures / self._scatter(departures)
        even -= ndimage.gaussian_filter(even, (0, *[_HALO * samples.fwhm] * 2))
        zones = []
        for share in self._shares:
            modes = _robust_modes(even[:, share > 0], share[share > 0])
            own = np.tensordot(modes.T, departures, 1)
            scatter = np.array([self._scatter(image[None]) for image in own])
            power = [self._power(np.clip(image, -4, 4) * np.sqrt(share)) for image in own / scatter]
            zones.append(_Zone(share, modes.T @ basis, scatter, np.array(power) / share.mean()))
        return zones

    def _strength(self, zones: list[_Zone]) -> Array:
        """Return the variance of the target's filtered images, added up and matched to a PSF."""
        own, total = self._samples.stars == 0, np.zeros(self._rings.shape)
        passed = np.exp(-((self._rings * _FREQUENCY_BLUR / 2 / _PSF_BAND) ** 2))
        for share, modes, scatter, power in zones:
            weights = np.sum(modes[:, np.resize(own, modes.shape[1])] ** 2, axis=1)
            weights *= np.mean(passed / power, axis=(1, 2))
            total += share * np.tensordot(weights, scatter**-2.0, 1)
        return smooth(total, self._samples.usable, 0.5 * self._samples.fwhm)

    def _scatter(self, images: Array) -> Array:
        samples = self._samples
        return scatter_map(images, samples.level, samples.usable, samples.fwhm)

    def _power(self, image: Array) -> Array:
        rings = self._rings.ravel()
        sums, counts = (
            ndimage.gaussian_filter1d(np.bincount(rings, values), 2.0)
            for values in (fft.dctn(image, norm="ortho").ravel() ** 2, np.ones(len(rings)))
        )
        power = sums / counts
        return np.maximum(power, 1e-6 * power.max() + 1e-30)[self._rings]

    def _apply(self, zones: list[_Zone], images: Array) -> Array:
        result = np.zeros(images.shape, dtype=np.float32)
        for share, modes, scatter, power in zones:
            spectra = fft.dctn(np.tensordot(modes, images, 1) / scatter, norm="ortho", axes=(1, 2))
            filtered = fft.idctn(spectra / power, norm="ortho", axes=(1, 2)) / scatter
            result += np.tensordot(modes.T, filtered * share, 1)
        return result


def _robust_modes(values: Array, weights: Array) -> Array:
    """Return the eigenvectors of the covariance of weighted (samples, pixels), without outliers."""
    robust = weights
    for _ in range(3):
        power, modes = np.linalg.eigh((values * robust) @ values.T / robust.sum())
        squares = (modes.T @ values) ** 2 / np.maximum(power, 1e-12 * power.max())[:, None]
        robust = weights / np.maximum(squares.mean(axis=0) / _CLIP, 1)
    return modes
