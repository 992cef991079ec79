"""The smear: the angle in degrees by which the field turns during a frame."""

import numpy as np

from ..core.geometry import wrapped
from ..core.types import Array
from ..io.notation import SECONDS_PER_DAY

# The names in INSTRUME of the cameras whose field stands still during an exposure: JWST's.
_STILL = ("NIRCAM", "MIRI")


def stands_still(instrument: object) -> bool:
    """Return whether the field never turns during an exposure of this instrument."""
    return str(instrument).strip().upper().removeprefix("JWST/") in _STILL


def turn_during(seconds: Array, angles: Array, mjd: Array) -> Array | None:
    """Return the smear of exposures of known lengths, or None if their times show no rate.

    The rate is that towards the nearer neighbour in time, so that a pause does not count. No
    exposure lasts longer than until the next.
    """
    order = np.argsort(mjd)
    gaps = np.diff(mjd[order]) * SECONDS_PER_DAY
    if not (len(gaps) and np.all(gaps > 0) and np.all(seconds > 0)):
        return None
    steps = np.abs(wrapped(np.diff(angles[order])))
    is_earlier = np.append(np.inf, gaps) < np.append(gaps, np.inf)
    nearer = (np.arange(len(mjd)) - is_earlier)[np.argsort(order)]
    return steps[nearer] * np.minimum(seconds / gaps[nearer], 1)
