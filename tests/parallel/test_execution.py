import os
import signal
import subprocess
import sys
import threading
import time
from pathlib import Path

import numpy as np
import psutil
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from pynpoint_hsr import Execution, HSRStage1Module, run_stage1
from pynpoint_hsr.parallel.execution import run_jobs, stop_if_cancelled

from pipelines import make_pipeline, run, store
from scenes import ONE_CORE, scene
from told import gives

CALLS = []
INNER = {"roi": (0, 0.42)}


def multiply(shared, job):
    CALLS.append(job)
    return {"product": shared * job}


def blas_threads(shared, job):
    return {"threads": np.array([pool["num_threads"] for pool in threadpool_info()])}


def fail_or_wait(started, job):
    if job == 0:
        started.wait(30)
        raise KeyboardInterrupt
    started.set()
    for _ in range(3000):
        stop_if_cancelled()
        time.sleep(0.01)
    CALLS.append(job)
    return {}


@pytest.fixture
def products(tmp_path):
    def compute(shared=2.0):
        CALLS.clear()
        execution = Execution(cpus=1, checkpoint=tmp_path)
        results = run_jobs(multiply, np.full(500, shared), range(4), execution, "Test")
        return [result["product"][0] for result in results]

    return compute


def test_finished_jobs_are_not_repeated(products, tmp_path):
    products()
    sorted(tmp_path.glob("test/*.npz"))[2].unlink()
    assert products() == [0, 2, 4, 6]
    assert CALLS == [2]


def test_other_data_are_noticed(products):
    products()
    with gives("checkpoint_discarded"):
        assert products(3.0) == [0, 3, 6, 9]


@pytest.mark.parametrize(
    "damage", [lambda b: b[:2000], lambda b: b"", lambda b: b[:2000] + b"?" + b[2001:]]
)
def test_a_damaged_checkpoint_is_computed_again(products, tmp_path, damage):
    products()
    file = sorted(tmp_path.glob("test/*.npz"))[1]
    file.write_bytes(damage(file.read_bytes()))
    with gives("checkpoint_damaged"):
        assert products() == [0, 2, 4, 6]
    assert CALLS == [1]


def test_other_settings_are_noticed(tmp_path):
    data = scene().cube, scene().parang, scene().psf
    options = {"roi": (12, 13), "execution": Execution(checkpoint=tmp_path)}
    run_stage1(*data, **options)
    with gives("checkpoint_discarded"):
        rerun = run_stage1(*data, n_splits=4, **options)
    np.testing.assert_array_equal(rerun.best, run_stage1(*data, n_splits=4, roi=(12, 13)).best)


@pytest.mark.parametrize("cpus", [1, 2])
def test_each_worker_has_one_blas_thread_and_the_limit_is_restored(cpus):
    with threadpool_limits(2, "blas"):
        before = threadpool_info()
        results = run_jobs(blas_threads, None, range(4), Execution(cpus=cpus), "Test")
        assert threadpool_info() == before
    is_blas = [pool["user_api"] == "blas" for pool in before]
    assert all(result["threads"][is_blas].max() == 1 for result in results)


def test_an_interrupt_stops_the_other_workers():
    CALLS.clear()
    threads = set(threading.enumerate())
    with pytest.raises(KeyboardInterrupt):
        run_jobs(fail_or_wait, threading.Event(), range(5), Execution(cpus=2), "Test")
    assert CALLS == []
    assert set(threading.enumerate()) <= threads


SCRIPT = """
import pathlib, sys, urllib.error, urllib.request
def offline(*args): raise urllib.error.URLError("offline")
urllib.request.urlopen = offline
from pipelines import make_pipeline, run
from pynpoint_hsr import HSRStage1Module
pipeline = make_pipeline(pathlib.Path(sys.argv[1]), cpu=2)
run(pipeline, HSRStage1Module("one", "science", "psf", "hsr", roi=(0, 0.42)))
"""


@pytest.mark.slow
@pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals")
@pytest.mark.parametrize("how", ["SIGINT", "SIGKILL"])
def test_a_killed_module_goes_on_where_it_stopped(tmp_path, capsys, how):
    simulation = scene()
    pipeline = make_pipeline(tmp_path)
    store(pipeline, "science", simulation.cube, simulation.parang)
    store(pipeline, "psf", simulation.psf[None])
    child = subprocess.Popen(
        [sys.executable, "-c", SCRIPT, tmp_path],
        cwd=Path(__file__).parents[1],
        stdout=subprocess.DEVNULL,
        stderr=subprocess.DEVNULL,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )
    while len(list(tmp_path.glob("hsr_checkpoints/*/*/*.npz"))) < 5 and child.poll() is None:
        time.sleep(0.005)
    assert psutil.Process(child.pid).children() == []
    child.send_signal(getattr(signal, how))
    assert child.wait(60) != 0

    pipeline = make_pipeline(tmp_path, memory=5)
    run(pipeline, HSRStage1Module("one", "science", "psf", "hsr", roi=(0, 0.42)))
    assert "resuming" in capsys.readouterr().out
    assert not (tmp_path / "hsr_checkpoints").exists()
    run(pipeline, HSRStage1Module("whole", "science", "psf", "whole", roi=(0, 0.42)))
    np.testing.assert_array_equal(pipeline.get_data("hsr"), pipeline.get_data("whole"))


@pytest.mark.slow
def test_a_cluster_gives_the_same_result_though_a_worker_dies(pipeline, tmp_path):
    distributed = pytest.importorskip("distributed")
    simulation = scene()
    store(pipeline, "science", simulation.cube, simulation.parang)
    store(pipeline, "psf", simulation.psf[None])
    cluster = distributed.LocalCluster(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
    )
    with cluster, distributed.Client(cluster, set_as_default=False) as client:
        workers = list(client.run(os.getpid).values())
        finished, killed = threading.Event(), []

        def kill_one():
            while not finished.wait(0.005):
                if len(list(tmp_path.glob("hsr_checkpoints/*/*/*.npz"))) >= 5:
                    open_files = [
                        f.path for pid in workers for f in psutil.Process(pid).open_files()
                    ]
                    psutil.Process(workers[0]).kill()
                    return killed.append(open_files)
            return None

        killer = threading.Thread(target=kill_one)
        killer.start()
        try:
            address = cluster.scheduler_address
            run(pipeline, HSRStage1Module("far", "science", "psf", "far", cluster=address, **INNER))
        finally:
            finished.set()
            killer.join()
        assert len(killed) == 1
        assert not any(path.endswith(".hdf5") for path in killed[0])

        data = simulation.cube, simulation.parang, simulation.psf
        remote = run_stage1(*data, solver="fast", execution=Execution(cluster=client))
    local = run_stage1(*data, solver="fast", execution=ONE_CORE)
    np.testing.assert_allclose(remote.best, local.best, atol=1e-5)
    run(pipeline, HSRStage1Module("near", "science", "psf", "near", **INNER))
    np.testing.assert_allclose(pipeline.get_data("far"), pipeline.get_data("near"), atol=1e-4)


def test_something_that_is_no_cluster_is_named():
    pytest.importorskip("distributed")
    with pytest.raises(ValueError, match="cluster must be a dask Client"):
        run_jobs(multiply, 1, [1], Execution(cluster=4), "Test")
