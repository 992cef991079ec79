"""A quick stand-in for AᵀC⁻¹A, for the steps of a fit to many views.

If the noise is alike all round a ring, a sky that varies as exp(imφ) along it gives the same series
in time at every pixel. AᵀC⁻¹A is then one number for each band, radius and m, however many views
there are. The fit corrects for what that leaves out each time that it learns the noise.
"""

from functools import lru_cache

import numpy as np
from scipy import fft, ndimage, sparse

from ..core.geometry import polar_grid
from ..core.types import Array
from ..noise.ring_precision import RingBand, RingPrecision
from .projection import Projection, SkyGrid


class RoundNoise:
    """Has `curvature` and `slope_of_noise` like a `SkyLikelihood`.

    ``precision`` is that of the views. With ``any_background``, a uniform sky cannot be seen.
    """

    def __init__(
        self, projection: Projection, precision: RingPrecision, any_background: bool
    ) -> None:
        self._grid = grid = projection.grid
        self._polar, self._shape = _to_polar(grid)
        self._blur = projection.blur.astype(np.complex64)
        self._flat = np.sqrt(projection.derotated_mean(precision.flat**2)) / np.float32(grid.step)
        # The frequency of each of the sky's waves, as a place in a band's filter.
        columns = np.hypot(*grid.frequencies) * 2 * projection.width
        filters = [np.interp(columns, *_first_row(band), right=0) for band in precision.bands]
        self._filters = (np.array(filters) / grid.spline_blur).astype(np.float32)
        weights = [self._weights(band, projection) for band in precision.bands]
        self._weight = np.stack(weights, axis=-1).astype(np.float32)
        self._background = None
        if any_background:
            uniform = (grid.radii < grid.side / 2 - 1).astype(np.float32)
            response = grid.back(self._weighted(grid.transform(uniform)))
            self._background = response / np.sqrt(np.vdot(uniform, response))

    def curvature(self, sky: Array) -> Array:
        """Return about AᵀC⁻¹A times a sky."""
        if self._background is None:
            return self._weighted(sky)
        share = np.vdot(self._background, self._grid.back(sky))
        return self._weighted(sky) - self._grid.transform(share * self._background)

    def slope_of_noise(self, rng: np.random.Generator) -> Array:
        """Return about what the likelihood's slope would be for one draw of the noise alone."""
        rings = rng.standard_normal((*self._shape, len(self._filters)), dtype=np.float32)
        return self._sky_from(rings, np.sqrt(self._weight))

    def _weighted(self, sky: Array) -> Array:
        grid = self._grid
        flattened = grid.transform(grid.back(sky * self._blur) * self._flat)
        bands = grid.back(flattened * self._filters).reshape(len(self._filters), -1)
        rings = (self._polar @ bands.T).reshape(*self._shape, -1)
        return self._sky_from(rings, self._weight)

    def _sky_from(self, rings: Array, weight: Array) -> Array:
        grid = self._grid
        rings = fft.irfft(fft.rfft(rings, axis=1) * weight, self._shape[1], axis=1)
        bands = (self._polar.T @ rings.reshape(-1, len(self._filters))).T
        spectra = grid.transform(bands.reshape(-1, grid.side, grid.side)) * self._filters
        return grid.transform(grid.back(spectra.sum(axis=0)) * self._flat) * self._blur.conj()

    def _weights(self, band: RingBand, projection: Projection) -> Array:
        """Return a band's information for each (radius, m), times the area of a polar pixel."""
        radii, n_angles = np.arange(self._shape[0]) + 0.5, self._shape[1]
        series = np.exp(1j * np.outer(projection.angles, np.arange(n_angles // 2 + 1)))
        distances = (
            polar_grid(band.filter.shape)[0].ravel() * projection.width / len(band.filter[0])
        )
        places, gains, scales = [], [], []
        for ring in band.rings:
            gains.append(np.sum(np.abs(ring.root.T @ series) ** 2, axis=0))
            places.append(distances[ring.pixels])
            scales.append(band.flat[ring.pixels] ** 2)
        numbers = np.repeat(np.arange(len(places)), list(map(len, places)))
        place, scale = np.concatenate(places), np.concatenate(scales)
        # Each radius takes the mean of the band's pixels near it, whichever ring they are of.
        totals = np.zeros((2, len(radii), len(gains)))
        rows = np.minimum(place.astype(int), len(radii) - 1)
        np.add.at(totals[0], (rows, numbers), scale)
        np.add.at(totals[1], (rows, numbers), 1)
        blur = 0.5 * projection.width / len(band.filter[0])
        totals = ndimage.gaussian_filter1d(totals, blur, axis=1, truncate=8) + 1e-30
        shares = totals[0] / totals[1].sum(axis=1, keepdims=True)
        return shares @ np.array(gains) * (2 * np.pi * radii / n_angles)[:, None]


def _first_row(band: RingBand) -> tuple[Array, Array]:
    return np.arange(band.filter.shape[1]), band.filter[0]


@lru_cache(maxsize=2)
def _to_polar(grid: SkyGrid) -> tuple[sparse.csr_array, tuple[int, int]]:
    """Return the quadratic spline's matrix from the grid to (radii, angles), and that shape."""
    middle = grid.side // 2
    shape = middle - 1, fft.next_fast_len(int(2 * np.pi * middle), real=True)
    places = np.outer(np.arange(shape[0]) + 0.5, np.exp(2j * np.pi * fft.fftfreq(shape[1])))
    pixels, weights = [], []
    for place in (places.imag.ravel() + middle, places.real.ravel() + middle):
        offset = place - np.rint(place)
        pixels.append(np.rint(place).astype(int) + np.arange(-1, 2)[:, None])
        weights.append([0.5 * (0.5 - offset) ** 2, 0.75 - offset**2, 0.5 * (0.5 + offset) ** 2])
    columns = pixels[0][:, None] * grid.side + pixels[1]
    values = (np.array(weights[0])[:, None] * weights[1]).astype(np.float32)
    rows = np.broadcast_to(np.arange(places.size), columns.shape)
    entries = values.ravel(), (rows.ravel(), columns.ravel())
    return sparse.csr_array(entries, shape=(places.size, grid.side**2)), shape
