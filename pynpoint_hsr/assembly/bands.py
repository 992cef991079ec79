"""Apply ``--filter``: pick one of IRDIS's two bands, or check the name against the files."""

import re
from typing import Any

import numpy as np

from ..core import checks
from ..core.notices import Refusal
from ..io.lazy_cube import LazyCube
from ..io.spectral_files import SpectralCube
from ..io.star_spectrum import in_microns
from ..readers.folder import matching
from ..readers.protocol import Fact
from ..readers.sphere import DUAL_BAND_MICRONS, dual_bands
from .overrides import GIVEN


def with_filter(facts: dict[str, Fact], wanted: str) -> dict[str, Fact]:
    """Return the facts of the ``wanted`` filter, and refuse one that the files contradict."""
    own, wavelengths = (facts.get(name, Fact(None, "")).value for name in ("filter", "wavelengths"))
    bands = [] if wavelengths is None else dual_bands(in_microns(wavelengths))
    band = _band_name(wanted)
    is_band = band in DUAL_BAND_MICRONS
    if band in bands:
        return _one_channel(facts, bands.index(band)) | {"filter": Fact(band, "its wavelength")}
    # A longer name may hold the files' own, as "NACO Ks" does, but H2 is not the band H.
    fits = not own or matching([own], wanted) or (matching([wanted], own) and not is_band)
    # A band is picked by its wavelength alone: H2 is no name for the pair DB_H23.
    if not fits or (is_band and (bands or (own and _band_name(own) != band))):
        there = ", ".join(filter(None, [own, *bands]))
        raise Refusal(
            "no_such_filter",
            f"The frames have no filter {wanted!r}, but: {there}. Choose with --filter, or leave "
            "it out.",
        )
    return facts if own else facts | {"filter": Fact(wanted, GIVEN)}


def _band_name(name: str) -> str:
    return re.sub(r"^(IRDIS|DB|[\W_])+", "", name.strip().upper())


def _one_channel(facts: dict[str, Fact], channel: int) -> dict[str, Fact]:
    """Keep one of two channels in all that has both. A PSF or scaling may be of that one alone."""
    values = {name: fact.value for name, fact in facts.items() if fact.value is not None}
    kept = {"wavelengths": None, "cube": _frames(values["cube"], channel)}
    if "reference" in values:
        kept["reference"] = [_frames(star, channel) for star in values["reference"]]
    if np.ndim(values["psf"]) > 2 and len(values["psf"]) == 2:
        kept["psf"] = values["psf"][channel]
    if checks.is_sequence(values.get("psf_scaling")) and len(values["psf_scaling"]) == 2:
        kept["psf_scaling"] = values["psf_scaling"][channel]
    return facts | {name: facts[name]._replace(value=value) for name, value in kept.items()}


def _frames(cube: Any, channel: int) -> Any:
    if isinstance(cube, SpectralCube):
        return _Channel(cube, channel)
    return cube[channel] if np.ndim(cube) == 4 else cube


class _Channel(LazyCube):
    """One channel of a cube on disk."""

    def __init__(self, cube: SpectralCube, channel: int) -> None:
        self._cube, self._channel = cube, channel
        self.shape, self.dtype = (cube.shape[1], cube.shape[2], cube.shape[3]), cube.dtype
        self.offset, self.mirrored, self.stamps = cube.offset, cube.mirrored, cube.stamps

    def read(self, start: int, stop: int) -> np.ndarray:
        """Read this channel's frames alone."""
        return self._cube[self._channel, start:stop]
