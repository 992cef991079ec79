"""A module's tags change together or not at all, whatever ends its run."""

import multiprocessing
import os
import shutil
import signal
from itertools import count
from types import SimpleNamespace

import folders
import h5py
import numpy as np
import pynpoint as pp
import pytest

import pynpoint_hsr as hsr
from pynpoint_hsr.core.notices import Refusal
from pynpoint_hsr.modules.base import HSRModule
from pynpoint_hsr.parallel.execution import run_jobs

from pipelines import make_pipeline, run, store
from scenes import scene

resource = pytest.importorskip("resource", reason="Windows has neither fork nor ulimit")
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "ignore:.*fork:DeprecationWarning")
DATA, DATABASE = scene(24, 41), "PynPoint_database.hdf5"
SMALL = {"roi": (0.25, 0.42), "solver": "fast"}
MB = 1 << 20
WRITES = {
    h5py.Group: ("create_dataset", "create_group", "__setitem__", "__delitem__"),
    h5py.Dataset: ("resize", "__setitem__"),
    h5py.AttributeManager: ("create",),
    h5py.File: ("flush", "close"),
}


def block(value, number):
    return {"rows": np.full((value[1] // 8192, 1024), value[0] + number, float)}


class Filler(HSRModule):
    """Write a tag in two blocks of ``size`` bytes, from checkpoints, and then a small one."""

    def __init__(self, value, size=8192):
        super().__init__("filler")
        self._source, self._value = self._input("psf"), (value, size)
        self._large, self._small = self._output("large"), self._output("small")

    def _process(self):
        parts = run_jobs(block, self._value, range(2), self._execution(), "Fill")
        rows, value = (part["rows"] for part in parts), self._value[0]
        self._write(self._large, rows, self._source, "filled", {"HSR_VALUES": [value] * 3})
        self._write(self._small, np.full((1, 2), value), self._source, "filled", {"HSR_N": value})


def search(value):
    tags = {"candidates_out_tag": "found", "null_out_tag": "null"}
    return hsr.HSRDetectionModule("d", "science", "psf", "sigma", extra_rot=value, **tags, **SMALL)


def stage2(value):
    tags = {"res_stack_tag": "stack", "mask_out_tag": "mask"}
    return hsr.HSRStage2Module("2", "hsr", "mean", extra_rot=value, **tags)


def reader(value):
    return hsr.HSRReadingModule(
        "read", "night", "frames", "star", psf_scaling=value, mirror=value > 1
    )


def contents(folder):
    """Return every tag, with its attributes, as a new Pypeline finds it."""
    tags = make_pipeline(folder).get_tags()
    with h5py.File(folder / DATABASE, "r") as file:
        return {
            tag: (
                file[tag][...].tobytes(),
                {name: str(value) for name, value in file[tag].attrs.items()},
                {name: values[...].tobytes() for name, values in file[f"header_{tag}"].items()},
            )
            for tag in tags
        }


def run_in(folder, module):
    pipeline = make_pipeline(folder)
    try:
        run(pipeline, module)
    finally:
        pipeline.m_data_storage.close_connection()


def in_child(task):
    """Return the exit code of a forked process: 0, 1 for a refusal, 2 for Ctrl-C, or a signal's."""

    def guarded():
        try:
            task()
        except Refusal as refusal:
            os._exit(1 if refusal.code == "too_little_disk" else 3)
        except KeyboardInterrupt:
            os._exit(2)
        except BaseException:
            os._exit(3)

    child = multiprocessing.get_context("fork").Process(target=guarded)
    child.start()
    child.join()
    return child.exitcode


def run_until(write, number, folder, module):
    """Run a module, and send this process a signal before that write to the database."""
    pipeline, calls = make_pipeline(folder), count()
    signal.signal(signal.SIGINT, signal.default_int_handler)

    def counted(method):
        def call(*arguments, **keywords):
            if next(calls) == write:
                signal.raise_signal(number)
            return method(*arguments, **keywords)

        return call

    for owner, names in WRITES.items():
        for name in names:
            setattr(owner, name, counted(getattr(owner, name)))
    pipeline.add_module(module)
    module.run()


@pytest.fixture
def folder(pipeline, tmp_path):
    store(pipeline, "science", DATA.cube, DATA.parang)
    store(pipeline, "psf", DATA.psf[None])
    return tmp_path


def two_runs(folder, module, earlier_runs):
    """Return the database after some runs, its tags, and those after a run with other settings."""
    for _ in range(earlier_runs):
        run_in(folder, module(1))
    start, earlier = (folder / DATABASE).read_bytes(), contents(folder)
    run_in(folder, module(2))
    new = contents(folder)
    assert new != earlier
    return start, earlier, new


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


@pytest.mark.parametrize("number", [signal.SIGKILL, signal.SIGINT], ids=["kill", "ctrl-c"])
@pytest.mark.parametrize(
    ("module", "earlier_runs", "step"),
    [
        (Filler, 2, 6),
        *(slow(Filler, earlier_runs, 1) for earlier_runs in range(3)),
        *(slow(module, 2, 1) for module in (search, stage2, reader)),
    ],
)
def test_a_run_that_is_cut_short_leaves_one_whole_result(
    folder, module, earlier_runs, step, number, monkeypatch
):
    monkeypatch.chdir(folder)
    if module is stage2:
        run_in(folder, hsr.HSRStage1Module("1", "science", "psf", "hsr", **SMALL))
    if module is reader:
        (folder / "night").mkdir()
        folders.vlt_sphere(folder / "night")
    start, earlier, new = two_runs(folder, module, earlier_runs)
    is_new = []
    for write in count(0, step):
        (folder / DATABASE).write_bytes(start)
        status = in_child(lambda write=write: run_until(write, number, folder, module(2)))
        left = contents(folder)
        assert left in (earlier, new), write
        is_new.append(left == new)
        if status == 0:
            break
        assert status == (2 if number == signal.SIGINT else -signal.SIGKILL)
        run_in(folder, module(2))
        assert contents(folder) == new
    assert is_new == sorted(is_new)
    assert set(is_new) == {False, True}
    print(f"Cut short at {len(is_new) - 1} writes, {sum(is_new) - 1} of them after the swap.")


def test_a_flush_that_has_begun_is_finished_though_the_module_is_killed(folder):
    start, earlier, new = two_runs(folder, Filler, 1)

    def killed_in_the_swap():
        pipeline, module, flush = make_pipeline(folder), os.getpid(), h5py.File.flush
        os.setpgid(0, 0)

        def flush_after_the_kill(file):
            if file["small"][0, 0] == 2:  # The new tags are linked, as yet only in memory.
                os.killpg(module, signal.SIGKILL)
            flush(file)

        h5py.File.flush = flush_after_the_kill
        run(pipeline, Filler(2))

    (folder / DATABASE).write_bytes(start)
    reading, writing = os.pipe()
    assert in_child(killed_in_the_swap) == -signal.SIGKILL
    os.close(writing)
    assert os.read(reading, 1) == b""  # The pipe ends with the last process that holds it.
    os.close(reading)
    assert contents(folder) == new != earlier


@pytest.mark.parametrize("step", [3 * MB // 2, slow(MB // 8)])
def test_a_limit_on_a_files_size_is_refused_and_loses_nothing(folder, step):
    start, earlier, new = two_runs(folder, lambda value: Filler(value, value * MB), 1)

    def limited(room):
        pipeline = make_pipeline(folder)
        resource.setrlimit(resource.RLIMIT_FSIZE, (len(start) + room, resource.RLIM_INFINITY))
        run(pipeline, Filler(2, 2 * MB))

    for room in count(step, step):
        (folder / DATABASE).write_bytes(start)
        if (status := in_child(lambda room=room: limited(room))) == 0:
            break
        assert status == 1
        assert contents(folder) == earlier
        assert (folder / DATABASE).stat().st_size < len(start) + MB // 8
        assert len(list(folder.glob("hsr_checkpoints/*/fill/*.npz"))) == 2
    assert 4 * MB < room <= 6 * MB
    assert contents(folder) == new
    assert not (folder / "hsr_checkpoints").exists()


def test_checkpoints_do_not_take_the_last_of_the_disk(folder, monkeypatch):
    def used():
        return sum(path.stat().st_size for path in folder.rglob("*") if path.is_file())

    run_in(folder, Filler(1))
    earlier, size = contents(folder), used() + 4 * MB
    with monkeypatch.context() as patch:
        patch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=size - used()))
        with pytest.raises(ValueError, match="A checkpoint needs .* Free some space"):
            run_in(folder, Filler(2, 2 * MB))
    assert contents(folder) == earlier
    assert [path.suffix for path in folder.glob("hsr_checkpoints/*/fill/*")] == [".npz"]


def test_reruns_use_the_space_of_earlier_results(folder):
    sizes = []
    for value in range(6):
        run_in(folder, Filler(value, MB))
        sizes.append((folder / DATABASE).stat().st_size)
    assert sizes[-1] < sizes[1] + MB // 4
    assert sorted(contents(folder)) == ["large", "psf", "science", "small"]


def test_an_output_that_a_rerun_does_not_write_is_removed(folder):
    run_in(folder, Filler(1))
    module = Filler(2)
    module._small = None
    run_in(folder, module)
    assert sorted(contents(folder)) == ["large", "psf", "science"]


def test_a_tag_with_the_attributes_of_another_run_is_refused(pipeline, folder):
    for tag, value in (("first", 1), ("second", 2)):
        run(pipeline, hsr.HSRStage1Module(tag, "science", "psf", tag, binning=value, **SMALL))
    run(pipeline, pp.Hdf5WritingModule("out", "moved.hdf5", tag_dictionary={"second": "moved"}))
    run(pipeline, pp.Hdf5ReadingModule("in", "moved.hdf5", tag_dictionary={"moved": "first"}))
    run(pipeline, hsr.HSRStage2Module("whole", "first", "mean"))

    run(pipeline, hsr.HSRStage1Module("third", "science", "psf", "third", **SMALL))
    with h5py.File(folder / DATABASE, "a") as file:
        del file["header_first"]
        file.move("header_third", "header_first")
    with pytest.raises(ValueError, match="Run the module that writes it again"):
        pipeline.run_module("whole")
