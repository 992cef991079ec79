"""The first steps of the preparation: read every cube, measure its star, and align and bin it."""

import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import compress
from typing import Any

import numpy as np

from ..core.masks import Radii
from ..core.notices import concerning, listing, notify
from ..core.settings import Resolved, resolve_radii
from ..core.types import Array
from ..dataset.checked import Checked
from ..dataset.spectral import for_each_channel
from ..pixels.loading import RawFrames, bin_frames, examined_again, read_frames
from ..psf.template import Template
from .centring import check_centring
from .correction import corrector
from .observation import Channel, Observation, ReferenceStar
from .reference_copies import copied_frames
from .registration import StarTrack, report_track, track_channels

# The search's default radii, in FWHM. They reach further than those of the two stages, so one crop
# of the frames serves every method.
_ADI_RADII = Radii(predictor=4.0, mirror=4.0, exclusion=0.0)
# In RDI a planet is mostly a constant difference between the target and the references. Its own
# pixels are excluded, or the regression would learn that difference as noise.
_RDI_RADII = Radii(predictor=6.0, mirror=6.0, exclusion=1.0)


@dataclass(frozen=True)
class Plan:
    """All that is known before a frame is read.

    Attributes
    ----------
    templates
        The PSF of each channel that has a usable one, by the channel's number.
    given, settings
        The settings as the user gave them, and with the defaults of the two stages.
    for_disk
        Whether the channels are averaged.
    """

    data: Checked
    templates: dict[int, Template]
    given: Mapping[str, Any]
    settings: Resolved
    for_disk: bool = False

    @property
    def n_frames(self) -> int:
        """The number of frames after binning, if none is blank."""
        return math.ceil(len(self.data.parang) / self.settings.binning)

    @property
    def fwhm(self) -> float:
        """The FWHM of the widest PSF, in pixels."""
        return max(template.fwhm for template in self.templates.values())

    @property
    def key(self) -> Hashable:
        """The settings on which the prepared frames depend."""
        search = self.search_settings(self.fwhm, with_references=True)
        return search.roi, search.binning, search.radii, self.settings.radii

    def search_settings(self, fwhm: float, with_references: bool) -> Resolved:
        """Return the settings with the search's default radii."""
        defaults = _RDI_RADII if with_references else _ADI_RADII
        radii = resolve_radii(self.given, self.data.pixscale, fwhm, defaults)
        return replace(self.settings, radii=radii)


@dataclass(frozen=True)
class RawChannel:
    """The frames of the target and then of each reference star, at one wavelength.

    ``tracks`` has the star of each of those cubes, once it is measured.
    """

    cubes: list[RawFrames]
    template: Template
    settings: Resolved
    tracks: Sequence[StarTrack] = ()


def read_channels(plan: Plan, block: int) -> dict[int, RawChannel]:
    """Read the part of every cube that the settings can reach, and correct its bad pixels."""
    data, count = plan.data, len(plan.data.cubes)

    def read(k: int) -> RawChannel:
        template, references = plan.templates[k], []
        fwhm = template.fwhm
        settings = plan.search_settings(fwhm, bool(data.references[k]))
        target = read_frames(data.cubes[k], settings.reach(fwhm), settings.binning, block, fwhm)
        if count > 1 and target.damage.blank.mean() > 0.5:
            raise ValueError("Most of its frames are blank.")
        for number, cube in enumerate(data.references[k], 1):
            with concerning(f"Reference {number}"):
                # Twice the target's crop, since a reference may have to be shifted or resampled.
                references.append(read_frames(cube, max(target.damage.dead.shape), 1, block, fwhm))
        return RawChannel([target, *references], template, settings)

    return for_each_channel(read, {k: k for k in plan.templates}, count)


def measure_stars(raw: dict[int, RawChannel], plan: Plan) -> dict[int, RawChannel]:
    """Measure the shift and the flux of every frame, and say what will be corrected."""
    by_star = []
    for number in range(len(next(iter(raw.values())).cubes)):
        cubes = [(channel.cubes[number], channel.template.fwhm) for channel in raw.values()]
        tracks = track_channels(cubes, None if number else plan.data.parang)
        if number:  # A reference's flux is fitted to the target's later.
            tracks = [replace(track, scales=np.ones(len(track.scales))) for track in tracks]
        with concerning(f"Reference {number}" if number else ""):
            report_track(tracks[len(tracks) // 2], cubes[0][0].damage.blank, not number)
        by_star.append(tracks)
    by_channel = zip(raw, zip(*by_star, strict=True), strict=True)
    return {k: replace(raw[k], tracks=tracks) for k, tracks in by_channel}


def correct_channels(raw: dict[int, RawChannel], plan: Plan) -> dict[int, Channel]:
    """Align, scale and bin the frames. A frame that one channel lacks is left out of all."""
    blank = np.any([channel.cubes[0].damage.blank for channel in raw.values()], axis=0)
    independent = _independent_frames(next(iter(raw.values())))

    def correct(channel: RawChannel) -> Channel:
        fwhm, (track, *others), references = channel.template.fwhm, channel.tracks, []
        target = _correct_target(channel, ~blank & ~track.too_faint, plan.data)
        for read, own, wanted in zip(channel.cubes[1:], others, independent, strict=True):
            star = examined_again(read, wanted, fwhm)
            shown = ~star.damage.blank
            frames = bin_frames(star, shown, correct=corrector(star, own, fwhm))
            whole = ReferenceStar(frames.data, frames.usable, shown, np.where(wanted, 1.0, 0.0))
            references.append(whole.keeping(wanted))
        table = np.column_stack([track.shifts[:, ::-1], track.fluxes])
        table[blank | (not track.measured)] = np.nan
        return Channel(target, references, table)

    channels = for_each_channel(correct, raw, len(plan.data.cubes))
    check_centring([channel.target for channel in channels.values()], plan.data)
    return channels


def _independent_frames(channel: RawChannel) -> list[Array]:
    """Return the mask of each reference star's frames that are no copies of the target's."""
    target, *stars = channel.cubes
    copies = copied_frames(stars, target, channel.template.fwhm)
    if stars and all(np.all(own | s.damage.blank) for own, s in zip(copies, stars, strict=True)):
        raise ValueError(
            "Reference 1: These are the target's own frames. Give frames of another star, or none."
        )
    for number, own in enumerate(copies, 1):
        if own.any():
            with concerning(f"Reference {number}"):
                notify(
                    "reference_copies",
                    f"{own.sum()} of its frames are copies of the target's, which would subtract "
                    f"its planets, and were left out ({listing(np.flatnonzero(own))}).",
                )
    return [~own for own in copies]


def _correct_target(channel: RawChannel, kept: Array, data: Checked) -> Observation:
    raw, binning = channel.cubes[0], channel.settings.binning
    correct = corrector(raw, channel.tracks[0], channel.template.fwhm)
    frames = bin_frames(raw, kept, binning, data.parang, correct)
    table = frames.bin(np.reshape(list(data.conditions.values()), (-1, len(kept))).T)
    varies = np.ptp(table, axis=0) > 1e-12 * np.abs(table).max(axis=0)
    for name in compress(data.conditions, ~varies):
        notify("constant_condition", f"The condition '{name}' is constant, and was dropped.")
    observation = Observation(
        frames=frames.data,
        parang=frames.bin(data.parang) - data.extra_rot,
        exposures=(data.parang[kept] - data.extra_rot, frames.bins[kept]),
        template=channel.template,
        usable=frames.usable,
        interpolated=raw.damage.isolated,
        conditions=table[:, varies],
        condition_names=tuple(compress(data.conditions, varies)),
        settings=channel.settings,
        pixscale=data.pixscale,
        full_shape=data.shape,
    )
    if not observation.region.any():
        raise ValueError("The region holds no pixel with data. Widen roi, or check the mask.")
    return observation
