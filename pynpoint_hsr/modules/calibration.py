"""The calibration that a tag records, and that a module which reads the tag takes over."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
from pynpoint.core.dataio import InputPort

from ..core import checks
from ..core.geometry import wrapped
from ..core.notices import Refusal
from ..core.types import Array
from ..io.database import StoredTag
from ..sequence.dataset import Dataset
from ..sequence.transmission import check_transmission, transmission_of_sources
from .ports import attribute

_TABLE = "HSR_TRANSMISSION_TABLE"
# Values agree to this share if one is the other, typed anew or stored as float32.
_TOLERANCE = 1e-4
# The column of the contrast, by the width of a table of candidates and of one of photometry.
_CONTRAST_COLUMNS = {6: 5, 8: 4}


@dataclass(frozen=True)
class Calibration:
    """What brings frames to contrasts and position angles. None is what nobody has stated."""

    psf_scaling: float | Array | None
    extra_rot: float | None
    transmission: Array | None

    @classmethod
    def checked(
        cls, psf_scaling: Any = None, extra_rot: Any = None, transmission: Any = None
    ) -> "Calibration":
        """Return that of a module's arguments."""
        return cls(
            None if psf_scaling is None else checks.positives(psf_scaling, "psf_scaling"),
            None if extra_rot is None else checks.degrees(extra_rot, "extra_rot"),
            check_transmission(transmission),
        )

    def inheriting(self, earlier: InputPort, psf: Array) -> "Calibration":
        """Return the same, completed by an earlier module's tag. A conflict is refused."""
        return Calibration(self._scaling(earlier, psf), self.rotation(earlier), self._mask(earlier))

    def rotation(self, earlier: InputPort | None) -> float:
        """Return the ``extra_rot`` of `inheriting`."""
        theirs = None if earlier is None else attribute(earlier, "HSR_EXTRA_ROT")
        if earlier is None or not theirs:  # 0 is the default, and so states nothing.
            return self.extra_rot or 0.0
        if self.extra_rot is not None and not _same_rotation(self.extra_rot, theirs):
            raise _conflict("extra_rot", earlier, f"{theirs:g}, and not {self.extra_rot:g}")
        return float(theirs)

    def keywords(self, frames: InputPort) -> dict[str, Any]:
        """Return those of a `Dataset`. The frames' own transmission serves if no other is known."""
        return {
            "psf_scaling": 1.0 if self.psf_scaling is None else self.psf_scaling,
            "extra_rot": self.extra_rot or 0.0,
            "transmission": attribute(frames, _TABLE)
            if self.transmission is None
            else self.transmission,
        }

    def _scaling(self, earlier: InputPort, psf: Array) -> float | Array | None:
        own, theirs = self.psf_scaling, attribute(earlier, "HSR_PSF_SCALING")
        if theirs is None or np.all(theirs == 1):  # 1 is the default, and so states nothing.
            return own
        if not np.isclose(_peak_ratio(earlier, psf), 1, rtol=_TOLERANCE):
            if own is None:
                raise ValueError(
                    f"The psf_scaling of the tag '{earlier.tag}' is that of another PSF. Give the "
                    "same psf_in_tag, or this PSF's own psf_scaling."
                )
            return own
        if own is not None and not _agree(own, theirs):
            raise _conflict("psf_scaling", earlier, f"{theirs}, and not {own}")
        return theirs

    def _mask(self, earlier: InputPort) -> Array | None:
        own, theirs = self.transmission, attribute(earlier, _TABLE)
        if own is None and theirs is None and attribute(earlier, "HSR_TRANSMISSION") == "applied":
            raise ValueError(
                f"The tag '{earlier.tag}' allows for a coronagraph, but is from a release that did "
                "not store its table. Give the same transmission to this module."
            )
        if own is None or theirs is None:
            return theirs if own is None else own
        radii = np.concatenate([own[:, 0], theirs[:, 0]])
        if not np.allclose(np.interp(radii, *own.T), np.interp(radii, *theirs.T), atol=_TOLERANCE):
            raise _conflict("transmission", earlier, "another table")
        return theirs


def inherited_choice(apply_transmission: bool | None, earlier: InputPort | None) -> bool | None:
    """Return ``apply_transmission``, or if that is None, False after a module that opted out."""
    if apply_transmission is not None or earlier is None or attribute(earlier, _TABLE) is None:
        return apply_transmission
    return attribute(earlier, "HSR_TRANSMISSION") == "applied"


def calibration_attributes(data: Dataset, transmission_applied: bool) -> dict[str, Any]:
    """Return the attributes by which a result's tag records its calibration and its epoch."""
    epoch = {} if data.epoch is None else {"MJD": data.epoch}
    return epoch | {
        "HSR_PSF_SCALING": data.psf_scaling,
        "HSR_PSF_PEAK": _peak(data.psf),
        "HSR_EXTRA_ROT": data.extra_rot,
        "HSR_TRANSMISSION": "applied" if transmission_applied else "none",
        _TABLE: data.transmission,
    }


def require_one_rotation(tags: Iterable[StoredTag]) -> None:
    """Refuse results that are to be shown together, and whose north differs."""
    known = {tag.name: turn for tag in tags if (turn := tag.get("HSR_EXTRA_ROT")) is not None}
    if not all(_same_rotation(turn, min(known.values())) for turn in known.values()):
        listed = ", ".join(f"{turn:g} for '{name}'" for name, turn in known.items())
        raise Refusal(
            "calibration_conflict",
            f"The tags differ in extra_rot: {listed}. Give the same to all of their modules.",
        )


def read_positions(port: InputPort, extra_rot: Any) -> Array:
    """Return a table's (separation, angle) in an image with this ``extra_rot``, or with its own.

    Rows of photometry that hold no measurement are left out.
    """
    table = port.get_all()
    if table.ndim != 2 or table.shape[1] < 4:
        raise ValueError(
            f"The tag '{port.tag}' has shape {table.shape}, and is no table of x, y, separation "
            "and angle. Give HSRDetectionModule's candidates_out_tag."
        )
    theirs = attribute(port, "HSR_EXTRA_ROT")
    turn = 0.0 if theirs is None or extra_rot is None else theirs - extra_rot
    return table[_has_position(table), 2:4] + np.array([0.0, turn])


def read_companions(port: InputPort, data: Dataset, apply_transmission: bool | None) -> Array:
    """Return a table's (separation, angle, contrast), in the calibration of a `Dataset`."""
    positions, table = read_positions(port, data.extra_rot), port.get_all()
    if table.shape[1] not in _CONTRAST_COLUMNS:
        raise ValueError(
            f"The tag '{port.tag}' has {table.shape[1]} columns, and is no table of photometry or "
            "candidates. Give one of those, or a list of (separation, angle, contrast)."
        )
    # First the flux that each has in the frames, as a multiple of this PSF.
    fluxes = 10 ** (-0.4 * table[:, _CONTRAST_COLUMNS[table.shape[1]]])
    if (shares := attribute(port, "HSR_TRANSMISSION_VALUES")) is not None:
        fluxes *= shares
    if (scaling := attribute(port, "HSR_PSF_SCALING")) is not None:
        fluxes *= (
            _peak_ratio(port, data.psf) * np.mean(scaling) / np.mean(np.asarray(data.psf_scaling))
        )
    mask = None if apply_transmission is False else check_transmission(data.transmission)
    fluxes = fluxes[_has_position(table)] / transmission_of_sources(mask, positions[:, 0])
    return np.column_stack([positions, -2.5 * np.log10(fluxes)])[np.isfinite(fluxes)]


def _has_position(table: Array) -> Array:
    return np.isfinite(table[:, 2] + table[:, 3])


def _peak(psf: Array) -> float:
    """Return what tells one PSF from another, but not from a cropped or padded copy."""
    return float(np.max(psf, where=np.isfinite(psf), initial=0))


def _peak_ratio(earlier: InputPort, psf: Array) -> float:
    """Return the peak of an earlier tag's PSF over this one's; 1 if the tag does not record it."""
    theirs, own = attribute(earlier, "HSR_PSF_PEAK"), _peak(psf)
    return theirs / own if theirs and own else 1.0


def _same_rotation(one: float, other: float) -> bool:
    return bool(abs(wrapped(one - other)) < 360 * _TOLERANCE)


def _agree(one: Any, other: Any) -> bool:
    comparable = np.size(one) == np.size(other) or 1 in (np.size(one), np.size(other))
    return comparable and np.allclose(one, other, rtol=_TOLERANCE, atol=0)


def _conflict(name: str, earlier: InputPort, theirs: str) -> Refusal:
    return Refusal(
        "calibration_conflict",
        f"The {name} of the tag '{earlier.tag}' is {theirs}. Leave {name} out to take that one, or "
        "make that tag anew with the right one.",
    )
