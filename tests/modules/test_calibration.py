"""A module uses what its tags already say: the calibration, the frames' norms and their dates."""

import json

import numpy as np
import pytest
from astropy.io import fits
from pynpoint import (
    CombineTagsModule,
    FitsReadingModule,
    PSFpreparationModule,
    RemoveFramesModule,
    SortParangModule,
    StackAndSubsetModule,
)
from pynpoint.util.analysis import fake_planet

from pynpoint_hsr import (
    FPFModule,
    HSRContrastCurveModule,
    HSRDetectionModule,
    HSRPhotometryModule,
    HSRReadingModule,
    HSRReportModule,
    read_dataset,
)
from pynpoint_hsr.core.notices import Refusal
from pynpoint_hsr.io.database import StoredTag
from pynpoint_hsr.readers.tags import tag_labels

from pipelines import run, store
from scenes import scene
from told import gives

TAGS = "science", "psf"
#: It passes half of the light at the planet.
MASK = [(0.0, 0.0), (0.7, 1.0)]
#: The planet as it is before the mask and with north up, and the calibration that gives this.
TRUTH = (0.35, 30.0, 6.0)
KNOWN = {"psf_scaling": 1000.0, "extra_rot": 30.0, "transmission": MASK}
ONE_RING = {"separation": [0.35], "angle": (30, 360, 200)}


def frames(dimmed=0.5):
    night = scene(planets=())
    psf = np.pad(night.psf, (45 - len(night.psf)) // 2)[None] * night.psf_scaling
    return fake_planet(night.cube.astype(float), psf, night.parang, (0.35 / 0.027, 60), 6.0, dimmed)


@pytest.fixture
def filled(pipeline):
    night = scene(planets=())
    store(pipeline, "science", frames(), night.parang)
    store(pipeline, "psf", night.psf[None] * night.psf_scaling / 1000)
    return pipeline


def find(pipeline, tags=TAGS, **keywords):
    name = f"find {len(pipeline.get_module_names())}"
    run(pipeline, HSRDetectionModule(name, *tags, "sigma", candidates_out_tag="found", **keywords))
    return pipeline.get_data("found")[0, [2, 3, 5]]


def measure(pipeline, tags=TAGS, **keywords):
    name = f"measure {len(pipeline.get_module_names())}"
    run(pipeline, HSRPhotometryModule(name, *tags, "phot", "found", n_injections=3, **keywords))
    return pipeline.get_data("phot")[0, 2:5]


def limits(pipeline, **keywords):
    name = f"limits {len(pipeline.get_module_names())}"
    run(pipeline, HSRContrastCurveModule(name, *TAGS, "curve", **ONE_RING, **keywords))
    return pipeline.get_attribute("curve", "HSR_LIMITS", static=False)[0]


def assert_planet(found, truth=TRUTH):
    assert np.all(np.abs(found - truth) < (0.008, 1.5, 0.12)), found


def test_photometry_limits_and_scores_take_the_calibration_of_the_search(filled, tmp_path):
    assert_planet(find(filled, **KNOWN))
    assert_planet(measure(filled))
    expected = limits(filled, companions=[TRUTH], **KNOWN)
    for tag in ("phot", "found"):
        assert limits(filled, companions=tag) == pytest.approx(expected, abs=0.3)
    run(filled, FPFModule("score", "sigma", "psf", "score", "phot"))
    assert filled.get_data("score")[0, 2:4] == pytest.approx(filled.get_data("phot")[0, 2:4], 1e-5)
    tags = {"sigma_in_tag": "sigma", "candidates_in_tag": "found", "phot_in_tag": "phot"}
    run(filled, HSRReportModule("report", **tags))
    assert "Every\n  contrast here allows" in (tmp_path / "report.html").read_text("utf-8")


@pytest.mark.parametrize(
    "other", [{"psf_scaling": 1}, {"extra_rot": 0}, {"transmission": [(0, 0), (0.5, 1)]}]
)
def test_a_conflict_is_refused_and_the_same_value_is_none(filled, other):
    find(filled, **KNOWN)
    with pytest.raises(Refusal) as refused:
        measure(filled, **other)
    assert refused.value.code == "calibration_conflict"
    again = {"psf_scaling": 1000, "extra_rot": -330, "transmission": [*MASK, (0.35, 0.5)]}
    assert_planet(measure(filled, **{name: again[name] for name in other}))


def test_what_the_search_was_not_told_can_be_added_later(filled):
    find(filled)
    assert_planet(measure(filled, **KNOWN))
    expected = limits(filled, companions=[TRUTH], **KNOWN)
    assert limits(filled, companions="found", **KNOWN) == pytest.approx(expected, abs=0.3)
    tags = {"sigma_in_tag": "sigma", "candidates_in_tag": "found", "phot_in_tag": "phot"}
    with pytest.raises(Refusal) as refused:  # It would list the planet at two angles.
        run(filled, HSRReportModule("report", **tags))
    assert refused.value.code == "calibration_conflict"


def test_a_scaling_is_not_carried_to_another_psf(filled):
    find(filled, **KNOWN)
    store(filled, "scaled", 1000 * filled.get_data("psf"))
    store(filled, "padded", np.pad(filled.get_data("psf"), ((0, 0), (3, 3), (3, 3))))
    with pytest.raises(ValueError, match="another PSF"):
        measure(filled, ("science", "scaled"))
    assert_planet(measure(filled, ("science", "scaled"), psf_scaling=1))
    assert_planet(measure(filled, ("science", "padded")))


def test_the_frames_own_transmission_counts_until_a_module_opts_out(filled):
    filled.m_data_storage.open_connection()
    filled.m_data_storage.m_data_bank["header_science/HSR_TRANSMISSION_TABLE"] = MASK
    assert_planet(find(filled, psf_scaling=1000, extra_rot=30))
    behind = (*TRUTH[:2], 6.75)
    assert_planet(find(filled, psf_scaling=1000, extra_rot=30, apply_transmission=False), behind)
    assert_planet(measure(filled), behind)
    assert_planet(measure(filled, apply_transmission=True))


def test_no_candidate_gives_an_empty_table_of_scores(filled):
    run(filled, HSRDetectionModule("find", *TAGS, "sigma", candidates_out_tag="none", threshold=99))
    run(filled, FPFModule("score", "sigma", "psf", "score", "none"))
    assert filled.get_data("score").shape == (0, 9)


LATER_STEPS = {
    "none": lambda: PSFpreparationModule("then", "normed", "ready"),
    "again": lambda: PSFpreparationModule("then", "normed", "ready", norm=True, edge_size=0.62),
    "sorted": lambda: SortParangModule("then", "normed", "ready"),
    "removed": lambda: RemoveFramesModule("then", "normed", "ready", "gone", [0, 7]),
    "stacked": lambda: StackAndSubsetModule("then", "normed", "ready", stacking=2),
}


@pytest.mark.parametrize("step", LATER_STEPS)
def test_normalised_frames_and_psfs_get_their_flux_back(pipeline, tmp_path, step):
    night, order = scene(planets=()), np.arange(48)
    clouds = 1 - 0.5 * (order % 5 == 0) * (step != "stacked")
    order = np.random.default_rng(0).permutation(48) if step == "sorted" else order
    store(pipeline, "science", (frames(1.0).T * clouds).T[order], night.parang[order])
    pipeline.set_attribute("science", "INDEX", order, static=False)
    store(pipeline, "psf", night.psf[None] * night.psf_scaling)
    run(pipeline, PSFpreparationModule("frames", "science", "normed", norm=True))
    run(pipeline, PSFpreparationModule("star", "psf", "star", norm=True))
    run(pipeline, StackAndSubsetModule("aside", "normed", "binned", stacking=3))
    run(pipeline, LATER_STEPS[step]())
    assert_planet(find(pipeline, ("ready", "star")), (0.35, 60, 6.0))
    fluxes = pipeline.get_attribute("sigma", "HSR_STAR", static=False)[:, 2]
    if step in ("none", "sorted"):
        assert fluxes == pytest.approx(clouds, rel=0.2)
        pipeline.m_data_storage.close_connection()
        data = read_dataset(tmp_path, tag="ready", psf_tag="star")
        np.testing.assert_allclose(data.cube[:], (frames(1.0).T * clouds).T, rtol=1e-5)
        assert data.psf.max() == pytest.approx(night.psf.max() * night.psf_scaling)


def test_tags_that_were_combined_after_their_norms_are_named(filled):
    for half, own in (("first", np.s_[:24]), ("second", np.s_[24:])):
        store(filled, half, frames()[own], scene().parang[own])
        run(filled, PSFpreparationModule(f"norm {half}", half, f"{half}_normed", norm=True))
    run(
        filled,
        CombineTagsModule("join", ["first_normed", "second_normed"], "both", index_init=True),
    )
    with gives("norms_lost"):
        find(filled, ("both", "psf"))


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_files_of_one_name_keep_their_own_dates(filled, tmp_path):
    for tag, day, mjd in (("early", "2020-01-01", 58849.4), ("late", "2023-01-01", 59945.4)):
        (tmp_path / tag).mkdir()
        header = fits.Header({"DATE-OBS": day, "MJD-OBS": mjd})
        fits.writeto(tmp_path / tag / "cube.fits", frames()[:2], header)
        run(filled, FitsReadingModule(tag, str(tmp_path / tag), tag))
    filled.m_data_storage.open_connection()
    tags = (StoredTag(filled.m_data_storage.m_data_bank, tag) for tag in ("early", "late"))
    assert [tag_labels(tag)["epoch"] for tag in tags] == pytest.approx([58849.4, 59945.4], abs=0.5)


def test_a_readers_transmission_survives_the_removal_of_frames(pipeline, tmp_path):
    night, table = scene(planets=()), np.linspace(*MASK, 48)
    (tmp_path / "in").mkdir()
    fits.writeto(tmp_path / "in" / "cube.fits", frames())
    known = {"parang": night.parang, "psf": night.psf, "psf_scaling": night.psf_scaling}
    run(
        pipeline,
        HSRReadingModule("read", tmp_path / "in", pixscale=0.027, transmission=table, **known),
    )
    run(pipeline, RemoveFramesModule("remove", "science", "kept", "gone", list(range(14, 34))))
    assert_planet(find(pipeline, ("kept", "psf")), (0.35, 60, 6.0))
    pipeline.m_data_storage.close_connection()
    assert "psf_scaling" in read_dataset(tmp_path, tag="kept", psf_tag="psf").origins


def test_a_curve_whose_companions_were_replaced_is_not_reported(filled):
    find(filled, psf_scaling=10)
    limits(filled, companions="found")
    find(filled, psf_scaling=1000)
    tags = {"sigma_in_tag": "sigma", "candidates_in_tag": "found"}
    with pytest.raises(Refusal) as refused:
        run(filled, HSRReportModule("report", contrast_in_tags={"HSR": "curve"}, **tags))
    assert refused.value.code == "stale_tag"


@pytest.mark.parametrize("card", [{"DATE-OBS": "2023-05-16T06:00:00"}, {"MJD-OBS": 60080.25}])
@pytest.mark.parametrize("check", [False, True])
@pytest.mark.filterwarnings("ignore:.*not found in the FITS header")
def test_a_tags_dates_give_the_epoch(filled, tmp_path, card, check):
    fits.writeto(tmp_path / "night.fits", frames(), fits.Header(card))
    files = [str(tmp_path / "night.fits")]
    run(filled, FitsReadingModule("read", None, "dated", filenames=files, check=check))
    filled.set_attribute("dated", "PARANG", scene().parang, static=False)
    find(filled, ("dated", "psf"), flux_out_tag="flux")
    assert json.loads(filled.get_attribute("flux", "HSR_EPOCH"))["labels"] == {"epoch": 60080.25}
    assert filled.get_attribute("found", "MJD") == 60080.25
