"""What the readers know beyond the frames: masks, bands, north and dates."""

import datetime
import shutil

import folders
import numpy as np
import pytest
from astropy.io import fits
from astropy.time import Time
from pynpoint import Pypeline

from pynpoint_hsr import HSRReadingModule, detect_planets, read_dataset
from pynpoint_hsr.core.notices import Refusal
from pynpoint_hsr.io.dates import as_mjd
from pynpoint_hsr.io.fits_out import write_image

from told import codes, doubts, gives, told


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "night").mkdir()
    return tmp_path / "night"


def set_cards(folder, cards):
    """Set cards in every primary header. None deletes one."""
    for path in folder.glob("*.fits"):
        for key, value in cards.items():
            fits.delval(path, key) if value is None else fits.setval(path, key, value=value)


@pytest.mark.parametrize("write", [folders.vlt_sphere, folders.sphere_dc])
@pytest.mark.parametrize(("arm", "name"), [("IRDIS", "IRDIS_H23"), ("IFS", "IFS_YJ")])
def test_spheres_transmission_is_the_measured_one(folder, data_dir, write, arm, name):
    write(folder, arm)
    mas, shares = np.loadtxt(data_dir / "coronagraphs" / f"N_ALC_JYH_S-{name}-transmission.txt").T
    table = read_dataset(folder).transmission
    assert table[0, 0] == 0
    assert np.interp(mas / 1e3, *table.T) == pytest.approx(shares, abs=0.02)


@pytest.mark.parametrize("mask", ["N_ALC_Ks", "N_NS_CLEAR", None])
def test_spheres_other_masks_get_no_table(folder, mask):
    folders.sphere_dc(folder)
    set_cards(folder, {"ESO INS COMB ICOR": mask})
    data = read_dataset(folder)
    assert data.transmission is None
    assert len(told(data, "instrument_fact")) == (mask != "N_NS_CLEAR")
    assert not told(read_dataset(folder, transmission=[(0, 0.5)]), "instrument_fact")


def test_spheres_table_does_not_reach_the_k_band(folder):
    folders.vlt_sphere(folder)
    fits.writeto(folder / "wavelength.fits", np.array([2110.0, 2251.0]), overwrite=True)
    data = read_dataset(folder, filter="K1")
    assert (data.filter, data.transmission) == ("K1", None)


@pytest.mark.parametrize(
    ("cards", "passed"),
    [
        ({}, 0.70),
        ({"OCCULTER": None}, 0.70),
        ({"OCCULTER": "FPM_J_G6224"}, 0.94),
        ({"OCCULTER": "FPM_K1_G6226"}, 0.26),
        ({"OCCULTER": "FPM_SCIENCE_G6221"}, None),
    ],
)
def test_gpis_transmission_is_that_of_its_occulter(folder, cards, passed):
    folders.gpi(folder)
    set_cards(folder, cards)
    table = read_dataset(folder).transmission
    assert (table if table is None else np.interp(0.14, *table.T)) == pytest.approx(passed)


@pytest.mark.parametrize(("version", "error"), [(1.4, 0.11), (1.6, 0.12)])
def test_gpis_true_north_is_applied_once(folder, version, error):
    folders.gpi(folder, version)
    data = read_dataset(folder)
    first = fits.getval(min(folder.iterdir()), "AVPARANG", ext=1)
    assert (data.parang[0], data.north_error) == pytest.approx((first - 90 + 23.95, error))
    assert not doubts(read_dataset(folder, extra_rot=2.0))
    with gives("rotation_twice"):
        read_dataset(folder, extra_rot=-0.45)


@pytest.mark.parametrize(
    ("amplitude", "mjd", "magnitude"),
    [(0.025, 57990, 7.504), (0.05, 57990, 5.991), (0.025, 58000, 6.412), (0.05, 58000, 4.92)],
)
def test_charis_spots_have_the_contrast_of_their_date_and_grid(folder, amplitude, mjd, magnitude):
    folders.charis(folder, fitted=True, mjd=mjd)
    set_cards(folder, {"X_GRDAMP": amplitude})
    data = read_dataset(folder)
    at_1550_nm = data.psf_scaling * (1.55 / data.wavelengths.value) ** 2
    assert 2.5 * np.log10(at_1550_nm) == pytest.approx(magnitude, abs=0.002)


@pytest.mark.parametrize(
    ("cards", "mas"),
    [({"PIXSCAL": 12.27}, 12.27), ({"PIXSCAL": 7.46}, 12.25), ({"PIXTOARC": 12.26}, 12.26)],
)
def test_the_data_centers_pixel_scale(folder, cards, mas):
    folders.sphere_dc(folder)
    set_cards(folder, cards)
    assert read_dataset(folder).pixscale == pytest.approx(mas / 1e3)


@pytest.mark.parametrize("write", [folders.vlt_sphere, folders.sphere_dc])
@pytest.mark.parametrize(("name", "channel"), [("H2", 0), ("h3", 1), ("DB_H3", 1)])
def test_a_filter_picks_one_of_irdis_bands(folder, write, name, channel):
    write(folder)
    shutil.copytree(folder, "other")
    both, one = (read_dataset(folder, reference="other", filter=f) for f in ("H23", name))
    assert (both.filter, one.filter, one.wavelengths) == ("DB_H23", name[-2:].upper(), None)
    for own, whole in ((one.cube, both.cube), (one.reference[0], both.reference[0])):
        np.testing.assert_array_equal(own[:], whole[channel, :])
    np.testing.assert_array_equal(one.psf, both.psf[channel])
    np.testing.assert_array_equal(one.transmission, both.transmission)
    assert read_dataset(folder, filter=name, psf_scaling=[3, 5]).psf_scaling == [3, 5][channel]


@pytest.mark.parametrize(
    ("write", "options", "name", "there"),
    [
        (folders.vlt_sphere, {}, "K1", "DB_H23, H2, H3"),
        (folders.sphere_dc, {}, "H4", "DB_H23, H2, H3"),
        (folders.sphere_dc, {"arm": "IFS"}, "J2", "OBS_YJ"),
        (folders.gpi, {}, "H2", "H"),
        (folders.naco, {}, "M", "L_prime"),
        (folders.camera, {}, "Ks", "Ha"),
    ],
)
def test_a_filter_that_the_files_contradict_is_refused(folder, write, options, name, there):
    write(folder, **options)
    lacking = {"psf": "psf.fits"} if write in (folders.naco, folders.camera) else {}
    lacking |= {"angle_key": "ROTANG", "pixscale": 0.008} if write is folders.camera else {}
    with pytest.raises(ValueError, match=f"no filter '{name}', but: {there}"):
        read_dataset(folder, filter=name, **lacking)


@pytest.mark.parametrize("band", ["H2", "H3"])
def test_a_band_cannot_be_picked_from_frames_of_both(folder, band):
    folders.camera(folder)
    set_cards(folder, {"FILTER": "DB_H23"})
    with pytest.raises(Refusal, match="DB_H23"):
        read_dataset(folder, filter=band, psf="psf.fits", angle_key="ROTANG", pixscale=0.008)


def test_a_filter_names_frames_that_have_none_and_never_mixes_plain_ones(folder):
    folders.camera(folder)
    known = {"parang": np.arange(16), "psf": "psf.fits", "pixscale": 0.008, "filter": "Ha"}
    fits.setval(folder / "frame3.fits", "FILTER", value="Cont")
    with pytest.raises(Refusal, match="Cont, Ha"):
        read_dataset(folder, **known)
    set_cards(folder, {"FILTER": None})
    assert read_dataset(folder, **known).filter == "Ha"


@pytest.mark.parametrize("respell", [str.lower, str.title, lambda text: text.replace(" ", "_")])
def test_titles_of_science_frames_match_however_they_are_spelled(folder, respell):
    folders.vlt_sphere(folder)
    (folder / "science_derot.fits").unlink()
    clean = read_dataset(folder)
    titles, rows = (folder / "science_frames.csv").read_text().split("\n", 1)
    (folder / "science_frames.csv").write_text(f"{respell(titles)}\n{rows}")
    data = read_dataset(folder)
    assert data.origins == clean.origins
    assert (data.star, data.epoch) == ("HD 1", pytest.approx(folders.MJD + 0.0065))


@pytest.mark.parametrize("below", [False, True])
def test_results_in_the_folder_are_no_frames(folder, below):
    frames = folder / "download" / "cubes" if below else folder
    frames.mkdir(parents=True, exist_ok=True)
    folders.gpi(frames)
    (folder / "results").mkdir()
    for place in (folder, folder / "results"):
        write_image(
            place / "sigma.fits", np.ones((9, 9)), pixscale=0.014, cards={"INSTRUME": "GPI"}
        )
    data = read_dataset(folder)
    assert (len(data.parang), codes(data)) == (12, [])


def test_a_dataset_refuses_angles_that_have_changed_on_disk(folder):
    folders.vlt_sphere(folder)
    data = read_dataset(folder, filter="H2")
    fits.writeto(folder / "science_derot.fits", np.arange(14.0), overwrite=True)
    with pytest.raises(Refusal, match="science_derot.fits has changed"):
        detect_planets(data)


def test_a_tag_brings_what_its_reader_knew(folder, tmp_path):
    folders.vlt_sphere(folder)
    pipeline = Pypeline(str(tmp_path), str(folder), str(tmp_path))
    pipeline.add_module(HSRReadingModule("read", filter="H3", epoch="16 May 2023"))
    pipeline.run()
    data = read_dataset(tmp_path / "PynPoint_database.hdf5", tag="science", psf_tag="psf")
    assert (data.star, data.filter, data.epoch) == ("HD 1", "H3", 60080)
    np.testing.assert_array_equal(data.transmission, read_dataset(folder).transmission)


@pytest.mark.parametrize(
    "epoch",
    [
        *("2023-05-16", " 2023-5-16 ", "2023/05/16", "2023.05.16", "20230516", "2023-05-16 UT"),
        *("16.05.2023", "16/05/2023", "5/16/2023", "16 May 2023", "May 16, 2023", "2023 May 16"),
        *("2023-05-16T00:00:00Z", "2023-05-16 02:00+02:00", "60080", "60080,0", "MJD 60080"),
        *("JD 2460080.5", 2460080.5, 20230516, "2023.36893", Time("2023-05-16")),
        *(datetime.date(2023, 5, 16), datetime.datetime(2023, 5, 16), np.datetime64("2023-05-16")),
    ],
)
def test_a_date_as_people_type_it(epoch):
    assert as_mjd(epoch) == pytest.approx(60080, abs=0.002)


@pytest.mark.parametrize("text", ["05/06/2023", "2023-13-45", "May", "", "12"])
def test_what_is_not_one_date_is_refused(text):
    with pytest.raises(ValueError, match="2023-05-16"):
        as_mjd(text)
