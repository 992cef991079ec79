"""The search, photometry and limits with disk=True, and the warning without it."""

from functools import cache

import numpy as np
import pytest
from astropy.io import fits
from disks import ring_for, with_disk
from kinds import KINDS, empty_night, night_of, with_source

from pynpoint_hsr import (
    Dataset,
    HSRContrastCurveModule,
    HSRDetectionModule,
    HSRPhotometryModule,
    compute_contrast_curve,
    detect_planets,
    measure_photometry,
    read_dataset,
)
from pynpoint_hsr.detection.ridges import ridge_heights

from pipelines import run, store
from scenes import ONE_CORE, gaussian, slow_except

pytestmark = pytest.mark.filterwarnings("ignore::pynpoint_hsr.HSRWarning")


def search(night, **keywords):
    return detect_planets(**night, execution=ONE_CORE, null_check=False, **keywords)


@cache
def ringed(kind, magnitude=5.0):
    """A ring whose tips lie at 13 pixels and 150 and 330 degrees, well clear of the planet."""
    night = empty_night(kind)
    return with_disk(night, ring_for(night, magnitude, inclination=65, angle=150))[0]


@pytest.mark.parametrize("kind", slow_except(KINDS, "short"))
def test_a_ring_gives_no_candidate_and_hides_no_planet(kind):
    planet = KINDS[kind][1]
    found = search(with_source(ringed(kind), *planet), disk=True)
    (only,) = found.candidates
    assert (only.separation, only.angle) == pytest.approx(planet[:2], abs=1.5)
    assert only.contrast == pytest.approx(planet[2], abs=0.2)
    assert (only.verdict, found.notices, found.settings["disk"]) == ("point source", (), True)


@pytest.mark.parametrize("kind", slow_except(KINDS, "few"))
def test_without_a_disk_the_option_costs_little(kind):
    (plain,), (fitted,) = (search(night_of(kind), disk=own).candidates for own in (False, True))
    assert fitted.sigma > 0.9 * plain.sigma
    assert fitted.contrast == pytest.approx(plain.contrast, abs=0.05)


@pytest.mark.slow
def test_a_very_bright_planet_is_not_lost_in_a_bright_rings_noise():
    (only,) = search(with_source(ringed("short", 4.0), 10, 60, 4.0), disk=True).candidates
    assert only.contrast == pytest.approx(4.0, abs=0.2)


def test_a_planet_on_the_ring_gets_its_flux_and_the_disks_error():
    planet, given = (13, 150, 5.0), {"n_injections": 4, "execution": ONE_CORE}
    on_ring, alone = (
        measure_photometry(**with_source(night, *planet), positions=[planet[:2]], **given, disk=own)
        for night, own in ((ringed("few"), True), (empty_night("few"), False))
    )
    assert on_ring.contrast[0] == pytest.approx(5.0, abs=0.2)
    assert 2 * alone.contrast_error[0] < on_ring.contrast_error[0] < 0.2


@pytest.mark.slow
def test_limits_are_shallower_on_the_ring_and_a_planet_just_above_them_is_found():
    given = {"separation": (13, 14, 1), "angle": (60, 151, 90), "execution": ONE_CORE}
    beside, on_ring = compute_contrast_curve(**ringed("references"), **given, disk=True).limits[0]
    assert on_ring < beside - 0.3
    for angle, limit in ((60, beside), (150, on_ring)):
        night = with_source(ringed("references"), 13, angle, limit - 0.6)
        assert [round(c.angle / 10) for c in search(night, disk=True).candidates] == [angle / 10]


def test_what_fits_no_disk_says_so():
    night = empty_night("short")
    with pytest.raises(ValueError, match="fits no disk"):
        compute_contrast_curve(**night, separation=(13, 14, 1), method="pca", disk=True)
    with pytest.raises(ValueError, match="without disk=True"):
        measure_photometry(**night, positions=[(13, 0)], with_estimate=True, disk=True)


def test_a_dataset_keeps_its_disk_after_a_search_without_it():
    data, given = Dataset(**ringed("few")), {"null_check": False, "execution": ONE_CORE}
    detect_planets(data, disk=True, **given)
    np.testing.assert_array_equal(detect_planets(data, **given).sigma, search(ringed("few")).sigma)


def test_the_modules_take_the_option(pipeline):
    night = with_source(ringed("few"), *KINDS["few"][1])
    store(pipeline, "science", night["cube"], night["parang"])
    store(pipeline, "psf", night["psf"][None])
    store(pipeline, "other", night["reference"])
    tags, given = ("science", "psf"), {"reference_in_tag": "other", "disk": True}
    run(pipeline, HSRDetectionModule("find", *tags, "sigma", candidates_out_tag="found", **given))
    run(pipeline, HSRPhotometryModule("fit", *tags, "table", "found", n_injections=3, **given))
    limits = {"angle": (150, 151, 1), "companions": "table"}
    run(pipeline, HSRContrastCurveModule("c", *tags, "curve", (0.35, 0.36, 1), **limits, **given))
    assert pipeline.get_data("table")[:, 4] == pytest.approx([6.5], abs=0.2)
    for tag in ("sigma", "table", "curve"):
        assert '"disk": true' in pipeline.get_attribute(tag, "HSR_ARGS")


def test_a_line_is_a_ridge_and_the_brightest_planet_is_none():
    noise = np.random.default_rng(0).normal(size=(81, 81))
    line = np.exp(-0.5 * ((np.arange(81)[:, None] - 60) / 1.5) ** 2) * np.ones(81)
    ridges = ridge_heights(noise + 3 * line, 4.0)[0]
    assert ridges.max() > 5
    assert np.unravel_index(ridges.argmax(), ridges.shape)[0] == pytest.approx(60, abs=1)
    assert ridge_heights(noise + 1e3 * gaussian((81, 81), 60, 30, 3.0), 4.0)[0].max() < 5


def test_two_planets_in_a_row_are_no_extended_light():
    night = with_source(with_source(empty_night("few"), 12, 60, 5.5), 18, 60, 5.5)
    found = search(night)
    assert len(found.candidates) == 2
    assert not any("extended" in text for text in found.notices)


@pytest.mark.slow
def test_au_mics_disk_is_named_and_gives_no_candidate(data_dir):
    stars = ("au_mic", "hip_17695", "g_7-34", "2m_j0944")
    cube, *others = (fits.getdata(data_dir / "jwst" / f"{star}.fits") for star in stars)
    night = {"cube": cube, "reference": others, "roi": (0, 45)}
    night["parang"] = fits.getdata(data_dir / "jwst" / "au_mic.fits", "PARANG")
    night["psf"] = fits.getdata(data_dir / "jwst" / "psf" / "f444w.fits")[-1]
    assert any("sees extended light" in text for text in search(night).notices)
    assert search(night, disk=True).candidates == ()


@pytest.mark.slow
def test_hd_106906s_disk_leaves_its_planet_alone(data_dir):
    data = read_dataset(data_dir / "instruments" / "miri", psf=data_dir / "jwst/psf/f1140c.fits")
    found = detect_planets(data, roi=(0, 8), disk=True, null_check=False)
    assert [round(c.separation, 1) for c in found.candidates] == [7.1]
