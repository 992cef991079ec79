"""Input past a limit is refused from its size and headers, and input below it is read."""

import bz2
import gzip
import io
import lzma
import zipfile

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table

import pynpoint_hsr as hsr
from pynpoint_hsr.io import limits, packing, tables
from pynpoint_hsr.io.sequence_files import open_cube, read_psf
from pynpoint_hsr.io.spectral_files import read_spectra, read_wavelengths
from pynpoint_hsr.io.star_spectrum import read_star_spectrum
from pynpoint_hsr.io.transmission_files import read_transmission
from pynpoint_hsr.parallel import resources

READERS = {
    "angles": (hsr.read_angles, 500_000),
    "conditions": (lambda path: hsr.read_conditions(path, 10), 500_000),
    "transmission": (read_transmission, 50_000),
    "wavelengths": (read_wavelengths, 20_000),
    "spectra": (lambda path: read_spectra(path, np.ones(2)), 20_000),
    "star": (lambda path: read_star_spectrum(path, np.ones(2)), 2_000_000),
}


def zipped(content):
    with zipfile.ZipFile(stream := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("file", content)
    return stream.getvalue()


PACKERS = {"gz": gzip.compress, "bz2": bz2.compress, "xz": lzma.compress, "zip": zipped}


def header(*shape):
    hdu = fits.PrimaryHDU(np.zeros([1] * len(shape), "f4"))
    hdu.header.update({f"NAXIS{k}": length for k, length in enumerate(shape[::-1], 1)})
    return hdu.header.tostring().encode()


@pytest.fixture
def unparsed(monkeypatch):
    """Make it an error to look at the cells of a table."""
    monkeypatch.delattr(tables, "find_layout")
    monkeypatch.delattr(tables, "_fits_columns")


@pytest.mark.usefixtures("unparsed")
@pytest.mark.parametrize("kind", READERS)
def test_too_many_rows_are_refused_unread(kind, tmp_path):
    read, most = READERS[kind]
    values = np.ones(most + 2000, "u1")
    (tmp_path / "a.txt").write_text("1 2\n" * len(values))
    fits.writeto(tmp_path / "image.fits.gz", values)
    Table({"a": values}).write(tmp_path / "table.fits")
    Table({"a": [values]}).write(tmp_path / "row.fits")
    for path in tmp_path.iterdir():
        with pytest.raises(ValueError, match=f"too large.* {most:,} rows.*right file"):
            read(path)


@pytest.mark.usefixtures("unparsed")
@pytest.mark.parametrize("piece", ["1 ", ",", "\n", "\r", "1", " "])
def test_a_huge_text_of_few_rows_is_refused_unread(piece, tmp_path):
    (tmp_path / "a.txt").write_text("1" + piece * 1_100_000)
    with pytest.raises(ValueError, match="too large"):
        hsr.read_angles(tmp_path / "a.txt")


@pytest.mark.parametrize("packer", PACKERS)
def test_a_packed_table_is_read_up_to_its_unpacked_size(packer, tmp_path, monkeypatch):
    (path := tmp_path / "a").write_bytes(PACKERS[packer](b"parang\n" + b"12.5\n" * 1000))
    assert hsr.read_angles(path).tolist() == [12.5] * 1000
    monkeypatch.setattr(tables, "MAX_BYTES", 4000)
    with pytest.raises(ValueError, match="too large"):
        hsr.read_angles(path)


@pytest.mark.parametrize(
    "n_frames", [20_000, pytest.param(limits.MAX_FRAMES, marks=pytest.mark.slow)]
)
@pytest.mark.parametrize("delimiter", ["\n", " ", ",", "\r\r\n"])
def test_the_angles_of_a_long_night_are_read(n_frames, delimiter, tmp_path):
    angles = np.linspace(-40, 40, n_frames)
    (tmp_path / "a.txt").write_text("# parang\n" + delimiter.join(map(repr, angles.tolist())))
    np.testing.assert_array_equal(hsr.read_angles(tmp_path / "a.txt"), angles)


@pytest.mark.parametrize("packer", PACKERS)
@pytest.mark.parametrize(
    ("shape", "message"),
    [
        ((10_000, 1024, 1024), "41,943 MB.*blank.*unpack it first"),
        ((600_000, 4, 4), "limits are 500,000 frames.*Stack or crop"),
        ((2, 5000, 5000), "4096 pixels a side"),
    ],
)
def test_a_packed_cube_is_refused_by_its_header(packer, shape, message, tmp_path):
    # No data follow, so that only the header can have told.
    (path := tmp_path / f"a.fits.{packer}").write_bytes(PACKERS[packer](header(*shape)))
    for read in (open_cube, read_psf, hsr.read_angles, lambda _: hsr.read_dataset(tmp_path)):
        with pytest.raises(ValueError, match=message):
            read(path)


def test_only_blank_data_pack_too_well(tmp_path, monkeypatch):
    monkeypatch.setattr(packing, "_SMALL_BYTES", 10_000)
    frames = np.zeros((20, 256, 256))
    frames[:, 90:170, 90:170] = np.random.default_rng(0).poisson(100, (20, 80, 80))
    fits.writeto(tmp_path / "margins.fits.gz", frames.astype("f4"))
    np.testing.assert_array_equal(open_cube(tmp_path / "margins.fits.gz"), frames)
    fits.CompImageHDU(np.zeros((4, 1024, 1024), "i4")).writeto(tmp_path / "tiles.fits.fz")
    blank = [fits.ImageHDU(frame) for frame in 0 * frames]
    fits.HDUList([fits.PrimaryHDU(), *blank]).writeto(tmp_path / "extensions.fits.gz")
    (tmp_path / "tail.fits.gz").write_bytes(gzip.compress(header(2, 4, 4) + bytes(10**7)))
    for name in ("tiles.fits.fz", "extensions.fits.gz", "tail.fits.gz"):
        with pytest.raises(ValueError, match="blank"):
            open_cube(tmp_path / name)


def test_a_psf_that_does_not_fit_is_refused(tmp_path, monkeypatch):
    fits.writeto(tmp_path / "a.fits", np.ones((100, 100, 100), "f4"))
    monkeypatch.setattr(resources, "available_memory", lambda: 10**7)
    with pytest.raises(ValueError, match="The PSF in .* of memory.*crop"):
        read_psf(tmp_path / "a.fits")
