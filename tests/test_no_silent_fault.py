"""Damaged input gives the right answer: at once, or after the remedy of a code that names it.

No notice excuses a wrong answer, and every doubt must name a damage that is there.
PYNPOINT_HSR_CASES=2000 draws that many cases for each of the three properties.
"""

import math
import os
from copy import deepcopy
from itertools import chain

import cases
import numpy as np
import pytest
from damage import DAMAGE, damaged, galaxy_place, possible
from disks import misfit, ring_for, with_disk
from kinds import KINDS, empty_night, independent_night

from pynpoint_hsr import Dataset, detect_planets, image_disk, measure_photometry
from pynpoint_hsr.core.notices import Refusal, doubts

from scenes import ONE_CORE, pixel_of
from told import codes

pytestmark = pytest.mark.filterwarnings("ignore::pynpoint_hsr.HSRWarning")
# How far a right planet may be off.
PIXELS = 0.4
MAGNITUDES = 0.15
# A galaxy is a true source, and so has no remedy. One of these doubts may describe it.
OF_A_GALAXY = ("not_a_point_source", "extended_light")
# A galaxy is extended light too. Only the search tests for a second night.
FOR_DISKS = [name for name in DAMAGE if name not in ("galaxy", "same star")]


def remedied(method, night, kind, damage, seed, **options):
    """Run a method, and do what its doubts say until it has none.

    Returns the last `Dataset`, its settings, its result, and the damage that was named.
    """
    remedies = {}
    while True:
        arguments, names = damaged(deepcopy(night), kind, damage, seed, remedies)
        binning = {"binning": arguments.pop("binning")} if "binning" in arguments else {}
        try:
            data = Dataset(**arguments)
            result = method(data, execution=ONE_CORE, **options, **binning)
        except Refusal as refusal:
            said = [refusal]
        except ValueError as error:
            raise AssertionError(f"A refusal without a code: {error}") from error
        else:
            assert names or result.notices == ()
            said = doubts(result.notices)
            if "galaxy" in names and (own := [one for one in said if one.code in OF_A_GALAXY]):
                said.remove(own[0])
            if "two_centres" in codes(remedies.values()):  # A shift moves both, and so it stays.
                said = [notice for notice in said if notice.code != "two_centres"]
            # Each star moves on its own, but all share the detector's pixels.
            kinds = {(n.code, n.code.endswith("_pixels") or n.about) for n in result.notices}
            assert len(kinds) == len(result.notices), f"Said twice: {codes(result)}"
        if not said:
            return data, binning, result, list(remedies)
        for notice in said:  # Each damage accounts for one doubt.
            left = [name for name in names if name not in remedies]
            causes = [name for name in left if notice.code in DAMAGE[name].codes]
            assert causes, f"A false {notice.code} among {codes(said)}: {notice}"
            remedies[causes[0]] = notice


def distance(source, place):
    return math.dist(pixel_of((1, 1), *source[:2]), pixel_of((1, 1), *place[:2]))


def is_right(source, planet):
    return distance(source, planet) < PIXELS and abs(source[2] - planet[2]) < MAGNITUDES


def check_planet(kind, damage, seed, disk=False):
    """Check the search and the photometry of a damaged night, and return what was named."""
    night, planet = independent_night(kind, seed % 4), KINDS[kind][1]
    if disk:  # The ring's tips lie at right angles to the planet.
        night = with_disk(night, ring_for(night, 6.0, inclination=65, angle=150))[0]
    data, settings, found, named = remedied(detect_planets, night, kind, damage, seed, disk=disk)
    listed = sorted(
        ((c.separation, c.angle, c.contrast, c.verdict) for c in found.candidates),
        key=lambda source: distance(source, planet),
    )
    shown = f"The search gives {[(*np.round(own[:3], 2).tolist(), own[3]) for own in listed]}"
    assert [own[3] for own in listed] == ["point source"] + ["extended"] * ("galaxy" in damage), (
        shown
    )
    assert is_right(listed[0], planet), shown
    if "galaxy" in damage:
        assert distance(listed[1], galaxy_place(night, seed)) < found.fwhm, shown
    y, x = np.rint(pixel_of(found.flux.shape, *planet[:2])).astype(int)
    share = found.flux[y, x] / 10 ** (-0.4 * planet[2])
    assert 0.7 < share < 1.25, f"The map of flux has {share:.2f} of the planet's"
    if seed % 3 == 0:  # Photometry is slower.
        options = {"n_injections": 3, "disk": disk, "execution": ONE_CORE}
        fit = measure_photometry(data, positions=[listed[0][:2]], **options, **settings)
        assert is_right(fit.table[0, 2:5], planet), f"Photometry gives {fit.table[0, 2:5]}"
        assert set(codes(doubts(fit.notices))) <= set(codes(found)), "Photometry has a new doubt"
    return named


def check_disk(kind, damage, seed):
    """Check the image of a ring in a damaged night."""
    night = empty_night(kind, seed % 4)
    night, truth = with_disk(night, ring_for(night, 5.5))
    disk = remedied(image_disk, night, kind, damage, seed, null_check=False)[2]
    error = misfit(disk.image, truth, disk.fwhm)
    assert error < 0.6, f"The image errs by {error:.2f}"


def drawn(number, names, most):
    """Return a case. Those of odd number go through each damage alone, and the others mix some."""
    random = np.random.default_rng([number, most, len(names)])
    damage = [names[number // 2 % len(names)]]
    if number % 2 == 0:
        damage = random.choice(names, random.integers(2, most + 1), replace=False).tolist()
    kind = next(kind for kind in random.permutation(list(KINDS)).tolist() if possible(kind, damage))
    return kind, possible(kind, damage), int(random.integers(10**6))


def parameters(names, most, default, hard, failing):
    """Return the drawn cases, and the other listed ones, which run with -m slow."""
    count = int(os.environ.get("PYNPOINT_HSR_CASES", default))
    quick = [drawn(number, names, most) for number in range(count)]
    reasons = {name_of(*case): reason for reason, own in failing.items() for case in own}
    listed = {name_of(*case): case for case in chain(quick, hard, *failing.values())}
    marked = []
    for name, case in listed.items():
        marks = [] if case in quick else [pytest.mark.slow]
        if name in reasons:
            marks += [pytest.mark.xfail(reason=reasons[name], raises=AssertionError, strict=True)]
        marked.append(pytest.param(*case, marks=marks, id=name))
    return marked


def name_of(kind, damage, seed):
    return f"{kind}: {' + '.join(possible(kind, damage))}: {seed}"


CASE = ("kind", "damage", "seed")


@pytest.mark.parametrize("kind", KINDS)
def test_a_clean_night_gives_its_planet_and_no_notice(kind):
    check_planet(kind, (), 3 if kind in ("short", "few") else 1)


@pytest.mark.parametrize(CASE, cases.NAMED)
def test_what_cannot_be_repaired_is_named_and_its_remedy_gives_the_planet(kind, damage, seed):
    assert check_planet(kind, [damage], seed) == [damage]


def test_those_cases_have_every_damage_that_cannot_be_repaired():
    assert {case[1] for case in cases.NAMED} == {name for name in DAMAGE if DAMAGE[name].codes}


@pytest.mark.parametrize(CASE, parameters(list(DAMAGE), 4, 8, cases.HARD, cases.FAILING))
def test_the_right_planet(kind, damage, seed):
    check_planet(kind, damage, seed)


@pytest.mark.parametrize(CASE, parameters(FOR_DISKS, 3, 3, [], cases.FAILING_DISKS))
def test_the_right_disk(kind, damage, seed):
    check_disk(kind, damage, seed)


@pytest.mark.parametrize(
    CASE, parameters(FOR_DISKS, 2, 2, cases.HARD_BESIDE_A_RING, cases.FAILING_BESIDE_A_RING)
)
def test_the_right_planet_beside_a_ring(kind, damage, seed):
    check_planet(kind, damage, seed, disk=True)
