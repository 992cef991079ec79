"""Prepare a `Dataset`: the steps in a row, and what each method gets from them."""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any, TypeVar

import numpy as np

from ..core import checks, unit_slips
from ..core.notices import concerning, notify, pass_on, warning_once
from ..core.settings import resolve
from ..dataset.checked import Checked
from ..dataset.dataset import Dataset
from ..dataset.memory import Memory, memory_of, version_of_frames
from ..dataset.plan import Plan
from ..dataset.spectral import for_each_channel
from ..parallel.resources import most_threads, require_memory, threads_that_fit
from ..psf.measured import prepare_psf
from ..sky.source import Sky
from . import requirements
from .aligned import align_channels
from .frames import Frames
from .reading import ByChannel, read_stars
from .references import match_references
from .room import INCLUDED, Job, peak_memory

_Value = TypeVar("_Value")
_JOB_NAMES = {
    "frames": "Preparing the frames",
    "search": "The search",
    "image": "The image of a disk",
    "disk": "The search in a disk",
    "trials": "Injecting planets for PCA or the two stages",
}


@dataclass(frozen=True)
class Preparation:
    """A `Dataset` with the settings of one call. Its frames are read when a method asks for them.

    A method can so refuse a job quickly, from the ``plan`` alone. ``channels`` are the frames
    half-way, where those are kept. ``version`` gives that of the `Dataset`'s frames.
    """

    plan: Plan
    memory: Memory
    block: int
    version: Callable[[], Hashable] | None
    channels: ByChannel | None = None

    @classmethod
    def of(cls, data: Dataset, settings: Mapping[str, Any], block: int = 1000) -> "Preparation":
        """Check the `Dataset` and the settings, and examine the PSF. ``block``: see `Execution`."""
        memory = memory_of(data)
        with warning_once(memory.warned):
            pass_on(data.notices)
            checked = Checked(data)
            checks.positives(checked.scalings, "psf_scaling")
            unit_slips.check_pixel_scale(checked.pixscale)
            psfs = dict(enumerate(checked.psfs))
            templates = memory.once("PSF", lambda: for_each_channel(prepare_psf, psfs, len(psfs)))
            fwhm = max(template.fwhm for template in templates.values())
            resolved = resolve(settings, checked.pixscale, fwhm, checked.shape)
            requirements.require_region_in_frame(resolved.roi, checked.pixscale, checked.shape)
            unit_slips.check_radii(resolved.radii, checked.pixscale, checked.shape)
        version = cache(partial(version_of_frames, data))
        return cls(Plan(checked, templates, settings, resolved), memory, block, version)

    def require_room(self, job: Job) -> None:
        """Refuse a job that cannot fit, and else keep it to the threads that do.

        It is judged once, since afterwards much of what it needs is held already.
        """
        if self.channels:  # The job that read them was judged.
            return
        plan, judged = self.plan, self.memory.threads.setdefault(self.plan.key, {})
        if not any(job in INCLUDED[earlier] for earlier in judged):
            peak, (height, width) = peak_memory(plan, job), plan.data.shape
            frames = f"{len(plan.data.parang):,} frames of {width} x {height} pixels"
            require_memory(peak.alone, f"{_JOB_NAMES[job]}, with {frames},")
            judged[job] = threads_that_fit(*peak)
        most_threads.set(min(judged.values()))

    def _once(self, key: Hashable, compute: Callable[[], _Value]) -> _Value:
        """Return ``compute()``, or what it gave before for the very same frames."""
        if self.version is not None:
            self.memory.keep_only(self.version())
        with warning_once(self.memory.warned):
            return self.memory.once(key, compute)

    def frames(self) -> Frames:
        """Return the prepared frames, with the two stages' settings. They must not be changed."""
        plan = self.plan
        self.require_room("frames")

        def run_steps() -> Frames:
            corrected = self.channels or read_stars(plan, self.block)
            return align_channels(match_references(corrected, plan), plan)

        return replace(self._once((plan.key, plan.for_disk), run_steps), settings=plan.settings)

    def keeping_channels(self, job: Job = "disk") -> "Preparation":
        """Return the same with its frames read, so that several methods can go on from there."""
        if self.channels:
            return self
        self.require_room(job)
        channels = self._once(self.plan.key, lambda: read_stars(self.plan, self.block))
        return replace(self, channels=channels, version=None)

    def for_workers(self) -> "Preparation":
        """Return the same with its frames read, and without what cannot be sent to a cluster."""
        plan = replace(self.plan, data=self.plan.data.without_frames())
        return replace(self.keeping_channels(), plan=plan, memory=Memory())

    def changed(self, change: Callable[[int, Frames], Frames]) -> "Preparation":
        """Return the same with ``change(channel's number, target)`` in place of each target."""
        before = self.channels or read_stars(self.plan, self.block)
        channels = {k: [change(k, target), *others] for k, (target, *others) in before.items()}
        return replace(self, channels=channels, memory=Memory(self.memory.warned), version=None)

    def for_search(self) -> Frames:
        """Return the frames for the search, if a planet in them can be told from the speckles."""
        plan, data = self.plan, self.plan.data
        only_adi = (len(data.cubes) == 1 or plan.for_disk) and not data.references[0]
        with warning_once(self.memory.warned):
            requirements.check_angle_unit(data, refuse=only_adi)
        if only_adi:
            requirements.require_motion(data.parang, plan.n_frames, plan.settings, plan.fwhm)
        self.require_room("search")
        frames = self.frames()
        settings = plan.search_settings(frames.fwhm, bool(frames.stars.any()))
        frames = replace(frames, settings=settings)
        requirements.require_predictors(
            replace(frames, settings=replace(settings, roi=plan.settings.roi))
        )
        if not frames.stars.any():
            angles = frames.parang[:, None] + np.sqrt(frames.imaging.smear)[:, None] * (-1, 1)
            left = angles, len(frames.parang), plan.settings, frames.fwhm
            with concerning("With the frames that can be used" if len(data.cubes) == 1 else ""):
                requirements.require_motion(*left, frames.imaging.channels.zooms)
        return frames

    def for_disk(self) -> Frames:
        """Return the frames for a disk's image: those of the search, in one channel."""
        differs = len(self.plan.data.cubes) > 1
        frames = replace(self, plan=replace(self.plan, for_disk=differs)).for_search()
        # The fit of extended light finds its own point sources, and covers only whole rings.
        settings = replace(frames.settings, roi=self.plan.settings.roi)
        return replace(frames, sky=Sky(), settings=settings)

    def check_stages(self) -> None:
        """Refuse what the two stages cannot fit, before any frame is read."""
        plan = self.plan
        if len(plan.data.cubes) > 1:
            raise ValueError("The two stages take one wavelength at a time. Give one channel.")
        requirements.require_frames_for_stages(plan.n_frames, plan.settings)
        requirements.check_angle_unit(plan.data, refuse=True)
        requirements.require_motion(plan.data.parang, plan.n_frames, plan.settings, plan.fwhm)

    def for_stages(self) -> Frames:
        """Return the target's frames for the two stages, which need an ADI sequence."""
        self.check_stages()
        if self.plan.data.references[0]:
            notify(
                "reference_not_used",
                "The two stages take no reference, and use the target's frames alone.",
            )
        frames = self.frames().against_psf()
        requirements.require_frames_for_stages(len(frames.parang), frames.settings)
        requirements.require_predictors(frames)
        return frames.target_alone()
