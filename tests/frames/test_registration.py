"""The star's shift and flux in each frame, against those that the test put there."""

from functools import cache

import numpy as np
import pytest
from damage import move, shift
from hypothesis import example, given, settings
from hypothesis import strategies as st
from kinds import KINDS, empty_night, night_of, with_source
from scipy import ndimage

from pynpoint_hsr import Dataset, compute_contrast_curve, inject_planet, measure_photometry
from pynpoint_hsr.core.notices import recording
from pynpoint_hsr.frames.preparation import Preparation
from pynpoint_hsr.simulation.optics import Telescope, Wavefront
from pynpoint_hsr.star.tracking import shifted

from scenes import ONE_CORE, assert_found, gaussian, scene, search, search_night
from told import codes, doubts, told

pytestmark = pytest.mark.filterwarnings("ignore::pynpoint_hsr.HSRWarning")


@cache
def clean_search(kind):
    return search_night(night_of(kind))


def prepared(night):
    return Preparation.of(Dataset(**night), {}).frames()


def moved(kind, shifts):
    night = night_of(kind)
    move(night, np.asarray(shifts, dtype=float))
    return night


@pytest.mark.parametrize(
    ("kind", "rms"), [("short", 1.0), ("short", 3.0), ("references", 0.6), ("lobed", 0.5)]
)
def test_jitter_is_measured_and_costs_no_significance(kind, rms):
    shifts = np.random.default_rng(0).normal(0, rms, (KINDS[kind][0]["n_frames"], 2))
    found, clean = search_night(moved(kind, shifts)), clean_search(kind)
    error = found.star[:, 1::-1] - clean.star[:, 1::-1] - shifts
    assert error.std(axis=0).max() < 0.05
    assert told(found, "frames_aligned")
    assert_found(found, [KINDS[kind][1]], pixels=0.4, magnitudes=0.1)
    assert found.candidates[0].sigma > 0.9 * clean.candidates[0].sigma


@pytest.mark.parametrize("apart", [0.25, 1.0, 2.8])
def test_two_rolls_are_aligned_however_far_apart(apart):
    found = search_night(moved("few", [(0, 0), (0.6 * apart, 0.8 * apart)]))
    step = found.star[1] - found.star[0]
    assert step[:2] == pytest.approx((0.8 * apart, 0.6 * apart), abs=0.04)
    assert_found(found, [KINDS["few"][1]], pixels=0.2, magnitudes=0.1)
    assert found.candidates[0].sigma > 0.9 * clean_search("few").candidates[0].sigma


def test_a_stray_frame_leaves_the_centre_open_and_the_remedy_places_the_planet():
    night = moved("lobed", [(0.1, 0), (0, 0.1), (-0.1, -0.1), (1.2, -2.0)])
    (notice,) = told(search_night(night), "two_centres")
    dx, dy = notice.values["dx"], notice.values["dy"]
    assert (dx, dy) == pytest.approx((-0.5, 0.3), abs=0.06)
    night["cube"] = shift(night["cube"], dy, dx)
    assert_found(search_night(night), [KINDS["lobed"][1]], pixels=0.15, magnitudes=0.1)


def test_two_dither_positions_of_many_frames_are_aligned():
    shifts = np.outer(np.arange(36) // 3 % 2, (3.0, -2.0))
    assert_found(search_night(moved("short", shifts)), [KINDS["short"][1]], 0.3, 0.1)


@pytest.mark.slow
def test_channels_that_lie_apart_are_aligned():
    night = night_of("channels")
    for cube, step in zip(night["cube"], (-0.6, 0.2, 0.6, -0.2), strict=True):
        cube[:] = shift(cube, step, -step)
    found = search_night(night)
    assert codes(found) == ["channels_aligned"]
    assert found.candidates[0].sigma > 0.9 * clean_search("channels").candidates[0].sigma


@pytest.mark.parametrize("magnitude", [9, 2, 0.7])
def test_clean_frames_are_left_as_they_are_even_beside_a_bright_companion(magnitude):
    night = with_source(empty_night("short"), 12, 60, magnitude)
    np.testing.assert_array_equal(prepared(night).target, night["cube"])


def test_a_shift_does_not_blur_a_barely_sampled_source():
    image, exact = (gaussian((31, 31), 15 + d, 15 + d, 2.2) for d in (0, 0.5))
    linear = ndimage.shift(image, 0.5, order=1)
    assert np.abs(shifted(image, np.full(2, 0.5)) - exact).max() < 0.02 < (exact - linear).max()


@pytest.mark.parametrize(
    ("frames", "factor", "values"),
    [
        (np.s_[10:19], 0.4, {"changed": 9, "left_out": 0}),
        (np.s_[:10], 4, {"changed": 10, "left_out": 0}),
        (np.s_[5:12], 0.05, {"changed": 7, "left_out": 7}),
    ],
)
def test_clouds_and_exposure_times_give_the_contrast_of_the_usual_frame(frames, factor, values):
    night, fluxes, planet = night_of("short"), np.ones(36), KINDS["short"][1]
    fluxes[frames] = factor
    night["cube"] *= fluxes[:, None, None]
    found = search_night(night)
    np.testing.assert_allclose(found.star[:, 2], fluxes, rtol=0.2)
    assert [notice.values for notice in told(found, "frames_scaled")] == [values]
    assert_found(found, [planet], magnitudes=0.08)
    fit = measure_photometry(**night, positions=[planet[:2]], n_injections=3, execution=ONE_CORE)
    assert fit.contrast[0] == pytest.approx(planet[2], abs=0.08)


@pytest.mark.parametrize("method", ["detection", "pca"])
def test_mixed_exposure_times_leave_the_contrast_curve_as_it_is(method):
    night, factors = empty_night("short"), np.where(np.arange(36) < 24, 1, 4)[:, None, None]
    options = {"separation": (12, 13, 2), "angle": (0, 360, 180), "execution": ONE_CORE}
    clean, mixed = (
        compute_contrast_curve(**night | {"cube": cube}, method=method, **options).contrast
        for cube in (night["cube"], night["cube"] * factors)
    )
    assert mixed == pytest.approx(clean, abs=0.15)


def test_frames_without_a_star_are_not_measured():
    night = empty_night("short")
    night["cube"] = np.random.default_rng(0).normal(size=night["cube"].shape)
    assert np.isnan(prepared(night).star).all()


@pytest.mark.parametrize("order", [[0, 1, 2, 3], [1, 0, 2, 3], [3, 2, 1, 0]])
def test_psfs_whose_fluxes_do_not_follow_the_frames_are_named(order):
    night, star = empty_night("channels"), np.array([1, 0.6, 0.5, 0.45])
    night["cube"] *= star[:, None, None, None]
    night["psf"] = night["psf"] * star[order, None, None]
    with recording() as notices:
        prepared(night)
    assert doubts(notices) == ["psf_channel_fluxes"] * (order != sorted(order))


def test_jitter_in_the_real_sequence_costs_no_significance(betapic):
    night = {"parang": betapic.parang, "psf": betapic.psf * betapic.psf_scaling}
    night["cube"] = inject_planet(betapic.empty[:, 20:-20, 20:-20], *night.values(), (18, 60), 7)
    clean = search_night(night)
    assert clean.notices == ()
    move(night, np.random.default_rng(0).normal(0, 1, (61, 2)))
    found = search_night(night)
    assert_found(found, [(18, 60, 7)], pixels=0.3, magnitudes=0.1)
    assert found.candidates[0].sigma > 0.9 * clean.candidates[0].sigma


@pytest.mark.parametrize("drift", [(0.7, -0.7), (-0.7, -0.7), (1.1, 0.6)])
def test_a_drift_of_one_pixel_costs_no_significance(drift):
    found = search_night(moved("short", np.outer(np.linspace(0, 1, 36), drift)))
    assert found.candidates[0].sigma > 0.93 * clean_search("short").candidates[0].sigma
    assert_found(found, [KINDS["short"][1]], pixels=0.3, magnitudes=0.05)


@pytest.mark.parametrize(
    ("n_frames", "contrast", "pixels", "rotation", "jitter"),
    [(36, 0, 13, 35.0, 0), (36, 1, 7, 35.0, 0), (12, 2, 5, 20.0, 0), (36, 0, 9, 50.0, 1.5)],
)
def test_a_binary_that_outshines_the_speckles_is_not_followed(
    n_frames, contrast, pixels, rotation, jitter
):
    planet = (pixels * 0.027, 60, contrast)
    data = scene(n_frames, 41, planets=(planet,), seed=6, rotation=rotation)
    night = {"cube": data.cube.copy(), "wavelengths": None, "reference": None}
    if jitter:
        shifts = np.random.default_rng(0).normal(0, jitter, (n_frames, 2))
        move(night, shifts - shifts.mean(axis=0))
    found = search(data, cube=night["cube"])
    assert bool(told(found, "frames_aligned")) == bool(jitter)
    if jitter:
        # The binary moves by 2.3 pixels rms. Of the jitter, the part that mimics it is lost.
        lost = jitter / np.sqrt(n_frames)
        assert (found.star[:, 1::-1] - shifts).std(axis=0).max() < 2 * lost
    first = found.candidates[0]
    assert first.separation / 0.027 == pytest.approx(pixels, abs=0.3)
    assert first.angle == pytest.approx(60, abs=4)


@pytest.mark.parametrize(("pixels", "rotation", "jitter"), [(5, 20.0, 0), (9, 50.0, 0.5)])
def test_a_plain_binary_is_found_or_named(pixels, rotation, jitter):
    data = scene(36, 41, planets=((pixels * 0.027, 60, 1),), seed=5, rotation=rotation)
    night = {"cube": data.cube.copy(), "wavelengths": None, "reference": None}
    move(night, np.random.default_rng(0).normal(0, jitter, (36, 2)))
    found = search(data, cube=night["cube"])
    named = [notice.values["separation"] for notice in told(found, "companion_lost")]
    first, *_ = [*named, *(c.separation for c in found.candidates)]
    assert first / 0.027 == pytest.approx(pixels, abs=0.7)


def short_exposures(seed, static, air, leak, n_frames=400):
    """Return a steady star in changing seeing. The wavefront errors are in radians rms."""
    rng, telescope = np.random.default_rng(seed), Telescope(49, 4.0)
    errors = (static, np.inf), (static / 2, 0.3 * n_frames), (air, 0.3)
    fixed, slow, fast = (
        Wavefront(telescope.n_samples, rms, 2.5, life, rng).advance(n_frames)
        for rms, life in errors
    )
    seeing = np.exp(0.3 * np.sin(np.linspace(0, 9, n_frames)))[:, None, None]
    star = 1e6 * telescope.star(fixed + slow + seeing * fast, leak)
    return {
        "cube": rng.poisson(star + 100) - 100.0,
        "parang": np.linspace(0, 60, n_frames),
        "psf": 1e6 * telescope.point_sources(np.zeros(1), np.zeros(1))[0],
    }


@settings(max_examples=6)
@given(st.integers(0, 10**6), st.floats(0.1, 0.25), st.floats(0.1, 0.3), st.floats(0.03, 0.1))
@example(0, 0.15, 0.25, 0.08)
@example(1, 0.1, 0.3, 0.03)
def test_the_atmospheres_speckles_pass_for_no_shift_and_no_cloud(seed, static, air, leak):
    with recording() as notices:
        prepared(short_exposures(seed, static, air, leak))
    assert notices == []


def test_stray_short_exposures_are_found_by_their_halo():
    night, shifts = short_exposures(0, 0.15, 0.2, 0.08), np.zeros((400, 2))
    shifts[5::10] = (8, -6)
    move(night, shifts)
    errors = np.hypot(*(search_night(night).star[:, 1::-1] - shifts).T)
    assert np.median(errors[5::10]) < 1
    assert np.delete(errors, np.s_[5::10]).max() < 4
