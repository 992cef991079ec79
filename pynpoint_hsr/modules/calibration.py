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
from ..dataset.dataset import Dataset
from ..io.database import StoredTag
from ..readers.tags import TRANSMISSION_TABLE, tag_transmission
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
        return Calibration(
            self._scaling(earlier, psf), self.rotation(earlier), self._transmission(earlier)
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
        """Return the keywords of a `Dataset`, with the frames' transmission by default."""
        table = tag_transmission(stored(frames)) if self.transmission is None else self.transmission
        return {
            "psf_scaling": 1.0 if self.psf_scaling is None else self.psf_scaling,
            "extra_rot": self.extra_rot or 0.0,
            "transmission": table,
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

    def _transmission(self, earlier: InputPort) -> Array | None:
        own, theirs = self.transmission, attribute(earlier, TRANSMISSION_TABLE)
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


def inherited_apply_transmission(
    apply_transmission: bool | None, earlier: InputPort | None
) -> bool | None:
    """Return ``apply_transmission``, or if that is None, False after a module that opted out."""
    if (
        apply_transmission is not None
        or earlier is None
        or attribute(earlier, TRANSMISSION_TABLE) is None
    ):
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
        TRANSMISSION_TABLE: data.transmission,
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
