"""The calibration that a tag records, and that a module which reads the tag takes over."""

import os
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
from pynpoint.core.dataio import InputPort

from ..core import checks
from ..core.geometry import wrapped
from ..core.notices import Refusal, withholding
from ..core.types import Array
from ..dataset.checked import Checked
from ..dataset.dataset import Dataset
from ..io.database import StoredTag
from ..io.transmission_files import read_transmission
from ..readers.tag_smear import tag_smear
from ..readers.tags import has_transmission, tag_transmission, transmission_attributes
from ..sky.mask import check_transmission
from .ports import attribute, stored

# Values agree to this share if one is the other, typed anew or stored as float32.
_TOLERANCE = 1e-4


@dataclass(frozen=True)
class Calibration:
    """What brings frames to contrasts and position angles. None is what nobody has stated."""

    psf_scaling: float | Array | None
    extra_rot: float | None
    transmission: Array | None
    smear: Any

    @classmethod
    def checked(
        cls,
        psf_scaling: Any = None,
        extra_rot: Any = None,
        transmission: Any = None,
        smear: Any = None,
    ) -> "Calibration":
        """Return that of a module's arguments. The ``smear`` is checked against the frames."""
        if isinstance(transmission, str | os.PathLike):
            transmission = read_transmission(transmission)
        return cls(
            None if psf_scaling is None else checks.positives(psf_scaling, "psf_scaling"),
            None if extra_rot is None else checks.degrees(extra_rot, "extra_rot"),
            check_transmission(transmission),
            smear,
        )

    def inheriting(self, earlier: InputPort, frames: InputPort, psf: Array) -> "Calibration":
        """Return the same, completed by an earlier module's tag. A conflict is refused."""
        return Calibration(
            self._scaling(earlier, psf),
            self.rotation(earlier),
            self._transmission(earlier, frames),
            self._smear(earlier, frames),
        )

    def rotation(self, earlier: InputPort | None) -> float:
        """Return the earlier tag's ``extra_rot``, else this module's, else 0. Refuse a conflict."""
        theirs = None if earlier is None else attribute(earlier, "HSR_EXTRA_ROT")
        if earlier is None or not theirs:  # 0 is the default, and so states nothing.
            return self.extra_rot or 0.0
        if self.extra_rot is not None and not _same_rotation(self.extra_rot, theirs):
            raise _conflict("extra_rot", earlier, f"{theirs:g}, and not {self.extra_rot:g}")
        return float(theirs)

    def keywords(self, frames: InputPort) -> dict[str, Any]:
        """Return the keywords of a `Dataset`, with the frames' own mask and smear by default."""
        tag = stored(frames)
        return {
            "psf_scaling": 1.0 if self.psf_scaling is None else self.psf_scaling,
            "extra_rot": self.extra_rot or 0.0,
            "transmission": tag_transmission(tag)
            if self.transmission is None
            else self.transmission,
            "smear": tag_smear(tag) if self.smear is None else self.smear,
        }

    def _scaling(self, earlier: InputPort, psf: Array) -> float | Array | None:
        own, theirs = self.psf_scaling, attribute(earlier, "HSR_PSF_SCALING")
        if theirs is None or np.all(theirs == 1):  # 1 is the default, and so states nothing.
            return own
        if not has_same_psf(earlier, psf):
            if own is None:
                raise ValueError(
                    f"The psf_scaling of the tag '{earlier.tag}' is that of another PSF. Give the "
                    "same psf_in_tag, or this PSF's own psf_scaling."
                )
            return own
        if own is not None and not _agree(own, theirs):
            raise _conflict("psf_scaling", earlier, f"{theirs}, and not {own}")
        return theirs

    def _transmission(self, earlier: InputPort, frames: InputPort) -> Array | None:
        own, theirs = self.transmission, tag_transmission(stored(earlier), stored(frames))
        if own is None and theirs is None and attribute(earlier, "HSR_TRANSMISSION") == "applied":
            raise ValueError(
                f"The tag '{earlier.tag}' allows for a coronagraph, but is from a release that did "
                "not store its table. Give the same transmission to this module."
            )
        if own is not None and theirs is not None and not _same_transmission(own, theirs):
            raise _conflict("transmission", earlier, "another table or map")
        if own is None and theirs is not None:
            # The frames' own map reaches further if the earlier module had a crop of them.
            of_frames = tag_transmission(stored(frames))
            is_same = of_frames is not None and _same_transmission(of_frames, theirs)
            return of_frames if is_same else theirs
        return own

    def _smear(self, earlier: InputPort, frames: InputPort) -> Any:
        """Return this module's, or else the earlier one's if that had frames of the same angles."""
        angles = (attribute(port, "PARANG") for port in (earlier, frames))
        inherits = self.smear is None and np.array_equal(*angles)
        return attribute(earlier, "HSR_SMEAR") if inherits else self.smear


def inherited_apply_transmission(
    apply_transmission: bool | None, earlier: InputPort | None
) -> bool | None:
    """Return ``apply_transmission``, or if that is None, False after a module that opted out."""
    if apply_transmission is not None or earlier is None or not has_transmission(stored(earlier)):
        return apply_transmission
    return attribute(earlier, "HSR_TRANSMISSION") == "applied"


def calibration_attributes(
    data: Dataset, frames: InputPort, transmission_applied: bool
) -> dict[str, Any]:
    """Return the attributes by which a result's tag records its calibration and its epoch."""
    epoch = {} if data.epoch is None else {"MJD": data.epoch}
    with withholding():  # The module's method has given any notice about the `Dataset`.
        smear = Checked(data).smear
    return epoch | {
        "HSR_PSF_SCALING": data.psf_scaling,
        "HSR_PSF_PEAK": _peak(data.psf),
        "HSR_EXTRA_ROT": data.extra_rot,
        "HSR_TRANSMISSION": "applied" if transmission_applied else "none",
        "HSR_SMEAR": smear,
        **transmission_attributes(check_transmission(data.transmission), stored(frames)),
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


def _peak(psf: Array) -> float:
    """Return what tells one PSF from another, but not from a cropped or padded copy."""
    return float(np.max(psf, where=np.isfinite(psf), initial=0))


def has_same_psf(earlier: InputPort, psf: Array) -> bool:
    """Tell whether an earlier tag's ``psf_scaling`` is of this PSF, as far as it records that."""
    n_channels = np.size(attribute(earlier, "HSR_PSF_SCALING"))
    peak = attribute(earlier, "HSR_PSF_PEAK")
    return n_channels in (1, len(psf)) and (peak is None or _agree(peak, _peak(psf)))


def _same_transmission(one: Array, other: Array) -> bool:
    """Compare two tables, or two maps where both reach."""
    if one.shape[1] == other.shape[1] == 2:
        radii = np.concatenate([one[:, 0], other[:, 0]])
        one, other = np.interp(radii, *one.T), np.interp(radii, *other.T)
    return one.shape == other.shape and not np.any(np.abs(one - other) > _TOLERANCE)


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
