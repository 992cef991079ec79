"""``reduce`` on an instrument's folder, and the results that other programs read."""

import csv
import re

import folders
import numpy as np
import pytest
from astropy.io import fits

from pynpoint_hsr.cli import main

HOSTILE = '=<script>x</script>,"../a'


def rows(path):
    with open(path, newline="") as file:
        return list(csv.DictReader(file))


@pytest.fixture(scope="module")
def sphere(tmp_path_factory):
    """The results for an IRDIS folder, whose star has a name that must stay text."""
    folder = tmp_path_factory.mktemp("sphere")
    planet = folders.sphere_dc(folder)
    fits.setval(next(folder.glob("*center_im.fits")), "OBJECT", value=HOSTILE)
    (folder / "star.csv").write_text(
        "wavelength [nm],flux [erg/s/cm2/Angstrom]\n1500,3e-13\n1700,1e-13\n"
    )
    flags = ["--star-spectrum", folder / "star.csv", "--center-error", "0.2", "--cpu", "1"]
    assert main(["reduce", folder, "--output", folder / "out", *flags]) == 0
    return folder / "out", planet


def test_astrometry_has_the_calibrations_errors(sphere):
    out, (separation, angle, _) = sphere
    (own,), (row,) = rows(out / "candidates.csv"), rows(out / "astrometry.csv")
    layout = "epoch,object,quant1,quant1_err,quant2,quant2_err,quant12_corr,quant_type"
    assert list(row)[:8] == layout.split(",")  # backtracks reads these by their places
    assert (float(row["quant1"]), float(row["quant2"])) == pytest.approx(
        (1e3 * separation, angle), rel=0.015
    )
    mas = [1e3 * float(own["separation_error"]), 0.2 * 12.25, 14 * 0.02]
    degrees = [float(own["angle_error"]), np.degrees(0.2 / 14), 0.08, 0.11]
    assert float(row["quant1_err"]) == pytest.approx(np.linalg.norm(mas), rel=0.01)
    assert float(row["quant2_err"]) == pytest.approx(np.linalg.norm(degrees), rel=0.01)
    assert row["errors_leave_out"] == "nothing"


def test_orbitize_reads_the_astrometry(sphere):
    read_input = pytest.importorskip("orbitize.read_input")
    out, (separation, angle, _) = sphere
    (row,) = read_input.read_file(str(out / "astrometry.csv"))
    assert (row["epoch"], row["object"], row["quant_type"]) == (folders.MJD, 1, "seppa")
    assert (row["quant1"], row["quant2"]) == pytest.approx((1e3 * separation, angle), rel=0.015)
    assert row["instrument"] == "SPHERE/IRDIS"


def test_spectra_have_their_unit_and_species_layout(sphere):
    out, (*_, magnitude) = sphere
    assert fits.getheader(out / "spectra.fits", 1)["TUNIT1"] == "um"
    ratios = rows(out / "spectra.csv")
    assert [(row["wavelength"], row["wavelength_unit"]) for row in ratios] == [
        ("1.593", "um"),
        ("1.667", "um"),
    ]
    spectrum, covariance = (
        np.loadtxt(out / f"{name}_1.txt") for name in ("spectrum", "covariance")
    )
    star = np.array([2.07e-12, 1.33e-12])  # 1 erg/s/cm2/Å is 10 W/m2/µm
    assert spectrum[:, 1] == pytest.approx(star * 10 ** (-0.4 * magnitude), rel=0.15, abs=0)
    assert np.sqrt(np.diag(covariance)) == pytest.approx(spectrum[:, 2], rel=1e-4, abs=0)


def test_every_result_says_what_it_is_of_and_header_text_stays_text(sphere):
    out, _ = sphere
    for path in out.glob("*.fits"):
        header = fits.getheader(path)
        assert (header["OBJECT"], header["INSTRUME"]) == (HOSTILE, "SPHERE/IRDIS")
        assert (header["MJD-OBS"], header["DATE-OBS"][:10]) == (folders.MJD, "2020-05-31")
    for path in out.glob("*.csv"):
        row = rows(path)[0]
        assert (row["star"], float(row["epoch"])) == (f"'{HOSTILE}", folders.MJD)
    page = (out / "report.html").read_text("utf-8")
    assert "<script>" not in page
    assert "&lt;script&gt;" in re.search("<h1>.*</h1>", page)[0]
    assert not [path for path in out.iterdir() if not re.fullmatch(r"[\w.-]+\.\w+", path.name)]


def test_a_spectral_cube_has_an_hsr_image_with_the_planets_peak(sphere):
    out, (*_, magnitude) = sphere
    psf = fits.getdata(next(out.parent.glob("*median_unsat.fits")))
    image = fits.getdata(out / "hsr.fits")
    assert np.nanmax(image) == pytest.approx(
        psf.max(axis=(1, 2)).mean() * 10 ** (-0.4 * magnitude), rel=0.15
    )
    assert np.unravel_index(np.nanargmax(image), image.shape) == (25, 9)
    assert 'alt="Signal estimate: HSR"' in (out / "report.html").read_text("utf-8")


def test_one_band_a_date_and_an_earlier_result_in_the_folder(sphere, tmp_path):
    out, (_, angle, magnitude) = sphere
    flags = ["--filter", "H3", "--epoch", "2023-05-16", "--cpu", "1", "--output", tmp_path]
    assert main(["reduce", out.parent, *flags]) == 0
    (row,) = rows(tmp_path / "candidates.csv")
    assert (row["filter"], float(row["epoch"])) == ("H3", 60080)
    assert float(row["angle"]) == pytest.approx(angle, abs=1)
    assert float(row["contrast"]) == pytest.approx(magnitude, abs=0.15)
    assert not (tmp_path / "spectra.csv").exists()


@pytest.mark.slow
def test_miri_without_the_stars_flux_gives_microjansky_and_no_contrast(data_dir, tmp_path, capsys):
    flags = ["--psf", data_dir / "jwst" / "psf" / "f1140c.fits", "--roi", "6", "7.5", "--cpu", "1"]
    flags += ["--contrast-curve", "6.5", "6.6", "1", "--contrast-methods", "detection"]
    assert main(["reduce", data_dir / "instruments" / "miri", "--output", tmp_path, *flags]) == 0
    planet, (limit,) = rows(tmp_path / "candidates.csv")[0], rows(tmp_path / "contrast_curves.csv")
    assert (planet["contrast"], limit["contrast"], planet["filter"]) == ("nan", "nan", "F1140C")
    assert 70 < float(planet["flux_ujy"]) < 130
    # A 5σ source has 5 times the flux's error, and the mask dims it a little.
    assert float(limit["flux_ujy"]) == pytest.approx(5 * float(planet["flux_error_ujy"]), rel=0.6)
    printed = capsys.readouterr().out
    assert "from ROLL_REF" in printed
    assert "leave out: the star's centre" in printed
    assert not re.search(
        r"\d mag",
        printed + re.sub('base64,[^"]*', "", (tmp_path / "report.html").read_text("utf-8")),
    )
