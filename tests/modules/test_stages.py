import inspect
import json
import multiprocessing
import threading
import warnings
from pathlib import Path

import h5py
import numpy as np
import pytest
from astropy.io import fits
from pynpoint import (
    ContrastCurveModule,
    FakePlanetModule,
    FitsWritingModule,
    Hdf5ReadingModule,
    Hdf5WritingModule,
    PcaPsfSubtractionModule,
)
from pynpoint.core.dataio import InputPort
from scipy import ndimage

from pynpoint_hsr import (
    FPFModule,
    HSRDetectionModule,
    HSRStage1Module,
    HSRStage2Module,
    Settings,
    run_stage1,
    run_stage2,
)

from pipelines import make_pipeline, run, store
from scenes import PLANET, fit_source, scene, true_peak
from told import gives

FAST = {"solver": "fast", "roi": (0.1, 0.55)}


def fill(pipeline, simulation=None):
    simulation = simulation or scene()
    store(pipeline, "science", simulation.cube, simulation.parang)
    margin = (simulation.cube.shape[1] - len(simulation.psf)) // 2
    store(pipeline, "psf", np.pad(simulation.psf, margin)[None])
    return simulation


def both_stages(pipeline, tag="science", stage2=None, **settings):
    run(pipeline, HSRStage1Module("one", tag, "psf", "hsr", **{**FAST, **settings}))
    run(pipeline, HSRStage2Module("two", "hsr", "estimate", **(stage2 or {})))
    return pipeline.get_data("estimate")[0]


def snapshot(pipeline, tag):
    pipeline.m_data_storage.open_connection()
    bank = pipeline.m_data_storage.m_data_bank
    header = {name: data[...] for name, data in bank[f"header_{tag}"].items()}
    return {"data": bank[tag][...], **bank[tag].attrs, **header}


def test_outputs_are_those_of_the_array_api_and_inputs_stay(pipeline):
    simulation = fill(pipeline)
    before = snapshot(pipeline, "science")
    names = ["hypothesis", "match", "polar", "correlation", "mask"]
    tags = {f"{name}_out_tag": name for name in names}
    estimate = both_stages(pipeline, stage2={"res_stack_tag": "stack", **tags})
    stage1 = run_stage1(simulation.cube, simulation.parang, simulation.psf, pixscale=0.027, **FAST)
    expected = run_stage2(stage1)
    np.testing.assert_allclose(estimate, expected.estimate, atol=1e-4)
    assert expected.mask.any()
    for name in names:
        image = getattr(expected, name.replace("match", "match_fraction"))
        np.testing.assert_allclose(pipeline.get_data(name), image[None], atol=1e-4)
    np.testing.assert_equal(snapshot(pipeline, "science"), before)

    angles = pipeline.get_attribute("stack", "PARANG", static=False)
    stack = pipeline.get_data("stack").astype(float)
    turned = [ndimage.rotate(f, -a, reshape=False) for f, a in zip(stack, angles, strict=True)]
    np.testing.assert_allclose(np.mean(turned, axis=0) * stage1.region, estimate, atol=1e-6)

    with warnings.catch_warnings(action="error"):
        run(pipeline, FitsWritingModule("write", "estimate", "estimate.fits"))
    header = fits.getheader(f"{pipeline._m_output_place}/estimate.fits")
    assert json.loads(header["HSR_ARGS"]) == stage1.settings
    with gives("two_stage_score"):
        run(pipeline, FPFModule("fpf", "estimate", "psf", "fpf", [PLANET[:2]]))


@pytest.mark.parametrize("extra_rot", [0.0, 104.39])
def test_a_fake_planet_lands_where_pca_puts_it(pipeline, extra_rot):
    simulation = fill(pipeline, scene(planets=()))
    position = (14 * 0.027, 90.0 + extra_rot)
    scaling = float(simulation.psf_scaling)
    run(pipeline, FakePlanetModule("fake", "science", "psf", "fake", position, 6.0, scaling))
    pca = PcaPsfSubtractionModule(
        "pca", "fake", "fake", res_mean_tag="pca", pca_numbers=[3], extra_rot=extra_rot
    )
    run(pipeline, pca)
    estimate = both_stages(pipeline, "fake", {"extra_rot": extra_rot})
    assert np.argmax(estimate) == np.argmax(pipeline.get_data("pca")[0] * (estimate != 0))
    assert np.unravel_index(np.argmax(estimate), estimate.shape) == (22, 8)


@pytest.mark.slow
def test_contrast_curve_module_runs_straight_after(tmp_path):
    pipeline = make_pipeline(tmp_path, cpu=2)
    simulation = fill(pipeline)
    threads = threading.active_count()
    both_stages(pipeline)
    assert not multiprocessing.active_children()
    assert threading.active_count() <= threads
    curve = ContrastCurveModule(
        *("curve", "science", "psf", "limits"),
        separation=(0.4, 0.45, 0.1),
        angle=(180.0, 360.0, 180.0),
        psf_scaling=float(simulation.psf_scaling),
        pca_number=3,
    )
    run(pipeline, curve)
    assert 5 < pipeline.get_data("limits")[0, 1] < 12


def test_the_product_stands_alone_and_records_its_settings(pipeline, tmp_path):
    fill(pipeline)
    estimate = both_stages(pipeline, solver="auto", roi=(0.25, 0.45), n_signal_times=12)
    recorded = json.loads(pipeline.get_attribute("hsr", "HSR_ARGS"))
    assert (recorded["solver"], recorded["n_signal_times"]) == ("exact", 12)
    assert set(recorded) == set(Settings.__annotations__)
    assert pipeline.get_attribute("hsr", "HSR_FORMAT") == 1
    run(pipeline, Hdf5WritingModule("save", "product.hdf5", tag_dictionary={"hsr": "hsr"}))

    (tmp_path / "other").mkdir()
    other = make_pipeline(tmp_path / "other")
    run(other, Hdf5ReadingModule("load", "product.hdf5", str(tmp_path), {"hsr": "moved"}))
    run(other, HSRStage2Module("two", "moved", "estimate"))
    np.testing.assert_array_equal(other.get_data("estimate")[0], estimate)
    np.testing.assert_array_equal(both_stages(pipeline, **recorded), estimate)


def test_a_mask_of_the_users_replaces_the_selection(pipeline):
    fill(pipeline)
    automatic = both_stages(pipeline, stage2={"mask_out_tag": "mask"})
    run(pipeline, HSRStage2Module("same", "hsr", "same", mask_in_tag="mask"))
    np.testing.assert_array_equal(pipeline.get_data("same")[0], automatic)
    store(pipeline, "nothing", np.zeros((1, 45, 45)))
    with gives("vanilla_estimate"):
        run(pipeline, HSRStage2Module("none", "hsr", "none", mask_in_tag="nothing"))
    vanilla = both_stages(pipeline, mode="vanilla")
    np.testing.assert_allclose(pipeline.get_data("none")[0], vanilla, atol=1e-4)
    assert vanilla.max() < 0.7 * automatic.max()


def test_stage_2_turns_its_estimate_as_the_candidates_are_turned(pipeline):
    fill(pipeline)
    found = {"candidates_out_tag": "found", "extra_rot": 100}
    run(pipeline, HSRDetectionModule("find", "science", "psf", "sigma", **found))
    estimate = both_stages(pipeline, stage2={"candidates_in_tag": "found"})
    assert fit_source(estimate, 13, -40)[0] == pytest.approx(true_peak(scene(), 6.5), rel=0.15)


@pytest.mark.parametrize("stored", sorted(Path(__file__).parents[1].glob("data/format-*.hdf5")))
def test_stored_products_of_every_format_still_open(pipeline, stored):
    tags = {"hsr": "hsr", "estimate": "then"}
    run(pipeline, Hdf5ReadingModule("load", stored.name, str(stored.parent), tags))
    run(pipeline, HSRStage2Module("two", "hsr", "now", mask_out_tag="mask"))
    assert pipeline.get_data("mask").any()
    then = pipeline.get_data("then")
    assert f"format-{pipeline.get_attribute('hsr', 'HSR_FORMAT')}" == stored.stem
    np.testing.assert_allclose(pipeline.get_data("now"), then, atol=0.02 * then.max())


def test_binning_averages_angles_across_the_wrap(pipeline):
    simulation = fill(pipeline, scene(n_frames=96))
    wrapped = (simulation.parang + 181 + 180) % 360 - 180
    store(pipeline, "science", simulation.cube, wrapped)
    estimate = both_stages(pipeline, stage2={"res_stack_tag": "stack", "extra_rot": 181}, binning=5)
    angles = pipeline.get_attribute("stack", "PARANG", static=False)
    expected = [part.mean() for part in np.split(simulation.parang + 181, range(5, 96, 5))]
    np.testing.assert_allclose(angles % 360, expected)
    assert len(pipeline.get_attribute("stack", "INDEX", static=False)) == 20
    assert fit_source(estimate, 13, 60)[2] == pytest.approx(60, abs=1.5)


def test_cpu_and_memory_do_not_change_the_result(tmp_path, monkeypatch):
    longest, read = [0], InputPort.__getitem__

    def counting(port, item):
        data = read(port, item)
        longest[0] = max(longest[0], len(data))
        return data

    monkeypatch.setattr(InputPort, "__getitem__", counting)
    estimates = []
    for cpu, memory in ((2, 7), (1, 0)):
        (tmp_path / str(cpu)).mkdir()
        pipeline = make_pipeline(tmp_path / str(cpu), cpu, memory)
        fill(pipeline)
        estimates.append(both_stages(pipeline, binning=2))
        assert longest[0] == (memory or 48)
    np.testing.assert_array_equal(*estimates)


def test_an_instance_runs_twice(pipeline, capsys):
    fill(pipeline)
    first = both_stages(pipeline)
    pipeline.run()
    np.testing.assert_array_equal(pipeline.get_data("estimate")[0], first)
    assert "Stage 1: 100%" in capsys.readouterr().err


def test_a_failed_run_keeps_the_earlier_result(pipeline):
    fill(pipeline)
    both_stages(pipeline)
    before = snapshot(pipeline, "hsr")
    with pytest.raises(ValueError, match="outside the frame"):
        run(pipeline, HSRStage1Module("bad", "science", "psf", "hsr", roi=(0, 2)))
    np.testing.assert_equal(snapshot(pipeline, "hsr"), before)


@pytest.mark.parametrize("missing", ["PARANG", "PIXSCALE"])
def test_missing_attributes_are_named(pipeline, missing):
    simulation = fill(pipeline)
    attributes = {"parang": simulation.parang, "pixscale": 0.027, missing.lower(): None}
    store(pipeline, "bare", simulation.cube, **attributes)
    with pytest.raises(ValueError, match=f"'bare' has no {missing}"):
        both_stages(pipeline, "bare")


def test_stage_2_refuses_what_it_cannot_read(pipeline, tmp_path):
    fill(pipeline)
    both_stages(pipeline)
    with pytest.raises(ValueError, match="not a product of stage 1"):
        run(pipeline, HSRStage2Module("wrong", "estimate", "out"))
    pipeline.m_data_storage.close_connection()
    with h5py.File(tmp_path / "PynPoint_database.hdf5", "a") as bank:
        del bank["header_hsr/HSR_KNOTS"]
    with pytest.raises(ValueError, match="incomplete"):
        pipeline.run_module("two")
    pipeline.set_attribute("hsr", "HSR_FORMAT", 3)
    with pytest.raises(ValueError, match=r"format version 3.*Upgrade"):
        pipeline.run_module("two")


def test_mistakes_are_caught_at_construction():
    with pytest.raises(TypeError, match="Did you mean 'binning'"):
        HSRStage1Module("one", "science", "psf", "hsr", bining=2)
    with pytest.raises(ValueError, match="mode must be one of"):
        HSRStage1Module("one", "science", "psf", "hsr", mode="fitting")
    with pytest.raises(ValueError, match="would overwrite the tag 'science'"):
        HSRStage1Module("one", "science", "psf", "science")


def test_help_shows_every_setting():
    parameters = inspect.signature(HSRStage1Module).parameters
    assert parameters["n_signal_times"].default == 32
    for name in Settings.__annotations__:
        assert name in parameters
        assert name in HSRStage1Module.__init__.__doc__
