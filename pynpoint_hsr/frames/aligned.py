"""The last step of the preparation: join target, references and channels on one grid."""

from dataclasses import dataclass, replace
from itertools import compress

import numpy as np

from ..core.geometry import crop_to
from ..core.masks import Radii
from ..core.notices import Notice, give_for_channels
from ..core.quantiles import median, thinned
from ..core.types import Array
from ..psf.template import Template
from ..star.pattern import Alignment, resample_masked
from .bright_sky import bright_sky_sign
from .observation import Channel, Observation
from .reading import Plan
from .rescaling import (
    Channels,
    channel_alignments,
    check_psf_fluxes,
    rescale,
    rescaled_channels,
    speckle_scales,
)


@dataclass(frozen=True)
class Prepared:
    """All frames of a `Dataset` on one grid and at one flux, so that their speckles coincide.

    Attributes
    ----------
    frames, stars
        (channels, frames, y, x), and each frame's star: 0 for the target, whose frames come first.
    observation
        All else that is known of the target. Its frames are those of the first channel.
    radii, adi_radii
        The search's radii of predictors, in pixels, and those that it takes without references.
    references, star
        As in a `Detection`.
    valid
        For an IFS cube, the (channels, y, x) mask of where each channel has data of its own.
    disk
        If a disk was taken out: (2, y, x) of its flux within a PSF's core, as a source's, at each
        position and round it.
    """

    frames: Array
    stars: Array
    channels: Channels
    observation: Observation
    radii: Radii
    adi_radii: Radii
    references: Array | None
    star: Array
    valid: Array | None
    disk: Array | None = None


def align_channels(channels: dict[int, Channel], plan: Plan) -> Prepared:
    """Append the references to the target. For SDI, shrink each channel to the bluest's scale."""
    data, numbers = plan.data, np.array(list(channels))
    bluest = channels[numbers[np.argmin(data.wavelengths[numbers])]]
    if plan.for_disk:
        bluest = _mean_channel(_concentric(channels, bluest.target, plan), data.scalings)
    observation, n_frames = bluest.target, len(bluest.target.frames)
    counts = [n_frames, *(len(star.frames) for star in bluest.references)]
    if len(data.cubes) == 1 or plan.for_disk:
        frames, valid = _joined(bluest)[None], None
        gain = data.scalings[numbers].mean(keepdims=True)
        seen = Channels(np.ones(1), gain, (observation.template,), np.ones(1, dtype=bool))
    else:
        frames, valid, seen = _rescaled(channels, observation, plan)
        observation = replace(
            observation,
            template=seen.mean_template(),
            usable=valid.max(axis=0),
            # Rescaling takes each channel's dead pixels to a different place.
            interpolated=np.zeros(observation.shape, dtype=bool),
        )
    rows = [
        np.column_stack([np.full(len(star.kept), number), star.mismatch, star.kept])
        for number, star in enumerate(bluest.references, 1)
    ]
    return Prepared(
        frames=frames,
        stars=np.repeat(np.arange(len(counts)), counts),
        channels=seen,
        observation=replace(observation, frames=frames[0, :n_frames]),
        radii=observation.settings.radii,
        adi_radii=plan.search_settings(bluest.target.fwhm, False).radii,
        references=np.concatenate(rows) if rows else None,
        star=np.median([channel.star for channel in channels.values()], axis=0),
        valid=valid,
    )


def _joined(channel: Channel) -> Array:
    others = [star.frames for star in channel.references if len(star.frames)]
    return np.concatenate([channel.target.frames, *others]) if others else channel.target.frames


def _alignments(channels: dict[int, Channel], bluest: Observation, plan: Plan) -> list[Alignment]:
    """Return the zoom and the offset that bring each channel's speckles onto the bluest's."""
    targets = [channel.target for channel in channels.values()]
    wavelengths = plan.data.wavelengths[list(channels)]
    if bright_sky_sign(bluest.frames, bluest.parang, bluest.fwhm):
        # A disk has one size in all channels, and one this bright hides that of the speckles.
        return [Alignment(zoom=own) for own in wavelengths / wavelengths.min()]
    # Medians, since a cosmic ray has one place in all channels, unlike a speckle.
    patterns = [np.where(own.usable, median(thinned(own.frames, 50)), np.nan) for own in targets]
    widths = np.array([own.fwhm for own in targets])
    scales = speckle_scales(patterns, wavelengths, widths)
    return channel_alignments(patterns, scales, bluest.shape, bluest.fwhm)


def _concentric(
    channels: dict[int, Channel], bluest: Observation, plan: Plan
) -> dict[int, Channel]:
    """Return the channels at their own scales, with the star at the same place in all."""

    def moved(channel: Channel, by: Alignment) -> Channel:
        target = channel.target
        every, usable = resample_masked(_joined(channel), target.usable, target.shape, by)
        counts = [len(target.frames), *(len(star.frames) for star in channel.references)]
        frames, *others = np.split(every, np.cumsum(counts)[:-1])
        stars = [replace(s, frames=f) for s, f in zip(channel.references, others, strict=True)]
        return Channel(replace(target, frames=frames, usable=usable), stars, channel.star)

    shifts = [own._replace(zoom=1.0) for own in _alignments(channels, bluest, plan)]
    if all(own == Alignment() for own in shifts):
        return channels
    return dict(zip(channels, map(moved, channels.values(), shifts), strict=True))


def _mean_channel(channels: dict[int, Channel], scalings: Array) -> Channel:
    """Return the mean over the channels as observed, in the field that all of them have."""
    first, targets = next(iter(channels.values())), [own.target for own in channels.values()]

    def cropped(arrays: list[Array]) -> list[Array]:
        shape = min(own.shape[-2:] for own in arrays)
        return [crop_to(own, shape) for own in arrays]

    usable = np.all(cropped([own.usable for own in targets]), axis=0)

    def mean(cubes: list[Array]) -> Array:
        return sum(cropped(cubes)) * (usable / len(cubes))

    psf = np.average(cropped([own.template.image for own in targets]), 0, scalings[list(channels)])
    target = replace(
        first.target,
        frames=mean([own.frames for own in targets]),
        template=Template.from_image(psf, float(np.mean([own.fwhm for own in targets]))),
        usable=usable,
        interpolated=np.zeros(usable.shape, dtype=bool),
    )
    by_star = zip(*(own.references for own in channels.values()), strict=True)
    stars = [
        replace(own[0], frames=mean([star.frames for star in own])) if own[0].kept.any() else own[0]
        for own in by_star
    ]
    return Channel(target, stars, first.star)


def _rescaled(
    channels: dict[int, Channel], bluest: Observation, plan: Plan
) -> tuple[Array, Array, Channels]:
    """Return the frames on one speckle scale, where they hold data, and how a source appears."""
    data, numbers = plan.data, np.array(list(channels))
    targets = [channel.target for channel in channels.values()]
    templates, masks = [own.template for own in targets], [own.usable for own in targets]
    alignments = _alignments(channels, bluest, plan)
    scales = np.array([own.zoom for own in alignments])
    cubes = [_joined(channel) for channel in channels.values()]
    frames, factors, valid = rescale(cubes, masks, alignments, bluest.shape)
    if not (lit := factors > 0).all():
        dark = Notice("channel_left_out", "A channel was left out. It shows no star.")
        give_for_channels({int(k): [dark] for k in numbers[~lit]})
        frames, valid, templates = frames[lit], valid[lit], list(compress(templates, lit))
    given = np.isin(np.arange(len(data.cubes)), numbers[lit])
    gains = factors[lit] * data.scalings[given]
    seen = rescaled_channels(templates, scales[lit], gains, given)
    check_psf_fluxes(seen)
    return frames, valid, seen
