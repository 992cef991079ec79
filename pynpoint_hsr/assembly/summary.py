"""What was found in a folder and where each value came from, in words."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..conditions.result import to_datetime
from ..core.notices import withholding
from ..core.types import Array
from ..dataset.checked import Checked
from ..dataset.dataset import Dataset
from ..readers.protocol import Fact
from ..sky.mask import check_transmission


def summary(facts: Mapping[str, Fact], data: Dataset) -> dict[str, str]:
    """Return a line for each of the ``facts`` that make the `Dataset`, by the fact's name."""
    with withholding():
        checked = Checked(data)
    (height, width), counts = checked.shape, [cube.shape[0] for cube in checked.references[0]]
    shown: dict[str, Any] = dict.fromkeys(("pipeline", "instrument", "star", "filter"))
    shown |= {
        "epoch": checked.epoch
        and f"MJD {checked.epoch:.4f}, {to_datetime(checked.epoch):%Y-%m-%d}",
        "cube": f"{len(checked.parang)} frame(s) of {width} x {height} pixels",
        "reference": f"{sum(counts)} frame(s) of {len(counts)} star(s)",
        "background": None,
        "wavelengths": f"{len(checked.cubes)} channels, {_span(data.wavelengths)}",
        "parang": f"{_span(checked.parang)} degrees",
        "extra_rot": f"{checked.extra_rot:g} degrees",
        "smear": f"{_span(checked.smear)} degrees during a frame",
        "center": None,
        "pixscale": f"{checked.pixscale:.5g} arcsec",
        "distortion": None,
        "blur": None,
        "psf": " x ".join(map(str, np.shape(data.psf)[:-3:-1])) + " pixels",
        "psf_scaling": _span(checked.scalings),
        "transmission": _transmission(check_transmission(data.transmission)),
        "conditions": f"{len(checked.conditions)} per frame",
        "center_error": f"{checked.errors[0]} pixels",
        "pixscale_error": f"{checked.errors[1]} arcsec",
        "north_error": f"{checked.errors[2] or 0:.2g} degrees",
    }
    return {
        name: f"{text or facts[name].value}, from {facts[name].origin}"
        for name, text in shown.items()
        if name in facts
    }


def _transmission(shares: Array | None) -> str:
    if shares is None:
        return ""
    return _span(shares[:, 1]) if shares.shape[1] == 2 else f"a map of {_span(shares.round(3))}"


def _span(values: Any) -> str:
    if values is None:
        return ""
    numbers = np.asarray(values, dtype=float)
    low, high = f"{numbers.min():.5g}", f"{numbers.max():.5g}"
    return (low if low == high else f"{low} to {high}") + f" {getattr(values, 'unit', '')}".rstrip()
