import csv

import numpy as np
import pytest
from astropy.io import fits

from pynpoint_hsr.cli import main
from pynpoint_hsr.io.sequence_files import open_cube
from pynpoint_hsr.io.spectral_files import (
    SpectralCube,
    own_wavelengths,
    read_spectra,
    read_wavelengths,
)

from scenes import scene

AXIS = {"CTYPE": "WAVE", "CUNIT": "um", "CRVAL": 1.0, "CRPIX": 1.0, "CDELT": 0.15}


def reduce(folder, data, cube, *flags):
    fits.writeto(folder / "psf.fits", data.psf)
    np.savetxt(folder / "angles.txt", data.parang + 360)
    words = [cube, "--psf", folder / "psf.fits", "--angles", folder / "angles.txt", *flags]
    words += ["--pixscale", 0.027, "--psf-scaling", data.psf_scaling, "--cpu", 1]
    return main(["reduce", *map(str, words), "--output", str(folder / "out")])


def rows(path):
    return list(csv.DictReader(path.read_text("utf-8").splitlines()))


@pytest.mark.slow
def test_one_frame_with_references_from_a_file_and_a_folder(tmp_path, capsys):
    data = scene(1, 45, planets=((0.35, 60.0, 5.0),), rotation=0.0, n_reference=6)
    fits.writeto(tmp_path / "star.fits", data.cube[0])
    fits.writeto(tmp_path / "a.fits", data.reference[:3])
    (tmp_path / "b").mkdir()
    for k, frame in enumerate(data.reference[3:]):
        fits.writeto(tmp_path / "b" / f"{k}.fits", frame)
    flags = ["--reference", tmp_path / "a.fits", "--reference", tmp_path / "b"]
    flags += ["--threshold", 6]  # In one frame a speckle reaches 5 sigma.
    assert (
        reduce(tmp_path, data, tmp_path / "star.fits", *flags, "--contrast-curve", 0.3, 0.31, 1)
        == 0
    )
    (found,) = rows(tmp_path / "out" / "candidates.csv")
    assert float(found["contrast"]) == pytest.approx(5, abs=0.15)
    assert len(rows(tmp_path / "out" / "contrast_curves.csv")) == 2
    assert not capsys.readouterr().err
    assert (tmp_path / "out" / "hsr.fits").exists()
    page = (tmp_path / "out" / "report.html").read_text("utf-8")
    assert "subtracts 1 component of the reference frames" in page
    assert "highest S/N" in page


@pytest.mark.slow
def test_a_4d_file_gives_a_spectrum(tmp_path):
    data = scene(12, 41, wavelengths=(1.0, 1.15, 1.3))
    fits.writeto(tmp_path / "cube.fits", data.cube)
    (tmp_path / "lambda.csv").write_text("channel,wavelength [nm]\n0,1000\n1,1150\n2,1300\n")
    (tmp_path / "models.csv").write_text("wavelength,T,flat\n1.3,1,1\n1.15,0,1\n1.0,0,1\n")
    flags = ["--wavelengths", tmp_path / "lambda.csv", "--spectrum", tmp_path / "models.csv"]
    assert reduce(tmp_path, data, tmp_path / "cube.fits", *flags) == 0
    (found,) = rows(tmp_path / "out" / "candidates.csv")
    assert float(found["contrast"]) == pytest.approx(6.5, abs=0.1)
    table, text = (
        fits.getdata(tmp_path / "out" / "spectra.fits"),
        rows(tmp_path / "out/spectra.csv"),
    )
    np.testing.assert_allclose(table["FLUX_RATIO"], 10**-2.6, rtol=0.1)
    np.testing.assert_allclose(
        [float(r["covariance_1"]) for r in text], table["COVARIANCE"][1], 1e-4
    )


def test_a_4d_file_without_wavelengths_is_named(tmp_path, capsys):
    data = scene(12, 41, wavelengths=(1.0, 1.15, 1.3))
    fits.writeto(tmp_path / "cube.fits", data.cube)
    assert reduce(tmp_path, data, tmp_path / "cube.fits") == 1
    assert "--wavelengths" in capsys.readouterr().err


@pytest.mark.parametrize("layout", ["channels first", "frames first", "folder", "extension"])
def test_each_layout_gives_its_channels_and_their_wavelengths(layout, tmp_path):
    cube, path = np.random.default_rng(0).random((3, 4, 7, 7)), tmp_path / "cube.fits"
    axis = 4 if layout == "channels first" else 3
    header = fits.Header({f"{name}{axis}": value for name, value in AXIS.items()})
    if layout == "folder":
        path = tmp_path
        for k in range(4):
            fits.writeto(path / f"{k}.fits", cube[:, k], header)
    elif layout == "extension":
        named = fits.ImageHDU(np.array([1, 1.15, 1.3]), name="WAVELENGTH")
        fits.HDUList([fits.PrimaryHDU(cube), named]).writeto(path)
    else:
        fits.writeto(path, cube if axis == 4 else cube.swapaxes(0, 1), header)
    flat = open_cube(path, center=(3, 2))
    np.testing.assert_allclose(own_wavelengths(flat, path), [1, 1.15, 1.3])
    np.testing.assert_array_equal(SpectralCube(flat, 3, "it")[1, 1:3], cube[1, 1:3, :5])


@pytest.mark.parametrize(
    "text",
    ["1.0\n1.5\n2.25\n", "1.0 1.5 2.25", "\ufefflambda;flux\r\n1,0;7\r\n1,5;8\r\n2,25;7\r\n"],
)
def test_wavelengths_as_people_save_them(text, tmp_path):
    (tmp_path / "w.txt").write_bytes(text.encode())
    assert read_wavelengths(tmp_path / "w.txt").tolist() == [1, 1.5, 2.25]


def test_spectra_follow_the_cubes_wavelengths_and_skip_remarks(tmp_path):
    path, wavelengths = tmp_path / "models.csv", np.array([1.2, 1.0, 1.6])
    path.write_text(
        "T,wavelength [nm],remark,L,blank\n0.5,1600,band,3,\n2,1000,,7,\n4,1200,ok,5,\n"
    )
    assert read_spectra(path, wavelengths).tolist() == [[4, 2, 0.5], [5, 7, 3]]
    with pytest.raises(ValueError, match="are not the cube's"):
        read_spectra(path, wavelengths + 0.1)
