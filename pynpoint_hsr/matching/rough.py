"""A rough sky: the sources that plain least squares finds in a few frames, as they were read.

The star's shifts, the references' fluxes and the noise are all learnt from the frames, and a
source that outshines the speckles would mislead each. So it is taken out first, by a fit that
assumes only that the noise is even round each ring. The search fits it again under its own model.
"""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from itertools import compress

import numpy as np
from scipy import ndimage

from ..core.geometry import central_window, crop_to, pad_to, polar_grid
from ..core.profiles import by_ring
from ..core.quantiles import MAD_TO_SIGMA
from ..core.types import Array
from ..sky.imaging import Imaging
from ..sky.source import Sky, Source
from .fit import Filter, Fit, Response, fit_sources, likeliest_core
from .groups import clear_peaks
from .paths import Paths
from .significance import GUARD, highest_nearby, robust_noise
from .trajectories import match_psf

#: This many frames, spread over the angles, show a bright source well enough.
ROUGH_FRAMES = 12
# A peak of this S/N is fitted. A bright source may stand no higher, since it raises the noise.
_TRIED_FROM_SNR = 7.0
# It is kept if it has this S/N once it is subtracted. Speckles reach about 8.
_KEPT_FROM_SNR = 12.0
# The wings of one whose core is saturated need only this S/N.
_KEPT_BY_WINGS_SNR = 3.0
# Both are decided after this many steps of the fit. What is no point source would take many more.
_STEPS_TO_TRY = 3
# The σ of the blur that is taken off the frames, since the star's halo is mostly smooth.
_HALO_BLUR_IN_FWHM = 0.5
# A star is sought this far beyond the frames' edge, from where its rings reach in.
_OUTSIDE_IN_FWHM = 3.0
# A position is tried if this share of the PSF's squares lies on data, as its third ring holds.
_LEAST_COVERAGE = 3e-6
# The angles have the wrong sign if negated ones give a peak that is this many times as high.
_BY_RIGHT_SIGN = 1.15
# A steady source leaves changes along its path of under this share of its own power.
_MOST_CHANGE = 0.1
#: Subtracting a source of the rough sky may leave this share of it.
ROUGH_ERROR = 0.05


def spread_frames(parang: Array) -> Array:
    """Return the rising numbers of the frames for a rough sky."""
    ranks = np.linspace(0, len(parang) - 1, min(len(parang), ROUGH_FRAMES)).round().astype(int)
    return np.sort(np.argsort(parang, kind="stable")[ranks])


def rough_sky(frames: Array, imaging: Imaging, references: Sequence[Array] = ()) -> Sky | None:
    """Return the sources that stand far out of a few frames of one channel.

    ``references`` are images of other stars, whose light is no part of the sky. The result is None
    if the brightest source adds up better with the angles negated.
    """
    plain = PlainFilter(frames, imaging, references)
    paths = plain.paths
    known: list[Source] = []
    allowed = polar_grid(paths.field.shape)[0] >= paths.fwhm
    while starts := plain.peaks(allowed):
        if not known and plain.prefers_negated(allowed):
            return None
        allowed &= ~paths.near(starts, GUARD)
        plain.subtract(tried := plain.fit([*known, *starts], _STEPS_TO_TRY).sky.sources)
        real = _real(plain.fit(tried, most_steps=1), paths)  # now that the noise is without them
        if len(real) <= len(known):
            break
        if len(known := real) < len(tried):
            plain.subtract(known)
    return plain.fit(known).sky


def _real(fit: Fit, paths: Paths) -> list[Source]:
    """Return the sources that are clear, and have not drifted onto the star or an earlier one."""
    kept: list[Source] = []
    for source, snr in zip(fit.sky.sources, fit.snr, strict=True):
        least = _KEPT_BY_WINGS_SNR if paths.loses_core(source) else _KEPT_FROM_SNR
        if snr > least and min(map(source.distance, [Source(0, 0), *kept])) > paths.fwhm / 2:
            kept.append(source)
    return kept


class PlainFilter:
    """Weighs high-passed frames by the noise of each ring, and correlates them with the PSF.

    The frames' changes and their mean have a noise each. That of the mean is the star's pattern, so
    a source that moves little shows only if it outshines that.
    """

    def __init__(self, frames: Array, imaging: Imaging, references: Sequence[Array] = ()) -> None:
        fwhm, template = imaging.template.fwhm, imaging.template
        margin = int(_OUTSIDE_IN_FWHM * fwhm + template.lobes)
        usable, filled = (np.pad(mask, margin) for mask in (imaging.usable, imaging.interpolated))
        frames = frames - np.median(frames[:, ::4, ::4], axis=(1, 2), keepdims=True)
        unit = float(np.abs(frames).mean()) or 1.0
        self.paths = Paths.over(replace(imaging, usable=usable, interpolated=filled, unit=unit))
        self._frames = pad_to(frames / unit, self.paths.shape).astype(np.float32)
        offsets = polar_grid((2 * int(3 * _HALO_BLUR_IN_FWHM * fwhm) + 1,) * 2)[0]
        blur = np.exp(-0.5 * (offsets / (_HALO_BLUR_IN_FWHM * fwhm)) ** 2)
        self._blur = (blur / blur.sum()).astype(np.float32)
        inside = match_psf(self.paths.usable[None].astype(np.float32), self._blur)[0]
        self._inside = np.where(self.paths.usable, inside, np.inf)
        self._kernel = template.tapered(margin + 2 * fwhm)  # It holds the rings that reach in.
        self._of_references = [self._pattern_of(image) for image in references]
        # The share of a source's image that lies on data, as its mean along each position's path.
        seen = match_psf(self.paths.usable[None].astype(np.float32), self._kernel**2)[0]
        self._seen = np.maximum(seen / seen.max(), _LEAST_COVERAGE / 10)
        y, x = np.indices(self.paths.field.shape).reshape(2, -1)
        coverage = self.paths.totals(self._seen, x, y).reshape(self.paths.field.shape)
        self._coverage = coverage / coverage.max()
        self.subtract(())

    def subtract(self, sources: Sequence[Source]) -> None:
        """Learn the noise from the frames less these sources, and search those."""
        paths, usable, count = self.paths, self.paths.usable, len(self._frames)
        left = self._high_passed(self._domed(self._frames - paths.signal(sources)))
        mean = left.mean(axis=0)
        changes = np.mean((left - mean) ** 2, axis=0) * count / max(count - 1, 1)
        changes, pattern = (self._ring_variance(squares) for squares in (changes, mean**2))
        self._changes = pad_to(changes, paths.field.shape, changes[0, 0])
        # Diffraction and most speckles have a twin across the star, and show in the references.
        peaks = highest_nearby(mean**2, paths.fwhm)[::-1, ::-1]
        for other in self._of_references:
            peaks = np.maximum(
                peaks, other * np.median((pattern / self._ring_variance(other))[usable])
            )
        self._weights = np.array([1 / changes, 1 / (count * np.maximum(pattern, peaks))]) * usable
        self._weights = (self._weights / self._weights[1].max()).astype(np.float32)
        self._left = self._matched(left)
        self._statistic = self._summed(self._left, paths)
        self._noise = robust_noise(self._statistic, self._coverage > 0.5, paths.fwhm)
        self._sources = sources

    def _snr(self) -> Array:
        """Return the map of S/N. A peak must also exceed what a subtracted source may leave."""
        noise, paths = self._noise, self.paths
        if self._sources:
            light = paths.without_losses().signal(self._sources)
            own = self._summed(self._matched(self._high_passed(light)), paths)
            # The error is one of flux, which each ring's weight turns into the statistic.
            left = highest_nearby(own * self._changes, 4 * paths.fwhm) / self._changes
            noise = np.hypot(noise, ROUGH_ERROR * left / _TRIED_FROM_SNR)
        return self._statistic / noise

    def steady(self, sky: Sky) -> Sky:
        """Return the sky without what is no point source, or is not in all frames.

        Subtracting that would dig a hole in the star's pattern, which the noise model would learn.
        """
        paths, sources = self.paths, sky.sources
        while sources:
            x, y = np.transpose([source.xy(paths.field.shape) for source in sources])
            light = paths.without_losses().signal(sources)  # with a saturated core
            left = paths.level_lost(self._frames - paths.signal(sources))
            changes, own = (
                np.sum(
                    paths.values(match_psf(self._high_passed(part), self._kernel), x, y)[0] ** 2, 0
                )
                for part in (left - left.mean(axis=0), light)
            )
            if (real := changes < _MOST_CHANGE * own).all():
                break
            sources = tuple(compress(sources, real))
        return replace(sky, sources=sources)

    def prefers_negated(self, where: Array) -> bool:
        """Return whether negated angles give a clearly higher peak."""
        # Each position keeps its place in the middle frame, and so its coverage.
        negated = replace(self.paths, parang=2 * self.paths.parang.mean() - self.paths.parang)
        given, other = (
            np.nanmax((own / self._noise)[where])
            for own in (self._statistic, self._summed(self._left, negated))
        )
        return bool(other > _BY_RIGHT_SIGN * given)

    def _summed(self, matched: Array, paths: Paths) -> Array:
        """Return the map of the sums along paths, over the error that their coverage gives."""
        sums, (y, x) = (
            np.full(paths.field.shape, np.nan),
            np.nonzero(self._coverage > _LEAST_COVERAGE),
        )
        sums[y, x] = paths.sums(matched, x, y)[0] / np.sqrt(self._coverage[y, x])
        return sums

    def fit(self, starts: Sequence[Source], most_steps: int | None = None) -> Fit:
        """Fit sources, in no more of the frames than holds them."""
        reach = max((source.separation for source in starts), default=0) + len(self._kernel) / 2
        frames = self._frames[:, *central_window(self.paths.shape, reach)]
        paths = self.paths.cropped(frames.shape[1:])
        return fit_sources(paths, self._filter(frames, paths), starts, most_steps=most_steps)

    def peaks(self, allowed: Array) -> list[Source]:
        """Return the places of sources that are worth a fit."""
        paths, snr = self.paths, self._snr()
        found = clear_peaks(paths, snr, _TRIED_FROM_SNR, allowed, len(paths.template.image) / 2)
        if not found:
            return []
        respond, snr = (
            self._filter(self._frames - paths.signal(self._sources), paths),
            snr * allowed,
        )
        return [likeliest_core(paths, lambda _: respond, own, snr) for own in found]

    def _filter(self, frames: Array, paths: Paths) -> Filter:
        variance = crop_to(self._noise, paths.shape) ** 2 * crop_to(self._seen, paths.shape)

        def respond(sources: Sequence[Source], signals: Iterable[Array], _: bool) -> Response:
            parts = map(paths.level_lost, (frames - paths.signal(sources), *signals))
            images, *filtered = (self._matched(self._high_passed(part), paths) for part in parts)
            return Response(images, filtered, variance / np.sum(paths.weights**2))

        return respond

    def _domed(self, images: Array) -> Array:
        """Fill the lost values with a dome, so that a saturated source peaks in its middle."""
        if not len(self.paths.lost) or not (lost := self.paths.wholly_lost()).any():
            return images
        for image, hole in zip(images, lost, strict=True):
            depth, rim = ndimage.distance_transform_edt(hole, return_indices=True)
            image[:] = image[*rim] * (1 + depth)
        return images

    def _high_passed(self, images: Array) -> Array:
        usable, inside = (
            crop_to(own, images.shape[1:]) for own in (self.paths.usable, self._inside)
        )
        images = images * usable
        return images - match_psf(images, self._blur) / inside

    def _matched(self, images: Array, paths: Paths | None = None) -> Array:
        of_changes, of_mean = crop_to(self._weights, images.shape[1:])
        mean = images.mean(axis=0)
        weighted = (images - mean) * of_changes + mean * of_mean
        weighted = paths.lose_light(weighted) if paths else weighted
        # The transpose of the high-pass makes this a least-squares fit, also at the data's edge.
        usable, inside = (crop_to(own, mean.shape) for own in (self.paths.usable, self._inside))
        weighted = (weighted - match_psf(weighted / inside, self._blur)) * usable
        return match_psf(weighted, self._kernel)

    def _ring_variance(self, squares: Array) -> Array:
        """Return each ring's variance from the median of its squares, which sources leave alone."""
        fwhm, usable = self.paths.fwhm, self.paths.usable
        variance = MAD_TO_SIGMA**2 * by_ring(np.median, squares, usable, width=fwhm / 2, reach=fwhm)
        return np.maximum(variance, 1e-12)

    def _pattern_of(self, image: Array) -> Array:
        """Return the highest square of a reference's high-passed image round each pixel."""
        places = (np.indices(self.paths.shape).T + np.subtract(image.shape, self.paths.shape) / 2).T
        image = ndimage.map_coordinates(image - np.median(image), places, order=1, mode="nearest")
        detail = self._high_passed(image[None] / (np.abs(image).mean() or 1.0))[0]
        return highest_nearby(detail**2, 2 * self.paths.fwhm)
