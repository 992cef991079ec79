"""`HSRReadingModule`, whose tags PynPoint's own modules take."""

import folders
import h5py
import numpy as np
import pytest
from astropy.io import fits
from pynpoint import (
    CombineTagsModule,
    FakePlanetModule,
    FitsWritingModule,
    Hdf5WritingModule,
    PcaPsfSubtractionModule,
    RemoveFramesModule,
)
from pynpoint.core.dataio import InputPort

from pynpoint_hsr import HSRDetectionModule, HSRReadingModule, HSRReportModule
from pynpoint_hsr.io.database import StoredTag
from pynpoint_hsr.io.stored_notices import read_notices
from pynpoint_hsr.modules.ports import stored

from pipelines import run
from scenes import fit_source
from told import codes, told

pytestmark = pytest.mark.filterwarnings("ignore::pynpoint_hsr.HSRWarning")


def pca(pipeline, tag, number, reference=None, **more):
    tags = {
        "images_in_tag": tag,
        "reference_in_tag": reference or tag,
        "res_mean_tag": f"{tag}_pca",
    }
    run(pipeline, PcaPsfSubtractionModule(name_in=f"pca_{tag}", pca_numbers=number, **tags, **more))
    return np.squeeze(pipeline.get_data(f"{tag}_pca"))


def test_pynpoint_finds_and_removes_the_planet_of_a_mirrored_camera(pipeline, tmp_path):
    (tmp_path / "night").mkdir()
    separation, angle, magnitude = folders.camera(tmp_path / "night", east_is_right=True)
    lacking = {"psf": tmp_path / "psf.fits", "pixscale": 0.008, "psf_scaling": 1}
    run(
        pipeline,
        HSRReadingModule("read", tmp_path / "night", angle_key="ROTANG", mirror=True, **lacking),
    )
    peak, *place = fit_source(pca(pipeline, "science", [1]), 12, angle)
    assert place == pytest.approx((12, angle), abs=1.0)

    tags = {"image_in_tag": "science", "psf_in_tag": "psf", "image_out_tag": "without"}
    planet = {"position": (separation, angle), "magnitude": magnitude, "psf_scaling": -1.0}
    run(pipeline, FakePlanetModule("remove", **tags, **planet))
    plain = folders.Night(16, 41, 3.5).cube[0, :, :, ::-1]
    assert np.abs(pipeline.get_data("without") - plain).max() < 0.1 * peak

    outputs = {"candidates_out_tag": "found", "image_out_tag": "image"}
    run(pipeline, HSRDetectionModule("find", "science", "psf", "sigma", **outputs))
    assert pipeline.get_data("found")[0, [3, 5]] == pytest.approx((angle, magnitude), rel=0.015)
    tags = {
        "sigma_in_tag": "sigma",
        "candidates_in_tag": "found",
        "estimate_in_tags": {"HSR": "image"},
    }
    run(pipeline, HSRReportModule("report", **tags))
    page = (tmp_path / "report.html").read_text("utf-8")
    assert "HD 1" in page
    assert "No PSF scaling" not in page


def test_an_ifs_folder_is_a_4d_tag_for_pynpoints_pca(pipeline, tmp_path):
    _, angle, _ = folders.vlt_sphere(tmp_path, "IFS")
    run(pipeline, HSRReadingModule("read"))
    assert pipeline.get_shape("science") == (4, 14, 47, 47)
    assert pipeline.get_attribute("science", "WAVELENGTH", static=False) == pytest.approx(
        [1, 1.1, 1.2, 1.3]
    )
    image = pca(pipeline, "science", [1], processing_type="ADI").mean(axis=0)
    assert fit_source(image, 14, angle)[1:] == pytest.approx((14, angle), abs=1.0)


def test_pynpoints_pca_shows_hd_106906_b_with_the_reference_tag(pipeline, data_dir):
    psf = fits.getdata(data_dir / "jwst" / "psf" / "f1140c.fits")[-1]
    run(pipeline, HSRReadingModule("read", data_dir / "instruments" / "miri", psf=psf))
    _, separation, angle = fit_source(
        pca(pipeline, "science", [2], "reference", subtract_mean=False), 64.4, 307.5
    )
    assert (separation, angle) == pytest.approx((7.11 / 0.11033, 307.5), abs=0.5)
    assert pipeline.get_attribute("psf", "MAGSYS") == "AB"


def test_a_folder_that_cannot_be_read_leaves_the_tags(pipeline, tmp_path):
    folders.vlt_sphere(tmp_path)
    run(pipeline, HSRReadingModule("read"))
    (tmp_path / "wavelength.fits").unlink()
    with pytest.raises(ValueError, match="need: --wavelengths FILE"):
        pipeline.run_module("read")
    assert pipeline.get_shape("science") == (2, 14, 47, 47)


def test_the_repairs_of_the_frames_are_in_the_tags_and_their_exports(pipeline, tmp_path):
    (tmp_path / "night").mkdir()
    folders.vlt_sphere(tmp_path / "night")
    with fits.open(tmp_path / "night" / "science_cube.fits", "update") as file:
        file[0].data[:, 3, 10, 10] = np.nan
    run(pipeline, HSRReadingModule("read", tmp_path / "night"))
    notices = read_notices(stored(InputPort("science", pipeline.m_data_storage)))
    (filled,) = told(notices, "missing_values")
    assert filled.values["channels"] == [0, 1]

    run(pipeline, FitsWritingModule("fits", "psf", "psf.fits"))
    run(pipeline, Hdf5WritingModule("hdf5", "psf.hdf5", tag_dictionary={"psf": "psf"}))
    with h5py.File(tmp_path / "psf.hdf5") as file:
        for exported in (fits.getheader(tmp_path / "psf.fits"), StoredTag(file, "psf")):
            assert read_notices(exported) == notices
            assert codes(read_notices(exported)) == codes(notices)


def test_pynpoint_joins_and_selects_the_frames_of_two_readings(pipeline, tmp_path):
    (tmp_path / "night").mkdir()
    folders.camera(tmp_path / "night")
    lacking = {"psf": tmp_path / "psf.fits", "pixscale": 0.008, "angle_key": "ROTANG"}
    for tag in ("first", "second"):
        run(pipeline, HSRReadingModule(tag, tmp_path / "night", tag, mirror=tag < "s", **lacking))
    run(pipeline, CombineTagsModule("join", ["first", "second"], "both"))
    run(pipeline, RemoveFramesModule("select", "both", "science", "removed", [0, 1]))
    run(pipeline, HSRDetectionModule("find", "science", "psf", "sigma"))
    assert len(pipeline.get_attribute("sigma", "PARANG", static=False)) == 30
