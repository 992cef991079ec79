"""The detection statistic sᵀC⁻¹x over its error, from samples, a noise model and paths."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy import fft

from ..core.few import FEW_FRAMES, FEW_SAMPLES
from ..core.geometry import central_window, polar_grid
from ..core.masks import smooth
from ..core.types import Array, Shape
from ..matching.fit import Filter, Fit, Response, fit_sources
from ..matching.paths import Paths
from ..matching.trajectories import match_psf
from ..noise.interface import Filtered, Focus, Hints, NoiseModel, Samples
from ..noise.library import with_share
from ..noise.speckles import learn_noise
from ..parallel.execution import SERIAL, Execution, fill_in_blocks, locally
from ..sky.imaging import NO_WEIGHT
from ..sky.source import Sky, Source

# With this many samples the map of variance is blurred by one FWHM, and with fewer by more,
_SAMPLES_AT_ONE_FWHM = 24
# within these bounds. Both are tuned for depth.
_VARIANCE_BLURS_IN_FWHM = (0.5, 4.0)
# A source's noise is estimated from pixels up to this many FWHM further out. From the geometry: the
# predictors, and the reach of the filters.
_MARGIN = 6.0
# A source whose peak is this share of the noise passes the filter linearly. That is an S/N of about
# 1.
_FAINT = 0.05
# A spectrum that is only to be subtracted is fitted in this many pieces. By judgement.
_PIECES = 6
#: Out to this many FWHM, where rings are short, the noise gets more realisations. By judgement.
NEAR_STAR = 5.0
# The repeating signs of the cosine modes in each such realisation. By judgement.
_FLIPS = ((1, 1, -1, -1), (1, -1, -1, 1))


def with_flipped_modes(samples: Array, axis: int) -> Iterator[Array]:
    """Yield other realisations of the noise of samples that lie along an axis, if they are enough.

    The cosine modes in time are nearly independent, so flipping the signs of some leaves the
    variance as it is. Flipping every other one runs time backwards, which is the null check, so
    that is not among these.
    """
    if (count := samples.shape[axis]) >= FEW_FRAMES:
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
        """The one signal, or zeros if there is none."""
        return self.signals[0] if self.signals else np.zeros_like(self.images)


@dataclass(frozen=True)
class Search:
    """Samples, their ``images`` less the ``sky`` that is known, their noise model and their paths.

    ``disk`` is that of `Frames`, and ``library_share`` that of `with_share` in the noise model.
    ``scatter`` is the statistic's noise at each whole pixel of separation, once that is measured.
    """

    samples: Samples
    images: Array
    noise_model: NoiseModel
    paths: Paths
    execution: Execution
    disk: Array | None = None
    library_share: float = 1.0
    sky: Sky = field(default_factory=Sky)
    scatter: Array = field(default_factory=lambda: np.ones(1))

    def __getstate__(self) -> dict[str, Any]:
        # It goes to workers and into checkpoints' keys, where its execution has no place.
        return vars(self) | {"execution": SERIAL}

    def with_spectrum(self, spectrum: Array) -> "Search":
        """Return the same search, for planets of another spectrum."""
        return replace(self, paths=replace(self.paths, spectrum=spectrum))

    @property
    def tested(self) -> list[Source]:
        """The sources of the sky that lie at, or next to, positions that the search covers."""
        return list(filter(self.paths.tests, self.sky.sources))

    @property
    def untested(self) -> list[Source]:
        """The other sources of the sky: beyond the frames' edge or the region, or on the star."""
        tested = self.tested
        return [source for source in self.sky.sources if source not in tested]

    def with_sky(self, sky: Sky) -> "Search":
        """Return the search with another sky taken out of its images, in place of its own."""
        old, new = self.sky.sources, sky.sources
        back = [source for source in old if source not in new]
        out = [source._replace(flux=-source.flux) for source in new if source not in old]
        return replace(self.adding(back + out), sky=sky)

    def with_scatter(self, noise: Array) -> "Search":
        """Return the search once a map of the statistic's noise is known, NaN where untested."""
        if not (known := noise > 0).any():
            return self
        rings = np.rint(polar_grid(self.shape)[0][known]).astype(int)
        held = np.unique(rings)
        means = np.bincount(rings, noise[known])[held] / np.bincount(rings)[held]
        return replace(self, scatter=np.interp(np.arange(held[-1] + 1), held, means))

    def adding(self, sources: Sequence[Source], factor: float = 1.0) -> "Search":
        """Return the search with ``factor`` times the light of some sources added to its images."""
        if not sources:
            return self
        light = self.paths.signal(source._replace(flux=factor * source.flux) for source in sources)
        return replace(self, images=np.add(light, self.images, out=light))

    def fit(
        self,
        starts: Sequence[Source],
        like: Filtered | None = None,
        own_spectra: bool = False,
        fit_smear: bool = True,
    ) -> Fit:
        """Fit sources that are in the images, with the noise learnt anew from what they leave.

        ``like`` is a result for nearly the same images. ``own_spectra`` are piecewise linear.
        """
        if not starts:
            return Fit(Sky(), np.empty(0), np.empty(0))
        farthest, zooms = max(start.separation for start in starts), self.paths.channels.zooms
        part = self.within(farthest)
        # The filter is quicker if it need only keep smooth spectra, each a sum of a few pieces. But
        # a pixel sees a source only in the channels in which that passes it. So each FWHM that the
        # source moves with the wavelength takes one more piece.
        shift = farthest * np.ptp(zooms) / self.paths.template.fwhm
        pieces, spectra = _pieces(zooms, _PIECES + math.ceil(shift)), None
        if len(pieces) <= len(zooms) / 2:
            spectra = np.vstack([pieces, pieces * self.paths.spectrum / self.paths.spectrum.max()])
        respond = part.filter_for_fit(
            starts, like if part is self and spectra is None else None, spectra
        )
        basis = _pieces(zooms, _PIECES) if own_spectra and len(zooms) > 1 else None
        if basis is not None and len(zooms) > _PIECES and np.ptp(self.paths.spectrum):
            basis = np.vstack([basis, self.paths.spectrum])  # It may be a line, which they miss.
        return fit_sources(part.paths, respond, starts, basis, fit_smear)

    def filter_for_fit(
        self, starts: Sequence[Source], like: Filtered | None = None, spectra: Array | None = None
    ) -> Filter:
        """Return the filter along the sources' paths, in which no pixel on them is a predictor."""
        focus, first = Focus(self.paths.distance(starts), keep_flux=True, spectra=spectra), like
        # Filtered samples are not independent, so their variances overstate that of a path's sum.
        separation = polar_grid(self.paths.shape)[0] / self.paths.channels.zooms.mean()
        scatter = np.interp(separation, np.arange(len(self.scatter)), self.scatter)

        def respond(sources: Sequence[Source], signals: Iterable[Array], anew: bool) -> Response:
            nonlocal like, first
            # The first call may use what the caller has learnt of the noise, even if ``anew``.
            rest = self.adding([source for source in sources if source.flux], -1).images
            like, first = first if anew else like, None
            matched = self.match(rest, *signals, over_holes=True, focus=focus, like=like)
            like = matched.filtered
            return Response(matched.images, matched.signals, matched.variance * scatter**2)

        return respond

    def within(self, separation: float, margin: float = _MARGIN) -> "Search":
        """Return the search cropped to a separation, if that halves the work.

        Its noise model is learnt anew, so its statistic has another scale. ``margin`` is in FWHM.
        """
        reach = separation + margin * self.fwhm + self.paths.template.lobes
        window = central_window(self.paths.shape, reach)
        images = self.images[:, window[0], window[1]]
        if images.size > self.images.size / 2:
            return self
        samples, execution = self.samples.cropped(window), locally(self.execution)
        inside = polar_grid(images.shape[1:])[0] <= reach  # The corners serve only as predictors.
        samples = replace(samples, wanted=samples.wanted & inside)
        model = with_share(learn_noise(samples, execution), self.library_share, samples, execution)
        disk = None if self.disk is None else self.disk[:, *window]
        paths = self.paths.cropped(inside.shape)
        paths = replace(paths, field=paths.field & (polar_grid(paths.field.shape)[0] <= reach))

        return replace(
            self,
            samples=samples,
            images=images,
            noise_model=model,
            paths=paths,
            execution=execution,
            disk=disk,
        )

    @property
    def shape(self) -> Shape:
        """(y, x) of the maps."""
        return self.paths.field.shape

    @property
    def fwhm(self) -> float:
        """The PSF's FWHM in pixels."""
        return self.paths.fwhm

    def faint_flux(self, separation: float, matched: Matched) -> float:
        """Return a flux far below the images' scatter at a separation, yet far above rounding."""
        radius = separation * self.paths.channels.zooms.mean()
        ring = np.abs(polar_grid(self.paths.shape)[0] - radius) < self.fwhm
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
        data, *models = (
            self._match_psf(self.paths.lose_light(part, NO_WEIGHT), over_holes)
            for part in filtered.parts
        )
        return Matched(data, models, self.variance(data, filtered), filtered.emptied())

    def variance(self, matched_images: Array, filtered: Filtered) -> Array:
        """Return the (y, x) variance of one matched image: predicted, measured, or a mix."""
        count, usable, predicted = len(matched_images), self.paths.usable, np.ones(self.paths.shape)
        if filtered.variance is not None:
            predicted = np.maximum(filtered.variance(self.paths.overlaps()), 1e-300)
            if self.predicts_variance(filtered):
                return predicted * usable
        own = self.paths.shows_sky
        if FEW_SAMPLES <= own.sum() < count:  # Other stars have their noise in other places.
            matched_images, count = matched_images[own], int(own.sum())
        measured = np.einsum("tyx,tyx->yx", matched_images, matched_images) / count
        # Among few samples, a planet would raise the variance that it is measured against.
        blur = np.clip(_SAMPLES_AT_ONE_FWHM / count, *_VARIANCE_BLURS_IN_FWHM) * self.fwhm
        return smooth(measured / predicted, usable, blur) * predicted

    def predicts_variance(self, filtered: Filtered) -> bool:
        """Return whether the samples are so few that their variance is the noise model's alone."""
        return filtered.variance is not None and len(self.images) < FEW_SAMPLES

    def statistic(self, images: Array, variance: Array, where: Array) -> Array:
        """Return the map of `statistic_at`, NaN outside ``where``."""
        y, x = np.nonzero(where)
        image = np.full(self.shape, np.nan)
        image[y, x] = self.statistic_at(images, variance, x, y)
        return image

    def statistic_at(self, images: Array, variance: Array, x: Array, y: Array) -> Array:
        """Return the sums of matched images along paths, over their errors."""
        error = np.sqrt(self.paths.totals(variance, x, y))
        sums = self.paths.shares @ self.paths.sums(images, x, y, self.execution)
        return sums / np.where(error > 0, error, np.nan)

    def peak_near(self, matched: Matched, row: int, column: int) -> tuple[float, float, float]:
        """Return the x, y and height of the statistic's maximum within a pixel of a place."""
        dy, dx = np.mgrid[-4:5, -4:5].reshape(2, -1) / 4
        values = self.statistic_at(matched.images, matched.variance, column + dx, row + dy)
        k = np.argmax(np.nan_to_num(values, nan=-np.inf))
        return float(column + dx[k]), float(row + dy[k]), float(values[k])

    def noise_maps(self, matched: Matched, where: Array) -> list[Array]:
        """Return more realisations of the statistic's noise near the star."""
        own, paths = np.flatnonzero(self.paths.weights), self.paths
        images = matched.images[:, *central_window(paths.shape, (NEAR_STAR + 1) * self.fwhm)].copy()
        by_channel = images.reshape(len(paths.channels), -1, *images.shape[1:])
        near, maps = where & (polar_grid(self.shape)[0] < NEAR_STAR * self.fwhm), []
        for flipped in with_flipped_modes(by_channel[:, own], axis=1):
            by_channel[:, own] = flipped
            maps.append(self.statistic(images, matched.variance, near))
        return maps

    def _match_psf(self, images: Array, over_holes: bool) -> Array:
        template, usable = self.paths.template, self.paths.usable

        def match(block: slice) -> Array:
            if over_holes:
                return match_psf(images[block] * usable, template.kernel)
            return match_psf(images[block], template.kernel) * usable

        return fill_in_blocks(images, match, self.execution, images[0].size // 4)


def _pieces(zooms: Array, count: int) -> Array:
    """Return the (pieces, channels) triangles that add up to a piecewise linear spectrum."""
    ranks = np.argsort(np.argsort(zooms))
    knots = np.linspace(0, ranks.max(), min(len(ranks), count))
    return np.array([np.interp(ranks, knots, own) for own in np.eye(len(knots))])
