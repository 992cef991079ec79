"""A tag's smear and its map of the mask stay right through PynPoint's own modules."""

import numpy as np
import pynpoint as pp
import pytest
from astropy.io import fits
from pynpoint.core.dataio import InputPort

from pynpoint_hsr import HSRDetectionModule, HSRReadingModule, read_dataset
from pynpoint_hsr.core.notices import Refusal
from pynpoint_hsr.modules.calibration import Calibration

from pipelines import run
from scenes import scene

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
#: 36 frames without a pause, whose angles pass 180 degrees at a rising rate.
EDGES = 170 + 0.5 * np.arange(37) + 0.01 * np.arange(37) ** 2
ANGLES, SMEAR = (EDGES[1:] + EDGES[:-1]) / 2, np.diff(EDGES)
ROWS, COLUMNS = np.indices((45, 45))
MAP = 0.5 + 0.01 * (COLUMNS - 22) + 0.004 * (ROWS - 22)


def keywords(pipeline, tag, earlier=None, **given):
    """What a module would give its Dataset."""
    frames, calibration = InputPort(tag, pipeline.m_data_storage), Calibration.checked(**given)
    if earlier:
        port = InputPort(earlier, pipeline.m_data_storage)
        calibration = calibration.inheriting(port, frames, pipeline.get_data("psf"))
    return calibration.keywords(frames)


def read(pipeline, folder, angles=ANGLES, smear=SMEAR):
    night = scene(planets=())
    (folder / "in").mkdir()
    fits.writeto(folder / "in" / "cube.fits", night.cube[:36])
    known = {"parang": angles, "psf": night.psf, "pixscale": 0.027, "transmission": MAP}
    run(pipeline, HSRReadingModule("read", folder / "in", smear=smear, **known))
    return pipeline


def stack(pipeline, source, tag, **options):
    run(pipeline, pp.StackAndSubsetModule(tag, source, tag, **options))
    return keywords(pipeline, tag)["smear"]


def test_the_smear_follows_selection_and_sorting(pipeline, tmp_path):
    gone = [0, 5, 6, 30]
    run(read(pipeline, tmp_path), pp.RemoveFramesModule("remove", "science", "kept", "gone", gone))
    assert keywords(pipeline, "kept")["smear"] == pytest.approx(np.delete(SMEAR, gone))
    run(pipeline, pp.CombineTagsModule("join", ["gone", "kept"], "joined"))
    run(pipeline, pp.SortParangModule("sort", "joined", "sorted"))
    assert keywords(pipeline, "joined")["smear"][:4] == pytest.approx(SMEAR[gone])
    assert keywords(pipeline, "sorted")["smear"] == pytest.approx(SMEAR)
    assert keywords(pipeline, "sorted")["transmission"] == pytest.approx(MAP)
    pipeline.set_attribute("kept", "PARANG", np.arange(32.0), static=False)
    assert keywords(pipeline, "kept")["smear"] is None


def test_a_stack_is_smeared_from_its_first_frames_start_to_its_last_ones_end(pipeline, tmp_path):
    read(pipeline, tmp_path)
    assert stack(pipeline, "science", "fives", stacking=5) == pytest.approx(
        np.diff(EDGES[[*range(0, 36, 5), 36]]), rel=0.01
    )
    assert stack(pipeline, "fives", "tens", stacking=2) == pytest.approx(
        np.diff(EDGES[[0, 10, 20, 30, 36]]), rel=0.15
    )
    limited = stack(pipeline, "science", "limited", stacking=9, max_rotation=4.0)
    assert (limited.sum(), len(limited) > 4) == (pytest.approx(np.ptp(EDGES), rel=0.01), True)
    run(pipeline, pp.RemoveFramesModule("remove", "fives", "kept", "gone", [0, 2]))
    assert keywords(pipeline, "gone")["smear"] == pytest.approx(
        EDGES[[5, 15]] - EDGES[[0, 10]], rel=0.01
    )
    pipeline.m_data_storage.close_connection()
    data = read_dataset(tmp_path, tag="limited", psf_tag="psf")
    np.testing.assert_array_equal(data.smear, limited)


def test_a_stack_is_not_taken_for_its_middle_frame(pipeline, tmp_path):
    read(pipeline, tmp_path, np.arange(36.0), 1.0)
    assert stack(pipeline, "science", "some", stacking=1, random=7) == pytest.approx([1] * 7)
    assert stack(pipeline, "science", "few", stacking=3, random=4) == pytest.approx([3] * 4)
    stack(pipeline, "science", "threes", stacking=3)
    assert stack(pipeline, "threes", "chosen", stacking=1, random=5) == pytest.approx([3] * 5)
    run(pipeline, pp.RemoveFramesModule("remove", "science", "kept", "gone", [1]))
    first = np.concatenate([np.linspace(k - 0.5, k + 0.5, 999) for k in (0, 2, 3)])
    smear = stack(pipeline, "kept", "gappy", stacking=3)
    assert smear[:2] == pytest.approx([first.std() * 12**0.5, 3], rel=0.01)


@pytest.mark.parametrize("cards", ["angles", "times", "none"])
def test_pynpoints_own_tags_tell_their_smear(pipeline, tmp_path, cards):
    """Four cubes of six frames of 10 s, at 0.1 degrees a second, with pauses between them."""
    config = {"DATE": "DATE-OBS", "NFRAMES": "NAXIS3", "DIT": "DIT", "NDIT": "NDIT"}
    for name, key in (config | {"PARANG_START": "START", "PARANG_END": "STOP"}).items():
        pipeline.set_attribute("config", name, key)
    for k in range(4):
        header = {"angles": {"START": 12.0 * k, "STOP": 12.0 * k + 6}, "none": {}}.get(
            cards, {"DATE-OBS": f"2020-01-01T00:0{2 * k}:00", "DIT": 10.0, "NDIT": 6}
        )
        fits.writeto(tmp_path / f"cube{k}.fits", np.ones((6, 9, 9)), fits.Header(header))
    run(pipeline, pp.FitsReadingModule("read", None, "raw"))
    angles = np.add.outer(12.0 * np.arange(4), np.arange(6) + 0.5).ravel()
    pipeline.set_attribute("raw", "PARANG", angles, static=False)
    run(pipeline, pp.RemoveFramesModule("remove", "raw", "kept", "gone", [0, 1, 2]))
    run(pipeline, pp.StackCubesModule("cubes", "raw", "cubes"))
    run(pipeline, pp.StackCubesModule("rest", "kept", "rest"))
    stack(pipeline, "kept", "threes", stacking=3)
    wanted = {"raw": 1, "kept": 1, "cubes": 6, "rest": [3, 6, 6, 6], "threes": 3}
    for tag, smear in wanted.items():
        found = keywords(pipeline, tag)["smear"]
        assert found is None if cards == "none" else found == pytest.approx(smear, rel=1e-4), tag


def test_the_map_follows_the_frames_through_crops_scaling_and_turns(pipeline, tmp_path):
    read(pipeline, tmp_path)
    pipeline.m_data_storage.open_connection()
    pipeline.m_data_storage.m_data_bank["science"][...] = MAP  # so PynPoint shows what it becomes
    for module in (
        pp.CropImagesModule("cropped", "science", "cropped", 0.8, None),
        pp.ScaleImagesModule("scaled", "cropped", "scaled", (2.0, 2.0, 4.0), True),
        pp.RotateImagesModule("turned", "scaled", "turned", 30.0),
    ):
        run(pipeline, module)
        image, found = pipeline.get_data(module.name)[0], keywords(pipeline, module.name)
        middle = np.s_[len(image) // 4 : -len(image) // 4]
        assert found["transmission"].shape == image.shape
        assert found["transmission"][middle, middle] == pytest.approx(
            image[middle, middle], abs=2e-3
        )


def test_a_later_module_takes_the_searchs_map_and_smear(pipeline, tmp_path):
    run(read(pipeline, tmp_path), pp.CropImagesModule("crop", "science", "cropped", 1.0, None))
    run(pipeline, HSRDetectionModule("find", "cropped", "psf", "sigma", smear=0.3))
    later = keywords(pipeline, "science", "sigma")
    assert later["transmission"] == pytest.approx(MAP)
    assert later["smear"] == pytest.approx(0.3)
    stack(pipeline, "science", "pairs", stacking=2)
    assert keywords(pipeline, "pairs", "sigma")["smear"] == pytest.approx(np.diff(EDGES[::2]), 0.01)
    fits.writeto(tmp_path / "mask.fits", MAP.T)
    run(
        pipeline,
        HSRDetectionModule("own", "science", "psf", "own", transmission=tmp_path / "mask.fits"),
    )
    assert keywords(pipeline, "science", "own")["transmission"] == pytest.approx(MAP.T)
    with pytest.raises(Refusal, match="another table or map"):
        keywords(pipeline, "science", "own", transmission=MAP)
