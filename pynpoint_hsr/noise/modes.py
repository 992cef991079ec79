"""The noise model for a few samples, such as JWST's rolls and references.

They are too few to estimate each pixel's noise. But the whole field shows how they correlate with
each other, and how the noise grows with the star's light. Both differ between speckles and photon
noise, and so between coarse and fine structure, which is why there are three bands of frequency.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import fft, linalg, ndimage
from scipy import signal as scipy_signal

from ..core.geometry import polar_grid
from ..core.masks import smooth
from ..core.types import Array
from .interface import Filtered, Hints, Samples
from .light import fitted_scatter, variance_terms

# In cycles per FWHM: where the bands peak, and the width over which a power spectrum is smoothed.
# Tuned for depth.
_BAND_PEAKS, _FREQUENCY_BLUR = (0.0, 0.4, 0.9), 0.09
# A telescope passes nothing beyond about one cycle per FWHM, so the last band fades out between
# these. What the PSF has there is its own noise or its edge, which whitening would amplify.
_CUTOFF = (0.9, 1.3)
# In FWHM: how far a band's filter spreads the pattern that the noise follows. From the geometry.
_BAND_BLUR = 1.0
# The correlation with the mirror image is shrunk as if so many more FWHM² showed none, and capped.
# By judgement.
_PARITY_PRIOR, _MOST_PARITY = 20.0, 0.8


class _Band(NamedTuple):
    """A band's filter, its share of all frequencies and of the PSF's power, and its modes.

    ``modes`` is (modes, samples). Each has a (y, x) ``scatter``, and a ``parity``: the correlation
    with its mirror image through the star.
    """

    filter: Array
    width: float
    psf_power: float
    modes: Array
    scatter: Array
    parity: Array


class ModeFilter:
    """A `NoiseModel` of the covariance between samples: C⁻¹x = S⁻¹ Σ F uₖ Vₖ⁻¹ uₖᵀ F S⁻¹ x.

    S is a map of the scatter, and F a band of spatial frequencies that also whitens. In each band,
    uₖ is a combination of the samples (a mode) and Vₖ its map of variance. See "Between a few
    samples, from the whole field" in docs/method.md.
    """

    def __init__(self, samples: Samples) -> None:
        self._samples = samples
        usable, fwhm = samples.usable, samples.fwhm
        self._terms = variance_terms(samples.level, usable, fwhm)
        axes = (np.arange(n) / (2 * n) for n in usable.shape)
        frequency = fwhm * np.hypot(*np.meshgrid(*axes, indexing="ij"))
        self._rings = np.rint(3 * frequency / _FREQUENCY_BLUR).astype(int)
        ramps = [np.interp(frequency, _BAND_PEAKS, peak) for peak in np.eye(len(_BAND_PEAKS))]
        self._bands = np.sin(np.pi / 2 * np.array(ramps) * np.interp(frequency, _CUTOFF, (1, 0)))
        height, width = usable.shape
        transfer = fft.rfft2(samples.psf, (2 * height, 2 * width))
        self._psf_power = np.abs(transfer[:height, :width]) ** 2

    def filter(self, parts: Sequence[Array], hints: Hints) -> Filtered:
        """Estimate the noise from the first part, and apply its C⁻¹ to each."""
        like = None if hints.blind else hints.like  # One source changes all of these estimates.
        memory = flat, bands = like.memory if like else self._learn(parts[0])
        filtered = [_apply(part, flat, bands) for part in parts]
        variance = partial(_variance, flat, bands, self._samples.psf)
        return Filtered(filtered, parts[0].std(axis=0), memory, variance)

    def _learn(self, images: Array) -> tuple[Array, list[_Band]]:
        """Return 1 / S and the bands."""
        samples, basis = self._samples, np.eye(len(images), dtype=np.float32)
        usable, fwhm = samples.usable, samples.fwhm
        if samples.has_level:  # Only differences between the samples can show a planet.
            basis = linalg.null_space(np.ones((1, len(images)))).T.astype(np.float32)
        if not len(basis):
            return usable, []
        departures = np.tensordot(basis, images, 1)
        flat = 1 / fitted_scatter(np.mean(departures**2, axis=0)[None], self._terms, usable)[0]
        terms = np.array(
            [smooth(term * flat**2, usable, _BAND_BLUR * fwhm) for term in self._terms]
        )
        spectra = _transform(departures * flat)
        whitening, bands = self._whitening(spectra), []
        for ramp in self._bands:
            own = (ramp * whitening).astype(np.float32)
            band = _transform(spectra * own, fft.idctn)
            modes = self._modes(band, terms)
            band = np.tensordot(modes, band, 1)
            scatter = fitted_scatter(band**2, terms, usable)
            parity = self._parity(band / scatter)
            width, power = float(np.mean(ramp**2)), float(np.mean(self._psf_power * own**2))
            bands.append(_Band(own, width, power, modes @ basis, scatter, parity))
        return flat, bands

    def _whitening(self, spectra: Array) -> Array:
        """Return one over the root of the images' mean power at each spatial frequency."""
        rings, power = self._rings.ravel(), np.mean(spectra**2, axis=0).ravel()
        sums, counts = (
            ndimage.gaussian_filter1d(np.bincount(rings, values), 3.0)
            for values in (power, np.ones(len(rings)))
        )
        return np.maximum(sums / counts, 1e-6 * power.mean() + 1e-30)[self._rings] ** -0.5

    def _modes(self, band: Array, terms: Array) -> Array:
        """Return the combinations that are uncorrelated both in the speckles and between them."""
        usable = self._samples.usable
        values = (band / fitted_scatter(np.mean(band**2, axis=0)[None], terms, usable))[:, usable]
        values = values / np.maximum(np.sqrt(np.mean(values**2, axis=0, dtype=float) / 3), 1)
        darkness = 1 / (1 + self._terms[1][usable])
        bright, dark = ((values * share**2) @ values.T for share in (1 - darkness, darkness))
        dark += (1e-9 * np.trace(dark) + 1e-30) * np.eye(len(dark))
        modes = linalg.eigh(bright, dark)[1].T
        return (modes / np.linalg.norm(modes, axis=1, keepdims=True)).astype(np.float32)

    def _parity(self, even: Array) -> Array:
        """Return each image's correlation with its mirror image through the star."""
        clipped, prior = np.clip(even, -3, 3), _PARITY_PRIOR * self._samples.fwhm**2
        products = np.sum(clipped * clipped[:, ::-1, ::-1], axis=(1, 2), keepdims=True)
        squares = np.sum(clipped**2, axis=(1, 2), keepdims=True)
        return np.clip(products / (squares + prior), -_MOST_PARITY, _MOST_PARITY)


def _variance(flat: Array, bands: list[_Band], psf: Array, overlaps: Array) -> Array:
    """Return sᵀC⁻¹s for a source at each pixel. See `Filtered` for the ``overlaps``."""
    rings, total = np.rint(polar_grid(flat.shape)[0]).astype(int), np.zeros(flat.shape)
    for band in bands:
        shares = np.sum(band.modes @ overlaps * band.modes, axis=2).T[:, rings]
        weights = band.width * band.psf_power / (1 - band.parity**2)
        total += np.sum(weights * shares / band.scatter**2, axis=0)
    variance = scipy_signal.fftconvolve(total * flat**2, psf[::-1, ::-1] ** 2, "same")
    return np.maximum(variance / np.sum(psf**2), 1e-9 * variance.max())


def _transform(images: Array, transform: Callable[..., Array] = fft.dctn) -> Array:
    return transform(images.astype(np.float32, copy=False), norm="ortho", axes=(1, 2))


def _apply(images: Array, flat: Array, bands: list[_Band]) -> Array:
    spectra, total = _transform(images * flat), np.zeros(images.shape, dtype=np.float32)
    for own, width, _, modes, scatter, parity in bands:
        even = np.tensordot(modes, _transform(spectra * own, fft.idctn), 1) / scatter
        even = (even - parity * even[:, ::-1, ::-1]) / (1 - parity**2)
        total += _transform(np.tensordot(modes.T, even / scatter, 1)) * (own * np.float32(width))
    return (_transform(total, fft.idctn) * flat).astype(np.float32, copy=False)
