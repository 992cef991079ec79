"""Notices as the attributes of a tag: their texts in HSR_WARN, and all else in HSR_NOTE."""

import json
from collections.abc import Iterable
from typing import Any

from ..core.codes import LEVELS
from ..core.notices import Notice
from .database import StoredTag

# Tags of 964d26e and before hold texts alone. These words, which are frozen with those releases,
# mark their doubts and their commonest other notices. The first that a text has gives its code.
_RELEASED_WORDS = {
    "The star looks off-centre": "off_centre",
    "The PSF looks saturated": "psf_saturated",
    "The PSF looks cut": "psf_cut",
    "The PSF looks unlike": "psf_unlike_source",
    "The PSF looks wrong: the": "psf_channel_widths",
    "The PSF looks wrong: against": "psf_channel_fluxes",
    "The PSF looks": "psf_shape",
    "Check the unit of the pixel scale": "pixscale_unit",
    "Check the unit of the angles": "angle_unit",
    "Check the unit of the separation": "separation_unit",
    "Check the unit of the contrast": "contrast_unit",
    "Check the unit of the threshold": "threshold_unit",
    "Check the unit of the transmission": "transmission_unit",
    "Check the unit of the fluxes": "epoch_depths_differ",
    "Check the unit of the proper motion": "proper_motion_unit",
    "Check the unit": "radius_unit",
    "Check the sign of the angles": "angle_sign",
    "Some candidates could be speckles": "could_be_speckles",
    "Not every source looks like a planet": "not_a_point_source",
    "A reference shows the same source": "source_in_reference",
    "The search sees extended light": "extended_light",
    "The epochs name different stars": "different_stars",
    "A source is missing in some epochs": "missing_in_epoch",
    "The null check reaches": "null_check_fails",
    "There is no null check": "no_null_check",
    "A bright companion is no candidate": "companion_lost",
    "The mean place of all frames": "two_centres",
    "The map falls to": "negative_peak",
    "is less than five times its error": "flux_not_significant",
    "is a two-stage estimate": "two_stage_score",
    "Photometry assumes that": "positions_assumed",
    "so this is the vanilla estimate": "vanilla_estimate",
}


def notice_attributes(notices: Iterable[Notice]) -> dict[str, Any]:
    """Return the two attributes, as tuples to be stored as JSON."""
    distinct = tuple(dict.fromkeys(notices))
    notes = tuple(
        {"code": one.code, "level": one.level, "about": one.about, "values": one.values}
        for one in distinct
    )
    return {"HSR_WARN": tuple(one.text for one in distinct), "HSR_NOTE": notes}


def read_notices(tag: StoredTag) -> tuple[Notice, ...]:
    """Return a tag's notices. One without a code that this release knows is "uncoded"."""
    texts, notes = (json.loads(tag.get(name) or "[]") for name in ("HSR_WARN", "HSR_NOTE"))
    if len(notes) != len(texts):
        return tuple(Notice(_released_code(text), text) for text in texts)
    return tuple(
        Notice(n["code"] if n["code"] in LEVELS else "uncoded", text, n["about"], n["values"])
        for text, n in zip(texts, notes, strict=True)
    )


def _released_code(text: str) -> str:
    known = (code for words, code in _RELEASED_WORDS.items() if words in text)
    return next(known, "uncoded")
