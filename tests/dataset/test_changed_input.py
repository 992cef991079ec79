"""A Dataset never answers from frames or facts that have since changed."""

import dataclasses
import os
import tracemalloc
from copy import deepcopy

import h5py
import numpy as np
import pytest
from astropy import units as u
from astropy.io import fits

import pynpoint_hsr as hsr
from pynpoint_hsr.core.notices import Refusal
from pynpoint_hsr.frames import preparation
from pynpoint_hsr.io.checksum import checksum

from scenes import ONE_CORE

SHAPE = {"n_frames": 16, "size": 41}
BEFORE = hsr.simulate_sequence(**SHAPE, planets=[(0.35, 60, 6)], n_reference=4)
AFTER = hsr.simulate_sequence(**SHAPE, planets=[(0.35, 200, 6)], n_reference=4)
SCALES = {"pixscale": BEFORE.pixscale, "psf_scaling": BEFORE.psf_scaling}
FACTS = {"cube": BEFORE.cube, "parang": BEFORE.parang, "psf": BEFORE.psf} | SCALES


def detect(data):
    return hsr.detect_planets(data, null_check=False, execution=ONE_CORE)


def angle(data):
    return pytest.approx(detect(data).candidates[0].angle, abs=3)


def in_hdf5(values, folder):
    stored = h5py.File(folder / "frames.h5", "w").create_dataset("frames", data=values)
    return stored, stored


def in_a_memory_map(values, folder):
    np.save(folder / "frames.npy", values)
    return np.load(folder / "frames.npy", "r"), np.load(folder / "frames.npy", "r+")


def in_a_view(values, _):
    view = (base := values.copy()).view()
    view.flags.writeable = False
    return view, base


def in_lists(values, _):
    return (lists := values.tolist()), lists


HOLDERS = [in_hdf5, in_a_memory_map, in_a_view, in_lists]


@pytest.mark.parametrize("hold", HOLDERS)
def test_the_planet_moves_with_the_frames(hold, tmp_path):
    cube, handle = hold(BEFORE.cube, tmp_path)
    data = hsr.Dataset(**FACTS | {"cube": cube})
    assert angle(data) == 60
    handle[:] = AFTER.cube.tolist()
    assert angle(data) == 200


@pytest.mark.parametrize("hold", HOLDERS)
def test_the_planet_moves_with_the_angles(hold, tmp_path):
    parang, handle = hold(BEFORE.parang, tmp_path)
    data = hsr.Dataset(**FACTS | {"parang": parang})
    assert angle(data) == 60
    handle[:] = (BEFORE.parang + 30).tolist()
    assert angle(data) == 90


def put(index, value):
    return lambda held: held.__setitem__(index, value)


EDITS = {
    "mask": ("cube", np.ma.array(BEFORE.cube, mask=False), put(np.s_[3], np.ma.masked)),
    "quantity": ("parang", BEFORE.parang * u.deg, put(0, -0.6 * u.rad)),
    "psf": ("psf", BEFORE.psf, put(..., 2 * BEFORE.psf)),
    "psf_scaling": ("psf_scaling", [BEFORE.psf_scaling], put(0, 2 * BEFORE.psf_scaling)),
    "reference": ("reference", BEFORE.reference, put(0, BEFORE.reference[0, ::-1])),
    "single reference": ("reference", list(BEFORE.reference), lambda r: put(..., r[1].T)(r[0])),
    "library": ("reference", [BEFORE.reference[:2], BEFORE.reference[2:]], list.pop),
    "conditions": ("conditions", {"seeing": np.arange(16.0) % 2}, put("wind", np.arange(16) % 3)),
    "transmission": ("transmission", [[0.0, 0.1], [1.0, 1.0]], put(0, [0.0, 0.5])),
}


@pytest.mark.filterwarnings("ignore::pynpoint_hsr.HSRWarning")
@pytest.mark.parametrize("case", EDITS)
def test_an_edited_dataset_answers_as_a_new_one(case):
    name, value, edit = deepcopy(EDITS[case])
    data = hsr.Dataset(**FACTS | {name: value})
    before = detect(data)
    edit(value)
    after, new = detect(data), detect(dataclasses.replace(data))
    np.testing.assert_array_equal(after.flux, new.flux)
    assert not np.array_equal(after.flux, before.flux, equal_nan=True)


def test_a_file_is_checked_without_being_held(tmp_path):
    with h5py.File(tmp_path / "large.h5", "w") as file:
        frames = file.create_dataset("frames", (2, 200, 256, 256), "f4", chunks=(1, 1, 256, 256))
        tracemalloc.start()
        before, peak = checksum(frames), tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert peak < frames.nbytes / 8
        frames[-1, -1, -1, -1] = 1e-30
        assert checksum(frames) != before


def rewritten(path):
    fits.writeto(path, AFTER.cube, overwrite=True)


def replaced(path):
    fits.writeto(other := path.with_name("other"), AFTER.cube)
    other.replace(path)


def with_its_old_time(path):
    status = path.stat()
    rewritten(path)
    os.utime(path, ns=(status.st_atime_ns, status.st_mtime_ns))


def refuses_as_changed(data, name):
    with pytest.raises(Refusal, match=f"{name}.* has changed.*Read the files again") as refusal:
        detect(data)
    return refusal.value.code == "files_changed"


@pytest.mark.parametrize("change", [rewritten, replaced, with_its_old_time])
@pytest.mark.parametrize("searched", [False, True])
def test_changed_fits_files_are_refused(change, searched, tmp_path):
    fits.writeto(path := tmp_path / "cube.fits", BEFORE.cube)
    given = {"parang": BEFORE.parang, "psf": BEFORE.psf, "center": (20, 20)} | SCALES
    data = hsr.read_dataset(path, **given)
    assert not searched or angle(data) == 60
    change(path)
    assert refuses_as_changed(data, "cube.fits")
    assert refuses_as_changed(dataclasses.replace(data, star="another"), "cube.fits")
    assert angle(hsr.read_dataset(path, **given)) == 200


def test_a_changed_file_of_an_instrument_is_refused(tmp_path):
    files = hsr.write_naco_files(BEFORE, tmp_path)
    data = hsr.read_dataset(files.cubes[0].parent, psf=files.psf, pixscale=0.027)
    fits.setval(files.cubes[-1], "HIERARCH ESO TEL PARANG START", value=1.0)
    assert refuses_as_changed(data, files.cubes[-1].name)


def test_files_that_are_as_they_were_are_prepared_once(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    fits.writeto("cube.fits", BEFORE.cube)
    data = hsr.read_dataset("cube.fits", parang=BEFORE.parang, psf=BEFORE.psf, **SCALES)
    os.chmod("cube.fits", 0o444)
    monkeypatch.chdir(tmp_path.parent)
    assert angle(data) == 60
    monkeypatch.delattr(preparation, "read_stars")
    assert angle(data) == 60


def test_a_database_may_gain_tags_and_new_frames_but_no_new_angles(tmp_path):
    with h5py.File(path := tmp_path / "PynPoint_database.hdf5", "w") as file:
        file["science"], file["header_science/PARANG"] = BEFORE.cube, BEFORE.parang
    data = hsr.read_dataset(path, tag="science", psf=BEFORE.psf, **SCALES)
    assert angle(data) == 60
    with h5py.File(path, "a") as file:
        file["other"], file["science"][...] = BEFORE.cube, AFTER.cube
    assert angle(data) == 200
    with h5py.File(path, "a") as file:
        file["header_science/PARANG"][...] = -BEFORE.parang
    assert refuses_as_changed(data, "'science'")


@pytest.mark.parametrize("name", ["parang", "psf", "reference", "transmission", "conditions"])
def test_a_changed_file_of_any_fact_is_refused(name, tmp_path):
    values = {"cube": BEFORE.cube, "parang": BEFORE.parang, "psf": BEFORE.psf}
    values |= {"reference": BEFORE.reference, "transmission": np.array([[0, 0.5], [1, 1]])}
    paths = {key: tmp_path / f"{key}.fits" for key in values}
    for key, value in values.items():
        fits.writeto(paths[key], value)
    paths["conditions"] = tmp_path / "conditions.csv"
    np.savetxt(paths["conditions"], 1 + np.arange(16) % 3, header="seeing")
    data = hsr.read_dataset(paths.pop("cube"), **paths, **SCALES)
    if name == "conditions":
        np.savetxt(paths[name], 1 + np.arange(16) % 2, header="seeing")
    else:
        fits.writeto(paths[name], values[name] / 2, overwrite=True)
    assert refuses_as_changed(data, paths[name].name)
