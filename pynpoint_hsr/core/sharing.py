"""Give each result arrays of its own, so that editing one changes nothing else."""

from collections.abc import Callable, Iterator
from copy import deepcopy
from functools import wraps
from typing import Any, TypeVar, cast

import numpy as np

_Result = TypeVar("_Result")
_Function = TypeVar("_Function", bound=Callable[..., Any])
# An array of up to this size is copied without a look at who else holds it.
_SMALL_BYTES = 1 << 20


def detached(result: _Result, others: Any) -> _Result:
    """Return a deep copy that takes over the large arrays which nothing in ``others`` holds too.

    Copying those as well would double the memory of a large result.
    """
    large = [a for a in _arrays(result, set()) if a.nbytes > _SMALL_BYTES and a.flags.writeable]
    held = list(_arrays(others, set())) if large else []
    own = {id(a): a for a in large if not any(np.may_share_memory(a, other) for other in held)}
    return deepcopy(result, own)


def shares_nothing(function: _Function) -> _Function:
    """Make a function's result share nothing with its arguments."""

    @wraps(function)
    def call(*arguments: Any, **keywords: Any) -> Any:
        return detached(function(*arguments, **keywords), (arguments, keywords))

    return cast(_Function, call)


def _arrays(value: Any, seen: set[int]) -> Iterator[np.ndarray]:
    """Yield every array within containers and this package's objects."""
    if id(value) in seen:
        return
    seen.add(id(value))
    if isinstance(value, np.ndarray):
        yield value
    elif isinstance(value, list | tuple | dict):
        for part in value.values() if isinstance(value, dict) else value:
            yield from _arrays(part, seen)
    elif type(value).__module__.startswith("pynpoint_hsr."):
        yield from _arrays(getattr(value, "__dict__", None), seen)
