"""NACO's cubes, in which the star is dithered, saturated, or not behind a mask."""

import folders
import numpy as np
import pytest
from astropy.io import fits

from pynpoint_hsr import detect_planets, read_dataset, simulate_sequence, write_naco_files
from pynpoint_hsr.assembly.grid import square_grid

from scenes import ONE_CORE
from told import codes, doubts, told

VARIANTS = {
    "unocculted": {},
    "flat core and ghosts": {"core": "flat", "ghosts": True},
    "hollow core": {"core": "hollow"},
    "blank core": {"core": "blank"},
    "AGPM": {"masked": True},
    "bright binary": {"companion": (22, 250, 1.0)},
    "jitter": {"step": 2},
}


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "night").mkdir()
    return tmp_path / "night"


def read(folder, **more):
    return read_dataset(folder, psf="psf.fits", psf_scaling=1.0, **more)


def places_of(data):
    (notice,) = told(data, "star_located")
    return np.column_stack([notice.values["x"], notice.values["y"]])


@pytest.mark.parametrize("name", VARIANTS)
def test_the_star_is_followed_and_its_planet_found(folder, name):
    (separation, angle, magnitude), places = folders.naco_dithers(folder, **VARIANTS[name])
    data = read(folder)
    assert places_of(data) == pytest.approx(places, abs=0.3)
    found = detect_planets(data, execution=ONE_CORE, null_check=False)
    planet = max(found.candidates, key=lambda candidate: candidate.contrast)
    assert len(found.candidates) == 1 + ("companion" in VARIANTS[name])
    assert planet.separation == pytest.approx(separation, abs=0.3 * data.pixscale)
    assert planet.angle == pytest.approx(angle, abs=1.2)
    assert planet.contrast == pytest.approx(magnitude, abs=0.15)
    assert not doubts(found)


@pytest.mark.parametrize(
    "options", [{}, {"core": "hollow"}, {"masked": True, "companion": (14, 200, 2.5)}]
)
def test_a_star_that_stays_has_one_centre(folder, options):
    places = folders.naco_dithers(folder, step=0, **options)[1]
    data = read(folder)
    assert np.add(data.cube.offset, (data.cube.shape[1] - 1) / 2) == pytest.approx(
        places[0], abs=0.3
    )
    assert codes(data) == ["instrument_fact"] * ("masked" in options)


@pytest.mark.parametrize("step", [0, 22])
@pytest.mark.parametrize("companion", [(8, 300, 1.0), (14, 20, 1.5), (18, 130, 0.0)])
def test_a_bright_companion_does_not_pull_a_masked_stars_centre(folder, step, companion):
    places = folders.naco_dithers(folder, step, masked=True, companion=companion)[1]
    data = read(folder)
    found = places_of(data) if step else [np.add(data.cube.offset, (data.cube.shape[1] - 1) / 2)]
    assert np.abs(found - places).max() < (0.5 if step else 0.2)


@pytest.mark.parametrize("center", [None, (20, 20)])
def test_a_companion_that_outshines_the_masked_star_is_not_followed(folder, center):
    night = simulate_sequence(40, 41, planets=[(0.27, 60, 2.5)], seed=2)
    files = write_naco_files(night, folder, frames_per_cube=5)
    data = read_dataset(folder / "raw", psf=files.psf, pixscale=0.027, center=center)
    assert data.cube.offset == (0, 0)
    np.testing.assert_array_equal(data.cube[:], night.cube)


def test_a_faint_halo_in_noise_gives_its_centre(folder):
    places = folders.naco_dithers(folder, masked=True)[1]
    for seed, path in enumerate(sorted(folder.iterdir())):
        with fits.open(path, "update") as hdus:
            frames = hdus[0].data
            frames += np.random.default_rng(seed).normal(0, frames.max() / 40, frames.shape)
    assert places_of(read(folder)) == pytest.approx(places, abs=0.5)


def test_frames_without_a_star_need_their_centre(folder):
    folders.naco_dithers(folder)
    for seed, path in enumerate(sorted(folder.iterdir())):
        noise = np.random.default_rng(seed).normal(size=(6, 111, 111))
        fits.writeto(path, noise, fits.getheader(path), overwrite=True)
    with pytest.raises(ValueError, match="need: --center X Y"):
        read(folder)
    assert read(folder, center=(55, 55)).cube.shape == (48, 111, 111)


def test_beta_pictoris_b_in_real_frames_that_are_dithered(folder, data_dir):
    cube, angles, psf = (
        fits.getdata(data_dir / "betapic" / f"naco_betapic_{name}.fits")
        for name in ("cube", "pa", "psf")
    )
    rng, corners = np.random.default_rng(0), [(3, 5), (110, 8), (114, 112), (6, 109)] * 3
    noise = cube[:, :10, :10].std()
    # The cut-out's halo fades into the sky, and does not end at a step.
    sky = np.median(cube[:, [0, -1]])
    cube = (cube - sky) * np.outer(*[np.clip((50 - abs(np.arange(101) - 50)) / 10, 0, 1)] * 2)
    for k, own in enumerate(np.array_split(np.arange(61), 12)):
        frames, (x, y) = rng.normal(0, noise, (len(own), 221, 221)), corners[k]
        frames[:, y : y + 101, x : x + 101] += cube[own]
        cards = {"DET DIT": 1.0, "DET NDIT": len(own), "ADA POSANG": angles[own[0], 0] - 104.39}
        cards |= {"ADA POSANG END": angles[own[-1], 0] - 104.39}
        header = fits.Header({"INSTRUME": "NAOS+CONICA", "MJD-OBS": 56324 + k / 288})
        header.update({f"HIERARCH ESO {key}": value for key, value in cards.items()})
        fits.writeto(folder / f"NACO.{k}.fits", frames, header)
    data = read_dataset(folder, psf=psf, psf_scaling=585449.66, pixscale=0.0271)
    assert places_of(data) == pytest.approx(np.add(corners, 51), abs=0.5)
    found = detect_planets(data, roi=(0, 0.8), execution=ONE_CORE, null_check=False)
    (planet,) = found.candidates
    assert planet.separation == pytest.approx(0.452, abs=0.005)
    assert planet.angle == pytest.approx(210.7, abs=0.7)
    assert planet.contrast == pytest.approx(7.55, abs=0.1)


def test_a_centre_that_is_given_fixes_the_file_that_it_fits(folder):
    places = folders.naco_dithers(folder)[1]
    for k in (0, 2):
        data = read(folder, center=places[k] + 0.5)
        assert places_of(data) == pytest.approx(places + 0.5, abs=0.2)
        assert not told(data, "centre_not_used")
    elsewhere = read(folder, center=(55, 55))
    assert places_of(elsewhere) == pytest.approx(places, abs=0.2)
    assert told(elsewhere, "centre_not_used")


@pytest.mark.parametrize("step", [0, 22])
def test_dead_columns_are_filled_before_the_frames_are_shifted(folder, step):
    (*_, magnitude), _ = folders.naco_dithers(folder, step=step)
    for path in folder.iterdir():
        with fits.open(path, "update") as file:
            file[0].data[:, :70, 5:70:8] = 0
    found = detect_planets(read(folder), execution=ONE_CORE, null_check=False)
    assert [one.contrast for one in found.candidates] == pytest.approx([magnitude], abs=0.15)
    assert not doubts(found)


def test_one_cube_near_the_edge_does_not_cost_the_field():
    centers = np.array([(33.0, 33.0), (77.0, 33.0), (77.0, 77.0), (33.0, 77.0)] * 2)
    centers[-1] = 8, 55
    assert square_grid(centers, (111, 111)).shape[-1] > 55


def test_given_angles_serve_and_a_cube_without_the_star_is_left_out(folder):
    places = folders.naco_dithers(folder)[1]
    angles = read(folder).parang
    with fits.open(folder / "NACO.7.fits", "update") as hdus:
        sky = hdus[0].data[:, :20, -20:].std()
        hdus[0].data[:] = np.random.default_rng(0).normal(0, sky, hdus[0].shape)
    for path in folder.iterdir():
        fits.delval(path, "ESO ADA POSANG")
    data = read(folder, parang=angles, pixscale=0.027)
    assert told(data, "files_left_out")[0].values["files"] == ["NACO.7.fits"]
    assert places_of(data) == pytest.approx(places[:7], abs=0.2)
    np.testing.assert_array_equal(data.parang, angles[:42])


@pytest.mark.parametrize("step", [0, 18])
def test_a_reference_star_is_found_in_its_own_frames(folder, tmp_path, step):
    places = folders.naco_dithers(folder)[1]
    (tmp_path / "other").mkdir()
    folders.naco_dithers(tmp_path / "other", step=step, seed=1)
    data = read(folder, reference="other", center=places[0])
    star, other = data.cube[:], data.reference[0][:]
    assert np.abs(star - other).max() < 0.05 * star.max()
