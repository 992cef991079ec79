"""`HSRReadingModule`: an instrument's folder into PynPoint's tags."""

import os
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from pynpoint.core.processing import ReadingModule

from ..assembly.overrides import Overrides
from ..assembly.read import assemble
from ..core.geometry import pad_to
from ..core.notices import concerning, give, give_for_channels, recording, withholding
from ..core.types import Array
from ..dataset.checked import Checked
from ..dataset.dataset import Dataset
from ..dataset.spectral import for_each_channel
from ..io.stored_notices import notice_attributes
from ..pixels.loading import read_frames
from ..psf.measured import prepare_psf
from ..psf.template import stamp_planet
from ..readers.tag_smear import EXPOSURES
from ..readers.tags import ERROR_ATTRIBUTES, transmission_attributes
from ..sky.mask import check_transmission
from .writing import Draft, ResultPort, maker_attributes, replacing

_BLOCK = 100


class HSRReadingModule(ReadingModule):
    """Read an instrument's folder as `read_dataset` does, for PynPoint's modules and ours.

    The frames are square, with the star at the centre and ``PARANG`` such that ``extra_rot`` is 0.
    PynPoint takes no NaN, so bad pixels are corrected and areas without data are 0. An IFS cube
    is 4D, with ``WAVELENGTH``. Each tag has ``PIXSCALE``, and where they are known ``INSTRUMENT``,
    ``OBJECT``, ``FILTER`` and ``MJD``.

    Parameters
    ----------
    name_in : str
        The module's name.
    input_dir : str or Path
        The folder. None: the pipeline's input place.
    image_tag : str
        The target's frames.
    psf_tag : str
        The PSF, at the frames' size and the star's flux, so that ``psf_scaling`` is 1. If that is
        not known for JWST it has 3631 Jy, and the attribute ``MAGSYS`` is ``"AB"``.
    reference_tag : str
        The frames of all reference stars. It is left empty if there are none.
    **overrides
        As for `read_dataset`.

    Examples
    --------
    >>> module = hsr.HSRReadingModule("read", "naco/raw", psf=files.psf, pixscale=0.027)
    """

    def __init__(
        self,
        name_in: str,
        input_dir: str | os.PathLike[str] | None = None,
        image_tag: str = "science",
        psf_tag: str = "psf",
        reference_tag: str = "reference",
        **overrides: Any,
    ) -> None:
        if input_dir is not None and not Path(input_dir).is_dir():
            raise ValueError(f"There is no folder {input_dir}. Check the name.")
        super().__init__(name_in, None if input_dir is None else os.fspath(input_dir))
        tags = image_tag, psf_tag, reference_tag
        if len(set(tags)) < len(tags) or not all(tag and "/" not in tag for tag in tags):
            raise ValueError(f"The tags are {tags}. Give three different names without '/'.")
        self._given = Overrides.of(overrides)
        self._m_output_ports.update({tag: ResultPort(tag) for tag in tags})
        self._ports: list[ResultPort] = [self._m_output_ports[tag] for tag in tags]

    def run(self) -> None:
        """Read the folder. Earlier tags are replaced together, once all new ones are written."""
        try:
            with recording() as notices, replacing(self._ports) as draft:
                data = assemble(Path(self.m_input_location), self._given)[0]
                checked = Checked(data)
                if sum(checked.shape) % 2:
                    raise ValueError(
                        f"PynPoint needs square frames, and those of {checked.shape} cannot be "
                        "cropped to that round their centre. Give center=(x, y) on a pixel."
                    )
                for name, text in data.origins.items():
                    print(f"{name}: {text}")
                frame_counts = self._write_frames(draft, checked, data.wavelengths is not None)
                shared = _facts(data, checked) | notice_attributes(notices)
                for tag, counts in frame_counts.items():
                    own = maker_attributes("HSRReadingModule", f"{sum(counts)} frames")
                    own |= {"NFRAMES": counts, "INDEX": np.arange(sum(counts))}
                    draft.add_attributes(tag, shared | own)
                draft.add_attributes(self._ports[0].tag, _facts_of_target(data, checked))
        finally:
            for port in self._ports:
                port.close_port()

    def _write_frames(self, draft: Draft, data: Checked, is_4d: bool) -> dict[str, list[int]]:
        """Write the data of each tag, and return its number of frames of each star."""
        target, psf_tag, reference = (port.tag for port in self._ports)
        psf, size = _psf_images(data), min(data.shape)
        counts = {psf_tag: [1]}
        for tag, cubes in ((target, [[cube] for cube in data.cubes]), (reference, data.references)):
            if not cubes[0]:
                continue
            counts[tag], repairs = [star.shape[0] for star in cubes[0]], {}
            for channel, stars in enumerate(cubes):
                with withholding() as held:
                    blocks = _corrected(stars, size, are_references=tag == reference)
                    draft.add_data(tag, np.concatenate(list(blocks))[None] if is_4d else blocks)
                repairs[channel] = held
            if is_4d:
                give_for_channels(repairs)
            else:
                for notice in held:
                    give(notice)
        draft.add_data(psf_tag, psf[:, None] if is_4d else psf)
        return counts


def _facts(data: Dataset, checked: Checked) -> dict[str, Any]:
    """Return the attributes that all three tags have."""
    return {
        "HSR_ORIGINS": dict(data.origins),
        "PIXSCALE": checked.pixscale,
        "INSTRUMENT": data.instrument,
        "OBJECT": data.star,
        "FILTER": data.filter,
        "MJD": checked.epoch,
        **{key: checked.labels.get(name) for name, key in ERROR_ATTRIBUTES.items()},
        "MAGSYS": "AB" if data.ab_magnitudes else None,
        "PSFFLUX": "scaled" if "psf_scaling" in data.origins else None,
        "WAVELENGTH": None if data.wavelengths is None else np.array(data.wavelengths, float),
    }


def _facts_of_target(data: Dataset, checked: Checked) -> dict[str, Any]:
    """Return the attributes that only the target's frames have."""
    angles, transmission = checked.parang - checked.extra_rot, check_transmission(data.transmission)
    attributes = {"PARANG": angles} | transmission_attributes(transmission, checked.pixscale)
    if checked.smear is not None:
        attributes[EXPOSURES] = np.column_stack([np.arange(len(angles)), angles, checked.smear])
    return attributes


def _psf_images(data: Checked) -> Array:
    """Return (channels, y, x) of the centred PSF, at the star's flux. A bad channel's is 0."""
    size, count = min(data.shape), len(data.psfs)
    images = np.zeros((count, size, size))
    for k, template in for_each_channel(prepare_psf, dict(enumerate(data.psfs)), count).items():
        stamp_planet(images[k : k + 1], template, np.zeros(1), 0.0, 0.0, data.scalings[k])
    return images


def _corrected(stars: Sequence[Any], size: int, are_references: bool) -> Iterator[Array]:
    """Yield blocks of finite, square frames, of one star after the other."""
    for number, cube in enumerate(stars, 1):
        with concerning(f"Reference {number}" if are_references else ""):
            raw = read_frames(cube, max(cube.shape[1:]), 1, _BLOCK)
        for block in raw.blocks(np.arange(cube.shape[0])):
            shape = max(block.shape[1], size), max(block.shape[2], size)
            block = pad_to(np.where(np.isfinite(block), block, 0.0), shape)
            rows, columns = ((length - size) // 2 for length in shape)
            yield block[:, rows : rows + size, columns : columns + size].astype(float)
