"""The memory guard refuses before a frame is read, and what it admits does fit."""

import pickle
import subprocess
import sys
import threading

import numpy as np
import pytest

import pynpoint_hsr as hsr
from pynpoint_hsr.core.notices import Refusal
from pynpoint_hsr.frames.preparation import Preparation
from pynpoint_hsr.frames.room import n_samples, peak_memory
from pynpoint_hsr.parallel import resources
from pynpoint_hsr.search.samples import take_samples

from scenes import ONE_CORE, scene

on_linux = pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces ulimit -v")
FACTS = ("cube", "parang", "psf", "pixscale", "psf_scaling", "reference", "wavelengths")


class Unreadable:
    dtype = np.dtype("f4")

    def __init__(self, *shape):
        self.shape = shape

    def __getitem__(self, _):
        raise AssertionError("A frame was read.")


def dataset(night):
    return hsr.Dataset(**{name: getattr(night, name) for name in FACTS})


METHODS = {
    "search": hsr.detect_planets,
    "search in a disk": lambda data: hsr.detect_planets(data, disk=True),
    "photometry": lambda data: hsr.measure_photometry(data, [(20, 0)]),
    "limits": lambda data: hsr.compute_contrast_curve(data, separation=(20, 21, 1)),
    "disk": hsr.image_disk,
}
TOO_LARGE = {
    "wide": {"cube": Unreadable(150, 601, 601)},
    "long": {"cube": Unreadable(100_000, 61, 61)},
    "library": {"cube": Unreadable(20, 101, 101), "reference": [Unreadable(500, 101, 101)] * 50},
    "channels": {"cube": Unreadable(39, 100, 201, 201), "wavelengths": np.linspace(1, 1.6, 39)},
}


@pytest.mark.filterwarnings("ignore::pynpoint_hsr.HSRWarning")
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("kind", TOO_LARGE)
def test_a_job_that_cannot_fit_is_refused_unread(kind, method, monkeypatch):
    # The frames of each would fit, and their passes would not.
    monkeypatch.setattr(resources, "available_memory", lambda: 2e9)
    facts, psf = TOO_LARGE[kind], scene().psf
    psf = [psf] * 39 if kind == "channels" else psf
    data = hsr.Dataset(parang=np.linspace(0, 60, facts["cube"].shape[-3]), psf=psf, **facts)
    with pytest.raises(Refusal, match=r"needs about .* GB of memory, and 2.0 GB.*binning") as error:
        METHODS[method](data)
    assert error.value.code == "too_little_memory"


@pytest.mark.parametrize(
    "night",
    [
        {"n_frames": 30},
        {"n_frames": 190},
        {"n_frames": 1000, "rotation": 20.0},
        {"n_frames": 1000, "rotation": 170.0, "fwhm": 2.5, "size": 81},
        {"n_frames": 10, "n_reference": 600},
    ],
)
def test_the_samples_are_counted_as_the_search_takes_them(night):
    preparation = Preparation.of(dataset(hsr.simulate_sequence(**{"size": 33} | night)), {})
    taken = len(take_samples(preparation.for_search(), ONE_CORE)[0].stars)
    assert 0.95 * taken <= n_samples(preparation.plan) <= 1.3 * taken


def test_a_job_that_fits_on_one_core_only_runs_on_one(monkeypatch):
    data, execution = dataset(scene()), hsr.Execution(cpus=4)
    needed = peak_memory(Preparation.of(data, {}).plan, "search").alone
    before = resources.most_threads.get()
    with monkeypatch.context() as patch:
        patch.setattr(resources, "available_memory", lambda: needed)
        patch.delattr(threading.Thread, "start")
        found = hsr.detect_planets(data, execution=execution)
        # Much of what the next method needs is held by now, so it is not asked for twice.
        patch.setattr(resources, "available_memory", lambda: needed / 2)
        hsr.detect_planets(data, execution=execution)
    assert len(found.candidates) == 1
    assert resources.most_threads.get() == before


UNDER_A_LIMIT = """
import pickle, resource, sys, psutil
import pynpoint_hsr as hsr
from pynpoint_hsr.frames.preparation import Preparation
from pynpoint_hsr.frames.room import peak_memory
data, kind, share, disk = pickle.load(open(sys.argv[1], "rb"))
search, execution = hsr.detect_planets, hsr.Execution(cpus=8)
needed = peak_memory(Preparation.of(data, {}).plan, "disk" if disk else "search").alone
used = psutil.Process().memory_info()
limit = int((used.vms if kind == "AS" else used.data) + share * needed)
resource.setrlimit(getattr(resource, f"RLIMIT_{kind}"), (limit, limit))
try:
    print(len(search(data, disk=disk, execution=execution).candidates))
except ValueError as refusal:
    print(refusal)
"""


def under_a_limit(folder, night, kind, share, disk=False):
    (folder / "job").write_bytes(pickle.dumps((dataset(night), kind, share, disk)))
    command = [sys.executable, "-c", UNDER_A_LIMIT, folder / "job"]
    return subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout


@on_linux
@pytest.mark.parametrize("kind", ["AS", "DATA"])
def test_ulimit_counts(kind, tmp_path):
    assert "Or raise the limit that was set with ulimit" in under_a_limit(
        tmp_path, scene(), kind, 0.9
    )


NIGHTS = {
    "wide": {"n_frames": 150, "size": 251},
    "long": {"n_frames": 8000, "size": 61},
    "RDI": {"n_frames": 30, "size": 131, "n_reference": 200, "rotation": 10.0},
    "IFS": {"n_frames": 12, "size": 101, "wavelengths": np.linspace(1, 1.5, 12)},
    "disk": {"n_frames": 4000, "size": 61},
}


@on_linux
@pytest.mark.slow
@pytest.mark.parametrize("share", [1.05, 2.5])  # The second leaves room for threads.
@pytest.mark.parametrize("kind", NIGHTS)
def test_what_is_admitted_fits(kind, share, tmp_path):
    night = hsr.simulate_sequence(**NIGHTS[kind], planets=[(0.5, 60, 3.5)])
    assert int(under_a_limit(tmp_path, night, "AS", share, disk=kind == "disk")) >= 1
