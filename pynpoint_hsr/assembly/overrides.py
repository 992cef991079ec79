"""What the user says of a folder, which goes before what its files say."""

import os
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

import numpy as np
from astropy import units as u

from ..core import checks
from ..core.notices import notify
from ..io.angle_files import has_both_angles, read_angles
from ..io.dates import as_mjd
from ..io.spectral_files import read_wavelengths
from ..io.transmission_files import read_transmission
from ..readers.protocol import Choice, Fact

GIVEN = "the value given"
_AS_THEY_ARE = ("pixscale", "psf_scaling", "smear", "center_error", "pixscale_error", "north_error")
_FILE_READERS = {
    "parang": read_angles,
    "wavelengths": read_wavelengths,
    "transmission": read_transmission,
}


@dataclass(frozen=True, kw_only=True)
class Overrides:
    """The keywords of `read_dataset`. ``ignored`` are files in the folder that hold no input."""

    parang: Any = None
    psf: Any = None
    pixscale: Any = None
    psf_scaling: Any = None
    extra_rot: Any = None
    reference: Any = None
    wavelengths: Any = None
    conditions: Any = None
    transmission: Any = None
    smear: Any = None
    epoch: Any = None
    center_error: Any = None
    pixscale_error: Any = None
    north_error: Any = None
    center: Any = None
    mirror: bool | None = None
    target: str | None = None
    filter: str | None = None
    instrument: str | None = None
    angle_key: str | None = None
    star_flux: Any = None
    tag: str | None = None
    psf_tag: str | None = None
    hdu: int | str | None = None
    ignored: tuple[Path, ...] = ()

    @classmethod
    def of(cls, keywords: dict[str, Any]) -> "Overrides":
        """Check the keywords' names."""
        known = [own.name for own in fields(cls) if own.name != "ignored"]
        if unknown := [name for name in keywords if name not in known]:
            raise TypeError(f"There is no keyword {unknown[0]}. They are: {', '.join(known)}.")
        return cls(**keywords)

    @property
    def choice(self) -> Choice:
        """What a reader is told."""
        return Choice(self.target, self.filter, self.angle_key)

    @property
    def references(self) -> list[Any]:
        """The frames, file or folder of each reference star."""
        if isinstance(self.reference, list | tuple):
            return list(self.reference)
        return [] if self.reference is None else [self.reference]

    @property
    def paths(self) -> list[Path]:
        """The files that are not the target's frames, though they may lie among them."""
        values = [getattr(self, name) for name in ("psf", "conditions", *_FILE_READERS)]
        return [*filter(None, map(as_path, (*values, *self.references))), *self.ignored]

    def xy(self) -> tuple[float, float]:
        """Return the centre that was given."""
        x, y = (
            checks.number(v, "center") for v in checks.items(self.center, "center", 2, "(x, y)")
        )
        return x, y

    def facts(self) -> dict[str, Fact]:
        """Return the keywords of a `Dataset` that need no knowledge of the frames."""
        facts = {
            name: Fact(value, GIVEN)
            for name in (*_AS_THEY_ARE, "extra_rot", "instrument", *_FILE_READERS)
            if (value := getattr(self, name)) is not None
        }
        for name, read in _FILE_READERS.items():
            if path := as_path(getattr(self, name)):
                facts[name] = Fact(read(path), path.name)
        if np.any(self.extra_rot) and (path := as_path(self.parang)) and has_both_angles(path):
            notify(
                "rotation_twice",
                f"{path.name} has parallactic and derotation angles, and the second were read. "
                "They have the instrument's offsets, so check that the extra rotation is meant.",
            )
        if self.epoch is not None:
            facts["epoch"] = Fact(as_mjd(self.epoch), GIVEN)
        if self.pixscale is not None:
            facts["pixscale"] = Fact(checks.pixel_scale(self.pixscale), GIVEN)
        return facts

    def jansky(self) -> float | None:
        """Return the star's flux that was given."""
        return (
            None if self.star_flux is None else checks.positive(self.star_flux, "star_flux", u.Jy)
        )


def as_path(value: Any) -> Path | None:
    """Return the path that a value is, or None for numbers."""
    return Path(value).expanduser() if isinstance(value, str | os.PathLike) else None
