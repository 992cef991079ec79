"""``combine_epochs`` on maps with known sources, and what it makes of mistaken input."""

import os
import re
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from astropy import units as u
from astropy.coordinates import SkyCoord
from astropy.time import Time
from hypothesis import given, settings
from hypothesis import strategies as st
from kinds import KINDS, empty_night, with_source
from orbits import START, behind_the_star, gaussian_epoch, on_orbit, places_of

from pynpoint_hsr import Candidate, Dataset, combine_epochs, detect_planets
from pynpoint_hsr.epochs.epoch import Epoch, labelled
from pynpoint_hsr.epochs.host import Host
from pynpoint_hsr.io.dates import as_mjd

from scenes import ONE_CORE, search_night, slow_except
from told import gives, told

YEARS = np.array([0.0, 0.9, 2.2, 3.0])
DATES, STAR = START + 365.25 * YEARS, {"mass": 1.0, "parallax": 25.0}
MOVING = {"coordinates": (87.0, -51.0), "proper_motion": (40.0, 80.0)}
PLANET = on_orbit((20, 0.2, 0.6, 1.0, 2.0, 3.0), YEARS, 1.0, 40.0)
BACKGROUND = 0.2 + 0.5j + behind_the_star(DATES, 25.0, **MOVING)


def maps(*sources, count=4, **options):
    """Return epochs with sources of (places, σ in each epoch or in all)."""
    each = [[(p[k], 1e-4 * np.broadcast_to(s, 4)[k]) for p, s in sources] for k in range(count)]
    return [gaussian_epoch(k, own, **options) for k, own in enumerate(each)]


def combine(epochs, dates=DATES, **keywords):
    return combine_epochs(epochs, dates[: len(epochs)], **STAR | keywords, execution=ONE_CORE)


@cache
def crowded():
    return combine(maps((PLANET, 12), (-1.2 * PLANET, 4), (BACKGROUND, 8)), **MOVING)


def test_sources_are_found_one_after_another_and_told_apart():
    found = crowded()
    assert [c.verdict for c in found.candidates] == ["companion", "background star", "companion"]
    for one, truth, height in zip(
        found.candidates, (PLANET, BACKGROUND, -1.2 * PLANET), (12, 8, 4), strict=True
    ):
        assert np.abs(places_of(one) - truth).max() < 0.2 / height
        assert one.sigma == pytest.approx(2 * height, abs=2.5)
        assert one.epoch_sigma == pytest.approx([height] * 4, abs=3)
        assert one.contrast == pytest.approx(-2.5 * np.log10(1e-4 * height), abs=1.4 / height)
    assert (found.notices, found.unconfirmed, found.table.shape) == ((), (), (12, 7))


def test_the_map_and_the_limits_follow_from_the_maps_of_flux():
    found = crowded()
    y, x = np.unravel_index(np.nanargmax(found.sigma), found.sigma.shape) - np.array(
        len(found.sigma) // 2
    )
    assert abs((y - 1j * x) * found.pixscale - PLANET.mean()) < 0.04
    assert 4.8 < found.threshold < found.limit_sigma < 6
    limits = np.interp([0.3, 0.7], *found.limits[""].T)
    assert limits == pytest.approx(-2.5 * np.log10(found.limit_sigma * 1e-4 / 2), abs=0.01)


def test_noise_gives_no_candidate_and_more_orbits_a_higher_threshold():
    far, near = (combine(maps(), parallax=parallax) for parallax in (5, 50))
    assert far.sources == near.sources == ()
    assert far.threshold + 0.4 < near.threshold


@pytest.mark.slow
def test_the_chance_of_a_false_alarm_is_honest():
    def has_candidate(seed):
        epochs = [gaussian_epoch(4 * seed + k, size=41) for k in range(4)]
        return bool(combine(epochs, false_alarm=0.2).candidates)

    assert 5 <= sum(map(has_candidate, range(60))) <= 20


@pytest.mark.timeout(0)
@settings(max_examples=int(os.environ.get("PYNPOINT_HSR_CASES", 4)))
@given(st.integers(0, 10**6))
def test_any_epochs_in_any_order_give_the_planet(seed):
    rng = np.random.default_rng(seed)
    count, distance = rng.integers(2, 7), rng.uniform(25, 100)
    years, mass = rng.uniform(0, 4, count), rng.uniform(0.5, 2)
    orbit = 0.5 * distance, 0.25 * rng.random(), rng.uniform(0, 0.7), *rng.uniform(0, 6, 3)
    track, epochs = on_orbit(orbit, years, mass, distance), []
    for k, place in enumerate(track):
        scale, band = rng.choice([0.014, 0.027]), rng.integers(2)
        look = {"size": int(rng.uniform(1.5, 1.9) / scale), "pixscale": scale, "filter": "HK"[band]}
        look |= {"fwhm": rng.uniform(3, 5), "error": (1 + 9 * band) * rng.uniform(0.7, 1.2) * 1e-4}
        epochs.append(gaussian_epoch(seed + k, [(place, (1 + 9 * band) * 9e-4)], **look))
    star = {"mass": mass * rng.uniform(0.85, 1.15), "mass_error": 0.1 * mass}
    found = combine(
        epochs, START + 365.25 * years, parallax=1e3 / distance, **star, false_alarm=1e-4
    )
    (one,) = found.candidates
    assert np.all(np.abs(places_of(one) - track) < 4 * one.separation_error)
    for band, contrast in one.contrasts.items():
        assert contrast == pytest.approx({"H": 7.61, "K": 5.11}[band], abs=0.5)


def test_a_source_of_one_filter_is_neither_diluted_nor_missing():
    found = combine(maps((PLANET, [6, 0, 6, 0])), filters=["K", "J", "k ", "J"])
    (one,) = found.candidates
    assert (one.verdict, list(found.limits)) == ("undecided", ["K", "J"])
    assert one.sigma > 7.5
    assert one.contrast == one.contrasts["K"] == pytest.approx(8.05, abs=0.3)


def test_nights_of_one_week_add_up_without_a_mass():
    epochs = maps((np.full(4, PLANET[0]), 4.0))
    (one,) = combine(epochs, START + np.arange(4), mass=None, parallax=None).candidates
    total = sum(own.sigma for own in epochs) / 2
    assert one.sigma == pytest.approx(np.nanmax(total), abs=0.3)


@pytest.mark.parametrize(("height", "passes"), [(20, True), (7.5, False)])
def test_a_source_of_one_epoch_is_missing_in_the_others(height, passes):
    epochs, place = maps((PLANET, [0, height, 0, 0])), PLANET[1]
    listed = Candidate(0, 0, abs(place), np.angle(place, True), height, 8.0, 0.0)
    epochs[1] = replace(epochs[1], candidates=(listed,))
    epochs[3] = gaussian_epoch(3, error=2e-3)  # Too shallow to lack it.
    with gives("missing_in_epoch"):
        found = combine(epochs, false_alarm=1e-6, **MOVING)
    assert found.notices[0].values == {"source": 1, "dates": ["2020-05-31", "2022-08-12"]}
    (one,) = found.sources
    assert (one.verdict, one.missing.tolist()) == ("missing", [True, False, True, False])
    assert np.isnan(one.odds)
    assert bool(found.candidates) == passes


def test_an_error_of_north_does_not_make_a_companion_a_background_star():
    # The star's motion happens to be what 4 degrees of error look like.
    places, dates = 0.6 * np.exp(1j * np.radians([0, 4])), START + np.array([0, 365.25])
    epochs = maps((places, 20), count=2)
    star = {"parallax": 8, "coordinates": (87, -51), "proper_motion": (-42, 0)}
    sure, unsure = (combine(epochs, dates, **star, north_error=e).candidates[0] for e in (0.1, 3))
    assert (sure.verdict, unsure.verdict) == ("background star", "undecided")
    assert unsure.angle_error == pytest.approx([3, 3], abs=0.1)


def test_noise_that_epochs_share_lowers_the_sigma():
    first, second, shared = maps(count=3)
    mixed = [replace(own, sigma=(own.sigma + shared.sigma) / np.sqrt(2)) for own in (first, second)]
    found = combine(mixed, START + np.arange(2))
    assert told(found, "epochs_correlated")[0].values["correlation"] == pytest.approx(0.5, abs=0.1)
    assert np.nanstd(found.sigma[found.sigma > 0]) < 0.68  # Half of a Gaussian has 0.60.


@pytest.mark.parametrize("kind", slow_except(KINDS, "short", "few"))
@pytest.mark.filterwarnings("ignore::pynpoint_hsr.HSRWarning")
def test_the_map_of_flux_gives_a_faint_planets_flux_and_sigma(kind):
    (separation, angle, _), given = KINDS[kind][1], {"null_check": False, "execution": ONE_CORE}
    place = np.array([separation * np.exp(1j * np.radians(angle))])
    empty = Epoch.of(detect_planets(**empty_night(kind), **given), "")
    flux = 2.5 * empty.read("flux_error", place)[0]
    night = with_source(empty_night(kind), separation, angle, -2.5 * np.log10(flux))
    lit = Epoch.of(detect_planets(**night, **given), "")
    rise = {
        name: lit.read(name, place)[0] - empty.read(name, place)[0] for name in ("flux", "sigma")
    }
    assert rise == pytest.approx({"flux": flux, "sigma": 2.5}, rel=0.3)


@pytest.mark.filterwarnings("ignore::pynpoint_hsr.HSRWarning")
def test_a_bright_source_that_is_not_quite_the_psf_keeps_its_epochs_weight():
    (separation, angle, contrast), empty = KINDS["few"][1], empty_night("few")
    place = np.array([separation * np.exp(1j * np.radians(angle))])
    without, beside = (
        Epoch.of(detect_planets(**night, null_check=False), "").read("flux_error", place)
        for night in (empty, with_source(empty, separation, angle, contrast - 1, width=1.0))
    )
    assert beside == pytest.approx(without, rel=0.4)


def test_a_search_without_a_map_of_flux_is_otherwise_the_same():
    night = with_source(empty_night("short"), 14, 60, 7.5)
    whole, plain = (search_night(night, image=True, flux_map=wanted) for wanted in (True, False))
    assert plain.flux is None
    assert plain.candidates == whole.candidates
    np.testing.assert_array_equal(plain.image, whole.image)


def test_a_search_keeps_its_labels_and_allows_for_the_mask():
    night, given = empty_night("short"), {"null_check": False, "execution": ONE_CORE}
    labels = {"epoch": 60000.0, "star": "β Pic", "north_error": 0.1}
    masked = detect_planets(Dataset(**night, **labels, transmission=[(0, 0.5), (99, 0.5)]), **given)
    np.testing.assert_allclose(masked.flux_error, 2 * detect_planets(**night, **given).flux_error)
    assert masked.labels == labels


@pytest.mark.parametrize(
    "epoch",
    [60080.5, 2460081.0, 2023.3706, "2023-05-16T12:00", "60080.5", Time(60080.5, format="mjd")],
)
def test_a_date_is_understood_in_any_form(epoch):
    assert as_mjd(epoch) == pytest.approx(60080.5, abs=0.2)


def test_the_star_and_the_dates_may_be_astropys():
    motion = {"pm_ra_cosdec": 0.04 * u.arcsec / u.yr, "pm_dec": 80 * u.mas / u.yr}
    host = Host.of(1 * u.solMass, 0, 40 * u.pc, SkyCoord(87 * u.deg, -51 * u.deg, **motion), None)
    assert (host.parallax, *host.proper_motion) == pytest.approx((25, 40, 80))
    assert Host.of(1, 0, 25, ("05:48:00", "-51:00:00"), (40, 80)).coordinates == pytest.approx(
        (87, -51)
    )
    epochs = labelled([Epoch.of(own, "") for own in maps()], epoch=Time(DATES, format="mjd"))
    assert [epoch.date for epoch in epochs] == pytest.approx(DATES)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"parallax": 0.025}, "looks like arcsec. If so, give 25"),
        ({"parallax": None}, "parallax is missing"),
        ({"mass": None}, "span 1096 days"),
        ({"mass": 2e30}, "in solar masses"),
        ({"mass_error": 10}, "mass_error is 10"),
        ({"coordinates": (87, -51)}, "needs both"),
        (MOVING | {"coordinates": (-51, 187)}, "and then the declination"),
        (MOVING | {"coordinates": ("beta", "Pic")}, "no place on the sky"),
        ({"false_alarm": 5}, "such as 0.01"),
        ({"roi": (10, 25)}, "overlap from"),
        ({"filters": ["H", "K"]}, "4 results but 2 values of filter"),
        ({"dates": YEARS}, "not the time since the first"),
        ({"dates": ["May", "June", "July", "August"]}, "is no date"),
        ({"dates": [None] * 4}, "Result 1 has no date"),
        ({"epochs": lambda m: m[:1]}, "two epochs or more"),
        ({"epochs": lambda m: [*m[:3], m[1]]}, "Result 2 and Result 4 .* given twice"),
        ({"epochs": lambda m: [m[0].sigma, m[1]]}, "results of detect_planets"),
        ({"epochs": lambda m: [m[0], replace(m[1], flux=None)]}, "no map of flux.*flux_map=True"),
        ({"epochs": lambda m: [m[0], replace(m[1], pixscale=1)]}, "lengths in pixels"),
        ({"epochs": lambda m: [m[0], replace(m[1], pixscale=27)]}, "Check their pixel scales"),
    ],
)
def test_a_mistake_is_named(change, message):
    change = dict(change)
    with pytest.raises(ValueError, match=message):
        combine(change.pop("epochs", list)(maps()), **change)


@pytest.mark.parametrize(
    ("second", "code"),
    [({"star": "HR 8799"}, "different_stars"), ({"error": 1.0}, "epoch_depths_differ")],
)
def test_epochs_that_do_not_belong_together_are_named(second, code):
    epochs = [gaussian_epoch(0, size=31, star="bet Pic"), gaussian_epoch(1, size=31, **second)]
    with gives(code):
        combine(epochs)


def test_one_star_may_be_spelt_in_two_ways():
    epochs = [
        gaussian_epoch(k, size=31, star=name) for k, name in enumerate(["HD 95086", "hd_95086"])
    ]
    assert combine(epochs).notices == ()


def test_too_many_orbits_are_refused_with_a_region_that_works():
    epochs, dates = maps(size=121, pixscale=0.012), START + 3 * 365.25 * YEARS
    with pytest.raises(ValueError, match="too many orbits") as refusal:
        combine(epochs, dates, parallax=50)
    inner, outer = map(float, re.search(r"roi to \((.*), (.*)\)", str(refusal.value)).groups())
    assert 0.1 < inner < outer
