"""The null check: paths through the same samples, along which no planet of the target adds up."""

from collections.abc import Sequence

import numpy as np

from ..core.geometry import to_polar
from ..core.notices import notify
from ..core.types import Array
from ..matching.paths import Paths
from ..matching.significance import SIGNIFICANT
from .result import Candidate
from .verdicts import POINT_SOURCE, UNLIKE


def null_paths(paths: Paths, stars: Array, extra_rot: float) -> Paths | None:
    """Return the paths of the null check, or say why there can be none.

    Where the field hardly turns, negated angles still follow a planet, so references play the
    target if there are any: the first star, or the first half of the only star's frames.
    """
    others = np.flatnonzero(stars)
    if not len(others):
        return paths.negated(extra_rot)
    if len(others) == 1:
        notify(
            "no_null_check",
            "There is no null check: it needs two reference frames, so that one can play the "
            "target. Nothing shows how high the noise alone reaches.",
        )
        return None
    first = np.flatnonzero(stars == stars[others[0]])
    return paths.through(first if len(first) < len(others) else first[: len(first) // 2])


def warn_of_null(peak: float, threshold: float, with_references: bool) -> None:
    """Warn if the null check reaches the threshold."""
    if peak >= threshold:
        how, check = "the angles negated", "the sign of the angles"
        if with_references:
            how, check = "a reference in the target's place", "the references for their own sources"
        notify(
            "null_check_fails",
            f"The null check reaches {peak:.1f} sigma with {how}, where no real source adds up, "
            f"and the threshold is {threshold:g}. Trust no candidate below that. Check {check}, "
            "and the frames for artefacts.",
        )


def warn_of_dips(
    sigma: Array, pixscale: float, candidates: Sequence[Candidate], reach: float
) -> None:
    """Warn of a negative peak, which is what a reference star's companion leaves in RDI.

    Within ``reach`` pixels of a stronger candidate, subtracting a wrong PSF leaves one too.
    """
    lowest = np.nanmin(sigma)
    if not lowest < -SIGNIFICANT:
        return
    row, column = np.unravel_index(np.nanargmin(sigma), sigma.shape)
    separation, angle = to_polar(column, row, sigma.shape)
    dip = f"map falls to {lowest:.1f} sigma at {separation * pixscale:.3g} arcsec"
    dip += f" and {angle:.0f} degrees"
    for number, candidate in enumerate(candidates, 1):
        if candidate.sigma > -lowest and np.hypot(candidate.x - column, candidate.y - row) < reach:
            if candidate.verdict not in (POINT_SOURCE, UNLIKE):
                return  # Its verdict says already why no PSF fits it.
            notify(
                "psf_unlike_source",
                f"The PSF looks unlike #{number}: once that is subtracted, the {dip}. Trust no "
                "fainter candidate near it or opposite it. Check the PSF for a second star or an "
                "artefact, and else the references for a companion there.",
            )
            return
    notify(
        "negative_peak",
        f"The {dip}. A reference star may have a companion there, which makes the search "
        "shallower at that separation. Leave the references out in turn to find it. Or a frame of "
        "the target has cold pixels there.",
    )
