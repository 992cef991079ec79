"""The noise model for extended light: a covariance in time for each band of frequency and ring.

The search's filter discards the lowest spatial frequencies, where a disk lies. This one keeps them,
and its C⁻¹ is symmetric and has the right scale, so that it defines a likelihood. See "The noise"
in docs/disks.md.
"""

from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage

from ..core.geometry import polar_grid
from ..core.masks import smooth
from ..core.types import Array
from .covariance import temporal_modes
from .interface import Filtered, Hints, Samples
from .light import fitted_scatter, variance_terms

# In cycles per FWHM: where the bands peak, and where the last fades out since no light is left.
_BAND_PEAKS, _CUTOFF = (0.0, 0.08, 0.18, 0.35, 0.6, 0.95), (1.0, 1.3)
# A band is held on a grid that is this many times as fine as it needs, with so many pixels or more.
_OVERSAMPLING, _SMALLEST_GRID = 1.5, 8
# A ring is at least this many FWHM wide, and ends at this many times its inner radius.
_RING_WIDTH, _RING_GROWTH = 1.5, 1.4
# With no more modes than this, a pixel's scatter follows from the star's light.
_FEW_MODES = 12
# A ring's covariance is shrunk to the field's, which counts as so many independent pixels per mode.
_PRIOR_PIXELS = 1.5
# In the field's covariance, a band counts by this factor less for each band that it lies away.
_NEXT_BAND = 0.3
# The field's own is shrunk to its diagonal by at least the first share, and at most the second.
_LEAST_DIAGONAL, _MOST_DIAGONAL = 1e-3, 0.3


class _Ring(NamedTuple):
    """Some of a band's pixels, the inverse of their covariance in time, and a root of that."""

    pixels: Array
    inverse: Array
    root: Array


class _RingBand(NamedTuple):
    """A filter of the lowest cosine frequencies, one over its map of scatter, and its rings."""

    filter: Array
    flat: Array
    rings: list[_Ring]


class _Values(NamedTuple):
    """A band's (modes, pixels) with even scatter, and what share of those pixels is independent."""

    band: _RingBand
    values: Array
    pixels: Array
    radii: Array
    independent: float


@dataclass(frozen=True)
class RingPrecision:
    """C⁻¹ = Bᵀ S⁻¹ (Σ F T⁻¹ F) S⁻¹ B, summed over bands F and rings.

    B is the (modes, samples) ``basis``, in which the star's static pattern has no part, S⁻¹ is the
    (y, x) map ``flat``, and T is the covariance between the modes.
    """

    basis: Array
    flat: Array
    bands: list[_RingBand]

    def apply(self, images: Array) -> Array:
        """Return C⁻¹ times (samples, y, x)."""
        spectra = _to_spectra(np.tensordot(self.basis, images, 1) * self.flat)
        total = np.zeros_like(spectra)
        for band in self.bands:
            values = _in_band(spectra, band.filter).reshape(len(spectra), -1) * band.flat
            for ring in band.rings:
                values[:, ring.pixels] = ring.inverse @ values[:, ring.pixels]
            _add_band(total, values, band)
        return self._to_samples(total)

    def filtered_noise(self, rng: np.random.Generator) -> Array:
        """Return C⁻¹ times noise that is drawn with the covariance C."""
        total = np.zeros((len(self.basis), *self.flat.shape), dtype=np.float32)
        for band in self.bands:
            values = rng.standard_normal((len(total), band.filter.size), dtype=np.float32)
            for ring in band.rings:
                values[:, ring.pixels] = ring.root @ values[:, ring.pixels]
            _add_band(total, values, band)
        return self._to_samples(total)

    def restricted(self, mixing: Array) -> "RingPrecision":
        """Return MᵀC⁻¹M for a (samples, fewer) matrix M, which is much quicker to apply."""
        modes, bands = self.basis @ mixing, []
        for band in self.bands:
            roots = [_square_root(modes.T @ ring.root) for ring in band.rings]
            pairs = zip(band.rings, roots, strict=True)
            bands.append(band._replace(rings=[_Ring(r.pixels, m @ m.T, m) for r, m in pairs]))
        return replace(self, basis=np.eye(mixing.shape[1], dtype=np.float32), bands=bands)

    def _to_samples(self, spectra: Array) -> Array:
        return np.tensordot(self.basis.T, _from_spectra(spectra) * self.flat, 1)


class RingCovariance:
    """A `NoiseModel` whose C⁻¹ is a `RingPrecision`. It takes one channel."""

    def __init__(self, samples: Samples) -> None:
        self._samples = samples
        others = samples.stars > 0
        # The modes are made for a target that comes first, which in a null image it does not.
        modes = temporal_modes(np.sort(others), True)[
            :, np.argsort(np.argsort(others, kind="stable"))
        ]
        self._basis = modes @ samples.centred(np.eye(len(others), dtype=np.float32))

    def filter(self, images: Array, signal: Array | None, hints: Hints) -> Filtered:
        """Estimate the noise from ``images``, and apply its C⁻¹ to them and to ``signal``."""
        precision = hints.like.memory if hints.like else self.learn(images)
        filtered = None if signal is None else precision.apply(signal)
        return Filtered(precision.apply(images), filtered, images.std(axis=0), precision)

    def learn(self, images: Array) -> RingPrecision:
        """Estimate C from images that hold only noise."""
        modes = np.tensordot(self._basis, images, 1)
        flat = self._flattening(np.mean(modes**2, axis=0)).astype(np.float32)
        spectra = _to_spectra(modes * flat)
        parts = [self._split(spectra, own) for own in _filters(flat.shape, self._samples.fwhm)]
        parts = [part for part in parts if len(part.pixels)]
        priors = _field_covariances(parts)
        pairs = zip(parts, priors, strict=True)
        bands = [part.band._replace(rings=_rings(part, prior)) for part, prior in pairs]
        return RingPrecision(self._basis, flat, bands)

    def _flattening(self, variance: Array) -> Array:
        usable, fwhm = self._samples.usable, self._samples.fwhm
        if len(self._basis) <= _FEW_MODES:
            terms = variance_terms(self._samples.level, usable, fwhm)
            return 1 / fitted_scatter(variance[None], terms, usable)[0]
        logarithm = np.log(variance + 1e-12 * variance.max() + 1e-30)
        return np.exp(-smooth(logarithm, usable, fwhm / 2) / 2) * usable

    def _split(self, spectra: Array, band_filter: Array) -> _Values:
        usable, shape = self._samples.usable, band_filter.shape
        zoom, width = np.divide(shape, usable.shape), float(np.mean(band_filter**2))
        fwhm = self._samples.fwhm * zoom.mean()
        covered = ndimage.gaussian_filter(usable.astype(float), 0.4 / zoom)
        counted = ndimage.zoom(covered, zoom, np.empty(shape), 1, "nearest", grid_mode=True) > 0.4
        images = _in_band(spectra, band_filter)
        blur = max(fwhm, 0.5 / np.sqrt(width)) * (2 if len(images) <= _FEW_MODES else 1)
        variance = smooth(np.mean(images**2, axis=0), counted, blur)
        flat = (counted / np.sqrt(variance + 1e-30)).astype(np.float32).ravel()
        pixels = np.flatnonzero(counted)
        # Over the band's share of all frequencies, a variance becomes a power spectrum's value.
        values = (images.reshape(len(images), -1) * flat)[:, pixels] / np.sqrt(width)
        radii = polar_grid(shape)[0].ravel()[pixels] / fwhm
        independent = width**2 / float(np.mean(band_filter**4))
        return _Values(
            _RingBand(band_filter, flat, []), values.astype(float), pixels, radii, independent
        )


def _square_root(factor: Array) -> Array:
    """Return a square matrix that has the same product with its transpose as ``factor``."""
    root = np.transpose(np.linalg.qr(factor.T, mode="r"))
    return np.pad(root, ((0, 0), (0, len(root) - root.shape[1])))


def _filters(shape: tuple[int, ...], fwhm: float) -> list[Array]:
    """Return filters whose squares add up to 1, each cut to the frequencies that it passes."""
    frequency = fwhm * np.hypot(
        *np.meshgrid(*(np.arange(n) / (2 * n) for n in shape), indexing="ij")
    )
    filters = []
    for peak in np.eye(len(_BAND_PEAKS)):
        ramp = np.interp(frequency, _BAND_PEAKS, peak) * np.interp(frequency, _CUTOFF, (1, 0))
        if ramp.any():
            needed = np.max(np.nonzero(ramp), axis=1) + 1
            rows, columns = np.maximum((_OVERSAMPLING * needed).astype(int), _SMALLEST_GRID)
            filters.append(np.sin(np.pi / 2 * ramp[:rows, :columns]).astype(np.float32))
    return filters


def _field_covariances(parts: list[_Values]) -> list[Array]:
    """Return each band's covariance over the field, helped by its neighbours, at any scale."""
    grams = [part.values @ part.values.T for part in parts]
    grams = [gram / np.exp(np.mean(np.log(gram.diagonal() + 1e-30))) for gram in grams]
    counts, priors = np.array([part.independent * len(part.pixels) for part in parts]), []
    for number in range(len(parts)):
        weights = counts * _NEXT_BAND ** np.abs(np.arange(len(parts)) - number)
        pooled = np.average(grams, axis=0, weights=weights)
        share = _LEAST_DIAGONAL + _MOST_DIAGONAL * len(pooled) / (len(pooled) + weights.sum())
        priors.append((1 - share) * pooled + np.diag(share * pooled.diagonal() + 1e-30))
    return priors


def _rings(part: _Values, prior: Array) -> list[_Ring]:
    """Estimate each ring's covariance from its pixels, those beside it, and the field's."""
    edges, rings, n_modes = [0.0], [], len(prior)
    while edges[-1] <= part.radii.max():
        edges.append(max(edges[-1] * _RING_GROWTH, edges[-1] + _RING_WIDTH))
    for inner, outer in pairwise(edges):
        own = (part.radii >= inner) & (part.radii < outer)
        if not own.any():
            continue
        distance = (part.radii - part.radii[own].mean()) / (0.6 * (outer - inner))
        near = np.abs(distance) < 3
        weights, values = np.exp(-0.5 * distance[near] ** 2), part.values[:, near]
        measured = (values * weights) @ values.T / weights.sum()
        # The prior takes on the ring's power spectrum in time, as far as that is smooth.
        logarithm = np.log(measured.diagonal() / prior.diagonal() + 1e-30)
        blur = n_modes / 8 if n_modes > _FEW_MODES else 4.0 * n_modes
        scales = np.exp(ndimage.gaussian_filter1d(logarithm, blur) / 2)
        count = part.independent * weights.sum() ** 2 / np.sum(weights**2)
        share = _PRIOR_PIXELS * n_modes / (_PRIOR_PIXELS * n_modes + count)
        covariance = (1 - share) * measured + share * prior * np.outer(scales, scales)
        root = np.linalg.inv(np.linalg.cholesky(covariance)).T.astype(np.float32)
        rings.append(_Ring(part.pixels[own], root @ root.T, root))
    return rings


@lru_cache(maxsize=64)
def _cosines(length: int) -> Array:
    """Return the cosine transform as a matrix, which for small images is quicker than an FFT."""
    return fft.dct(np.eye(length), norm="ortho", axis=0).astype(np.float32)


def _to_spectra(images: Array) -> Array:
    return _cosines(images.shape[1]) @ images @ _cosines(images.shape[2]).T


def _from_spectra(spectra: Array) -> Array:
    return _cosines(spectra.shape[1]).T @ spectra @ _cosines(spectra.shape[2])


def _in_band(spectra: Array, band_filter: Array) -> Array:
    rows, columns = band_filter.shape
    return _from_spectra(spectra[:, :rows, :columns] * band_filter)


def _add_band(total: Array, values: Array, band: _RingBand) -> None:
    rows, columns = band.filter.shape
    images = (values * band.flat).reshape(-1, rows, columns)
    total[:, :rows, :columns] += _to_spectra(images) * band.filter
