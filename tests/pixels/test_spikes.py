"""Cosmic rays are replaced, and no light that the PSF can make."""

import numpy as np
import pytest
from scipy import special

from pynpoint_hsr.pixels.spikes import without_hits, without_spikes

EVERYWHERE = np.ones((61, 61), dtype=bool)


def crowded(fwhm, count, n_frames=12):
    """Return frames of stars of up to 30,000 times the noise, each with stars of its own."""
    random, (y, x) = np.random.default_rng(0), np.indices(EVERYWHERE.shape)
    frames = random.normal(100, 3, (n_frames, *y.shape))
    for frame in frames:
        for row, column in random.uniform(0, 60, (count, 2)):
            phase = np.hypot(y - row, x - column) * 3.2327 / fwhm
            frame += 10 ** random.uniform(1, 5) * (2 * special.j1(phase) / phase) ** 2
    return frames


@pytest.mark.parametrize("count", [1, 20])
@pytest.mark.parametrize("fwhm", [1.8, 2, 2.4, 3, 4])
def test_stars_are_not_clipped(fwhm, count):
    frames = crowded(fwhm, count)
    np.testing.assert_array_equal(without_hits(frames), frames)
    np.testing.assert_array_equal(without_hits(frames, fwhm), frames)
    np.testing.assert_array_equal(without_spikes(frames, fwhm, EVERYWHERE), frames)


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("size", [(1, 1), (2, 2), (1, 7)])
@pytest.mark.parametrize("fwhm", [2, 4])
def test_a_ray_is_replaced_and_nothing_else(fwhm, size, sign):
    clean = crowded(fwhm, 0)
    frames = clean.copy()
    frames[3, 20 : 20 + size[0], 30 : 30 + size[1]] += sign * 300
    for result in without_hits(frames, fwhm), without_spikes(frames, fwhm, EVERYWHERE):
        np.testing.assert_array_equal(result != frames, clean != frames)
        np.testing.assert_allclose(result, clean, atol=20)
