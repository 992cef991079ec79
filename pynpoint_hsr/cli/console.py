"""What the command prints: progress and results, and warnings and errors as single lines."""

import os
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any, TextIO

from ..core.notices import HSRWarning, Notice

PROGRAM = "pynpoint-hsr"


def say(text: str = "", stream: TextIO | None = None) -> None:
    """Print a line. Neither a terminal's encoding nor a reader that has left ends the run."""
    stream = stream or sys.stdout
    encoding = stream.encoding or "utf-8"
    text = "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)
    try:
        print(text.encode(encoding, "backslashreplace").decode(encoding), file=stream, flush=True)
    except BrokenPipeError:
        with suppress(OSError), open(os.devnull, "w") as nowhere:
            os.dup2(nowhere.fileno(), stream.fileno())


def complain(kind: str, text: str, stream: TextIO | None = None) -> None:
    """Print a warning or an error as one line on standard error."""
    say(f"{PROGRAM}: {kind}: {plain(' '.join(text.split()))}", stream or sys.stderr)


def say_cautions(doubts: Sequence[str]) -> None:
    """Print a verdict's doubts. Those that are notices have come as warnings, and get one line."""
    if codes := dict.fromkeys(doubt.code for doubt in doubts if isinstance(doubt, Notice)):
        say(f"Caution: the result may be wrong; see the warnings above ({', '.join(codes)}).")
    for doubt in doubts:
        if not isinstance(doubt, Notice):
            say(f"Caution: {plain(doubt)}")


def plain(text: str) -> str:
    """Spell out the one sign of our messages that not every terminal has."""
    return text.replace("σ", " sigma")


@contextmanager
def tidy_warnings(*dropped: str) -> Iterator[None]:
    """Show each warning once, as one line, but for the notices with the ``dropped`` codes."""
    shown: set[str] = set()
    stream = sys.stderr

    def show(message: Warning | str, *_: Any, **__: Any) -> None:
        is_dropped = isinstance(message, HSRWarning) and message.notice.code in dropped
        if str(message) not in shown and not is_dropped:
            shown.add(str(message))
            complain("warning", str(message), stream)

    with warnings.catch_warnings():
        warnings.simplefilter("always", UserWarning)
        warnings.showwarning = show
        yield
