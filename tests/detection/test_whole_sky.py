"""Every source of the field is found: beside others, in a corner, and on saturated speckles."""

import csv

import numpy as np
import pytest
from astropy.io import fits
from kinds import empty_night, with_source
from scipy import ndimage
from skies import Night, distance

from pynpoint_hsr import detect_planets, measure_photometry, simulate_sequence
from pynpoint_hsr.cli import main

from scenes import ONE_CORE, assert_found, scene, search_night
from told import codes


def night_with(sources, n_frames=30, size=57, offset=0.0, **options):
    made = simulate_sequence(n_frames, size, **options)
    psf = made.psf * made.psf_scaling
    return Night(made.cube.astype(float), made.parang + offset, psf, made.reference, sources)


def test_faint_planets_near_the_star_do_not_raise_each_others_noise():
    planets = (0.2, 40, 8.0), (0.3, 170, 8.6), (0.42, 300, 9.2)

    def highest(some):
        data = scene(60, 49, planets=some, rotation=40.0)
        found = detect_planets(
            data.cube, data.parang, data.psf, threshold=3, null_check=False, execution=ONE_CORE
        )
        return {round(c.angle, -1): c.sigma for c in reversed(found.candidates)}

    together = highest(planets)
    for planet in planets:
        assert together[planet[1]] > 0.85 * highest((planet,))[planet[1]] > 4


def test_a_corner_that_turns_out_of_the_maps_is_searched_measured_and_reported(tmp_path):
    planet = 33.0, 90.0, 8.0  # In the frames it lies near the diagonal.
    night = night_with([planet], offset=45.0, rotation=16.0)
    data = night.dataset(tmp_path)
    (found,) = detect_planets(data, execution=ONE_CORE).candidates
    assert found.x < 0
    assert (found.separation, found.angle, found.contrast) == pytest.approx(planet, abs=0.4)
    fit = measure_photometry(data, [planet[:2]], n_injections=4, execution=ONE_CORE)
    assert fit.contrast[0] == pytest.approx(8.0, abs=0.15)

    for name, values in {"cube": data.cube, "angles": data.parang, "psf": data.psf}.items():
        fits.writeto(tmp_path / f"{name}.fits", values)
    files = [tmp_path / "cube.fits", "--angles", tmp_path / "angles.fits"]
    files += ["--psf", tmp_path / "psf.fits", "--output", tmp_path / "out"]
    assert main(["reduce", *map(str, files), "--pixscale", "0.1", "--solver", "fast"]) == 0
    with (tmp_path / "out" / "candidates.csv").open(encoding="utf-8") as file:
        (row,) = csv.DictReader(file)
    assert float(row["contrast"]) == pytest.approx(8.0, abs=0.15)


@pytest.mark.parametrize("seed", range(3))
def test_speckles_that_saturate_as_they_flare_give_no_false_peak(seed, tmp_path):
    night = night_with([(16, 60, 7.0)], seed=seed)
    night.full = 0.4 * night.star.max()
    found = detect_planets(night.dataset(tmp_path), execution=ONE_CORE)
    assert_found(found, night.sources, 0.3, 0.15)
    assert "saturated_pixels" in codes(found)
    assert found.null_peak < 4.5


def test_a_binary_costs_neither_the_references_nor_the_planet(tmp_path):
    night = night_with([(20, 200, 0.5), (16, 60, 7.5)], rotation=8.0, n_reference=20)
    found = detect_planets(night.dataset(tmp_path), execution=ONE_CORE)
    assert_found(found, night.sources, 0.3, 0.15)
    assert found.notices == ()


@pytest.mark.parametrize(("offset", "blur"), [(0.2, 0.0), (0.0, 0.4)])
def test_a_binary_that_is_not_quite_the_psf_hides_no_planet_across_the_star(offset, blur):
    planet, night = (20, 285, 8.5), night_with([], 40, rotation=70.0)
    binary = ndimage.gaussian_filter(night.light(20, 100, 2.0), blur, axes=(1, 2))
    cube = night.star + night.light(*planet) + ndimage.shift(binary, (0, 0, offset), order=5)
    found = detect_planets(cube, night.parang, night.psf, execution=ONE_CORE)
    assert_found(found, [(20, 100, 2.0), planet], 0.4, 0.15)
    assert found.notices == ()


def test_bright_sources_show_the_strehl_ratio_behind_a_mask(tmp_path):
    night = night_with([(22, 300, 2.5), (16, 60, 7.0)])
    night.strehl = np.interp(np.arange(30), [5, 12], [1.3, 0.9])
    night.strehl /= night.strehl.mean()  # The PSF suits the mean frame.
    found = detect_planets(night.dataset(tmp_path), execution=ONE_CORE)
    assert_found(found, night.sources, 0.3, 0.05)
    assert found.notices == ()


def test_a_binary_that_jitters_in_a_stacked_sequence_hides_no_planet():
    planet, night = (20, 285, 9.0), night_with([], 300, 49, rotation=70.0)
    binary = ndimage.shift(night.light(17, 100, 2.0), (0, 0, 0.2), order=5)
    binary *= 1 + 0.1 * np.sin(np.arange(300) / 9)[:, None, None]
    cube = night.star + night.light(*planet) + binary
    found = detect_planets(cube, night.parang, night.psf, execution=ONE_CORE)
    assert_found(found, [(17, 100, 2.0), planet], 0.4, 0.15)
    assert found.notices == ()


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_every_star_of_a_crowd_is_found(seed, tmp_path):
    random, stars = np.random.default_rng(seed), []
    while len(stars) < 55:
        star = np.sqrt(random.uniform(20**2, 67**2)), random.uniform(0, 360), random.uniform(4, 9)
        stars += [star] * all(distance(star, other) > 12 for other in stars)
    data = night_with(stars, 48, 151, rotation=40.0, seed=seed).dataset(tmp_path)
    found = [
        (c.separation, c.angle, c.contrast)
        for c in detect_planets(data, execution=ONE_CORE).candidates
    ]
    assert len(found) == len(stars)
    for star in stars:
        nearest = min(found, key=lambda own: distance(own, star))
        assert distance(nearest, star) < 0.3
        assert nearest[2] == pytest.approx(star[2], abs=0.1)


def test_a_psf_whose_rings_are_a_little_off_hides_no_planet():
    planet, night = (17, 290, 8.3), night_with([], 40, rotation=70.0)
    cube = night.star + night.light(*planet)
    # A ghost beside the core, and one on the second ring, as from a change of the optics.
    night.psf += 0.04 * ndimage.shift(night.psf, (5, 3)) - 0.02 * ndimage.shift(night.psf, (-4, 9))
    cube += night.light(20, 100, 2.0)
    found = detect_planets(cube, night.parang, night_with([], 40).psf, execution=ONE_CORE)
    assert_found(found, [(20, 100, 2.0), planet], 0.4, 0.15)


@pytest.mark.parametrize(("apart", "contrast"), [(5, 2.5), (6, 5.0), (8, 6.0), (12, 5.0)])
def test_both_stars_of_a_close_pair_are_found_and_hide_no_planet(apart, contrast, tmp_path):
    pair = [(19, 220, 2.0), (19, 220 + np.degrees(apart / 19), contrast)]
    night = night_with([*pair, (15, 30, 7.5)], rotation=50.0)
    assert_found(
        detect_planets(night.dataset(tmp_path), execution=ONE_CORE), night.sources, 0.3, 0.15
    )


def test_an_ifs_cube_is_searched_in_its_corners():
    night = empty_night("channels")
    night["parang"] = np.linspace(20, 32, len(night["parang"]))
    assert_found(search_night(with_source(night, 27.5, 71, 7.0)), [(27.5, 71, 7.0)], 0.3, 0.1)


def test_a_saturated_binary_in_an_ifs_cube():
    sources = [(14, 200, 2.0), (13, 60, 6.0)]
    night = with_source(with_source(empty_night("channels"), *sources[0]), *sources[1])
    night["cube"] = np.minimum(night["cube"], night["cube"].max() / 2)
    assert_found(search_night(night), sources, 0.3, 0.1)


def test_frames_that_lack_one_side_do_not_look_off_centre(betapic):
    cube = np.where(np.arange(betapic.cube.shape[-1]) > 60, np.nan, betapic.cube)
    found = detect_planets(cube, betapic.parang, betapic.psf, execution=ONE_CORE)
    assert "off_centre" not in codes(found)


def test_blurred_references_are_no_copies_of_the_target(tmp_path):
    night = night_with([(18, 60, 6.0)], 2, rotation=10.0, n_reference=8, seed=56)
    night.blur = 2.5
    found = detect_planets(night.dataset(tmp_path), execution=ONE_CORE)
    assert "reference_copies" not in codes(found)
    assert found.candidates[0].contrast == pytest.approx(6.0, abs=0.1)
    assert np.isfinite(found.null_peak)
