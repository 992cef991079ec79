"""Frames in any order give the result of frames in the order of time."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pynpoint_hsr import detect_planets, measure_photometry, run_stage1, run_stage2
from pynpoint_hsr.core.order import bin_by_angle, unwrap

from scenes import ONE_CORE, fit_source, scene

ORDERS = {
    "by dither position": np.argsort(np.arange(48) // 4 % 3, kind="stable"),
    "shuffled": np.random.default_rng(0).permutation(48),
    "two nights": np.r_[0:48:2, 1:48:2],
}


@given(st.floats(-400, 400), st.floats(20, 300), st.integers(0, 1000))
def test_wrapped_angles_in_any_order_run_on(start, rotation, seed):
    true = np.random.default_rng(seed).permutation(start + np.linspace(0, rotation, 40))
    offset = unwrap((true + 180) % 360 - 180) - true
    np.testing.assert_allclose(offset, 360 * np.round(offset[0] / 360), atol=1e-9)


def test_no_bin_spans_a_gap():
    parang = np.r_[np.linspace(0, 10, 22), np.linspace(50, 60, 21)]
    bins = bin_by_angle(parang, 4, 20.0)
    assert np.bincount(bins).tolist() == [4] * 5 + [2] + [4] * 5 + [1]


@pytest.mark.parametrize("binning", [1, 3])
@pytest.mark.parametrize("order", ORDERS)
@pytest.mark.slow
def test_every_method_keeps_the_planet(order, binning):
    data = scene()

    def fluxes(frames):
        arrays = data.cube[frames], data.parang[frames] + 180, data.psf
        shared = {"binning": binning, "roi": (8, 18), "execution": ONE_CORE}
        stage1 = run_stage1(*arrays, solver="fast", n_signal_times=12, **shared)
        assert np.all(np.diff(stage1.parang[stage1.signal_times]) > 0)
        estimate = run_stage2(stage1, positions=[(13, 60)], extra_rot=180).estimate
        shared |= {"extra_rot": 180, "psf_scaling": data.psf_scaling}
        (found,) = detect_planets(*arrays, null_check=False, **shared).candidates
        measured = measure_photometry(*arrays, [(13, 60)], n_injections=3, **shared)
        return [fit_source(estimate, 13, 60)[0], found.sigma, found.contrast, *measured.contrast]

    np.testing.assert_allclose(fluxes(ORDERS[order]), fluxes(slice(None)), rtol=0.03)
