"""The time of each frame, after PynPoint has removed, reordered or stacked frames."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from astropy.time import Time

from ..core import checks
from ..core.geometry import wrapped
from ..core.types import Array
from .headers import Exposure, UnknownTimesError
from .time_column import PLAUSIBLE_MJD, was_single

_SUBSETS, _COMBINED = "StackAndSubsetModule", "CombineTagsModule"
_SAME_ANGLE = 1e-4
_LAST_RESORT = "or give the times as the attribute FRAME_MJD."


@dataclass(frozen=True)
class FrameAttributes:
    """A tag's INDEX, PARANG, FRAME_MJD and NFRAMES, and what each module that made it recorded.

    An attribute of the wrong length is left out.
    """

    tag: str
    n_frames: int
    index: Array | None = None
    parang: Array | None = None
    mjd: Array | None = None
    per_file: Array | None = None
    history: Mapping[str, str] = field(default_factory=dict)


@dataclass(frozen=True)
class FrameTimes:
    """The times (MJD, UTC) of the exposures in all frames, and how they were found.

    ``counts`` says how many of them belong to each frame, and is None for one each.
    """

    mjd: Array
    method: str
    counts: Array | None = None

    def average(self, values: Array) -> Array:
        """Return the mean over each frame of values that follow ``mjd`` along their first axis."""
        if self.counts is None:
            return values
        sums = np.add.reduceat(values - values[0], np.cumsum(self.counts) - self.counts)
        return values[0] + (sums.T / self.counts).T


def check_times(value: Any, name: str) -> Array:
    """Return times given as modified Julian dates or as astropy times, as the former."""
    if isinstance(value, Time):
        value = value.utc.mjd
    single = np.asarray(value).dtype.kind == "f" and np.asarray(value).dtype.itemsize < 8
    mjd = np.atleast_1d(np.squeeze(checks.real_array(value, name)))
    if mjd.ndim != 1 or not len(mjd):
        raise ValueError(f"{name} must be one time per frame, not of shape {mjd.shape}.")
    bad = ~((mjd > PLAUSIBLE_MJD[0]) & (mjd < PLAUSIBLE_MJD[1]))
    if bad.any():
        raise ValueError(
            f"{name} holds {mjd[bad][0]:.10g} at frame {np.argmax(bad)}, which is no modified "
            "Julian date (JD - 2400000.5, about 56000 in 2012)."
        )
    if single or was_single(mjd):
        raise ValueError(
            f"{name} is, or once was, in single precision, good to 6 minutes only. Compute it "
            "again in float64."
        )
    return mjd


def recover_times(
    frames: FrameAttributes, raw: FrameAttributes | None, exposures: Sequence[Exposure]
) -> FrameTimes:
    """Return when the frames were taken.

    ``raw`` is an earlier tag from which the frames descend, and ``exposures`` are the files that
    were read, in PynPoint's order.
    """
    if frames.mjd is not None:
        return FrameTimes(frames.mjd, "FRAME_MJD")
    if raw is not None and raw.mjd is not None:
        raw_times: Array | None = raw.mjd
        origin = f"FRAME_MJD of '{raw.tag}'"
    else:
        if not exposures:
            raise UnknownTimesError(
                f"'{frames.tag}' has neither the attribute FRAME_MJD with one "
                "time per frame, nor FILES or DATE as FitsReadingModule stores them. Give a tag "
                f"that has them as raw_in_tag, {_LAST_RESORT}"
            )
        origin = "the headers"
        times = _by_index(frames, exposures)
        if times is not None:
            return FrameTimes(times, f"{origin} and INDEX")
        raw_times = None if raw is None else _by_index(raw, exposures)

    if own := _stacked_files(frames, exposures):
        return _stacked([_during(file, raw_times) for file in own], origin)
    if raw is not None and raw_times is not None and (place := _places(frames, raw)) is not None:
        return FrameTimes(raw_times[place], f"{origin} and INDEX")
    lost = f"the frames of '{frames.tag}' were stacked or renumbered"
    if raw is None or raw_times is None or raw.parang is None:
        state = "" if raw is None else f", and '{raw.tag}' "
        if raw is not None:
            state += "has no PARANG" if raw_times is not None else "was so too"
        raise UnknownTimesError(
            f"{lost}{state}. Give a tag from before that step, with PARANG, as raw_in_tag, "
            + _LAST_RESORT
        )
    if frames.parang is None:
        raise UnknownTimesError(f"{lost}, and have no PARANG. Add the angles first, {_LAST_RESORT}")
    if stacks := _by_stacking(frames, raw.parang, raw_times):
        return _stacked(stacks, origin)
    # A file's closing mean frame is out of order in time, and is left out of the curve.
    in_order = ~np.isin(raw_times, _mean_frame_times(exposures))
    times = _by_angle(frames, raw.tag, raw.parang[in_order], raw_times[in_order])
    return FrameTimes(times, f"{origin} and PARANG")


def _is_renumbered(frames: FrameAttributes, since: FrameAttributes | None = None) -> bool:
    earlier = since.history if since else {}
    steps = {name for name, text in frames.history.items() if earlier.get(name) != text}
    if frames.index is None or len(np.unique(frames.index)) < frames.n_frames:
        return True
    if _COMBINED in steps:
        # It keeps INDEX or renumbers it, and does not say which. Only the angles can tell.
        if frames.parang is None:
            return True
        return not _is_steady(np.unwrap(frames.parang[np.argsort(frames.index)], period=360))
    return _SUBSETS in steps


def _places(frames: FrameAttributes, raw: FrameAttributes) -> Array | None:
    """Return each frame's place in the raw tag, if INDEX still shows it."""
    if frames.index is None or raw.index is None or _is_renumbered(frames, raw):
        return None
    if not np.isin(frames.index, raw.index).all():
        return None
    order = np.argsort(raw.index)
    place = order[np.searchsorted(raw.index[order], frames.index)]
    if frames.parang is not None and raw.parang is not None:
        offset = frames.parang - raw.parang[place]
        if np.abs(wrapped(offset - offset[0])).max() > _SAME_ANGLE:
            return None
    return place


def _by_index(frames: FrameAttributes, exposures: Sequence[Exposure]) -> Array | None:
    """Return the times of frames that are still single frames of the files."""
    if _SUBSETS in frames.history:
        return None
    times = np.concatenate([exposure.frame_mjd() for exposure in exposures])
    counts = [exposure.n_frames for exposure in exposures]
    index = None if _is_renumbered(frames) else frames.index
    if index is not None and 0 <= index.min() <= index.max() < len(times):
        files = np.repeat(np.arange(len(counts)), counts)[index]
        per_file = frames.per_file
        if per_file is None or per_file.sum() != frames.n_frames:
            return times[index]
        # Combined tags list every file once for each of their parts.
        if len(per_file) % len(counts) == 0 and np.array_equal(
            per_file.reshape(-1, len(counts)).sum(axis=0), np.bincount(files, minlength=len(counts))
        ):
            return times[index]
    # Two readings into one tag both count from 0, and removing frames that are files of their own
    # also shortens the list of files. In both cases the frames are those of the listed files.
    if len(times) == frames.n_frames and not {_COMBINED, "SortParangModule"} & set(frames.history):
        return times
    return None


def _stacked_files(frames: FrameAttributes, exposures: Sequence[Exposure]) -> list[Exposure]:
    """Return each frame's file if it is the mean of one. StackCubesModule leaves no history."""
    if frames.per_file is None or frames.index is None or frames.per_file.max() > 1:
        return []
    if all(exposure.n_frames == 1 for exposure in exposures):
        return []
    if not np.array_equal(frames.index, np.flatnonzero(frames.per_file)):
        return []
    if len(exposures) == len(frames.per_file):
        return [exposures[i] for i in frames.index]
    return list(exposures) if len(exposures) == frames.n_frames else []


def _during(exposure: Exposure, raw_times: Array | None) -> Array:
    """Return the times of the raw frames that belong to a file, or else of all its frames."""
    if raw_times is not None:
        inside = (raw_times >= exposure.start) & (raw_times <= exposure.end)
        if inside.any():
            return raw_times[inside]
    return exposure.frame_mjd()


def _stacked(stacks: Sequence[Array], origin: str) -> FrameTimes:
    counts = np.array([len(stack) for stack in stacks])
    return FrameTimes(np.concatenate(stacks), f"{origin}, averaged over each stack", counts)


def _by_stacking(frames: FrameAttributes, parang: Array, times: Array) -> list[Array] | None:
    """Return the times in each stack, if stacking the raw angles gives the frames' own."""
    size = re.search(r"stacking = (\d+)", frames.history.get(_SUBSETS, ""))
    if size is None or frames.index is None or frames.parang is None:
        return None
    first = np.arange(0, len(times), int(size[1]))
    if frames.index.max() >= len(first):
        return None
    angles = np.angle(np.add.reduceat(np.exp(1j * np.radians(parang)), first), deg=True)
    if np.abs(wrapped(angles[frames.index] - frames.parang)).max() > _SAME_ANGLE:
        return None
    stacks = np.split(times, first[1:])
    return [stacks[i] for i in frames.index]


def _by_angle(frames: FrameAttributes, raw_tag: str, parang: Array, times: Array) -> Array:
    """Return the times at which the raw frames pass through the frames' angles."""
    times, order = np.unique(times, return_index=True)
    parang = np.unwrap(parang[order], period=360)
    if not _is_steady(parang):
        raise UnknownTimesError(
            f"PARANG of '{raw_tag}' stands still or turns back, so an angle does "
            f"not fix a time. Give the tag that went into the stacking as raw_in_tag, "
            + _LAST_RESORT
        )
    middle = (parang.min() + parang.max()) / 2
    wanted = middle + wrapped(np.asarray(frames.parang) - middle)
    beyond = np.abs(wanted - middle).max() > np.ptp(parang) * (0.5 + 1 / len(parang))
    order = np.argsort(parang, kind="stable")
    result = np.interp(wanted, parang[order], times[order])
    reversed_ = _COMBINED not in frames.history and result[0] > result[-1]
    if beyond or reversed_:
        raise UnknownTimesError(
            f"PARANG of '{frames.tag}' ({wanted[0]:.2f} to {wanted[-1]:.2f} "
            f"deg) does not follow that of '{raw_tag}' ({parang[0]:.2f} to {parang[-1]:.2f} "
            f"deg). Change the angles only after this module or before the raw tag, {_LAST_RESORT}"
        )
    return result


def _mean_frame_times(exposures: Sequence[Exposure]) -> list[float]:
    """Return the times of closing mean frames that are no other frame's time too."""
    return [e.frame_mjd()[-1] for e in exposures if e.ends_with_mean and e.n_frames % 2]


def _is_steady(angles: Array) -> bool:
    """Return whether angles run one way, but for the overlap that rounding leaves between files."""
    travel = angles[-1] - angles[0]
    ahead = angles * np.sign(travel)
    setback = np.max(np.maximum.accumulate(ahead) - ahead)
    return bool(travel != 0 and setback <= 0.002 * abs(travel))
