"""The PCA that HSR is compared with, and its best number of components."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from statistics import median_low

import numpy as np

from ..core.derotation import derotated_mean
from ..core.masks import annulus
from ..core.types import Array
from ..frames.frames import MIN_FRAMES, Frames
from ..frames.preparation import Preparation
from ..matching.significance import SIGNIFICANT
from ..sky.source import Source
from .pca import pca_residuals
from .pca_trials import NUMBERS, PCATrials

# The best number of components is sought at this many separations at most.
_MOST_SEPARATIONS = 5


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
        """Return the number of components that detects the faintest injected planets.

        ``known`` sources, in arcsec, degrees and magnitudes, are subtracted first. The planets lie
        at their separations, or else across the region.
        """
        scale = self.observation.pixscale
        sources = [Source(r / scale, a, -psf_scaling * 10 ** (-0.4 * m)) for r, a, m in known]
        (inner, outer), fwhm = self.observation.settings.roi, self.observation.fwhm
        spread = np.linspace(max(2 * fwhm, inner + fwhm), outer - fwhm, _MOST_SEPARATIONS)
        inside = [one.separation for one in sources if inner < one.separation < outer]
        radii = np.array(inside[:_MOST_SEPARATIONS] or spread)
        numbers = [number for number in NUMBERS if number <= max(self.most_components, 0)]
        frames = self.adding(sources).observation
        trials = PCATrials(frames, self.library, radii, np.empty(0), SIGNIFICANT, numbers)
        return median_low(variant.number for variant in trials.chosen.values())
