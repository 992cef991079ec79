"""A caution for short-lived speckles, which do not average out in few frames.

Such a speckle has the PSF's shape, and no verdict tells it from a planet. The levels here are what
empty nights reach. The parts "few", "still" and "handful" of benchmarks/calibration.py check them.
"""

import math
from collections.abc import Sequence

import numpy as np

from ..core.few import FEW_FRAMES
from ..core.geometry import motion
from ..core.notices import notify
from ..search.search import Search
from .result import Candidate
from .verdicts import POINT_SOURCE

# The σ of a lone speckle that the references lack: in one frame, and in a few, where a planet
# would stay within one FWHM, or move further.
_IN_ONE_FRAME, _STILL, _MOVING = 8.0, 7.0, 6.0
# A bright speckle has a twin across the star, within this many FWHM of its mirror image,
_TWIN = 1.5
# and of about its brightness.
_TWINS_WITHIN_MAG = 1.5
# The mean σ that such a pair reaches. It can in many frames too, since each twin's σ is measured
# with the other subtracted, and so no longer predicted by it.
_AS_A_PAIR = 8.0


def warn_of_speckles(candidates: Sequence[Candidate], pixscale: float, search: Search) -> None:
    """Name the point sources that are no more significant than a speckle can be in these frames."""
    paths = search.paths
    parang = paths.own_parang
    speed = motion(parang, paths.channels.zooms)
    # In FWHM, as complex numbers, so that -place is the mirror image.
    places = np.array([c.separation * np.exp(1j * np.radians(c.angle)) for c in candidates])
    places = places / pixscale / search.fwhm
    sigmas, doubted = np.array([c.sigma for c in candidates]), []
    contrasts = np.array([candidate.contrast for candidate in candidates])
    for number, (candidate, place) in enumerate(zip(candidates, places, strict=True), 1):
        alike = np.abs(contrasts - candidate.contrast) < _TWINS_WITHIN_MAG
        twins = sigmas[alike & (np.abs(places + place) < _TWIN)]
        sigma = np.min((candidate.sigma + twins) / 2, initial=candidate.sigma)
        if candidate.verdict == POINT_SOURCE and sigma < _highest_speckle(
            len(parang),
            references=bool(search.samples.stars.any()),
            still=abs(place) * speed < 1,
            twinned=len(twins) > 0,
        ):
            doubted.append(number)
    if doubted:
        names = ", ".join(f"#{number}" for number in doubted)
        notify(
            "could_be_speckles",
            f"Some candidates could be speckles: {names}. In {len(parang)} frame(s), a "
            "short-lived speckle can be as significant, above all as a mirrored pair or where the "
            "field hardly turns. Confirm them at another roll, or on another night.",
            candidates=doubted,
        )


def _highest_speckle(n_frames: int, references: bool, still: bool, twinned: bool) -> float:
    """Return the σ that a speckle can reach, or 0 where the map's σ holds as it is."""
    if references and n_frames < FEW_FRAMES:
        if twinned:
            return math.inf if still else _AS_A_PAIR
        if n_frames == 1:
            return _IN_ONE_FRAME
        return _STILL if still else _MOVING
    return _AS_A_PAIR if twinned else 0.0
