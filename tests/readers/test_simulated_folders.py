"""Each pipeline's folder gives its planet's position angle and contrast, with nothing to tune."""

import re
import shutil
import tempfile

import folders
import numpy as np
import pytest
from astropy import units as u
from astropy.io import fits
from hypothesis import given
from hypothesis import strategies as st

from pynpoint_hsr import detect_planets, read_dataset

from scenes import ONE_CORE, gaussian, pixel_of
from told import codes, doubts, gives, told

pytestmark = pytest.mark.filterwarnings("ignore::pynpoint_hsr.HSRWarning")
CAMERA = {"angle_key": "rotang", "psf": "psf.fits", "pixscale": 0.008}
# The writer, its keywords, and what its files lack.
CASES = {
    "vlt-sphere IRDIS": (folders.vlt_sphere, {}, {}),
    "vlt-sphere IFS": (folders.vlt_sphere, {"arm": "IFS", "cpix": False}, {}),
    "Data Center IRDIS": (folders.sphere_dc, {}, {}),
    "Data Center IFS": (folders.sphere_dc, {"arm": "IFS"}, {}),
    "GPI": (folders.gpi, {}, {}),
    "CHARIS": (folders.charis, {}, {}),
    "CHARIS before its spots were brighter": (folders.charis, {"mjd": 57950.2}, {}),
    "NACO": (folders.naco, {}, {"psf": "psf.fits"}),
    "camera": (folders.camera, {}, CAMERA),
    "mirrored camera": (folders.camera, {"east_is_right": True}, CAMERA | {"mirror": True}),
}


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "night").mkdir()
    return tmp_path / "night"


@pytest.mark.parametrize("case", CASES)
def test_the_planet_is_where_the_pipeline_says_and_is_alone(folder, case):
    write, options, lacking = CASES[case]
    separation, angle, magnitude = write(folder, **options)
    data = read_dataset(folder, **lacking)
    found = detect_planets(data, execution=ONE_CORE, null_check=False)
    (planet,) = found.candidates + found.rejected
    assert planet.separation == pytest.approx(separation, abs=0.25 * data.pixscale)
    assert planet.angle == pytest.approx(angle, abs=1.0)
    assert planet.contrast == pytest.approx(magnitude, abs=0.12)
    assert set(codes(found)) <= {"masked_pixels", "frames_left_out", "instrument_fact"}
    assert data.star == "HD 1"
    assert data.epoch == pytest.approx(options.get("mjd", folders.MJD), abs=0.05)
    assert data.wavelengths is None or 0.9 * u.um < data.wavelengths.min() < 1.7 * u.um


@pytest.mark.parametrize("case", CASES)
def test_the_smear_is_what_the_files_tell(folder, case):
    write, options, lacking = CASES[case]
    write(folder, **options)
    data = read_dataset(folder, **lacking)
    if "Data Center" in case:
        assert data.smear is None
        return
    # vlt-sphere's table has 0.2 degrees. NACO's cubes turn by five steps in six exposures. The
    # others expose for a tenth of the time from one frame to the next.
    steps = np.abs(np.gradient(data.parang))
    wanted = 0.2 if "vlt" in case else steps * (5 / 6 if case == "NACO" else 0.1)
    assert data.smear == pytest.approx(wanted, rel=0.2)
    assert "during a frame" in data.origins["smear"]
    assert read_dataset(folder, **lacking, smear=1.5).smear == 1.5


def test_a_pause_between_files_adds_no_smear(folder):
    for k, minute in enumerate([0, 1, 2, 40, 41]):
        cards = {"ROTANG": 359 + minute / 2, "MJD-OBS": 59000 + minute / 1440, "EXPTIME": 30}
        fits.writeto(folder / f"frame{k}.fits", np.eye(21), fits.Header(cards))
    known = CAMERA | {"psf": np.ones((9, 9))}
    assert read_dataset(folder, **known).smear == pytest.approx(0.25)
    fits.setval(folder / "frame0.fits", "NCOMBINE", value=10)
    assert read_dataset(folder, **known).smear is None


def test_plain_frames_take_their_blur_and_a_map_on_their_own_pixels(folder):
    rows, columns = np.indices((41, 45))
    shares, psf = (rows + 2 * columns) / 200, np.pad([[1.0]], 10, constant_values=1e-9)
    fits.writeto("cube.fits", np.ones((3, 41, 45)), fits.Header({"BLURFWHM": 3.0}))
    fits.writeto("mask.fits", shares)
    known = {"parang": [0, 1, 2], "psf": psf, "pixscale": 0.01, "center": (12, 25)}
    data = read_dataset("cube.fits", **known, transmission="mask.fits", mirror=True)
    assert data.transmission == pytest.approx(shares[10:, 24::-1], abs=1e-6)
    assert data.psf[10, 8:13] / data.psf.max() == pytest.approx(
        0.5 ** ((np.arange(-2, 3) / 1.5) ** 2)
    )


def test_spots_that_are_sought_give_the_centres_of_those_in_the_cards(folder, tmp_path):
    folders.charis(folder)
    (tmp_path / "fitted").mkdir()
    folders.charis(tmp_path / "fitted", fitted=True)
    sought, known = (read_dataset(path).cube for path in (folder, tmp_path / "fitted"))
    assert sought.offset == pytest.approx(known.offset, abs=0.05)


def test_gpis_slices_without_spots_and_stray_spots_change_nothing(folder):
    folders.gpi(folder)
    clean, paths = read_dataset(folder), sorted(folder.iterdir())
    before = {k: clean.cube[k, :] for k in (0, 2)}
    for path in paths[1:]:  # as when SATSMASK lacks the band's first slice
        for spot in range(4):
            fits.delval(path, f"SATS0_{spot}", ext=1)
    fits.setval(paths[0], "SATS2_1", value="10.0 70.0", ext=1)
    x, y = (round(float(v)) for v in fits.getval(paths[0], "SATS3_0", ext=1).split())
    with fits.open(paths[0], "update") as hdus:
        hdus[1].data[3, y + 3, x] = -1e3 * hdus[1].data.max()
    data = read_dataset(folder)
    for k, known in before.items():
        np.testing.assert_allclose(data.cube[k, :], known, atol=0.01 * np.nanmax(known))
    np.testing.assert_allclose(data.psf, clean.psf, atol=0.02 * clean.psf.max())


@pytest.mark.parametrize("case", ["Data Center IRDIS", "GPI", "NACO"])
def test_an_archives_subfolders_are_read_as_one(folder, case):
    write, options, lacking = CASES[case]
    write(folder, **options)
    clean = read_dataset(folder, **lacking)
    frames = frames_of(clean)
    for k, path in enumerate(list(folder.iterdir())):
        (own := folder / "download" / f"part{k}").mkdir(parents=True)
        path.rename(own / path.name)
    if lacking:  # The user's PSF may lie beside the download.
        lacking = {"psf": shutil.copy("psf.fits", folder)}
    data = read_dataset(folder, **lacking)
    assert "subfolder" in data.origins["pipeline"]
    np.testing.assert_array_equal(frames_of(data), frames)
    np.testing.assert_array_equal(data.parang, clean.parang)


def test_subfolders_that_may_not_belong_together_are_named(folder):
    for name in "ab":
        (folder / name).mkdir()
        folders.vlt_sphere(folder / name)
    with pytest.raises(ValueError, match=r"science_cube.*Keep one reduction"):
        read_dataset(folder)
    for keywords in ({"angle_key": "ROTANG"}, {"parang": [0], "psf": [[1]], "pixscale": 0.01}):
        with pytest.raises(ValueError, match=r"Give the subfolder.*night.a"):
            read_dataset(folder, **keywords)


def test_nacos_two_conventions_agree(folder):
    folders.naco(folder)
    first = read_dataset(folder, psf="psf.fits")
    for path in folder.iterdir():
        fits.delval(path, "ESO ADA POSANG")
    assert read_dataset(folder, psf="psf.fits").parang == pytest.approx(first.parang)
    assert first.cube.shape[0] == 24


def test_real_naco_headers_give_the_angle_of_their_world_coordinates(folder, data_dir):
    frame, header = fits.getdata(data_dir / "naco-frames" / "cube-000-frame-0002.fits", header=True)
    fits.writeto(
        folder / "cube.fits", np.array([frame, frame + 1]), header, output_verify="silentfix"
    )
    data = read_dataset(folder, psf=frame)
    # The APP's halo is lopsided. PynPoint has cut these frames out round their brightest pixel.
    assert np.add(data.cube.offset, (data.cube.shape[1] - 1) / 2) == pytest.approx(72.5, abs=0.7)
    assert data.parang[0] == pytest.approx(
        np.degrees(np.arctan2(header["CD1_2"], header["CD2_2"])), abs=0.01
    )
    assert (data.star, data.filter, data.pixscale) == ("HD100546", "L_prime", 0.02719)


def test_vlt_spheres_table_alone_gives_the_derotation_angles(folder):
    folders.vlt_sphere(folder)
    angles = fits.getdata(folder / "science_derot.fits")
    (folder / "science_derot.fits").unlink()
    folder.rename("products")
    assert read_dataset(".").parang == pytest.approx(angles)
    with gives("rotation_twice"):
        read_dataset(".", parang="products/science_frames.csv", extra_rot=-134.24)


def test_a_keyword_overrides_a_value_and_the_origins_say_so(folder):
    folders.gpi(folder)
    data = read_dataset(
        folder, pixscale=0.02, epoch="2020-05-31T12:00", psf_scaling=7, mirror=False
    )
    assert (data.pixscale, data.epoch, data.psf_scaling) == (0.02, 59000.5, 7)
    assert data.pixscale_error is None
    assert data.origins["pixscale"] == "0.02 arcsec, from the value given"
    assert "AVPARANG" in data.origins["parang"]
    np.testing.assert_array_equal(data.cube[1, 2:3][..., ::-1], read_dataset(folder).cube[1, 2:3])
    with pytest.raises(TypeError, match="no keyword angles.*parang"):
        read_dataset(folder, angles=[1, 2])


def test_all_that_is_lacking_is_asked_for_at_once(folder):
    folders.camera(folder)
    with pytest.raises(
        ValueError, match=r"--angles FILE --psf FILE --pixscale ARCSEC.*--angle-key"
    ):
        read_dataset(folder)
    with pytest.raises(ValueError, match=r"need: --psf FILE --pixscale ARCSEC$"):
        read_dataset(folder, angle_key="ROTANG")
    with pytest.raises(ValueError, match="no frames with the card NOPE"):
        read_dataset(folder, angle_key="NOPE")


def test_cubes_without_spots_ask_for_the_centre_and_the_psf(folder):
    folders.charis(folder)
    night = folders.Night(12, 71, 2.2, tuple(1.2 * np.exp(0.08 * np.arange(4))))
    for k, path in enumerate(sorted(folder.iterdir())[:7]):
        fits.update(path, night.cube[:, k], fits.getheader(path, 1), 1)
    with pytest.raises(ValueError, match=r"--psf FILE --center X Y.*no satellite spots"):
        read_dataset(folder)


def test_angles_psf_and_scale_together_leave_the_frames_as_they_are(folder):
    folders.gpi(folder)
    with gives("reader_not_used"):
        data = read_dataset(folder, parang=np.arange(12), psf=np.ones((4, 9, 9)), pixscale=0.014)
    np.testing.assert_array_equal(data.cube[0, 0:1][0], fits.getdata(min(folder.iterdir()))[0])


def test_a_reference_stars_folder_goes_through_the_same_reader(folder):
    folders.sphere_dc(folder)
    shutil.copytree(folder, "other")
    data = read_dataset(folder, reference="other")
    np.testing.assert_array_equal(data.reference[0][1, 0:13], data.cube[1, 0:13])


@pytest.mark.parametrize("write", [folders.vlt_sphere, folders.sphere_dc])
def test_spheres_missing_files_are_asked_for_and_can_be_given(folder, write):
    write(folder)
    whole = read_dataset(folder)
    (psf,) = [path for path in folder.iterdir() if "psf" in path.name.lower()]
    assert "psf_scaling" in read_dataset(folder, psf=psf).origins
    for path in folder.iterdir():
        if re.search("derot|frames.csv|wavelength|rotnth|-lam|SELECTION", path.name):
            path.unlink()
    with pytest.raises(ValueError, match=r"need: --angles FILE --wavelengths FILE$"):
        read_dataset(folder)
    data = read_dataset(folder, parang=np.arange(14), wavelengths=[1593, 1667])
    np.testing.assert_array_equal(data.cube[1, 0:2], whole.cube[1, 0:2])


@given(
    st.tuples(st.integers(31, 40), st.integers(31, 40)),
    st.tuples(*[st.sampled_from([15.0, 15.5, 16.0, 14.3, 17.81])] * 2),
    st.floats(-400, 400),
    st.floats(0, 360),
    st.booleans(),
)
def test_any_camera_puts_a_source_where_it_is_on_the_sky(shape, center, turn, angle, mirror):
    east, north = 8 * np.sin(np.radians(angle - turn)), 8 * np.cos(np.radians(angle - turn))
    frame = gaussian(shape, center[1] + north, center[0] + (east if mirror else -east), 3.5) + 0.01
    with tempfile.TemporaryDirectory() as path:
        fits.writeto(f"{path}/a.fits", frame, fits.Header({"TURN": round(turn, 8)}))
        known = {"psf": frame, "pixscale": 0.01, "center": center, "mirror": mirror}
        data = read_dataset(path, angle_key="TURN", **known)
        image = data.cube[0]
    expected = gaussian(image.shape, *pixel_of(image.shape, 8, angle - data.parang[0]), 3.5) + 0.01
    np.testing.assert_allclose(image, expected, atol=0.003)
    assert np.add(data.cube.offset, (len(image) - 1) / 2) == pytest.approx(center)


@pytest.mark.parametrize("value", [1e4, -1e4])
def test_a_hot_or_cold_pixel_does_not_spread_when_frames_are_centred(folder, value):
    frame = gaussian((33, 33), 16.4, 15.7, 6) + 0.01
    fits.writeto(folder / "a.fits", frame, fits.Header({"TURN": 0}))
    known = {"angle_key": "TURN", "psf": frame.copy(), "pixscale": 0.01, "center": (15.7, 16.4)}
    clean, frame[8, 22] = read_dataset(folder, **known).cube[0], value
    fits.writeto(folder / "a.fits", frame, fits.Header({"TURN": 0}), overwrite=True)
    np.testing.assert_allclose(read_dataset(folder, **known).cube[0], clean, atol=0.01)


def frames_of(data):
    return data.cube[:] if data.wavelengths is None else data.cube[1, slice(None)]


@pytest.mark.parametrize("case", ["GPI", "NACO", "camera"])
class TestAnUntidyFolder:
    @pytest.fixture
    def night(self, folder, case):
        write, options, lacking = CASES[case]
        write(folder, **options)
        return sorted(folder.iterdir())[1], lambda **more: read_dataset(folder, **lacking | more)

    def test_strays_and_copies_are_named_and_change_nothing(self, folder, night):
        path, read = night
        clean = read()
        shutil.copy(path, folder / f"{path.stem} (1).fits")
        fits.writeto(folder / "flat.fits", np.ones((9, 9)))
        fits.writeto(folder / "jw.fits", np.ones((9, 9)), fits.Header({"TELESCOP": "JWST"}))
        (folder / "empty.fits").touch()
        (folder / "notes.txt").write_text("clouds")
        data = read()
        named = {name for one in told(data, "files_left_out") for name in one.values["files"]}
        assert named == {f"{path.stem} (1).fits", "flat.fits", "jw.fits", "empty.fits"}
        assert not doubts(data)
        np.testing.assert_array_equal(frames_of(data), frames_of(clean))
        np.testing.assert_array_equal(data.parang, clean.parang)

    def test_a_cut_off_file_is_named(self, night):
        path, read = night
        path.write_bytes(path.read_bytes()[:9000])
        with pytest.raises(ValueError, match=f"{path.name} is cut off"):
            read()

    def test_two_filters_are_never_mixed(self, night, case):
        (path, read), key = (
            night,
            {"GPI": "IFSFILT", "NACO": "ESO INS OPTI6 ID"}.get(case, "FILTER"),
        )
        clean = read()
        fits.setval(path, key, value="IFSFILT_J_G1212" if case == "GPI" else "J")
        with pytest.raises(ValueError, match=f"more than one filter.*J .{path.name}.*--filter"):
            read()
        assert len(read(filter=clean.filter).parang) == len(clean.parang) - (
            6 if case == "NACO" else 1
        )


@pytest.mark.parametrize("write", [folders.vlt_sphere, folders.sphere_dc])
def test_a_sphere_folder_with_a_doubled_cut_or_foreign_file(folder, write):
    write(folder)
    (cube,) = [p for p in folder.iterdir() if "science_cube" in p.name or "center_im" in p.name]
    (angles,) = [p for p in folder.iterdir() if "derot" in p.name or "rotnth" in p.name]
    shutil.copy(cube, double := folder / f"{cube.stem} (1).fits")
    try:
        assert read_dataset(folder).cube.shape[0] == 2
    except ValueError as error:
        assert double.name in str(error)
    double.unlink()
    fits.writeto(angles, np.arange(9.0), overwrite=True)
    with pytest.raises(ValueError, match=r"\.fits has 14 (frames|values)"):
        read_dataset(folder)
    cube.write_bytes(cube.read_bytes()[:9000])
    with pytest.raises(ValueError, match=f"{cube.name} is cut off"):
        read_dataset(folder)
