"""The noise model for extended light: a covariance in time for each band of frequency and ring.

The search's filter discards the lowest spatial frequencies, where a disk lies. This one keeps them,
and its C⁻¹ is symmetric and has the right scale, so that it defines a likelihood. See "The noise"
in docs/disks.md.
"""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import fft, linalg, ndimage

from ..core.few import FEW_SAMPLES
from ..core.geometry import polar_grid
from ..core.masks import smooth
from ..core.types import Array
from .covariance import temporal_modes
from .interface import Filtered, Hints, Samples
from .light import fitted_scatter, variance_terms
from .ring_precision import Ring, RingBand, RingPrecision, in_band, to_spectra

# The values below were set on rings injected into real and simulated frames.
# benchmarks/disk_images.py checks them on other rings.

# In cycles per FWHM: where the bands peak, and where the last fades out since no light is left.
_BAND_PEAKS, _CUTOFF = (0.0, 0.08, 0.18, 0.35, 0.6, 0.95), (1.0, 1.3)
# A band is held on a grid that is this many times as fine as it needs, with so many pixels or more.
_OVERSAMPLING, _SMALLEST_GRID = 1.5, 8
# A ring is at least this many FWHM wide, and ends at this many times its inner radius.
_RING_WIDTH, _RING_GROWTH = 1.5, 1.4
# A ring's covariance is shrunk to the field's, which counts as so many independent pixels per mode.
_PRIOR_PIXELS = 1.5
# In the field's covariance, a band counts by this factor less for each band that it lies away.
_NEXT_BAND = 0.3
# The field's own is shrunk to its diagonal by at least the first share, and at most the second.
_LEAST_DIAGONAL, _MOST_DIAGONAL = 1e-3, 0.3
# For a likelihood, half a turn is split into so many sectors. Each gets its covariance from those
# that lie over the second number of sectors from its middle.
_SECTORS, _SECTORS_APART = 4, 1.0
# So many of the lowest bands are correlated all round a ring, so that no sector is independent of
# another. They count so many times less, and matter only for models without finer structure.
_BROAD_BANDS, _BROAD_DOUBT = 3, 25.0
# A few samples have too small a C to draw a fit, but their static speckles are not independent from
# place to place. All bands then count so many times less, as rings in real NIRCam frames asked.
_FEW_DOUBT = 2.0


class _Values(NamedTuple):
    """A band's (modes, pixels) with even scatter, and what share of those pixels is independent."""

    band: RingBand
    values: Array
    pixels: Array
    radii: Array
    independent: float

    def only(self, chosen: Array) -> "_Values":
        """Return the same for a mask of its pixels."""
        values, pixels, radii = self.values[:, chosen], self.pixels[chosen], self.radii[chosen]
        return self._replace(values=values, pixels=pixels, radii=radii)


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

    def filter(self, parts: Sequence[Array], hints: Hints) -> Filtered:
        """Estimate the noise from the first part, and apply its C⁻¹ to each."""
        precision = hints.like.memory if hints.like else self.learn(parts[0])
        return Filtered([precision.apply(part) for part in parts], parts[0].std(axis=0), precision)

    def learn(self, images: Array) -> RingPrecision:
        """Estimate C from images that hold only noise."""
        flat, parts = self._in_bands(images)
        pairs = zip(parts, _field_covariances(parts), strict=True)
        bands = [part.band._replace(rings=_rings(part, part, prior)) for part, prior in pairs]
        return RingPrecision(self._basis, flat, bands)

    def learn_held_out(self, images: Array, mixing: Array) -> RingPrecision:
        """Estimate each sector's C from other sectors, so that a fit's errors are right.

        A C that has seen a pixel takes whatever is left there for typical noise, which draws every
        fit towards the sky that was taken out of ``images``. The scale of C is checked on the
        pixels that were held out, for the series in time that (samples, series) ``mixing`` holds.
        """
        flat, parts = self._in_bands(images)
        rings: list[list[Ring]] = [[] for _ in parts]
        for sector in range(_SECTORS):
            distances = [_sectors_from(sector, part) for part in parts]
            others = [p.only(d > _SECTORS_APART) for p, d in zip(parts, distances, strict=True)]
            # If a mask leaves no other sector, the sector's own pixels must do.
            others = [o if len(o.pixels) else p for o, p in zip(others, parts, strict=True)]
            for k, prior in enumerate(_field_covariances(others)):
                rings[k] += _rings(parts[k].only(distances[k] < 0.5), others[k], prior)
        bands = []
        for k, (part, own) in enumerate(zip(parts, rings, strict=True)):
            doubt = _BROAD_DOUBT if k < _BROAD_BANDS else 1.0
            doubt = _FEW_DOUBT if len(self._basis) < FEW_SAMPLES else doubt
            factor = np.float32(doubt * max(_excess(own, part, self._basis @ mixing), 1))
            scaled = [Ring(r.pixels, r.inverse / factor, r.root / np.sqrt(factor)) for r in own]
            bands.append(part.band._replace(rings=scaled))
        return RingPrecision(self._basis, flat, bands)

    def _in_bands(self, images: Array) -> tuple[Array, list[_Values]]:
        modes = np.tensordot(self._basis, images, 1)
        flat = self._flattening(np.mean(modes**2, axis=0)).astype(np.float32)
        spectra = to_spectra(modes * flat)
        parts = [self._split(spectra, own) for own in _filters(flat.shape, self._samples.fwhm)]
        return flat, [part for part in parts if len(part.pixels)]

    def _flattening(self, variance: Array) -> Array:
        usable, fwhm = self._samples.usable, self._samples.fwhm
        if len(self._basis) < FEW_SAMPLES:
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
        images = in_band(spectra, band_filter)
        blur = max(fwhm, 0.5 / np.sqrt(width)) * (2 if len(images) < FEW_SAMPLES else 1)
        variance = smooth(np.mean(images**2, axis=0), counted, blur)
        flat = (counted / np.sqrt(variance + 1e-30)).astype(np.float32).ravel()
        pixels = np.flatnonzero(counted)
        # Over the band's share of all frequencies, a variance becomes a power spectrum's value.
        values = (images.reshape(len(images), -1) * flat)[:, pixels] / np.sqrt(width)
        radii = polar_grid(shape)[0].ravel()[pixels] / fwhm
        independent = width**2 / float(np.mean(band_filter**4))
        return _Values(
            RingBand(band_filter, flat, []), values.astype(float), pixels, radii, independent
        )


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
            least = np.maximum((_OVERSAMPLING * needed).astype(int), _SMALLEST_GRID)
            rows, columns = map(fft.next_fast_len, least.tolist())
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


def _rings(part: _Values, source: _Values, prior: Array) -> list[Ring]:
    """Estimate each ring's covariance from the pixels of ``source`` in and beside it."""
    edges, rings, n_modes = [0.0], [], len(prior)
    while edges[-1] <= part.radii.max(initial=0):
        edges.append(max(edges[-1] * _RING_GROWTH, edges[-1] + _RING_WIDTH))
    for inner, outer in pairwise(edges):
        own = (part.radii >= inner) & (part.radii < outer)
        if not own.any():
            continue
        squares = ((source.radii - part.radii[own].mean()) / (0.6 * (outer - inner))) ** 2
        near = squares - squares.min() < 9
        weights, values = np.exp(-0.5 * (squares[near] - squares.min())), source.values[:, near]
        measured = (values * weights) @ values.T / weights.sum()
        # The prior takes on the ring's power spectrum in time, as far as that is smooth.
        logarithm = np.log(measured.diagonal() / prior.diagonal() + 1e-30)
        blur = n_modes / 8 if n_modes >= FEW_SAMPLES else 4.0 * n_modes
        scales = np.exp(ndimage.gaussian_filter1d(logarithm, blur) / 2)
        count = part.independent * weights.sum() ** 2 / np.sum(weights**2)
        share = _PRIOR_PIXELS * n_modes / (_PRIOR_PIXELS * n_modes + count)
        covariance = (1 - share) * measured + share * prior * np.outer(scales, scales)
        root = linalg.lapack.dtrtri(np.linalg.cholesky(covariance), lower=1)[0].T.astype(np.float32)
        rings.append(Ring(part.pixels[own], root @ root.T, root))
    return rings


def _sectors_from(sector: int, part: _Values) -> Array:
    """Return each pixel's distance, in sectors, from the middle of one or of its mirror image."""
    angles = polar_grid(part.band.filter.shape)[1].ravel()[part.pixels] + 1  # off the pixels' rows
    return np.abs((angles * _SECTORS / 180 - sector - 0.5) % _SECTORS - _SECTORS / 2)


def _excess(rings: list[Ring], part: _Values, series: Array) -> float:
    """Return the variance of fits of some series to the rings' pixels, over that predicted."""
    measured = predicted = 0.0
    for ring in rings:
        weights, own = series.T @ ring.inverse, np.searchsorted(part.pixels, ring.pixels)
        measured += np.sum((weights @ part.values[:, own]) ** 2)
        predicted += len(own) * np.sum(weights * series.T)
    return measured / predicted
