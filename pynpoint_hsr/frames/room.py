"""The memory that a job takes at its peak, from the shapes in its `Plan`. No frame is read.

The factors were measured, and tests/frames/test_room.py holds them. They allow for a bright
source, since only the frames can tell whether there is one.
"""

import math
from typing import Literal, NamedTuple

import numpy as np

from ..core.geometry import central_window
from ..dataset.plan import Plan
from ..pixels.loading import HELD_VALUES, stored_itemsize

#: The preparation alone, the search, a disk's image, and the search in frames less their disk.
#: Photometry and limits count with their search. Those of PCA and the two stages are "trials".
Job = Literal["frames", "search", "image", "disk", "trials"]
#: For each job, those that fit if it does.
INCLUDED = {
    "frames": ("frames",),
    "search": ("frames", "search"),
    "image": ("frames", "image"),
    "disk": ("frames", "search", "image", "disk"),
    "trials": ("frames", "search", "trials"),
}

#: In FWHM: how far a planet may move within one stack of frames. By judgement.
LARGEST_SMEAR = 0.4
# The search averages a long sequence into about this many stacks, as search/screening.py says.
_STACKS = 130
# A wide field needs more against smear, up to this many.
_MOST_STACKS = 500
# It does not stack if that leaves over this share of the number of frames.
_WORTHWHILE = 0.75

# Compiled code, blocks of frames, and the covariance of patches.
_FIXED_BYTES = 180e6
# Copies of the frames: a search makes one less a bright source, and a disk takes two more.
# Trials add planets to the frames themselves.
_COPIES = {"frames": 1.0, "search": 2.0, "image": 2.0, "disk": 4.0, "trials": 6.0}
# The samples, their noise model, the passes through it for sources, the null check and fluxes.
_BYTES_PER_SAMPLE_VALUE = 62
# To weigh a frame, four copies are made of up to 1,000 of its pixels, in up to four channels.
_WEIGHING_VALUES = 4000
_WEIGHED_CHANNELS = 4
# The maps of the search, and those of the result, which have the size of the input.
_BYTES_PER_SEARCHED_PIXEL = 600
_BYTES_PER_INPUT_PIXEL = 100
# The fit of a spectrum passes a signal per channel through the noise model, in batches.
_BYTES_PER_SIGNAL_VALUE = 10
_MOST_SIGNAL_VALUES = 45e6
# What each further thread holds: blocks, and the samples with an injected planet.
_THREAD_BYTES = 40e6
_THREAD_BYTES_PER_SAMPLE_VALUE = 20


class Demand(NamedTuple):
    """The bytes that a job takes on one core, and those that each further thread adds."""

    alone: float
    per_thread: float


def peak_memory(plan: Plan, job: Job) -> Demand:
    """Return what a job takes beyond its input."""
    data, binning = plan.data, plan.settings.binning
    cube, stars, n_channels = data.cubes[0], data.references[0], len(plan.templates)
    reach = plan.search_settings(plan.fwhm, bool(stars)).reach(plan.fwhm)
    crop = _cropped(data.shape, reach)
    n_pixels = math.prod(crop)
    itemsize = stored_itemsize(cube, binning)
    held = plan.n_frames * n_pixels * itemsize
    held += sum(own.shape[0] * n_pixels * stored_itemsize(own, 1) for own in stars)
    # Until they are binned and matched, the frames are kept whole, and references twice as wide.
    n_raw = cube.shape[0] * n_pixels
    raw = n_raw * stored_itemsize(cube, 1) if binning > 1 and n_raw <= HELD_VALUES else 0
    for own in stars:
        raw += (
            own.shape[0] * math.prod(_cropped(own.shape[1:], max(crop))) * stored_itemsize(own, 1)
        )
    # Joining stars or channels takes a copy. Frames in double precision pass through single.
    copies = _COPIES[job] + (bool(stars) or n_channels > 1) + (itemsize == 8) / 2
    fixed = _FIXED_BYTES + _BYTES_PER_INPUT_PIXEL * math.prod(data.shape)
    frames = fixed + n_channels * (copies * held + raw)
    if job == "frames":
        return Demand(frames, _THREAD_BYTES)

    n_channels = 1 if job == "image" else n_channels  # It takes their mean.
    n_values = n_channels * n_samples(plan) * n_pixels
    search: float = _BYTES_PER_SAMPLE_VALUE * n_values + _BYTES_PER_SEARCHED_PIXEL * n_pixels
    n_weighed = (plan.n_frames + sum(own.shape[0] for own in stars)) * min(
        n_channels, _WEIGHED_CHANNELS
    )
    search += _WEIGHING_VALUES * itemsize * n_weighed
    if n_channels > 1:
        search += _BYTES_PER_SIGNAL_VALUE * min((n_channels + 2) * n_values, _MOST_SIGNAL_VALUES)
    if job == "trials":
        return Demand(frames + search, _THREAD_BYTES + 3 * held)
    if job == "disk":  # For limits, each thread fits the disk and searches by itself.
        return Demand(frames + search, _THREAD_BYTES + 2 * n_channels * held + search)
    return Demand(frames + search, _THREAD_BYTES + _THREAD_BYTES_PER_SAMPLE_VALUE * n_values)


def n_samples(plan: Plan) -> int:
    """Return about how many samples of each channel the search makes of the frames."""
    angles = np.sort(plan.data.parang)[:: plan.settings.binning]
    turn = np.degrees(LARGEST_SMEAR * plan.fwhm / plan.settings.roi[1])
    turn, size = max(turn, np.ptp(angles) / _MOST_STACKS), max(1, round(len(angles) / _STACKS))
    # A frame fills a share of a stack, by its count or by its turn.
    n_stacks = 1 + np.clip(np.diff(angles) / turn, 1 / size, 1).sum()
    if n_stacks > _WORTHWHILE * len(angles):
        n_stacks, size = len(angles), 1
    counts = [own.shape[0] for own in plan.data.references[0]]
    size = max(size, round(sum(counts) / _STACKS))
    return math.ceil(n_stacks + min(sum(counts), sum(counts) / size + min(len(counts), _STACKS)))


def _cropped(shape: tuple[int, int], radius: float) -> tuple[int, int]:
    rows, columns = central_window(shape, radius)
    return rows.stop - rows.start, columns.stop - columns.start
