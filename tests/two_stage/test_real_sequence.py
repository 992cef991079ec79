"""Both stages on the real β Pictoris sequence, against the published code's results."""

import numpy as np
import pytest
from pynpoint.util.analysis import fake_planet

from pynpoint_hsr import run_stage1, run_stage2, score_fpf
from pynpoint_hsr.ridge import loo

from scenes import ONE_CORE, REFERENCE, fit_source, pixel_of, slow_except
from told import gives, told


def two_stages(cube, data, **settings):
    stage1 = run_stage1(cube, data.parang, data.psf, execution=ONE_CORE, **settings)
    return stage1, run_stage2(stage1, execution=ONE_CORE)


def with_planets(data, planets):
    cube, psf = data.empty, np.pad(data.psf, 30)[None]
    for separation, angle, magnitude in planets:
        cube = fake_planet(cube, psf, data.parang, (separation, angle), magnitude, data.psf_scaling)
    return cube


@pytest.mark.parametrize(
    "mode", slow_except(["signal_fitting", "signal_masking"], "signal_fitting")
)
def test_beta_pictoris_b(betapic, data_dir, mode):
    maps = np.load(data_dir / "reference" / "maps.npz")
    cube = betapic.cube[:, 9:-9, 9:-9]
    stage1, result = two_stages(cube, betapic, mode=mode, solver="exact", **REFERENCE)
    np.testing.assert_array_equal(stage1.region, maps["roi"])

    pixels = np.load(data_dir / "reference" / "pixels.npz")
    rows = np.searchsorted(np.flatnonzero(stage1.region), pixels["pixels"] @ [81, 1])
    error = np.abs(stage1.vanilla[rows] - pixels["vanilla"]).max(axis=1)
    assert np.all(error < 1e-6 * pixels["vanilla"].std(axis=1))

    theirs = maps[f"{mode}_mask"]
    assert result.mask[theirs].mean() > 0.9
    assert result.mask.sum() < 1.25 * theirs.sum()
    both = np.isfinite(result.match_fraction + maps[f"{mode}_match_fraction"])
    assert (
        np.corrcoef(result.match_fraction[both], maps[f"{mode}_match_fraction"][both])[0, 1] > 0.95
    )

    flux, separation, angle = fit_source(result.estimate, 16.6, 210.7)
    score = score_fpf(result.estimate, betapic.psf, [(16.6, 210.7)]).score.item()
    print(mode, separation * betapic.pixscale, angle, result.estimate.max(), score)
    assert separation * betapic.pixscale == pytest.approx(0.451, abs=0.01)
    assert angle == pytest.approx(210.6, abs=1)
    assert result.estimate.max() == pytest.approx(np.nanmax(maps[f"{mode}_estimate"]), rel=0.1)
    assert score >= 20

    fast = two_stages(cube, betapic, mode=mode, solver="fast", **REFERENCE)[1]
    print("fast / exact", fit_source(fast.estimate, 16.6, 210.7)[0] / flux)
    assert fit_source(fast.estimate, 16.6, 210.7)[0] == pytest.approx(flux, rel=0.05)


def test_vanilla_estimate_is_the_published_one(betapic, data_dir):
    expected = np.load(data_dir / "reference" / "maps.npz")["vanilla_estimate"]
    cube = betapic.cube[:, 9:-9, 9:-9]
    estimate = two_stages(cube, betapic, mode="vanilla", **REFERENCE)[1].estimate
    inner = np.hypot(*(np.indices((81, 81)) - 40)) < 21
    np.testing.assert_allclose(estimate[inner], expected[inner], atol=0.02 * expected[inner].std())


@pytest.mark.slow
@pytest.mark.parametrize("solver", ["exact", "fast"])
def test_three_planets_keep_their_peaks(betapic, solver):
    planets = [(19.0, 30.0, 7.5), (19.0, 170.0, 8.0), (26.0, 280.0, 7.0)]
    settings = {**REFERENCE, "roi": (11, 33), "solver": solver}
    estimate = two_stages(with_planets(betapic, planets), betapic, **settings)[1].estimate
    for separation, angle, magnitude in planets:
        y, x = np.round(pixel_of(estimate.shape, separation, angle)).astype(int)
        truth = betapic.psf.max() * betapic.psf_scaling * 10 ** (-0.4 * magnitude)
        print(solver, estimate[y - 1 : y + 2, x - 1 : x + 2].max() / truth)
        assert 0.75 < estimate[y - 1 : y + 2, x - 1 : x + 2].max() / truth < 1.2


@pytest.mark.slow
def test_planets_with_overlapping_arcs_are_both_selected(betapic):
    cube = with_planets(betapic, [(20.0, 30.0, 7.5), (20.0, 80.0, 7.5)])
    mask = two_stages(cube, betapic, roi=(0, 30), solver="fast")[1].mask
    for angle in (30 - betapic.parang.max(), 80 - betapic.parang.min()):
        assert mask[tuple(np.round(pixel_of(mask.shape, 20, angle)).astype(int))]


@pytest.mark.slow
def test_no_planet_gives_the_vanilla_estimate(betapic):
    settings = {**REFERENCE, "solver": "fast"}
    with gives("vanilla_estimate"):
        result = two_stages(betapic.empty, betapic, **settings)[1]
    vanilla = two_stages(betapic.empty, betapic, mode="vanilla", **settings)[1]
    assert not result.mask.any()
    np.testing.assert_allclose(result.estimate, vanilla.estimate, atol=1e-5)


@pytest.mark.slow
def test_a_given_position_keeps_the_flux_of_a_planet_too_faint_to_be_selected(betapic):
    cube = with_planets(betapic, [(14.0, 120.0, 9.2)])
    truth = betapic.psf.max() * betapic.psf_scaling * 10 ** (-0.4 * 9.2)
    with gives("vanilla_estimate"):
        stage1, blind = two_stages(cube, betapic, solver="fast", **REFERENCE)
    guided = run_stage2(stage1, positions=[(14.0, 120.0)])
    place = tuple(np.round(pixel_of(blind.estimate.shape, 14, 120)).astype(int))
    print(blind.estimate[place] / truth, guided.estimate[place] / truth)
    assert blind.estimate[place] < 0.4 * truth
    assert guided.estimate[place] == pytest.approx(truth, rel=0.35)


def test_the_uncentred_cube_is_noticed(betapic):
    cube = np.pad(betapic.cube, ((0, 0), (2, 0), (2, 0)), mode="edge")
    with gives("off_centre") as notices:
        run_stage1(cube, betapic.parang, betapic.psf, mode="vanilla", roi=(10, 11))
    assert told(notices, "off_centre")[0].values == {"x": 51, "y": 51}


@pytest.mark.slow
@pytest.mark.parametrize("mode", ["signal_fitting", "signal_masking"])
def test_the_search_for_the_penalty_finds_what_trying_all_finds(betapic, monkeypatch, mode):
    def norms():
        settings = {**REFERENCE, "roi": (15, 17), "solver": "exact", "mode": mode}
        return run_stage1(betapic.cube, betapic.parang, betapic.psf, **settings).norms

    searched = norms()
    monkeypatch.setattr(loo, "coarse_grid", lambda alphas: np.ones(len(alphas), dtype=bool))
    np.testing.assert_allclose(searched, norms(), rtol=1e-6)
