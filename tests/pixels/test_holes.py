"""Dead pixels are filled with the light that a PSF would have there."""

import numpy as np
import pytest

from pynpoint_hsr.pixels.holes import HoleFiller, interpolate


@pytest.mark.parametrize("fwhm", [2.6, 4.0])
def test_a_hole_under_a_source_gets_most_of_its_light(fwhm):
    y, x = np.mgrid[-10:11, -10:11]
    source = np.exp(-4 * np.log(2) * ((x - 0.3) ** 2 + y**2) / fwhm**2)
    dead = np.zeros(source.shape, dtype=bool)
    dead[10, 10:12] = dead[9, 10] = True
    filled = HoleFiller(dead, fwhm)(np.where(dead, 0, source)[None])[0]
    assert filled[dead].sum() == pytest.approx(source[dead].sum(), rel=0.15)
    assert np.array_equal(filled[~dead], source[~dead])


def test_a_large_hole_and_one_in_a_corner_stay_within_their_surroundings():
    dead = np.zeros((21, 21), dtype=bool)
    dead[6:14, 6:14] = dead[0, :2] = True
    filled = HoleFiller(dead, 4.0)(np.where(dead, 0.0, 1.0)[None])[0]
    assert filled == pytest.approx(1, abs=0.15)


def test_the_fill_is_linear_and_keeps_a_background():
    random = np.random.default_rng(0)
    images, dead = random.normal(size=(2, 3, 21, 21)), random.random((21, 21)) < 0.1
    mixed = 2 * images[0] - images[1] + 7
    for own in images, mixed:
        interpolate(own, dead, ~dead)
    np.testing.assert_allclose(mixed, 2 * images[0] - images[1] + 7)
