"""The `pynpoint-hsr` command."""

import errno
import gc
import sys
from argparse import Namespace
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from functools import partial

from .console import complain


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status. Every failure is one line on standard error."""
    words = sys.argv[1:] if argv is None else [str(word) for word in argv]
    try:
        return _run(words, own_process=argv is None)
    except KeyboardInterrupt:
        resumes = " Give the same command again to go on." if words[:1] == ["reduce"] else ""
        complain("error", f"Interrupted.{resumes}")
        return 130
    except Exception as error:
        if "--debug" in words:
            raise
        complain("error", _describe(error))
        return 1


def _run(words: list[str], own_process: bool) -> int:
    # The imports take seconds, in which Ctrl-C must already be handled.
    from .arguments import build_parser
    from .compilation import announcing_compilation

    try:
        arguments = build_parser().parse_args(words)
    except SystemExit as stop:
        return int(stop.code or 0)
    with announcing_compilation():
        with _loading_for_good() if own_process else nullcontext():
            command = _load_command(arguments, words)
        command()
    return 0


@contextmanager
def _loading_for_good() -> Iterator[None]:
    """Keep the garbage collector off the libraries, now and later. That saves about a second."""
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()


def _load_command(arguments: Namespace, words: list[str]) -> Callable[[], None]:
    if arguments.command == "demo":
        from .demo import run_demo

        return partial(run_demo, arguments.output)
    if arguments.command == "combine":
        from .combine import run_combine

        return partial(run_combine, arguments, words)
    from .reduce import run_reduce

    return partial(run_reduce, arguments, words)


def _describe(error: Exception) -> str:
    if isinstance(error, ValueError):
        return str(error)
    if isinstance(error, MemoryError):
        return "Out of memory. Raise --binning, or lower --roi or --cpu."
    if isinstance(error, OSError):
        where = f"{error.filename}: " if error.filename else ""
        if error.errno in (errno.ENOSPC, errno.EDQUOT):
            return f"{where}The disk is full. Free some space, and give the same command again."
        if error.errno == errno.EFBIG:
            return f"{where}A file has reached its limit of size. Raise that, with ulimit -f."
        if error.errno is None:  # NumPy and astropy give no number when a write is cut short.
            return f"{error}. Check whether the disk is full, and the path and its permissions."
        return f"{where}{error.strerror}. Check the path and its permissions."
    if isinstance(error, ImportError) and error.name == "cv2":
        return (
            f"PynPoint's OpenCV cannot load ({error}). Run: pip uninstall -y opencv-python && "
            "pip install opencv-python-headless"
        )
    return f"Unexpected {type(error).__name__}: {error}. Add --debug to see where it arose."
