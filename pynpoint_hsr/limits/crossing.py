"""Find the contrast at which a planet's significance falls to a threshold."""

from collections.abc import Callable

import numpy as np

from ..core.types import Array

_MAX_TRIALS = 16
_CLOSE_SIGMA, _CLOSE_MAGNITUDES = 0.25, 0.15


def search_crossing(
    sigma_at: Callable[[float], float],
    guess: float,
    threshold: float,
    bounds: tuple[float, float],
    proportional: bool = False,
) -> float:
    """Return the magnitude at which ``sigma_at`` crosses the threshold, from a trial near it.

    The significance may jump, unless it is said to be nearly ``proportional`` to the flux. The
    result is -inf if no planet within ``bounds`` is detected, +inf if all are, and NaN if there is
    no test.
    """
    detected: tuple[float, float] | None = None
    missed: tuple[float, float] | None = None
    magnitude, stride = guess, 0.3
    for trial in range(_MAX_TRIALS):
        sigma = sigma_at(magnitude)
        if np.isnan(sigma):
            return np.nan
        # Where the significance would be, if it were proportional to the flux.
        step = 2.5 * np.log10(max(sigma, 0.1 * threshold) / threshold)
        close = (
            abs(step) < _CLOSE_MAGNITUDES if proportional else abs(sigma - threshold) < _CLOSE_SIGMA
        )
        if close and magnitude not in bounds:
            return float(magnitude + step)
        if sigma > threshold:
            detected = magnitude, sigma
        else:
            missed = magnitude, sigma
        if detected and missed:
            share = (detected[1] - threshold) / (detected[1] - missed[1])
            width = missed[0] - detected[0]
            if abs(width) < _CLOSE_MAGNITUDES or trial == _MAX_TRIALS - 1:
                return float(detected[0] + share * width)
            # Kept off the ends, so that a jump is still closed in on.
            magnitude = detected[0] + float(np.clip(share, 0.3, 0.7)) * width
        elif magnitude in bounds:
            break
        else:
            move = np.sign(step) * np.clip(abs(step), stride if trial else 0, max(stride, 1.0))
            magnitude = float(np.clip(magnitude + move, *bounds))
            stride *= 1.6 if trial else 1
    return np.inf if detected else -np.inf


def grid_crossing(magnitudes: Array, scores: Array, threshold: float) -> float:
    """Interpolate where scores at increasing magnitudes last fall below a threshold; else NaN."""
    falls = np.flatnonzero((scores[:-1] >= threshold) & (scores[1:] < threshold))
    if len(falls) == 0:
        return np.nan
    i = falls[-1]
    share = (scores[i] - threshold) / (scores[i] - scores[i + 1])
    return float(magnitudes[i] + share * (magnitudes[i + 1] - magnitudes[i]))
