"""The one way in which work is spread: over threads or a cluster, with checkpoints."""

import os
import pickle
import threading
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor, as_completed
from contextvars import copy_context
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

import joblib
from tqdm import tqdm

from ..core import checks
from ..core.notices import notify
from ..core.types import Array
from .checkpoints import Checkpoints
from .cluster import run_on_cluster
from .resources import most_threads
from .threads import one_blas_thread

Result = dict[str, Array]
_VALUES_PER_BLOCK = 1 << 18


@dataclass(frozen=True, kw_only=True)
class Execution:
    """Where and how a computation runs. None of this changes its result.

    Attributes
    ----------
    cpus : int
        Number of cores to use, BLAS included. By default, all. Fewer are used if memory is short.
    cluster : Client or str
        A ``dask.distributed`` client, cluster or scheduler address, to work there instead.
    checkpoint : str or Path
        A folder for finished work. A rerun with the same data and settings goes on from it.
    block : int
        The most frames read at a time.
    progress : bool
        Whether to show a progress bar.

    Examples
    --------
    >>> found = hsr.detect_planets(*data, execution=hsr.Execution(cpus=1, checkpoint="work"))
    """

    cpus: int = field(default_factory=joblib.cpu_count)
    cluster: Any = None
    checkpoint: str | os.PathLike[str] | None = None
    block: int = 1000
    progress: bool = False

    def __post_init__(self) -> None:
        object.__setattr__(self, "cpus", checks.count(self.cpus, "cpus"))
        object.__setattr__(self, "block", checks.count(self.block, "block"))


#: For work inside a job, which is already being spread.
SERIAL = Execution(cpus=1)

_this_thread = threading.local()


def stop_if_cancelled() -> None:
    """Call this between the steps of a long job, so that Ctrl-C need not wait for its end."""
    cancelled = getattr(_this_thread, "cancelled", None)
    if cancelled is not None and cancelled.is_set():
        raise CancelledError


def run_jobs(
    function: Callable[[Any, Any], Result],
    shared: Any,
    jobs: Sequence[Any],
    execution: Execution | None,
    label: str,
) -> list[Result]:
    """Return ``[function(shared, job) for job in jobs]``.

    ``function`` is defined at module level, changes neither argument and returns a dict of
    arrays. Local workers are threads, so it should spend its time outside the interpreter.
    ``label`` names the progress bar and the checkpoint, and must differ between the calls of a run.
    """
    execution = execution or Execution()
    store = _open_checkpoints(execution, label, (function.__qualname__, shared, list(jobs)))
    loaded = {i: store.load(i) for i in range(len(jobs))} if store else {}
    results = {i: result for i, result in loaded.items() if result is not None}
    pending = {i: job for i, job in enumerate(jobs) if i not in results}
    if results and execution.progress:
        print(f"{label}: resuming, {len(results)} of {len(jobs)} parts are done.")

    hidden, cpus = not execution.progress, min(execution.cpus, most_threads.get() or execution.cpus)
    with _Bar(
        total=len(jobs), initial=len(results), desc=label, unit="part", disable=hidden
    ) as bar:

        def finish(index: int, result: Result) -> None:
            if store:
                store.save(index, result)
            results[index] = result
            bar.update()

        if execution.cluster is not None and pending:
            run_on_cluster(execution.cluster, partial(_run_job, function), shared, pending, finish)
        elif cpus > 1 and len(pending) > 1 and not hasattr(_this_thread, "cancelled"):
            _run_in_threads(cpus, partial(_run_job, function, shared), pending, finish)
        else:
            with one_blas_thread():
                for index, job in pending.items():
                    finish(index, _run_job(function, shared, job))
    return [results[i] for i in range(len(jobs))]


class _Bar(tqdm):
    """A bar without tqdm's monitor thread and process lock, which would outlive the run."""

    monitor_interval = 0
    _lock = threading.RLock()


def _open_checkpoints(execution: Execution, label: str, inputs: Any) -> Checkpoints | None:
    if execution.checkpoint is None:
        return None
    try:
        return Checkpoints(Path(execution.checkpoint) / label.lower().replace(" ", "-"), inputs)
    except (pickle.PicklingError, AttributeError) as error:
        notify(
            "not_resumable",
            f"This run cannot be resumed, since its settings do not pickle: {error}",
        )
        return None


def _run_job(function: Callable[[Any, Any], Result], shared: Any, job: Any) -> Result:
    stop_if_cancelled()
    with one_blas_thread():
        return function(shared, job)


def _run_in_threads(
    n_threads: int,
    run: Callable[[Any], Result],
    jobs: Mapping[int, Any],
    finish: Callable[[int, Result], None],
) -> None:
    cancelled = threading.Event()
    with one_blas_thread():
        pool = ThreadPoolExecutor(
            n_threads, initializer=setattr, initargs=(_this_thread, "cancelled", cancelled)
        )
        try:
            # With the caller's context, a job's notices are recorded as they are on one core.
            futures = {pool.submit(copy_context().run, run, job): k for k, job in jobs.items()}
            for future in as_completed(futures):
                finish(futures.pop(future), future.result())
        finally:
            cancelled.set()
            pool.shutdown(cancel_futures=True)


def locally(execution: Execution) -> Execution:
    """Return the same cores, for work that is too brief for a cluster, a checkpoint or a bar."""
    return replace(execution, cluster=None, checkpoint=None, progress=False)


def with_own_checkpoint(execution: Execution, name: str) -> Execution:
    """Return the same with a subfolder as its checkpoint, for work whose labels are not unique."""
    if execution.checkpoint is None:
        return execution
    return replace(execution, checkpoint=Path(execution.checkpoint) / name)


def run_side_by_side(
    task: Callable[[int, Execution], None], numbers: range, execution: Execution, label: str
) -> None:
    """Call ``task(number, execution)`` for like tasks, each of which has jobs of its own.

    Brief jobs keep several cores less busy than whole tasks do. So if there are tasks enough, each
    gets one core, and they share one progress bar. Their results and checkpoints are the same.
    """

    def job(within: Execution, number: int) -> Result:
        task(number, within)
        return {}

    if execution.cluster is None and len(numbers) >= 2 * execution.cpus:
        within, over = replace(execution, progress=False), replace(execution, checkpoint=None)
        run_jobs(job, within, numbers, over, label)
    else:
        for number in numbers:
            task(number, execution)


def fill_in_blocks(
    out: Array, compute: Callable[[slice], Array], execution: Execution, row_size: int = 0
) -> Array:
    """Set blocks of rows of ``out`` to ``compute(block)``, on this machine's cores, and return it.

    ``row_size`` is the number of values that a row takes to compute, if not its own.
    """

    def fill(_: None, block: slice) -> Result:
        out[block] = compute(block)
        return {}

    step = max(1, _VALUES_PER_BLOCK // (row_size or out[0].size))
    blocks = [slice(start, start + step) for start in range(0, len(out), step)]
    run_jobs(fill, None, blocks, locally(execution), "Blocks")
    return out
