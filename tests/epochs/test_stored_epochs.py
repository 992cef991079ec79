"""``pynpoint-hsr combine`` on the folders of ``reduce``, and `HSREpochsModule` on tags."""

import csv
import html
import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits
from orbits import START, on_orbit

from pynpoint_hsr import (
    HSRDetectionModule,
    HSREpochsModule,
    combine_epochs,
    detect_planets,
    plots,
    simulate_sequence,
)
from pynpoint_hsr.cli import main

from pipelines import run, store
from scenes import ONE_CORE

DATES = START + np.array([0.0, 700.0])
PLANET = on_orbit((16, 0.1, 0.3, 1.0, 2.0, 3.0), (DATES - START) / 365.25, 1.0, 40.0)
NAME = "=β <b>Pic</b> & \\x 'q'"
STAR = ["--mass", "1", "--parallax", "25", "--cpu", "1"]
MOVING = ["--coordinates", "05:48:00", "-51:00:00", "--proper-motion", "-40", "80"]


def night(k):
    planet = abs(PLANET[k]), np.angle(PLANET[k], True), 7.5
    return simulate_sequence(24, 41, planets=[planet], seed=k)


@pytest.fixture(scope="module")
def reduced(tmp_path_factory):
    folder = tmp_path_factory.mktemp("epochs")
    for k, date in enumerate(DATES):
        data, files = night(k), [folder / name for name in ("cube.fits", "psf.fits", "angles.fits")]
        for path, values in zip(files, (data.cube, data.psf, data.parang), strict=True):
            fits.writeto(path, values, overwrite=True)
        words = [files[0], "--psf", files[1], "--angles", files[2], "--pixscale", 0.027]
        words += ["--psf-scaling", data.psf_scaling, "--epoch", date, f"--target={NAME}"]
        words += ["--north-error", 0.3, "--mode", "vanilla", "--solver", "fast", "--cpu", 1]
        assert main(["reduce", *words, "--output", folder / "results" / f"night{k}"]) == 0
    return folder / "results"


@pytest.fixture
def folders(reduced, tmp_path, monkeypatch):
    shutil.copytree(reduced, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)


def rows(path):
    with open(path, encoding="utf-8") as file:
        return list(csv.DictReader(file))


def test_combine_writes_one_astrometry_and_a_report(folders, capsys):
    assert main(["combine", "night1", "night0", *STAR, *MOVING]) == 0
    assert "1 candidate in 2 epochs: 1 companion" in capsys.readouterr().out
    together = rows("combined/astrometry.csv")
    own = [rows(f"night{k}/astrometry.csv")[0] for k in (0, 1)]
    assert [list(row.items())[:8] for row in together] == [list(row.items())[:8] for row in own]
    assert [float(row["quant1"]) for row in together] == pytest.approx(1e3 * np.abs(PLANET), abs=8)
    assert together[0]["errors_leave_out"] == "the star's centre; the pixel scale"
    (candidate,) = rows("combined/candidates.csv")
    assert float(candidate["contrast"]) == pytest.approx(7.5, abs=0.15)
    assert np.nanmax(fits.getdata("combined/significance.fits")) > 0.8 * float(candidate["sigma"])
    page = Path("combined/report.html").read_text("utf-8")
    assert "<b>" not in page
    assert f"HSR report: {NAME}, 2 epochs" in html.unescape(page)
    assert page.count("<img") == 4
    assert main(["combine", "night1", "night0", *STAR]) == 1
    assert "add --overwrite" in capsys.readouterr().err


def newer_format():
    fits.setval("night1/flux_map.fits", "HSRFORM", value=99)


@pytest.mark.parametrize(
    ("words", "damage", "message"),
    [
        (["night0"], None, "given twice"),
        (["night7"], None, "night7 does not exist"),
        (["."], None, "holds no flux_map.fits"),
        (["night1/hsr.fits"], None, "is no search's map of flux"),
        (["night1", "--output", "night0", "--overwrite"], None, "holds one epoch's results"),
        (["night1", "--epochs", "2020.4"], None, "2 results but 1 values"),
        (
            ["night1"],
            Path("night1/flux_map.fits").unlink,
            "from an earlier release, or none was asked for. Run reduce",
        ),
        (["night1"], lambda: Path("night1/flux_map.fits").write_bytes(b"SIMPLE"), "cut off"),
        (["night1"], newer_format, "Upgrade"),
    ],
)
def test_what_cannot_be_combined_is_named_and_leaves_nothing(
    folders, capsys, words, damage, message
):
    if damage:
        damage()
    assert main(["combine", *STAR, "night0", *words]) == 1
    assert message in capsys.readouterr().err
    assert not Path("combined").exists()


def test_the_module_gives_what_the_function_does(pipeline, tmp_path):
    searches, star = [], {"mass": 1.0, "parallax": 25.0}
    for k, date in enumerate(DATES):
        data = night(k)
        store(pipeline, f"night{k}", data.cube, data.parang)
        store(pipeline, f"psf{k}", data.psf[None] * data.psf_scaling)
        pipeline.set_attribute(f"night{k}", "MJD", date)
        pipeline.set_attribute(f"night{k}", "FILTER", "Lp")
        tags = f"night{k}", f"psf{k}", f"sigma{k}"
        run(pipeline, HSRDetectionModule(f"find{k}", *tags, flux_out_tag=f"flux{k}"))
        given = {"pixscale": 0.027, "psf_scaling": data.psf_scaling, "epoch": date}
        searches.append(detect_planets(data.cube, data.parang, data.psf, **given, null_check=False))
    tags = {f"{name}_out_tag": name for name in ("candidates", "astrometry", "contrast")}
    module = HSREpochsModule(
        "all", ["flux0", "flux1"], "all", **tags, output_dir=tmp_path / "out", **star
    )
    run(pipeline, module)
    found = combine_epochs(searches, **star, execution=ONE_CORE)
    np.testing.assert_allclose(pipeline.get_data("astrometry"), found.table, rtol=1e-3)
    np.testing.assert_allclose(pipeline.get_data("contrast"), found.limits[""], rtol=1e-2)
    assert pipeline.get_data("candidates")[:, 2] == pytest.approx([7.5], abs=0.15)
    assert json.loads(pipeline.get_attribute("contrast", "HSR_FILTERS")) == ["LP"]
    assert len(rows(tmp_path / "out" / "astrometry.csv")) == 2
    assert [axes.get_title() for axes in plots.plot_epochs(found).axes][1] == "#1: undecided"
    pipeline.run_module("all")
    (tmp_path / "out" / "astrometry.csv").write_text("with my own epochs")
    with pytest.raises(ValueError, match="holds astrometry.csv, which no earlier run left"):
        pipeline.run_module("all")
    assert (tmp_path / "out" / "astrometry.csv").read_text() == "with my own epochs"
    with pytest.raises(ValueError, match="HSRDetectionModule, with flux_out_tag"):
        run(pipeline, HSREpochsModule("old", ["sigma0", "sigma1"], "all", **star))
    assert pipeline.get_data("all").shape == (1, *found.sigma.shape)
