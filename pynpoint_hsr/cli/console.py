"""What the command prints: progress and results, and warnings and errors as single lines."""

import os
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any, TextIO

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


def plain(text: str) -> str:
    """Spell out the one sign of our messages that not every terminal has."""
    return text.replace("σ", " sigma")


@contextmanager
def tidy_warnings(*dropped: str) -> Iterator[list[str]]:
    """Show each warning once, as one line, and collect their texts; none with ``dropped`` words."""
    shown: list[str] = []
    stream = sys.stderr

    def show(message: Warning | str, *_: Any, **__: Any) -> None:
        text = " ".join(str(message).split())
        if text not in shown and not any(words in text for words in dropped):
            shown.append(text)
            complain("warning", text, stream)

    with warnings.catch_warnings():
        warnings.simplefilter("always", UserWarning)
        warnings.showwarning = show
        yield shown
