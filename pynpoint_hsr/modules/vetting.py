"""How the verdicts on a search's peaks, and a coronagraph's transmission, are kept with a tag."""

from typing import Any

import numpy as np
from pynpoint.core.dataio import InputPort

from ..detection.result import Detection
from ..detection.verdicts import FIGURES, VERDICTS
from ..report.findings import Peak
from .ports import attribute


def vetting_attributes(result: Detection) -> dict[str, Any]:
    """Return a row and three pictures for each candidate, and then for each rejected peak."""
    peaks = [*result.candidates, *result.rejected]
    rows = [
        [c.separation, c.angle, c.sigma, VERDICTS.index(c.verdict), *c.evidence.values()]
        for c in peaks
    ]
    return {"HSR_PEAKS": rows, "HSR_STAMPS": [peak.stamps for peak in peaks]}


def read_peaks(port: InputPort) -> tuple[list[Peak], list[Peak]]:
    """Return the candidates and the rejected peaks of a tag. None if it has no verdicts."""
    rows, stamps = attribute(port, "HSR_PEAKS"), attribute(port, "HSR_STAMPS")
    table = port.get_all()
    if rows is None or stamps is None or not np.array_equal(rows[: len(table), 0], table[:, 2]):
        return [], []
    peaks = [
        Peak(r, angle, sigma, VERDICTS[int(code)], dict(zip(FIGURES, rest, strict=True)), own)
        for (r, angle, sigma, code, *rest), own in zip(rows, stamps, strict=True)
    ]
    return peaks[: len(table)], peaks[len(table) :]


def allows_for_transmission(port: InputPort | None) -> bool:
    """Return whether a tag's contrasts allow for a coronagraph."""
    return port is not None and attribute(port, "HSR_TRANSMISSION") == "applied"
