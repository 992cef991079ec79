"""The warning of an off-centre star: where it is true, and with the right centre or none."""

import numpy as np
import pytest
from damage import shift, to_all_frames
from kinds import empty_night, with_source

from pynpoint_hsr import Dataset
from pynpoint_hsr.core.notices import recording
from pynpoint_hsr.frames.preparation import Preparation

from told import told

pytestmark = pytest.mark.filterwarnings("ignore::pynpoint_hsr.HSRWarning")


def off_centre(night):
    with recording() as notices:
        Preparation.of(Dataset(**night), {}).frames()
    return told(notices, "off_centre")


@pytest.mark.parametrize("kind", ["short", "references", "few", "lobed", "channels"])
@pytest.mark.parametrize(("dy", "dx"), [(1, 0), (-2, 3)])
def test_an_off_centre_star_is_named_and_no_wrong_centre(kind, dy, dx):
    night = empty_night(kind)
    to_all_frames(night, lambda frames: shift(frames, dy, dx))
    (notice,), middle = off_centre(night), night["cube"].shape[-1] // 2
    if notice.values:
        assert notice.values == pytest.approx({"x": middle + dx, "y": middle + dy}, abs=0.6)


@pytest.mark.parametrize("kind", ["short", "few"])
@pytest.mark.parametrize("magnitude", [0.5, 2])
def test_a_bright_binary_is_not_off_centre(kind, magnitude):
    assert not off_centre(with_source(empty_night(kind), 11, 140, magnitude))


def test_a_dark_hole_on_one_side_is_not_off_centre():
    night = empty_night("short")
    y, x = np.mgrid[-20:21, -20:21]
    night["cube"] *= 1 - 0.9 / (1 + np.exp(4 - x)) / (1 + np.exp(np.hypot(y, x) - 18))
    assert not off_centre(night)
