"""``pynpoint-hsr demo``."""

import re
import shlex
import urllib.request

import numba
import numpy as np
import pytest
from astropy.io import fits
from matplotlib.image import imread

from pynpoint_hsr.cli import demo, main
from pynpoint_hsr.cli.arguments import build_parser
from pynpoint_hsr.cli.compilation import announcing_compilation
from pynpoint_hsr.cli.job import read_job

from scenes import fit_source


@pytest.mark.slow
def test_the_demo_replaces_only_its_own_files(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(urllib.request, "urlopen", lambda *_, **__: pytest.fail("went online"))
    theirs = ("PynPoint_database.hdf5", "PynPoint_config.ini", "hsr.fits")
    for name in theirs:
        (tmp_path / name).write_text("theirs")
    assert main(["demo", "--output", tmp_path]) == 0
    out, err = capsys.readouterr()
    assert err == ""
    hsr, pca = (float(re.search(rf"  {name}: ([\d.]+)", out)[1]) for name in ("HSR", "PCA"))
    assert hsr > pca > 6.5
    for name in ("hsr", "pca", "significance"):
        image = np.nan_to_num(fits.getdata(tmp_path / f"demo_{name}.fits"))
        _, separation, angle = fit_source(image, 0.35 / 0.027, 60)
        assert separation * 0.027 == pytest.approx(0.35, abs=0.015)
        assert angle == pytest.approx(60, abs=2)
    assert imread(tmp_path / "demo.png").std() > 0.05
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "1 candidate at 5σ or more" in page
    assert page.count("<img") == 11
    assert "components (best for injected planets)" in page
    *_, found, planet, _, last = out.splitlines()
    assert found == "The search found 1 candidate:"
    assert float(re.search(r"([\d.]+) arcsec", planet)[1]) == pytest.approx(0.35, abs=0.01)
    assert last == f"Open {tmp_path / 'report.html'} in a browser."
    suggested = build_parser().parse_args(shlex.split(re.search("  pynpoint-hsr (.*)", out)[1]))
    assert (
        read_job(suggested, []).data.cube.shape == fits.getdata(tmp_path / "demo_cube.fits").shape
    )

    (tmp_path / "demo.png").unlink()
    assert main(["demo", "--output", tmp_path]) == 0
    found = {path.name for path in tmp_path.iterdir()}
    assert found == {*theirs, *demo.RESULTS, ".pynpoint-hsr-demo.json"}

    (tmp_path / "report.html").write_text("theirs")
    assert main(["demo", "--output", tmp_path]) == 1
    assert "holds report.html, which no earlier run left" in capsys.readouterr().err
    assert {(tmp_path / name).read_text() for name in (*theirs, "report.html")} == {"theirs"}


def test_compiling_is_announced_once_for_each_of_our_files(capsys):
    def double(x):
        return 2 * x

    with announcing_compilation():
        numba.njit(double)(1)
        assert capsys.readouterr().out == ""
        double.__module__ = "pynpoint_hsr.core.compiling"
        ours = numba.njit(double)
        assert (ours(1), ours(1.5)) == (2, 3)
    first, second = capsys.readouterr().out.splitlines()
    assert first.startswith("This run compiles")
    assert second == "  compiling core.compiling ..."
