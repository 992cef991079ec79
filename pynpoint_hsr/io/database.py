"""What a PynPoint database stores about a tag, read from its open HDF5 file."""

from dataclasses import dataclass
from pathlib import PureWindowsPath
from typing import Any

import h5py
import numpy as np

from ..core.notices import notify
from ..core.types import Array

# PIXSCALE is often given to two digits.
_SAME_SCALE = 0.02
SORTING_MODULE = "SortParangModule"


@dataclass(frozen=True)
class StoredTag:
    """A dataset of a database, with its static and non-static attributes."""

    database: h5py.File
    name: str

    @property
    def shape(self) -> tuple[int, ...]:
        """The dataset's."""
        return tuple(self.database[self.name].shape)

    @property
    def history(self) -> dict[str, str]:
        """What each module that made the tag recorded."""
        static = self.database[self.name].attrs
        return {k.removeprefix("History: "): str(v) for k, v in static.items() if "History: " in k}

    def get(self, name: str) -> Any:
        """Return an attribute or None. As in PynPoint, a static one hides a non-static one."""
        static, other = self._both(name)
        value = other if static is None else static
        return value.item() if isinstance(value, np.generic) else value

    def per_frame(self, name: str) -> Array | None:
        """Return an attribute that should have a value per frame, however it was stored."""
        static, other = self._both(name)
        if static is None or (other is not None and np.size(static) == 1):
            return other
        if other is not None and not np.array_equal(np.ravel(static), np.ravel(other)):
            notify(
                "ambiguous_attribute",
                f"The tag '{self.name}' has two different {name}, since set_attribute stores a "
                "static one beside the frames' own. The static one is used, but PynPoint does not "
                "select or stack it with the frames: set it with static=False.",
            )
        return np.asarray(static)

    def texts(self, name: str) -> list[str]:
        """Return an attribute's values as text; none if it is missing."""
        return as_texts(self.get(name))

    def pixscale(self) -> Any:
        """Return PIXSCALE or None. An array of one value counts as that value."""
        value = self.get("PIXSCALE")
        uniform = isinstance(value, np.ndarray) and len(np.unique(value)) == 1
        return value.flat[0].item() if uniform else value

    def fits_header(self, file: str) -> dict[str, Any]:
        """Return the cards, as text, that PynPoint kept of a file. None are left of a lost one."""
        cards = self.database.get(f"fits_header/{PureWindowsPath(file).name}")
        pairs = (card.partition(" = ") for card in as_texts(None if cards is None else cards[...]))
        return {key.strip(): value.strip() for key, _, value in pairs}

    def others(self) -> list["StoredTag"]:
        """Return the database's other datasets."""
        names = [name for name, item in self.database.items() if isinstance(item, h5py.Dataset)]
        return [StoredTag(self.database, name) for name in names if name != self.name]

    def _both(self, name: str) -> tuple[Any, Array | None]:
        other = self.database.get(f"header_{self.name}/{name}")
        return self.database[self.name].attrs.get(name), None if other is None else other[...]


def as_texts(values: Any) -> list[str]:
    """Return stored values, bytes or not, as text."""
    items = np.ravel([] if values is None else values)
    return [v.decode(errors="replace") if isinstance(v, bytes) else str(v) for v in items]


def check_psf_scale(psf_tag: str, psf_scale: Any, frames_scale: Any) -> None:
    """Refuse a PSF whose PIXSCALE is not the frames'. Either may be unknown."""
    if not (isinstance(psf_scale, float | int) and isinstance(frames_scale, float | int)):
        return
    if min(psf_scale, frames_scale) > 0 and abs(psf_scale / frames_scale - 1) > _SAME_SCALE:
        raise ValueError(
            f"The PSF '{psf_tag}' has a PIXSCALE of {psf_scale:g} and the frames of "
            f"{frames_scale:g}. Resample the PSF as the frames were, with ScaleImagesModule. If "
            f"only the attribute is wrong: pipeline.set_attribute('{psf_tag}', 'PIXSCALE', "
            f"{frames_scale:g})."
        )
