"""Whether RDI with a reference star is likely to be deeper than ADI alone."""

from collections.abc import Sequence

import numpy as np

from ..core.types import Array
from .observation import MIN_FRAMES, Observation

# A star helps while its mismatch to the target is under this many times the mismatch between the
# two halves of the target's night. The factor, by degrees of rotation, is from simulated nights.
_ROTATIONS, _BREAK_EVEN = (3.0, 8.0, 20.0, 45.0, 90.0), (3.0, 1.8, 1.7, 1.5, 1.3)
# If no star helps alone, all are kept if their best sum has under this share of the least mismatch.
_BETTER_TOGETHER = 0.8


def helpful_stars(stars: Sequence[Array], observation: Observation) -> list[bool]:
    """Return, for the frames of each star, whether the search is likely to be deeper with them."""
    frames, usable = observation.frames, observation.usable
    means = {k: own.mean(axis=0, dtype=float)[usable] for k, own in enumerate(stars) if len(own)}
    if len(frames) < MIN_FRAMES or observation.motion_at_edge < 1 or not means:
        return [True] * len(stars)
    late = np.argsort(np.argsort(observation.parang, kind="stable")) >= len(frames) // 2
    first, second = (
        np.tensordot((half / half.sum()).astype(frames.dtype), frames, 1)[usable].astype(float)
        for half in (~late, late)
    )
    pattern, drift = (first + second) / 2, _mismatch(first, [second])
    limit = drift * np.interp(np.ptp(observation.parang), _ROTATIONS, _BREAK_EVEN)
    alone = {k: _mismatch(pattern, [mean]) for k, mean in means.items()}
    best, together = min(alone.values()), _mismatch(pattern, list(means.values()))
    if best > drift and together < min(limit, _BETTER_TOGETHER * best):
        return [True] * len(stars)
    return [alone.get(k, 0.0) <= limit for k in range(len(stars))]


def _mismatch(image: Array, others: list[Array]) -> float:
    """Return the scatter that the best sum of other images and a constant leaves."""
    design = np.transpose([other - other.mean() for other in others])
    centred = image - image.mean()
    return float(np.std(centred - design @ np.linalg.lstsq(design, centred, rcond=None)[0]))
