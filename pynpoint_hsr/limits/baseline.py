"""The PCA that HSR is compared with, and its best number of components."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..core.derotation import derotated_mean
from ..core.geometry import GOLDEN_ANGLE, to_xy
from ..core.masks import annulus
from ..core.types import Array
from ..frames.frames import MIN_FRAMES, Frames
from ..frames.preparation import Preparation
from ..matching.trajectories import path_sums
from ..search import screening
from ..sky.source import Source
from .pca import pca_residuals, principal_components

_NUMBERS = (0, 1, 2, 3, 5, 7, 10, 15, 20, 30, 50, 75, 110)
_ROUNDS, _MOST_SEPARATIONS = 3, 5
# The injected planets have this S/N if half of their flux survives.
_SNR = 6.0
_GUARD_IN_FWHM = 1.0
_RING = np.arange(0.0, 360, 4)


@dataclass(frozen=True)
class Baseline:
    """An observation, and the frames whose components are subtracted: None for its own."""

    observation: Frames
    library: Array | None = None

    @classmethod
    def of(cls, preparation: Preparation) -> "Baseline":
        """Take the frames as they are prepared for HSR. With references, those are the library."""
        data = preparation.plan.data
        long_adi = not data.references[0] and len(data.parang) >= MIN_FRAMES
        prepared = preparation.frames() if long_adi else preparation.for_search()
        library = prepared.images[0, prepared.stars > 0]
        target = replace(prepared.target_alone().against_psf(), settings=preparation.plan.settings)
        return cls(target, library if len(library) else None)

    @property
    def most_components(self) -> int:
        """The highest number that leaves a residual."""
        n_frames = len(self.observation.target) if self.library is None else len(self.library) + 1
        return min(n_frames, int(self.observation.region.sum())) - 2

    def adding(self, sources: Sequence[Source], factor: float = 1.0) -> "Baseline":
        """Return the same with ``factor`` times the sources added to the target's frames."""
        return replace(self, observation=self.observation.with_sources(sources, factor))

    def sky(self, n_components: int) -> Array:
        """Return the derotated residuals of the region's PCA, wherever the sky has data."""
        observation, region = self.observation, self.observation.region
        residuals = self._residuals(n_components)
        share = derotated_mean(np.ones_like(residuals), region, observation.parang)
        shown = (share > 0.5) & annulus(region.shape, *observation.settings.roi)
        return np.where(shown, derotated_mean(residuals, region, observation.parang), 0.0)

    def require_components(self, n_components: int) -> None:
        """Refuse a number of components that leaves no residual."""
        if n_components > max(self.most_components, 0):
            raise ValueError(
                f"pca_number is {n_components}, and these frames allow at most "
                f"{self.most_components}. Lower it."
            )

    def _residuals(self, n_components: int) -> Array:
        self.require_components(n_components)
        region = self.observation.region
        library = None if self.library is None else self.library[:, region]
        return pca_residuals(self.observation.target[:, region], n_components, library)

    def best_number(self, known: Sequence[Sequence[float]] = (), psf_scaling: float = 1.0) -> int:
        """Return the number of components that gives faint injected planets the highest S/N.

        ``known`` sources, in arcsec, degrees and magnitudes, are subtracted first. The planets lie
        at their separations, or else across the region.
        """
        scale = self.observation.pixscale
        sources = [Source(r / scale, a, -psf_scaling * 10 ** (-0.4 * m)) for r, a, m in known]
        return self.adding(sources)._best_at([source.separation for source in sources])

    def _best_at(self, separations: Sequence[float]) -> int:
        (inner, outer), fwhm = self.observation.settings.roi, self.observation.fwhm
        spread = np.linspace(max(2 * fwhm, inner + fwhm), outer - fwhm, _MOST_SEPARATIONS)
        radii = np.array(separations if len(separations) else spread)[:_MOST_SEPARATIONS]
        most = self.most_components
        numbers = [n for n in _NUMBERS if n <= min(0.7 * most + 1, most)]
        rings = self._values(numbers, radii[:, None], _RING)
        fluxes = 2 * _SNR * rings[len(numbers) // 2].std(axis=1) / self.observation.template.peak
        ratios, each = np.zeros(rings.shape[:2]), np.arange(len(radii))
        for turn in range(_ROUNDS):
            steps = np.searchsorted(_RING, (360 * turn / _ROUNDS + GOLDEN_ANGLE * each) % 356)
            injected = self.adding(list(map(Source, radii, _RING[steps], fluxes)))
            values = injected._values(numbers, radii[:, None], _RING)
            # As in the score, the dark lobes that PCA leaves beside a planet count as noise.
            turns = np.radians(np.abs((_RING - _RING[steps, None] + 180) % 360 - 180))
            noise = values.std(axis=2, where=turns * radii[:, None] > _GUARD_IN_FWHM * fwhm)
            ratios += (values - rings)[:, each, steps] / np.maximum(noise, 1e-300)
        return numbers[int(np.argmax(np.log(np.maximum(ratios, 1e-3)).sum(axis=1)))]

    def _values(self, numbers: list[int], radii: Array, angles: Array) -> Array:
        """Return each number's image at some places."""
        observation, region = self.observation, self.observation.region
        series = observation.target[:, region]
        library = series if self.library is None else self.library[:, region]
        mean, components = principal_components(library, max(numbers))
        turn, equal = np.degrees(1 / observation.settings.roi[1]), np.ones(len(series))
        members = screening.stack_members(observation.parang, turn)
        stacks, parang = (screening.stack(v, members, equal) for v in (series, observation.parang))
        centred, frames = stacks - mean, np.zeros((len(stacks), *region.shape), dtype=np.float32)
        x, y = to_xy(radii, angles, region.shape)
        shares, values = np.array([len(own) for own in members]) / len(series), []
        for n in numbers:
            frames[:, region] = centred - centred @ components[:n].T @ components[:n]
            values.append(path_sums(frames, x, y, parang, shares))
        return np.array(values)
