"""Turn what users pass into plain numbers and arrays, or say why that cannot be done."""

import numbers
from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
from astropy import units as u

from .notices import Refusal
from .order import unwrap
from .types import Array

#: A Python or NumPy number, or an astropy quantity.
Scalar: TypeAlias = float | np.floating[Any] | np.integer[Any] | u.Quantity
Count: TypeAlias = int | np.integer[Any]
#: (separation, position angle) pairs.
Positions: TypeAlias = Sequence[Sequence[Scalar]] | Sequence[Scalar] | Array
# The earliest MJD of an observation, in 1941. A year that is given in its place lies far below.
_EARLIEST_MJD = 30_000
# The latest, in 2132. A Julian date that is given in its place lies far above.
_LATEST_MJD = 100_000


def is_mjd(value: float) -> bool:
    """Tell whether a number can be the MJD of an observation."""
    return _EARLIEST_MJD < value < _LATEST_MJD


def number(value: Any, name: str, unit: u.UnitBase = u.dimensionless_unscaled) -> float:
    """Return a finite float, converting a quantity to ``unit``."""
    if isinstance(value, u.Quantity):
        if not value.unit.is_equivalent(unit):
            raise ValueError(
                f"{name} is in {value.unit}, which does not convert to '{unit}'. "
                "Give it in that unit, or as a plain number."
            )
        value = value.to_value(unit)
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise ValueError(f"{name} must be a number, not {value!r}.")
    if not np.isfinite(float(value)):
        raise ValueError(f"{name} must be finite, not {value!r}.")
    return float(value)


def positive(value: Any, name: str, unit: u.UnitBase = u.dimensionless_unscaled) -> float:
    """Return a finite float above zero."""
    result = number(value, name, unit)
    if result <= 0:
        raise ValueError(f"{name} must be above zero, not {result:g}.")
    return result


def error(value: Any, name: str, unit: u.UnitBase) -> float | None:
    """Return a 1σ error, or None if it is not known."""
    result = None if value is None else number(value, name, unit)
    if result is not None and result < 0:
        raise ValueError(f"{name} is {result:g}. Give a 1σ error, which is not negative.")
    return result


def positives(value: Any, name: str) -> float | Array:
    """Return a float above zero, or an array of them."""
    if is_sequence(value):
        return np.array([positive(item, name) for item in value])
    return positive(value, name)


def count(value: Any, name: str, least: int = 1) -> int:
    """Return a whole number of at least ``least``."""
    result = number(value, name)
    if result != int(result) or result < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    return int(result)


def degrees(value: Any, name: str) -> float:
    """Return an angle in degrees."""
    return number(value, name, u.deg)


def pixel_scale(value: Any) -> float:
    """Return the pixel scale in arcsec per pixel."""
    if isinstance(value, u.Quantity) and value.unit.is_equivalent(u.arcsec / u.pix):
        value = value * u.pix
    return positive(value, "The pixel scale", u.arcsec)


def pixels(value: Any, name: str, pixscale: float) -> float:
    """Return a length in pixels, from arcsec or a quantity (``u.pix`` included)."""
    if isinstance(value, u.Quantity) and value.unit == u.pix:
        length = number(value, name, u.pix)
    else:
        length = number(value, name, u.arcsec) / pixscale
    if length < 0:
        raise ValueError(f"{name} must not be negative, but is {value}.")
    # So that 16 * pixscale / pixscale is 16, also where the product went through float32.
    return round(length, 4)


def items(value: Any, name: str, length: int, meaning: str) -> list[Any]:
    """Return the ``length`` items of a tuple, list or array."""
    if not is_sequence(value) or len(value) != length:
        raise ValueError(f"{name} must be {meaning}, not {value!r}.")
    return list(value)


def rows(value: Any, name: str, length: int, meaning: str) -> list[list[Any]]:
    """Return the rows of a table, each of ``length`` items. One bare row is accepted."""
    nested = is_sequence(value) and (len(value) == 0 or is_sequence(value[0]))
    return [items(row, name, length, meaning) for row in (value if nested else [value])]


def positions(value: Any, pixscale: float, name: str = "positions", least: int = 1) -> Array:
    """Return (n, 2) separations in pixels and angles in degrees. One bare pair is accepted."""
    meaning = "(separation, position angle)"
    if not is_sequence(value) or len(value) < least:
        raise ValueError(f"{name} must be a list of at least one {meaning}, not {value!r}.")
    pairs = rows(value, f"Each of {name}", 2, meaning)
    places = [
        (pixels(r, "A separation", pixscale), degrees(a, "A position angle")) for r, a in pairs
    ]
    return np.reshape(places, (-1, 2))


def real_array(value: Any, name: str) -> Array:
    """Return a native float64 copy, with masked values as NaN."""
    array = value if isinstance(value, np.ma.MaskedArray) else np.asarray(value)
    if array.dtype.kind not in "fiub":
        raise ValueError(f"{name} must hold real numbers, not {array.dtype}.")
    return np.asarray(np.ma.filled(array.astype(np.float64, order="C"), np.nan))


def angles(value: Any, n_frames: int) -> Array:
    """Return one angle per frame in degrees, unwrapped so that it runs on past 180 or 360."""
    if value is None:
        raise ValueError("The parallactic angles are missing. Give one per frame, in degrees.")
    if is_sequence(value) and len(value) and isinstance(value[0], u.Quantity):
        value = u.Quantity(value)
        if not value.unit.is_equivalent(u.deg):
            raise ValueError(f"The angles are in {value.unit}. Give them in degrees.")
        value = value.to_value(u.deg)
    parang = np.atleast_1d(np.squeeze(real_array(value, "The parallactic angles")))
    if parang.shape != (n_frames,):
        found = f"{len(parang)} angles" if parang.ndim == 1 else f"angles of shape {parang.shape}"
        raise Refusal(
            "angle_count",
            f"There are {n_frames} frames but {found}. Give one parallactic angle (PARANG) per "
            "frame; after removing or stacking frames, do the same to the angles.",
        )
    bad = np.flatnonzero(~np.isfinite(parang))
    if len(bad):
        raise ValueError(
            f"{len(bad)} parallactic angles are not finite, the first at frame {bad[0]}. "
            "Remove those frames or interpolate their angles."
        )
    return unwrap(parang)


def is_sequence(value: Any) -> bool:
    """Return whether a value is a list, tuple, range or array of at least one dimension."""
    return isinstance(value, list | tuple | range) or (
        isinstance(value, np.ndarray) and value.ndim > 0
    )
