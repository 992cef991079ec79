"""A result shares nothing that can be edited: not with the input, the Dataset or the next one."""

import itertools
import types

import numpy as np
import pytest

import pynpoint_hsr as hsr
from pynpoint_hsr.core import sharing
from pynpoint_hsr.dataset import memory

from scenes import ONE_CORE, PLANET, scene

pytestmark = pytest.mark.filterwarnings("ignore::pynpoint_hsr.HSRWarning")
RING = {"separation": (0.3, 0.31, 1), "angle": (200, 201, 1), "execution": ONE_CORE}
KINDS = {
    "ADI": {"n_frames": 24, "size": 41},
    "RDI": {"n_frames": 6, "size": 41, "n_reference": 6, "rotation": 20.0},
    "IFS": {"n_frames": 4, "size": 41, "wavelengths": (1.0, 1.3)},
}
METHODS = {
    "search": lambda data: hsr.detect_planets(data, image=True, execution=ONE_CORE),
    "photometry": lambda data: hsr.measure_photometry(data, [PLANET[:2]], n_injections=3),
    "limits": lambda data: hsr.compute_contrast_curve(data, **RING),
    "injection": lambda data: hsr.inject_planet(data, (0.3, 200), 7),
    "disk": lambda data: hsr.image_disk(data, null_check=False, execution=ONE_CORE),
    "stage 1": lambda data: hsr.run_stage1(data, solver="fast", n_signal_times=4),
}
CASES = [("ADI", method) for method in METHODS] + [("RDI", "search"), ("IFS", "photometry")]


def editable(value, found=None):
    """Return every array, dict and list that can be reached from a value, by its id."""
    found = {} if found is None else found
    if isinstance(value, type | types.ModuleType | types.FunctionType) or id(value) in found:
        return found
    if isinstance(value, np.ndarray | dict | list):
        found[id(value)] = value
    parts = value.values() if isinstance(value, dict) else getattr(value, "__dict__", {}).values()
    for part in (*parts, *(value if isinstance(value, list | tuple) else ())):
        editable(part, found)
    return found


def shared(one, other):
    ours, theirs = editable(one), editable(other)
    assert ours
    arrays = ([a for a in own.values() if isinstance(a, np.ndarray)] for own in (ours, theirs))
    overlapping = [a for a, b in itertools.product(*arrays) if np.shares_memory(a, b)]
    return overlapping + [ours[key] for key in ours.keys() & theirs.keys()]


def dataset(kind):
    night = scene(**KINDS[kind])
    cube = night.cube.copy()
    cube[..., 1, 5, 5] = np.nan  # A notice has a dict too.
    names = ("pixscale", "psf_scaling", "reference", "wavelengths")
    facts = {name: getattr(night, name) for name in names}
    table = np.array([[0, 0.5], [1, 1]])
    return hsr.Dataset(cube, night.parang, night.psf, **facts, star="A", transmission=table)


@pytest.mark.parametrize(("kind", "method"), CASES)
def test_a_result_shares_nothing(kind, method):
    data = dataset(kind)
    first, second = METHODS[method](data), METHODS[method](data)
    assert not shared(first, (second, data, memory.memory_of(data)))


def test_large_arrays_of_the_preparation_are_not_handed_out(monkeypatch):
    monkeypatch.setattr(sharing, "_SMALL_BYTES", 0)
    data = dataset("ADI")
    assert not shared(METHODS["stage 1"](data), (data, memory.memory_of(data)))


def test_a_large_array_is_copied_only_if_another_holds_it():
    own, held = np.zeros((2, 1000, 1000)), np.zeros((2, 1000, 1000))
    result = sharing.detached({"own": own, "view": held[1]}, [{"held": held}])
    assert result["own"] is own
    assert not np.shares_memory(result["view"], held)


def test_what_is_made_of_results_shares_nothing_with_them():
    stage1 = METHODS["stage 1"](data := dataset("ADI"))
    stage2 = hsr.run_stage2(stage1)
    assert not shared(stage2, stage1)
    places = np.array([PLANET[:2]])
    score = hsr.score_fpf(stage2.estimate, data.psf, places, pixscale=data.pixscale)
    assert not shared(score, (stage2, data, places))
