"""The real files of NIRCam, MIRI and NIRC2, as they are and as stage 2 would have left them."""

import importlib.util
import math
import shutil
import socket
from unittest import mock

import numpy as np
import pytest
from astropy import units as u
from astropy.io import fits
from astropy.wcs import WCS
from scipy import ndimage

from pynpoint_hsr import detect_planets, read_dataset
from pynpoint_hsr.readers import jwst
from pynpoint_hsr.readers.folder import Folder
from pynpoint_hsr.readers.protocol import Choice

from scenes import ONE_CORE, pixel_of
from told import doubts, gives, told

pytestmark = pytest.mark.filterwarnings("ignore::pynpoint_hsr.HSRWarning", "ignore:.*FITSFixed")
MICROJANSKY = 60.0
#: The share of a source's light in a stamp of F444W, from a model of 301 pixels by STPSF.
IN_65_PIXELS = 0.882


@pytest.fixture
def model(data_dir):
    return lambda name: data_dir / "jwst" / "psf" / f"{name}.fits"


@pytest.fixture
def copy_of(data_dir, tmp_path):
    def copy(name):
        return shutil.copytree(
            data_dir / "instruments" / name, tmp_path / name, copy_function=shutil.copyfile
        )

    return copy


def search(data, *roi):
    return detect_planets(data, roi=roi, execution=ONE_CORE, null_check=False)


def exposures(folder, star):
    paths = sorted(folder.glob("*calints.fits"))
    return [path for path in paths if fits.getval(path, "TARGPROP") == star]


def test_kappa_and_b(data_dir):
    data = read_dataset(data_dir / "instruments" / "nirc2")
    found = detect_planets(data, roi=(0, 1.1), execution=ONE_CORE)
    (planet,) = found.candidates
    assert found.null_peak < 5
    assert planet.separation == pytest.approx(0.909, abs=0.005)
    # The files' source gives 50.5. Their cards lack the sky's mean turn in an exposure, of -0.17.
    assert planet.angle == pytest.approx(50.5 - 0.17, abs=0.3)
    assert (planet.verdict, data.filter, data.cube.offset) == ("point source", "Ks", (1, 1))
    assert "psf_scaling" not in data.origins  # The mask's transmission is not known.


@pytest.mark.parametrize(("name", "card"), [("nirc2", "PA"), ("nirc2-2025", "PARANG")])
def test_nirc2s_angle_is_that_of_the_exposures_middle(copy_of, name, card):
    folder, known = copy_of(name), {"psf": np.ones((9, 9)), "center": (32, 32)}
    paths = sorted(folder.iterdir())
    headers = [fits.getheader(path) for path in paths]
    starts = np.array([header.get("MJD-OBS") or header["MJD"] for header in headers])
    half = {"nirc2": 32.8, "nirc2-2025": 35.7}[name] / 2 / 86400
    # The headers' own angles, at the start of each exposure, show how fast the sky turns.
    track = np.polynomial.Polynomial.fit(starts, [header[card] for header in headers], 2)
    data = read_dataset(folder, **known)
    assert data.parang == pytest.approx(track(starts + half) - 0.262, abs=0.02)
    turns = np.abs(track(starts + 2 * half) - track(starts))
    assert data.smear == pytest.approx(turns, abs=0.03)
    assert data.epoch == pytest.approx(starts.mean() + half, abs=1e-5)
    with fits.open(paths[0], "update", output_verify="ignore") as hdus:
        hdus[0].header["ROTNORTH"] = 200.0
    assert read_dataset(folder, **known).parang[0] == 200


def test_nirc2s_turn_at_transit_near_the_zenith(tmp_path):
    """HR 8799 passes 1.3 degrees from Keck's zenith, and the sky turns 5.2 degrees in 30 s."""
    cards = {"INSTRUME": "NIRC2", "MJD-OBS": 58000.4, "ROTMODE": "vertical angle", "HA": 0.0}
    cards |= {"ROTPOSN": 0.7, "INSTANGL": 0.7, "PARANG": 180.0, "DEC": 21.134}
    cards |= {"ITIME": 1.0, "COADDS": 30, "SAMPMODE": 2}
    fits.writeto(tmp_path / "n1.fits", np.eye(33), fits.Header(cards))
    data = read_dataset(tmp_path, psf=np.ones((9, 9)), center=(16, 16))
    assert data.parang[0] == pytest.approx(180 - 0.262 - 2.58, abs=0.03)
    assert data.smear == pytest.approx([5.2], abs=0.1)


def as_from_stage_2(folder, **cards):
    """Take away what spaceKLIP has added, and set some cards."""
    for path in folder.iterdir():
        if "psfmask" in path.name:
            path.unlink()
            continue
        with fits.open(path, "update") as hdus:
            for card in ("STARCENX", "STARCENY", "MASKCENX", "MASKCENY"):
                hdus["SCI"].header.remove(card, ignore_missing=True)
            if "IMSHIFTS" in hdus:
                del hdus["IMSHIFTS"]
            hdus[0].header.update(cards)
    return folder


def middle_of(cube):
    return np.add(cube.offset, (cube.shape[1] - 1) / 2)


def test_miris_early_offsets_count_only_as_dithers(copy_of, model):
    folder, known = as_from_stage_2(copy_of("miri")), {"psf": model("f1140c"), "star_flux": 1.0}
    data = read_dataset(folder, **known)
    assert doubts(data) == ["transmission_not_known"]
    # The reference is of 2022-11-08, and its dithers are 10 mas: spaceKLIP has both stars here.
    for cube in (data.cube, data.reference[0]):
        assert middle_of(cube) == pytest.approx((106.75, 105.24), abs=0.1)
    fits.setval(exposures(folder, "HD-106906")[0], "XOFFSET", value=0.2206)
    assert middle_of(read_dataset(folder, **known).cube)[0] == pytest.approx(108.75, abs=0.01)
    assert not doubts(read_dataset(folder, **known, center=(107, 105), transmission=[(0, 1)]))


@pytest.mark.parametrize(
    ("name", "shift"), [("F335M", (0, 0)), ("F200W", (2.54, 4.12)), ("F250M", (0.06, -2.04))]
)
def test_nircams_filters_move_the_star_of_stage_2(copy_of, model, name, shift):
    folder = as_from_stage_2(copy_of("nircam"), FILTER=name)
    (first, *_) = jwst.describe(Folder(folder), Choice()).frames
    assert first.center == pytest.approx(np.add((150, 174), shift), abs=0.01)
    data = read_dataset(folder, psf=model("f444w"), center=first.center)
    # Without spaceKLIP's map, the mask's design gives what WebbPSF's models of a source do.
    assert np.interp((0, 0.3, 0.5, 0.65, 0.8, 1.2), *data.transmission.T) == pytest.approx(
        (0, 0.06, 0.27, 0.51, 0.76, 1), abs=0.03
    )


def misplace(paths, offset):
    for path in paths:
        with fits.open(path, "update") as hdus:
            hdus["SCI"].header["CRPIX1"] += offset[0]
            hdus["SCI"].header["CRPIX2"] += offset[1]


STARS = {"nircam": ("f444w", (150, 174)), "miri": ("f1140c", (106.75, 105.24))}


@pytest.mark.parametrize("camera", STARS)
@pytest.mark.parametrize("offset", [(1, 0), (-2, 0), (0.4, -1.3), (0, 7), (-5.6, 5.7)])
def test_the_frames_correct_a_header_that_misses_the_star(copy_of, model, camera, offset):
    folder, (band, star) = as_from_stage_2(copy_of(camera)), STARS[camera]
    misplace(folder.iterdir(), offset)
    data = read_dataset(folder, psf=model(band))
    for cube in (data.cube, *data.reference):
        assert middle_of(cube) == pytest.approx(star, abs=0.3)
    assert told(data, "star_located")[0].values["x"][0] == pytest.approx(star[0], abs=0.3)
    assert not told(data, "centre_not_measured")
    given = read_dataset(folder, psf=model(band), center=np.add(star, 2))
    assert middle_of(given.cube) == pytest.approx(np.add(star, 2))


def test_wrong_headers_of_the_references_do_not_move_the_target(copy_of, model):
    folder = copy_of("nircam")
    misplace(set(folder.glob("*calints.fits")) - set(exposures(folder, "V-AU-MIC")), (3, -2))
    data = read_dataset(folder, psf=model("f444w"))
    assert middle_of(data.cube).tolist() == [150, 174]
    assert middle_of(data.reference[0]) == pytest.approx((150, 174), abs=0.3)


def test_one_stars_header_is_corrected_and_a_measured_centre_stands(copy_of, model):
    folder = copy_of("nircam")
    misplace(exposures(folder, "V-AU-MIC"), (3, -2))
    data = read_dataset(folder, psf=model("f444w"))
    assert middle_of(data.cube) == pytest.approx((150, 174), abs=0.3)
    assert middle_of(data.reference[0]).tolist() == [150, 174]
    for path in exposures(folder, "V-AU-MIC"):
        with fits.open(path, "update") as hdus:
            hdus["SCI"].header.update(STARCENX=154.0, STARCENY=173.0)
    assert middle_of(read_dataset(folder, psf=model("f444w")).cube).tolist() == [153, 172]


@pytest.mark.parametrize("camera", STARS)
@pytest.mark.parametrize(("separation", "peaks"), [(4, 3), (7, 10), (12, 3), (12, 300)])
def test_a_bright_companion_does_not_move_a_right_header(copy_of, model, camera, separation, peaks):
    """The companion has ``peaks`` times the star's brightest pixel. AU Mic also has its disk."""
    folder, (band, (x, y)) = as_from_stage_2(copy_of(camera)), STARS[camera]
    psf, before = fits.getdata(model(band))[-1], read_dataset(folder, psf=model(band))
    target = "V-AU-MIC" if camera == "nircam" else "HD-106906"
    for roll, path in enumerate(exposures(folder, target)):
        with fits.open(path, "update") as hdus:
            frame, turn = hdus["SCI"].data[0], np.radians(40 + 10 * roll)
            corner = np.add((y, x), separation * np.array([np.cos(turn), np.sin(turn)])) - 32
            light = ndimage.map_coordinates(psf, np.indices(frame.shape) - corner[:, None, None])
            frame += peaks * frame[int(y) - 9 :, int(x) - 9 :][:18, :18].max() * light / psf.max()
    data = read_dataset(folder, psf=model(band))
    assert (data.cube.offset, told(data, "star_located")) == (before.cube.offset, [])


def test_frames_that_show_no_star_keep_the_headers_centre_with_a_warning(copy_of, model):
    folder = as_from_stage_2(copy_of("nircam"), FILTER="F335M")
    for seed, path in enumerate(sorted(folder.iterdir())):
        with fits.open(path, "update") as hdus:
            hdus["SCI"].data[:] = np.random.default_rng(seed).normal(size=hdus["SCI"].shape)
    data = read_dataset(folder, psf=model("f444w"), star_flux=1.0)
    assert (middle_of(data.cube).tolist(), doubts(data)) == ([150, 174], ["centre_not_measured"])


@pytest.mark.parametrize(("channel", "stop"), [("LONG", "MASKLWB"), ("SHORT", "MASKSWB")])
def test_stpsf_gets_its_own_name_of_the_bars_lyot_stop(copy_of, channel, stop):
    folder = as_from_stage_2(copy_of("nircam"), PUPIL="MASKBAR", CHANNEL=channel)
    assert jwst.describe(Folder(folder), Choice()).facts["psf"].value.pupil == stop


def test_hd_106906_b(data_dir, model):
    data = read_dataset(data_dir / "instruments" / "miri", psf=model("f1140c"))
    planet = search(data, 6, 8).candidates[0]
    assert (planet.separation, planet.angle) == pytest.approx((7.11, 307.5), abs=0.2)
    assert planet.separation == pytest.approx(7.11, abs=0.02)
    assert (data.star, data.instrument, data.ab_magnitudes) == ("HD 106906", "JWST/MIRI", True)
    assert data.origins["background"].startswith("already subtracted")


def test_a_background_that_is_still_there_is_subtracted(copy_of, model):
    folder = copy_of("miri")
    before = read_dataset(folder, psf=model("f1140c"))
    before = before.cube[:], before.reference[0][:]
    for star in ("HD-106906", "HD-218261"):
        sky = fits.getdata(exposures(folder, f"{star}-BACKGROUND")[0])
        for path in exposures(folder, star):
            with fits.open(path, "update") as hdus:
                hdus["SCI"].data += np.nan_to_num(sky)
    after = read_dataset(folder, psf=model("f1140c"))
    assert after.origins["background"].startswith("subtracted")
    for own, clean in zip((after.cube, after.reference[0]), before, strict=True):
        assert np.nanquantile(np.abs(own[:] - clean[:]), 0.95) < 0.01


def with_planet(folder, psf, place, like_stage_2):
    """Add a planet to HIP 17695 through each file's WCS, with integrations and flags if asked."""
    rng = np.random.default_rng(0)
    for roll, path in enumerate(exposures(folder, "HIP17695")):
        with fits.open(path, "update") as hdus:
            header, frame = hdus["SCI"].header, np.nan_to_num(hdus["SCI"].data[0])
            wcs, star = WCS(header, naxis=2), (header["CRPIX1"] - 1, header["CRPIX2"] - 1)
            sky = wcs.pixel_to_world(*star).directional_offset_by(
                place[1] * u.deg, place[0] * u.arcsec
            )
            corner = np.array(wcs.world_to_pixel(sky))[::-1] - len(psf) // 2
            places = np.indices(frame.shape) - corner[:, None, None]
            light = MICROJANSKY * 1e-12 / header["PIXAR_SR"] * IN_65_PIXELS * psf / psf.sum()
            frames, flags = (
                [frame + ndimage.map_coordinates(light, places, order=5)],
                hdus["DQ"].data,
            )
            if like_stage_2:
                frames = ndimage.shift(frames[0], np.array([0.15, 0.2]) * roll, order=5)
                frames = frames + rng.normal(0, 0.02, (3, *frame.shape))
                bad = (rng.random(frames.shape) < 0.005) | (rng.random(frame.shape) < 0.005)
                frames[bad], flags = rng.uniform(-50, 500, bad.sum()), bad.astype("u4")
            hdus["SCI"].data, hdus["DQ"].data = np.array(frames, "f4"), flags


@pytest.mark.parametrize(
    ("camera", "band", "size", "inside"),
    [
        ("nircam", "f444w", 65, IN_65_PIXELS),
        ("nircam", "f444w", 21, 0.459),
        ("miri", "f1140c", 65, 0.878),
        ("miri", "f1140c", 21, 0.715),
    ],
)
def test_a_given_psf_lacks_the_light_beyond_its_edge(data_dir, model, camera, band, size, inside):
    """``inside`` is the sum of as many pixels of STPSF's model, whose whole light is 1."""
    rim = (65 - size) // 2
    stamp = fits.getdata(model(band))[-1, rim : 65 - rim, rim : 65 - rim]
    for psf in (stamp, np.pad(7 * stamp, (3, 40))):
        data = read_dataset(data_dir / "instruments" / camera, psf=psf)
        assert data.psf.sum() == pytest.approx(inside, rel=0.03)
    assert not np.any(data.smear)


def blur(paths, fwhm):
    """As spaceKLIP's blur_frames."""
    for path in paths:
        with fits.open(path, "update") as hdus:
            frames = np.nan_to_num(hdus["SCI"].data)
            hdus["SCI"].data = ndimage.gaussian_filter(frames, (0, fwhm / 2.355, fwhm / 2.355))
            hdus[0].header["BLURFWHM"] = fwhm


@pytest.mark.parametrize("blurred", ["all", "one roll", "references", "psf", "all and the psf"])
def test_a_planet_keeps_its_contrast_whatever_was_blurred(copy_of, model, tmp_path, blurred):
    folder, psf, header = copy_of("nircam"), fits.getdata(model("f444w"))[-1], fits.Header()
    with_planet(folder, psf, (2.0, 20.0), False)
    paths = {"one roll": exposures(folder, "HIP17695")[:1], "psf": []}
    paths["references"] = exposures(folder, "G-7-34")
    blur(paths.get(blurred, folder.glob("*calints.fits")), 2.3)
    if "psf" in blurred:
        psf, header["BLURFWHM"] = ndimage.gaussian_filter(psf, 2.3 / 2.355), 2.3
    fits.writeto(tmp_path / "psf.fits", psf, header)
    data = read_dataset(folder, psf=tmp_path / "psf.fits", target="hip 17695", star_flux=0.6)
    (planet,) = search(data, 1.5, 2.5).candidates
    assert planet.contrast == pytest.approx(10.0, abs=0.07)
    assert bool(told(data, "frames_blurred")) == ("all" not in blurred)


def test_miris_map_shows_the_quadrants_boundaries(data_dir, model):
    folder = data_dir / "instruments" / "miri"
    (path,) = folder.glob("jw01277019*_psfmask.fits")
    data = read_dataset(folder, psf=model("f1140c"))
    places = np.indices(data.cube.shape[1:]) + np.reshape(data.cube.offset[::-1], (2, 1, 1))
    wanted = ndimage.map_coordinates(fits.getdata(path, "SCI"), places, order=1)
    assert np.quantile(np.abs(data.transmission - wanted), 0.99) < 0.05
    given = read_dataset(folder, psf=model("f1140c"), transmission=path, mirror=True)
    np.testing.assert_array_equal(given.transmission, data.transmission[:, ::-1])


@pytest.mark.parametrize(("place", "like_stage_2"), [((3.0, 20.0), False), ((1.5, 120.0), True)])
def test_a_planet_placed_through_nircams_wcs_comes_back(copy_of, model, place, like_stage_2):
    folder = copy_of("nircam")
    with_planet(folder, fits.getdata(model("f444w"))[-1], place, like_stage_2)
    data = read_dataset(folder, psf=model("f444w"), target="hip 17695", star_flux=0.6)
    assert (len(data.parang), len(data.reference)) == (6 if like_stage_2 else 2, 2)
    (planet,) = search(data, place[0] - 0.5, place[0] + 0.5).candidates
    pixels = [
        pixel_of((1, 1), r / data.pixscale, a)
        for r, a in (place, (planet.separation, planet.angle))
    ]
    assert math.dist(*pixels) < 0.3
    assert planet.contrast == pytest.approx(10.0, abs=0.1)


def test_nircams_folder_is_sorted_by_its_headers(copy_of, model):
    folder, psf = copy_of("nircam"), model("f444w")
    data = read_dataset(folder, psf=psf)
    assert (data.star, [len(star) for star in data.reference]) == ("V* AU Mic", [2, 2, 2])
    profile = data.transmission[len(data.transmission) // 2, len(data.transmission) // 2 :]
    radii = np.arange(len(profile)) * data.pixscale
    assert np.interp((0.3, 0.5, 0.65, 0.8), radii, profile) == pytest.approx(
        (0.06, 0.27, 0.51, 0.76), abs=0.06
    )
    first, second = exposures(folder, "V-AU-MIC")
    shutil.copy(first, folder / "again_calints.fits")
    data = read_dataset(folder, psf=psf, star_flux=1.0)
    assert (len(data.parang), len(told(data, "files_left_out")), doubts(data)) == (2, 1, [])
    fits.setval(folder / "again_calints.fits", "FILENAME", value="jw_crfints.fits")
    fits.setval(exposures(folder, "G-7-34")[0], "FILTER", value="F356W")
    with gives("files_left_out"):
        assert [len(star) for star in read_dataset(folder, psf=psf).reference] == [2, 1, 2]
    fits.setval(second, "FILTER", value="F356W")
    with pytest.raises(ValueError, match=f"more than one filter.*F356W.*{second.name}.*--filter"):
        read_dataset(folder, psf=psf)
    data = read_dataset(folder, psf=psf, filter="f356w")
    assert (data.filter, len(data.parang), len(data.reference[0])) == ("F356W", 1, 1)
    with pytest.raises(ValueError, match=r"no target 'Vega', but: V-AU-MIC.*--target"):
        read_dataset(folder, psf=psf, target="Vega")
    first.write_bytes(first.read_bytes()[:200_000])
    with pytest.raises(ValueError, match=f"{first.name} is cut off"):
        read_dataset(folder, psf=psf)


@pytest.mark.slow
def test_au_mics_cold_pixels_are_no_candidates(data_dir, model):
    data = read_dataset(data_dir / "instruments" / "nircam", psf=model("f444w"))
    found = detect_planets(data, roi=(7.3, 8.8), threshold=4.8, null_check=False)
    assert not found.candidates
    assert {peak.verdict for peak in found.rejected} == {"hole in the references"}


def test_without_stpsfs_data_nothing_is_downloaded(data_dir, tmp_path, monkeypatch):
    monkeypatch.delenv("STPSF_PATH", raising=False)
    monkeypatch.setenv("HOME", str(tmp_path))
    with pytest.raises(ValueError, match=r"need: --psf FILE.*pynpoint-hsr\[jwst\].*STPSF_PATH"):
        read_dataset(data_dir / "instruments" / "miri")


def test_stpsf_gives_the_psf_without_the_network(data_dir, model, monkeypatch):
    if not importlib.util.find_spec("stpsf"):
        pytest.skip("STPSF is not installed")
    monkeypatch.setenv("STPSF_PATH", str(data_dir / "stpsf"))
    with mock.patch.object(socket, "getaddrinfo", side_effect=OSError) as lookup:
        data = read_dataset(data_dir / "instruments" / "miri")
    assert not lookup.called
    known = fits.getdata(model("f1140c"))[-1]
    rim = (len(data.psf) - len(known)) // 2
    assert np.corrcoef(known.ravel(), data.psf[rim:-rim, rim:-rim].ravel())[0, 1] > 0.99
    assert 0.85 < data.psf.sum() < 1
