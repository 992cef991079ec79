"""Hold off Ctrl-C during the few steps that must not be cut in two."""

import signal
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager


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
