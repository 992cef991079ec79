"""What the user is told of the data: warnings, which the results also record."""

import re
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from dataclasses import replace
from functools import wraps
from itertools import groupby
from typing import Any, TypeVar, cast

OFF_CENTRE = "The star looks off-centre"
PHOTOMETRY_CAUTION = "Photometry assumes that"
COULD_BE_SPECKLES = "Some candidates could be speckles"
WRONG_SIGN = "Check the sign of the angles"
SIGN_REMEDY = (
    "Negate the angles. Or the frames are mirrored, or have x and y swapped: east must be left "
    "when north is up."
)
NO_POINT_SOURCE = "Not every source looks like a planet"
IN_A_REFERENCE = "A reference shows the same source"
EXTENDED_LIGHT = "The search sees extended light"
DIFFERENT_STARS = "The epochs name different stars"
MISSING_SOURCE = "A source is missing in some epochs"
#: How the notices begin that put the result in doubt. The report shows them above all else.
DOUBTS = (
    OFF_CENTRE,
    "The PSF looks",
    "Check the unit",
    COULD_BE_SPECKLES,
    WRONG_SIGN,
    NO_POINT_SOURCE,
    IN_A_REFERENCE,
    EXTENDED_LIGHT,
    DIFFERENT_STARS,
    MISSING_SOURCE,
)

_Value = TypeVar("_Value")
_Function = TypeVar("_Function", bound=Callable[..., Any])
_records: ContextVar[tuple[list[str], ...]] = ContextVar("notices", default=())
_held: ContextVar[list[str] | None] = ContextVar("held", default=None)
_prefix: ContextVar[str] = ContextVar("prefix", default="")
_warned: ContextVar[set[str] | None] = ContextVar("warned", default=None)


class HSRWarning(UserWarning):
    """Something that the user should know about the data or the result.

    Examples
    --------
    >>> warnings.simplefilter("error", hsr.HSRWarning)  # stop at any doubt
    """


def notify(message: str) -> str:
    """Issue an `HSRWarning`, record it for the result, and return its text."""
    message = _prefix.get() + message
    if (held := _held.get()) is not None:
        held.append(message)
        return message
    for record in _records.get():
        record.append(message)
    warned = _warned.get()
    if warned is None or message not in warned:
        warnings.warn(message, HSRWarning, stacklevel=2)
    if warned is not None:
        warned.add(message)
    return message


@contextmanager
def _setting(variable: ContextVar[_Value], value: _Value) -> Iterator[Any]:
    token = variable.set(value)
    try:
        yield value
    finally:
        variable.reset(token)


def warning_once(warned: set[str]) -> AbstractContextManager[Any]:
    """Meanwhile, record the notices in ``warned`` without a warning, and add new ones to it."""
    return _setting(_warned, warned)


def withholding() -> AbstractContextManager[list[str]]:
    """Collect the notices meanwhile in place of giving them."""
    return _setting(_held, [])


@contextmanager
def prefixed(text: str) -> Iterator[None]:
    """Say, before every notice and refusal meanwhile, which part of the input it is about."""
    try:
        with _setting(_prefix, _prefix.get() + text):
            yield
    except ValueError as error:
        raise ValueError(f"{text}{error}") from error


def listing(frames: Sequence[int] | Any) -> str:
    """Return the numbers of some frames for a message, with runs shortened as in "3 to 9"."""
    runs = [[n for _, n in run] for _, run in groupby(enumerate(frames), lambda p: p[1] - p[0])]
    texts = [f"{r[0]} to {r[-1]}" if len(r) > 2 else ", ".join(map(str, r)) for r in runs]
    return f"counting from 0: {', '.join(texts[:10])}{', ...' * (len(texts) > 10)}"


def notify_once(notices: Mapping[int, Sequence[str]], part: str) -> None:
    """Give the withheld notices of numbered parts, and those that differ only in figures once."""
    kinds: dict[str, dict[int, str]] = {}
    for number, texts in notices.items():
        for text in texts:
            kinds.setdefault(re.sub(r"[-+]?\d[\d.]*", "", text), {})[number] = text
    for own in kinds.values():
        first, *others = own
        alike = f", and alike in {len(others)} more" if others else ""
        notify(f"{own[first]} (In {part} {first}, counting from 0{alike}.)")


@contextmanager
def recording() -> Iterator[list[str]]:
    """Collect the text of every notice that this thread gives meanwhile."""
    record: list[str] = []
    with _setting(_records, (*_records.get(), record)):
        yield record


def records_notices(function: _Function) -> _Function:
    """Make a function put all the notices that it gave into the ``notices`` of its result."""

    @wraps(function)
    def recorded(*arguments: Any, **keywords: Any) -> Any:
        with recording() as given:
            result = function(*arguments, **keywords)
        return replace(result, notices=tuple(dict.fromkeys([*result.notices, *given])))

    return cast(_Function, recorded)
