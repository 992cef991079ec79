"""A Dataset stands in for the arrays, is prepared once, and warns once."""

import dataclasses
import gc
import pickle
import shutil
import warnings
import weakref
from unittest import mock

import h5py
import numpy as np
import pytest
from astropy.time import Time
from kinds import night_of

import pynpoint_hsr as hsr
from pynpoint_hsr.dataset import memory
from pynpoint_hsr.frames import reading
from pynpoint_hsr.search import start

from scenes import ONE_CORE, PLANET, scene, slow_except
from told import codes, gives, told

KINDS = {
    "ADI": {"n_frames": 24, "size": 41},
    "RDI": {"n_frames": 6, "size": 41, "n_reference": 6, "rotation": 20.0},
    "IFS": {"n_frames": 4, "size": 41, "wavelengths": (1.0, 1.3)},
}
RING = {"separation": (0.3, 0.31, 1), "angle": (200, 201, 1), "execution": ONE_CORE}


def facts(data, **more):
    names = ("pixscale", "psf_scaling", "reference", "wavelengths")
    return {name: getattr(data, name) for name in names} | more


def dataset(cube=None, **more):
    data = scene(**KINDS["ADI"])
    cube = data.cube if cube is None else cube
    return hsr.Dataset(cube, data.parang, data.psf, **facts(data, **more))


def detect(data, **keywords):
    return hsr.detect_planets(data, null_check=False, execution=ONE_CORE, **keywords)


@pytest.mark.parametrize("kind", slow_except(KINDS, "ADI", "IFS"))
def test_every_function_gives_from_a_dataset_what_it_gives_from_arrays(kind):
    data = scene(**KINDS[kind])
    arrays, given = (data.cube, data.parang, data.psf), facts(data, extra_rot=25)
    one, place = hsr.Dataset(*arrays, **given), [(0.35, 35)]
    for function, arguments, keywords in (
        (hsr.detect_planets, (), {"execution": ONE_CORE}),
        (hsr.measure_photometry, (place,), {"n_injections": 3}),
        (hsr.compute_contrast_curve, (), RING | {"companions": [(0.35, 35, PLANET[2])]}),
        (hsr.measure_photometry, (), {"positions": place, "n_injections": 3}),
    ):
        ours = function(one, *arguments, **keywords)
        theirs = function(*arrays, *arguments, **keywords, **given)
        np.testing.assert_equal(dataclasses.asdict(ours), dataclasses.asdict(theirs))
    assert ours.contrast[0] == pytest.approx(PLANET[2], abs=0.2)
    np.testing.assert_array_equal(
        hsr.inject_planet(one, (0.3, 200), 7), hsr.inject_planet(*arrays, (0.3, 200), 7, **given)
    )


def test_the_two_stages_turn_north_up_once_whoever_gives_extra_rot():
    data, settings = dataset(extra_rot=40), {"solver": "fast", "n_signal_times": 8}
    plain = hsr.run_stage1(data.cube, data.parang, data.psf, pixscale=0.027, **settings)
    expected, stage1 = (
        hsr.run_stage2(plain, extra_rot=40).estimate,
        hsr.run_stage1(data, **settings),
    )
    np.testing.assert_allclose(stage1.parang, plain.parang, atol=1e-12)
    for result in (hsr.run_stage2(stage1), hsr.run_stage2(stage1, extra_rot=40)):
        np.testing.assert_allclose(result.estimate, expected, atol=1e-5 * expected.max())


def test_the_two_stages_say_what_they_cannot_use():
    data = scene(12, 41, n_reference=6)
    with gives("reference_not_used"):
        both = hsr.run_stage1(hsr.Dataset(data.cube, data.parang, data.psf, **facts(data)))
    alone = hsr.run_stage1(data.cube, data.parang, data.psf, pixscale=0.027)
    np.testing.assert_array_equal(both.vanilla, alone.vanilla)
    data = scene(**KINDS["IFS"])
    with pytest.raises(ValueError, match="one wavelength at a time"):
        hsr.run_stage1(hsr.Dataset(data.cube, data.parang, data.psf, **facts(data)))


def test_all_methods_share_one_reading_and_its_notices():
    cube = scene(**KINDS["ADI"]).cube.copy()
    cube[3] = 0
    data, roi = dataset(cube), {"roi": (0.1, 0.45)}
    with mock.patch.object(reading, "read_frames", wraps=reading.read_frames) as read:
        results = [
            detect(data, **roi),
            hsr.run_stage1(data, solver="fast", n_signal_times=4, **roi),
            hsr.measure_photometry(data, [PLANET[:2]], n_injections=3, **roi),
            hsr.compute_contrast_curve(data, method="pca", pca_number=3, **RING, **roi),
            detect(data, **roi),
        ]
        assert read.call_count == 1
        results.append(detect(data, binning=2))
        assert read.call_count == 2
    for result in results:
        assert [notice.values["count"] for notice in told(result, "blank_frames")] == [1]
    np.testing.assert_array_equal(results[0].sigma, results[4].sigma)


def test_a_doubt_is_one_warning_however_often_it_is_recorded():
    data = dataset(pixscale=27)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        results = [detect(data), detect(data), detect(data, binning=2)]
    assert codes([warning.message.notice for warning in caught]) == ["pixscale_unit"]
    assert all(told(result, "pixscale_unit") for result in results)


def test_the_search_the_photometry_and_the_curve_share_one_noise_model(tmp_path):
    night = night_of("references")
    data, place = hsr.Dataset(**night), {"separation": (10, 11, 1), "angle": (200, 201, 1)}
    with mock.patch.object(start, "start_search", wraps=start.start_search) as started:
        hsr.detect_planets(data, execution=hsr.Execution(checkpoint=tmp_path / "first"))
        shutil.rmtree(tmp_path / "first")
        hsr.measure_photometry(data, [(14, 60)], n_injections=3)
        shared = hsr.compute_contrast_curve(data, **place)
        assert started.call_count == 1
        assert not (tmp_path / "first").exists()
        assert shared.contrast == hsr.compute_contrast_curve(**night, **place).contrast


def test_frames_that_are_edited_in_place_are_prepared_anew():
    data = dataset(scene(**KINDS["ADI"]).cube.copy())
    assert len(detect(data).candidates) == 1
    data.cube[:] = scene(**KINDS["ADI"], planets=()).cube
    assert detect(data).candidates == ()


def test_a_keyword_replaces_a_fact_for_one_call():
    data = dataset()
    turned, plain = detect(data, extra_rot=30).candidates[0], detect(data).candidates[0]
    assert (turned.angle, plain.angle) == pytest.approx((30, 60), abs=1)


def test_frames_may_stay_on_disk(tmp_path):
    with h5py.File(tmp_path / "frames.h5", "w") as file:
        stored = file.create_dataset("frames", data=scene(**KINDS["ADI"]).cube)
        np.testing.assert_array_equal(detect(dataset(stored)).sigma, detect(dataset()).sigma)


def test_it_is_a_frozen_value_that_pickles_and_takes_its_frames_with_it():
    data = dataset()
    assert data.cube is scene(**KINDS["ADI"]).cube
    with pytest.raises(dataclasses.FrozenInstanceError):
        data.pixscale = 1
    size = len(pickle.dumps(data))
    detect(data)
    assert len(pickle.dumps(data)) == size
    prepared = weakref.ref(memory.memory_of(data))
    del data
    gc.collect()
    assert prepared() is None


def test_the_summary_names_what_it_holds():
    assert repr(dataset(epoch=Time("2013-02-01"))) == (
        "<Dataset: 24 frames of 41 x 41 pixels, 60.0 degrees of rotation, 0.027 arcsec per pixel, "
        "MJD 56324.00>"
    )
    data = scene(4, 41, wavelengths=(1.0, 1.3), n_reference=3)
    text = str(hsr.Dataset(data.cube, data.parang, data.psf, **facts(data)))
    assert "2 channels" in text
    assert "3 frames of 1 reference star" in text


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"parang": [1, 2]}, "24 frames but 2 angles"),
        ({"pixscale": -1}, "above zero"),
        ({"epoch": 2013.1}, "no MJD"),
        ({"epoch": 2456324.5}, "no MJD"),
        ({"transmission": [(0.1, 50)]}, "fraction between 0 and 1"),
        ({"conditions": {"seeing": [1]}}, "1 values of the condition"),
    ],
)
def test_a_mistake_is_named_when_the_dataset_is_made(changes, message):
    with pytest.raises(ValueError, match=message):
        dataclasses.replace(dataset(), **changes)
