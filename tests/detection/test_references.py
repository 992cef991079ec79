from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from astropy.io import fits
from kinds import night_of
from scipy import ndimage
from sklearn.decomposition import PCA

from pynpoint_hsr import (
    compute_contrast_curve,
    detect_planets,
    inject_planet,
    measure_photometry,
    run_stage1,
    simulate_sequence,
)
from pynpoint_hsr.limits.baseline import Baseline
from pynpoint_hsr.search.start import start_search

from scenes import (
    ONE_CORE,
    assert_found,
    depth,
    gaussian,
    pixel_of,
    preparation,
    scene,
    search,
    slow_except,
)
from told import codes, doubts, gives, told

PLANET = (0.35, 60.0, 7.5)
pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def night(planets=(PLANET,), rotation=0.0, **options):
    return scene(30, 49, planets=planets, rotation=rotation, n_reference=18, **options)


@cache
def plain():
    return search(night(), null_check=True)


def assert_first(result, planet):
    assert_found(replace(result, candidates=result.candidates[:1]), [planet])


def test_a_planet_is_found_without_rotation():
    assert_found(plain(), [PLANET], pixels=0.3, magnitudes=0.15)
    assert plain().null_peak < 5
    assert plain().notices == ()
    assert plain().references.shape == (18, 3)
    assert np.all(plain().references[:, [0, 2]] == 1)


def test_references_deepen_a_field_that_hardly_turns():
    data = night((), 14.0)
    assert depth(data) > depth(data, reference=None) + 0.5


def test_degrees_round_zero_are_not_called_radians_where_those_would_exceed_a_turn():
    data = simulate_sequence(24, 41, rotation=10.0, n_reference=12, seed=1)
    assert np.abs(data.parang).max() < 2 * np.pi < np.ptp(data.parang)
    assert not search(data).notices
    with gives("angle_unit"):
        search(data, parang=np.radians(data.parang))


def test_flux_and_background_of_each_reference_frame_do_not_matter():
    rng = np.random.default_rng(0)
    ratios, levels = rng.uniform((0.01, -500), (100, 500), (18, 1, 1, 2)).transpose(3, 0, 1, 2)
    result = search(night(), reference=night().reference * ratios + levels)
    np.testing.assert_allclose(result.sigma, plain().sigma, atol=0.02)


def test_stars_come_as_a_list_and_single_images_too():
    frames = night().reference
    result = search(night(), reference=[frames[:9], frames[9:-1], frames[-1]], null_check=True)
    assert result.references[:, 0].tolist() == [1] * 9 + [2] * 8 + [3]
    np.testing.assert_allclose(result.sigma, plain().sigma, atol=0.02)


def test_references_of_pure_noise_are_named_and_change_nothing():
    data = night(rotation=60.0)
    noise = np.random.default_rng(1).normal(100, 10, (12, 49, 49))
    with gives("reference_unlike"):
        result = search(data, reference=noise, null_check=True)
    np.testing.assert_array_equal(result.sigma, search(data, reference=None).sigma)
    assert not result.references[:, 2].any()
    (notice,) = told(result, "reference_unlike")
    assert (notice.about, notice.values) == ("Reference 1", {"count": 12})
    with pytest.raises(ValueError, match="Too little field rotation"):
        search(night(), reference=noise)


@pytest.mark.parametrize("share", [0.6, 1.0])
def test_frames_of_another_pattern_are_used_and_cost_nothing(share):
    data = night((), rotation=60.0)
    unlike = data.reference + share * (night((), seed=7).reference - data.reference)
    result = search(data, reference=unlike, null_check=True)
    assert result.references[:, 2].all()
    assert result.null_peak < 5 and not result.candidates
    assert depth(data, reference=unlike) > depth(data, reference=None) - 0.05


@pytest.mark.parametrize("kind", slow_except(["frames", "stacks", "channels"], "frames", "stacks"))
def test_a_planet_is_found_beside_a_poor_library(kind, tmp_path):
    options = {"wavelengths": (1.0, 1.1, 1.2)} if kind == "channels" else {}
    count = 400 if kind == "stacks" else 24
    data = scene(count, 41, planets=(PLANET,), rotation=60.0, **options)
    foreign = scene(8, 41, planets=(), seed=7, **options).cube
    frames = preparation(data, reference=foreign).for_search()
    assert start_search(frames, ONE_CORE).library_share < 1
    execution = replace(ONE_CORE, checkpoint=tmp_path)
    result = search(data, reference=foreign, null_check=True, execution=execution)
    assert_found(result, [PLANET])
    assert result.null_peak < 5
    assert not told(result, "checkpoint_discarded")


def test_a_small_region_whose_references_are_all_left_out_is_an_adi_search():
    data = scene(20, 81, planets=(PLANET,), rotation=40.0)
    noise = np.random.default_rng(1).normal(100, 10, (8, 81, 81))
    with gives("reference_unlike"):
        result = search(data, reference=noise, roi=(0, 0.4))
    alone = search(data, roi=(0, 0.4))
    np.testing.assert_allclose(result.sigma, alone.sigma, atol=1e-3)
    assert result.settings == alone.settings


@pytest.mark.slow
def test_a_library_of_more_stars_than_stacks_is_searched_whole():
    data = scene(20, 41, planets=(PLANET,), rotation=0.0, n_reference=140)
    result = search(data, reference=list(data.reference))
    assert result.references[:, 0].tolist() == list(range(1, 141))
    assert_found(result, [PLANET])


def companion(rotation):
    data = night()
    angles, scales = np.linspace(0, rotation, 18), {"psf_scaling": data.psf_scaling}
    return inject_planet(data.reference, angles + 360, data.psf, (16, 220), 4.0, **scales)


def disk():
    y, x = np.mgrid[-24:25, -24:25]
    return night().reference + 150 * np.exp(-(((y - x) / 3) ** 2))


def with_holes():
    frames = night().reference.copy()
    frames[3], frames[5, 10, 30], frames[:, 20, 35] = np.nan, np.inf, np.nan
    return frames


def zoomed():
    return ndimage.affine_transform(night().reference, [1, 0.9, 0.9], [0, 2.4, 2.4], mode="nearest")


FAULTS = {
    "companion": (lambda: companion(0), "reference_cleaned", {"separation": 16, "angle": 220}),
    "turning companion": (lambda: companion(40), "reference_cleaned", {}),
    "disk": (disk, "reference_cleaned", {}),
    "holes": (with_holes, "blank_frames", {"count": 1}),
    "off-centre": (
        lambda: ndimage.shift(night().reference, (0, 1.4, -2), order=5, mode="nearest"),
        "reference_moved",
        {"dx": -2, "dy": 1.4},
    ),
    "larger": (
        lambda: np.pad(night().reference, ((0, 0), (3, 3), (3, 3)), "edge"),
        "reference_resized",
        {},
    ),
    "smaller": (lambda: night().reference[:, 5:-5, 5:-5], "reference_resized", {}),
    "even": (lambda: night().reference[:, 1:, 1:], "reference_resized", {}),
    "pixel scale": (zoomed, "reference_resampled", {"zoom": 1 / 0.9}),
}


@pytest.mark.parametrize("name", FAULTS)
def test_a_faulty_reference_is_corrected_and_named(name):
    make, code, values = FAULTS[name]
    result = search(night(), reference=make())
    (notice,) = told(result, code)
    assert notice.about == "Reference 1"
    rel = 0.015 if "zoom" in values else 0.04
    assert {key: notice.values[key] for key in values} == pytest.approx(values, rel=rel)
    assert doubts(result) == []
    assert_found(result, [PLANET])


def test_a_bright_planet_of_the_target_is_no_light_of_the_reference():
    result = search(night(((0.35, 60.0, 3.0),)))
    assert_found(result, [(0.35, 60.0, 3.0)], pixels=0.2, magnitudes=0.1)
    assert result.notices == ()


@pytest.mark.parametrize("seed", range(3))
def test_a_cosmic_ray_of_the_target_is_no_light_of_the_reference(seed):
    arrays, random = night_of("references", seed), np.random.default_rng(seed)
    for _ in range(4):  # Beside the planet, whose dip is masked when the reference is fitted.
        y, x = np.rint(pixel_of((45, 45), 14, 60) + random.uniform(-4, 4, 2)).astype(int)
        arrays["cube"][random.integers(30), y, x] += 10 ** random.uniform(2.5, 5)
    found = detect_planets(**arrays, null_check=False, execution=ONE_CORE)
    assert found.notices == ()
    assert found.candidates[0].contrast == pytest.approx(6.0, abs=0.15)


def test_one_frame_and_one_reference_have_no_null_and_say_so():
    data = simulate_sequence(1, 49, rotation=0, n_reference=1, planets=[(0.35, 60.0, 7.0)])
    with gives("no_null_check"):
        result = search(data, null_check=True)
    assert_first(result, data.planets[0])
    assert result.null_sigma is None
    assert codes(result) == ["no_null_check", "could_be_speckles"]


@pytest.mark.parametrize("n_frames", [2, 3, 5, 9])
def test_few_frames_need_no_reference_but_the_stages_refuse_them(n_frames):
    data = simulate_sequence(n_frames, 49, planets=[(0.35, 60.0, 5.5)])
    assert_found(search(data), data.planets)
    with pytest.raises(ValueError, match="Too few frames"):
        run_stage1(data.cube, data.parang, data.psf)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"reference": None}, "Too little field rotation.*reference star"),
        ({"reference": None, "cube": night().cube[:1], "parang": [0]}, "one frame alone"),
        ({"reference": "star.fits"}, "not a file's name"),
        ({"reference": np.ones(5)}, r"Reference 1 has shape \(5,\)"),
        ({"reference": night().cube}, "target's own frames"),
        ({"reference": [night().reference, np.zeros((3, 49, 49))]}, "Reference 2: No pixel"),
    ],
)
def test_bad_input_is_named(changes, message):
    with pytest.raises(ValueError, match=message):
        search(night(), **changes)


def test_photometry_and_limits_use_the_references():
    data = night()
    arrays = data.cube, data.parang, data.psf
    given = {"pixscale": 0.027, "psf_scaling": data.psf_scaling, "execution": ONE_CORE}
    given["reference"] = data.reference
    found = measure_photometry(*arrays, [(0.36, 63)], n_injections=6, **given)
    errors = found.table[0, 5:]
    assert np.all(np.abs(found.table[0, 2:5] - PLANET) < 4 * errors)
    assert np.all(errors < (0.005, 1, 0.1))

    given |= {"angle": (200, 201, 1), "companions": [PLANET]}
    limit = compute_contrast_curve(*arrays, (0.4, 0.41, 1), **given).contrast[0]
    at_limit = search(night(((0.4, 200.0, limit),)), threshold=4)
    assert at_limit.candidates[0].sigma == pytest.approx(5, abs=0.8)
    pca = compute_contrast_curve(*arrays, (0.4, 0.41, 1), method="pca", pca_number=10, **given)
    assert 7.5 < pca.contrast[0] < limit


def test_the_pca_is_that_of_the_reference_frames():
    data = night()
    baseline = Baseline.of(preparation(data))
    region = baseline.observation.region
    pca, frames = PCA(4).fit(baseline.library[:, region].astype(float)), data.cube[:, region]
    expected = (frames - pca.inverse_transform(pca.transform(frames))).mean(axis=0)
    np.testing.assert_allclose(baseline.sky(4)[region], expected, atol=0.01 * expected.max())


@pytest.fixture(scope="module")
def jwst(data_dir):
    paths = [data_dir / "jwst" / f"{name}.fits" for name in ("hip_17695", "g_7-34", "2m_j0944")]
    return [(fits.getdata(path), fits.getdata(path, "PARANG")) for path in paths]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::pynpoint_hsr.HSRWarning")
@pytest.mark.parametrize("k", range(3))
def test_real_jwst_stars_are_empty_and_one_frame_shows_a_planet(jwst, k):
    (cube, angles), others = jwst[k], [frames for frames, _ in jwst[:k] + jwst[k + 1 :]]
    psf, keywords = gaussian((15, 15), 7, 7, 2.4), {"reference": others, "execution": ONE_CORE}
    keywords |= {"psf_scaling": cube.max(), "roi": (0, 40)}
    result = detect_planets(cube, angles, psf, **keywords)
    assert not result.candidates
    assert not told(result, "off_centre")
    assert np.nanstd(result.sigma) == pytest.approx(1, abs=0.1)
    assert result.null_peak < 5
    planet = (20, 100, 4.0 if k < 2 else 2.5)  # The third star matches its references badly.
    one = inject_planet(cube[:1], angles[:1], psf, planet[:2], planet[2], psf_scaling=cube.max())
    assert_first(detect_planets(one, angles[:1], psf, **keywords), planet)


@pytest.mark.parametrize("count", [9, 5])
def test_a_planet_in_a_few_real_frames_is_the_first_candidate(betapic, count):
    frames = np.linspace(0, 60, count).astype(int)
    scales, parang = {"psf_scaling": betapic.psf_scaling}, betapic.parang[frames]
    cube = inject_planet(betapic.empty[frames], parang, betapic.psf, (22, 100), 7.5, **scales)
    assert_first(detect_planets(cube, parang, betapic.psf, **scales), (22, 100, 7.5))
