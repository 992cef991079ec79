"""Keep signals from the few steps that must not be cut in two."""

import os
import signal
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress


@contextmanager
def uninterrupted() -> Iterator[None]:
    """Let Ctrl-C, and the SIGTERM of a job's scheduler, take effect only afterwards."""
    held: list[int] = []
    try:
        with ExitStack() as restore:
            # Only the main thread may handle signals, and only it is interrupted by Ctrl-C.
            if threading.current_thread() is threading.main_thread():
                for number in (signal.SIGINT, signal.SIGTERM):
                    earlier = signal.signal(number, lambda caught, _: held.append(caught))
                    restore.callback(signal.signal, number, earlier or signal.SIG_DFL)
            yield
    finally:
        for caught in held:
            signal.raise_signal(caught)


def run_detached(step: Callable[[], None]) -> None:
    """Run a step in a copy of this process, which finishes even if this one is killed, and wait.

    Where no copy can be made, as on Windows, nothing is run. So the caller must do the step too.
    """
    # Python warns of a fork beside threads, whose locks the copy lacks. The step must need none.
    with suppress(AttributeError, OSError), warnings.catch_warnings(action="ignore"):
        if (copy := os.fork()) == 0:
            try:
                os.setsid()  # It leaves the group of processes, which a shell kills as one.
                step()
            finally:
                os._exit(0)
        os.waitpid(copy, 0)
