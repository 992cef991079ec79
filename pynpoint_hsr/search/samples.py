"""From prepared frames to the samples for the noise model, and the planets' paths through them."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from ..core.geometry import motion, polar_grid
from ..core.quantiles import median
from ..core.types import Array
from ..disk.scene import Scene
from ..frames.aligned import Prepared
from ..frames.observation import Observation
from ..frames.room import LARGEST_SMEAR
from ..noise.interface import Samples, Stacks
from ..noise.regression import FILTER_REACH
from ..parallel.execution import Execution, fill_in_blocks
from ..pixels.spikes import remove_spikes, usual_roughness
from ..psf.template import Source
from ..sky.trajectories import largest_correlation
from . import screening
from .paths import Paths

# In FWHM: how far the statistic is computed beyond the region, to measure the noise at its edges;
_NOISE_REACH = 1.5
# and the least separation, and the least motion without references, of a position that is tested.
# All are by judgement.
_INNERMOST, _LEAST_MOTION = 0.75, 0.2
#: In FWHM: about this far out the speckles rule. By judgement.
SPECKLE_RADIUS = 5.5

# A sample of less weight is dropped: it adds next to nothing, and would distort the covariance. By
# judgement.
_LEAST_WEIGHT = 0.3
# For `_pattern`. From the first number on the mode filter, which a planet in the pattern misleads,
# has no weight. The cap on the second costs the libraries of benchmarks/library.py under 0.01 mag.
_FEWEST_FOR_OWN_PATTERN, _MOST_OVER_REFERENCES = 20, 3.0


def take_samples(prepared: Prepared, execution: Execution) -> tuple[Samples, Paths]:
    """Order the frames by angle, stack a long sequence, remove cosmic rays and weight samples."""
    observation, n_channels = prepared.observation, len(prepared.channels)
    fwhm, usable, settings = observation.fwhm, observation.usable, observation.settings
    turn = np.degrees(LARGEST_SMEAR * fwhm / settings.roi[1])
    frame_weights = screening.frame_weights(prepared.frames, usable, prepared.stars)
    stacks = screening.stack_members(observation.parang, turn)
    own = tuple(stack for stack in stacks if frame_weights[stack].max() >= _LEAST_WEIGHT)
    members = own + screening.reference_members(prepared.stars, max(map(len, own)))
    stars = prepared.stars[[stack[0] for stack in members]]

    frames = prepared.frames.reshape(-1, *usable.shape)
    every = tuple(k * len(prepared.stars) + stack for k in range(n_channels) for stack in members)
    all_weights = np.tile(frame_weights, n_channels)
    is_own = np.tile(stars == 0, n_channels)
    images, level, unit = _departures(frames, every, all_weights, is_own, execution)
    spikes = _remove_spikes(images, fwhm, usable, max(map(len, members)) > 1, execution)

    average = partial(screening.stack, members=own, weights=frame_weights)
    parang, scores = average(observation.parang), _standardised(average(observation.conditions))
    within_bin = _variance_in_bins(observation)
    smear = np.sqrt(np.maximum(average(within_bin + observation.parang**2) - parang**2, 0))
    field, wanted = _field(prepared, parang)
    others, by_channel = (0, len(members) - len(own)), images.reshape(n_channels, -1, *usable.shape)
    samples = Samples(
        images=images,
        level=level,
        weights=screening.frame_weights(by_channel, usable, stars),
        stars=stars,
        usable=usable,
        valid=prepared.valid,
        wanted=wanted,
        psf=observation.template.kernel,
        fwhm=fwhm,
        radii=settings.radii,
        adi_radii=prepared.adi_radii,
        planets_move=SPECKLE_RADIUS * motion(parang, prepared.channels.zooms) >= 1,
        conditions=np.pad(scores, ((0, 0), others)),
        admitted=_unlike_planets(scores, observation, parang),
        stacks=None if spikes is None else Stacks(frames, unit, every, all_weights, spikes),
    )
    parang, smear = np.pad(parang, others, "edge"), np.pad(smear, others)
    seen = prepared.channels, np.ones(n_channels), observation.template
    masks = field, usable, observation.interpolated
    return samples, Paths(parang, smear, (stars == 0) / unit, *seen, *masks)


def scene_of(samples: Samples, paths: Paths) -> Scene:
    """Return the samples of one channel for a disk's fit, with the sky in those of ``paths``."""
    return Scene(samples, paths.template.image, np.where(paths.weights > 0, paths.parang, np.nan))


def without_sources(prepared: Prepared, paths: Paths, sources: Sequence[Source]) -> Prepared:
    """Return a copy with sources taken out of every frame. ``paths`` are those of its samples."""
    observation = prepared.observation
    own, others = len(observation.parang), (0, int(np.count_nonzero(prepared.stars)))
    in_frames = replace(
        paths,
        parang=np.pad(observation.parang, others),
        smear=np.pad(np.sqrt(_variance_in_bins(observation)), others),
        weights=np.pad(np.full(own, paths.weights.max()), others),
    )
    # In place, so that a long sequence is copied only once.
    light = in_frames.signal(sources).reshape(prepared.frames.shape)
    light = light.astype(prepared.frames.dtype, copy=False)
    light *= observation.usable
    light /= np.asarray(paths.weights.max(), light.dtype)
    return replace(prepared, frames=np.subtract(prepared.frames, light, out=light))


def _variance_in_bins(observation: Observation) -> Array:
    """Return the variance of the angle over the exposures that were binned into each frame."""
    exposures, bins = observation.exposures
    return np.bincount(bins, (exposures - observation.parang[bins]) ** 2) / np.bincount(bins)


def _field(prepared: Prepared, parang: Array) -> tuple[Array, Array]:
    """Return the positions to search, and the pixels that their paths need.

    They reach beyond the region, so that the noise is known on both sides of every ring.
    """
    observation, zooms = prepared.observation, prepared.channels.zooms
    (inner, outer), fwhm = observation.settings.roi, observation.fwhm
    radius = polar_grid(observation.shape)[0]
    field = np.maximum(inner - radius, radius - outer) < _NOISE_REACH * fwhm
    field &= (radius < min(observation.shape) / 2) & (radius * zooms.mean() >= _INNERMOST * fwhm)
    if not prepared.stars.any():
        field &= radius * motion(parang, zooms) >= _LEAST_MOTION * fwhm
    beyond = np.maximum(inner * zooms.min() - radius, radius - outer * zooms.max())
    return field, beyond < (_NOISE_REACH + FILTER_REACH) * fwhm + observation.template.lobes


def _departures(
    frames: Array,
    members: tuple[Array, ...],
    weights: Array,
    is_own: Array,
    execution: Execution,
) -> tuple[Array, Array, float]:
    """Return the stacks less the star's pattern, that pattern, and their unit."""
    stacked = np.empty((len(members), *frames.shape[1:]), dtype=frames.dtype)
    size = frames.size // len(members)
    fill_in_blocks(stacked, lambda b: screening.stack(frames, members[b], weights), execution, size)
    level = np.empty(frames.shape[1:], dtype=frames.dtype)
    fill_in_blocks(level, lambda b: _pattern(stacked[:, b], is_own), execution, stacked[:, 0].size)
    stacked -= level
    unit = float(np.mean([np.abs(image).mean(dtype=float) for image in stacked]))
    stacked /= unit
    return stacked.astype(np.float32, copy=False), level / unit, unit


def _pattern(stacks: Array, is_own: Array) -> Array:
    """Return the median that the noise follows: the target's own, as far as that is safe.

    Without rotation it holds the planets. Among few samples they would pass for noise, and so would
    a bright one among many.
    """
    if is_own.all():
        return median(stacks)
    others = median(stacks[~is_own])
    if is_own.sum() < _FEWEST_FOR_OWN_PATTERN:
        return others
    return np.minimum(median(stacks[is_own]), _MOST_OVER_REFERENCES * np.maximum(others, 0))


def _remove_spikes(
    images: Array, fwhm: float, usable: Array, with_mask: bool, execution: Execution
) -> Array | None:
    """Remove cosmic rays in place, and return their mask if that is asked for."""
    usual = usual_roughness(images)
    spikes = np.zeros(images.shape, dtype=bool) if with_mask else None

    def clean(block: slice) -> Array:
        result = remove_spikes(images[block], usual, fwhm, usable)
        if spikes is not None:
            spikes[block] = result != images[block]
        return result

    fill_in_blocks(images, clean, execution)
    return spikes


def _unlike_planets(conditions: Array, observation: Observation, parang: Array) -> Array:
    """Return (separations in pixels, conditions): which resemble no planet's light curve."""
    rings = range(int(np.hypot(*observation.shape) / 2) + 2)
    if not len(conditions):
        return np.empty((len(rings), 0), dtype=bool)
    likeness = [largest_correlation(conditions, observation.template, r, parang) for r in rings]
    return np.array(likeness) <= observation.settings.max_correlation


def _standardised(conditions: Array) -> Array:
    """Return z-scores as (conditions, frames), without those that stacking has made constant."""
    scatter = conditions.std(axis=0)
    varies = scatter > 1e-12 * np.abs(conditions).max(axis=0)
    return ((conditions - conditions.mean(axis=0))[:, varies] / scatter[varies]).T
