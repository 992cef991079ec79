"""What says which observation a result is of, for its tables and its FITS headers."""

from typing import Any

from ..conditions.result import to_datetime
from ..dataset.dataset import Dataset


def labels(data: Dataset) -> dict[str, Any]:
    """Return those of the epoch, star, instrument and filter that are known."""
    names = ("epoch", "star", "instrument", "filter")
    return {name: value for name in names if (value := getattr(data, name)) is not None}


def standard_cards(data: Dataset) -> dict[str, Any]:
    """Return the same under the names that other programs look for in a header."""
    names = {"epoch": "MJD-OBS", "star": "OBJECT", "instrument": "INSTRUME", "filter": "FILTER"}
    cards = {names[name]: value for name, value in labels(data).items()}
    if data.epoch is not None:
        cards["DATE-OBS"] = f"{to_datetime(data.epoch):%Y-%m-%dT%H:%M:%S}"
    return cards
