"""Reconstruct the sky: fit atoms of positive flux, learn the noise from the rest, and repeat.

See "The method" in docs/disks.md.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from ..core.geometry import polar_grid
from ..core.masks import smooth
from ..core.types import Array
from ..noise.grid import Grid
from ..noise.interface import Samples
from ..noise.rings import RingCovariance
from ..parallel.execution import stop_if_cancelled
from .atoms import ROUND, Atoms
from .descent import Descent, descend
from .likelihood import SkyLikelihood
from .projection import SAMPLING, Projection, SkyGrid


class _Prior(NamedTuple):
    """The S/N from which an atom enters the image, and the strength of a prior for faint light."""

    threshold: float
    exponential: float


# The constants of the prior were chosen on twelve rings in real NACO and NIRCam frames and in
# simulated star hopping. The manual reports on other scenes.
# ADI can afford a low threshold: what noise adds all round a ring is removed afterwards.
_ADI, _RDI = _Prior(0.8, 0.0), _Prior(2.0, 0.5)
# The threshold of the round atoms is so many times as high, since speckles mimic the smallest.
_OF_ROUND_ATOMS = (1.8, 1.2, 1.1)
# An atom is expected to be as bright as the light round it, plus the first share of the disk's
# typical brightness. The second is the strength of that Gaussian prior.
_FAINT_LIGHT, _GAUSSIAN = 0.1, 3.0
# The noise is learnt so many times, with so many steps of the fit after each.
_ROUNDS, _STEPS = 6, 25
# In FWHM: in ADI, the sky at this blur counts as noise too when that is learnt.
_HALO_BLUR = 2.2
# In FWHM: at first, what the target has beyond its references is taken for sky down to this blur.
_FIRST_BLUR = 0.4
# With fewer samples than this, that excess is measured against the best sum of the references.
_FEW_SAMPLES = 12
# The atoms' noise is measured on so many draws. None counts as under this share of the best known.
_DRAWS, _LEAST_PRECISION = 4, 0.01


@dataclass(frozen=True)
class Reconstruction:
    """The sky, in the samples' units, and its likelihood under the noise that it leaves.

    ``fluxes`` are (atoms, y, x), and ``precision`` is one over the error of each, taken alone.
    ``light`` is what the sky adds to the samples.
    """

    sky: Array
    likelihood: SkyLikelihood
    atoms: Atoms
    fluxes: Array
    precision: Array
    light: Array


def reconstruct(
    samples: Samples, psf: Array, parang: Array, like: Reconstruction | None = None
) -> Reconstruction:
    """Reconstruct the sky of one channel. ``parang`` is NaN for the samples of references.

    Light that is found loosens the prior. A null image takes its prior from the sky it is ``like``.
    """
    grid = Grid.design(samples.usable.shape, samples.fwhm, SAMPLING)
    projection = Projection(samples.usable.shape, grid.shape, psf, samples.fwhm, parang)
    coarse = _coarse_samples(samples, grid, np.isnan(parang))
    noise_model, atoms = RingCovariance(coarse), Atoms(projection.grid)
    unknown, residual = _unknown_differences(coarse), _without_broad_excess(coarse)
    fit, rng = Descent(*np.zeros((2, *atoms.shape), dtype=np.float32)), np.random.default_rng(0)
    for _ in range(_ROUNDS):
        stop_if_cancelled()
        likelihood = SkyLikelihood(projection, noise_model.learn(residual), coarse.images, unknown)
        precision = _precision(likelihood, atoms, rng)
        known, prior = like.fluxes if like else fit.values, _RDI if coarse.stars.any() else _ADI
        penalties = _penalties(known, atoms, precision, prior)
        fit = _improved(fit, likelihood, atoms, precision, *penalties)
        sky = atoms.sky(fit.values)
        others = np.tensordot(likelihood.multiples(sky).astype(np.float32), unknown, 1)
        certain = sky if prior is _RDI else _without_halo(sky, atoms.grid)
        residual = coarse.images - projection.samples(certain) - others
    return Reconstruction(
        sky, likelihood, atoms, fit.values, precision, grid.up(projection.samples(sky))
    )


def _coarse_samples(samples: Samples, grid: Grid, is_reference: Array) -> Samples:
    """Return the samples on the coarse grid, less their corners, which the sky does not reach."""
    shape = samples.usable.shape
    inside = grid.read(polar_grid(shape)[0]) < min(shape) / 2 + samples.fwhm / 2
    return replace(
        grid.describe(samples),
        images=grid.down(samples.images),
        level=grid.down(samples.level),
        usable=inside & (grid.read(samples.usable) > 0.75),
        stars=is_reference.astype(int),
    )


def _unknown_differences(samples: Samples) -> Array:
    """Return how the target may differ from its references: in its background and in its flux.

    The references were matched to the target in both, but with the disk still in it.
    """
    own = (samples.stars == 0)[:, None, None]
    patterns = [np.ones(samples.level.shape), samples.level] if samples.stars.any() else []
    unknown = np.array([own * pattern for pattern in patterns], dtype=np.float32)
    return unknown.reshape(len(patterns), *samples.images.shape)


def _without_broad_excess(samples: Samples) -> Array:
    """Return the images from which the noise is first learnt.

    If a broad disk were in them, it would pass for a mismatch of the references, and stay that.
    """
    own, usable = samples.stars == 0, samples.usable
    if own.all():
        return samples.images
    others = samples.images[~own]
    excess = samples.images[own].mean(axis=0) - others.mean(axis=0)
    if len(own) < _FEW_SAMPLES:
        departures = others - others.mean(axis=0)
        shares = np.linalg.lstsq(departures[:, usable].T, excess[usable], rcond=1e-4)[0]
        excess -= np.tensordot(shares, departures, 1)
    # What is the same all round the star counts however narrow it is, as for a face-on ring.
    radius = polar_grid(usable.shape)[0]
    rings = np.rint(2 * radius[usable]).astype(int)
    numbers = np.unique(rings)
    level = np.interp(2 * radius, numbers, ndimage.median(excess[usable], rings, numbers))
    broad = (level + smooth(excess - level, usable, _FIRST_BLUR * samples.fwhm)).astype(np.float32)
    return samples.images - own[:, None, None] * broad


def _without_halo(sky: Array, grid: SkyGrid) -> Array:
    """Return a sky less its broadest structure, which then counts when the noise is learnt.

    In ADI a broad sky can explain all of the halo's slow drift. The noise would then seem to have
    none, and that sky would seem highly significant.
    """
    down, across = grid.frequencies
    blur = np.exp(-2 * (np.pi * _HALO_BLUR * grid.fwhm) ** 2 * (down**2 + across**2))
    return sky * (1 - blur).astype(np.float32)


def _precision(likelihood: SkyLikelihood, atoms: Atoms, rng: np.random.Generator) -> Array:
    """Return one over each atom's error, as its mean round a ring."""
    draws = [atoms.overlaps(likelihood.slope_of_noise(rng)) for _ in range(_DRAWS)]
    rings = np.rint(atoms.grid.radii).astype(int)
    sums = [np.bincount(rings.ravel(), own.ravel()) for own in np.mean(np.square(draws), axis=0)]
    *sums, counts = ndimage.gaussian_filter1d([*sums, np.bincount(rings.ravel())], 1.0)
    profiles = np.sqrt(sums / counts)
    least = _LEAST_PRECISION * profiles.max(axis=1, keepdims=True) + 1e-15
    return np.maximum(profiles, least)[:, rings].astype(np.float32)


def _improved(
    fit: Descent,
    likelihood: SkyLikelihood,
    atoms: Atoms,
    precision: Array,
    threshold: Array,
    ridge: Array,
) -> Descent:
    """Go on with the fit of the atoms' fluxes. It is made in units of their errors."""
    inside = atoms.grid.radii < atoms.grid.side / 2 - 1
    slope = np.where(inside, atoms.overlaps(likelihood.slope) / precision - threshold, -np.inf)

    def curvature(values: Array) -> Array:
        sky = atoms.sky(values / precision)
        return atoms.overlaps(likelihood.curvature(sky)) / precision + ridge * values

    start = fit._replace(values=fit.values * precision, velocity=fit.velocity * precision)
    end = descend(curvature, slope.astype(np.float32), start, _STEPS)
    return end._replace(values=end.values / precision, velocity=end.velocity / precision)


def _penalties(fluxes: Array, atoms: Atoms, precision: Array, prior: _Prior) -> tuple[Array, Array]:
    """Return each atom's linear and quadratic penalty, from the light that is known so far."""
    # The threshold would dim the light that has passed it, so there it falls with the S/N.
    threshold = prior.threshold / (1 + atoms.nearby(fluxes) * precision)
    ridge = np.zeros(fluxes.shape, dtype=np.float32)
    light, snr_per_light = atoms.overlaps(atoms.sky(fluxes)).clip(0), atoms.areas * precision
    if prior is _ADI:  # Light that is the same all round a ring is no evidence of a disk there.
        rings = np.rint(atoms.grid.radii).astype(int)
        least = [ndimage.minimum(own, rings, np.arange(rings.max() + 1)) for own in light]
        light -= np.array(least)[:, rings]
    if light[0].any():
        # Without this, the image near the star would be as bright as the noise is there.
        weights = (light[0] * snr_per_light[0]).astype(float) ** 2
        expected = (light + _FAINT_LIGHT * np.average(light[0], weights=weights)) * snr_per_light
        threshold, ridge = threshold + prior.exponential / expected, _GAUSSIAN / expected**2
    threshold[: len(ROUND)] *= np.reshape(_OF_ROUND_ATOMS, (-1, 1, 1))
    return threshold, ridge.astype(np.float32)
