"""The C⁻¹ that `RingCovariance` learns: a matrix in time for each band of frequency and ring."""

from dataclasses import dataclass, replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import fft

from ..core.types import Array

# From this length on, an FFT was measured to be the quicker.
_LEAST_FOR_FFT = 54


class Ring(NamedTuple):
    """Some of a band's pixels, the inverse of their covariance in time, and a root of that."""

    pixels: Array
    inverse: Array
    root: Array


class RingBand(NamedTuple):
    """A filter of the lowest cosine frequencies, one over its map of scatter, and its rings."""

    filter: Array
    flat: Array
    rings: list[Ring]


@dataclass(frozen=True)
class RingPrecision:
    """C⁻¹ = Bᵀ S⁻¹ (Σ F T⁻¹ F) S⁻¹ B, summed over bands F and rings.

    B is the (modes, samples) ``basis``, in which the star's static pattern has no part, S⁻¹ is the
    (y, x) map ``flat``, and T is the covariance between the modes.
    """

    basis: Array
    flat: Array
    bands: list[RingBand]

    def apply(self, images: Array) -> Array:
        """Return C⁻¹ times (samples, y, x)."""
        spectra = to_spectra(np.tensordot(self.basis, images, 1) * self.flat)
        total = np.zeros_like(spectra)
        for band in self.bands:
            values = in_band(spectra, band.filter).reshape(len(spectra), -1) * band.flat
            for ring in band.rings:
                values[:, ring.pixels] = ring.inverse @ values.take(ring.pixels, axis=1)
            _add_band(total, values, band)
        return self._to_samples(total)

    def chi_squared(self, images: Array) -> float:
        """Return xᵀC⁻¹x, in half the time that `apply` takes."""
        spectra, total = to_spectra(np.tensordot(self.basis, images, 1) * self.flat), 0.0
        for band in self.bands:
            values = in_band(spectra, band.filter).reshape(len(spectra), -1) * band.flat
            for ring in band.rings:
                white = ring.root.T @ values.take(ring.pixels, axis=1)
                total += float(np.sum(np.square(white), dtype=float))
        return total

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
            bands.append(band._replace(rings=[Ring(r.pixels, m @ m.T, m) for r, m in pairs]))
        return replace(self, basis=np.eye(mixing.shape[1], dtype=np.float32), bands=bands)

    def _to_samples(self, spectra: Array) -> Array:
        return np.tensordot(self.basis.T, _from_spectra(spectra) * self.flat, 1)


def _square_root(factor: Array) -> Array:
    """Return a square matrix that has the same product with its transpose as ``factor``."""
    root = np.transpose(np.linalg.qr(factor.T, mode="r"))
    return np.pad(root, ((0, 0), (0, len(root) - root.shape[1])))


def to_spectra(images: Array) -> Array:
    """Return the cosine transforms of (count, y, x)."""
    if _suits_fft(images):
        return fft.dctn(images, axes=(1, 2), norm="ortho")
    return _cosines(images.shape[1]) @ images @ _cosines(images.shape[2]).T


def in_band(spectra: Array, band_filter: Array) -> Array:
    """Return the images that a band's filter passes, on that band's grid."""
    rows, columns = band_filter.shape
    return _from_spectra(spectra[:, :rows, :columns] * band_filter)


def _from_spectra(spectra: Array) -> Array:
    if _suits_fft(spectra):
        return fft.idctn(spectra, axes=(1, 2), norm="ortho")
    return _cosines(spectra.shape[1]).T @ spectra @ _cosines(spectra.shape[2])


def _suits_fft(images: Array) -> bool:
    """Return whether an FFT is quicker than a product with the matrix of cosines."""
    return all(n >= _LEAST_FOR_FFT and fft.next_fast_len(n) == n for n in images.shape[1:])


@lru_cache(maxsize=64)
def _cosines(length: int) -> Array:
    return fft.dct(np.eye(length), norm="ortho", axis=0).astype(np.float32)


def _add_band(total: Array, values: Array, band: RingBand) -> None:
    rows, columns = band.filter.shape
    images = (values * band.flat).reshape(-1, rows, columns)
    total[:, :rows, :columns] += to_spectra(images) * band.filter
