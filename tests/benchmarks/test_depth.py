import importlib
import pkgutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

pytestmark = pytest.mark.filterwarnings("ignore::pynpoint_hsr.HSRWarning")


@pytest.fixture
def script(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "benchmarks")
    return importlib.import_module


def test_the_quick_pca_is_pynpoints(script):
    peers, night = script("peers"), script("nights").simulated(0, n_frames=40, size=45)
    ours = peers.PCA.images(night, [("frames", 3), ("frames", 20)])
    ring = np.abs(np.hypot(*np.mgrid[-22:23, -22:23]) - 12) < 7
    for image, theirs in zip(ours, peers.PYNPOINT_PCA.images(night, [3, 20]), strict=True):
        assert np.corrcoef(image[ring], theirs[ring])[0, 1] > 0.99


def test_the_limit_in_white_noise_is_the_closed_form(script):
    depth, peers, nights = map(script, ("depth", "peers", "nights"))
    psf = nights.simulated(0, n_frames=1, size=41).psf
    cube = np.random.default_rng(0).normal(0, 10, (16, 121, 121))
    mean = peers.Method("mean", lambda _: [0], lambda night, _: [night.cube.mean(axis=0)], (0.0,))
    night = nights.Night(cube, np.zeros(16), psf, 4.0)
    found = depth.limits(mean, night, np.array([40.0, 50.0]), np.array([8.0, 9.0]), rounds=1)
    # Interpolation between pixels leaves 0.87 of white noise.
    np.testing.assert_allclose(found[0], 2.5 * np.log10(psf.max() / (5 * 0.87 * 10 / 4)), atol=0.08)


def test_the_search_is_deeper_than_pca_on_the_real_sequence(script, data_dir):
    depth, peers = map(script, ("depth", "peers"))
    quick = replace(depth.REAL["real"], methods=[peers.search_for(), peers.PCA], rounds=2)
    lead = depth.leads(quick)["PCA"]
    assert lead.mean() > 0.4
    assert lead.min() > 0


def test_copies_and_neighbours_do_not_count_as_independent(script):
    share = script("calibration").independent_share
    maps = np.random.default_rng(0).normal(size=(4, 90, 90))
    assert share(maps) == pytest.approx(1, abs=0.02)
    assert share(np.repeat(maps, 3, axis=0)) == pytest.approx(1 / 3, abs=0.02)
    assert share(maps + np.roll(maps, 1, axis=2)) == pytest.approx(1 / 1.5, abs=0.02)


def test_strong_speckles_do_not_pass_for_a_source_that_switches_the_logarithm_off(script):
    ablation = script("ablation")
    frames = ablation.prepared(script("nights").turbulent(711))
    fluxes = ablation.near_limit(frames)
    whole = ablation.depth(frames, fluxes, 1)
    with ablation.changed(ablation.NOISE["the logarithm"]):
        assert np.mean(2.5 * np.log10(ablation.depth(frames, fluxes, 1) / whole)) > 0.4


def test_the_ablation_names_parts_that_exist(script):
    ablation = script("ablation")
    parts = [*ablation.NOISE.values(), *ablation.SIGNIFICANCE.values(), *ablation.TUNED]
    parts += list(ablation.TUNED.values())
    names = {name for part in parts for name in part if "." in name}
    assert len(names) > 30
    for name in names:
        assert pkgutil.resolve_name(f"pynpoint_hsr.{name}") is not None
