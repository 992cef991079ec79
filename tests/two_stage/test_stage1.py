import numpy as np
import pytest
from astropy import units as u
from hypothesis import given
from hypothesis import strategies as st
from pynpoint.util.analysis import fake_planet
from sklearn.ensemble import RandomForestRegressor
from sklearn.linear_model import LogisticRegression, Ridge
from sklearn.tree import DecisionTreeRegressor

from pynpoint_hsr import Execution, run_stage1, run_stage2
from pynpoint_hsr.core.checks import pixels
from pynpoint_hsr.core.settings import resolve
from pynpoint_hsr.parallel import resources
from pynpoint_hsr.psf.measured import prepare_psf
from pynpoint_hsr.two_stage import fitting
from pynpoint_hsr.two_stage.light_curves import light_curves
from pynpoint_hsr.two_stage.planning import choose_solver

from plain_loop import plain_residuals, predictor_mask
from scenes import ONE_CORE, fit_source, scene, slow_except, true_peak
from told import gives

SMALL = {"predictor_radius": 7, "mirror_radius": 3, "exclusion_radius": 6}


def stage1(simulation, **options):
    return run_stage1(
        simulation.cube, simulation.parang, simulation.psf, execution=ONE_CORE, **options
    )


def planet_flux(simulation, **options):
    result = stage1(simulation, **{"roi": (7, 19), "solver": "fast", **options})
    return fit_source(run_stage2(result, positions=[(0.35 / 0.027, 60)]).estimate, 13, 60)[0]


@pytest.mark.parametrize("mode", ["signal_fitting", "signal_masking"])
@pytest.mark.parametrize("n_frames", [30, 240])
def test_stage_1_is_the_plain_loop(mode, n_frames):
    simulation = scene(n_frames, 33, weather=1.0)
    conditions = np.column_stack(list(simulation.conditions.values()))[:, :4]
    result = stage1(
        simulation, roi=(12.6, 12.7), mode=mode, n_signal_times=4, conditions=conditions, **SMALL
    )
    cube = simulation.cube.astype(float)
    row, column = np.argwhere(result.region)[3]
    times = np.linspace(0, n_frames - 1, 4).astype(int)
    signals = light_curves(
        prepare_psf(simulation.psf),
        np.array([row * 33 + column]),
        (33, 33),
        simulation.parang[times],
        simulation.parang,
    )[0]
    x = cube[:, predictor_mask((33, 33), row, column, 7, 3, 6)]
    expected = plain_residuals(
        x, cube[:, row, column], signals, mode == "signal_masking", conditions
    )
    norms = np.linalg.norm(expected[1:], axis=1)
    best = np.nanargmax(np.sum(expected[1:] * signals, 1) / np.linalg.norm(signals, axis=1) / norms)
    tolerance = 1e-6 * np.nanstd(expected)
    np.testing.assert_allclose(result.vanilla[3], expected[0], atol=tolerance)
    np.testing.assert_allclose(result.best[3], expected[1 + best], atol=tolerance)
    np.testing.assert_allclose(result.norms[3], norms, rtol=1e-6)


def test_light_curves_follow_pynpoints_fake_planet_for_a_lopsided_psf():
    y, x = np.indices((41, 41)) - 20
    psf = np.exp(-(x**2 + y**2) / 8) + 0.1 * np.exp(-((x - 7) ** 2 + (y - 2) ** 2) / 4)
    parang = np.linspace(10, 100, 19)
    # At parang = 40 the planet is at 90 degrees in the frame: ten pixels to the left.
    cube = fake_planet(np.zeros((19, 41, 41)), psf[None], parang, (10.0, 130.0), 0.0, 1.0)
    pixel = np.array([20 * 41 + 10])
    curve = light_curves(prepare_psf(psf), pixel, (41, 41), np.array([40.0]), parang)
    np.testing.assert_allclose(curve[0, 0], cube[:, 20, 10], atol=1e-3)


@given(st.floats(2.5, 9), st.floats(-2, 2), st.floats(-2, 2), st.integers(25, 40))
def test_the_psf_is_measured_and_centred(fwhm, dy, dx, size):
    y, x = np.indices((size, size + 3)) - np.array([size - 1, size + 2])[:, None, None] / 2
    psf = 3 * 0.5 ** (((y - dy) ** 2 + (x - dx) ** 2) / (fwhm / 2) ** 2)
    template = prepare_psf(np.array([0.5 * psf, 1.5 * psf]))
    assert template.fwhm == pytest.approx(fwhm, rel=1e-3)
    assert template.peak == pytest.approx(3, rel=0.02)
    assert template.read(0, 0) == pytest.approx(1, abs=0.01)


@given(st.floats(0.001, 0.5), st.integers(1, 60))
def test_a_radius_in_arcsec_comes_back_as_whole_pixels(pixscale, radius):
    assert pixels(radius * pixscale, "radius", pixscale) == radius
    assert pixels((radius * pixscale * u.arcsec).to(u.mas), "radius", pixscale) == radius


def test_a_ridge_regressor_gives_what_the_solver_gives():
    options = {"roi": (12.6, 12.7), "n_signal_times": 3}
    ours = stage1(scene(), alphas=7.0, **options)
    theirs = stage1(scene(), regressor=Ridge(7.0), **options)
    np.testing.assert_allclose(theirs.best, ours.best, atol=1e-5 * ours.best.std())


def test_a_non_linear_regressor_masks():
    tree = DecisionTreeRegressor(max_depth=2, random_state=0)
    options = {"roi": (12.6, 12.7), "n_signal_times": 2, **SMALL}
    result = stage1(scene(), mode="signal_masking", regressor=tree, **options)
    row, column = np.argwhere(result.region)[0]
    cube = scene().cube.astype(float)
    x = cube[:, predictor_mask((45, 45), row, column, 7, 3, 6)]
    expected = plain_residuals(x, cube[:, row, column], [], regressor=tree)[0]
    np.testing.assert_allclose(result.vanilla[0], expected, atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("mode", ["signal_fitting", "signal_masking"])
def test_fast_keeps_the_flux_with_more_frames_than_predictors(mode):
    simulation = scene(900, 39)
    radii = {"predictor_radius": 11, "mirror_radius": 6}
    flux = planet_flux(simulation, mode=mode, **radii)
    assert flux == pytest.approx(true_peak(simulation, 6.5), rel=0.2)


def test_a_long_product_is_at_most_twice_its_input():
    simulation = scene(1500, 25, planets=())
    result = stage1(simulation, solver="fast", **SMALL)
    stored = sum(a.nbytes for a in (result.vanilla, result.best, result.sums, result.norms))
    assert stored < 2 * simulation.cube.nbytes


def test_auto_is_exact_for_small_jobs_and_fast_for_large_ones():
    settings = resolve({}, 1.0, 4.7, (111, 111))
    assert choose_solver(settings, 61, 7700, 9801) == "exact"
    assert choose_solver(settings, 232, 9600, 12321) == "fast"
    assert choose_solver(settings, 29681, 1800, 6561) == "fast"


@pytest.mark.parametrize("solver", ["exact", "fast"])
def test_conditions_that_drive_single_pixels_lower_the_residuals(solver):
    simulation = scene(300, 33, planets=())
    options = {"roi": (12, 12.01), "solver": solver, "mode": "vanilla", **SMALL}
    conditions = {name: simulation.conditions[name] for name in ("seeing", "wind_speed_w")}
    cube = simulation.cube.copy()
    for (row, column), values in zip([(4, 16), (16, 4)], conditions.values(), strict=True):
        cube[:, row, column] += 20 * (values - values.mean()) / values.std()
    data = cube, simulation.parang, simulation.psf
    without = run_stage1(*data, **options).vanilla[:2].std(axis=1)
    with_them = run_stage1(*data, conditions=conditions, **options).vanilla[:2].std(axis=1)
    print(solver, with_them / without)
    assert np.all(with_them < 0.7 * without)


@pytest.mark.parametrize(
    "mode", slow_except(["signal_fitting", "signal_masking"], "signal_fitting")
)
@pytest.mark.parametrize("solver", ["exact", "fast"])
def test_irrelevant_and_mimicking_conditions_leave_the_flux(mode, solver):
    simulation = scene()
    options = {"mode": mode, "solver": solver, "roi": (9, 17), "n_signal_times": 12}
    mimic = np.exp(-0.5 * (np.radians(simulation.parang) * 13 / 1.7) ** 2)
    conditions = np.column_stack([mimic, np.random.default_rng(0).normal(size=(48, 11))])
    ratio = planet_flux(simulation, conditions=conditions, **options) / planet_flux(
        simulation, **options
    )
    print(mode, solver, ratio)
    assert ratio == pytest.approx(1, abs=0.05)


def test_a_constant_condition_is_dropped():
    conditions = {"air_mass": np.linspace(1, 2, 48), "humidity": np.full(48, 0.1)}
    with gives("constant_condition"):
        result = stage1(scene(), roi=(12.6, 12.7), binning=3, conditions=conditions)
    assert result.conditions == ("air_mass",)


class Unread:
    """A cube of any size that must not be read."""

    dtype = np.dtype("float32")

    def __init__(self, *shape):
        self.shape = shape


MISTAKES = {
    "48 frames but 47 angles": {"parang": np.arange(47.0)},
    "angles are missing": {"parang": None},
    "not finite, the first at frame 3": {"parang": np.where(np.arange(48) == 3, np.nan, 50.0)},
    "Too little field rotation": {"parang": np.linspace(40, 42, 48)},
    "Too little field rotation: 0.00": {"parang": np.zeros(48)},
    "look like radians": {"parang": np.linspace(-0.5, 0.5, 48)},
    "Too few frames: 6": {"cube": np.ones((6, 45, 45)), "parang": np.arange(6) * 10},
    "Too few frames: 5 after binning": {"binning": 10},
    "PSF is empty": {"psf": np.zeros((15, 15))},
    "PSF is empty: it has no": {"psf": np.full((15, 15), np.nan)},
    "PSF (does not look like a star|has no)": {
        "psf": np.random.default_rng(0).normal(size=(31, 31))
    },
    "outside the frame.*smaller roi": {"roi": (0, 1.0)},
    "looks like pixels.*0.54 arcsec": {"roi": (0, 20)},
    "first must be the smaller": {"roi": (0.4, 0.2)},
    "roi must be .inner, outer": {"roi": 0.4},
    "leave no predictors": {"exclusion_radius": 0.5, "mirror_radius": 0.1},
    "4D.*one wavelength": {"cube": np.ones((2, 48, 45, 45))},
    "sequence of images": {"cube": np.ones((45, 45))},
    "No pixel changes": {"cube": np.ones((48, 45, 45))},
    "limits are 500,000 frames": {"cube": Unread(3_000_000, 45, 45)},
    "needs about .* GB of memory.*binning": {
        "cube": Unread(400_000, 2001, 2001),
        "parang": np.linspace(0, 60, 400_000),
    },
    "48 frames but 40 values": {"conditions": np.ones((40, 2))},
    "'seeing' has missing values": {"conditions": {"seeing": np.full(48, np.nan)}},
    "alphas must be": {"alphas": [0, 1]},
    "n_splits must be a whole number": {"n_splits": 2.5},
    "does not convert": {"mirror_radius": 3 * u.s},
    "needs a linear regressor": {"regressor": RandomForestRegressor(2)},
    "must be a scikit-learn regressor": {"regressor": LogisticRegression()},
    "regressor instance": {"regressor": Ridge},
    "ridge regression only": {"regressor": Ridge(), "solver": "fast"},
}


@pytest.mark.parametrize("message", MISTAKES)
def test_mistakes_are_named_before_any_fit(message, monkeypatch):
    monkeypatch.delattr(fitting, "run_jobs")
    good = scene()
    arguments = {"cube": good.cube, "parang": good.parang, "psf": good.psf, "pixscale": 0.027}
    with pytest.raises(ValueError, match=message):
        run_stage1(**{**arguments, **MISTAKES[message]})


def test_a_full_disk_is_refused(tmp_path, monkeypatch):
    usage = resources.shutil.disk_usage(tmp_path)._replace(free=1000)
    monkeypatch.setattr(resources.shutil, "disk_usage", lambda _: usage)
    execution = Execution(checkpoint=tmp_path / "new" / "folder")
    with pytest.raises(ValueError, match=r"needs about .* MB of disk space.*Free some space"):
        run_stage1(Unread(48, 45, 45), scene().parang, scene().psf, execution=execution)
