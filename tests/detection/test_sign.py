"""Angles of the wrong sign, and axes in the wrong order, on every kind of data."""

import numpy as np
import pytest
from damage import to_all_frames
from kinds import KINDS, empty_night, night_of, with_source

from pynpoint_hsr.core.geometry import crop_to

from scenes import gaussian, search_night, slow_except
from told import told

pytestmark = pytest.mark.filterwarnings("ignore::pynpoint_hsr.HSRWarning")


def names_the_sign(night, **keywords):
    return bool(told(search_night(night, **keywords), "angle_sign"))


@pytest.mark.parametrize("kind", slow_except(KINDS, "short", "references", "few"))
def test_negated_angles_are_named_without_a_null_check(kind):
    night = night_of(kind)
    assert names_the_sign(night | {"parang": -night["parang"]})


@pytest.mark.parametrize(
    ("kind", "mirror"), [("short", lambda c: c[..., ::-1]), ("few", lambda c: c.swapaxes(-1, -2))]
)
def test_mirrored_frames_are_named(kind, mirror):
    night = night_of(kind)
    to_all_frames(night, mirror)
    assert names_the_sign(night)


def test_extra_rot_does_not_hide_it():
    night = night_of("references")
    assert names_the_sign(night | {"parang": 100 - night["parang"]}, extra_rot=77.0)


@pytest.mark.parametrize("kind", ["short", "few"])
def test_a_night_without_planets_cannot_tell(kind):
    night = empty_night(kind)
    assert not names_the_sign(night | {"parang": -night["parang"]})


@pytest.mark.parametrize(("size", "named"), [(49, True), (301, False)])
def test_a_peak_that_a_wide_field_has_by_chance_does_not_doubt_the_sign(size, named):
    noise = np.random.default_rng(1).standard_normal((24, 301, 301))
    cube, parang = crop_to(noise, (size, size)), np.linspace(0, 60, 24)
    psf = gaussian((15, 15), 7, 7, 2.5)
    night = with_source(
        {"cube": cube, "parang": -parang, "psf": psf, "wavelengths": None}, 16, 60, 0.5
    )
    (peak,) = search_night(night, flux_map=False).candidates
    assert (peak.false_alarm < 0.005) == named
    assert names_the_sign(night | {"parang": parang}, flux_map=False) == named


def test_frames_that_come_last_are_refused_even_if_their_number_fits():
    night = empty_night("long")
    cube, parang = np.moveaxis(night["cube"][:41], 0, -1), np.linspace(0, 60, 41)
    with pytest.raises(ValueError, match=r"axes look swapped.*moveaxis\(cube, 2, 0\)"):
        search_night(night | {"cube": cube, "parang": parang})
