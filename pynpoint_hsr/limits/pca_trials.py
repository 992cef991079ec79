"""The significance that PCA at its best would give to a fake planet, by the search's own test."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from scipy import ndimage

from ..core.geometry import GOLDEN_ANGLE, polar_grid, to_xy
from ..core.masks import annulus
from ..core.profiles import by_ring
from ..core.types import Array
from ..frames.frames import Frames
from ..matching.significance import GUARD, gaussian_sigma, ring_noise, student_level
from ..matching.trajectories import path_sums
from ..psf.template import Template, stamp_planet
from ..search.screening import bins_of, stack_members
from ..search.search import NEAR_STAR, with_flipped_modes
from ..sky.imaging import Channels
from ..sky.source import Source
from ..two_stage.source_fit import high_pass, high_pass_psf
from .crossing import search_crossing
from .search_trials import needed_rise, read_map
from .stacked_pca import Library, StackedFrames, Trial

#: The numbers of components that are tried.
NUMBERS = (0, 1, 2, 3, 5, 7, 10, 15, 20, 30, 50, 75, 110, 160)
# The modes that are kept of the variation within the stacks, per component that may be subtracted.
_MODES_PER_COMPONENT = 1.5
# Observers often band-pass the frames first. That takes a blur of this σ off them.
_HIGH_PASS_IN_FWHM = 1.0
# The band-pass then blurs them by this σ, against the noise of single pixels.
_LOW_PASS_IN_FWHM = 0.2
# The σ by which they may smooth the derotated image.
_SMOOTHING_IN_FWHM = 0.25
# Within this radius the star, or what a mask leaves of it, would only take up components.
_CORE_IN_FWHM = 0.6
# The radial profile of the residuals is smoothed by a Gaussian of this σ.
_PROFILE_IN_FWHM = 0.5
# The best variant is chosen on this many planets per ring.
_PLANETS_TO_CHOOSE = 3
# A variant must also detect planets this many times as bright as its limit.
_BRIGHTER = 1.5
# Those brighter planets must pass the threshold by this factor.
_SPARE = 1.1
# At each angle, a planet of one of these multiples of the limit's flux must be detected.
_TRIED = (1.5, 2.5, 1.0)
# A position is tested if its path lies on data for this share of the time.
_LEAST_COVERAGE = 0.5


class Variant(NamedTuple):
    """One way to run PCA. ``library`` is "target", "references" or "both"."""

    high_pass: bool
    library: str
    smoothed: bool
    number: int


@dataclass(frozen=True)
class _Test:
    """A variant's maps without a planet: its image, the noise, and that noise's freedom."""

    image: Array
    noise: Array
    dof: Array


class PCATrials:
    """Full-frame PCA of the region's pixels, and the mean of the derotated residuals.

    Each of the ``radii``, in pixels, gets the variant that reaches the threshold with the faintest
    planets, and does so at all ``angles``. With ``numbers`` of components it is PynPoint's PCA,
    of the references if there are any, and only the number and the smoothing are chosen.
    """

    def __init__(
        self,
        observation: Frames,
        references: Array | None,
        radii: Array,
        angles: Array,
        threshold: float,
        numbers: Sequence[int] = (),
    ) -> None:
        if not numbers:
            observation = _with_best_region(observation)
        region, frames = observation.region, observation.target
        members = stack_members(observation.parang, np.degrees(1 / observation.settings.roi[1]))
        self._stacks, self._shares = _empty_stacks(observation, members)
        self._region = region
        self._tested = _tested_positions(self._stacks, self._shares)
        others = frames[:0] if references is None else references
        n_kept = int(_MODES_PER_COMPONENT * max(*numbers, *NUMBERS))
        self._frames, self._templates = {}, {}
        for filtered in (False,) if numbers else (False, True):
            target, stars = (self._filtered(cube, filtered)[:, region] for cube in (frames, others))
            self._frames[filtered] = StackedFrames.of(target, members, stars, n_kept)
            self._templates[filtered] = self._template(filtered)
        # Reading an image at a place is the transpose of drawing the smoothing kernel there.
        point = np.pad([[1.0]], int(observation.fwhm) + 4)
        kernels = (self._smoothed(point, smoothed) for smoothed in (False, True))
        self._kernels = [Template.from_image(kernel, observation.fwhm) for kernel in kernels]
        self._libraries = _libraries(len(frames), len(others), int(region.sum()), numbers)
        noises = dict(self._ring_noises(radii))
        # The degrees of freedom follow from the ring's length, and hardly from the variant.
        levels = student_level(
            self._ring_means(self._test(next(iter(noises))).dof, radii), threshold
        )
        self.chosen: dict[float, Variant] = {}
        self._typical_fluxes: dict[float, float] = {}
        self._tests: dict[Variant, _Test] = {}
        for k, (radius, level) in enumerate(zip(radii, levels, strict=True)):
            on_ring = {variant: noise[k] for variant, noise in noises.items()}
            self._choose(radius, angles, on_ring, level, threshold)

    def _choose(
        self,
        radius: float,
        angles: Array,
        noises: dict[Variant, float],
        level: float,
        threshold: float,
    ) -> None:
        """Take the best variant that detects a planet at every angle, even on the worst noise."""
        while noises:
            best, flux = self._best(radius, noises, level)
            self.chosen[radius], self._typical_fluxes[radius] = best, flux
            if best not in self._tests:
                self._tests[best] = self._test(best)
            if not any(
                all(self.sigma(radius, angle, factor * flux) < threshold for factor in _TRIED)
                for angle in angles
            ):
                return
            # With that library, as many components or more absorb the planets that it would take.
            noises = {
                v: noise
                for v, noise in noises.items()
                if v.library != best.library or v.number < best.number
            }

    def typical_flux(self, separation: float) -> float:
        """Return a flux near the limit at one of the radii."""
        return self._typical_fluxes[separation]

    def rough_rings(self, radii: Array, angles: Array, threshold: float) -> Array:
        """Return the (radii, angles) limits in magnitudes, but for a constant on each ring."""
        rings = []
        for radius in radii:
            image, noise, dof = self._without_planet(radius, angles)
            rings.append(noise * needed_rise(image / noise, dof, threshold))
        return -2.5 * np.log10(rings)

    def sigma(self, separation: float, angle: float, flux: float) -> float:
        """Return the σ at the place of a planet of ``flux`` times the PSF; NaN without a test."""
        return self.recover(separation, angle, flux)[0]

    def recover(self, separation: float, angle: float, flux: float) -> tuple[float, float]:
        """Return `sigma`, and the share of the flux that comes back."""
        variant = self.chosen[separation]
        before, noise, dof = self._without_planet(separation, np.array([angle]))
        if np.isnan(noise[0]):
            return np.nan, np.nan
        trial = self._trial(Source(separation, angle), variant.high_pass)
        library = self._library(variant.high_pass, variant.library)
        lit, dark = (trial.readings(library, [variant.number], f) for f in (flux, 0.0))
        added, whole = (pair[int(variant.smoothed)].item() for pair in (lit - dark, trial.whole))
        sigma = gaussian_sigma((before + added) / noise, dof)[0]
        return float(sigma), added / (flux * whole) if flux * whole else np.nan

    def _without_planet(self, radius: float, angles: Array) -> tuple[Array, ...]:
        """Return the chosen variant's image, noise and degrees of freedom at places on a ring."""
        test = self._tests[self.chosen[radius]]
        x, y = to_xy(radius, angles, self._tested.shape)
        return tuple(read_map(part, x, y) for part in (test.image, test.noise, test.dof))

    def _best(
        self, radius: float, noises: dict[Variant, float], level: float
    ) -> tuple[Variant, float]:
        """Return the variant that first lifts planets to ``level`` times its noise, and that flux.

        What the noise happens to add at the planets' places does not count. Many components absorb
        a bright planet, and give no limit: a variant must also show somewhat brighter ones.
        """
        angles = GOLDEN_ANGLE * radius + np.arange(0, 360, 360 / _PLANETS_TO_CHOOSE)
        trials = {
            filtered: [self._trial(Source(radius, a), filtered) for a in angles]
            for filtered in self._frames
        }
        wholes = {
            filtered: np.mean([trial.whole for trial in trials[filtered]], axis=0)
            for filtered in trials
        }
        if not (np.isfinite(level) and np.min(list(wholes.values())) > 0):
            return next(iter(noises)), 1.0

        def readings(flux: float) -> dict[Variant, Array]:
            found = {}
            for filtered, (name, numbers) in product(trials, self._libraries.items()):
                library = self._library(filtered, name)
                each = np.array([one.readings(library, numbers, flux) for one in trials[filtered]])
                for smoothed, (k, number) in product((False, True), enumerate(numbers)):
                    found[Variant(filtered, name, smoothed, number)] = each[:, int(smoothed), k]
            return found

        dark, winners = readings(0.0), []

        def share_of_level(magnitude: float) -> float:
            lit, brighter = (readings(k * 10 ** (-0.4 * magnitude)) for k in (1, _BRIGHTER))
            ratios = {
                v: min(np.mean(lit[v] - dark[v]), np.min(brighter[v] - dark[v]) / _SPARE) / noise
                for v, noise in noises.items()
            }
            winners.append(max(ratios, key=ratios.__getitem__))
            return float(ratios[winners[-1]] / level)

        fluxes = [level * noises[v] / wholes[v.high_pass][int(v.smoothed)] for v in noises]
        guess = -2.5 * np.log10(2 * np.median(fluxes))
        limit = search_crossing(share_of_level, guess, 1.0, (guess - 8, guess + 6), True)
        return winners[-1], float(10 ** (-0.4 * (limit if np.isfinite(limit) else guess)))

    def _trial(self, planet: Source, filtered: bool) -> Trial:
        """Put a planet into the stacks, and read the derotated image there, sharp and smoothed."""
        stacks, seen = self._stacks, Channels.single(self._templates[filtered])
        signal = replace(stacks.imaging, channels=seen).render([planet._replace(smear=1.0)])[0]
        weights: Any = np.zeros((2, *signal.shape), np.float32)
        for images, kernel in zip(weights, self._kernels, strict=True):
            stamp_planet(images, kernel, stacks.parang, *planet[:2], self._shares)
        lit = signal.any(axis=0) & self._region
        near = np.flatnonzero(lit)
        signal, *weights = (own.reshape(len(own), -1).take(near, 1) for own in (signal, *weights))
        pixels = np.flatnonzero(lit[self._region])
        return self._frames[filtered].with_signal(pixels, signal, np.array(weights))

    def _ring_noises(self, radii: Array) -> Iterator[tuple[Variant, Array]]:
        """Yield every variant's noise at the radii: the mean round the ring of that of `_test`."""
        for filtered, (name, numbers) in product(self._frames, self._libraries.items()):
            residuals = self._frames[filtered].residuals(self._library(filtered, name), numbers)
            for number, left in zip(numbers, residuals, strict=True):
                sharp, profile = self._derotated(left, self._tested), self._profile(left)
                scales = self._ring_means(profile, radii)
                for smoothed in (False, True):
                    squares = (self._smoothed(sharp, smoothed) / profile) ** 2
                    noise = scales * np.sqrt(self._ring_means(squares, radii, GUARD))
                    yield Variant(filtered, name, smoothed, number), noise

    def _test(self, variant: Variant) -> _Test:
        """Measure a variant's noise as the search does, with more realisations near the star."""
        frames, tested, fwhm = self._frames[variant.high_pass], self._tested, self._stacks.fwhm
        library = self._library(variant.high_pass, variant.library)
        (left,) = frames.residuals(library, [variant.number])
        radius, profile = polar_grid(tested.shape)[0] / fwhm, self._profile(left)

        def image_of(residuals: Array, reach: float) -> Array:
            sharp = self._derotated(residuals, tested & (radius < reach + 1))
            return np.where(
                tested & (radius < reach), self._smoothed(sharp, variant.smoothed), np.nan
            )

        image = image_of(left, np.inf)
        more = [image_of(own, NEAR_STAR) / profile for own in with_flipped_modes(left, axis=0)]
        noise, dof = ring_noise(image / profile, tested, fwhm, more)
        return _Test(image, noise * profile, dof)

    def _profile(self, residuals: Array) -> Array:
        """Return the map of how the residuals' scatter falls with separation.

        The test pools the noise of a wide ring. The search's statistic is level across that, and
        PCA's image becomes so over this profile.
        """
        region, squares = self._region, np.zeros(self._tested.shape)
        squares[region] = self._shares @ residuals**2
        rings = by_ring(np.mean, squares, region)
        logs = np.log(np.maximum(rings, 1e-12 * rings.max() + 1e-300))
        return np.exp(by_ring(np.mean, logs, region, _PROFILE_IN_FWHM * self._stacks.fwhm) / 2)

    def _library(self, filtered: bool, name: str) -> Library:
        return self._frames[filtered].library(name != "references", name != "target")

    def _derotated(self, residuals: Array, where: Array) -> Array:
        frames, image = np.zeros_like(self._stacks.target), np.zeros(where.shape)
        frames[:, self._region] = residuals
        y, x = np.nonzero(where)
        image[y, x] = path_sums(frames, x, y, self._stacks.parang, self._shares)
        return image

    def _smoothed(self, image: Array, smoothed: bool) -> Array:
        return ndimage.gaussian_filter(image, smoothed * _SMOOTHING_IN_FWHM * self._stacks.fwhm)

    def _filtered(self, frames: Array, filtered: bool) -> Array:
        if not filtered:
            return frames
        fwhm = self._stacks.fwhm
        sharp = high_pass(frames, self._stacks.usable, fwhm, _HIGH_PASS_IN_FWHM)
        return ndimage.gaussian_filter(sharp, _LOW_PASS_IN_FWHM * fwhm, axes=(1, 2))

    def _template(self, filtered: bool) -> Template:
        psf, fwhm = self._stacks.template, self._stacks.fwhm
        if not filtered:
            return psf
        padded = np.pad(psf.image, int(2 * _HIGH_PASS_IN_FWHM * fwhm))
        sharp = high_pass_psf(padded, fwhm, _HIGH_PASS_IN_FWHM)
        return Template.from_image(ndimage.gaussian_filter(sharp, _LOW_PASS_IN_FWHM * fwhm), fwhm)

    def _ring_means(self, image: Array, radii: Array, half_width: float = 0.0) -> Array:
        """Return the mean of the tested positions within ``half_width`` FWHM of each radius."""
        counted = self._tested & np.isfinite(image)
        distance, values = polar_grid(image.shape)[0][counted], image[counted]
        reach = max(half_width * self._stacks.fwhm, 1.0)
        rings = (np.abs(distance - radius) < reach for radius in radii)
        # Each separation counts alike, as in `ring_noise`.
        weights = 1 / np.maximum(distance, 1.0)
        return np.array(
            [
                np.average(values[own], weights=weights[own]) if own.any() else np.nan
                for own in rings
            ]
        )


def _with_best_region(observation: Frames) -> Frames:
    """Return the same with whole rings for the test at the region's edges, and without the core."""
    (inner, outer), fwhm = observation.settings.roi, observation.fwhm
    roi = max(inner - GUARD * fwhm, min(_CORE_IN_FWHM * fwhm, outer / 2)), outer + GUARD * fwhm
    return replace(observation, settings=replace(observation.settings, roi=roi))


def _empty_stacks(observation: Frames, members: Sequence[Array]) -> tuple[Frames, Array]:
    """Return the observation with a blank frame for each stack, and their shares of the time."""
    stack_of = bins_of(members, len(observation.parang))
    stacks = replace(
        observation,
        images=np.zeros((1, len(members), *observation.shape), np.float32),
        stars=np.zeros(len(members), dtype=int),
        imaging=observation.imaging.averaged(stack_of),
    )
    return stacks, np.bincount(stack_of) / len(stack_of)


def _tested_positions(stacks: Frames, shares: Array) -> Array:
    tested = annulus(stacks.shape, *stacks.settings.roi)
    y, x = np.nonzero(tested)
    coverage = path_sums(
        np.broadcast_to(stacks.region, stacks.target.shape), x, y, stacks.parang, shares
    )
    tested[y, x] = coverage > _LEAST_COVERAGE
    return tested


def _libraries(
    n_frames: int, n_references: int, n_pixels: int, numbers: Sequence[int]
) -> dict[str, list[int]]:
    """Return the numbers of components to try with each library."""
    if numbers:
        return {"references" if n_references else "target": list(numbers)}
    # A library that holds the target's frames must leave a residual of them.
    most = {"target": n_frames - 2, "references": n_references - 1}
    most["both"] = n_frames + n_references - 2 if n_references else -1
    tried = {name: {min(n, top, n_pixels - 2) for n in NUMBERS} for name, top in most.items()}
    return {name: sorted(tried[name]) for name, top in most.items() if top >= 0}
