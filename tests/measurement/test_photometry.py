import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pynpoint.util.analysis import fake_planet

from pynpoint_hsr import HSRPhotometryModule, inject_planet, measure_photometry
from pynpoint_hsr.sky.source import Source

from pipelines import run, store
from scenes import ONE_CORE, PLANET, fit_source, pixel_of, preparation, scene, true_peak
from told import gives


def measure(data, positions, cube=None, **options):
    return measure_photometry(
        *(data.cube if cube is None else cube, data.parang, data.psf, positions),
        **{"pixscale": data.pixscale, "psf_scaling": data.psf_scaling, "execution": ONE_CORE}
        | options,
    )


@pytest.mark.parametrize("mode", ["signal_fitting", "signal_masking"])
def test_beta_pictoris_b(betapic, mode):
    result = measure(betapic, [(0.47, 212.0)], mode=mode)
    assert result.contrast[0] == pytest.approx(7.6, abs=0.15)
    assert result.separation[0] == pytest.approx(0.451, abs=0.005)
    assert result.angle[0] == pytest.approx(210.6, abs=0.6)
    assert 0.01 < result.contrast_error[0] < 0.1


@pytest.mark.slow
@pytest.mark.parametrize(
    ("fwhms", "angle", "magnitude"), [(3, 100.0, 7.0), (4.5, 340.0, 8.2), (6, 20.0, 6.0)]
)
def test_planets_in_the_real_sequence_come_back(betapic, fwhms, angle, magnitude):
    radius, psf = 4.7 * fwhms, np.pad(betapic.psf, 30)[None]
    place = (radius, angle)
    cube = fake_planet(betapic.empty, psf, betapic.parang, place, magnitude, betapic.psf_scaling)
    start = (radius - 0.7, angle + np.degrees(0.7 / radius))
    result = measure(betapic, [start], cube, pixscale=1, n_injections=8)
    y, x = pixel_of((99, 99), *place)
    assert np.hypot(result.x[0] - x, result.y[0] - y) < 0.25
    assert result.contrast[0] == pytest.approx(magnitude, abs=0.1)


@pytest.mark.slow
def test_errors_match_the_scatter_between_sequences():
    misses = []
    for seed in range(10):
        simulation = scene(30, 41, ((0.35, 60.0, 7.5),), seed=seed)
        row = measure(simulation, [(0.36, 62)], n_injections=8).table[0]
        misses.append((row[2:5] - [0.35, 60, 7.5]) / row[5:])
    assert 0.7 < np.sqrt(np.mean(np.square(misses))) < 1.7


@pytest.mark.slow
@pytest.mark.parametrize("mode", ["signal_fitting", "signal_masking"])
def test_companions_whose_paths_cross(mode):
    planets = ((0.38, 60.0, 5.5), (0.40, 95.0, 7.5))
    simulation = scene(planets=planets)
    options = {"mode": mode, "n_injections": 6, "conditions": simulation.conditions}
    result = measure(simulation, [(0.39, 58), (0.385, 97)], **options)
    np.testing.assert_allclose(result.table[:, 2], [0.38, 0.40], atol=0.005)
    np.testing.assert_allclose(result.table[:, 3], [60, 95], atol=0.8)
    np.testing.assert_allclose(result.table[:, 4], [5.5, 7.5], atol=0.1)


@pytest.mark.parametrize("paper", [{}, {"mode": "signal_fitting"}])
def test_the_smear_of_binning_is_allowed_for(paper):
    simulation = scene(120, 45, ((0.45, 60.0, 5.5),), rotation=120.0)
    result = measure(simulation, [(0.45, 60)], binning=12, n_injections=6, **paper)
    assert (result.contrast_bias[0] > 0.1) == bool(paper)  # The search's model has it.
    assert result.contrast[0] == pytest.approx(5.5, abs=0.05)


def test_an_empty_place_is_called_so():
    with gives("flux_not_significant"):
        result = measure(scene(planets=()), [(0.4, 200)])
    assert not result.contrast[0] < 9


@pytest.mark.parametrize(
    ("message", "positions", "options"),
    [
        ("outside the region", [(13, 60)], {}),
        ("within half a FWHM", [(0.35, 60), (0.36, 61)], {}),
        ("Vanilla HSR subtracts", [(0.35, 60)], {"mode": "vanilla"}),
        ("must be .separation, position angle", [(0.35, 60, 6.5)], {}),
        ("psf_scaling must be above zero", [(0.35, 60)], {"psf_scaling": -1}),
    ],
)
def test_mistakes_are_named(message, positions, options):
    with pytest.raises(ValueError, match=message):
        measure(scene(), positions, **options)


def test_the_module_writes_a_table_and_an_estimate(pipeline):
    simulation = scene()
    store(pipeline, "science", simulation.cube, simulation.parang)
    store(pipeline, "psf", simulation.psf[None])
    options = {"psf_scaling": simulation.psf_scaling, "extra_rot": 25.0, "n_injections": 4}
    module = HSRPhotometryModule(
        "phot", "science", "psf", "table", [(0.36, 37)], res_mean_tag="estimate", **options
    )
    with gives("positions_assumed"):
        run(pipeline, module)
    (row,) = pipeline.get_data("table")
    y, x = pixel_of((45, 45), 0.35 / 0.027, 35)
    assert np.all(np.abs(row[:5] - [x, y, 0.35, 35, PLANET[2]]) < [0.15, 0.15, 0.004, 0.6, 0.06])
    peak, _, angle = fit_source(pipeline.get_data("estimate")[0], 13, 35)
    assert peak == pytest.approx(true_peak(simulation, PLANET[2]), rel=0.15)
    assert angle == pytest.approx(35, abs=1)

    store(pipeline, "none", np.empty((0, 6)))
    run(pipeline, HSRPhotometryModule("empty", "science", "psf", "table", "none"))
    assert pipeline.get_data("table").shape == (0, 8)


@settings(max_examples=10)
@given(st.floats(0, 20), st.floats(0, 360), st.floats(-180, 180), st.sampled_from([1.0, -3.0]))
def test_injection_agrees_with_pynpoint(betapic, radius, angle, extra_rot, scaling):
    cube, parang = np.zeros((4, 99, 99)), betapic.parang[::20]
    psf, place = np.pad(betapic.psf, 30)[None], (radius, angle + extra_rot)
    expected = fake_planet(cube, psf, parang, place, 2.0, scaling)
    actual = inject_planet(
        cube, parang, betapic.psf, (radius, angle), 2, psf_scaling=scaling, extra_rot=extra_rot
    )
    np.testing.assert_allclose(actual, expected, atol=1e-3 * np.abs(expected).max())


def test_a_planet_added_after_binning_is_smeared_like_one_added_before():
    data = scene()
    cube = inject_planet(data.cube, data.parang, data.psf, (15, 200), 0, psf_scaling=500)
    before = preparation(data, {"binning": 4}, cube=cube).for_stages()
    after = preparation(data, {"binning": 4}).for_stages().with_sources([Source(15, 200, 500)])
    np.testing.assert_allclose(after.target, before.target, atol=0.2)  # of a peak of 500
