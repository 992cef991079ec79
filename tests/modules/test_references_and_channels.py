import numpy as np
import pytest
from astropy.io import fits
from pynpoint import (
    FitsReadingModule,
    FitsWritingModule,
    ParangReadingModule,
    PcaPsfSubtractionModule,
    WavelengthReadingModule,
)

import pynpoint_hsr as hsr

from pipelines import run, store
from scenes import scene, search

pytestmark = pytest.mark.filterwarnings("ignore::pynpoint_hsr.HSRWarning")
PLANET = (0.35, 60.0, 6.5)


def test_reference_tags_reach_every_module_and_the_report(pipeline, tmp_path):
    data = scene(12, 45, rotation=0.0, n_reference=12)
    store(pipeline, "science", data.cube, data.parang)
    store(pipeline, "psf", data.psf[None])
    store(pipeline, "a", data.reference[:6])
    store(pipeline, "b", data.reference[6:])
    inputs, own = ("science", "psf"), {"reference_in_tag": ["a", "b"]}
    own["psf_scaling"] = data.psf_scaling
    run(pipeline, hsr.HSRDetectionModule("1", *inputs, "sigma", candidates_out_tag="found", **own))
    run(pipeline, hsr.HSRPhotometryModule("2", *inputs, "phot", "found", n_injections=3, **own))
    own |= {"angle": (200, 201, 1), "companions": "phot", "reference_in_tag": "a"}
    run(pipeline, hsr.HSRContrastCurveModule("3", *inputs, "limits", (0.3, 0.31, 1), **own))
    run(pipeline, hsr.HSRReportModule("4", sigma_in_tag="sigma", candidates_in_tag="found"))
    direct = search(data, reference=[data.reference[:6], data.reference[6:]])
    np.testing.assert_allclose(pipeline.get_data("sigma")[0], direct.sigma, atol=1e-3)
    np.testing.assert_allclose(pipeline.get_data("phot")[0, 2:5], PLANET, rtol=0.02)
    assert 7.5 < pipeline.get_data("limits")[0, 1] < 11
    page = (tmp_path / "report.html").read_text("utf-8")
    assert "Reference frames" in page
    assert "with a reference in the target" in page
    assert "negated" not in page


@pytest.fixture
def spectral(pipeline, tmp_path):
    """A cube per exposure, read by PynPoint's own modules."""
    data = scene(12, 41, wavelengths=(1.0, 1.15, 1.3))
    files = [str(tmp_path / f"exposure{k:02}.fits") for k in range(12)]
    for name, cube in zip(files, data.cube.swapaxes(0, 1), strict=True):
        fits.writeto(name, cube)
    fits.writeto(tmp_path / "psf.fits", data.psf)
    np.savetxt(tmp_path / "angles.txt", data.parang)
    np.savetxt(tmp_path / "wavelengths.txt", data.wavelengths)
    for tag, names in (("science", files), ("psf", [str(tmp_path / "psf.fits")])):
        run(
            pipeline, FitsReadingModule(tag, None, tag, filenames=names, ifs_data=True, check=False)
        )
        pipeline.set_attribute(tag, "PIXSCALE", 0.027)
    run(pipeline, ParangReadingModule("angles", "science", "angles.txt"))
    run(pipeline, WavelengthReadingModule("wavelengths", "science", "wavelengths.txt"))
    return data


@pytest.mark.slow
def test_a_4d_tag_runs_to_the_report_and_agrees_with_spectral_pca(pipeline, spectral, tmp_path):
    inputs, own = ("science", "psf"), {"psf_scaling": [spectral.psf_scaling] * 3}
    found, shapes = {"candidates_out_tag": "found"}, [[1, 0, 0], [1, 1, 1]]
    run(pipeline, hsr.HSRDetectionModule("1", *inputs, "sigma", spectrum=shapes, **found, **own))
    more = {"n_injections": 3, "spectrum_out_tag": "spectra"}
    run(pipeline, hsr.HSRPhotometryModule("2", *inputs, "phot", "found", **more, **own))
    own |= {"angle": (200, 201, 1), "companions": "phot"}
    run(pipeline, hsr.HSRContrastCurveModule("3", *inputs, "limits", (0.3, 0.31, 1), **own))
    tags = {"sigma_in_tag": "sigma", "candidates_in_tag": "found", "spectrum_in_tag": "spectra"}
    run(pipeline, hsr.HSRReportModule("4", contrast_in_tags={"HSR": "limits"}, **tags))
    run(pipeline, FitsWritingModule("5", "spectra", "spectra.fits"))
    page = (tmp_path / "report.html").read_text("utf-8")
    assert "The spectrum of source 1" in page
    assert "HSR assumes a contrast that is equal in all channels" in page
    (table,) = fits.getdata(tmp_path / "spectra.fits")
    np.testing.assert_allclose(table[:, 0], spectral.wavelengths)
    np.testing.assert_allclose(table[:, 1], 10**-2.6, rtol=0.1)
    np.testing.assert_allclose(table[:, 2] ** 2, np.diag(table[:, 3:]))

    options = {"res_mean_tag": "pca", "pca_numbers": [5], "processing_type": "CODI"}
    run(pipeline, PcaPsfSubtractionModule("pca", "science", "science", **options))
    image = pipeline.get_data("pca").reshape(-1, 41, 41)[0]
    image[np.hypot(*np.mgrid[-20:21, -20:21]) < 9] = 0
    x, y = pipeline.get_data("found")[0, :2]
    np.testing.assert_allclose(np.unravel_index(image.argmax(), (41, 41)), (y, x), atol=1.5)


@pytest.mark.slow
def test_the_two_stages_take_a_channel_at_a_time(pipeline, spectral):
    cube = pipeline.m_data_storage
    cube.open_connection()
    cube.m_data_bank["science"][1] = 0
    settings = {"solver": "fast", "roi": (0.25, 0.45)}
    run(pipeline, hsr.HSRStage1Module("1", "science", "psf", "hsr", **settings))
    run(pipeline, hsr.HSRStage2Module("2", "hsr", "mean", res_stack_tag="stack", polar_out_tag="p"))
    assert pipeline.get_attribute("hsr", "HSR_FORMAT") == 2
    assert pipeline.get_shape("stack") == (3, 12, 41, 41)
    estimates = pipeline.get_data("mean")
    assert np.isnan(estimates[1]).all()
    for k in (0, 2):
        arrays = spectral.cube[k], spectral.parang, spectral.psf[k]
        alone = hsr.run_stage2(hsr.run_stage1(*arrays, pixscale=0.027, **settings)).estimate
        np.testing.assert_allclose(estimates[k, 0], alone, atol=1e-3)


def test_a_4d_tag_without_wavelengths_is_named(pipeline):
    store(pipeline, "science", np.ones((2, 12, 21, 21)), np.arange(12.0))
    store(pipeline, "psf", np.ones((2, 9, 9)))
    with pytest.raises(ValueError, match="WavelengthReadingModule"):
        run(pipeline, hsr.HSRDetectionModule("find", "science", "psf", "sigma"))
