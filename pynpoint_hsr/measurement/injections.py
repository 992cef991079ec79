"""The bias and the errors of a measurement, from planets injected round the same ring."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy import ndimage

from ..core.geometry import to_xy, wrapped
from ..core.types import Array
from ..parallel.execution import Execution, Result, run_jobs
from ..sky.source import Source

MIN_INJECTIONS = 3
_CLEARANCE = 1.0  # FWHM between an injected planet and a companion


def calibrate(
    recover: Callable[[Any, tuple[int, Source]], Result],
    shared: Any,
    found: list[Source],
    angles: list[Array],
    execution: Execution,
) -> tuple[Array, Array]:
    """Return each companion's bias and error in separation, angle and relative flux.

    Planets like each companion go in at its ``angles``. ``recover(shared, (index of a
    companion, planet like it))`` returns that planet's `miss`.
    """
    jobs = [
        (i, source._replace(angle=angle))
        for i, source in enumerate(found)
        if source.flux > 0
        for angle in angles[i]
    ]
    results = run_jobs(recover, shared, jobs, execution, "Photometry") if jobs else []
    misses = np.array([result["miss"] for result in results]).reshape(-1, 3)
    bias, error = np.full((2, len(found), 3), np.nan)
    for i in range(len(found)):
        own = misses[np.equal([job[0] for job in jobs], i) & np.isfinite(misses).all(axis=1)]
        if len(own) >= MIN_INJECTIONS:
            bias[i] = own.mean(axis=0)
            # The bias that is taken off has an error of its own.
            error[i] = own.std(axis=0, ddof=1) * np.sqrt(1 + 1 / len(own))
    return bias, error


def miss(got: Source, truth: Source) -> Result:
    """Return how far a measurement is off, in pixels, degrees and as a share of the flux."""
    turn = wrapped(got.angle - truth.angle)
    return {"miss": np.array([got.separation - truth.separation, turn, got.flux / truth.flux - 1])}


def free_angles(
    source: Source, found: Sequence[Source], fwhm: float, n: int, covered: Array | None = None
) -> Array:
    """Spread angles evenly over the part of a ring that is ``covered``, and clear of companions.

    Subtracting a companion takes the noise beneath it away too.
    """
    angles = source.angle + np.arange(0, 360, 0.25)
    x, y = to_xy(source.separation, angles, (1, 1))
    free = np.ones(len(angles), dtype=bool)
    if covered is not None:
        place = to_xy(source.separation, angles, covered.shape)[::-1]
        free = ndimage.maximum_filter(covered, 3)[
            *np.rint(place).astype(int).clip(0, np.subtract(covered.shape, 1)[:, None])
        ]
    for other in found:
        x_other, y_other = to_xy(other.separation, other.angle, (1, 1))
        free &= np.hypot(x - x_other, y - y_other) >= min(_CLEARANCE * fwhm, source.separation)
    return angles[free][((np.arange(n * free.any()) + 0.5) / n * free.sum()).astype(int)]
