"""The answer to "is there a planet?", and every reason to doubt it."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from .findings import Findings

# A candidate that noise produces more often than this is called out.
_LIKELY_NOISE = 0.01
# The page has words of its own for these doubts. The last two concern only the unit of the fluxes.
_TOLD_OTHERWISE = ("null_check_fails", "no_null_check", "psf_not_scaled", "no_star_flux")


@dataclass(frozen=True)
class Verdict:
    """A headline, the facts behind it, and the doubts that go before everything else."""

    kind: Literal["found", "doubtful", "nothing"]
    headline: str
    facts: tuple[str, ...]
    doubts: tuple[str, ...]


def judge(findings: Findings) -> Verdict:
    """Return the verdict, which rests on the blind search alone."""
    doubts: list[str] = [
        notice
        for notice in dict.fromkeys(findings.notices)
        if notice.level == "doubt" and notice.code not in _TOLD_OTHERWISE
    ]
    search, candidates = findings.significance, findings.candidates
    if search is None:
        fact = (
            "Nothing here is evidence of a planet: the score of a two-stage estimate is not a "
            "significance. Run HSRDetectionModule, and give its tags to the report."
        )
        return Verdict("doubtful", "No search for planets was run", (fact,), tuple(doubts))

    level, null = f"{search.threshold:g}σ", search.null_peak
    if candidates:
        plural = "s" * (len(candidates) > 1)
        headline = f"{len(candidates)} candidate{plural} at {level} or more"
        facts = [
            "A candidate is a point source that turns with the sky. Only a second epoch tells a "
            "companion from a background star: see pynpoint-hsr combine."
        ]
    else:
        headline = f"No candidate at {level} or more"
        limits = "the limits below" if findings.curves else "a contrast curve, which was not made"
        facts = [
            f"The highest value of the map is {np.fmax.reduce(search.sigma, axis=None):.1f}σ. "
            f"That does not rule out a fainter planet: see {limits}."
        ]

    how = search.null_method
    cause = "the angles have the wrong sign" if "angles" in how else "it has a source of its own"
    if null is None:
        doubts.append("There is no null check, so nothing shows how high the noise alone reaches.")
    elif null >= search.threshold:
        headline += ", but the null check fails" if candidates else ", and the null check fails"
        doubts.append(
            f"The null check reaches {null:.1f}σ with {how}, where no real source adds up."
            f"{_below(findings, null)} Either {cause}, or the frames hold artefacts that can pass "
            f"{level}."
        )
    else:
        facts.insert(0, f"The null check passes: with {how}, the peak is {null:.1f}σ.")
    chancy = [f"#{k}" for k, c in enumerate(candidates, 1) if c.false_alarm > _LIKELY_NOISE]
    if chancy:
        doubts.append(
            f"Noise alone gives a peak as high as {', '.join(chancy)} in more than "
            f"{_LIKELY_NOISE:.0%} of such searches."
        )
    if doubts:
        return Verdict("doubtful", headline, tuple(facts), tuple(doubts))
    return Verdict("found" if candidates else "nothing", headline, tuple(facts), ())


def _below(findings: Findings, null: float) -> str:
    weak = [f"#{k}" for k, c in enumerate(findings.candidates, 1) if c.sigma <= null]
    return f" Do not trust what is no higher: {', '.join(weak)}." if weak else ""
