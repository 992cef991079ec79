"""What a release offered keeps working, and what it stored keeps opening.

To record a release, run this file as a script and save its output in data/surface-<commit>.json.
"""

import argparse
import dataclasses
import inspect
import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import pynpoint_hsr as hsr
from pynpoint_hsr import plots
from pynpoint_hsr.cli import main
from pynpoint_hsr.cli.arguments import build_parser

from pipelines import make_pipeline, run

RELEASES = sorted((Path(__file__).parent / "data").glob("surface-*.json"))


def parameters(function):
    """Each parameter's name, with its place if it has one, and its default."""
    listed = inspect.signature(function).parameters.values()
    return {
        p.name: [None if p.kind is p.KEYWORD_ONLY else place, repr(p.default)]
        for place, p in enumerate(listed)
    }


def surface():
    found = {}
    for home in (hsr, plots):
        for name in home.__all__:
            public, entry = getattr(home, name), {}
            if name == "Settings":
                entry = dict.fromkeys(public.__annotations__, "key")
            elif name != "HSRWarning":
                entry = parameters(public)
            if dataclasses.is_dataclass(public):
                entry |= {f".{n}": "member" for n in vars(public) if not n.startswith("_")}
            found[f"{home.__name__}.{name}"] = entry
    (commands,) = (a for a in build_parser()._actions if isinstance(a, argparse._SubParsersAction))
    for name, parser in commands.choices.items():
        found[name] = {flag: "flag" for a in parser._actions for flag in a.option_strings}
    return found


@pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.stem)
def test_no_released_name_argument_or_flag_is_gone(release):
    now, required = surface(), repr(inspect.Parameter.empty)
    for name, entry in json.loads(release.read_text("utf-8")).items():
        assert {key: now[name].get(key) for key in entry} == entry, name
        added = [now[name][key] for key in now[name].keys() - entry.keys()]
        assert all(value[1] != required for value in added), f"{name} needs a new argument"
    assert main(["--version"]) == 0


@pytest.mark.filterwarnings("ignore::pynpoint_hsr.HSRWarning")
@pytest.mark.parametrize("release", [path.stem.removeprefix("surface-") for path in RELEASES])
def test_a_released_database_goes_through_stage_2_the_score_and_the_report(
    release, data_dir, tmp_path
):
    shutil.copyfile(data_dir / "released" / f"{release}.hdf5", tmp_path / "PynPoint_database.hdf5")
    pipeline = make_pipeline(tmp_path)
    maps = {"sigma_in_tag": "sigma", "candidates_in_tag": "found", "null_in_tag": "null"}
    tables = {"phot_in_tag": "phot", "contrast_in_tags": {"HSR": "limits"}}
    run(pipeline, hsr.HSRStage2Module("stage2", "hsr", "again", candidates_in_tag="found"))
    run(pipeline, hsr.FPFModule("score", "again", "psf", "score", pipeline.get_data("fpf")[:, 2:4]))
    run(pipeline, hsr.HSRReportModule("report", estimate_in_tags={"HSR": "mean"}, **maps, **tables))
    np.testing.assert_allclose(pipeline.get_data("again"), pipeline.get_data("mean"), atol=1e-4)
    np.testing.assert_allclose(pipeline.get_data("score"), pipeline.get_data("fpf"), rtol=1e-4)
    assert "1 candidate at 5σ" in (tmp_path / "report.html").read_text("utf-8")
    pipeline.m_data_storage.close_connection()


@pytest.mark.filterwarnings("ignore::pynpoint_hsr.HSRWarning")
def test_a_released_spectral_database_does_so_too(data_dir, tmp_path):
    released = data_dir / "released" / "spectral" / "456b96c.hdf5"
    shutil.copyfile(released, tmp_path / "PynPoint_database.hdf5")
    pipeline = make_pipeline(tmp_path)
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
