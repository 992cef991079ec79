"""Notices are values: how they are given, merged, silenced and stored."""

import ast
import copy
import json
import pickle
import warnings
from pathlib import Path

import h5py
import pytest

import pynpoint_hsr
from pynpoint_hsr import HSRWarning
from pynpoint_hsr.core.codes import CAUSES, LEVELS
from pynpoint_hsr.core.notices import (
    Notice,
    Refusal,
    concerning,
    give_for_channels,
    notify,
    pass_on,
    recording,
)
from pynpoint_hsr.io.database import StoredTag
from pynpoint_hsr.io.stored_notices import notice_attributes, read_notices

from told import codes

pytestmark = pytest.mark.filterwarnings("ignore::pynpoint_hsr.HSRWarning")
OFF_CENTRE = Notice("off_centre", "The star is at β.", "Reference 2", {"x": 21.5, "y": 20.0})
DEAD = Notice("dead_pixels", "3 pixels were replaced.", values={"count": 3})


def parts(notice):
    return notice.text, notice.code, notice.level, notice.about, notice.values


def warned_by(action):
    with warnings.catch_warnings(record=True, action="always") as caught, recording() as notices:
        action()
    assert all(one.category is HSRWarning for one in caught)
    return codes(one.message.notice for one in caught), codes(notices)


def test_a_notice_serves_as_its_text():
    assert " ".join([DEAD, "Good."]) == "3 pixels were replaced. Good."
    assert json.dumps([DEAD]) == '["3 pixels were replaced."]'
    assert type(DEAD.text) is str
    assert str(HSRWarning(DEAD)) == DEAD


@pytest.mark.parametrize(
    "clone", [copy.copy, copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))]
)
def test_notices_and_refusals_survive_a_copy(clone):
    assert parts(clone(OFF_CENTRE)) == parts(OFF_CENTRE)
    assert parts(clone(HSRWarning(OFF_CENTRE)).notice) == parts(OFF_CENTRE)
    refusal = clone(Refusal("angle_count", "Give more."))
    assert (refusal.code, str(refusal)) == ("angle_count", "Give more.")


def test_an_unknown_code_is_an_error():
    with pytest.raises(KeyError, match="off_center"):
        notify("off_center", "A typo.")


def test_all_levels_are_recorded_once_and_only_a_doubt_warns():
    given = ["dead_pixels", "off_centre", "positions_assumed"]
    assert warned_by(lambda: [notify(code, code) for code in 2 * given]) == (["off_centre"], given)


def test_what_an_earlier_step_said_is_recorded_without_a_warning():
    assert warned_by(lambda: pass_on([OFF_CENTRE, DEAD])) == ([], ["off_centre", "dead_pixels"])


def test_a_cause_silences_its_symptoms_in_that_run_and_no_other_fault():
    given = ["off_centre", "null_check_fails", "psf_saturated"]
    kept = ["off_centre", "psf_saturated"]
    assert warned_by(lambda: [notify(code, code) for code in given]) == (kept, kept)
    assert warned_by(lambda: notify("null_check_fails", "Again."))[0] == ["null_check_fails"]


def test_each_reference_that_shows_a_source_is_named_once():
    def meet():
        for step, number in enumerate((1, 2, 1)):
            notify("source_in_reference", f"Step {step}.", reference=number)

    assert warned_by(meet)[0] == ["source_in_reference"] * 2


def test_a_subject_goes_into_notices_and_refusals():
    with pytest.raises(Refusal, match="^Reference 2: No.$") as refused, concerning("Reference 2"):
        notice = notify("dead_pixels", "Some.")
        raise Refusal("swapped_axes", "No.")
    assert (notice, notice.about) == ("Reference 2: Some.", "Reference 2")
    assert refused.value.code == "swapped_axes"


def test_the_channels_notices_merge_by_code_and_subject():
    few, many = (Notice("missing_values", text) for text in ("3 values.", "40 values."))
    other = Notice("missing_values", "Reference 1: 5 values.", "Reference 1")
    with recording() as notices:
        give_for_channels({0: [few], 1: [], 2: [many, other]})
    assert [(one.about, one.values["channels"]) for one in notices] == [
        ("", [0, 2]),
        ("Reference 1", [2]),
    ]


def test_the_source_gives_every_code_and_no_other():
    texts, given = set(), set()
    for path in Path(pynpoint_hsr.__file__).parent.rglob("*.py"):
        if path.name in ("codes.py", "stored_notices.py"):
            continue
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.Constant):
                texts.add(node.value)
            elif isinstance(node, ast.Call) and ast.unparse(node.func) in ("notify", "Notice"):
                given |= {own.value for own in node.args[:1] if isinstance(own, ast.Constant)}
    assert given - set(LEVELS) == set()
    assert set(LEVELS) - texts == {"uncoded"}
    assert set(CAUSES).union(*CAUSES.values()) <= set(LEVELS)


def stored(tmp_path, attributes):
    with h5py.File(tmp_path / "database.hdf5", "w") as database:
        tag = database.create_dataset("tag", data=[0])
        tag.attrs.update({name: json.dumps(value) for name, value in attributes.items()})
        return read_notices(StoredTag(database, "tag"))


def test_a_tag_gives_its_notices_back(tmp_path):
    back = stored(tmp_path, notice_attributes([OFF_CENTRE, DEAD, OFF_CENTRE]))
    assert list(map(parts, back)) == [parts(OFF_CENTRE), parts(DEAD)]
    assert stored(tmp_path, {}) == ()


def test_the_code_of_a_later_release_keeps_its_text(tmp_path):
    attributes = notice_attributes([DEAD])
    attributes["HSR_NOTE"][0]["code"] = "not_invented_yet"
    assert [(one.code, one.text) for one in stored(tmp_path, attributes)] == [("uncoded", DEAD)]


def test_the_doubts_that_a_release_stored_as_text_get_their_codes(tmp_path):
    released = {
        "The star looks off-centre: its halo is symmetric about x = 22, y = 20": "off_centre",
        "The PSF looks double, smeared or damaged: its core is 1.4 times as long": "psf_shape",
        "The PSF looks cut: its edge is 1.5 pixels from the star": "psf_cut",
        "Check the unit of predictor_radius: 16 looks like pixels": "radius_unit",
        "3 stuck or dead pixel(s) were replaced by their neighbours.": "uncoded",
    }
    assert codes(stored(tmp_path, {"HSR_WARN": list(released)})) == list(released.values())


def test_the_released_databases_give_their_notices_with_codes(data_dir):
    found = set()
    for path in (data_dir / "released").rglob("*.hdf5"):
        with h5py.File(path) as database:
            for name in database:
                notices = read_notices(StoredTag(database, name))
                assert list(notices) == json.loads(database[name].attrs.get("HSR_WARN", "[]"))
                found.update(codes(notices))
    assert found == {"positions_assumed", "two_stage_score", "vanilla_estimate"}
