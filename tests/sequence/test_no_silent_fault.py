"""Any input gives the right planet, or a message about what is damaged; never neither.

PYNPOINT_HSR_CASES=2000 draws that many cases.
"""

import math
import os
import re

import numpy as np
import pytest
from damage import DAMAGE, PSF_DOUBT, damaged, shift
from disks import misfit, ring_for, with_disk
from hypothesis import given, settings
from hypothesis import strategies as st
from kinds import KINDS, empty_night, night_of, trusted

from pynpoint_hsr import (
    HSRWarning,
    compute_contrast_curve,
    detect_planets,
    image_disk,
    inject_planet,
    measure_photometry,
)

from scenes import ONE_CORE, pixel_of, scene

pytestmark = pytest.mark.filterwarnings("ignore::pynpoint_hsr.HSRWarning")
PLANET = (12 * 0.027, 60.0, 6.0)


def night(seed=1, planets=(PLANET,), **options):
    return scene(36, 41, planets=planets, seed=seed, **{"rotation": 80.0} | options)


def outcome(function, *arguments, **keywords):
    """Return a result or None, and all that was said."""
    try:
        result = function(*arguments, execution=ONE_CORE, **keywords)
    except ValueError as error:
        return None, str(error)
    return result, " ".join(result.notices)


def miss(separation, angle, contrast, planet):
    """Return how far a source is off, in units of 0.4 pixels and of 0.15 mag."""
    places = (pixel_of((1, 1), *place) for place in ((separation, angle), planet[:2]))
    return max(math.dist(*places) / 0.4, abs(contrast - planet[2]) / 0.15)


def night_for(kind, seed, disk):
    """Return the night of a kind. Its ring's tips lie at right angles to the planet."""
    night = night_of(kind, seed % 4)
    if disk:
        night = with_disk(night, ring_for(night, 6.0, inclination=65, angle=150))[0]
    return night | {"disk": disk}


def failure(kind, damage, seed, disk=False):
    """Return what is wrong with the search and the photometry of a damaged night, or None."""
    planet = KINDS[kind][1]
    arguments, names = damaged(night_for(kind, seed, disk), planet, damage, seed)
    excuses = [DAMAGE[name].excuse for name in names if DAMAGE[name].excuse]
    if sum("PSF" in name for name in names) > 1:
        excuses.append(PSF_DOUBT)  # Damage that can be mended alone may be too much together.
    found, said = outcome(detect_planets, **arguments)
    if remedy := re.search(r"shift all frames by (\S+) in x and (\S+) in y", said):
        # The frames are centred on their mean place, so do as the message says.
        moved = night_for(kind, seed, disk)
        moved["cube"] = shift(moved["cube"], float(remedy[2]), float(remedy[1]))
        arguments, _ = damaged(moved, planet, damage, seed)
        found, said = outcome(detect_planets, **arguments)
    if any(re.search(excuse, said) for excuse in excuses):
        return None
    if any(DAMAGE[name].neighbour and DAMAGE[name].neighbour in said for name in names):
        misses = [miss(c.separation, c.angle, c.contrast, planet) for c in found.candidates]
        return None if min(misses, default=9) < 2 else f"The planet is lost. {said}"
    listed = [(c.separation, c.angle, c.contrast) for c in trusted(found)] if found else []
    if len(listed) != 1 or miss(*listed[0], planet) > 1 or (said and not names):
        return f"The search gives {np.round(listed, 2).tolist()}. {said}"
    y, x = np.rint(pixel_of(found.flux.shape, *planet[:2])).astype(int)
    if not 0.7 < found.flux[y, x] / 10 ** (-0.4 * planet[2]) < 1.25:
        return f"The map of flux has {found.flux[y, x]:.3g}. {said}"
    if seed % 3:  # Photometry is slower.
        return None
    measured, said = outcome(
        measure_photometry, **arguments, positions=[listed[0][:2]], n_injections=3
    )
    if any(re.search(excuse, said) for excuse in excuses):
        return None
    values = measured.table[0, 2:5] if measured else np.full(3, np.nan)
    return None if miss(*values, planet) < 1 else f"Photometry gives {values.round(2)}. {said}"


@pytest.mark.timeout(0)
@settings(max_examples=int(os.environ.get("PYNPOINT_HSR_CASES", 8)))
@given(
    st.sampled_from(list(KINDS)),
    st.sets(st.sampled_from(list(DAMAGE)), min_size=1, max_size=4),
    st.integers(0, 10**6),
)
def test_the_right_planet_or_a_message(kind, damage, seed):
    assert failure(kind, damage, seed) is None


def disk_failure(kind, damage, seed):
    """Return what is wrong with the image of a ring in a damaged night, or None."""
    night = empty_night(kind, seed % 4)
    night, truth = with_disk(night, ring_for(night, 5.5))
    arguments, names = damaged(night, KINDS[kind][1], damage, seed)
    disk, said = outcome(image_disk, **arguments, null_check=False)
    if any(DAMAGE[name].excuse and re.search(DAMAGE[name].excuse, said) for name in names):
        return None
    error = misfit(disk.image, truth, disk.fwhm) if disk else np.inf
    return None if error < 0.6 else f"The image errs by {error:.2f}. {said}"


# A galaxy is extended light too. Only the search tests for a second night.
FOR_DISKS = sorted(set(DAMAGE) - {"galaxy", "same star"})


@pytest.mark.timeout(0)
@settings(max_examples=int(os.environ.get("PYNPOINT_HSR_CASES", 4)))
@given(
    st.sampled_from(list(KINDS)),
    st.sets(st.sampled_from(FOR_DISKS), min_size=1, max_size=3),
    st.integers(0, 10**6),
)
def test_the_right_disk_or_a_message(kind, damage, seed):
    assert disk_failure(kind, damage, seed) is None


@pytest.mark.timeout(0)
@settings(max_examples=int(os.environ.get("PYNPOINT_HSR_CASES", 2)))
@given(
    st.sampled_from(list(KINDS)),
    st.sets(st.sampled_from(FOR_DISKS), min_size=1, max_size=3),
    st.integers(0, 10**6),
)
def test_the_right_planet_beside_a_ring_or_a_message(kind, damage, seed):
    assert failure(kind, damage, seed, disk=True) is None


@pytest.mark.slow
def test_a_disks_fit_that_finds_next_to_no_light_stays_finite():
    assert failure("short", ["x and y swapped", "dithered", "cosmic rays"], 323591, True) is None


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "damage", "seed"),
    [
        ("short", ["cut PSF"], 916145),
        ("lobed", ["second star"], 458402),
        ("lobed", ["jitter", "wrapped"], 888833),
        ("lobed", ["jitter"], 822015),
        ("lobed", ["hot cluster"], 905289),
        ("lobed", ["large cosmic ray", "hot pixels"], 854405),
        ("channels", ["hot PSF pixels", "large cosmic ray", "jitter"], 654832),
        ("long", ["jitter", "cosmic rays", "binning"], 205149),
        ("few", ["large cosmic ray", "PSF pedestal"], 140301),
        ("lobed", ["cloud", "hot PSF pixels", "moving PSF"], 721899),
        ("lobed", ["cut PSF", "hot PSF pixels", "jitter", "cosmic rays"], 64806),
        ("few", ["own frames", "stuck pixels", "shuffled"], 24604),
        ("few", ["large cosmic ray", "own frames", "wrapped", "stuck pixels"], 287917),
        ("few", ["jitter", "hot pixels"], 82994),
        ("few", ["hot cluster", "dithered", "own frames, realigned"], 919844),
        ("lobed", ["galaxy", "own frames, realigned", "dead patch"], 653405),
        ("few", ["drift", "dead patch"], 73031),
        ("lobed", ["hot pixels", "off-centre", "drift"], 139461),
        ("references", ["own frames, with their bad pixels", "hot cluster"], 94411),
        ("few", ["own frames, realigned", "moving PSF", "cut PSF"], 492417),
        ("few", ["own frames, realigned", "drift"], 884713),
        ("references", ["noisy PSF", "hot cluster", "drift", "cosmic rays"], 953381),
        ("channels", ["jitter", "hot pixels"], 1),
        ("channels", ["stuck pixels", "hot pixels"], 0),
        ("long", ["drift", "hole in PSF"], 220543),
        ("short", ["rolls apart", "cosmic rays"], 64806),
        ("short", ["jitter", "hot pixels"], 470697),
        ("few", ["radians", "wrapped"], 979901),
        ("lobed", ["jitter", "cosmic rays"], 64806),
        ("lobed", ["dead PSF pixel", "hot PSF pixels"], 19858),
        ("short", ["cut PSF", "PSF pedestal", "bad PSF frame", "moving PSF"], 5),
    ],
)
def test_cases_that_are_hard_to_draw(kind, damage, seed):
    assert failure(kind, damage, seed) is None


@pytest.mark.parametrize("kind", KINDS)
def test_a_clean_night_gives_its_planet_and_no_warning(kind):
    assert failure(kind, (), 1) is None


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
    with pytest.warns(HSRWarning, match="symmetric about x = 22, y = 20"):
        detect_planets(np.roll(data.cube, 2, axis=2), data.parang, data.psf, null_check=False)


def search(**keywords):
    detect_planets(night().cube, night().parang, night().psf, null_check=False, **keywords)


def inject(*arguments, **keywords):
    inject_planet(night().cube, night().parang, night().psf, *arguments, **keywords)


def curve(**keywords):
    arrays, ring = (night().cube, night().parang, night().psf), (0.3, 0.4, 0.1)
    compute_contrast_curve(*arrays, ring, angle=(0, 1, 1), method="pca", pixscale=0.027, **keywords)


SLIPS = {
    "pixel scale.*milliarc.*0.027": lambda: search(pixscale=27),
    "pixel scale.*degrees.*0.027": lambda: search(pixscale=0.027 / 3600),
    "predictor_radius.*pixels": lambda: search(pixscale=0.027, predictor_radius=16),
    "exclusion_radius.*arcsec": lambda: search(exclusion_radius=0.2),
    "threshold.*false positive": lambda: curve(threshold=3e-7, magnitudes=[7]),
    "separation.*outside": lambda: inject((350, 60), 7, pixscale=0.027),
    "separation.*no pixscale": lambda: inject((0.35, 60), 7),
    "contrast.*flux ratio.*7.50": lambda: inject((12, 60), 1e-3),
    "separation: 12 lies": lambda: curve(companions=[(12, 60, 7)], magnitudes=[7]),
    "transmission's": lambda: curve(transmission=[(0, 0), (100, 0.5), (400, 1)], magnitudes=[7]),
}


@pytest.mark.parametrize("message", SLIPS)
def test_a_slip_of_unit_is_named(message):
    with pytest.warns(HSRWarning, match=f"Check the unit of (the )?{message}"):
        SLIPS[message]()
