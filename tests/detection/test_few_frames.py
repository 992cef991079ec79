"""In few frames a speckle can pass 5σ. It is named, and a planet above that level is not."""

from contextlib import contextmanager
from dataclasses import replace

import pytest
from kinds import empty_night, night_of, with_source

from pynpoint_hsr import simulate_sequence
from pynpoint_hsr.detection.few_frames import warn_of_speckles
from pynpoint_hsr.search.start import start_search

from scenes import ONE_CORE, preparation, search, search_night
from told import gives, told


@contextmanager
def speckles(*numbers):
    with gives("could_be_speckles") as notices:
        yield
    assert told(notices, "could_be_speckles")[0].values == {"candidates": list(numbers)}


def test_a_still_pair_of_speckles_is_named_however_bright():
    with speckles(1, 2):
        result = search(simulate_sequence(2, 49, rotation=0.0, n_reference=4, seed=868))
    assert result.candidates[1].sigma > 7


def test_a_pair_is_named_without_references():
    with speckles(1, 2):
        search(simulate_sequence(10, 49, rotation=12.0, fwhm=2.6, seed=2160))


def test_a_faint_pair_is_named_in_many_frames_too():
    data = simulate_sequence(40, 49, planets=[(0.4, 60, 7), (0.4, 240, 7)])
    faint = [replace(candidate, sigma=7.0) for candidate in search(data).candidates]
    started = start_search(preparation(data).for_search(), ONE_CORE)
    with speckles(1, 2):
        warn_of_speckles(faint, data.pixscale, started)


def test_a_lone_speckle_is_named_where_a_planet_would_move_and_the_planet_is_not():
    with speckles(2):
        result = search_night(night_of("few", 2043))
    assert result.candidates[0].separation == pytest.approx(16, abs=0.3)


def test_two_bright_planets_opposite_each_other_are_not_named():
    result = search_night(with_source(with_source(empty_night("few"), 16, 60, 6), 16, 240, 6))
    assert len(result.candidates) == 2
    assert result.notices == ()
