"""What we assume of the machine: its thread limits, memory limits, caches and disks."""

import os
import shutil
import subprocess
import sys
import threading

import numpy as np
import pytest
import sklearn.cluster  # noqa: F401 (it loads OpenMP)
from threadpoolctl import threadpool_info, threadpool_limits

from pynpoint_hsr import HSRDetectionModule, detect_planets
from pynpoint_hsr.parallel.resources import _cgroup_limits
from pynpoint_hsr.parallel.threads import one_blas_thread

from pipelines import run, store
from scenes import ONE_CORE, scene


def limits(*_):
    return {"threads": np.array([pool["num_threads"] for pool in threadpool_info()])}


def test_overlapping_runs_are_each_limited_and_leave_no_limit():
    entered, left, seen = threading.Event(), threading.Event(), []

    def second():
        with one_blas_thread():
            entered.set()
            left.wait(30)
            seen.append(limits()["threads"].max())

    assert "openmp" in {pool["user_api"] for pool in threadpool_info()}
    with threadpool_limits(2):
        before, thread = limits(), threading.Thread(target=second)
        with one_blas_thread():
            thread.start()
            entered.wait(30)
        left.set()
        thread.join()
        assert seen == [1]
        np.testing.assert_equal(limits(), before)


def test_workers_do_not_escape_a_limit_that_is_per_thread():
    script = """
import numpy, sklearn.cluster, threadpoolctl
from pynpoint_hsr.parallel.execution import Execution, run_jobs
job = lambda *_: {"n": max(pool["num_threads"] for pool in threadpoolctl.threadpool_info())}
assert job()["n"] == 2
assert run_jobs(job, None, range(4), Execution(cpus=2), "Test") == [{"n": 1}] * 4
"""
    subprocess.run(
        [sys.executable, "-c", script], env=os.environ | {"OMP_NUM_THREADS": "2"}, check=True
    )


@pytest.mark.parametrize(
    ("line", "file"),
    [
        ("4:memory:/slurm/job_7/step_0", "memory/slurm/job_7/memory.limit_in_bytes"),
        ("0::/slurm/job_7/step_0", "slurm/job_7/memory.max"),
        ("0::/", "memory.max"),
    ],
)
def test_a_jobs_memory_limit_is_found(tmp_path, line, file):
    for path, text in (
        ("proc/self/cgroup", f"3:cpu:/\n{line}\n"),
        (f"sys/fs/cgroup/{file}", "4096\n"),
    ):
        (tmp_path / path).parent.mkdir(parents=True)
        (tmp_path / path).write_text(text)
    assert set(_cgroup_limits(tmp_path)) == {4096}


@pytest.mark.parametrize("temporary_folder", [True, False])
@pytest.mark.slow
def test_the_package_works_where_numba_can_write_nothing(temporary_folder):
    # Permissions do not bind root, so numba's own test of a folder is made to fail.
    script = f"""
import os
from numba.core import caching
def refuse(locator):
    if not ({temporary_folder} and "pynpoint-hsr-" in locator.get_cache_path()):
        raise PermissionError
    os.makedirs(locator.get_cache_path(), exist_ok=True)
caching._CacheLocator.ensure_cache_path = refuse
import numpy, pynpoint_hsr.matching.trajectories as paths
assert paths.path_sums(numpy.ones((2, 9, 9)), numpy.array([4.0]), numpy.array([5.0]), [0, 0]) == 2
if {temporary_folder}:
    from pynpoint_hsr import FPFModule
"""
    subprocess.run([sys.executable, "-c", script], check=True)


@pytest.mark.slow
def test_workers_need_none_of_the_clients_files(pipeline, tmp_path):
    distributed = pytest.importorskip("distributed")
    # In a namespace of its own, the worker sees an empty folder in place of the client's.
    hidden = ["unshare", "-rm", "sh", "-c", f'mount -t tmpfs none "{tmp_path}" && exec "$@"', "sh"]
    data = scene()
    store(pipeline, "science", data.cube, data.parang)
    store(pipeline, "psf", data.psf[None])
    look = [*hidden, "test", "!", "-e", tmp_path / "PynPoint_database.hdf5"]
    if not shutil.which("unshare") or subprocess.run(look, capture_output=True).returncode:
        pytest.skip("this system has no mount namespaces")
    options = {"host": "127.0.0.1", "dashboard_address": None}
    with distributed.LocalCluster(n_workers=0, **options) as cluster:
        worker = [sys.executable, "-m", "distributed.cli.dask_worker", cluster.scheduler_address]
        flags = ["--host", "127.0.0.1", "--no-dashboard", "--no-nanny", "--nthreads", "1"]
        with subprocess.Popen([*hidden, *worker, *flags], cwd="/") as process:
            try:
                run(pipeline, HSRDetectionModule("d", "science", "psf", "sigma", cluster=cluster))
            finally:
                process.kill()
    expected = detect_planets(data.cube, data.parang, data.psf, execution=ONE_CORE).sigma
    np.testing.assert_allclose(pipeline.get_data("sigma")[0], expected, atol=1e-3)
