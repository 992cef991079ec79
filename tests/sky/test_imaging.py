"""The forward model draws what scipy draws, step by step through each exposure."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from skies import Night

from pynpoint_hsr.psf.template import Template
from pynpoint_hsr.sky.imaging import Imaging, longest_turns
from pynpoint_hsr.sky.mask import mask_of
from pynpoint_hsr.sky.source import Source

from scenes import gaussian

SHAPE, PSF, PARANG = (45, 45), gaussian((25, 25), 12, 12, 4.0), np.linspace(20, 70, 6)
places = st.tuples(st.floats(5, 26), st.floats(0, 360))


def imaging(smear):
    return Imaging.of(PARANG, smear, Template.from_image(PSF, 4.0), 1.0, SHAPE)


def by_scipy(place, **effects):
    return Night(np.zeros((6, *SHAPE)), PARANG, PSF, None, **effects).light(*place, 0.0)


@given(places, st.floats(0, 10))
def test_a_stated_smear_is_the_mean_over_the_exposure(place, turn):
    ours = imaging(np.full(6, turn)).render([Source(*place, 1.0)])[0]
    np.testing.assert_allclose(ours, by_scipy(place, turn=turn), atol=0.01)


@pytest.mark.parametrize("share", [0, 0.25, 1])
def test_an_unknown_smear_is_the_sources_share_of_the_variance_between_angles(share):
    ours = imaging(None).render([Source(18, 40, 1.0, smear=share)])[0]
    np.testing.assert_allclose(ours, by_scipy((18, 40), turn=10 * share**0.5), atol=0.01)


@given(places)
def test_a_map_dims_a_source_where_it_lies_in_each_frame(place):
    shares = 0.3 + 0.7 * np.abs(np.sin(np.indices(SHAPE)[1] / 9))
    mask = mask_of(shares, SHAPE, PARANG, 1.0)
    behind = Source(*place, float(mask.on_sky(*place)))
    ours = replace(imaging(np.zeros(6)), mask=mask).render([behind])[0]
    np.testing.assert_allclose(ours, by_scipy(place, mask=shares), atol=0.005)


def test_a_stack_shows_the_mean_of_its_frames_each_at_its_strehl_ratio():
    ratios, source = np.array([1, 0.6, 0.9, 0.5, 1, 1]), Source(9, 100, 1.0)
    frames = replace(imaging(np.zeros(6)), weights=ratios)
    expected = (by_scipy(source[:2]).T * ratios).T.reshape(3, 2, *SHAPE).mean(axis=1)
    stacks = frames.averaged(np.arange(6) // 2)
    np.testing.assert_allclose(stacks.render([source])[0], expected, atol=0.01)


def test_a_pause_is_no_smear_and_rolls_have_none():
    np.testing.assert_allclose(longest_turns(np.array([0, 1, 2, 30, 31, 32.0])), 1)
    np.testing.assert_array_equal(longest_turns(np.array([0, 0, 10, 10.0])), 0)
