"""Check what a `Dataset` holds, and turn it into plain numbers. No frame is read."""

from collections.abc import Mapping
from copy import copy
from types import SimpleNamespace
from typing import TYPE_CHECKING, Any

import numpy as np
from astropy import units as u

from ..core import checks
from ..core.notices import Refusal
from ..core.types import Array
from ..io.lazy_cube import LazyCube
from ..io.spectral_files import SpectralCube
from ..pixels.loading import check_cube
from ..sky.mask import Mask, mask_of
from .spectral import ChannelView, channel_psfs, check_spectral_cube, per_channel

if TYPE_CHECKING:
    from .dataset import Dataset


class Checked:
    """A `Dataset` in one form for all kinds of data: a plain cube has one channel.

    Attributes
    ----------
    cubes, references, psfs, scalings
        For each channel: the target's unread (frames, y, x), one such cube for each reference
        star, the PSF's image or cube, and ``psf_scaling``.
    wavelengths
        As multiples of the shortest.
    parang, parang_has_unit
        Unwrapped degrees, and whether they came as an astropy quantity.
    smear
        The degrees by which the field turns during each frame, or None if nobody says.
    shape, offset
        (y, x) of the target's frames, and the (x, y) of their first pixel in the user's files.
    mirrored
        Whether x runs the other way there.
    errors
        Of the centre in pixels, of the pixel scale in arcsec and of north in degrees, or None.
    labels
        As in a `Detection`.
    """

    def __init__(self, data: "Dataset") -> None:
        if data.wavelengths is None:
            self.cubes, self.wavelengths = [check_cube(data.cube)], np.ones(1)
            self.references = [[check_cube(star) for star in _reference_cubes(data.reference)]]
            self.psfs = [checks.real_array(data.psf, "The PSF")]
        else:
            cube, self.wavelengths = check_spectral_cube(data.cube, data.wavelengths)
            stars, channels = _reference_cubes(data.reference, cube.shape[0]), range(cube.shape[0])
            self.cubes = [check_cube(ChannelView(cube, k)) for k in channels]
            self.references = [[check_cube(ChannelView(s, k)) for s in stars] for k in channels]
            self.psfs = channel_psfs(data.psf, self.wavelengths)
        n_frames, height, width = map(int, self.cubes[0].shape)
        self.shape = height, width
        self.offset = data.cube.offset if isinstance(data.cube, LazyCube | SpectralCube) else (0, 0)
        self.mirrored = getattr(data.cube, "mirrored", False)
        self.scalings = per_channel(data.psf_scaling, "psf_scaling", len(self.cubes))
        _check_frame_axis(
            self.cubes[0].shape, len(data.parang) if checks.is_sequence(data.parang) else 0
        )
        self.parang = checks.angles(data.parang, n_frames)
        self.parang_has_unit = hasattr(data.parang, "unit")
        self.extra_rot = checks.degrees(data.extra_rot, "extra_rot")
        self.pixscale = checks.pixel_scale(data.pixscale)
        self.conditions = _conditions(data.conditions, n_frames)
        self.smear = None if data.smear is None else _smear(data.smear, n_frames)
        turns = self.parang - self.extra_rot
        self.mask = mask_of(data.transmission, self.shape, turns, self.pixscale)
        self.epoch = None if data.epoch is None else _mjd(data.epoch)
        self.errors = (
            checks.error(data.center_error, "center_error", u.pixel),
            checks.error(data.pixscale_error, "pixscale_error", u.arcsec),
            checks.error(data.north_error, "north_error", u.deg),
        )
        known = {"epoch": self.epoch, "star": data.star, "instrument": data.instrument}
        known |= {"filter": data.filter, "ab_magnitudes": data.ab_magnitudes or None}
        known |= dict(
            zip(("center_error", "pixscale_error", "north_error"), self.errors, strict=True)
        )
        self.labels = {name: value for name, value in known.items() if value is not None}

    def mask_to_apply(self, asked: bool | None) -> Mask | None:
        """Return the mask, or None if there is none or ``apply_transmission`` is False."""
        if asked and self.mask is None:
            raise ValueError(
                "apply_transmission needs a transmission. Give the coronagraph's table or map."
            )
        if self.mask is None or (asked is not None and not asked):
            return None
        if self.mask.image is None:
            self.mask.check_unit(self.shape)
        return self.mask

    def without_frames(self) -> "Checked":
        """Return a copy that knows only the cubes' shapes, and holds no open file."""
        light = copy(self)
        light.cubes = [SimpleNamespace(shape=cube.shape) for cube in self.cubes]
        light.references = [
            [SimpleNamespace(shape=c.shape) for c in own] for own in self.references
        ]
        return light


def _reference_cubes(reference: Any, n_channels: int | None = None) -> list[Any]:
    """Return one unread cube per star. Without ``n_channels``, a single image counts as a cube."""
    if reference is None:
        return []
    if isinstance(reference, str | bytes) or hasattr(reference, "__fspath__"):
        raise ValueError("reference takes frames, not a file's name. Read them with fits.getdata.")
    cubes: list[Any] = []
    for given in reference if isinstance(reference, list | tuple) else [reference]:
        name = f"Reference {len(cubes) + 1}"
        cube = given if hasattr(given, "shape") else np.asarray(given)
        if n_channels is None and len(cube.shape) == 2:
            cube = np.asanyarray(cube[:])[None]
        if len(cube.shape) != (4 if n_channels else 3) or not all(cube.shape):
            raise ValueError(
                f"{name} has shape {tuple(cube.shape)}. Give a cube of "
                f"({'channels, ' if n_channels else ''}frames, y, x), or a list with one such cube "
                "per star."
            )
        if n_channels and cube.shape[0] != n_channels:
            raise ValueError(
                f"{name} has {cube.shape[0]} channels, and the target {n_channels}. Give it as "
                "(channels, frames, y, x), at the same wavelengths."
            )
        cubes.append(cube)
    return cubes


def _check_frame_axis(shape: tuple[int, ...], n_angles: int) -> None:
    if n_angles == shape[2] != shape[0] == shape[1]:
        raise Refusal(
            "swapped_axes",
            f"There are {n_angles} angles, and the frames have shape {tuple(shape)}, so the axes "
            "look swapped. Give (frames, y, x), with numpy.moveaxis(cube, -1, -3).",
        )


def _conditions(conditions: Any, n_frames: int) -> dict[str, Array]:
    if conditions is not None and not isinstance(conditions, Mapping):
        table = checks.real_array(conditions, "The conditions")
        if table.ndim not in (1, 2):
            raise ValueError(f"The conditions have shape {table.shape}. Give (frames, conditions).")
        conditions = {f"condition_{k}": column for k, column in enumerate(np.atleast_2d(table.T))}
    columns = {}
    for name, values in (conditions or {}).items():
        column = columns[str(name)] = checks.real_array(values, f"The condition '{name}'").ravel()
        if len(column) != n_frames:
            raise ValueError(
                f"There are {n_frames} frames but {len(column)} values of the condition '{name}'. "
                "Interpolate the conditions for these frames, after any selection or stacking."
            )
        if not np.isfinite(column).all():
            raise ValueError(
                f"The condition '{name}' has missing values. Fill them in, or leave it out."
            )
    return columns


def _smear(smear: Any, n_frames: int) -> Array:
    given = smear if checks.is_sequence(smear) else [smear]
    if len(given) not in (1, n_frames):
        raise ValueError(
            f"There are {n_frames} frames but {len(given)} values of smear. Give one number, or "
            "one for each frame; after removing or stacking frames, do the same to the smear."
        )
    return np.abs([checks.degrees(turn, "smear") for turn in given]) * np.ones(n_frames)


def _mjd(epoch: Any) -> float:
    mjd = checks.number(getattr(epoch, "mjd", epoch), "epoch")
    if not checks.is_mjd(mjd):
        raise ValueError(f"epoch is {mjd:g}, which is no MJD. Give an MJD, or an astropy Time.")
    return mjd
