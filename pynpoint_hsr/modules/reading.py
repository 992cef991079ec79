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
from ..core.notices import recording
from ..core.types import Array
from ..core.version import package_version
from ..io.stored_notices import notice_attributes
from ..sequence.checked import Checked
from ..sequence.frames import read_frames
from ..sequence.psf import prepare_psf
from ..sequence.signal import stamp_planet
from ..sequence.spectral import for_each_channel
from .ports import ERROR_ATTRIBUTES
from .writing import ResultPort, add_attribute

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
        """Read the folder. Earlier tags are replaced only once its files are understood."""
        with recording() as notices:
            data = assemble(Path(self.m_input_location), self._given)[0]
            checked = Checked(data)
            if sum(checked.shape) % 2:
                raise ValueError(
                    f"PynPoint needs square frames, and those of {checked.shape} cannot be cropped "
                    "to that round their centre. Give center=(x, y) on a pixel."
                )
            psf = _psf_images(checked)
        for name, text in data.origins.items():
            print(f"{name}: {text}")
        shared = {
            "ABOUT": "Written by HSRReadingModule of pynpoint-hsr",
            "HSR_FORMAT": 1,
            "HSR_VERSION": package_version(),
            "HSR_ORIGINS": dict(data.origins),
            **notice_attributes(notices),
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
        is_4d, size = data.wavelengths is not None, min(checked.shape)
        target, psf_port, reference = self._ports
        own = {
            "PARANG": checked.parang - checked.extra_rot,
            "HSR_TRANSMISSION_TABLE": checked.transmission,
        }
        try:
            _write(target, [[cube] for cube in checked.cubes], size, is_4d, shared | own)
            psf_port.open_port()
            psf_port.clear()
            psf_port.extend(psf[:, None] if is_4d else psf)
            _label(psf_port, [1], shared)
            _write(reference, checked.references, size, is_4d, shared)
        finally:
            for port in self._ports:
                port.close_port()


def _psf_images(data: Checked) -> Array:
    """Return (channels, y, x) of the centred PSF, at the star's flux. A bad channel's is 0."""
    size, count = min(data.shape), len(data.psfs)
    images = np.zeros((count, size, size))
    for k, template in for_each_channel(prepare_psf, dict(enumerate(data.psfs)), count).items():
        stamp_planet(
            images[k : k + 1],
            template,
            np.zeros(1),
            0.0,
            0.0,
            data.scalings[k : k + 1],
            np.zeros(1, int),
        )
    return images


def _write(
    port: ResultPort, cubes: Sequence[Sequence[Any]], size: int, is_4d: bool, attributes: Any
) -> None:
    """Replace a tag by some stars' frames. The ``cubes`` are by channel and then by star."""
    port.open_port()
    port.clear()
    if not cubes[0]:
        return
    for stars in cubes:
        blocks = (block for star in stars for block in _corrected(star, size))
        for block in [np.concatenate(list(blocks))[None]] if is_4d else blocks:
            port.extend(block)
    _label(port, [star.shape[0] for star in cubes[0]], attributes)


def _corrected(cube: Any, size: int) -> Iterator[Array]:
    """Yield blocks of finite, square frames."""
    raw = read_frames(cube, max(cube.shape[1:]), 1, _BLOCK)
    for block in raw.blocks(np.arange(cube.shape[0])):
        shape = max(block.shape[1], size), max(block.shape[2], size)
        block = pad_to(np.where(np.isfinite(block), block, 0.0), shape)
        rows, columns = ((length - size) // 2 for length in shape)
        yield block[:, rows : rows + size, columns : columns + size].astype(float)


def _label(port: ResultPort, counts: list[int], attributes: dict[str, Any]) -> None:
    for name, value in (attributes | {"NFRAMES": counts, "INDEX": np.arange(sum(counts))}).items():
        add_attribute(port, name, value)
    port.add_history("HSRReadingModule", f"{sum(counts)} frames")
    port.flush()
