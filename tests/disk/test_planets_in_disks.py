"""The search, photometry and limits with disk=True, and the warning without it."""

from functools import cache

import numpy as np
import pytest
from astropy.io import fits
from disks import ring_for, with_disk
from kinds import KINDS, empty_night, night_of, with_source
from scipy import ndimage

from pynpoint_hsr import (
    Dataset,
    Execution,
    HSRContrastCurveModule,
    HSRDetectionModule,
    HSRPhotometryModule,
    compute_contrast_curve,
    detect_planets,
    measure_photometry,
    read_dataset,
)
from pynpoint_hsr.core.notices import recording
from pynpoint_hsr.detection.ridges import ridge_heights
from pynpoint_hsr.frames.preparation import Preparation

from pipelines import run, store
from scenes import ONE_CORE, gaussian, slow_except
from told import codes, told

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
@pytest.mark.parametrize("magnitude", [3.0, 4.0])
def test_a_very_bright_planet_is_not_lost_in_a_bright_rings_noise(magnitude):
    found = search(with_source(ringed("short", magnitude), 12, 60, magnitude), disk=True)
    assert [c.contrast for c in found.candidates] == pytest.approx([magnitude], abs=0.2)
    assert found.notices == ()


@pytest.mark.parametrize(
    ("kind", "seed"),
    [("channels", 4008), pytest.param("long", 4001, marks=pytest.mark.slow)],
)
def test_a_ring_that_far_outshines_the_speckles_leaves_no_candidates_on_its_tips(kind, seed):
    night = night_of(kind, seed)
    night = with_disk(night, ring_for(night, 3.0, inclination=65, angle=150))[0]
    (only,) = search(night, disk=True).candidates
    assert (only.separation, only.angle) == pytest.approx(KINDS[kind][1][:2], abs=1.5)
    assert only.contrast == pytest.approx(KINDS[kind][1][2], abs=0.2)


@pytest.mark.slow
def test_a_fit_whose_quick_steps_overshoot_does_not_diverge():
    night = night_of("channels", 203)
    night = with_disk(night, ring_for(night, 2.0, inclination=65, angle=150))[0]
    given = {"positions": [(15, 60)], "n_injections": 3, "execution": ONE_CORE}
    assert measure_photometry(**night, **given, disk=True).contrast == pytest.approx([6.5], abs=0.1)


@pytest.mark.parametrize("jitter", [0.0, 0.8])
@pytest.mark.parametrize("sign", [1, -1])
def test_a_disk_that_outshines_the_speckles_shows_how_the_star_moves(jitter, sign):
    night = ringed("short", 1.5)
    shifts = jitter * np.random.default_rng(0).normal(size=(len(night["cube"]), 2))
    cube = np.array(
        [ndimage.shift(f, by, mode="nearest") for f, by in zip(night["cube"], shifts, strict=True)]
    )
    data = Dataset(**night | {"cube": cube, "parang": sign * night["parang"]})
    with recording() as notices:
        star = Preparation.of(data, {}).frames().star
    assert (star[:, 1::-1] - shifts).std(axis=0) == pytest.approx([0, 0], abs=0.15)
    assert codes(notices) == ["frames_aligned"] * bool(jitter)


def test_a_bright_disk_does_not_pass_for_the_size_of_the_speckles():
    night = with_source(ringed("channels", 3.0), 15, 60, 3.0)
    with recording() as notices:
        zooms = Preparation.of(Dataset(**night), {}).frames().imaging.channels.zooms
    assert zooms == pytest.approx(1 / np.array(night["wavelengths"]), abs=0.005)
    assert notices == []


@pytest.mark.parametrize("kind", slow_except(["few", "references", "short"], "few"))
def test_photometry_beside_a_ring_takes_none_of_its_light(kind):
    night = with_source(ringed(kind), 15.5, 155, 5.0)
    given = {"positions": [(16.2, 157)], "n_injections": 3, "execution": ONE_CORE}
    assert measure_photometry(**night, **given, disk=True).contrast[0] == pytest.approx(5, abs=0.1)


def test_a_planet_on_the_ring_gets_its_flux_and_the_disks_error():
    planet, given = (13, 150, 5.0), {"n_injections": 4, "execution": ONE_CORE}
    on_ring, alone = (
        measure_photometry(**with_source(night, *planet), positions=[planet[:2]], **given, disk=own)
        for night, own in ((ringed("few"), True), (empty_night("few"), False))
    )
    assert on_ring.contrast[0] == pytest.approx(5.0, abs=0.2)
    assert 2 * alone.contrast_error[0] < on_ring.contrast_error[0] < 0.2


@pytest.mark.slow
def test_limits_are_shallower_on_the_ring_and_a_planet_just_above_them_is_found(tmp_path):
    given = {"separation": (13, 14, 1), "angle": (60, 151, 90), "disk": True}
    # A checkpoint needs the trials to pickle, as a cluster does.
    place = Execution(cpus=1, checkpoint=tmp_path)
    curve = compute_contrast_curve(**ringed("references"), **given, execution=place)
    beside, on_ring = curve.limits[0]
    assert on_ring < beside - 0.3
    assert curve.notices == ()
    for angle, limit in ((60, beside), (150, on_ring)):
        for brighter, expected in ((0.2, [angle / 10]), (-0.2, [])):
            found = search(
                with_source(ringed("references"), 13, angle, limit - brighter), disk=True
            )
            assert [round(c.angle / 10) for c in found.candidates] == expected


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["few", "channels"])
def test_the_throughput_on_a_ring_shows_what_its_fit_takes(kind):
    given = {"separation": (13, 14, 1), "angle": (130, 131, 1), "magnitudes": [4.0, 9.0]}
    curve = compute_contrast_curve(**ringed(kind), **given, disk=True, execution=ONE_CORE)
    bright, faint = curve.throughput[:, 0]
    assert bright == pytest.approx(1, abs=0.2)
    assert faint < 0.7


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


@pytest.mark.slow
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
    assert not told(found, "extended_light")


@pytest.mark.slow
def test_au_mics_disk_is_named_and_gives_no_candidate(data_dir):
    stars = ("au_mic", "hip_17695", "g_7-34", "2m_j0944")
    cube, *others = (fits.getdata(data_dir / "jwst" / f"{star}.fits") for star in stars)
    night = {"cube": cube, "reference": others, "roi": (0, 45)}
    night["parang"] = fits.getdata(data_dir / "jwst" / "au_mic.fits", "PARANG")
    night["psf"] = fits.getdata(data_dir / "jwst" / "psf" / "f444w.fits")[-1]
    assert told(search(night), "extended_light")
    assert search(night, disk=True).candidates == ()


@pytest.mark.slow
def test_hd_106906s_disk_leaves_its_planet_alone(data_dir):
    data = read_dataset(data_dir / "instruments" / "miri", psf=data_dir / "jwst/psf/f1140c.fits")
    found = detect_planets(data, roi=(0, 8), disk=True, null_check=False)
    on_the_sky = [c for c in found.candidates if c.verdict != "hole in the references"]
    assert [round(c.separation, 1) for c in on_the_sky] == [7.1]
