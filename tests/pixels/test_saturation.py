"""Saturated values are missing, and hold no light of a source once they are filled."""

import numpy as np
import pytest
from kinds import KINDS, empty_night, night_of, with_source

from pynpoint_hsr.core.notices import recording
from pynpoint_hsr.pixels import bad_pixels, loading

from told import codes


def read(cube, binning=1):
    with recording() as said:
        return loading.read_frames(cube, 99, binning, 7), codes(said)


def binary(kind="short", share=0.5):
    """Return frames without and with a binary that outshines the speckles, and a full level."""
    night = empty_night(kind)
    cube = with_source(night, 14, 200, 0)["cube"]
    return night["cube"], cube, share * cube.max()


@pytest.mark.parametrize("streamed", [False, True])
@pytest.mark.parametrize("flagged", [False, True])
def test_a_core_that_moves_is_lost_and_filled_without_its_light(flagged, streamed, monkeypatch):
    monkeypatch.setattr(loading, "HELD_VALUES", 0)
    empty, cube, full = binary()
    given = np.where(cube > full, np.nan if flagged else full, cube)
    given[3] = 0
    raw, said = read(given, binning=2 if streamed else 1)
    assert (raw.window is not None) == streamed
    assert said == ["blank_frames", "saturated_pixels"]
    lost = (cube > full) & (given != 0)
    np.testing.assert_array_equal(raw.damage.lost, np.argwhere(lost))
    frames = np.concatenate(list(raw.blocks(np.arange(len(cube)))))
    assert np.abs(frames - empty)[lost].mean() < 0.05 * full
    np.testing.assert_array_equal(frames[given == cube], cube[given == cube])


def test_a_core_that_stays_is_masked():
    cube = empty_night("short")["cube"]
    full = np.quantile(cube, 0.98)
    raw, said = read(np.minimum(cube, full))
    assert {"saturated_pixels", "masked_pixels"} <= set(said)
    np.testing.assert_array_equal(raw.damage.dead, np.mean(cube >= full, axis=0) > 0.5)


def test_a_hot_pixel_above_the_full_level_does_not_hide_it():
    _, cube, full = binary()
    cube = np.minimum(cube, full)
    cube[:, 5, 5] = 9 * full
    assert read(cube)[0].damage.full == full


@pytest.mark.parametrize(("full", "dtype"), [(32767, np.int16), (65535, np.uint16)])
def test_a_single_full_count_is_saturated(full, dtype):
    cube = binary()[1].clip(0)
    raw, said = read((cube / cube.max() * full + 0.1).astype(dtype))
    assert "saturated_pixels" in said
    assert np.unravel_index(cube.argmax(), cube.shape) in map(tuple, raw.damage.lost)


def test_a_patch_is_lost_but_not_saturated_and_a_lone_value_is_interpolated():
    cube = empty_night("short")["cube"]
    cube[5, 18:22, 18:22] = cube[9, 30, 30] = np.nan
    raw, said = read(cube)
    assert said == ["missing_values"]
    assert raw.damage.lost.tolist() == [[5, y, x] for y in range(18, 22) for x in range(18, 22)]


def test_the_pixels_that_lose_most_are_masked_if_the_list_grows_too_long(monkeypatch):
    monkeypatch.setattr(bad_pixels, "_MOST_LOST_VALUES", 50)
    cube = empty_night("short")["cube"]
    cube[:10, 4:8, 4:8] = cube[20, 30:33, 30:33] = np.nan
    damage = read(cube)[0].damage
    assert (len(damage.lost), damage.dead.sum()) == (9, 16)


def unsaturated():
    random, radius = np.random.default_rng(0), np.hypot(*np.indices((40, 40)) - 19.5)
    fading = np.linspace(1, 2, 12)[:, None, None]
    yield from (night_of(kind)["cube"] for kind in KINDS if kind != "channels")
    yield from (fading * np.exp(-((radius - ring) ** 2) / 8) for ring in (0, 1.6, 5, 9))
    yield from (np.rint(random.normal(9, noise, (300, 40, 40))) for noise in (0.2, 0.3, 0.5, 2))
    for where in np.s_[:, 8, 8], np.s_[:, 8:10, 8:11], np.s_[4, 8:11, 8:11]:
        cube = empty_night("short")["cube"]
        cube[where] = 65535
        yield cube


def test_peaks_whole_counts_stuck_pixels_and_cosmic_rays_are_not_saturated():
    assert [k for k, cube in enumerate(unsaturated()) if "saturated_pixels" in read(cube)[1]] == []


def test_a_core_that_one_of_two_rolls_loses_keeps_its_pixels_in_the_other():
    cube = empty_night("few")["cube"]
    other = cube[1].copy()
    cube[0, 8:11, 8:11] = np.nan
    raw = read(cube)[0]
    assert (len(raw.damage.lost), raw.damage.dead.sum()) == (9, 0)
    np.testing.assert_array_equal(raw.cube[1], other)
