"""Writing CSV tables, for people and for the programs that come next."""

import csv
import math
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

#: orbitize!'s own layout. backtracks reads these eight columns by their places.
ASTROMETRY_TITLES = (
    *("epoch", "object", "quant1", "quant1_err", "quant2", "quant2_err"),
    *("quant12_corr", "quant_type"),
)
# A spreadsheet takes a cell that begins so for a formula.
_FORMULA = ("=", "+", "-", "@")


def write_csv(
    path: Path,
    titles: Sequence[str],
    rows: Iterable[Sequence[Any]],
    more: Mapping[str, Any] | None = None,
) -> None:
    """Write the rows, each followed by the values of ``more``."""
    more = more or {}
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow([*titles, *more])
        writer.writerows(map(_cell, (*row, *more.values())) for row in rows)


def astrometry_row(
    mjd: float, number: int, separation: float, angle: float, errors: Sequence[float]
) -> list[Any]:
    """Return a row for `ASTROMETRY_TITLES`, from arcsec and degrees and the errors of both."""
    place = 1e3 * separation, 1e3 * errors[0], angle, errors[1]
    return [f"{mjd:.5f}", number, *place, math.nan, "seppa"]


def _cell(value: Any) -> str:
    if not isinstance(value, str):
        return f"{value:.6g}"
    text = "".join(c if c.isprintable() else " " for c in value).strip()
    return f"'{text}" if text.startswith(_FORMULA) else text
