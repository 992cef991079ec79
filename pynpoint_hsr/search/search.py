"""The detection statistic sᵀC⁻¹x over its error, from samples, a noise model and paths."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import fft

from ..core.geometry import central_window, polar_grid
from ..core.masks import smooth
from ..core.order import in_batches
from ..core.types import Array, Shape
from ..noise.interface import Filtered, Hints, NoiseModel, Samples
from ..noise.library import with_share
from ..noise.speckles import learn_noise
from ..parallel.execution import SERIAL, Execution, fill_in_blocks, locally
from ..sky.trajectories import match_psf
from .paths import Paths

# The map of variance is blurred by one FWHM for so many samples, more for fewer, within bounds.
# Tuned for depth.
_VARIANCE_BLURS_IN_FWHM, _SAMPLES_AT_ONE_FWHM = (0.5, 4.0), 24
# Fewer samples than this cannot improve on the variance that the noise model predicts. By
# judgement.
_FEWEST_TO_MEASURE = 12
# A source's noise is estimated from pixels up to this many FWHM further out. From the geometry: the
# predictors, and the reach of the filters.
_MARGIN = 6.0
# A source whose peak is this share of the noise passes the filter linearly. That is an S/N of about
# 1.
_FAINT = 0.05
_SAMPLES_PER_JOB = 16
#: Out to this many FWHM, where rings are short, the noise gets more realisations. By judgement.
NEAR_STAR = 5.0
# The repeating signs of the cosine modes in each such realisation. By judgement.
_FLIPS = ((1, 1, -1, -1), (1, -1, -1, 1))
# Fewer samples have too few modes for that. By judgement.
_FEWEST_TO_FLIP = 8


def with_flipped_modes(samples: Array, axis: int) -> Iterator[Array]:
    """Yield other realisations of the noise of samples that lie along an axis, if they are enough.

    The cosine modes in time are nearly independent, so flipping the signs of some leaves the
    variance as it is. Flipping every other one runs time backwards, which is the null check, so
    that is not among these.
    """
    if (count := samples.shape[axis]) >= _FEWEST_TO_FLIP:
        modes = np.moveaxis(fft.dct(samples, norm="ortho", axis=axis), axis, -1)
        for pattern in _FLIPS:
            signs = np.resize(np.array(pattern, np.float32), count)
            yield fft.idct(np.moveaxis(modes * signs, -1, axis), norm="ortho", axis=axis)


@dataclass(frozen=True)
class Matched:
    """Filtered images and signals, correlated with the PSF, and the images' variance."""

    images: Array
    signals: Sequence[Array]
    variance: Array
    filtered: Filtered

    @property
    def signal(self) -> Array:
        """The one signal."""
        (signal,) = self.signals
        return signal


@dataclass(frozen=True)
class Search:
    """Samples, their images less any known sources, their noise model and their paths.

    ``disk`` is that of `Prepared`, and ``library_share`` that of `with_share` in the noise model.
    """

    samples: Samples
    images: Array
    noise_model: NoiseModel
    paths: Paths
    execution: Execution
    disk: Array | None = None
    library_share: float = 1.0

    def __getstate__(self) -> dict[str, Any]:
        # It goes to workers and into checkpoints' keys, where its execution has no place.
        return vars(self) | {"execution": SERIAL}

    def with_spectrum(self, spectrum: Array) -> "Search":
        """Return the same search, for planets of another spectrum."""
        return replace(self, paths=replace(self.paths, spectrum=spectrum))

    def within(self, separation: float, margin: float = _MARGIN) -> "Search":
        """Return the search cropped to a separation, if that halves the work. Its units differ.

        ``margin`` is in FWHM.
        """
        reach = separation + margin * self.fwhm + self.paths.template.lobes
        window = central_window(self.shape, reach)
        images = self.images[:, window[0], window[1]]
        if images.size > self.images.size / 2:
            return self
        samples, execution = self.samples.cropped(window), locally(self.execution)
        inside = polar_grid(images.shape[1:])[0] <= reach  # The corners serve only as predictors.
        samples = replace(samples, wanted=samples.wanted & inside)
        model = with_share(learn_noise(samples, execution), self.library_share, samples, execution)
        disk = None if self.disk is None else self.disk[:, *window]
        paths = self.paths.cropped(window)
        paths = replace(paths, field=paths.field & inside)
        return Search(samples, images, model, paths, execution, disk, self.library_share)

    @property
    def shape(self) -> Shape:
        """(y, x) of the images and of all maps."""
        return self.paths.field.shape

    @property
    def fwhm(self) -> float:
        """The PSF's FWHM in pixels."""
        return self.paths.fwhm

    def faint_flux(self, separation: float, matched: Matched) -> float:
        """Return a flux far below the images' scatter at a separation, yet far above rounding."""
        radius = separation * self.paths.channels.zooms.mean()
        ring = np.abs(polar_grid(self.shape)[0] - radius) < self.fwhm
        return float(_FAINT * np.nanmedian(matched.filtered.scatter[ring]) * self.paths.unit_flux)

    def match(
        self, images: Array, *signals: Array, over_holes: bool = False, **hints: Any
    ) -> Matched:
        """Apply C⁻¹ to images and signals, then correlate with the PSF. See `Hints` for those.

        The result is zero on masked pixels. With ``over_holes`` it goes on smoothly across them,
        as the fit of a position needs.
        """
        filtered = self.noise_model.filter(
            [images, *signals], Hints(execution=self.execution, **hints)
        )
        data, *models = (self._match_psf(part, over_holes) for part in filtered.parts)
        return Matched(data, models, self.variance(data, filtered), filtered.emptied())

    def variance(self, matched_images: Array, filtered: Filtered) -> Array:
        """Return the (y, x) variance of one matched image: predicted, measured, or a mix."""
        count, usable, predicted = len(matched_images), self.paths.usable, np.ones(self.shape)
        if filtered.variance is not None:
            predicted = np.maximum(filtered.variance(self.paths.overlaps()), 1e-300)
            if self.predicts_variance(filtered):
                return predicted * usable
        own = np.tile(self.paths.weights > 0, len(self.paths.channels))
        if _FEWEST_TO_MEASURE <= own.sum() < count:  # Other stars have their noise in other places.
            matched_images, count = matched_images[own], int(own.sum())
        measured = np.einsum("tyx,tyx->yx", matched_images, matched_images) / count
        # Among few samples, a planet would raise the variance that it is measured against.
        blur = np.clip(_SAMPLES_AT_ONE_FWHM / count, *_VARIANCE_BLURS_IN_FWHM) * self.fwhm
        return smooth(measured / predicted, usable, blur) * predicted

    def predicts_variance(self, filtered: Filtered) -> bool:
        """Return whether the samples are so few that their variance is the noise model's alone."""
        return filtered.variance is not None and len(self.images) < _FEWEST_TO_MEASURE

    def statistic(self, images: Array, variance: Array, where: Array) -> Array:
        """Return the map of `statistic_at`, NaN outside ``where``."""
        y, x = np.nonzero(where)
        image = np.full(self.shape, np.nan)
        image[y, x] = self.statistic_at(images, variance, x, y)
        return image

    def statistic_at(
        self, images: Array, variance: Array, x: Array, y: Array, common_error: bool = False
    ) -> Array:
        """Return the sums of matched images along paths, each over its own or the mean error."""
        totals = self.paths.totals(variance, x, y)
        error = np.sqrt(totals.mean() if common_error else totals)
        sums = self.paths.shares @ self.channel_sums(images, x, y)
        return sums / np.where(error > 0, error, np.nan)

    def peak_near(self, matched: Matched, row: int, column: int) -> tuple[float, float, float]:
        """Return the x, y and height of the statistic's maximum within a pixel of a place."""
        dy, dx = np.mgrid[-4:5, -4:5].reshape(2, -1) / 4
        values = self.statistic_at(matched.images, matched.variance, column + dx, row + dy)
        k = np.argmax(np.nan_to_num(values, nan=-np.inf))
        return float(column + dx[k]), float(row + dy[k]), float(values[k])

    def channel_sums(self, images: Array, x: Array, y: Array) -> Array:
        """Return the (channels, positions) sums of matched images along paths."""
        own, n_channels = np.flatnonzero(self.paths.weights), len(self.paths.channels)
        size = _SAMPLES_PER_JOB * n_channels
        jobs = [(k, block) for k in range(n_channels) for block in in_batches(own, size)]

        def add_up(part: slice) -> Array:
            return np.array([self.paths.sums(images, x, y, *job) for job in jobs[part]])

        sums = np.empty((len(jobs), len(x)))
        fill_in_blocks(sums, add_up, self.execution, size * len(x) + 1)
        return sums.reshape(n_channels, len(jobs) // n_channels, -1).sum(axis=1)

    def noise_maps(self, matched: Matched, where: Array) -> list[Array]:
        """Return more realisations of the statistic's noise near the star."""
        own = np.flatnonzero(self.paths.weights)
        window = central_window(self.shape, (NEAR_STAR + 1) * self.fwhm)
        near = (where & (polar_grid(self.shape)[0] < NEAR_STAR * self.fwhm))[window]
        images = matched.images[:, window[0], window[1]].copy()
        by_channel = images.reshape(len(self.paths.channels), -1, *near.shape)
        y, x = np.nonzero(near)
        maps = []
        for flipped in with_flipped_modes(by_channel[:, own], axis=1):
            by_channel[:, own] = flipped
            image = np.full(self.shape, np.nan)
            image[window][y, x] = self.statistic_at(images, matched.variance[window], x, y)
            maps.append(image)
        return maps

    def _match_psf(self, images: Array, over_holes: bool) -> Array:
        template, usable = self.paths.template, self.paths.usable

        def match(block: slice) -> Array:
            if over_holes:
                return match_psf(images[block] * usable, template.kernel)
            return match_psf(images[block], template.kernel) * usable

        return fill_in_blocks(images, match, self.execution, images[0].size // 4)
