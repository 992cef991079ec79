from functools import cache

import astropy.units as u
import numpy as np
import pytest
from scipy import stats

from pynpoint_hsr import (
    Execution,
    compute_contrast_curve,
    inject_planet,
    measure_photometry,
    simulate_sequence,
)
from pynpoint_hsr.core.geometry import polar_grid
from pynpoint_hsr.matching.significance import best_of
from pynpoint_hsr.measurement.spectral_errors import spectral_covariance
from pynpoint_hsr.noise.channels import channel_modes

from scenes import ONE_CORE, assert_found, depth, scene, search, slow_except
from told import gives, told

PLANET, WAVELENGTHS = (0.4, 60.0, 8.0), (1.0, 1.1, 1.2, 1.35)
METHANE, FLAT = np.array([1.0, 2.0, 0.1, 0.1]), np.ones(4)
pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def night(planets=(PLANET,), rotation=25.0, **options):
    return scene(20, 49, planets=planets, rotation=rotation, wavelengths=WAVELENGTHS, **options)


def with_planet(magnitude, spectrum):
    data = night(())
    given = {"pixscale": 0.027, "psf_scaling": data.psf_scaling, "wavelengths": WAVELENGTHS}
    arrays = data.cube, data.parang, data.psf
    return inject_planet(*arrays, PLANET[:2], magnitude, spectrum=spectrum, **given)


@cache
def plain():
    return search(night(), null_check=True)


def test_a_planet_is_found_and_stays_out_of_the_null():
    assert_found(plain(), [PLANET], pixels=0.3, magnitudes=0.15)
    assert plain().sigma.shape == (49, 49)
    assert plain().null_peak < 4.5
    assert plain().notices == ()


def test_modes_on_several_cores_and_from_checkpoints_change_nothing(tmp_path):
    data = scene(20, 41, planets=(PLANET,), wavelengths=(1.0, 1.05, 1.1, 1.15, 1.2, 1.25))
    expected = search(data)
    assert_found(expected, [PLANET])
    for _ in range(2):
        result = search(data, execution=Execution(cpus=2, checkpoint=tmp_path))
        np.testing.assert_array_equal(result.sigma, expected.sigma)
        assert result.notices == expected.notices
    next(tmp_path.glob("detection*mode-6/*.npz")).write_bytes(b"cut off")
    with gives("checkpoint_damaged"):
        result = search(data, execution=Execution(cpus=2, checkpoint=tmp_path))
    np.testing.assert_array_equal(result.sigma, expected.sigma)
    assert told(result, "checkpoint_damaged")


def test_injection_agrees_with_the_optics_of_the_simulator():
    planet = night().cube - night(()).cube
    np.testing.assert_allclose(
        with_planet(8, None) - night(()).cube, planet, atol=0.01 * planet.max()
    )


@pytest.mark.slow
def test_all_channels_go_deeper_than_their_number_explains():
    data = night(())
    one = type(data)(**vars(data) | {"cube": data.cube[0], "psf": data.psf[0], "wavelengths": None})
    assert depth(data) > depth(one) + 2.5 * np.log10(np.sqrt(4))


def test_unit_order_and_flux_of_the_channels_do_not_matter():
    data, order, fluxes = night(), [2, 0, 3, 1], np.array([3, 0.01, 1, 40])
    result = search(
        data,
        cube=data.cube[order] * fluxes[:, None, None, None],
        psf=np.repeat(data.psf[order, None], 2, axis=1),
        psf_scaling=data.psf_scaling * fluxes,
        wavelengths=data.wavelengths[order] * 1000 * u.nm,
    )
    np.testing.assert_allclose(result.sigma, plain().sigma, atol=0.1)
    np.testing.assert_allclose(result.table, plain().table, atol=0.05)


def test_one_channel_gives_the_plain_cubes_result():
    data = night()
    one = search(data, cube=data.cube[:1], psf=data.psf[:1], wavelengths=[1.6])
    flat = search(data, cube=data.cube[0], psf=data.psf[0], wavelengths=None)
    np.testing.assert_array_equal(one.sigma, flat.sigma)


@pytest.mark.parametrize(
    ("n_frames", "n_reference"), [(1, 0), (8, 0), pytest.param(8, 6, marks=pytest.mark.slow)]
)
def test_no_rotation_is_needed(n_frames, n_reference):
    options = {"rotation": 0, "wavelengths": np.linspace(1, 1.6, 6), "n_reference": n_reference}
    data = simulate_sequence(n_frames, 49, planets=[(0.45, 60.0, 6.0)], **options)
    result = search(data, null_check=True)
    assert_found(result, data.planets)
    assert result.null_peak < 5


@pytest.mark.slow
def test_a_reference_that_one_channel_cannot_use_is_left_out_of_all():
    data = night(n_reference=6)
    reference = data.reference.copy()
    reference[1] = np.random.default_rng(0).normal(100, 10, reference[1].shape)
    with gives("reference_unlike"):
        result = search(data, reference=reference)
    assert not result.references[:, 2].any()
    np.testing.assert_allclose(result.sigma, search(data, reference=None).sigma, atol=1e-3)


@pytest.mark.slow
def test_a_long_spectral_sequence_is_stacked():
    data = simulate_sequence(280, 33, wavelengths=[1, 1.2], planets=[(0.3, 60.0, 7.0)])
    assert_found(search(data), data.planets, magnitudes=0.1)


@pytest.mark.slow
def test_methane_is_found_deeper_with_its_own_spectrum_and_named():
    own, flat = (depth(night(()), planet_spectrum=METHANE, spectrum=s) for s in (METHANE, None))
    assert own > flat + 0.2
    result = search(night(), cube=with_planet(9, METHANE), spectrum=[FLAT, METHANE, METHANE[::-1]])
    assert_found(result, [(*PLANET[:2], 9)])
    assert result.candidates[0].spectrum == 1


@pytest.mark.slow
def test_a_source_that_two_spectra_see_is_one_candidate():
    data = scene(12, 41, wavelengths=(1.0, 1.15, 1.3))
    assert_found(search(data, spectrum=[[0, 0, 1], [1, 1, 1]]), data.planets)


@pytest.mark.slow
def test_a_bright_companion_of_another_spectrum_spawns_nothing():
    result = search(night(), cube=with_planet(4, METHANE), null_check=True)
    assert_found(result, [(*PLANET[:2], 4)], pixels=0.3, magnitudes=0.1)
    assert result.null_peak < 5


@pytest.mark.parametrize("seed", range(5))
def test_fewer_modes_lose_nothing_of_the_spectra_that_they_are_for(seed):
    rng = np.random.default_rng(seed)
    covariance, spectra = np.diag(rng.uniform(0.2, 5, 15)), rng.random((4, 15))
    spectra[0] = 1
    modes = channel_modes(covariance, np.vstack([spectra, spectra]))
    assert modes.shape == spectra.shape
    precision = modes.T / np.diag(modes @ covariance @ modes.T) @ modes
    np.testing.assert_allclose(spectra @ precision, spectra / np.diag(covariance), atol=1e-5)


@pytest.mark.parametrize("kind", slow_except(["red", "line"], "red"))
def test_a_source_in_many_channels_is_fitted_in_fewer_modes(kind, monkeypatch):
    wavelengths = np.random.default_rng(0).permutation(np.linspace(1.0, 1.3, 18))
    line = 1.0 * (wavelengths == np.sort(wavelengths)[7])
    spectrum, searched = (wavelengths**6, None) if kind == "red" else (line, line)
    data, planet = scene(20, 41, planets=(), wavelengths=tuple(wavelengths)), (0.3, 60.0, 7.0)
    given = {"pixscale": 0.027, "psf_scaling": data.psf_scaling, "wavelengths": wavelengths}
    arrays = data.cube, data.parang, data.psf
    cube = inject_planet(*arrays, planet[:2], planet[2], spectrum=spectrum, **given)
    counts = set()

    def counted(*arguments):
        counts.add(len(modes := channel_modes(*arguments)))
        return modes

    monkeypatch.setattr("pynpoint_hsr.noise.channels.channel_modes", counted)
    assert_found(search(data, cube=cube, spectrum=searched), [planet], pixels=0.2, magnitudes=0.1)
    assert min(counts) <= 9


@pytest.mark.parametrize("correlation", [0.0, 0.7, 0.99])
def test_the_best_of_several_spectra_is_gaussian_again(correlation):
    rng, steps = np.random.default_rng(0), np.abs(np.arange(3) - np.arange(3)[:, None])
    maps = rng.multivariate_normal(np.zeros(3), correlation**steps, (400, 500)).transpose(2, 0, 1)
    sigma = best_of(maps, maps, 20.0)
    assert sigma.std() == pytest.approx(1, abs=0.04)
    assert np.mean(sigma > 3) == pytest.approx(stats.norm.sf(3), rel=0.2)


def test_spectra_that_differ_only_near_the_star_count_as_trials_there():
    rng, inner = np.random.default_rng(0), polar_grid((301, 301))[0] < 60
    maps = np.where(inner, rng.standard_normal((3, 301, 301)), rng.standard_normal((301, 301)))
    sigma, radius = best_of(maps, maps, 10.0), polar_grid((301, 301))[0]
    for zone in (radius < 40, radius > 80):
        assert (sigma[zone].mean(), sigma[zone].std()) == pytest.approx((0, 1), abs=0.05)


def spoilt(kind):
    cube = night().cube.copy()
    if kind == "blank":
        cube[2] = np.nan
    elif kind == "lost frames":
        cube[2, 3:5] = cube[0, 7] = 0
    elif kind == "noise":
        cube[2] = np.random.default_rng(0).normal(0, 30, cube[2].shape)
    else:
        cube[2] += np.random.default_rng(0).normal(0, 300, cube[2].shape)
    return cube


@pytest.mark.filterwarnings("ignore::pynpoint_hsr.HSRWarning")
@pytest.mark.parametrize("kind", slow_except(["blank", "lost frames", "noise", "noisy"], "noisy"))
def test_a_bad_channel_gets_the_weight_that_it_deserves(kind):
    result = search(night(), cube=spoilt(kind))
    assert_found(result, [PLANET])
    assert result.candidates[0].sigma > 0.8 * plain().candidates[0].sigma
    if kind == "blank":
        assert [one.values for one in told(result, "channel_left_out")] == [{"channels": [2]}]


@pytest.mark.slow
def test_wrong_scale_factors_are_refined():
    result = search(night(), wavelengths=[0.96, 1.1, 1.2, 1.35])
    assert told(result, "speckle_scale")[0].values["error"] == pytest.approx(0.04, abs=0.01)
    assert_found(result, [PLANET])
    assert result.candidates[0].sigma > 0.9 * plain().candidates[0].sigma


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"wavelengths": None}, "4D.*wavelengths="),
        ({"cube": night().cube.swapaxes(0, 1)}, r"swapped.*moveaxis\(cube, 1, 0\)"),
        ({"wavelengths": [1, 1.1, 1.2]}, "There are 3 wavelengths"),
        ({"wavelengths": WAVELENGTHS[::-1]}, "run the wrong way"),
        ({"wavelengths": [0, 1, 2, 3]}, "above zero"),
        ({"cube": night().cube[0]}, "cube must be"),
        ({"cube": night().cube[[0] * 4] + np.arange(4)[:, None, None, None]}, "rescaled already"),
        ({"psf": night().psf[0]}, "Give a PSF per channel"),
        ({"psf_scaling": [1, 2]}, "2 values for 4 channel"),
        ({"spectrum": [1, 2]}, "spectrum has shape"),
        ({"spectrum": [1, -2, 1, 1]}, "nowhere negative"),
        ({"reference": night().cube[:2]}, "has 2 channels"),
    ],
)
def test_likely_mistakes_are_named(changes, message):
    with pytest.raises(ValueError, match=message):
        search(night(), **changes)


@pytest.mark.slow
def test_one_psf_for_all_channels_is_doubted():
    with gives("psf_channel_widths"):
        search(night(), psf=night().psf[[1] * 4])


def test_a_spectrum_is_measured_within_its_covariance():
    data = night()
    given = {"pixscale": 0.027, "psf_scaling": data.psf_scaling, "wavelengths": WAVELENGTHS}
    arrays = with_planet(7, METHANE), data.parang, data.psf
    found = measure_photometry(*arrays, [(0.41, 58)], n_injections=3, execution=ONE_CORE, **given)
    miss = found.spectra[0] - 10**-2.8 * METHANE / METHANE.mean()
    assert 0.02 < miss @ np.linalg.solve(found.covariance[0], miss) / 4 < 4
    assert np.abs(miss).max() < 0.05 * found.spectra.max()
    assert found.contrast[0] == pytest.approx(-2.5 * np.log10(found.spectra.mean()))

    options = {"angle": (200, 201, 1), "spectrum": METHANE, "execution": ONE_CORE}
    curve = compute_contrast_curve(night(()).cube, *arrays[1:], (0.35, 0.36, 1), **options, **given)
    np.testing.assert_allclose(curve.spectrum, METHANE / METHANE.mean())
    expected = depth(night(()), planet_spectrum=METHANE, spectrum=METHANE)
    assert curve.contrast[0] == pytest.approx(expected, abs=0.6)


@pytest.mark.slow
def test_a_bright_spectrum_is_not_drawn_to_the_pieces_that_start_its_fit():
    wavelengths, jagged = (
        tuple(np.linspace(1, 1.4, 8)),
        np.array([1, 0.2, 1.8, 1, 0.2, 1.8, 0.2, 1.8]),
    )
    data = scene(30, 49, planets=(), rotation=30.0, wavelengths=wavelengths)
    given = {"pixscale": 0.027, "psf_scaling": data.psf_scaling, "wavelengths": wavelengths}
    cube = inject_planet(data.cube, data.parang, data.psf, (0.4, 60), 6.5, spectrum=jagged, **given)
    found = measure_photometry(cube, data.parang, data.psf, [(0.41, 58)], **given)
    miss = found.spectra[0] - 10**-2.6 * jagged
    assert miss @ np.linalg.solve(found.covariance[0], miss) < stats.chi2.isf(0.001, 8)
    assert np.sqrt(found.covariance[0].diagonal()).max() < 0.03 * 10**-2.6


def test_the_covariance_of_few_samples_gives_a_fair_chi_squared():
    rng, steps = np.random.default_rng(1), np.abs(np.arange(12) - np.arange(12)[:, None])
    draws = rng.multivariate_normal(np.zeros(12), 0.7**steps, (100, 41))
    squares = [d[0] @ np.linalg.solve(spectral_covariance(d[1:], 0.3**steps), d[0]) for d in draws]
    assert np.mean(squares) / 12 == pytest.approx(1, abs=0.15)
