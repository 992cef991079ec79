"""The verdict on each candidate, from its `Evidence`, and what the user is told of it.

A doubt needs a departure from a point source that is both large and significant. A bright planet
departs significantly but slightly, since no PSF is perfect, and a faint one widely but by chance.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..core.geometry import to_xy
from ..core.notices import notify
from ..core.types import Array
from ..matching.significance import SIGNIFICANT
from ..sky.source import Source
from .evidence import Evidence, Part

POINT_SOURCE, EXTENDED, LOBE, COSMIC_RAY = "point source", "extended", "lobe", "cosmic ray"
SPECKLE, ONE_CHANNEL, HOLE = "speckle", "one channel", "hole in the references"
UNLIKE = "unlike the PSF"
#: A verdict's place here is its code in a table of numbers.
VERDICTS = (POINT_SOURCE, EXTENDED, LOBE, COSMIC_RAY, SPECKLE, ONE_CHANNEL, HOLE, UNLIKE)
#: The verdicts on light that is on the sky, whatever its shape.
ON_THE_SKY = (POINT_SOURCE, EXTENDED, UNLIKE)
#: The figures behind a verdict, in the order in which they are stored.
FIGURES = (
    *("width", "width_sigma", "residual", "half", "half_sigma", "frames", "frames_sigma"),
    *("channels", "channels_sigma", "target", "target_sigma", "reference_sigma"),
)

# The levels below were set on injected planets and artefacts, so that no planet is doubted.
# benchmarks/vetting.py checks them on other seeds.

# A source is in doubt if a part of the data shows under this share of its flux, by so many σ,
_DOUBT = 0.5, 3.2
# and plainly an artefact from either of these on.
_PLAIN = (0.35, 4.0), (0.0, 3.2)
# The target alone is a rough measure, since the star's speckles are still in it.
_NOT_IN_TARGET = 0.35, 3.2
# Less will do if one roll plainly lacks it too.
_HARDLY_IN_TARGET = 0.2, 2.0
# Two rolls that subtract each other mimic each other. So if the fit is poor too, a smaller
# shortfall of one roll, or of the target alone, casts doubt.
_WITH_POOR_FIT = 0.7, 5.0
# A planet's spectrum has peaks, so the other channels must show less still.
_ONE_CHANNEL = 0.2, 4.0
# The width over the PSF's beyond which a source is extended or too sharp, and by how many σ.
_WIDE, _SHARP = (1.3, 3.2), (0.5, 3.5)
# The width below which one that is in a single frame is taken for a cosmic ray.
_SHARPER = 0.85
# One that is too sharp is plainly an artefact if the other frames fall as short as this.
_UNEVEN = 0.7, 3.2
# A fit is poor if it leaves this many times the noise. The source is unlike the PSF if that is also
# the second number times its peak.
_POOR_FIT, _UNLIKE = 1.65, 0.12
# A lobe lies within so many FWHM of a poorly fitted source that is so many times brighter, and has
# at most so many times what that fit leaves.
_LOBE_REACH, _LOBE_FAINTER, _LOBE_OVER_MISFIT = 10.0, 2.5, 5.0
# However good the fit of its core, a PSF's rings and lobes are known only to this share of it.
PSF_ACCURACY = 0.02
# In σ: from here on, a reference shows the source too.
_SHARED = 4.0
# From this many times the ring's noise, a peak must be significant in the noise of its own place.
_NOISY_PLACE = 1.25
_MOST_LISTED = 6


class Ruling(NamedTuple):
    """A verdict, whether the peak is plainly an artefact, and for a lobe its source's index."""

    verdict: str
    artefact: bool = False
    parent: int = -1
    noisy_place: bool = False


def judge(
    sources: Sequence[Source], evidence: Sequence[Evidence], fwhm: float, lobes: float
) -> list[Ruling]:
    """Return the ruling on each source of one search. The PSF's ``lobes`` reach so many pixels."""
    rulings = list(map(_on_its_own, sources, evidence))
    places = np.array([to_xy(s.separation, s.angle, (1, 1)) for s in sources]).reshape(-1, 2)
    fluxes = np.array([source.flux for source in sources])
    for i in np.argsort(fluxes).tolist():  # The brightest has the last word.
        if rulings[i].verdict not in ON_THE_SKY:
            continue
        distances = np.hypot(*(places - places[i]).T)
        suspect = (distances < lobes + 2 * fwhm) & (fluxes < PSF_ACCURACY * fluxes[i])
        if evidence[i].residual >= _POOR_FIT and evidence[i].misfit > PSF_ACCURACY:
            most = fluxes[i] * min(1 / _LOBE_FAINTER, _LOBE_OVER_MISFIT * evidence[i].misfit)
            suspect |= (distances < _LOBE_REACH * fwhm) & (fluxes < most)
        for k in np.flatnonzero(suspect & (distances > 0)).tolist():
            rulings[k] = Ruling(LOBE, rulings[k].artefact, i)
    return rulings


def _on_its_own(source: Source, evidence: Evidence) -> Ruling:
    if not source.flux > 0:
        return Ruling(SPECKLE, True)
    if _lacks(evidence.target, _NOT_IN_TARGET):
        return Ruling(HOLE, _lacks(evidence.target, *_PLAIN))
    if evidence.width < _SHARP[0] and evidence.width_sigma < -_SHARP[1]:
        # If it follows the sky through all frames, the PSF that was given may be too wide.
        return Ruling(
            COSMIC_RAY, math.isnan(evidence.frames.flux) or _lacks(evidence.frames, _UNEVEN)
        )
    # With two frames, one is a half. Something of the instrument may hide a planet in the other,
    # so only a source that is also sharper than the PSF counts as a cosmic ray then.
    sharper = evidence.width < _SHARPER and evidence.width_sigma < -_SHARP[1]
    if _lacks(evidence.frames, _DOUBT) and (sharper or evidence.frames[:2] != evidence.half[:2]):
        return Ruling(COSMIC_RAY, _lacks(evidence.frames, *_PLAIN))
    if _lacks(evidence.half, *_PLAIN) and _lacks(evidence.target, _HARDLY_IN_TARGET):
        return Ruling(HOLE, True)
    if _lacks(evidence.half, _DOUBT):
        return Ruling(SPECKLE)
    parts = evidence.half, evidence.target
    if evidence.residual > _POOR_FIT and any(_lacks(part, _WITH_POOR_FIT) for part in parts):
        return Ruling(SPECKLE)
    if _lacks(evidence.channels, _ONE_CHANNEL):
        return Ruling(ONE_CHANNEL)
    if evidence.width > _WIDE[0] and evidence.width_sigma > _WIDE[1]:
        return Ruling(EXTENDED)
    if evidence.residual > _POOR_FIT and evidence.misfit > _UNLIKE:
        return Ruling(UNLIKE)
    return Ruling(POINT_SOURCE)


def against_local_noise(ruling: Ruling, evidence: Evidence, sigma: float) -> Ruling:
    """Reject a peak of so many σ that is not significant in the noise at its own place."""
    # A binary raises the noise of its place too, and its σ is far below its S/N.
    local = max(sigma, evidence.peak) / evidence.local_noise
    drowned = evidence.local_noise > _NOISY_PLACE and local < SIGNIFICANT
    explained = ruling.artefact or ruling.verdict in (EXTENDED, LOBE)
    # What is in one of two rolls, or in a reference too, leaves such a scatter by itself.
    explained |= ruling.verdict == SPECKLE and evidence.frames[:2] == evidence.half[:2]
    if drowned and not explained and not evidence.reference.sigma > _SHARED:
        return Ruling(SPECKLE, True, noisy_place=True)
    return ruling


def _lacks(part: Part, *limits: tuple[float, float]) -> bool:
    return any(part.flux < share and part.sigma > sigma for share, sigma in limits)


def figures(evidence: Evidence) -> dict[str, float]:
    """Return the evidence as `Candidate.evidence` has it."""
    parts = evidence.half, evidence.frames, evidence.channels, evidence.target
    shape = evidence.width, evidence.width_sigma, evidence.residual
    values = *shape, *(value for part in parts for value in part[:2]), evidence.reference.sigma
    return dict(zip(FIGURES, values, strict=True))


def warn_of_doubts(
    names: Sequence[str], rulings: Sequence[Ruling], evidence: Sequence[Evidence], channels: Array
) -> None:
    """Say which sources are rejected or in doubt. ``channels`` are the numbers of those used."""
    rejected: list[str] = []
    doubted: list[str] = []
    for name, ruling, own in zip(names, rulings, evidence, strict=True):
        if ruling.verdict != POINT_SOURCE:
            reason = _reason(ruling, own, names, channels)
            (rejected if ruling.artefact else doubted).append(f"{name} {reason}")
        if ruling.verdict in ON_THE_SKY:
            warn_if_shared(name, own.reference)
    if rejected:
        notify(
            "artefacts_rejected",
            f"{len(rejected)} peak(s) are artefacts, and no candidates: {_some(rejected)}.",
        )
    verdicts = [r.verdict for r in rulings if r.verdict != POINT_SOURCE and not r.artefact]
    if set(verdicts) == {LOBE}:
        notify(
            "psf_unlike_source",
            f"The PSF looks unlike a source: {_some(doubted)}. Give the instrument's own PSF.",
        )
    elif doubted:
        notify(
            "not_a_point_source",
            f"Not every source looks like a planet: {_some(doubted)}. Look at its picture before "
            "you trust it or its neighbours. A fault of one frame can hide a planet: set its "
            "pixels to NaN.",
            verdicts=verdicts,
        )


def warn_if_shared(name: str, reference: Part) -> None:
    """Warn if a reference star shows a source too."""
    if reference.sigma > _SHARED:
        notify(
            "source_in_reference",
            f"A reference shows the same source: reference {reference.number} has {name} too, at "
            f"{reference.sigma:.1f} sigma, so that it reads too faint. If that is the same star, "
            "give those frames as the target's, with their angles. Else leave it out.",
            reference=int(reference.number),
        )


def _some(texts: list[str]) -> str:
    more = len(texts) - _MOST_LISTED
    return "; ".join(texts[:_MOST_LISTED]) + f"; and {more} more" * (more > 0)


def _reason(ruling: Ruling, evidence: Evidence, names: Sequence[str], channels: Array) -> str:
    def shown(part: Part, subject: str) -> str:
        return f"{subject} {max(part.flux, 0):.0%} of its flux ({part.sigma:.1f} sigma too little)"

    width = f"{evidence.width:.1f} times as wide as the PSF ({evidence.width_sigma:+.1f} sigma)"
    if ruling.noisy_place:
        return (
            f"is where the frames scatter {evidence.local_noise:.1f} times as much as round its "
            "ring, as at a mask's rim (if a fault of one frame is there, set its pixels to NaN)"
        )
    if ruling.verdict == LOBE:
        return f"may be a lobe of {names[ruling.parent]} that the PSF given lacks"
    if ruling.verdict == EXTENDED:
        return (
            f"is extended, {width}, like a galaxy or a disk (see disk=True), and is brighter than "
            "its contrast"
        )
    if ruling.verdict == UNLIKE:
        return (
            f"does not match the PSF given, whose fit leaves {evidence.residual:.1f} times the "
            "noise, so it may be a lobe, a pair or a clump of a disk (see disk=True), or the PSF "
            "is not the instrument's"
        )
    if ruling.verdict == HOLE:
        return f"is a hole in the references, as {shown(evidence.target, 'the target alone has')}"
    if ruling.verdict == ONE_CHANNEL:
        where = f"channel {channels[evidence.channels.number]} (counting from 0)"
        return f"is in {where}, like a line, as {shown(evidence.channels, 'the others have')}"
    if ruling.verdict == COSMIC_RAY and _lacks(evidence.frames, _DOUBT):
        return f"is in one frame, like a cosmic ray, as {shown(evidence.frames, 'the others have')}"
    if ruling.verdict == COSMIC_RAY:
        return f"is as sharp as a cosmic ray or a hot pixel, {width}"
    if _lacks(evidence.half, _DOUBT, _WITH_POOR_FIT):
        other = shown(evidence.half, "the other has")
        return f"is in one roll or half of the frames, like a speckle or a cosmic ray, as {other}"
    if _lacks(evidence.target, _WITH_POOR_FIT):
        alone = shown(evidence.target, "the target alone has")
        return f"may be in one roll only, like a speckle or a cosmic ray, as {alone}"
    return "has no flux when the PSF is fitted"
