"""From prepared frames to the samples for the noise model, and the planets' paths through them."""

from dataclasses import replace

import numpy as np

from ..core.few import ENOUGH_SAMPLES
from ..core.geometry import motion, polar_grid
from ..core.quantiles import median
from ..core.types import Array
from ..frames.frames import Frames
from ..frames.room import LARGEST_SMEAR
from ..matching.paths import Paths
from ..noise.interface import Samples, Stacks
from ..noise.regression import FILTER_REACH
from ..parallel.execution import Execution, fill_in_blocks
from ..pixels.spikes import remove_spikes, usual_roughness
from ..psf.template import Template
from ..sky.imaging import Imaging
from . import screening

# The statistic is computed this far beyond the region, to measure the noise at its edges.
_NOISE_REACH_IN_FWHM = 1.5
# No position nearer to the star is tested,
_INNERMOST_IN_FWHM = 0.75
# and without references, none that moves by less than this.
_LEAST_MOTION_IN_FWHM = 0.2
#: In FWHM: about this far out the speckles rule. By judgement.
SPECKLE_RADIUS = 5.5
# A sample of less weight is dropped: it adds next to nothing, and would distort the covariance.
_LEAST_WEIGHT = 0.3
# The target's pattern counts up to this many times the references'. More may be a source.
_MOST_OVER_REFERENCES = 3.0
# At least this many light curves are compared with a condition.
_N_CROSSING_TIMES = 64


def take_samples(frames: Frames, execution: Execution) -> tuple[Samples, Paths]:
    """Order the frames by angle, stack a long sequence, remove cosmic rays and weight samples."""
    fwhm, usable, settings = frames.fwhm, frames.usable, frames.settings
    channels, n_channels = frames.imaging.channels, len(frames.images)
    turn = np.degrees(LARGEST_SMEAR * fwhm / min(settings.roi[1], min(frames.full_shape) / 2))
    frame_weights = screening.frame_weights(frames.images, usable, frames.stars)
    stacks = screening.stack_members(frames.parang, turn)
    own = tuple(stack for stack in stacks if frame_weights[stack].max() >= _LEAST_WEIGHT)
    members = own + screening.reference_members(frames.stars, max(map(len, own)))
    stars, n_others = frames.stars[[stack[0] for stack in members]], len(members) - len(own)
    singles = frames.images.reshape(-1, *usable.shape)
    every = tuple(k * len(frames.stars) + stack for k in range(n_channels) for stack in members)
    all_weights, is_own = np.tile(frame_weights, n_channels), np.tile(stars == 0, n_channels)
    images, level, unit = _departures(singles, every, all_weights, is_own, execution)
    spikes = _remove_spikes(images, fwhm, usable, max(map(len, members)) > 1, execution)
    imaging = frames.imaging.averaged(screening.bins_of(own, len(frames.stars)), frame_weights**2)
    parang = imaging.parang
    scores = _standardised(screening.stack(frames.conditions, own, frame_weights))
    paths, wanted = _paths(frames, replace(imaging.with_references(n_others), unit=unit))
    samples = Samples(
        images=images,
        level=level,
        weights=screening.frame_weights(
            images.reshape(n_channels, -1, *usable.shape), usable, stars
        ),
        stars=stars,
        usable=usable,
        valid=frames.valid,
        wanted=wanted,
        psf=frames.template.kernel,
        fwhm=fwhm,
        radii=settings.radii,
        adi_radii=frames.adi_radii,
        planets_move=SPECKLE_RADIUS * motion(parang, channels.zooms) >= 1,
        conditions=np.pad(scores, ((0, 0), (0, n_others))),
        admitted=_unlike_planets(scores, frames, parang),
        stacks=None if spikes is None else Stacks(singles, unit, every, all_weights, spikes),
    )
    return samples, paths


def _paths(frames: Frames, imaging: Imaging) -> tuple[Paths, Array]:
    """Return the paths of the positions to search, and the pixels that those need.

    They reach beyond the region, so that the noise is known on both sides of every ring.
    """
    (inner, outer), fwhm, zooms = frames.settings.roi, frames.fwhm, imaging.channels.zooms
    least = max(inner - _NOISE_REACH_IN_FWHM * fwhm, _INNERMOST_IN_FWHM * fwhm / zooms.mean())
    if not frames.stars.any():
        least = max(least, _LEAST_MOTION_IN_FWHM * fwhm / max(motion(imaging.parang, zooms), 1e-9))
    radius = polar_grid(frames.shape)[0]
    beyond = np.maximum(inner * zooms.min() - radius, radius - outer * zooms.max())
    wanted = beyond < (_NOISE_REACH_IN_FWHM + FILTER_REACH) * fwhm + frames.template.lobes
    return Paths.over(imaging, least, outer + _NOISE_REACH_IN_FWHM * fwhm), wanted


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
    if is_own.sum() < ENOUGH_SAMPLES:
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


def _unlike_planets(conditions: Array, frames: Frames, parang: Array) -> Array:
    """Return (separations in pixels, conditions): which resemble no planet's light curve."""
    rings = range(int(np.hypot(*frames.shape) / 2) + 2)
    if not len(conditions):
        return np.empty((len(rings), 0), dtype=bool)
    likeness = [largest_correlation(conditions, frames.template, r, parang) for r in rings]
    return np.array(likeness) <= frames.settings.max_correlation


def largest_correlation(
    conditions: Array, template: Template, separation: float, parang: Array
) -> Array:
    """Return each z-scored (conditions, frames) row's largest correlation with a light curve.

    The light curves are those of a pixel at ``separation``, whenever the planet crosses it.
    """
    width = np.degrees(template.fwhm / max(separation, template.fwhm))
    count = max(_N_CROSSING_TIMES, int(4 * np.ptp(parang) / width))
    crossings = np.linspace(parang.min() - width / 2, parang.max() + width / 2, count)
    turn = np.radians(crossings[:, None] - parang)
    curves = template.read(separation * (1 - np.cos(turn)), separation * np.sin(turn))
    curves -= curves.mean(axis=1, keepdims=True)
    norms = np.linalg.norm(curves, axis=1) * np.sqrt(len(parang))
    return (np.abs(conditions @ curves.T) / np.maximum(norms, 1e-12)).max(axis=1)


def _standardised(conditions: Array) -> Array:
    """Return z-scores as (conditions, frames), without those that stacking has made constant."""
    scatter = conditions.std(axis=0)
    varies = scatter > 1e-12 * np.abs(conditions).max(axis=0)
    return ((conditions - conditions.mean(axis=0))[:, varies] / scatter[varies]).T
