"""The epochs' maps on one polar grid, and their sum along tracks.

Along a track, each filter gives the weighted mean of its epochs' fluxes over that mean's error. The
*score* adds the positive ones of those in quadrature, so the flux is free in each filter.
"""

from dataclasses import dataclass, replace
from functools import cache

import numpy as np
from scipy import fft, special, stats

from ..core.compiling import compiled
from ..core.types import Array

#: In σ: what is measured of a map's noise ignores how far a source rises beyond this.
CLIPPED_AT = 3.0


@dataclass(frozen=True)
class Stack:
    """Maps of σ and of one over the flux's error as (epochs, rings, angles), 0 without data.

    Ring ``i`` lies at ``i * step`` arcsec, and the last is empty. ``bands`` numbers each epoch's
    filter from 0. In each filter the weights are in units of its entry in ``units``.
    """

    sigma: Array
    weight: Array
    bands: Array
    units: Array
    step: float

    @staticmethod
    def grid(outer: float, step: float) -> Array:
        """Return the (rings, angles) places of a grid that reaches a separation."""
        n_angles = fft.next_fast_len(int(2 * np.pi * outer / step) + 1, real=True)
        turns = np.exp(2j * np.pi * np.arange(n_angles) / n_angles)
        return np.outer(step * np.arange(int(outer / step) + 3), turns)

    @classmethod
    def of(cls, sigma: Array, flux_error: Array, bands: Array, step: float) -> "Stack":
        """Take maps that were read on such a grid, and are NaN where they have no data."""
        units = np.array([np.nanmedian(flux_error[bands == k]) for k in range(bands.max() + 1)])
        weight = np.nan_to_num(units[bands, None, None] / flux_error).astype(np.float32)
        weight[:, -1] = 0
        return cls(np.where(weight > 0, sigma, 0).astype(np.float32), weight, bands, units, step)

    def cells(self, places: Array) -> tuple[Array, Array]:
        """Return the nearest ring and angle of places. Beyond the maps, or for NaN, the last."""
        _, n_rings, n_angles = self.sigma.shape
        rings = np.fmin(np.abs(places) / self.step + 0.5, n_rings - 1).astype(np.int32)
        angles = np.rint(np.nan_to_num(np.angle(places)) * (n_angles / (2 * np.pi))) % n_angles
        return rings, angles.astype(np.int32)

    def along(self, places: Array) -> tuple[Array, Array]:
        """Return σ and the weight at (..., epochs) places."""
        index = np.arange(len(self.bands)), *self.cells(places)
        return self.sigma[index], self.weight[index]

    def scores(self, places: Array) -> Array:
        """Return the score of each of (..., epochs) tracks."""
        return combined_score(*self.along(places), self.bands)

    def best_turned(self, rings: Array, angles: Array, stride: int) -> tuple[Array, Array]:
        """Turn (tracks, epochs) cells round the star in strides, and return each turn's best.

        That is its score, and the number of the track.
        """
        order = np.argsort(self.bands, kind="stable")
        ends = np.append(np.diff(self.bands[order]) > 0, True)
        return _best_turned(self.sigma, self.weight, order, ends, rings, angles, stride)

    def without(self, places: Array, radii: Array) -> "Stack":
        """Return the maps without data within a radius of each epoch's place, if it is finite."""
        grid = np.exp(2j * np.pi * fft.fftfreq(self.sigma.shape[2]))
        kept = np.ones(self.sigma.shape, dtype=bool)
        separations = self.step * np.arange(self.sigma.shape[1])
        for own, place, radius in zip(kept, places, radii, strict=True):
            near = np.abs(separations - abs(place)) < radius
            own[near] = np.abs(np.outer(separations[near], grid) - place) > radius
        return replace(self, sigma=self.sigma * kept, weight=self.weight * kept)

    def clipped(self) -> "Stack":
        """Return the maps with sources, and the dark lobes beside them, cut down to the noise."""
        return replace(self, sigma=self.sigma.clip(-CLIPPED_AT, CLIPPED_AT))

    def turned(self, rng: np.random.Generator) -> "Stack":
        """Return each map turned by a random angle, so that no source adds up."""
        steps = rng.integers(self.sigma.shape[2], size=len(self.bands))
        sigma, weight = (
            np.array([np.roll(own, by, axis=1) for own, by in zip(maps, steps, strict=True)])
            for maps in (self.sigma, self.weight)
        )
        return replace(self, sigma=sigma, weight=weight)

    def scrambled(self, rng: np.random.Generator) -> "Stack":
        """Return Gaussian noise that has each map's scatter and correlations.

        Each wave round the star is turned by an angle of its own, the same in all rings. That
        would spread a source's light over its whole ring, so the maps are `clipped` first.
        """
        waves, known = fft.rfft(self.clipped().sigma), self.weight > 0
        waves *= np.exp(2j * np.pi * rng.random((len(waves), 1, waves.shape[2]))).astype(
            waves.dtype
        )
        # A ring's power is spread over its gaps too.
        share = np.maximum(known.mean(axis=2, keepdims=True, dtype=np.float32), 1e-3)
        return replace(self, sigma=fft.irfft(waves, known.shape[2]) * known / np.sqrt(share))


def band_sigmas(sigma: Array, weight: Array, bands: Array) -> Array:
    """Return the (..., filters) S/N of the weighted mean flux, from values at (..., epochs)."""
    member = bands[:, None] == np.arange(bands.max() + 1)
    return (sigma * weight) @ member / np.sqrt(weight**2 @ member + 1e-30)


def combined_score(sigma: Array, weight: Array, bands: Array) -> Array:
    """Return the score of values at (..., epochs)."""
    return np.linalg.norm(band_sigmas(sigma, weight, bands).clip(0), axis=-1)


def score_as_sigma(score: Array | float, n_bands: int) -> Array:
    """Return the Gaussian σ that is as rare as a score. With one filter that is the score.

    In noise each filter is positive half of the time, so the score's square is a mixture of χ².
    """
    return np.asarray(score + np.interp(score, *_corrections(n_bands)))


@cache
def _corrections(n_bands: int) -> tuple[Array, Array]:
    levels, counts = np.linspace(0, 30, 301), np.arange(1, n_bands + 1)[:, None]
    tail = np.sum(stats.binom.pmf(counts, n_bands, 0.5) * stats.chi2.sf(levels**2, counts), axis=0)
    return levels, -special.ndtri(tail) - levels


@compiled(fastmath=True)
def _best_turned(
    sigma: Array, weight: Array, order: Array, ends: Array, rings: Array, angles: Array, stride: int
) -> tuple[Array, Array]:
    n_angles = sigma.shape[2]
    count = (n_angles + stride - 1) // stride
    best, which = np.zeros(count, np.float32), np.zeros(count, np.int32)
    sums, norms, squares = np.zeros((3, count), np.float32)
    for track in range(len(rings)):
        squares[:] = 0
        for position, k in enumerate(order):
            values, weights = sigma[k, rings[track, k]], weight[k, rings[track, k]]
            angle = np.uint32(angles[track, k])
            for j in range(count):
                sums[j] += values[angle] * weights[angle]
                norms[j] += weights[angle] * weights[angle]
                angle = np.uint32(angle + stride - n_angles * (angle + stride >= n_angles))
            if ends[position]:  # This filter's last epoch.
                for j in range(count):
                    squares[j] += max(sums[j], np.float32(0)) ** 2 / (norms[j] + np.float32(1e-20))
                    sums[j] = norms[j] = 0
        for j in range(count):
            if squares[j] > best[j]:
                best[j], which[j] = squares[j], track
    return np.sqrt(best), which
