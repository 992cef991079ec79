"""A planet on dead or masked pixels keeps its place and its flux."""

import numpy as np
import pytest
from kinds import KINDS, night_of

from pynpoint_hsr import measure_photometry

from scenes import ONE_CORE, assert_found, pixel_of, search_night

pytestmark = pytest.mark.filterwarnings("ignore::pynpoint_hsr.HSRWarning")


def with_hole(kind, seed, side):
    """Return a night with most pixels of a square missing, on the planet's path."""
    night, random = night_of(kind, seed % 4), np.random.default_rng(seed)
    hole = np.zeros(night["cube"].shape[1:], dtype=bool)
    middle = pixel_of(hole.shape, *KINDS[kind][1][:2]) + random.uniform(-1.5, 1.5, 2)
    y, x = np.rint(middle - (side - 1) / 2).astype(int)
    hole[y : y + side, x : x + side] = random.random((side, side)) < 0.7
    for name in ("cube", "reference"):
        if night[name] is not None:
            night[name][:, hole] = np.nan
    return night


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(
    ("kind", "side"), [("few", 3), ("lobed", 3), ("short", 5), ("references", 4)]
)
def test_the_search_allows_for_a_cluster_of_dead_pixels(kind, side, seed):
    found = search_night(with_hole(kind, seed, side), threshold=6)  # One night has a 5σ speckle.
    assert_found(found, [KINDS[kind][1]], pixels=0.3, magnitudes=0.07)
    assert found.candidates[0].verdict == "point source"


def test_photometry_allows_for_an_interpolated_pixel_under_the_core():
    night, (separation, angle, contrast) = night_of("few"), KINDS["few"][1]
    for turn in night["parang"]:
        y, x = np.rint(pixel_of((49, 49), separation, angle - turn)).astype(int)
        night["cube"][:, y, x] = night["reference"][:, y, x] = np.nan
    measured = measure_photometry(
        **night, positions=[(separation, angle)], n_injections=3, execution=ONE_CORE
    )
    assert measured.table[0, 4] == pytest.approx(contrast, abs=0.04)


@pytest.mark.parametrize("side", [2, 6])
def test_a_cosmic_ray_beside_a_hole_is_still_removed(side):
    night = night_of("few")
    night["cube"][:, 10 : 10 + side, 32 : 32 + side] = np.nan
    night["cube"][0, 10, 31] = 1e4
    found = search_night(night)
    assert_found(found, [KINDS["few"][1]])
    assert not found.rejected
