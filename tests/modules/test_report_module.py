"""The report at the end of a real pipeline."""

import re
import shutil

import numpy as np
import pytest
from pynpoint import FitsReadingModule

from pynpoint_hsr import (
    HSRContrastCurveModule,
    HSRDetectionModule,
    HSRPhotometryModule,
    HSRStage1Module,
    HSRStage2Module,
    ObsConInterpolationModule,
    simulate_sequence,
    write_naco_files,
)
from pynpoint_hsr.core.notices import Refusal
from pynpoint_hsr.modules.report import HSRReportModule

from pipelines import make_pipeline, run, store
from scenes import scene

SEARCH = {"sigma_in_tag": "sigma", "candidates_in_tag": "found"}
FOUND, MAPS = {"candidates_out_tag": "found"}, {"mask_in_tag": "mask", "match_in_tag": "match"}
FRAMES, SMALL = ("science", "psf"), {"roi": (0.25, 0.42), "solver": "fast"}


def search(pipeline, simulation, cube=None):
    store(pipeline, "science", simulation.cube if cube is None else cube, simulation.parang)
    store(pipeline, "psf", simulation.psf[None])
    run(pipeline, HSRDetectionModule("d", "science", "psf", "sigma", candidates_out_tag="found"))


def test_tags_become_sections_and_a_second_run_replaces_the_page(pipeline, tmp_path):
    search(pipeline, scene())
    options = {"angle": (240, 241, 10), "method": "pca", "pca_number": 5}
    run(pipeline, HSRContrastCurveModule("c", "science", "psf", "lim", (0.3, 0.4, 0.1), **options))
    stack = np.random.default_rng(0).normal(size=(3, 45, 45))
    stack[2] += 3 * np.nan_to_num(pipeline.get_data("sigma")[0])
    store(pipeline, "pca", stack)
    (tmp_path / "pages").mkdir()
    module = HSRReportModule(
        "report",
        **SEARCH,
        estimate_in_tags={"PCA": "pca"},
        psf_in_tag="psf",
        contrast_in_tags={"PCA": "lim"},
        title="<b>star</b>",
        output_dir=tmp_path / "pages",
    )
    run(pipeline, module)
    path = tmp_path / "pages" / "report.html"
    path.write_text("old")
    pipeline.run_module("report")
    page = path.read_text(encoding="utf-8")
    assert re.findall(r'<section id="(\w+)"', page) == [
        *("verdict", "search", "vetting", "star", "estimates", "limits", "repeat")
    ]
    separation, angle, sigma = pipeline.get_data("found")[0, 2:5]
    for text in (f"{separation:.3f}″", f"{angle:.1f}°", f"{sigma:.1f}σ", "image 3, the best of 3"):
        assert text in page
    for text in ("&lt;b&gt;star", "No PSF scaling", "No coronagraph", "predictor_radius"):
        assert text in page


@pytest.mark.slow
def test_conditions_alone(pipeline, tmp_path):
    files = write_naco_files(simulate_sequence(24, 15), tmp_path / "night", frames_per_cube=8)
    run(pipeline, FitsReadingModule("read", str(files.cubes[0].parent), image_tag="raw"))
    run(pipeline, ObsConInterpolationModule("c", "raw", "obscon", ambient_files=files.ambient))
    run(pipeline, HSRReportModule("report", obscon_in_tag="obscon"))
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert re.findall(r'<section id="(\w+)"', page) == [
        "verdict",
        "conditions",
        "observation",
        "repeat",
    ]
    assert "No search for planets was run" in page


def test_no_candidate(pipeline, tmp_path):
    search(pipeline, scene(planets=()))
    run(pipeline, HSRReportModule("report", **SEARCH))
    assert "No candidate at 5σ or more" in (tmp_path / "report.html").read_text(encoding="utf-8")


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::pynpoint_hsr.HSRWarning")
def test_an_off_centre_star_is_in_the_verdict(pipeline, tmp_path):
    search(pipeline, scene(), scene().cube[:, 4:, 4:])
    run(pipeline, HSRStage1Module("1", "science", "psf", "fits", mode="vanilla", solver="fast"))
    run(pipeline, HSRStage2Module("2", "fits", "hsr"))
    run(pipeline, HSRReportModule("report", **SEARCH, estimate_in_tags={"HSR": "hsr"}))
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert '<section id="verdict" class="doubtful">' in page
    assert page.count("<code>off_centre</code>") == 1


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({}, "nothing to report"),
        ({"sigma_in_tag": "image"}, "needs both"),
        ({"estimate_in_tags": ["image"]}, "maps titles to tags"),
        ({"phot_in_tag": "image", "output_dir": "no such folder"}, "no folder"),
        ({"phot_in_tag": "image"}, "table of 8 columns"),
        ({"sigma_in_tag": "image", "candidates_in_tag": "image"}, "no significance map"),
        ({"estimate_in_tags": {"a": "image", "b": "finer"}}, "differ in PIXSCALE"),
        ({"estimate_in_tags": {"a": "image"}, "overwrite": False}, "exists already"),
        ({"estimate_in_tags": {"a": "image"}, "file_name": "no/r.html"}, "existing folder"),
    ],
)
def test_mistakes_are_named_and_the_earlier_page_stays(pipeline, tmp_path, keywords, message):
    store(pipeline, "image", np.ones((1, 9, 9)))
    store(pipeline, "finer", np.ones((1, 9, 9)), pixscale=0.012)
    (tmp_path / "report.html").write_text("earlier")
    with pytest.raises(ValueError, match=message):
        run(pipeline, HSRReportModule("report", **keywords))
    assert (tmp_path / "report.html").read_text() == "earlier"


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    """A database with a search, and with photometry and stage 2's maps of its candidates."""
    folder = tmp_path_factory.mktemp("results")
    pipeline = make_pipeline(folder)
    store(pipeline, "science", scene(24, 41).cube, scene(24, 41).parang)
    store(pipeline, "psf", scene(24, 41).psf[None])
    run(pipeline, find(candidates_out_tag="found", null_out_tag="null"))
    run(pipeline, HSRPhotometryModule("p", *FRAMES, "phot", "found", n_injections=3, **SMALL))
    run(pipeline, HSRStage1Module("1", *FRAMES, "fits", **SMALL))
    maps = {"mask_out_tag": "mask", "match_out_tag": "match"}
    run(pipeline, HSRStage2Module("2", "fits", "hsr", candidates_in_tag="found", **maps))
    return folder / "PynPoint_database.hdf5"


def find(**keywords):
    return HSRDetectionModule("d", *FRAMES, "sigma", **SMALL, **keywords)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    ("rerun", "shown", "code"),
    [
        (find(extra_rot=30), SEARCH, "mixed_runs"),
        (find(extra_rot=30, **FOUND), SEARCH | {"null_in_tag": "null"}, "mixed_runs"),
        (find(extra_rot=30, **FOUND), SEARCH | {"phot_in_tag": "phot"}, "stale_tag"),
        (find(threshold=99, **FOUND), SEARCH | MAPS, "stale_tag"),
        (HSRStage2Module("2", "fits", "hsr", mask_out_tag="mask"), MAPS, "mixed_runs"),
        # Images are there to be compared, and a rerun with the same result leaves nothing stale.
        (find(extra_rot=30, **FOUND), SEARCH | {"estimate_in_tags": {"Earlier": "hsr"}}, None),
        (find(), SEARCH | MAPS | {"null_in_tag": "null", "phot_in_tag": "phot"}, None),
    ],
)
def test_tags_of_two_runs_are_refused(results, tmp_path, rerun, shown, code):
    shutil.copy(results, tmp_path)
    pipeline = make_pipeline(tmp_path)
    run(pipeline, rerun)
    try:
        run(pipeline, HSRReportModule("report", **shown))
        refused = None
    except Refusal as refusal:
        refused = refusal.code
    assert refused == code
    assert (tmp_path / "report.html").exists() == (code is None)
