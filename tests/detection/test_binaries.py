"""Companions that outshine the speckles and move little, which a noise model takes for noise."""

import numpy as np
import pytest
from damage import move
from hypothesis import example, given, settings
from hypothesis import strategies as st
from kinds import KINDS, empty_night, night_of, trusted, with_source
from scipy import ndimage

from pynpoint_hsr import Execution, measure_photometry
from pynpoint_hsr.core.notices import recording
from pynpoint_hsr.dataset.dataset import Dataset
from pynpoint_hsr.detection.ridges import warn_of_extended_light
from pynpoint_hsr.frames.preparation import Preparation
from pynpoint_hsr.noise.interface import Focus
from pynpoint_hsr.search.start import start_search

from scenes import ONE_CORE, assert_found, gaussian, pixel_of, search_night
from told import told

pytestmark = pytest.mark.filterwarnings("ignore::pynpoint_hsr.HSRWarning")


def turning(night, degrees):
    return night | {"parang": 20 + night["parang"] * degrees / np.ptp(night["parang"])}


@settings(max_examples=4)
@given(
    st.sampled_from(list(KINDS)),
    st.floats(14, 30),
    st.tuples(st.floats(11, 16), st.floats(0, 359), st.floats(0.5, 4)),
)
@example("short", 14, (12, 200, 1.0))
@example("long", 15, (14, 310, 2.0))
def test_a_binary_is_found_and_measured(kind, rotation, binary):
    found = search_night(with_source(turning(empty_night(kind), rotation), *binary))
    first = trusted(found)[0]
    assert (first.y, first.x) == pytest.approx(pixel_of(found.sigma.shape, *binary[:2]), abs=0.2)
    assert first.contrast == pytest.approx(binary[2], abs=0.05)
    assert first.sigma > 10
    assert not told(found, "off_centre")


def test_a_planet_is_found_beside_two_bright_companions():
    binaries = [(15, 180, 1.0), (10, 290, 2.5)]
    night = turning(empty_night("short"), 25)
    for source in (*binaries, planet := (14, 60, 6.0)):
        night = with_source(night, *source)
    found = search_night(night)
    by_flux = sorted(found.candidates, key=lambda c: c.contrast)
    np.testing.assert_allclose([c.contrast for c in by_flux], [1.0, 2.5, planet[2]], atol=0.15)


def test_photometry_of_a_binary_in_a_few_frames():
    night = turning(empty_night("short"), 100)
    night = with_source(night | {name: night[name][:6] for name in ("cube", "parang")}, 13, 200, 1)
    found = measure_photometry(**night, positions=[(13.5, 202)], n_injections=3, execution=ONE_CORE)
    assert found.table[0, 2:5] == pytest.approx((13, 200, 1), abs=0.1)


@pytest.mark.parametrize("count", [4, 7])
def test_a_binary_whose_flux_flickers_is_not_taken_for_a_noisy_place(count):
    night = turning(empty_night("short"), 140)
    night |= {name: night[name][:count] for name in ("cube", "parang")}
    light = with_source(night, 13, 200, 1.0)["cube"] - night["cube"]
    night["cube"] += light * (1 + 0.02 * (-1) ** np.arange(count))[:, None, None]
    assert search_night(night).candidates[0].contrast == pytest.approx(1.0, abs=0.05)


def test_a_bright_galaxy_is_not_taken_for_a_binary():
    found = search_night(with_source(empty_night("references"), 14, 200, 2.5, width=4))
    assert [candidate.verdict for candidate in found.candidates] == ["extended"]


def test_the_alignment_does_not_follow_a_slow_companion_behind_a_coronagraph():
    rng, shape = np.random.default_rng(0), (57, 57)
    field = ndimage.gaussian_filter(rng.normal(size=shape), 1.5)
    field = (field + field[::-1, ::-1]) / field.std() * (gaussian(shape, 28, 28, 25) + 0.1)
    speckles = (field + ndimage.gaussian_filter(rng.normal(size=(18, *shape)), (0, 1.5, 1.5))) ** 2
    parang = 20 + np.linspace(-4, 4, len(speckles))
    rows, columns = pixel_of(shape, 10, 110 - parang)
    frames = speckles + [
        40 * gaussian(shape, *place, 4) for place in zip(rows, columns, strict=True)
    ]
    star = Preparation.of(Dataset(frames, parang, gaussian((25, 25), 12, 12, 4)), {}).frames().star
    assert abs(np.polyfit(rows, star[:, 1], 1)[0]) < 0.05


def test_a_binary_in_real_frames_that_jitter(betapic):
    night = {"cube": betapic.empty[:, 19:-19, 19:-19], "parang": betapic.parang}
    night |= {"psf": betapic.psf * betapic.psf_scaling, "wavelengths": None}
    night = with_source(night, *(binary := (9, 60, 2.0)))
    move(night, np.random.default_rng(1).normal(0, 0.7, (61, 2)))
    assert_found(search_night(night), [binary], 0.3, 0.15)


@pytest.mark.parametrize("angle", [160, 260])
def test_a_close_triple_in_real_frames(betapic, angle):
    night = {"cube": betapic.empty[:, 19:-19, 19:-19], "parang": betapic.parang}
    night |= {"psf": betapic.psf * betapic.psf_scaling, "wavelengths": None}
    sources = [(19, angle, 2.0), (19, angle + 37, 5.0), (15, (angle + 170) % 360, 7.0)]
    for source in sources:
        night = with_source(night, *source)
    assert_found(search_night(night), sources, 0.3, 0.15)


@pytest.mark.filterwarnings("error")
def test_a_binary_whose_rings_cover_the_field_leaves_no_ridge_to_warn_of():
    statistic = np.random.default_rng(0).normal(size=(41, 41))
    with recording() as notices:
        warn_of_extended_light(statistic, np.full(statistic.shape, 100.0), 4.0, 1.0)
    assert notices == []


def test_a_pass_like_another_gives_the_same_for_the_same_images():
    """A bright source's σ is extrapolated from the difference of two such passes."""
    night = night_of("short")
    search = start_search(Preparation.of(Dataset(**night), {}).for_search(), Execution(cpus=1))
    images = search.images.copy()
    images[:, 2:5, 18:21] += 300 * np.linspace(-1, 1, 36)[:, None, None]  # too bright to compress
    first, near = search.match(images), Focus(np.hypot(*(np.indices(search.paths.shape) - 26)))
    again = search.match(images, focus=near, like=first.filtered)
    np.testing.assert_allclose(again.images, first.images, atol=1e-3 * first.images.std())
