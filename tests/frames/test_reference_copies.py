"""References that are not independent of the target."""

import numpy as np
import pytest
from damage import damaged, shift
from kinds import KINDS, empty_night, night_of, with_source
from scipy import ndimage

from pynpoint_hsr.frames.reference_copies import copied_frames
from pynpoint_hsr.pixels.loading import read_frames

from scenes import assert_found, search_night
from told import codes, told

pytestmark = pytest.mark.filterwarnings("ignore::pynpoint_hsr.HSRWarning")


@pytest.mark.parametrize(
    ("kind", "frames", "scale", "offset"),
    [("few", np.s_[:], 1, 0), ("few", np.s_[1:], 0.3, 40), ("references", np.s_[10:20], 1.3, 0)],
)
def test_the_targets_frames_are_left_out_at_any_scale(kind, frames, scale, offset):
    night = night_of(kind)
    copies = (scale * night["cube"][frames] + offset).astype(np.float32)
    found = search_night(night | {"reference": np.concatenate([night["reference"], copies])})
    assert codes(found) == ["reference_copies"]
    assert found.references[:, 2].tolist() == [1] * len(night["reference"]) + [0] * len(copies)
    np.testing.assert_allclose(found.sigma, search_night(night).sigma, atol=0.05)


PROCESSED = {
    "shifted": lambda cube: shift(cube[:10], 0.3, -0.2),
    "shifted linearly": lambda cube: ndimage.shift(cube[:10], (0, -1.2, 0.5), None, 1, "nearest"),
    "binned": lambda cube: cube.reshape(-1, 2, *cube.shape[1:]).mean(axis=1),
    "averaged": lambda cube: cube.mean(axis=0, keepdims=True),
}


@pytest.mark.parametrize("kind", ["few", "references"])
@pytest.mark.parametrize("how", PROCESSED)
def test_frames_that_are_made_from_the_targets_are_left_out(kind, how):
    night = night_of(kind)
    copies = PROCESSED[how](night["cube"])
    night["cube"][0, 12, 30] = 1e5  # a cosmic ray, which the library's pipeline took out
    found = search_night(night | {"reference": [night["reference"], copies]})
    assert found.references[:, 2].tolist() == [1] * len(night["reference"]) + [0] * len(copies)
    assert_found(found, [KINDS[kind][1]], magnitudes=0.1)


@pytest.mark.parametrize("kind", ["few", "references", "lobed"])
@pytest.mark.parametrize("bad", ["hot pixels", "hot cluster", "dead patch", "jitter"])
def test_a_copy_is_left_out_though_the_star_moves_or_its_shift_has_smeared_bad_pixels(kind, bad):
    night, _ = damaged(night_of(kind), kind, [bad], seed=3)
    copies = shift(np.nan_to_num(night["cube"][:4]), 0.45, -0.3)
    target, *stars = (
        read_frames(c, 99, 1, 99) for c in (night["cube"], night["reference"], copies)
    )
    independent, copied = copied_frames(stars, target, KINDS[kind][0].get("fwhm", 4))
    assert copied.all()
    assert not independent.any()


@pytest.mark.parametrize("count", [2, 30])
@pytest.mark.parametrize("masked", [0, 32])
def test_photon_noise_alone_tells_a_copy_from_a_far_deeper_frame_of_the_same_pattern(count, masked):
    rng, radius = np.random.default_rng(0), np.hypot(*np.mgrid[-50:51, -50:51])
    pattern = 1e4 * np.exp(5 * ndimage.gaussian_filter(rng.normal(size=radius.shape), 2))
    frames = rng.normal(pattern, np.sqrt(pattern), (count, *pattern.shape))
    others = [shift(frames[:1], 0.3, 0.3), rng.normal(pattern, 0.01 * np.sqrt(pattern))[None]]
    cubes = (np.where(radius < masked, np.nan, own) for own in (frames, np.concatenate(others)))
    target, star = (read_frames(cube, 99, 1, 99) for cube in cubes)
    assert copied_frames([star], target, 4.0)[0].tolist() == [True, False]


@pytest.mark.parametrize("count", [1, 2])
def test_a_detectors_pattern_far_above_the_noise_makes_no_copies(count):
    night = night_of("few")
    flat = np.random.default_rng(0).normal(1, 0.2, night["cube"].shape[1:])
    cube, reference = (flat * (night[name] + 3e3) for name in ("cube", "reference"))
    own = {"cube": cube[:count], "parang": night["parang"][:count], "reference": reference}
    assert not told(search_night(night | own), "reference_copies")


@pytest.mark.parametrize("kind", ["few", "references"])
def test_nor_does_that_pattern_if_the_flux_changes(kind):
    night = night_of(kind)
    flat = np.random.default_rng(0).normal(1, 0.2, night["cube"].shape[1:])
    cube, reference = (flat * (night[name] + 3e3) for name in ("cube", "reference"))
    cube *= np.linspace(1, 1.3, len(cube))[:, None, None]
    target, star = (read_frames(own, 99, 1, 99) for own in (cube, reference))
    assert not copied_frames([star], target, KINDS[kind][0].get("fwhm", 4))[0].any()


def test_real_frames_are_no_copies_of_their_neighbours_though_their_detail_correlates(betapic):
    cubes = betapic.cube[::2], betapic.cube[1::2], shift(betapic.cube[:8:2], 0.3, 0.4)
    target, *stars = (read_frames(own, 99, 1, 99) for own in cubes)
    independent, copied = copied_frames(stars, target, 4.7)
    assert copied.all()
    assert not independent.any()


def test_a_whole_star_of_copies_beside_another_is_left_out():
    night = night_of("few")
    found = search_night(night | {"reference": [2 * night["cube"], night["reference"]]})
    assert [one.about for one in told(found, "reference_copies")] == ["Reference 1"]
    assert_found(found, [KINDS["few"][1]], magnitudes=0.1)


def test_nothing_but_copies_is_refused():
    night = night_of("references")
    with pytest.raises(ValueError, match="target's own frames"):
        search_night(night | {"reference": 1.3 * night["cube"][::-2]})


@pytest.mark.parametrize("turn", [0, 25], ids=["another night", "another roll"])
def test_the_same_star_again_gives_the_right_planet_or_is_named(turn):
    night, planet = night_of("references"), KINDS["references"][1]
    frames, angles = night["reference"] / 1.4, night["parang"][::2][:12] + turn
    same = with_source(night | {"cube": frames[:12], "parang": angles}, *planet)["cube"]
    found = search_night(night | {"reference": [frames[12:], same]})
    if not told(found, "source_in_reference"):
        assert_found(found, [planet], 0.4, 0.15)


def test_a_planet_that_the_same_star_keeps_under_the_threshold_is_named():
    night = with_source(empty_night("references"), *(planet := (14, 60, 8.5)))
    assert search_night(night).candidates
    frames, angles = night["reference"] / 1.4, np.linspace(*night["parang"][[0, -1]], 12)
    same = with_source(night | {"cube": frames[1::2], "parang": angles}, *planet)["cube"]
    found = search_night(night | {"reference": [frames[::2], same]})
    assert not found.candidates
    assert [one.values["reference"] for one in told(found, "source_in_reference")] == [2]


def test_a_library_of_clean_stars_has_no_light_of_its_own():
    night = night_of("references")
    assert search_night(night | {"reference": np.split(night["reference"], 12)}).notices == ()
