"""The paper's hypothesis-based mode: one signal model for each pixel on a companion's path."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..core.derotation import derotated_mean
from ..core.types import Array
from ..frames.frames import Frames
from ..parallel.execution import Execution
from ..pixels.spikes import without_spikes
from ..psf.template import Template
from ..ridge.summary import AngleBins, Summary
from ..sky.source import Source
from .fitting import fit_region
from .hypotheses import BlindSearch, Hypotheses, KnownPaths, path_pixels
from .source_fit import PathResiduals, fit_source, high_pass, high_pass_psf
from .stage1 import knots_for

_MAX_STEPS = 6
_SETTLED = 0.15  # pixels; the rest of the way is extrapolated
_TRIAL_OFFSET = 0.3  # pixels


@dataclass(frozen=True)
class Photometer:
    """Measures companions in high-passed frames.

    Attributes
    ----------
    observation
        With frames and template high-passed, so that planets can be added to it as they are.
    template
        The PSF as it was, which decides the pixels on a path.
    """

    observation: Frames
    template: Template
    solver: str

    @classmethod
    def of(cls, observation: Frames, solver: str) -> "Photometer":
        """Remove an observation's cosmic rays, and filter it."""
        template, fwhm, usable = observation.template, observation.fwhm, observation.usable
        images = high_pass(without_spikes(observation.target, fwhm, usable), usable, fwhm)[None]
        sharp = Template.from_image(high_pass_psf(template.image, fwhm), fwhm)
        imaging = replace(observation.imaging, template=sharp)
        return cls(
            replace(observation, images=images, imaging=imaging).against_psf(), template, solver
        )

    def adding(self, sources: Sequence[Source], sign: float = 1.0) -> "Photometer":
        """Return the same with sources added to the frames, or subtracted for a sign of -1."""
        return replace(self, observation=self.observation.with_sources(sources, sign))

    def pull(self, near: Source, execution: Execution) -> Array:
        """Return the share of a hypothesis's offset, outward and along the ring, that a fit keeps.

        The noise model is learnt under the hypothesis, so it draws the fitted position to it.
        """
        here = near._replace(flux=1.0)
        shift = np.full(2, _TRIAL_OFFSET)
        change = self._step(here.moved(shift), execution)[0] - self._step(here, execution)[0]
        return np.clip(np.nan_to_num(1 + change / shift), 0, 0.7)

    def measure(self, start: Source, pull: Array, execution: Execution) -> Source:
        """Move the hypothesis from ``start`` to where the fit agrees with it."""
        hypothesis = start._replace(flux=1.0)
        travelled, limit = np.zeros(2), min(self.template.fwhm, start.separation / 2)
        flux = np.nan
        for _ in range(_MAX_STEPS):
            offset, flux = self._step(hypothesis, execution)
            step = np.clip(travelled + offset / (1 - pull), -limit, limit) - travelled
            hypothesis, travelled = hypothesis.moved(step), travelled + step
            if np.hypot(*step) < _SETTLED:
                break
        return Source(hypothesis.separation, hypothesis.angle, flux)

    def _step(self, hypothesis: Source, execution: Execution) -> tuple[Array, float]:
        observation, knots = self.observation, knots_for(self.observation)
        path = path_pixels(self.template, hypothesis, observation.region, knots)
        if not path.any():
            return np.zeros(2), np.nan
        known = KnownPaths(observation.template, observation.shape, (hypothesis,))
        fits = fit_region(observation, path, known, knots, self.solver, execution, "Path")
        modelled = fits.norms[:, 0] > 0
        if not modelled.any():
            return np.zeros(2), np.nan
        residuals = PathResiduals(
            np.flatnonzero(path)[modelled],
            observation.shape,
            fits.sums[modelled, 0].astype(float),
            fits.norms[modelled, 0],
            AngleBins(observation.parang, knots),
        )
        return fit_source(residuals, hypothesis, observation.template)


def measure_all(
    photometer: Photometer, places: Array, execution: Execution
) -> tuple[list[Source], list[Array]]:
    """Measure each companion with the others subtracted, until their order no longer matters."""
    found = [Source(separation, angle, 0.0) for separation, angle in places]
    pulls = [np.zeros(2) for _ in found]
    n_rounds = 2 if len(found) == 1 else 3
    for round_ in range(n_rounds):
        for i, start in enumerate(found):
            alone = photometer.adding([s for k, s in enumerate(found) if k != i and s.flux > 0], -1)
            if round_ == n_rounds - 1:
                pulls[i] = alone.pull(start, execution)
            found[i] = alone.measure(start, pulls[i], execution)
    return found, pulls


def known_estimate(
    observation: Frames, companions: Sequence[Source], solver: str, execution: Execution
) -> Array:
    """Return the signal estimate with signal models on the companions' paths, vanilla elsewhere."""
    region, knots = observation.region, knots_for(observation)
    template, shape = observation.template, observation.shape

    def fit(pixels: Array, hypotheses: Hypotheses, label: str) -> Summary:
        return fit_region(observation, pixels, hypotheses, knots, solver, execution, label)

    paths = np.zeros(shape, dtype=bool)
    for companion in companions:
        paths |= path_pixels(template, companion, region, knots)
    residuals = np.empty((region.sum(), len(observation.target)), dtype=np.float32)
    if paths.any():
        known = KnownPaths(template, shape, tuple(companions))
        residuals[paths[region]] = fit(paths, known, "Paths").best
    if (region & ~paths).any():
        no_planet = BlindSearch(template, shape, np.empty(0))
        residuals[~paths[region]] = fit(region & ~paths, no_planet, "Background").vanilla
    estimate = derotated_mean(residuals.T, region, observation.parang)
    return observation.uncrop(np.where(region, estimate, 0.0))
