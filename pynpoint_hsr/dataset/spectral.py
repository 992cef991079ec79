"""An IFS cube: check it, and what is given for each of its channels."""

from collections.abc import Callable, Mapping
from typing import Any, TypeVar

import numpy as np
from astropy import units as u

from ..core import checks
from ..core.notices import Notice, Refusal, give_for_channels, notify, withholding
from ..core.types import Array

MAX_CHANNELS = 200
_Input = TypeVar("_Input")
_Value = TypeVar("_Value")


class ChannelView:
    """One channel of a (channels, frames, y, x) cube, read only as it is sliced."""

    def __init__(self, cube: Any, channel: int) -> None:
        self._cube, self._channel = cube, channel
        self.shape, self.dtype = tuple(cube.shape[1:]), cube.dtype

    def __getitem__(self, frames: slice) -> Array:
        return self._cube[self._channel, frames]


def check_spectral_cube(cube: Any, wavelengths: Any) -> tuple[Any, Array]:
    """Return the cube, unread, and the wavelengths as multiples of the shortest."""
    if not (hasattr(cube, "shape") and hasattr(cube, "dtype")):
        cube = np.asarray(cube)
    if checks.is_sequence(wavelengths) and any(isinstance(w, u.Quantity) for w in wavelengths):
        wavelengths = u.Quantity(wavelengths).to_value(u.um, u.spectral())
    values, shape = np.ravel(checks.real_array(wavelengths, "wavelengths")), tuple(cube.shape)
    if not (len(values) and np.all(np.isfinite(values) & (values > 0))):
        raise ValueError(f"wavelengths must be finite and above zero, not {wavelengths!r}.")
    if len(shape) != 4:
        raise ValueError(
            f"With wavelengths, the cube must be (channels, frames, y, x), and it is {shape}. For "
            "one wavelength leave them out, and for one exposure give cube[:, None]."
        )
    if shape[0] != len(values):
        swapped = [k for k in (1, 3) if shape[k] == len(values)]
        remedy = (
            f"Its axes look swapped: give numpy.moveaxis(cube, {swapped[0]}, 0)."
            if swapped
            else "Give one per channel; after removing channels, do the same to the wavelengths."
        )
        raise Refusal(
            "swapped_axes" if swapped else "wavelength_count",
            f"There are {len(values)} wavelengths, and the cube is {shape}, where (channels, "
            f"frames, y, x) is expected. {remedy}",
        )
    if len(values) > MAX_CHANNELS or values.max() > 4 * values.min():
        raise ValueError(
            f"There are {len(values)} channels from {values.min():g} to {values.max():g}; the "
            f"limits are {MAX_CHANNELS} and a factor of 4. Check that these are wavelengths and "
            "not channel numbers, and bin or split the cube."
        )
    return cube, values / values.min()


def channel_psfs(psf: Any, wavelengths: Array) -> list[Array]:
    """Return each channel's PSF image or cube."""
    images, count = checks.real_array(psf, "The PSF"), len(wavelengths)
    if images.ndim in (3, 4) and len(images) == count:
        return list(images)
    if count > 1 and (images.ndim != 2 or wavelengths.max() >= 1.1):
        raise ValueError(
            f"The PSF has shape {images.shape}, and there are {count} channels whose wavelengths "
            f"differ by up to {wavelengths.max() - 1:.0%}. Give a PSF per channel, as (channels, "
            "y, x) or (channels, frames, y, x)."
        )
    if count > 1:
        notify(
            "one_psf_for_channels",
            "One PSF serves all channels: give the star's flux in each as psf_scaling.",
        )
    return [images] * count


def per_channel(value: Any, name: str, count: int) -> Array:
    """Return one finite number for each channel, from one for all or one for each."""
    if not checks.is_sequence(value):
        return np.full(count, checks.number(value, name))
    if len(value) != count:
        raise ValueError(
            f"{name} has {len(value)} values for {count} channel(s). Give one number, or one for "
            "each wavelength."
        )
    return np.array([checks.number(item, name) for item in value])


def check_spectra(spectrum: Any, given: Array) -> Array:
    """Return (spectra, channels in use) with a mean of 1 over all channels. None is a flat one."""
    if spectrum is None:
        return np.ones((1, given.sum()))
    spectra = np.atleast_2d(checks.real_array(spectrum, "spectrum"))
    if spectra.ndim != 2 or spectra.shape[1] != len(given) or not len(spectra):
        raise ValueError(
            f"spectrum has shape {np.shape(spectrum)}, and there are {len(given)} channel(s). Give "
            "a contrast for each wavelength, or a list of such spectra."
        )
    if not (np.all(np.isfinite(spectra) & (spectra >= 0)) and spectra[:, given].any(axis=1).all()):
        raise ValueError(
            "A spectrum must be finite, nowhere negative, and above zero in a channel with data. "
            "Give the planet's flux over the star's, at any scale, and not magnitudes."
        )
    return (spectra / spectra.mean(axis=1, keepdims=True))[:, given]


def for_each_channel(
    step: Callable[[_Input], _Value], channels: Mapping[int, _Input], count: int
) -> dict[int, _Value]:
    """Apply a step to the ``channels`` that are left of ``count``, and merge its notices.

    A channel that the step refuses is left out, unless that would leave under half of them.
    """
    if count == 1:
        return {k: step(channel) for k, channel in channels.items()}
    results, notices, errors = {}, {}, []
    for k, channel in channels.items():
        with withholding() as notices[k]:
            try:
                results[k] = step(channel)
            except ValueError as error:
                errors.append(error)
                notices[k][:] = [Notice("channel_left_out", f"A channel was left out. {error}")]
        if len(channels) - len(errors) < count / 2:
            raise errors[0]
    give_for_channels(notices)
    return results
