"""Check the options of a contrast curve."""

from collections.abc import Callable
from typing import Any

import numpy as np
from astropy import units as u

from ..core import checks
from ..core.types import Array

MAX_POSITIONS = 10_000


def steps(value: Any, name: str, convert: Callable[[Any, str], float]) -> Array:
    """Return ``arange(start, stop, step)``, without the extra value that rounding can add."""
    start, stop, step = (
        convert(item, name) for item in checks.items(value, name, 3, "(start, stop, step)")
    )
    if step <= 0 or stop <= start:
        raise ValueError(
            f"{name} is (start, stop, step), with stop above start and a step above zero; "
            f"got {value!r}. The stop is not included."
        )
    n_steps = int(np.ceil((stop - start) / step - 1e-3))
    if n_steps > MAX_POSITIONS:
        raise ValueError(f"{name} has {n_steps:,} steps, of at most {MAX_POSITIONS:,}. Widen them.")
    return start + step * np.arange(max(n_steps, 1))


def magnitude_grid(value: Any) -> Array | None:
    """Return the distinct magnitudes in increasing order, or None for a search."""
    if value is None:
        return None
    listed = value if checks.is_sequence(value) else [value]
    if len(listed) == 0:
        raise ValueError("magnitudes is empty. Give some, or None to search for the limit.")
    return np.unique([checks.number(item, "magnitudes", u.mag) for item in listed])
