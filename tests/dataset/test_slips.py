"""A slip of unit or of the centre is named, once, and a binary is taken for neither."""

import numpy as np
import pytest

from pynpoint_hsr import compute_contrast_curve, detect_planets, inject_planet

from scenes import scene
from told import doubts, gives

PLANET = (12 * 0.027, 60.0, 6.0)


def night(planets=(PLANET,), rotation=80.0):
    return scene(36, 41, planets=planets, seed=1, rotation=rotation)


@pytest.mark.parametrize(
    ("contrast", "separation", "rotation"),
    [(1, 12, 80.0), (2, 8, 80.0), (3, 16, 30.0), (4, 7, 50.0)],
)
def test_a_binary_is_found_without_a_warning(contrast, separation, rotation):
    data = night(planets=((separation * 0.027, 60, contrast),), rotation=rotation)
    found = detect_planets(data.cube, data.parang, data.psf, psf_scaling=data.psf_scaling)
    assert found.notices == ()
    (companion,) = found.candidates
    assert (companion.separation, companion.contrast) == pytest.approx(
        (separation, contrast), abs=0.1
    )


def test_an_off_centre_binary_is_still_noticed():
    data = night(planets=((0.3, 60, 2.0),))
    with gives("off_centre") as notices:
        detect_planets(np.roll(data.cube, 2, axis=2), data.parang, data.psf, null_check=False)
    assert [notice.values for notice in notices if notice.level == "doubt"] == [{"x": 22, "y": 20}]


def search(**keywords):
    detect_planets(night().cube, night().parang, night().psf, null_check=False, **keywords)


def inject(*arguments, **keywords):
    inject_planet(night().cube, night().parang, night().psf, *arguments, **keywords)


def curve(**keywords):
    arrays, ring = (night().cube, night().parang, night().psf), (0.3, 0.4, 0.1)
    compute_contrast_curve(*arrays, ring, angle=(0, 1, 1), method="pca", pixscale=0.027, **keywords)


SLIPS = [
    ("pixscale_unit", lambda: search(pixscale=27)),
    ("pixscale_unit", lambda: search(pixscale=0.027 / 3600)),
    ("radius_unit", lambda: search(pixscale=0.027, predictor_radius=16)),
    ("radius_unit", lambda: search(exclusion_radius=0.2)),
    ("threshold_unit", lambda: curve(threshold=3e-7)),
    ("separation_unit", lambda: inject((350, 60), 7, pixscale=0.027)),
    ("separation_unit", lambda: inject((0.35, 60), 7)),
    ("contrast_unit", lambda: inject((12, 60), 1e-3)),
    ("separation_unit", lambda: curve(companions=[(12, 60, 7)])),
    (
        "transmission_unit",
        lambda: curve(transmission=[(0, 0), (100, 0.5), (400, 1)]),
    ),
]


@pytest.mark.parametrize(("code", "slip"), SLIPS)
def test_a_slip_of_unit_is_named_and_nothing_else(code, slip):
    with gives(code) as notices:
        slip()
    assert doubts(notices) == [code]
