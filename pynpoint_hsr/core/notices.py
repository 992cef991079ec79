"""What the user is told of the data: notices, which results record, and refusals."""

import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from dataclasses import replace
from functools import wraps
from itertools import groupby
from typing import Any, Self, TypeVar, cast

from .codes import CAUSES, LEVELS, Level


class Notice(str):
    """Something that the user should know about the data or the result. It is also its own text.

    Attributes
    ----------
    code : str
        Its kind, such as ``"off_centre"``. Programs should go by this, since the words may change.
    level : str
        ``"doubt"``: the result may be wrong. ``"repair"``: something was repaired. ``"info"``: for
        your information. Only a doubt is also an `HSRWarning`.
    about : str
        The part of the input that is meant, such as ``"Reference 2"``. Empty for the target.
    values : dict
        Figures that a program can act on, such as the star's ``x`` and ``y``.

    Examples
    --------
    >>> [notice.code for notice in found.notices if notice.level == "doubt"]
    []
    """

    code: str
    about: str
    values: dict[str, Any]

    def __new__(
        cls, code: str, text: str, about: str = "", values: Mapping[str, Any] | None = None
    ) -> Self:
        """Make a notice of one of the codes in ``codes.py``."""
        if code not in LEVELS:
            raise KeyError(f"'{code}' is no code of a notice.")
        notice = super().__new__(cls, text)
        notice.code, notice.about, notice.values = code, about, dict(values or {})
        return notice

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.code, self.text, self.about, self.values)

    @property
    def level(self) -> Level:
        """How much it matters."""
        return LEVELS[self.code]

    @property
    def text(self) -> str:
        """Its words, as a plain string."""
        return str(self)


class HSRWarning(UserWarning):
    """A sign that the result may be wrong. Its attribute ``notice`` is the `Notice`.

    Examples
    --------
    >>> warnings.simplefilter("error", hsr.HSRWarning)  # stop at any doubt
    """

    @property
    def notice(self) -> Notice:
        """The notice that the result records too."""
        return self.args[0]


class Refusal(ValueError):
    """Input that cannot be used, with a ``code`` for programs that tell one cause from another."""

    def __init__(self, code: str, text: str) -> None:
        super().__init__(code, text)
        self.code, self._text = code, text

    def __str__(self) -> str:
        return self._text


_Value = TypeVar("_Value")
_Function = TypeVar("_Function", bound=Callable[..., Any])
# The lists of the runs under way, outermost first: a command's, a module's, a function's.
_records: ContextVar[tuple[list[Notice], ...]] = ContextVar("notices", default=())
_held: ContextVar[list[Notice] | None] = ContextVar("held", default=None)
_subject: ContextVar[str] = ContextVar("subject", default="")
_warned: ContextVar[set[Notice] | None] = ContextVar("warned", default=None)


def notify(code: str, text: str, **values: Any) -> Notice:
    """Make a notice and `give` it. ``values`` must be plain numbers, text or lists of them."""
    subject = _subject.get()
    return give(Notice(code, f"{subject}: {text}" if subject else text, subject, values))


def give(notice: Notice) -> Notice:
    """Record a notice for every result under way, and warn if it is a new doubt."""
    if (held := _held.get()) is not None:
        held.append(notice)
        return notice
    records, warned = _records.get(), _warned.get()
    lacking = [one for one in records if notice not in one and not _explained(notice, one)]
    for record in lacking:
        record.append(notice)
    is_news = len(lacking) == len(records)
    if notice.level == "doubt" and is_news and notice not in (warned or ()):
        warnings.warn(HSRWarning(notice), stacklevel=3)
    if warned is not None:
        warned.add(notice)
    return notice


def _explained(notice: Notice, earlier: Iterable[Notice]) -> bool:
    """Tell whether an earlier notice names its cause. One of another reference star does not."""
    star = notice.values.get("reference")
    return any(
        one.code in CAUSES.get(notice.code, ()) and star in (None, one.values.get("reference"))
        for one in earlier
    )


def pass_on(notices: Iterable[Notice]) -> None:
    """Record the notices of an earlier step, which has warned of them already."""
    notices = tuple(notices)
    with warning_once(set(notices)):
        for notice in notices:
            give(notice)


def doubts(notices: Iterable[Notice]) -> list[Notice]:
    """Return the notices that say that a result may be wrong."""
    return [notice for notice in notices if notice.level == "doubt"]


@contextmanager
def _setting(variable: ContextVar[_Value], value: _Value) -> Iterator[Any]:
    token = variable.set(value)
    try:
        yield value
    finally:
        variable.reset(token)


def warning_once(warned: set[Notice]) -> AbstractContextManager[Any]:
    """Meanwhile, record the notices in ``warned`` without a warning, and add new ones to it."""
    return _setting(_warned, warned)


def withholding() -> AbstractContextManager[list[Notice]]:
    """Collect the notices meanwhile in place of giving them."""
    return _setting(_held, [])


@contextmanager
def concerning(subject: str) -> Iterator[None]:
    """Say, before every notice and refusal meanwhile, which part of the input it is about."""
    try:
        with _setting(_subject, subject):
            yield
    except ValueError as error:
        if not subject:
            raise
        text = f"{subject}: {error}"
        raise (
            Refusal(error.code, text) if isinstance(error, Refusal) else ValueError(text)
        ) from error


def listing(frames: Sequence[int] | Any) -> str:
    """Return the numbers of some frames for a message, with runs shortened as in "3 to 9"."""
    runs = [[n for _, n in run] for _, run in groupby(enumerate(frames), lambda p: p[1] - p[0])]
    texts = [f"{r[0]} to {r[-1]}" if len(r) > 2 else ", ".join(map(str, r)) for r in runs]
    return f"counting from 0: {', '.join(texts[:10])}{', ...' * (len(texts) > 10)}"


def give_for_channels(by_channel: Mapping[int, Sequence[Notice]]) -> None:
    """Give the channels' withheld notices: one for all that share a code and a subject."""
    kinds: dict[tuple[str, str], dict[int, Notice]] = {}
    for channel, notices in by_channel.items():
        for notice in notices:
            kinds.setdefault((notice.code, notice.about), {})[channel] = notice
    for (code, about), alike in kinds.items():
        first, *others = alike
        more = f", and alike in {len(others)} more" if others else ""
        text = f"{alike[first]} (In channel {first}, counting from 0{more}.)"
        give(Notice(code, text, about, alike[first].values | {"channels": list(alike)}))


@contextmanager
def recording() -> Iterator[list[Notice]]:
    """Collect every notice that this thread gives meanwhile, each once."""
    record: list[Notice] = []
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
