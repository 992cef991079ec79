"""Hot pixels are found however they touch, and a sharp star is not taken for them."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special

from pynpoint_hsr.pixels.bad_pixels import find_damage


def dead_pixels(image, fwhm=None):
    frames = image + np.random.default_rng(0).normal(100, 3, (12, *image.shape))
    return find_damage(lambda numbers: iter([frames[numbers]]), np.arange(12), fwhm).dead


@pytest.mark.parametrize(
    "cluster",
    [[[1, 1]], [[1, 0], [0, 0.3]], [[1, 0.5, 1]], [[1, 1], [0.5, 0]], [[1, 0.8], [0.5, 1]]],
)
def test_hot_pixels_that_touch_are_all_found(cluster):
    image = np.zeros((15, 15))
    image[6 : 6 + len(cluster), 6 : 6 + len(cluster[0])] = 5000 * np.array(cluster)
    np.testing.assert_array_equal(dead_pixels(image), image > 0)


def test_a_faint_cluster_on_a_slope_is_found_where_no_star_is_as_sharp():
    slope, cluster = 100.0 * np.indices((15, 15))[0], np.zeros((15, 15))
    cluster[6:8, 6:8] = 3000
    np.testing.assert_array_equal(dead_pixels(slope + cluster, fwhm=2.6), cluster > 0)
    assert not dead_pixels(slope + cluster, fwhm=1.5).any()
    cluster[7, 7] = 1700  # too faint to be found alone
    np.testing.assert_array_equal(dead_pixels(slope + cluster, fwhm=2.6), cluster > 0)


@settings(max_examples=200)
@given(st.floats(1.42, 3), st.floats(0, 0.5), st.floats(0, 0.5))
def test_an_undersampled_star_is_not_hot(fwhm, dy, dx):
    y, x = np.mgrid[-7:8, -7:8]
    star = 1e6 * 0.5 ** (4 * ((y - dy) ** 2 + (x - dx) ** 2) / fwhm**2)
    assert not dead_pixels(star).any()
    assert not dead_pixels(star, fwhm).any()


@settings(max_examples=200)
@given(st.floats(2, 3), st.floats(0, 0.5), st.floats(0, 0.5))
def test_a_star_with_dark_rings_is_not_hot(fwhm, dy, dx):
    y, x = np.mgrid[-7:8, -7:8]
    phase = np.maximum(np.hypot(y - dy, x - dx), 1e-9) * 3.2327 / fwhm
    assert not dead_pixels(1e6 * (2 * special.j1(phase) / phase) ** 2, fwhm).any()
