"""What a release offered keeps working, and what it stored keeps opening.

To record a release, run this file as a script, and save its output as data/surface.json. That holds
what the manual shows and no more: how to call things, and what can be read of their results.
"""

import argparse
import dataclasses
import inspect
import json
import re
import shutil
from pathlib import Path

import numpy as np
import pytest

import pynpoint_hsr as hsr
from pynpoint_hsr import plots
from pynpoint_hsr.cli import main
from pynpoint_hsr.cli.arguments import build_parser

from pipelines import make_pipeline, run

#: The dataclasses that users make themselves. All others are results.
MADE_BY_USERS = ("Dataset", "Execution")
#: The defaults that have changed since the last release. CHANGELOG.md has each one's upgrade step.
NEW_DEFAULTS = {
    "detect_planets": {"apply_transmission"},
    "measure_photometry": {"apply_transmission"},
    "compute_contrast_curve": {"separation", "angle", "pca_number"},
    "HSRContrastCurveModule": {"separation", "angle", "pca_number", "psf_scaling", "extra_rot"},
    "HSRPhotometryModule": {"psf_scaling", "extra_rot"},
    "HSRStage2Module": {"extra_rot"},
}
REQUIRED = repr(inspect.Parameter.empty)


def parameters(function):
    """Each parameter's name, with its place if it has one, and its default."""
    listed = inspect.signature(function).parameters.values()
    return {
        p.name: [None if p.kind is p.KEYWORD_ONLY else place, repr(p.default)]
        for place, p in enumerate(listed)
    }


def shown_members(result, manual):
    """The fields that a result's docstring or a page names, and its methods and properties."""
    words = set(re.findall(r"\w+", f"{result.__doc__} {' '.join(re.findall('`[^`]*`', manual))}"))
    fields = {field.name for field in dataclasses.fields(result)}
    names = (fields & words) | (set(dir(result)) - fields)
    return {f".{name}": "member" for name in sorted(names) if not name.startswith("_")}


def surface():
    docs, found = Path(hsr.__file__).parents[1] / "docs", {}
    manual = " ".join(page.read_text("utf-8") for page in sorted(docs.glob("*.md")))
    for home in (hsr, plots):
        for name in home.__all__:
            public = getattr(home, name)
            if name == "Settings":
                found[name] = dict.fromkeys(public.__annotations__, "key")
            elif name in ("HSRWarning", "Notice"):
                found[name] = {}
            elif dataclasses.is_dataclass(public) and name not in MADE_BY_USERS:
                found[name] = shown_members(public, manual)
            else:
                found[name] = parameters(public)
    (commands,) = (a for a in build_parser()._actions if isinstance(a, argparse._SubParsersAction))
    for name, parser in commands.choices.items():
        found[name] = {flag: "flag" for a in parser._actions for flag in a.option_strings}
    return found


def test_no_released_name_argument_or_flag_is_gone():
    now = surface()
    released = json.loads((Path(__file__).parent / "data" / "surface.json").read_text("utf-8"))
    for name, entry in released.items():
        for key in NEW_DEFAULTS.get(name, ()):
            entry[key][1] = "None"
        assert {key: now[name].get(key) for key in entry} == entry, name
        added = [now[name][key] for key in now[name].keys() - entry.keys()]
        assert all(value[1] != REQUIRED for value in added), f"{name} needs a new argument"
    assert main(["--version"]) == 0


def opened(database, folder):
    shutil.copyfile(database, folder / "PynPoint_database.hdf5")
    return make_pipeline(folder)


@pytest.mark.filterwarnings("ignore::pynpoint_hsr.HSRWarning")
@pytest.mark.parametrize("release", ["b83a92f", "456b96c", "964d26e"])
def test_a_released_database_goes_through_every_module_that_reads_results(
    release, data_dir, tmp_path
):
    pipeline = opened(data_dir / "released" / f"{release}.hdf5", tmp_path)
    maps = {"sigma_in_tag": "sigma", "candidates_in_tag": "found", "null_in_tag": "null"}
    tables = {"phot_in_tag": "phot", "contrast_in_tags": {"HSR": "limits"}}
    run(pipeline, hsr.HSRStage2Module("stage2", "hsr", "again", candidates_in_tag="found"))
    run(pipeline, hsr.FPFModule("score", "again", "psf", "score", "fpf"))
    run(pipeline, hsr.HSRReportModule("report", estimate_in_tags={"HSR": "mean"}, **maps, **tables))
    np.testing.assert_allclose(pipeline.get_data("again"), pipeline.get_data("mean"), atol=1e-4)
    np.testing.assert_allclose(pipeline.get_data("score"), pipeline.get_data("fpf"), rtol=1e-4)
    assert "1 candidate at 5σ" in (tmp_path / "report.html").read_text("utf-8")
    few = {"method": "pca", "pca_number": 3, "companions": "phot", "angle": (210, 211, 5)}
    run(pipeline, hsr.HSRContrastCurveModule("curve", "science", "psf", "curve", [0.45], **few))
    assert pipeline.get_data("curve")[0, 1] > pipeline.get_data("phot")[0, 4] + 1
    pipeline.m_data_storage.close_connection()


@pytest.mark.filterwarnings("ignore::pynpoint_hsr.HSRWarning")
def test_released_maps_of_flux_are_combined(data_dir, tmp_path, capsys):
    folders = sorted((data_dir / "released" / "results" / "964d26e").iterdir())
    star = ["--mass", "1.8", "--parallax", "51", "--output", tmp_path / "both"]
    assert main(["combine", *folders, *star]) == 0
    assert re.search(r"#1: 0\.4[456]\d arcsec, 2(09|1[01])\.\d deg", capsys.readouterr().out)

    pipeline = opened(data_dir / "released" / "964d26e.hdf5", tmp_path)
    later = {"flux_out_tag": "later", "binning": 2}
    run(pipeline, hsr.HSRDetectionModule("find", "science", "psf", "map", **later))
    dates = {"epochs": [56324, 56325], "astrometry_out_tag": "places"}
    run(pipeline, hsr.HSREpochsModule("both", ["flux", "later"], "sum", **dates))
    assert np.nanmax(pipeline.get_data("sum")) > 10
    pipeline.m_data_storage.close_connection()


@pytest.mark.filterwarnings("ignore::pynpoint_hsr.HSRWarning")
@pytest.mark.parametrize("release", ["456b96c", "964d26e"])
def test_a_released_spectral_database_goes_through_stage_2_too(release, data_dir, tmp_path):
    pipeline = opened(data_dir / "released" / "spectral" / f"{release}.hdf5", tmp_path)
    run(pipeline, hsr.HSRStage2Module("stage2", "hsr", "again"))
    run(pipeline, hsr.FPFModule("score", "again", "psf", "score", [(0.452, 210.6)]))
    run(pipeline, hsr.HSRReportModule("report", estimate_in_tags={"HSR": "mean"}))
    mean = pipeline.get_data("mean")
    np.testing.assert_allclose(pipeline.get_data("again"), mean, atol=1e-4)
    psfs = pipeline.get_data("psf")
    for row, image, psf in zip(pipeline.get_data("score"), mean, psfs, strict=True):
        alone = hsr.score_fpf(image, psf, [(0.452, 210.6)], pixscale=0.0271)
        np.testing.assert_allclose(row, alone.table[0], rtol=1e-3)
    assert "Signal estimate: HSR" in (tmp_path / "report.html").read_text("utf-8")
    pipeline.m_data_storage.close_connection()


if __name__ == "__main__":
    print("{\n" + ",\n".join(f'"{k}": {json.dumps(v)}' for k, v in surface().items()) + "\n}")
