"""A large cosmic ray is replaced, and nothing that the sky or the weather does."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from kinds import empty_night, with_source

from pynpoint_hsr.pixels.transients import remove_transients


def remove(frames):
    return remove_transients(frames, np.arange(len(frames)), np.ones(frames.shape[1:], dtype=bool))


@given(st.integers(0, 3), st.integers(0, 16), st.integers(0, 56), st.integers(3, 5))
def test_a_hit_is_replaced_by_what_was_under_it(frame, y, x, size):
    clean = empty_night("lobed")["cube"] * np.array([1, 1, 4, 0.5])[:, None, None]
    frames = clean.copy()
    frames[frame, y : y + size, x : x + size] += 20 * clean[frame].max()
    assert remove(frames) == [frame]
    np.testing.assert_allclose(frames, clean, atol=0.1 * clean[frame].max())


@pytest.mark.parametrize("fluxes", [(1, 1, 1), (1, 30, 1), (0.05, 0.05, 1)])
def test_a_bright_companion_that_jumps_between_rolls_stays(fluxes):
    night = empty_night("lobed")
    night |= {"cube": night["cube"][:3], "parang": np.array([0.0, 70, 200])}
    clean = with_source(night, 20, 30, 0)["cube"] * np.array(fluxes)[:, None, None]
    frames = clean.copy()
    assert remove(frames) == []
    np.testing.assert_array_equal(frames, clean)
