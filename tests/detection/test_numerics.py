import joblib
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage, special, stats

from pynpoint_hsr.core.geometry import polar_grid, to_xy
from pynpoint_hsr.matching import significance, trajectories
from pynpoint_hsr.pixels import spikes
from pynpoint_hsr.psf.template import Template, stamp_planet
from pynpoint_hsr.search import samples, screening

from scenes import gaussian

seeds = st.integers(0, 2**32 - 1)
shapes = st.tuples(st.integers(15, 30), st.integers(15, 30))


def smooth_noise(rng, size=81):
    """Return a Gaussian field of unit variance with one independent sample per 4 x 4 pixels."""
    field = ndimage.gaussian_filter(rng.standard_normal((size, size)), 1.5, mode="wrap")
    field *= 2 * np.sqrt(np.pi) * 1.5
    radius = polar_grid(field.shape)[0]
    return np.where((radius > 4) & (radius < size / 2), field, np.nan)


@given(seeds, st.floats(2, 6))
def test_a_templates_peak_is_the_highest_value_between_its_pixels(seed, fwhm):
    rng = np.random.default_rng(seed)
    image = sum(gaussian((21, 21), *rng.uniform(5, 15, 2), fwhm) for _ in range(3))
    template = Template.from_image(image, fwhm)
    fine = np.mgrid[:20:401j, :20:401j]
    highest = ndimage.map_coordinates(image, fine, order=5, mode="mirror").max()
    assert template.peak == pytest.approx(highest, rel=2e-3)
    assert template.table.max() == pytest.approx(1, rel=1e-12)


@given(seeds, st.floats(1.5, 6), st.floats(0, 30), st.sampled_from([3, 11, 41]))
def test_a_stamp_is_the_psf_shifted_by_scipy_even_across_the_edge(seed, fwhm, separation, size):
    rng = np.random.default_rng(seed)
    image, parang = rng.random((size, size)), rng.uniform(-180, 180, 3)
    template, frames = Template.from_image(image, fwhm), np.zeros((3, 24, 31))
    stamp_planet(frames, template, parang, separation, 40.0, 2.0)
    for frame, x, y in zip(frames, *to_xy(separation, 40.0 - parang, (24, 31)), strict=True):
        offsets = np.indices(frame.shape) - np.reshape([y, x], (2, 1, 1))
        shifted = ndimage.map_coordinates(image, offsets + size // 2, order=5, mode="mirror")
        reach = np.abs(offsets).max(axis=0) - size // 2
        inside = reach < -1e-9
        np.testing.assert_allclose(frame[inside], 2 * shifted[inside], atol=0.02)
        looked_up = 2 * template.peak * template.read(*offsets)
        np.testing.assert_allclose(frame[inside], looked_up[inside], atol=1e-9)
        assert not frame[reach > 1e-9].any()


def test_a_template_keeps_its_checkpoint_key_when_it_is_used():
    template = Template.from_image(gaussian((31, 31), 15, 15, 4), 4.0)
    before = joblib.hash(template)
    assert template.read(0, 0) == pytest.approx(template.kernel.max())
    assert joblib.hash(template) == before


@given(seeds, st.integers(251, 3000), st.floats(0.01, 5))
def test_stacks_average_every_frame_once_and_smear_little(seed, n_frames, turn):
    rng = np.random.default_rng(seed)
    parang = rng.uniform(0, 40, n_frames) + 30 * (rng.random(n_frames) < 0.5)
    members, weights = screening.stack_members(parang, turn), rng.uniform(0.1, 1, n_frames)
    assert sorted(np.concatenate(members)) == list(range(n_frames))
    assert len(members) <= 700
    assert max(np.ptp(parang[own]) for own in members) <= max(turn, 70 / 500)
    frames = np.ones((n_frames, 2, 2)) * parang[:, None, None]
    expected = [np.average(parang[own], weights=weights[own] ** 2) for own in members]
    np.testing.assert_allclose(screening.stack(frames, members, weights)[:, 0, 0], expected)
    assert np.all(np.diff(expected) > 0)


def test_a_noisy_frame_is_weighted_by_its_scatter():
    frames = np.random.default_rng(0).standard_normal((40, 30, 30))
    frames[7] *= 15
    weights = screening.frame_weights(
        frames[None], np.ones((30, 30), dtype=bool), np.zeros(40, int)
    )
    assert weights[7] == pytest.approx(2 / 15, rel=0.3)  # Twice the usual scatter is tolerated.
    assert np.all(np.delete(weights, 7) == 1)


@pytest.mark.parametrize("fwhm", [2.0, 3.0, 6.0])
def test_spikes_go_and_a_bright_source_stays(fwhm):
    frames = np.random.default_rng(1).standard_normal((40, 41, 41))
    frames[3] += 1e4 * gaussian((41, 41), 20, 20, fwhm)
    spiked = frames.copy()
    spiked[5, 8, 8:11] += 300
    spiked[10:20, 30, 30] -= 40
    spiked[6, 0, 0] += 100
    spiked[7, 30:32, 10:12] += [[500, 200], [120, 50]]
    usable = np.ones(spiked.shape[1:], dtype=bool)
    mended = spikes.remove_spikes(spiked, spikes.usual_roughness(spiked), fwhm, usable)
    np.testing.assert_array_equal(mended[3, 15:26, 15:26], frames[3, 15:26, 15:26])
    assert np.abs(mended - frames).max() < 5


@pytest.mark.parametrize("fwhm", [3.0, 4.0, 5.0])
def test_no_core_of_a_bright_source_passes_for_a_spike(fwhm):
    rng = np.random.default_rng(2)
    frames = rng.standard_normal((400, 21, 21))
    usual = spikes.usual_roughness(frames)
    for frame in frames:
        frame += rng.uniform(20, 200) * gaussian((21, 21), *rng.uniform(9.5, 10.5, 2), fwhm)
    mended = spikes.remove_spikes(frames, usual, fwhm, np.ones((21, 21), dtype=bool))
    np.testing.assert_array_equal(mended[:, 8:13, 8:13], frames[:, 8:13, 8:13])


def test_matching_is_a_correlation_with_the_psf():
    psf = gaussian((11, 11), 5, 5, 4) + 0.3 * gaussian((11, 11), 3, 7, 2)
    frames = np.random.default_rng(2).standard_normal((1, 30, 31))
    expected = ndimage.correlate(frames[0], psf / psf.max(), mode="constant")
    np.testing.assert_allclose(
        trajectories.match_psf(frames, psf / psf.max())[0], expected, atol=1e-4
    )


def test_path_sums_derotate_as_pynpoint_does():
    rng = np.random.default_rng(5)
    frames = ndimage.gaussian_filter(rng.standard_normal((5, 40, 40)), (0, 2, 2))
    parang = rng.uniform(-200, 200, 5)
    y, x = np.nonzero(polar_grid((40, 40))[0] < 16)
    path = x - 19.5, y - 19.5, parang, 1.0
    for sums, images, tolerance in (
        (trajectories.path_sums(frames, x, y, parang), frames, 0.01),
        (
            trajectories.along_paths(frames, np.zeros(5, int), *path, cubic=False)[0],
            [frames[0]] * 5,
            0.1,
        ),
    ):
        turned = [ndimage.rotate(f, -a, reshape=False) for f, a in zip(images, parang, strict=True)]
        expected = np.sum(turned, axis=0)[y, x]
        np.testing.assert_allclose(sums, expected, atol=tolerance * np.abs(expected).max())
    terms = trajectories.along_paths(frames, np.arange(5), *path, n_sums=5)
    for term, frame, angle in zip(terms, frames, parang, strict=True):
        expected = ndimage.rotate(frame, -angle, reshape=False)[y, x]
        np.testing.assert_allclose(term, expected, atol=0.01 * np.abs(expected).max())


@given(st.floats(3, 14), st.floats(-400, 400), st.floats(1, 380))
def test_swept_pixels_are_those_near_the_path(separation, start, rotation):
    angles = start + np.linspace(0, rotation, 400)
    x, y = to_xy(separation, angles, (31, 32))
    rows, columns = np.indices((31, 32))
    distance = np.hypot(rows[..., None] - y, columns[..., None] - x).min(axis=2)
    swept = trajectories.distance_from_path((31, 32), separation, angles) < 4.0
    assert swept[distance < 3.99].all()
    assert not swept[distance > 4.05].any()


def test_a_light_curve_is_recognised_among_conditions():
    template = Template.from_image(gaussian((31, 31), 15, 15, 4), 4.0)
    parang = np.linspace(-30, 30, 200)
    mimic = np.exp(-4 * np.log(2) * (np.radians(parang - 7) * 15 / 4) ** 2)
    conditions = stats.zscore([-mimic, (-1.0) ** np.arange(200)], axis=1)
    likeness = samples.largest_correlation(conditions, template, 15, parang)
    assert likeness[0] > 0.99
    assert likeness[1] < 0.05


def test_sigma_has_the_tail_of_students_t():
    t, dof = np.array([-4.0, 0.0, 2.0, 7.0, np.nan]), np.array([5.0, 9.0, 30.0, 12.5, 4.0])
    expected = stats.norm.isf(stats.t.sf(t, dof))
    np.testing.assert_allclose(significance.gaussian_sigma(t, dof), expected, atol=1e-9)
    assert 30 < significance.gaussian_sigma(np.array([1e6]), np.array([100.0]))[0] < 60


def test_noise_with_a_radial_trend_gets_gaussian_tails_and_fair_false_alarms():
    rng = np.random.default_rng(6)
    radius = polar_grid((81, 81))[0]
    sigmas, chances = [], []
    for _ in range(150):
        statistic = smooth_noise(rng) * radius**0.7
        noise, dof = significance.ring_noise(statistic, np.ones((81, 81), dtype=bool), 4.0)
        sigmas.append(significance.gaussian_sigma(statistic / noise, dof))
        chances.append(significance.false_alarm_chance(np.nanmax(sigmas[-1]), statistic / noise))
    sigmas = np.array(sigmas)
    for inner, outer in ((6, 10), (10, 20), (20, 40)):
        assert sigmas[:, (radius >= inner) & (radius < outer)].std() == pytest.approx(1, abs=0.05)
    tail = np.mean(np.abs(sigmas[np.isfinite(sigmas)]) > 3)
    assert 0.6 < tail / (2 * special.ndtr(-3)) < 1.3
    assert 0.12 < np.mean(np.array(chances) < 0.3) < 0.36


def test_a_noisy_sector_is_held_to_its_own_noise():
    rng = np.random.default_rng(7)
    radius, angle = polar_grid((121, 121))
    ratios = []
    for _ in range(10):
        statistic = smooth_noise(rng, 121) * np.where(angle < 60, 3, 1)
        noise = significance.ring_noise(statistic, np.isfinite(statistic), 4.0)[0]
        ratios.append((statistic / noise)[(np.abs(angle - 30) < 15) & (np.abs(radius - 45) < 10)])
    assert np.std(ratios) < 1.3  # against the whole ring's noise it would be 2


def test_sources_do_not_raise_the_robust_noise():
    statistic = smooth_noise(np.random.default_rng(8))
    for angle in (0, 120, 240):
        x, y = to_xy(20, angle, (81, 81))
        statistic += 100 * gaussian((81, 81), y, x, 2.5)
    noise = significance.robust_noise(statistic, np.isfinite(statistic), 4.0)
    assert noise[60, 40] == pytest.approx(1.1, abs=0.2)


def test_peaks_are_sorted_and_apart():
    image = np.zeros((20, 20))
    image[0] = np.nan
    image[1, 3], image[1, 5], image[10, 10], image[15, 4] = 7, 6, 9, 4.9
    assert significance.peaks(image, 5, 4).tolist() == [[10, 10], [1, 3]]
    assert significance.peaks(image, 10, 4).shape == (0, 2)
