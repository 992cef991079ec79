"""The first two steps of the preparation: read every cube, then correct and bin its frames."""

import math
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from itertools import compress
from typing import Any

import numpy as np

from ..core.masks import Radii
from ..core.notices import notify, prefixed
from ..core.settings import Resolved, resolve_radii
from ..core.types import Array
from ..parallel.resources import require_memory
from .centring import check_centring
from .checked import Checked
from .frames import RawFrames, correct_frames, read_frames
from .observation import Channel, Observation, ReferenceStar
from .signal import Template
from .spectral import for_each_channel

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
    """

    data: Checked
    templates: dict[int, Template]
    given: Mapping[str, Any]
    settings: Resolved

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
    """The uncorrected frames of the target and of each reference star, at one wavelength."""

    target: RawFrames
    references: list[RawFrames]
    template: Template
    settings: Resolved


def read_channels(plan: Plan, block: int) -> dict[int, RawChannel]:
    """Read the part of every cube that the settings can reach, and find its bad pixels."""
    data, count = plan.data, len(plan.data.cubes)
    if count > 1:
        require_memory(8.0 * count * math.prod(data.cubes[0].shape), "Holding the channels")

    def read(k: int) -> RawChannel:
        template, references = plan.templates[k], []
        settings = plan.search_settings(template.fwhm, bool(data.references[k]))
        target = read_frames(data.cubes[k], settings.reach(template.fwhm), settings.binning, block)
        if count > 1 and target.damage.blank.mean() > 0.5:
            raise ValueError("Most of its frames are blank.")
        for number, cube in enumerate(data.references[k], 1):
            with prefixed(f"Reference {number}: "):
                # Twice the target's crop, since a reference may have to be shifted or resampled.
                references.append(read_frames(cube, max(target.damage.dead.shape), 1, block))
        return RawChannel(target, references, template, settings)

    return for_each_channel(read, {k: k for k in plan.templates}, count)


def correct_channels(raw: dict[int, RawChannel], plan: Plan) -> dict[int, Channel]:
    """Correct bad pixels and bin. A frame that is blank in one channel is left out of all."""
    blank = np.any([channel.target.damage.blank for channel in raw.values()], axis=0)

    def correct(channel: RawChannel) -> Channel:
        target, references = _correct_target(channel, blank, plan.data), []
        for number, star in enumerate(channel.references, 1):
            with prefixed(f"Reference {number}: "):
                frames = correct_frames(star, star.damage.blank)
            kept = frames.bins >= 0
            references.append(ReferenceStar(frames.data, frames.usable, kept, np.ones(len(kept))))
        return Channel(target, references)

    return for_each_channel(correct, raw, len(plan.data.cubes))


def _correct_target(channel: RawChannel, blank: Array, data: Checked) -> Observation:
    frames = correct_frames(channel.target, blank, channel.settings.binning, data.parang)
    table = frames.bin(np.reshape(list(data.conditions.values()), (-1, len(blank))).T)
    varies = np.ptp(table, axis=0) > 1e-12 * np.abs(table).max(axis=0)
    for name in compress(data.conditions, ~varies):
        notify(f"The condition '{name}' is constant, and was dropped.")
    observation = Observation(
        frames=frames.data,
        parang=frames.bin(data.parang) - data.extra_rot,
        exposures=(data.parang[~blank] - data.extra_rot, frames.bins[~blank]),
        template=channel.template,
        usable=frames.usable,
        conditions=table[:, varies],
        condition_names=tuple(compress(data.conditions, varies)),
        settings=channel.settings,
        pixscale=data.pixscale,
        full_shape=data.shape,
    )
    if not observation.region.any():
        raise ValueError("The region holds no pixel with data. Widen roi, or check the mask.")
    check_centring(frames, observation.fwhm, data)
    return observation
