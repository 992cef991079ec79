"""What every module owes the database: inputs stay, and PynPoint's tools take the outputs."""

import html
import re

import h5py
import numpy as np
import pynpoint as pp
import pytest
from astropy.io import fits
from pynpoint.core.dataio import InputPort

import pynpoint_hsr as hsr
from pynpoint_hsr.cli import main
from pynpoint_hsr.io.stored_notices import read_notices
from pynpoint_hsr.modules.base import HSRModule
from pynpoint_hsr.modules.calibration import Calibration
from pynpoint_hsr.modules.dataset_ports import DatasetPorts
from pynpoint_hsr.modules.ports import stored
from pynpoint_hsr.modules.writing import Draft

from pipelines import run, store
from scenes import scene
from told import codes, gives, told

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
DATA = scene(24, 41)
FRAMES, SMALL = ("science", "psf"), {"roi": (0.25, 0.42), "solver": "fast"}
SCALED = {"psf_scaling": DATA.psf_scaling, **SMALL}


def modules(folder):
    return [
        hsr.ObsConInterpolationModule(
            "o", "science", "weather", ambient_files=folder / "meteo.csv"
        ),
        hsr.HSRDetectionModule("d", *FRAMES, "sigma", candidates_out_tag="found", **SCALED),
        hsr.HSRDetectionModule(
            "n", *FRAMES, "flat", candidates_out_tag="none", threshold=99, **SMALL
        ),
        hsr.HSRStage1Module("1", *FRAMES, "hsr", obscon_in_tag="weather", binning=2, **SMALL),
        hsr.HSRStage2Module("2", "hsr", "mean", candidates_in_tag="found", mask_out_tag="mask"),
        hsr.HSRPhotometryModule("p", *FRAMES, "phot", "found", n_injections=3, **SCALED),
        hsr.FPFModule("f", "mean", "psf", "fpf", [(0.35, 60)]),
        hsr.HSRContrastCurveModule(
            "c", *FRAMES, "limits", (0.25, 0.3, 0.1), angle=(0, 1, 1), **SCALED
        ),
        hsr.HSRDiagnosticsModule("g", *FRAMES, coefficient_out_tag="map", pixel=(30, 20)),
        hsr.HSRReportModule("r", sigma_in_tag="sigma", candidates_in_tag="found", psf_in_tag="psf"),
    ]


def contents(pipeline, tags):
    pipeline.m_data_storage.open_connection()
    bank = pipeline.m_data_storage.m_data_bank
    return {
        tag: (
            bank[tag][...],
            dict(bank[tag].attrs),
            {k: v[...] for k, v in bank[f"header_{tag}"].items()},
        )
        for tag in tags
    }


def listed(folder):
    """Return the code of each notice that the report lists."""
    return re.findall(r"<code>(\w+)</code></li>", (folder / "report.html").read_text("utf-8"))


@pytest.fixture
def filled(pipeline):
    store(pipeline, "science", DATA.cube, DATA.parang)
    store(pipeline, "psf", DATA.psf[None])
    return pipeline


def test_inputs_stay_and_pynpoint_takes_every_output(filled, tmp_path, monkeypatch):
    hsr.write_naco_files(DATA, tmp_path)
    for name, value in {"PARANG": DATA.parang + 1, "FRAME_MJD": DATA.frame_mjd, "BITS": 16}.items():
        filled.set_attribute("science", name, value)
    outputs = []
    for module in modules(tmp_path):
        before = contents(filled, module.get_all_input_tags())
        run(filled, module)
        np.testing.assert_equal(contents(filled, before), before)
        if isinstance(module, HSRModule):
            outputs += module.get_all_output_tags()
            if module.name in "o2fg":  # The others write in the same way, and take longer.
                with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
                    patch.setattr(Draft, "commit", lambda *_: 1 / 0)
                    filled.run_module(module.name)
                np.testing.assert_equal(contents(filled, before), before)

    run(filled, pp.Hdf5WritingModule("hdf5", "all.hdf5", tag_dictionary={t: t for t in outputs}))
    for tag in outputs:
        data = filled.get_data(tag)
        assert filled.list_attributes(tag)["HSR_FORMAT"] == filled.get_attribute(tag, "HSR_FORMAT")
        run(filled, pp.FitsWritingModule(f"fits {tag}", tag, f"{tag}.fits"))
        run(filled, pp.TextWritingModule(f"text {tag}", tag, f"{tag}.txt"))
        with h5py.File(tmp_path / "all.hdf5") as file:
            np.testing.assert_array_equal(file[tag], data)
        if data.size:
            np.testing.assert_array_equal(fits.getdata(tmp_path / f"{tag}.fits"), data)
            np.testing.assert_allclose(np.loadtxt(tmp_path / f"{tag}.txt"), np.squeeze(data))
    assert filled.get_data("found")[0, 3] == pytest.approx(61, abs=0.6)
    assert listed(tmp_path).count("ambiguous_attribute") == 1

    filled.m_data_storage.open_connection()
    filled.m_data_storage.m_data_bank["header_sigma/INDEX"][0] = 99
    assert filled.get_attribute("science", "INDEX", static=False)[0] == 0


def test_an_output_cannot_be_the_attributes_of_a_tag(filled):
    with pytest.raises(ValueError, match="keeps the attributes of 'science'"):
        hsr.HSRStage1Module("1", *FRAMES, "header_science")
    with pytest.raises(ValueError, match="keeps the attributes of 'hsr'"):
        hsr.HSRStage1Module("1", "header_hsr", "psf", "hsr")
    store(filled, "other", DATA.cube, DATA.parang)
    with pytest.raises(ValueError, match="attributes of another tag"):
        run(filled, hsr.HSRStage1Module("1", *FRAMES, "header_other"))
    assert len(filled.get_attribute("other", "PARANG", static=False)) == 24


def test_a_psf_of_another_pixel_scale_is_refused(filled, tmp_path, capsys):
    store(filled, "psf", DATA.psf[None], pixscale=0.0135)
    store(filled, "mean", DATA.cube[:1])
    for module in (m for m in modules(tmp_path) if m.name in "dcfg"):
        with pytest.raises(ValueError, match="PIXSCALE of 0.0135 and the frames of 0.027"):
            run(filled, module)
    filled.m_data_storage.close_connection()
    words = ["reduce", tmp_path, "--tag", "science", "--psf-tag", "psf", "--output", tmp_path / "o"]
    assert main(words) == 1
    assert "PIXSCALE of 0.0135" in capsys.readouterr().err


def test_a_candidate_outside_a_later_region_is_left_out(filled):
    inner = {"roi": (0.05, 0.2), "solver": "fast"}
    run(filled, hsr.HSRDetectionModule("d", *FRAMES, "sigma", candidates_out_tag="found"))
    run(filled, hsr.HSRStage1Module("1", *FRAMES, "hsr", **inner))
    for module in (
        hsr.HSRStage2Module("2", "hsr", "mean", candidates_in_tag="found"),
        hsr.HSRPhotometryModule("p", *FRAMES, "phot", "found", **inner),
    ):
        with gives("outside_region"):
            run(filled, module)
    assert filled.get_data("phot").shape == (1, 8)
    assert np.isnan(filled.get_data("phot")).all()


def test_conditions_follow_frames_that_were_reordered(filled):
    order = np.random.default_rng(0).permutation(24)
    store(filled, "weather", DATA.conditions.table, DATA.parang)
    store(filled, "shuffled", DATA.cube[order], DATA.parang[order])
    ports = (InputPort(tag, filled.m_data_storage) for tag in ("shuffled", "psf", "weather"))
    data = DatasetPorts(*ports, [], Calibration.checked()).read()
    np.testing.assert_array_equal(data.conditions, DATA.conditions.table[order])


def test_doubts_stand_at_the_top_of_the_report(filled, tmp_path):
    psf = np.minimum(DATA.psf, 0.5)
    psf[5, 5] = 3
    store(filled, "psf", psf[None])
    for module in (m for m in modules(tmp_path) if m.name in "dr"):
        run(filled, module)
    notices = read_notices(stored(InputPort("sigma", filled.m_data_storage)))
    (doubt,) = told(notices, "psf_saturated")
    page = html.unescape((tmp_path / "report.html").read_text("utf-8"))
    assert re.findall('<p class="doubt">(.*)</p>', page)[0] == doubt
    assert "psf_bad_pixels" in codes(notices)
    assert listed(tmp_path) == codes(notices)
