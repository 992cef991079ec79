"""The largest input that is read. Each limit lies well beyond the files that observers have."""

import re
from itertools import islice

#: A whole night at ten frames a second has 400,000.
MAX_FRAMES = 500_000
#: In pixels: the side of the largest detectors.
MAX_SIDE = 4096
#: Of a table of wavelengths or spectra.
MAX_WAVELENGTH_ROWS = 20_000
#: Of a coronagraph's transmission.
MAX_SEPARATIONS = 50_000
#: Of a star's spectrum. A PHOENIX model at full resolution has 1.6 million.
MAX_SPECTRUM_POINTS = 2_000_000
#: Of any table. A night of one row a second with a hundred columns has 4 million.
MAX_CELLS = 5_000_000
#: Of any table as text, once it is unpacked.
MAX_BYTES = 64 * 2**20

# Titles and comments, beside the rows.
_OTHER_LINES = 1000
# A text that is longer than this, and has this many characters per cell, is no table.
_SHORT_TEXT = 100_000
_MOST_CHARACTERS_PER_CELL = 1000


def too_large(name: str, most_rows: int) -> ValueError:
    """Return the refusal of a table."""
    return ValueError(
        f"{name} is too large: the limits for such a table are {most_rows:,} rows, {MAX_CELLS:,} "
        f"cells and {MAX_BYTES // 2**20} MB. Check that it is the right file, or keep only the "
        "rows and columns that are needed."
    )


def check_text(text: str, name: str, most_rows: int) -> None:
    """Refuse a text with too many lines or cells, by counts that take no memory."""
    most_lines = most_rows + _OTHER_LINES
    # Some programs put a blank line after every row.
    n_breaks = max(text.count("\n"), text.count("\r"))
    if n_breaks > 2 * most_lines or (n_lines := _count(r"[^\r\n]+", text, most_lines)) > most_lines:
        raise too_large(name, most_rows)
    most_cells = min(MAX_CELLS, n_lines * most_lines)  # The values may stand in one row.
    n_cells = max(_count(r"\S+", text, most_cells), *map(text.count, "\t;|,"))
    if n_cells > most_cells or len(text) > _SHORT_TEXT + _MOST_CHARACTERS_PER_CELL * n_cells:
        raise too_large(name, most_rows)


def _count(pattern: str, text: str, most: int) -> int:
    """Return how often a pattern occurs, and stop at one more than ``most``."""
    return sum(1 for _ in islice(re.finditer(pattern, text), most + 1))
