import tracemalloc

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pynpoint import MassLimitsModule
from scipy import stats

from pynpoint_hsr import (
    Execution,
    HSRContrastCurveModule,
    compute_contrast_curve,
    detect_planets,
    inject_planet,
    run_stage1,
    run_stage2,
    score_fpf,
)
from pynpoint_hsr.limits.crossing import grid_crossing, search_crossing
from pynpoint_hsr.limits.pca import pca_residuals
from pynpoint_hsr.limits.search_trials import SearchTrials
from pynpoint_hsr.search.sources import measure_significance
from pynpoint_hsr.search.start import start_search
from pynpoint_hsr.sky.source import Source
from pynpoint_hsr.two_stage import trials

from pipelines import run, store
from scenes import ONE_CORE, PLANET, pixel_of, preparation, scene
from told import gives

FIVE_SIGMA = -np.log10(stats.norm.sf(5))
ONE_PLACE = {"separation": (0.4, 0.41, 0.1), "angle": (200, 201, 10)}


def curve_of(data, separation, **options):
    flux = {"pixscale": data.pixscale, "psf_scaling": data.psf_scaling, "execution": ONE_CORE}
    return compute_contrast_curve(data.cube, data.parang, data.psf, separation, **flux | options)


@given(st.floats(4, 13), st.floats(0.3, 2), st.floats(-2, 2))
def test_the_search_finds_the_crossing_of_any_power_law(limit, power, floor):
    def sigma(magnitude):
        return floor + (5 - floor) * 10 ** (0.4 * power * (limit - magnitude))

    found = search_crossing(sigma, 9.0, 5.0, (0, 16))
    assert abs(found - limit) < 0.05 or abs(sigma(found) - 5) < 0.25


@given(st.floats(4, 13))
def test_the_search_finds_a_jump(limit):
    found = search_crossing(lambda m: 9.0 if m < limit else 2.0, 9.0, 5.0, (0, 16))
    assert found == pytest.approx(limit, abs=0.1)


def test_what_is_never_crossed():
    assert search_crossing(lambda m: 4.0, 9.0, 5.0, (0, 16)) == -np.inf
    assert search_crossing(lambda m: 6.0, 9.0, 5.0, (0, 16)) == np.inf
    assert np.isnan(grid_crossing(np.array([7.0]), np.array([9.0]), 5))
    assert grid_crossing(np.arange(5.0), np.array([1.0, 9, 7, 3, 1]), 6) == 2.25


@pytest.mark.parametrize(
    "settings",
    [
        {"solver": "exact"},
        {"solver": "exact", "mode": "signal_masking", "n_splits": 2},
        {"solver": "fast", "binning": 2, "exclusion_radius": 5},
        {"solver": "fast", "mode": "signal_masking", "alphas": [10]},
        {"solver": "fast", "mode": "vanilla"},
    ],
)
def test_zero_flux_is_the_science_run(settings):
    data, settings = scene(), {"roi": (8, 17), "n_signal_times": 8, **settings}
    arrays, conditions = (data.cube, data.parang, data.psf), data.conditions
    science = run_stage2(run_stage1(*arrays, conditions=conditions, **settings), extra_rot=30)
    observation = preparation(data, settings, conditions=conditions, extra_rot=30).for_stages()
    estimate = trials.TwoStageTrials(observation, ONE_CORE).estimate(13.0, 100.0, 0.0)
    np.testing.assert_allclose(estimate, science.estimate, rtol=0, atol=1e-6 * estimate.std())


def test_zero_flux_is_the_blind_search():
    data = scene(planets=())
    arrays = data.cube, data.parang, data.psf
    probe = SearchTrials(
        start_search(preparation(data).for_search(), ONE_CORE), [], data.cube.shape[1:]
    )
    expected = detect_planets(*arrays, null_check=False).sigma[22, 8]
    assert probe.sigma(14.0, 90.0, 0.0) == pytest.approx(expected, abs=1e-3)


def test_a_trial_in_few_frames_learns_the_noise_with_the_planet_in_it():
    data = scene(2, 57, planets=(), rotation=12.0, n_reference=4, seed=1)
    search = start_search(preparation(data).for_search(), ONE_CORE)
    probe, empty = SearchTrials(search, [], (57, 57)), measure_significance(search)
    assert not empty.sources
    for place in ((16, 90), (20, 180), (14, 270)):
        planet = Source(*place, probe.typical_flux(place[0]) / 2)
        y, x = np.round(pixel_of((57, 57), *place)).astype(int)[:, None]
        anew = search.match(search.images + search.paths.signal([planet]))
        statistic = search.statistic_at(anew.images, anew.variance, x, y)
        tail = stats.t.sf(statistic / empty.noise[y, x], empty.dof[y, x]).item()
        assert probe.sigma(*planet[:3]) == pytest.approx(stats.norm.isf(tail), abs=0.005)


@pytest.mark.slow
def test_refitting_one_ring_scores_as_a_whole_run_does():
    data = scene(planets=())
    options = {"method": "two_stage", "solver": "fast", "magnitudes": [7.0]}
    with gives("no_limit"):
        curve = curve_of(data, **ONE_PLACE, **options)
    place, scale = (0.4, 200), {"pixscale": 0.027}
    arrays = data.parang, data.psf
    cube = inject_planet(data.cube, *arrays, place, 7, psf_scaling=data.psf_scaling, **scale)
    estimate = run_stage2(run_stage1(cube, *arrays, solver="fast")).estimate
    assert curve.score.shape == (1, 1)
    assert curve.score == pytest.approx(score_fpf(estimate, data.psf, place, **scale).score, 0.05)
    assert curve.throughput.item() == pytest.approx(1, abs=0.2)


def test_pca_of_a_long_sequence_is_the_same_projection():
    rng = np.random.default_rng(0)
    series = rng.normal(size=(1200, 30)) * np.arange(1, 31)
    u, s, vt = np.linalg.svd(series - series.mean(axis=0), full_matrices=False)
    np.testing.assert_allclose(pca_residuals(series, 4), u[:, 4:] * s[4:] @ vt[4:], atol=1e-8)


def test_planets_at_the_limit_are_found_at_five_sigma():
    data = scene(planets=())
    curve = curve_of(data, (0.3, 0.5, 0.15))
    assert np.all(curve.worst <= curve.contrast)
    found = []
    for separation, limit in zip(curve.separation / 0.027, curve.contrast, strict=True):
        for angle in (30, 150, 270):
            arrays, place = (data.parang, data.psf), (separation, angle)
            cube = inject_planet(data.cube, *arrays, place, limit, psf_scaling=data.psf_scaling)
            sigma = detect_planets(cube, *arrays, null_check=False).sigma
            found.append(sigma[tuple(np.round(pixel_of((45, 45), *place)).astype(int))])
    assert 4.2 < np.median(found) < 5.8


@pytest.mark.slow
@pytest.mark.parametrize("method", ["detection", "pca"])
def test_the_grid_and_the_search_agree(method):
    data, options = scene(planets=()), {**ONE_PLACE, "method": method, "pca_number": 5}
    searched = curve_of(data, **options)
    grid = curve_of(data, magnitudes=np.arange(7, 12, 0.5), **options)
    assert grid.contrast == pytest.approx(searched.contrast, abs=0.1)
    assert np.interp(grid.contrast, grid.magnitudes, grid.score[:, 0]) == pytest.approx(FIVE_SIGMA)
    assert np.all((grid.throughput > 0.1) & (grid.throughput < 1.1))


def test_transmission_scaling_and_companions():
    options = {"angle": (60, 360, 200), "method": "pca", "pca_number": 5}
    ring = (0.35, 0.36, 0.1)
    plain = curve_of(scene(planets=()), ring, **options)
    dimmed = curve_of(scene(planets=()), ring, transmission=[(0.7, 1), (0, 0)], **options)
    assert dimmed.contrast == pytest.approx(plain.contrast - 2.5 * np.log10(2), abs=0.05)
    assert plain.transmission is None
    relative = curve_of(scene(planets=()), ring, psf_scaling=1e-3, **options)
    shift = 2.5 * np.log10(1e-3 / scene().psf_scaling)
    assert relative.contrast == pytest.approx(plain.contrast + shift, abs=1e-3)
    subtracted = curve_of(scene(), ring, companions=[PLANET], **options)
    assert subtracted.contrast == pytest.approx(plain.contrast, abs=0.05)
    with gives("source_on_ring"):
        assert np.isnan(curve_of(scene(), ring, **options).limits[0, 0])


@pytest.mark.parametrize("method", ["detection", "pca"])
def test_a_limit_that_is_never_crossed_is_nan(method):
    with gives("no_limit"):
        curve = curve_of(scene(planets=()), (0.05, 0.45, 0.35), angle=(0, 1, 1), method=method)
    assert np.isnan(curve.table[0, [1, 2, 4]]).all()
    assert np.isfinite(curve.table[1]).all()


@pytest.mark.slow
def test_a_curve_resumes_and_runs_on_a_cluster(tmp_path, monkeypatch):
    distributed = pytest.importorskip("distributed")
    data, options = scene(planets=()), {"separation": (0.3, 0.5, 0.1), "angle": (0, 360, 180)}
    cluster = distributed.LocalCluster(
        n_workers=1, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
    )
    with cluster:
        far = curve_of(data, **options, execution=Execution(cluster=cluster, checkpoint=tmp_path))
    np.testing.assert_allclose(far.limits, curve_of(data, **options).limits, atol=1e-3)
    monkeypatch.delattr(SearchTrials, "sigma")
    resumed = curve_of(data, **options, execution=Execution(checkpoint=tmp_path))
    np.testing.assert_array_equal(resumed.limits, far.limits)


@pytest.mark.slow
def test_injected_frames_are_not_kept():
    def peak(step):
        tracemalloc.start()
        curve_of(scene(planets=()), (0.4, 0.41, 1), angle=(0, 360, step), method="pca")
        most = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return most

    assert peak(180) + 2 * scene().cube.nbytes > peak(30)


@pytest.mark.parametrize(
    ("message", "options"),
    [
        ("inside it, in arcsec", {"separation": (5, 20, 5)}),
        ("stop above start", {"separation": (0.4, 0.3, 0.1)}),
        ("method must be one of", {"method": "hsr"}),
        ("fraction between 0 and 1", {"transmission": [(0, 10), (1, 100)]}),
        ("Extend the table inward", {"transmission": [(0.5, 1)]}),
        ("allow at most 46", {"method": "pca", "pca_number": 60}),
        ("A companion must be", {"companions": [(0.3, 60)]}),
        ("magnitudes is empty", {"magnitudes": []}),
    ],
)
def test_mistakes_are_named(message, options):
    with pytest.raises(ValueError, match=message):
        curve_of(scene(), **ONE_PLACE | options)


def test_the_module_feeds_mass_limits(pipeline, tmp_path):
    data = scene(planets=())
    store(pipeline, "science", data.cube, data.parang)
    store(pipeline, "psf", data.psf[None])
    tables = {"throughput_out_tag": "throughput", "fpf_out_tag": "score", "magnitudes": [7, 9, 12]}
    module = HSRContrastCurveModule(
        *("curve", "science", "psf", "limits", (0.3, 0.5, 0.1)),
        **{"angle": (0, 360, 180), "psf_scaling": data.psf_scaling, **tables},
    )
    run(pipeline, module)
    limits = pipeline.get_data("limits")
    assert limits.shape == (2, 5)
    assert limits[:, 3] == pytest.approx(stats.norm.sf(5))
    assert pipeline.get_data("throughput").shape == pipeline.get_data("score").shape == (3, 2)
    assert pipeline.get_attribute("limits", "HSR_TRANSMISSION") == "none"

    # Made-up isochrones in which the mass is 20 less the absolute magnitude, in hundredths.
    lines = []
    for age in (0.01, 0.1):
        lines += [f"t (Gyr) = {age}", "M/MsTeff(K) lg(g) L"]
        lines += [f"{(20 - m) / 100} 1000 4 {m}" for m in range(19, 4, -1)]
    (tmp_path / "model.txt").write_text("\n".join(lines))
    star = {"magnitude": 3.0, "distance": 10.0, "age": 20.0}
    run(
        pipeline, MassLimitsModule("mass", "limits", "mass", str(tmp_path / "model.txt"), star, "L")
    )
    assert pipeline.get_data("mass")[:, 1] == pytest.approx((17 - limits[:, 1]) / 100)
