"""A curve's separations: any list, or by default those that follow the limit from the star on."""

import astropy.units as u
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from kinds import empty_night, with_source

from pynpoint_hsr import Dataset, compute_contrast_curve, detect_planets
from pynpoint_hsr.core.geometry import polar_grid
from pynpoint_hsr.limits.separations import choose_radii, given_separations

from scenes import ONE_CORE, search_night


@pytest.mark.parametrize(
    ("given_as", "expected"),
    [
        (0.3, [0.3]),
        ([0.5, 0.2], [0.2, 0.5]),
        ((0.2, 0.3, 0.9), [0.2, 0.3, 0.9]),
        (np.array([0.4, 0.1, 0.2, 0.2]), [0.1, 0.2, 0.4]),
        ([200, 300] * u.mas, [0.2, 0.3]),
        ([10, 20] * u.pix, [0.2, 0.4]),
        ((0.2, 0.5, 0.1), [0.2, 0.3, 0.4]),
        ((0.3, 0.31, 5), [0.3]),
    ],
)
def test_a_list_or_a_range(given_as, expected):
    assert given_separations(given_as, (0, 50), 0.02) == pytest.approx(expected)


def test_a_list_of_three_that_leaves_the_region_is_not_taken_for_a_range():
    with pytest.raises(ValueError, match="Give separations inside it"):
        given_separations([0.1, 0.5, 1.2], (0, 50), 0.02)


@given(st.floats(0.5, 4), st.floats(3, 30), st.floats(40, 400))
def test_lines_between_the_separations_follow_a_halo_behind_a_mask(power, mask, outer):
    radii = np.arange(3, outer, 0.25)
    limits = -2.5 * np.log10(
        (radii**-power + 30**-power) / (1 - 0.99 * np.exp(-((radii / mask) ** 2)))
    )
    chosen = choose_radii(radii, limits, fwhm=2.0)
    assert (chosen[0], chosen[-1]) == (radii[0], radii[-1])
    assert len(chosen) <= 10 + np.ptp(limits) / 0.75
    line = np.interp(radii, chosen, np.interp(chosen, radii, limits))
    assert np.abs(line - limits).max() < 0.15


def test_the_default_curve_starts_with_the_search_and_follows_the_edge_of_a_mask():
    mask = [(0, 0.05), (9, 0.05), (11, 0.9), (20, 1)]
    data = Dataset(**empty_night("short"), transmission=mask)
    curve = compute_contrast_curve(data, execution=ONE_CORE)
    sigma = detect_planets(data, null_check=False, execution=ONE_CORE).sigma
    tested = polar_grid(sigma.shape)[0][np.isfinite(sigma)]
    assert curve.separation[[0, -1]] == pytest.approx([tested.min(), 41 / 2], abs=1)
    assert curve.notices == ()
    between = compute_contrast_curve(data, [7.5, 9.3, 10.2, 12.5], execution=ONE_CORE)
    drawn = np.interp(between.separation, curve.separation, curve.contrast)
    assert drawn == pytest.approx(between.contrast, abs=0.3)


@pytest.mark.filterwarnings("ignore::pynpoint_hsr.HSRWarning")
def test_the_limit_on_the_first_ring_is_that_of_whole_searches():
    night = empty_night("short")
    curve = compute_contrast_curve(
        **night, separation=[3.1], angle=(0, 360, 120), execution=ONE_CORE
    )
    for angle, limit in zip(curve.angle, curve.limits[0], strict=True):
        brighter, fainter = (
            np.nanmax(search_night(with_source(night, 3.1, angle, limit + step)).sigma)
            for step in (-0.5, 0.5)
        )
        assert fainter < 5 < brighter


def test_the_default_curve_starts_where_a_table_does():
    data = Dataset(**empty_night("short"), transmission=[(15, 0.5), (20, 1)])
    assert compute_contrast_curve(data, method="pca", execution=ONE_CORE).separation[0] == 15


def test_six_planets_give_the_mean_of_the_whole_ring():
    data, rings = Dataset(**empty_night("short", 1)), [8, 11, 14, 17]
    few, many = (
        compute_contrast_curve(data, rings, angle=angle, execution=ONE_CORE)
        for angle in (None, (0, 360, 15))
    )
    assert few.contrast == pytest.approx(many.contrast, abs=0.08)
    assert np.std(few.contrast - many.contrast) < np.std(few.limits.mean(axis=1) - many.contrast)
