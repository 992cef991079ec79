"""Refuse a job that cannot fit, before it starts."""

import math
import shutil
from contextlib import suppress
from contextvars import ContextVar
from pathlib import Path

import psutil

from ..core.notices import Refusal

SMALLER_JOB = "Raise binning, shrink roi, or crop the frames."
# A thread reserves its stack, a heap and BLAS's buffer, which count against ulimit though unused.
_THREAD_ADDRESS_BYTES = 140e6
#: The most threads that the job under way has memory for.
most_threads: ContextVar[int | None] = ContextVar("most_threads", default=None)


def available_memory() -> float:
    """Return the bytes that this process can still take, within a container's or job's limits."""
    free = [psutil.virtual_memory().available, _free_address_space()]
    if limits := _cgroup_limits():
        used = psutil.Process().memory_info()
        free.append(min(limits) - (used.rss - used.shared))  # Pages of files are given back.
    return max(min(free), 0)


def threads_that_fit(needed: float, per_thread: float) -> int:
    """Return the threads for a job of ``needed`` bytes, to which each further one adds its own."""
    further = (available_memory() - needed) / per_thread
    reserving = (_free_address_space() - needed) / (per_thread + _THREAD_ADDRESS_BYTES)
    return max(1, int(min(1 + further, reserving)))


def require_memory(needed: float, what: str, remedy: str = SMALLER_JOB) -> None:
    """Raise a ValueError if ``needed`` bytes of memory are not free."""
    available = available_memory()
    if needed > available:
        if _free_address_space() < min(needed, psutil.virtual_memory().available):
            remedy += " Or raise the limit that was set with ulimit -v or -d."
        raise Refusal(
            "too_little_memory",
            f"{what} needs about {_size(needed)} of memory, and {_size(available)} is free. "
            f"{remedy}",
        )


def require_disk(needed: float, folder: Path, what: str) -> None:
    """Raise a ValueError if ``needed`` bytes are not free where ``folder`` is or will be."""
    existing = next(path for path in (folder, *folder.absolute().parents) if path.exists())
    free = shutil.disk_usage(existing).free
    if needed > free:
        raise Refusal(
            "too_little_disk",
            f"{what} needs about {_size(needed)} of disk space in {existing}, and {_size(free)} "
            f"is free. Free some space or work on another disk. Or: {SMALLER_JOB}",
        )


def _free_address_space() -> float:
    """Return the bytes that ``ulimit -v`` and ``ulimit -d`` leave, on systems that enforce them."""
    if not hasattr(psutil, "RLIMIT_AS"):
        return math.inf
    process = psutil.Process()
    used = process.memory_info()
    pairs = (psutil.RLIMIT_AS, used.vms), (psutil.RLIMIT_DATA, used.data)
    limits = [(process.rlimit(kind)[0], taken) for kind, taken in pairs]
    free = (limit - taken for limit, taken in limits if limit != psutil.RLIM_INFINITY)
    return min(free, default=math.inf)


def _cgroup_limits(root: Path = Path("/")) -> list[int]:
    """Read Linux's memory limits, which is how containers and SLURM bound a job.

    Every group from the process's own up to the root may have one, in either version of cgroups.
    """
    mount, limits = root / "sys/fs/cgroup", []
    groups = [("", "/"), ("memory", "/")]
    with suppress(OSError):
        lines = (root / "proc/self/cgroup").read_text().splitlines()
        groups += [(line.split(":")[1], line.split(":", 2)[2]) for line in lines]
    for controllers, group in groups:
        if controllers and "memory" not in controllers.split(","):
            continue
        name = "memory.limit_in_bytes" if controllers else "memory.max"
        own = Path(group.lstrip("/"))
        for path in (own, *own.parents):
            with suppress(OSError, ValueError):
                limits.append(int((mount / controllers / path / name).read_text()))
    return limits


def _size(n_bytes: float) -> str:
    return f"{n_bytes / 1e9:.1f} GB" if n_bytes >= 1e8 else f"{n_bytes / 1e6:.1f} MB"
