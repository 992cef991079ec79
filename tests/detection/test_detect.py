import pickle
from functools import cache

import astropy.units as u
import numpy as np
import pytest
from scipy import ndimage, special

from pynpoint_hsr import Execution, simulate_sequence
from pynpoint_hsr.core.geometry import polar_grid
from pynpoint_hsr.detection.detect import detect_planets
from pynpoint_hsr.limits.search_trials import SearchTrials
from pynpoint_hsr.search.start import start_search
from pynpoint_hsr.sky.source import Source

from scenes import ONE_CORE, assert_found, pixel_of, preparation, scene
from told import codes, gives, told

PLANET = (0.35, 60.0, 7.5)


def planet_scene(planets=(PLANET,), **options):
    return scene(40, 49, planets=planets, **options)


def search(data, cube=None, parang=None, **keywords):
    defaults = {"execution": ONE_CORE, "null_check": False, "psf_scaling": data.psf_scaling}
    return detect_planets(
        data.cube if cube is None else cube,
        data.parang if parang is None else parang,
        keywords.pop("psf", data.psf),
        pixscale=data.pixscale,
        **{**defaults, **keywords},
    )


@cache
def plain():
    return search(planet_scene(), null_check=True)


def at_planet(image):
    return ndimage.map_coordinates(
        np.nan_to_num(image), np.transpose([pixel_of(image.shape, 0.35 / 0.027, 60)]), order=1
    )[0]


def test_a_planet_is_found_and_measured():
    result = plain()
    assert_found(result, [PLANET], pixels=0.3, magnitudes=0.15)
    candidate = result.candidates[0]
    assert candidate.sigma == np.nanmax(result.sigma) > 7
    assert 1e2 < candidate.false_alarm / special.ndtr(-candidate.sigma) < 1e5
    assert result.table.shape == (1, 6)
    assert result.null_peak == np.nanmax(result.null_sigma) < 4.5
    radius = polar_grid((49, 49))[0]
    assert np.isnan(result.sigma[(radius < 2.5) | (radius >= 30)]).all()
    assert np.isfinite(result.sigma[(radius > 6) & (radius < 24)]).all()


def test_the_statistic_is_proportional_to_a_faint_flux():
    empty, faint, twice = (
        at_planet(search(planet_scene(planets)).statistic)
        for planets in ((), ((0.35, 60.0, 11.0),), ((0.35, 60.0, 11 - 2.5 * np.log10(2)),))
    )
    assert (twice - empty) / (faint - empty) == pytest.approx(2, rel=0.1)


def test_empty_sequences_give_gaussian_noise_and_no_candidate():
    results = [search(simulate_sequence(30, 57, seed=seed)) for seed in range(200, 220)]
    assert [result.table.shape for result in results] == [(0, 6)] * 20
    outer = np.array([result.sigma[polar_grid((57, 57))[0] >= 6] for result in results])
    assert np.all(np.abs(np.nanstd(outer, axis=1) - 1) < 0.1)
    assert 0.5 < np.mean(np.abs(outer[np.isfinite(outer)]) > 3) / (2 * special.ndtr(-3)) < 2


@pytest.mark.parametrize("angle", [130.0, 240.0], ids=["on its path", "at its mirror image"])
def test_a_bright_companion_neither_hides_nor_spawns(angle):
    faint = (0.35, angle, 8.0)
    alone = search(planet_scene((faint,)))
    result = search(planet_scene(((0.35, 60.0, 4.0), faint)), null_check=True)
    assert_found(result, [(0.35, 60.0, 4.0), faint])
    assert result.candidates[1].sigma > 0.85 * alone.candidates[0].sigma
    assert result.null_peak < 4.5


def test_brighter_is_more_significant_and_peaks_in_place():
    sigmas = []
    for contrast in (7.0, 5.0, 2.0):
        result = search(planet_scene(((0.35, 60.0, contrast),)))
        assert_found(result, [(0.35, 60.0, contrast)], pixels=0.2, magnitudes=0.1)
        peak = np.unravel_index(np.nanargmax(result.statistic), (49, 49))
        np.testing.assert_allclose(peak, pixel_of((49, 49), 0.35 / 0.027, 60), atol=1)
        assert np.nanmin(result.statistic) > -4
        sigmas.append(result.candidates[0].sigma)
    assert np.all(np.diff(sigmas) > 2)


def test_a_bright_companion_unlike_its_template_spawns_nothing():
    empty = planet_scene(())
    signal = planet_scene(((0.4, 200.0, 4.0),)).cube - empty.cube
    flicker = 1 + 0.2 * np.sin(np.arange(40) / 3)[:, None, None]
    cube = empty.cube + flicker * ndimage.gaussian_filter(signal, (0, 0.9, 0.4))
    assert_found(search(empty, cube), [(0.4, 200.0, 4.0)], magnitudes=0.5)


def toy_sequence(planet, speckles):
    """Return white noise, a Gaussian planet at 14 px and 60 degrees, and a few speckle modes."""
    rng, parang = np.random.default_rng(0), np.linspace(-40, 40, 50)
    y, x = np.mgrid[-25:26, -25:26]
    places = [(0, 0), *zip(*pixel_of((1, 1), 14, 60 - parang), strict=True)]
    psf, *images = (np.exp(-np.log(2) * ((y - v) ** 2 + (x - w) ** 2) / 4) for v, w in places)
    modes = 6 * ndimage.gaussian_filter(rng.standard_normal((4, 51, 51)), (0, 1.7, 1.7))
    cube = np.tensordot(speckles * rng.standard_normal((50, 4)), modes, 1)
    return cube + planet * np.array(images) + rng.standard_normal(cube.shape), parang, psf


@pytest.mark.filterwarnings("ignore::pynpoint_hsr.HSRWarning")
@pytest.mark.parametrize(("planet", "speckles"), [(1e5, 0), (1, 0), (1, 30), (1, 1000)])
def test_any_dynamic_range_of_planet_and_speckles(planet, speckles):
    result = detect_planets(*toy_sequence(planet, speckles), psf_scaling=planet, execution=ONE_CORE)
    assert_found(result, [(14, 60, 0)])
    assert result.candidates[0].sigma > 7
    assert not told(result, "frames_aligned") + told(result, "frames_scaled")


def test_with_the_wrong_sign_the_null_check_has_the_planet_and_the_sign_alone_is_named():
    data = planet_scene()
    with gives("angle_sign"):
        result = search(data, parang=-data.parang, null_check=True)
    assert not result.candidates
    assert codes(result) == ["angle_sign"]
    np.testing.assert_allclose(result.null_sigma, plain().sigma, rtol=0.1, atol=0.4)


@pytest.mark.slow
def test_a_low_threshold_adds_candidates_and_changes_no_map():
    result = search(planet_scene(), threshold=2)
    np.testing.assert_array_equal(result.sigma, plain().sigma)
    assert result.candidates[0] == plain().candidates[0]
    assert len(result.candidates) > 2
    assert np.all(np.diff(result.table[:, 4]) <= 0)
    assert np.all(np.diff([c.false_alarm for c in result.candidates]) >= 0)
    assert np.isfinite(result.table).all()


@pytest.mark.parametrize(("unit", "psf_unit"), [(1e-12, 1e9), (1e9, 1e-12)])
def test_the_flux_unit_changes_nothing(unit, psf_unit):
    data = planet_scene()
    scaling = data.psf_scaling * unit / psf_unit
    cube = data.cube * np.float32(unit)
    result = search(data, cube, psf=data.psf * psf_unit, psf_scaling=scaling)
    np.testing.assert_allclose(result.sigma, plain().sigma, atol=0.01)
    np.testing.assert_allclose(result.table, plain().table, atol=0.01)


def test_cores_and_checkpoints_change_nothing(tmp_path):
    for _ in range(2):
        result = search(planet_scene(), execution=Execution(cpus=2, checkpoint=tmp_path, block=7))
        np.testing.assert_array_equal(result.sigma, plain().sigma)
    assert list(tmp_path.glob("detection/*"))


@pytest.mark.slow
def test_a_cluster_changes_nothing():
    distributed = pytest.importorskip("distributed")
    with distributed.LocalCluster(
        n_workers=1, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
    ) as cluster:
        result = search(planet_scene(), execution=Execution(cpus=1, cluster=cluster))
    np.testing.assert_allclose(result.sigma, plain().sigma, atol=1e-3)


def test_even_and_oblong_frames():
    data = scene(40, 56, planets=(PLANET,))
    square, oblong = search(data), search(data, data.cube[:, 4:-4])
    assert oblong.sigma.shape == (48, 56)
    assert_found(square, [PLANET], pixels=0.3)
    assert_found(oblong, [PLANET], pixels=0.3)


def test_extra_rotation_a_narrow_region_and_quantities():
    roi = [270 * u.mas, 430 * u.mas]
    result = search(planet_scene(), extra_rot=np.float32(100), roi=roi, threshold=np.int64(5))
    assert_found(result, [(0.35, 320.0, 7.5)])
    radius = polar_grid((49, 49))[0] * 0.027
    assert np.isnan(result.sigma[(radius < 0.269) | (radius > 0.431)]).all()
    assert result.candidates[0].sigma == pytest.approx(plain().candidates[0].sigma, rel=0.1)
    assert result.settings["roi"] == pytest.approx([0.27, 0.43], abs=1e-5)


def test_the_papers_radii_work_too():
    result = search(planet_scene(), predictor_radius=0.38, exclusion_radius=0.22)
    assert_found(result, [PLANET])
    assert np.nanmax(np.abs(result.sigma - plain().sigma)) > 0.3


def test_masks_and_stuck_pixels_stay_local():
    data = planet_scene()
    cube, radius = data.cube.copy(), polar_grid((49, 49))[0]
    cube[:, :2] = cube[:, :, -3:] = np.nan
    cube[:, radius < 5] = 0
    cube[:, 12, 30] = 1e4
    with gives("masked_pixels"):
        result = search(data, cube)
    assert_found(result, [PLANET])
    assert np.isnan(result.sigma[radius < 4.5]).all()
    away = (radius > 10) & (radius < 17)
    assert np.corrcoef(result.sigma[away], plain().sigma[away])[0, 1] > 0.95


def test_hot_pixels_cosmic_rays_and_bad_frames_cost_little():
    data, rng = planet_scene(), np.random.default_rng(0)
    cube, scatter = data.cube.copy(), data.cube.std(axis=0)
    for t, y, x in rng.integers(0, (32, 49, 49), size=(12, 3)):
        cube[t : t + 8, y, x] += 50 * scatter[y, x]
    cube[tuple(rng.integers(0, cube.shape, size=(20, 3)).T)] += 1e5
    cube[5] = np.roll(cube[5], 4, axis=1)
    cube[20] *= 30
    cube[31] += 20 * scatter * rng.standard_normal((49, 49))
    result = search(data, cube, null_check=True)
    assert_found(result, [PLANET])
    assert result.candidates[0].sigma > 0.85 * plain().candidates[0].sigma


@pytest.mark.parametrize("kind", ["white", "slow", "mimic"])
def test_conditions_do_not_eat_a_planet(kind):
    data = planet_scene()
    white = np.random.default_rng(1).standard_normal((40, 8))
    mimic = np.exp(-4 * np.log(2) * (np.radians(data.parang[:, None] - [-15, 0, 15]) * 13 / 4) ** 2)
    conditions = {"white": white, "slow": white.cumsum(axis=0), "mimic": mimic}[kind]
    statistic = search(data, conditions=conditions).statistic
    assert at_planet(statistic) == pytest.approx(at_planet(plain().statistic), rel=0.03)


def test_max_correlation_decides_whether_a_condition_is_used():
    data = planet_scene()
    mimic = np.exp(-4 * np.log(2) * (np.radians(data.parang) * 13 / 4) ** 2)
    barred, admitted = (search(data, conditions=mimic, max_correlation=m) for m in (0.3, 1))
    np.testing.assert_allclose(barred.statistic, plain().statistic, atol=1e-4)
    assert np.nanmax(np.abs(admitted.statistic - plain().statistic)) > 1e-3


@pytest.mark.slow
def test_a_long_sequence_is_stacked_whatever_the_order_of_its_frames():
    data = simulate_sequence(900, 41, planets=[(0.3, 200.0, 8.0)], rotation=90.0)
    order = np.random.default_rng(2).permutation(900)
    result = search(data, conditions=np.sin(np.arange(900)))
    shuffled = search(data, data.cube[order], data.parang[order], conditions=np.sin(order))
    assert_found(result, data.planets)
    np.testing.assert_allclose(shuffled.sigma, result.sigma, atol=0.05)


@pytest.mark.parametrize(
    ("keywords", "error", "message"),
    [
        ({"threshold": 0}, ValueError, "threshold"),
        ({"threshold": np.nan}, ValueError, "threshold"),
        ({"psf_scaling": -1}, ValueError, "psf_scaling"),
        ({"treshold": 4}, TypeError, "Unknown setting"),
        ({"roi": (0, 0.07), "parang": np.linspace(0, 120, 40)}, ValueError, "can be tested"),
    ],
)
def test_bad_input_is_named(keywords, error, message):
    with pytest.raises(error, match=message):
        search(planet_scene(), **keywords)


def test_trials_agree_with_the_blind_search():
    data = planet_scene(())
    prepared = preparation(data).for_search()
    trials = pickle.loads(
        pickle.dumps(SearchTrials(start_search(prepared, ONE_CORE), [], prepared.full_shape))
    )
    for separation, angle, factor in ((9, 90, 1.8), (13, 0, 1.3), (19, 180, 1.3), (13, 270, 30)):
        flux = factor * trials.typical_flux(separation)
        result = search(data, prepared.with_sources([Source(separation, angle, flux)]).target)
        y, x = np.rint(pixel_of((49, 49), separation, angle)).astype(int)
        assert result.sigma[y, x] > 4
        assert trials.sigma(separation, angle, flux) == pytest.approx(result.sigma[y, x], rel=0.1)
    assert trials.sigma(13, 0, 0.0) == pytest.approx(search(data).sigma[37, 24], abs=1e-4)
    assert trials.recover(13, 0, trials.typical_flux(13))[1] == pytest.approx(1, abs=0.25)
    assert np.isnan(trials.sigma(1, 0, flux))
    assert np.isnan(trials.sigma(40, 0, flux))


def test_beta_pictoris_b_is_the_only_candidate(betapic):
    result = search(betapic, null_check=True)
    assert_found(result, [(0.4527, 210.6, 7.54)], pixels=0.3, magnitudes=0.15)
    assert result.candidates[0].sigma > 10
    assert result.null_peak < 4


@pytest.mark.parametrize("frames", np.s_[:, ::2, 1::2, :30, 30:])
def test_the_real_sequence_without_its_planet_has_no_candidate(betapic, frames):
    parang, outer = betapic.parang[frames], polar_grid((99, 99))[0] >= 1.5 * betapic.fwhm
    true = search(betapic, betapic.empty[frames], parang, null_check=True)
    reverse = search(betapic, betapic.empty[frames], parang[::-1])
    for sigma in (true.sigma, true.null_sigma, reverse.sigma):
        assert np.nanmax(sigma) < 5
        assert np.nanstd(sigma[outer]) == pytest.approx(1, abs=0.1)
