"""Inject one planet, and see how the two stages recover it. One blind run serves all trials."""

from dataclasses import replace

import numpy as np
from scipy import special

from ..core import masks
from ..core.geometry import polar_grid, to_xy
from ..core.types import Array
from ..frames.frames import Frames
from ..parallel.execution import SERIAL, Execution
from ..sky.source import Source
from . import planning
from .fitting import fit_region
from .fpf import measure_flux, score_position
from .hypotheses import BlindSearch
from .matching import match_fractions
from .stage1 import fit_stage1
from .stage2 import combine, evidence_of, match_all

# Half-width in FWHM of the ring that is fitted anew: it holds the planet's path and references.
_RING = 0.8


class TwoStageTrials:
    """Both stages, with the paper's selection and score. Only the planet's ring is fitted anew."""

    def __init__(self, observation: Frames, execution: Execution) -> None:
        self._observation = observation
        self._stage1 = fit_stage1(observation, execution)
        evidence = evidence_of(self._stage1, observation.template)
        self._match = match_all(evidence, execution)
        self._blind = combine(self._stage1, evidence, self._match).estimate

    def estimate(self, separation: float, angle: float, flux: float) -> Array:
        """Return the estimate with a planet added. It is right only on the planet's ring."""
        observation = self._observation.with_sources([Source(separation, angle, flux, smear=1.0)])
        blind = self._stage1
        solver, region = blind.settings["solver"], observation.region
        ring = region & (np.abs(polar_grid(region.shape)[0] - separation) < _RING * blind.fwhm)
        if not ring.any():
            return self._blind
        if solver == "fast":  # whole tiles, so that they keep their predictors
            for tile in masks.tiles(region, planning.tile_size(blind.fwhm)):
                ring.flat[tile] = ring.flat[tile].any()
        search = BlindSearch(observation.template, region.shape, blind.parang[blind.signal_times])
        fits = fit_region(observation, ring, search, blind.knots, solver, SERIAL, "Trial")
        rows = np.flatnonzero(ring[region])
        spliced = {name: getattr(blind, name).copy() for name in fits._fields}
        for name, array in spliced.items():
            array[rows] = getattr(fits, name)
        stage1 = replace(blind, **spliced)
        evidence, match = evidence_of(stage1, observation.template), self._match.copy()
        if len(blind.signal_times):
            match[rows] = match_fractions(evidence, rows)
        return combine(stage1, evidence, match).estimate

    def typical_flux(self, separation: float) -> float:
        """Return a flux that is roughly detectable anywhere, from the frame-to-frame noise."""
        observation = self._observation
        frames, region = observation.target, observation.region
        steps = np.diff(frames[:50][:, region].astype(float), axis=0)
        noise = np.median(np.abs(steps).mean(axis=0)) / np.sqrt(len(frames))
        return float(8 * noise / observation.template.peak)

    def rough_rings(self, radii: Array, angles: Array, threshold: float) -> Array:
        """Return (radii, angles) zeros: nothing says how the limit varies round a ring."""
        return np.zeros((len(radii), len(angles)))

    def sigma(self, separation: float, angle: float, flux: float) -> float:
        """Return the significance of a planet of ``flux`` times the PSF."""
        return self._score(self.estimate(separation, angle, flux), separation, angle)

    def recover(self, separation: float, angle: float, flux: float) -> tuple[float, float]:
        """Return that, and the share of the flux that comes back."""
        image, place = self.estimate(separation, angle, flux), (separation, angle)
        template = self._observation.template
        x, y = to_xy(separation, angle, image.shape)
        rows, columns = np.indices(image.shape)
        planet = flux * template.peak * template.read(rows - y, columns - x)
        added = np.where(image == 0, 0, image - self._blind)
        got, truth = (measure_flux(one, place, template.fwhm).flux for one in (added, planet))
        return self._score(image, separation, angle), got / truth if truth else np.nan

    def _score(self, image: Array, separation: float, angle: float) -> float:
        score = score_position(image, (separation, angle), self._observation.fwhm).score
        return float(-special.ndtri_exp(-np.maximum(score, 1e-9) * np.log(10)))
