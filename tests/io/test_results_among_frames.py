"""Results that lie among the frames are known by their headers, and never by their names."""

import gzip
import os
import shutil
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits

from pynpoint_hsr.io.fits_out import write_image, write_spectra
from pynpoint_hsr.io.sequence_files import fits_files_below, open_cube

FRAMES = np.random.default_rng(0).random((4, 51, 51))


def write_frames(folder):
    """Write the frames under the names that results have."""
    folder.mkdir(exist_ok=True)
    for name, frame in zip(("flux_map", "hsr", "pca", "significance"), FRAMES, strict=True):
        fits.writeto(folder / f"{name}.fits", frame)


def test_results_of_any_name_and_packing_are_passed_over(tmp_path):
    write_frames(tmp_path)
    write_image(result := tmp_path / "frame1.fits", FRAMES[0], pixscale=0.02)
    write_image(tmp_path / "frame2.fits", FRAMES, pixscale=0.02)
    write_spectra(tmp_path / "frame3.fits", [np.ones((2, 5))])
    (tmp_path / "frame4.fits.gz").write_bytes(gzip.compress(result.read_bytes()))
    fits.CompImageHDU(*fits.getdata(result, header=True)).writeto(tmp_path / "frame5.fits.fz")
    np.testing.assert_array_equal(open_cube(tmp_path)[:], FRAMES)
    np.testing.assert_array_equal(open_cube(tmp_path / "frame2.fits")[:], FRAMES)


def test_results_do_not_hide_the_frames_in_the_folders_below(tmp_path):
    write_frames(tmp_path / "raw")
    (tmp_path / "out").mkdir()
    for folder in (tmp_path, tmp_path / "out"):
        write_image(folder / "a.fits", FRAMES[0], pixscale=0.02)
    assert fits_files_below(tmp_path) == sorted((tmp_path / "raw").iterdir())
    with pytest.raises(ValueError, match="results of an earlier run. Give the subfolder.*raw"):
        open_cube(tmp_path)


@pytest.mark.skipif("PYNPOINT_HSR_DATA" not in os.environ, reason="PYNPOINT_HSR_DATA is not set")
def test_the_results_of_each_release_are_passed_over(tmp_path):
    write_frames(tmp_path)
    results = sorted(Path(os.environ["PYNPOINT_HSR_DATA"], "released").rglob("*.fits"))
    assert results
    for number, result in enumerate(results):
        shutil.copy(result, tmp_path / f"frame{number}.fits")
    np.testing.assert_array_equal(open_cube(tmp_path)[:], FRAMES)
