import inspect
import json

import numpy as np
import pytest
from astropy.io import fits
from pynpoint import FitsWritingModule
from pynpoint.core.dataio import InputPort

from pynpoint_hsr.detection.detect import detect_planets
from pynpoint_hsr.modules.detection import HSRDetectionModule
from pynpoint_hsr.modules.ports import attribute
from pynpoint_hsr.modules.vetting import read_peaks

from pipelines import run, store
from scenes import ONE_CORE, scene


def fill(pipeline, data):
    store(pipeline, "science", data.cube, data.parang)
    store(pipeline, "psf", data.psf[None])


def test_the_tags_hold_what_the_function_returns(pipeline, tmp_path):
    data = scene()
    fill(pipeline, data)
    conditions = np.random.default_rng(0).standard_normal((48, 2))
    store(pipeline, "weather", conditions)
    keywords = {"psf_scaling": data.psf_scaling, "extra_rot": 20, "roi": (0.1, 0.55)}
    tags = {"snr_out_tag": "snr", "candidates_out_tag": "list", "null_out_tag": "null"}
    module = HSRDetectionModule(
        "search", "science", "psf", "sigma", obscon_in_tag="weather", **tags, **keywords
    )
    run(pipeline, module)
    pipeline.run_module("search")

    keywords |= {"pixscale": 0.027, "conditions": conditions, "execution": ONE_CORE}
    expected = detect_planets(data.cube, data.parang, data.psf, **keywords)
    maps = {"sigma": expected.sigma, "snr": expected.statistic, "null": expected.null_sigma}
    for tag, image in maps.items():
        np.testing.assert_array_equal(pipeline.get_data(tag), image[None])
        assert pipeline.get_attribute(tag, "HSR_NULL_PEAK") == expected.null_peak
    np.testing.assert_array_equal(pipeline.get_data("list"), expected.table)
    np.testing.assert_allclose(expected.table[:, [2, 3, 5]], [[0.35, 40, 6.5]], rtol=0.02)
    chances = pipeline.get_attribute("list", "HSR_FALSE_ALARM", static=False)
    assert chances.tolist() == [expected.candidates[0].false_alarm]
    (peak,), rejected = read_peaks(InputPort("list", pipeline.m_data_storage))
    assert (peak.verdict, rejected) == ("point source", [])
    np.testing.assert_equal(peak.evidence, expected.candidates[0].evidence)
    np.testing.assert_array_equal(peak.stamps, expected.candidates[0].stamps)
    star = pipeline.get_attribute("sigma", "HSR_STAR", static=False)
    np.testing.assert_allclose(star, expected.star, rtol=0, atol=1e-12)  # Equal but for rounding.
    assert json.loads(pipeline.get_attribute("sigma", "HSR_ARGS")) == expected.settings
    assert not (tmp_path / "hsr_checkpoints").exists()

    run(pipeline, FitsWritingModule("write", "sigma", "sigma.fits"))
    np.testing.assert_array_equal(fits.getdata(tmp_path / "sigma.fits")[0], expected.sigma)


def test_an_empty_table_replaces_an_earlier_list(pipeline):
    fill(pipeline, scene())
    run(
        pipeline, HSRDetectionModule("search", "science", "psf", "sigma", candidates_out_tag="list")
    )
    assert len(pipeline.get_data("list")) == 1
    fill(pipeline, scene(planets=()))
    pipeline.run_module("search")
    assert pipeline.get_data("list").shape == (0, 6)
    assert attribute(InputPort("list", pipeline.m_data_storage), "HSR_FALSE_ALARM") is None
    assert pipeline.get_attribute("list", "HSR_NULL_PEAK") < 5


def test_bad_arguments_fail_at_construction():
    with pytest.raises(ValueError, match="threshold"):
        HSRDetectionModule("search", "science", "psf", "sigma", threshold=-1)
    with pytest.raises(TypeError, match="Did you mean 'binning'"):
        HSRDetectionModule("search", "science", "psf", "sigma", bining=2)
    with pytest.raises(ValueError, match="overwrite"):
        HSRDetectionModule("search", "science", "psf", "sigma", null_out_tag="sigma")
    assert "roi" in inspect.signature(HSRDetectionModule).parameters
