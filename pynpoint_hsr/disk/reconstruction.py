"""Reconstruct the sky: fit atoms of positive flux, learn the noise from the rest, and repeat.

See "The method" in docs/disks.md.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..core.profiles import by_ring
from ..core.types import Array
from ..parallel.execution import stop_if_cancelled
from .atoms import Atoms
from .descent import Descent, descend
from .known_points import KnownPoints
from .likelihood import SkyLikelihood
from .prior import Prior
from .projection import SkyGrid
from .round_noise import RoundNoise
from .scene import Scene

# In FWHM: in ADI, the sky at this blur counts as noise too when that is learnt.
HALO_BLUR = 3.0
# After so many steps with a simplified likelihood, its slope is corrected by the exact one.
_STEPS_PER_CORRECTION = 8
# The atoms' noise is measured on so many draws. None counts as under this share of the best known.
_DRAWS, _LEAST_PRECISION = 4, 0.01


@dataclass(frozen=True)
class Reconstruction:
    """The extended sky in the samples' units, what the fit leaves of them, and its likelihood.

    ``fluxes`` are (atoms, y, x), and ``precision`` is one over the error of each, taken alone.
    """

    scene: Scene
    sky: Array
    residual: Array
    likelihood: SkyLikelihood
    atoms: Atoms
    fluxes: Array
    precision: Array


def reconstruct(
    scene: Scene,
    prior: Prior,
    like: Reconstruction | None = None,
    points: Sequence[tuple[float, float]] = (),
    noise: Array | None = None,
) -> Reconstruction:
    """Reconstruct the sky of a scene.

    Light that is found loosens the prior. A null image takes its prior from the sky it is ``like``.
    ``points`` are the (separation, angle) of known point sources, which are fitted exactly.
    ``noise`` is the residual of an earlier fit, to start from.
    """
    grid = scene.projection.grid
    atoms = Atoms(grid, with_points=prior.point_threshold is not None)
    residual = scene.first_residual() if noise is None else noise
    fit, rng = Descent(*np.zeros((2, *atoms.shape), dtype=np.float32)), np.random.default_rng(0)
    sources = KnownPoints.of(grid, points)
    for _ in range(prior.rounds):
        stop_if_cancelled()
        with_sources = scene.with_unknown(sources.in_samples(scene.projection))
        likelihood = with_sources.likelihood(residual)
        quick = likelihood.simplified()
        precision = _precision(quick, atoms, rng)
        known = like.fluxes if like else fit.values
        threshold, ridge = prior.penalties(known, atoms, precision, scene.adi_only)
        objective = _Objective(atoms, precision, threshold, ridge)
        if quick is likelihood:
            fit = objective.improved(fit, likelihood, likelihood.slope, prior.steps)
        else:
            fit = objective.improved_quickly(fit, likelihood, quick, prior.steps)
        whole, sky = atoms.sky(fit.values), atoms.extended_sky(fit.values)
        certain = whole - _halo(sky, grid) if scene.adi_only else whole
        multiples = likelihood.multiples(whole)
        residual, sources = with_sources.residual(certain, multiples), sources.moved(multiples)
    return Reconstruction(scene, sky, residual, likelihood, atoms, fit.values, precision)


def _halo(sky: Array, grid: SkyGrid) -> Array:
    """Return a sky's broadest structure, which counts when the noise is learnt.

    In ADI a broad sky can explain all of the halo's slow drift. The noise would then seem to have
    none, and that sky would seem highly significant.
    """
    return sky * grid.gaussian(HALO_BLUR)


def _precision(
    likelihood: SkyLikelihood | RoundNoise, atoms: Atoms, rng: np.random.Generator
) -> Array:
    """Return one over each atom's error, as its mean round a ring."""
    draws = [atoms.overlaps(likelihood.slope_of_noise(rng)) for _ in range(_DRAWS)]
    variances = np.mean(np.square(draws), axis=0)
    maps = np.sqrt([by_ring(np.mean, own, blur=1.0) for own in variances])
    least = _LEAST_PRECISION * maps.max(axis=(1, 2), keepdims=True) + 1e-15
    return np.maximum(maps, least).astype(np.float32)


@dataclass(frozen=True)
class _Objective:
    """The atoms, one over their errors, and their linear and quadratic penalties."""

    atoms: Atoms
    precision: Array
    threshold: Array
    ridge: Array

    def improved_quickly(
        self, fit: Descent, exact: SkyLikelihood, quick: SkyLikelihood | RoundNoise, n_steps: int
    ) -> Descent:
        """Go on with the fit by a ``quick`` likelihood, whose slope the ``exact`` one corrects.

        Where the quick one has too little curvature, each correction overshoots more than the last.
        So steps that leave the fit worse than it began are undone, and that curvature is doubled.
        """
        bent, stiffness = exact.curvature(self.atoms.sky(fit.values)), 1.0
        first = self._cost(fit.values, exact.slope, bent)
        for _ in range(n_steps // _STEPS_PER_CORRECTION):
            slope = exact.slope - bent + stiffness * quick.curvature(self.atoms.sky(fit.values))
            tried = self.improved(fit, quick, slope, _STEPS_PER_CORRECTION, stiffness)
            tried_bent = exact.curvature(self.atoms.sky(tried.values))
            if self._cost(tried.values, exact.slope, tried_bent) <= first:
                fit, bent = tried, tried_bent
            else:
                fit, stiffness = fit._replace(velocity=np.zeros_like(fit.values)), 2 * stiffness
        return fit

    def _cost(self, fluxes: Array, sky_slope: Array, bent: Array) -> float:
        """Return what the fit minimises. ``bent`` is the curvature times the sky of ``fluxes``."""
        lit = fluxes > 0
        snr = (fluxes * self.precision)[lit].astype(float)
        misfit = (self.atoms.overlaps(bent / 2 - sky_slope) / self.precision)[lit]
        return float(snr @ (misfit + self.threshold[lit] + self.ridge[lit] * snr / 2))

    def improved(
        self,
        fit: Descent,
        likelihood: SkyLikelihood | RoundNoise,
        sky_slope: Array,
        n_steps: int,
        stiffness: float = 1.0,
    ) -> Descent:
        """Go on with the fit of the atoms' fluxes. It is made in units of their errors."""
        atoms, precision = self.atoms, self.precision
        inside = atoms.grid.radii < atoms.grid.side / 2 - 1
        slope = np.where(inside, atoms.overlaps(sky_slope) / precision - self.threshold, -np.inf)

        def curvature(values: Array) -> Array:
            bent = stiffness * likelihood.curvature(atoms.sky(values / precision))
            return atoms.overlaps(bent) / precision + self.ridge * values

        start = fit._replace(values=fit.values * precision, velocity=fit.velocity * precision)
        end = descend(curvature, slope.astype(np.float32), start, n_steps)
        return end._replace(values=end.values / precision, velocity=end.velocity / precision)
