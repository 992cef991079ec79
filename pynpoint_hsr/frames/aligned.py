"""The last step of the preparation: join target, references and channels on one grid."""

from dataclasses import replace
from itertools import compress

import numpy as np

from ..core.geometry import crop_to
from ..core.notices import Notice, give_for_channels
from ..core.quantiles import median, thinned
from ..core.types import Array
from ..dataset.plan import Plan
from ..psf.template import Template
from ..sky.imaging import Channels
from ..sky.source import Sky
from ..star.bright_disk import bright_disk_sign
from ..star.pattern import Alignment, resample_masked
from .frames import Frames
from .reading import ByChannel
from .rescaling import (
    channel_alignments,
    check_psf_fluxes,
    rescale,
    rescaled_channels,
    speckle_scales,
)

# A channel's pattern is the median of at most this many frames.
_MEDIAN_FRAMES = 50


def align_channels(by_channel: ByChannel, plan: Plan) -> Frames:
    """Append the references to the target. For SDI, shrink each channel to the bluest's scale."""
    channels, numbers = list(map(_joined, by_channel.values())), np.array(list(by_channel))
    if len(plan.data.cubes) == 1:
        return channels[0]
    channels, wavelengths = list(map(_with_lost_light, channels)), plan.data.wavelengths[numbers]
    bluest, starlight = (
        channels[np.argmin(wavelengths)],
        [own.starlight(_MEDIAN_FRAMES) for own in channels],
    )
    # Medians, since a cosmic ray has one place in all channels, unlike a speckle.
    pairs = zip(channels, starlight, strict=True)
    patterns = [np.where(own.usable, median(some), np.nan) for own, some in pairs]
    parang = thinned(bluest.parang, _MEDIAN_FRAMES)
    if bright_disk_sign(starlight[np.argmin(wavelengths)], parang, bluest.fwhm):
        # A disk has one size in all channels, and one this bright hides that of the speckles.
        alignments = [Alignment(zoom=own) for own in wavelengths / wavelengths.min()]
    else:
        scales = speckle_scales(patterns, wavelengths, np.array([own.fwhm for own in channels]))
        alignments = channel_alignments(patterns, scales, bluest.shape, bluest.fwhm)
    bluest = replace(bluest, star=np.median([own.star for own in channels], axis=0))
    if plan.for_disk:
        return _mean_channel(channels, alignments, bluest)
    given = np.isin(np.arange(len(plan.data.cubes)), numbers)
    return _rescaled(channels, alignments, bluest, given)


def _joined(stars: list[Frames]) -> Frames:
    """Return one channel's target, followed by its references."""
    target, *others = stars
    if not others:
        return target
    target = replace(target, references=np.concatenate([star.references for star in others]))
    if not (others := [star for star in others if len(star.stars)]):
        return target
    return replace(
        target,
        images=np.concatenate([star.images for star in (target, *others)], axis=1),
        stars=np.concatenate([star.stars for star in (target, *others)]),
        imaging=target.imaging.with_references(sum(len(star.stars) for star in others)),
    )


def _with_lost_light(channel: Frames) -> Frames:
    """Give saturated and missing values the light of the sky that the other pixels show.

    Resampling spreads them over many pixels, which then cannot be left without weight.
    """
    if not len(channel.imaging.lost):
        return channel
    whole = replace(channel.without_sky(), imaging=channel.imaging.without_losses())
    return replace(whole.with_sources(channel.sky.sources), sky=channel.sky)


def _on_new_pixels(
    frames: Frames, images: Array, usable: Array, seen: Channels, template: Template
) -> Frames:
    """Return frames that are made of several channels, whose bad pixels no longer coincide."""
    imaging = replace(
        frames.imaging,
        channels=seen,
        spectrum=np.ones(len(seen)),
        template=template,
        usable=usable,
        interpolated=np.zeros(usable.shape, dtype=bool),
    )
    return replace(frames, images=images, imaging=imaging, sky=Sky())


def _mean_channel(channels: list[Frames], alignments: list[Alignment], bluest: Frames) -> Frames:
    """Return the mean over the channels at their own scales, in the field that all of them have."""
    shape = min(own.shape for own in channels)
    total, usable = np.zeros((len(bluest.stars), *shape), bluest.images.dtype), np.ones(shape, bool)
    for own, alignment in zip(channels, alignments, strict=True):
        images, valid, shift = own.images[0], own.usable, alignment._replace(zoom=1.0)
        if shift != Alignment():
            images, valid = resample_masked(images, valid, own.shape, shift)
        total, usable = total + crop_to(images, shape), usable & crop_to(valid, shape)
    gains = [own.imaging.channels.gains[0] for own in channels]
    side = min(own.template.image.shape for own in channels)
    psf = np.average([crop_to(own.template.image, side) for own in channels], 0, gains)
    template = Template.from_image(psf, float(np.mean([own.fwhm for own in channels])))
    seen = Channels.single(template, float(np.mean(gains)))
    return _on_new_pixels(bluest, total[None] * (usable / len(channels)), usable, seen, template)


def _rescaled(
    channels: list[Frames], alignments: list[Alignment], bluest: Frames, given: Array
) -> Frames:
    """Return the channels on one speckle scale. ``given`` marks them among all that were given."""
    images, factors, valid = rescale(channels, alignments, bluest.shape)
    if not (lit := factors > 0).all():
        dark = Notice("channel_left_out", "A channel was left out. It shows no star.")
        give_for_channels({int(k): [dark] for k in np.flatnonzero(given)[~lit]})
        images, valid, channels = images[lit], valid[lit], list(compress(channels, lit))
        given[given] = lit
    gains = factors[lit] * [own.imaging.channels.gains[0] for own in channels]
    scales = np.array([own.zoom for own in alignments])[lit]
    seen = rescaled_channels([own.template for own in channels], scales, gains, given)
    check_psf_fluxes(seen)
    shares = np.minimum(seen.gains, np.median(seen.gains))
    psf = np.average([template.image for template in seen.templates], axis=0, weights=shares)
    template = Template.from_image(psf, seen.templates[0].fwhm)
    frames = _on_new_pixels(bluest, images, valid.max(axis=0), seen, template)
    return replace(frames, valid=valid, sky=_joint_sky([own.sky for own in channels]))


def _joint_sky(skies: list[Sky]) -> Sky:
    """Return the sources fitted in each channel, at their usual place and with spectra."""
    sources = []
    for each in zip(*(sky.sources for sky in skies), strict=True):
        middle, fluxes = each[len(each) // 2], np.array([source.flux for source in each])
        if fluxes.mean() > 0:
            sources.append(
                middle._replace(flux=fluxes.mean(), spectrum=tuple(fluxes / fluxes.mean()))
            )
    return replace(skies[len(skies) // 2], sources=tuple(sources))
