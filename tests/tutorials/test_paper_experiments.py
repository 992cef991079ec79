import re
import runpy
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits
from matplotlib.image import imread

from scenes import fit_source

TUTORIALS = Path(__file__).parents[2] / "tutorials"


@pytest.fixture
def tutorial(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(TUTORIALS)

    def run(name, *options):
        runpy.run_path(str(TUTORIALS / f"{name}.py"))["main"](["--output", str(tmp_path), *options])
        assert imread(tmp_path / f"{name}.png").std() > 0.05
        table = tmp_path / f"{name}.csv"
        return np.loadtxt(table, delimiter=",", skiprows=1) if table.exists() else None

    return run


@pytest.mark.slow
def test_first_score(tutorial, data_dir, tmp_path, capsys):
    tutorial("first_score", "--data", str(data_dir / "betapic"))
    assert float(re.search(r"FPF = ([\d.]+) \(", capsys.readouterr().out)[1]) >= 20
    _, separation, angle = fit_source(fits.getdata(tmp_path / "estimate.fits")[0], 16.6, 210.6)
    assert separation * 0.0271 == pytest.approx(0.451, abs=0.01)
    assert angle == pytest.approx(210.6, abs=1)


@pytest.mark.slow
def test_photometry(tutorial, data_dir):
    table = tutorial("photometry", "--data", str(data_dir / "betapic"))
    assert np.all(np.abs(table[:, 2:5] - [0.451, 210.6, 7.6]) < [0.005, 0.6, 0.15])


@pytest.mark.slow
def test_gallery(tutorial, data_dir, monkeypatch):
    shown = []
    monkeypatch.setattr("pynpoint_hsr.plots.plot_detection", lambda one, axes: shown.append(one))
    tutorial("gallery", "--data", str(data_dir / "betapic"), "--jwst", str(data_dir / "jwst"))
    separations = [one.candidates[0].separation for one in shown]
    assert separations == pytest.approx([0.451, 0.82], abs=0.03)


@pytest.mark.slow
def test_limits(tutorial, data_dir):
    table = tutorial("limits", "--quick", "--data", str(data_dir / "betapic"))
    assert np.all((table[:, 1:] > 7) & (table[:, 1:] < 11.5))
    assert np.all(table[:, 1] > table[:, 3])


@pytest.mark.slow
def test_temporal_binning(tutorial):
    table = tutorial("temporal_binning", "--frames", "64")
    assert table[:, 0].tolist() == [1, 2, 4]
    assert np.all(table[0, 1:3] > table[0, 3])


@pytest.mark.slow
def test_jwst(tutorial, data_dir, capsys):
    _, limits = tutorial("jwst", "--data", str(data_dir / "jwst")).T
    out = capsys.readouterr().out
    assert out.startswith("0 candidates")
    assert float(re.search(r"sigma, ([\d.]+) mag", out)[1]) == pytest.approx(6, abs=0.15)
    assert 5 < limits[0] < limits[1] < limits[-1] < 10


@pytest.mark.slow
def test_spectral_cube(tutorial, capsys):
    _, ratio, error = tutorial("spectral_cube").T
    truth = 10**-3.2 * np.array([0.9, 1.0, 0.3, 0.2, 0.8, 0.1]) / 0.55
    assert np.all(np.abs(ratio - truth) < 4 * error)
    assert error.max() < 0.15 * truth.max()
    assert "that with methane" in capsys.readouterr().out


@pytest.mark.slow
def test_disk_ring(tutorial):
    median, error, truth = tutorial("disk_ring", "--steps", "200").T
    assert np.all(np.abs(median - truth) < 3.5 * error)
    assert np.all(error < 0.05 * truth)
