"""Finding the delimiter, the header and the rows of data in a table's text.

The ``csv`` module splits the lines; the rest is written by hand because the guesses of
``astropy.io.ascii`` and ``csv.Sniffer`` read decimal commas as two columns, without an error.
"""

import csv
import itertools
import re
from collections import Counter
from typing import NamedTuple

from . import notation

_BLANKS = " "
# In order of preference where several explain the text equally well.
_DELIMITERS = ("\t", ";", "|", ",", _BLANKS)
_COMMENT = re.compile(r"""\s*"?(?:#(?!N/A|[A-Z/0]+!)|%|//|!)+(.*)""")
_REMARK = re.compile(r"(?<!\s)\s++#\s[^\"]*$")
_WRAPPED = re.compile(r"""=?"(.*)"|'(.*?)'?""")
_PLAIN_LINE = re.compile(r"[-+.,\deE \t]*")
_SEP = re.compile(r'"?sep=', re.IGNORECASE)
_RULE = re.compile(r"[\s|+:]*[-=_]{3}[-=_\s|+:]*")
_UNIT = re.compile(
    r"|\[.*\]|\(.*\)|[-%\"]|°[CF]?|deg(rees?|_?C)?|rad|arcsec|hPa|mbar|K|C|m?s|m/s|d|UTC?", re.I
)
# A mistyped or missing number must be reported, not passed over as a title or a footer.
_FAULTY = re.compile(r"[-+(~<>]?(\d\S*|inf(inity)?|nan|n/?a|null)|#\S+[!A]", re.I)
_SUMMARY = re.compile(r"(total|sum|mean|average|median|min|max|std)s?:?", re.I)
# The delimiter is chosen from so many lines at the top, where the header is, and of the rest.
_TOP, _SAMPLE = 20, 200


class Row(NamedTuple):
    """A row's cells and its line number in the file."""

    line: int
    cells: list[str]


def find_layout(text: str) -> tuple[tuple[str, ...], list[Row], tuple[str, ...]]:
    """Split a text into column titles, rows of data of equal length, and the remaining lines."""
    if listed := re.fullmatch(r"\s*\[([-+\d.eE,\s]+)\]\s*", text):
        text = "\n".join(re.findall(r"[^,\s]+", listed[1]))
    lines, comments = [], []
    for number, line in enumerate(re.split(r"\r\n|\r|\n", text), start=1):
        if comment := _COMMENT.match(line):
            comments.append((number, comment[1]))
        elif line.strip(' \t,;"\u00a0') and not (_RULE.fullmatch(line) or _SEP.match(line)):
            lines.append((number, _REMARK.sub("", line) if "#" in line else line))
    remarks = [line.strip() for _, line in comments]

    delimiter = _find_delimiter(lines, comments)
    rows = _split(lines, delimiter)
    first, last = _find_data(rows)
    remarks += [" ".join(row.cells).strip() for row in rows[:first] + rows[last:]]
    if first == last:
        return (), [], tuple(remarks)

    above = [row.cells for row in rows[:first]]
    repeated = [_trimmed(row) for row in above]
    data = [row for row in rows[first:last] if not above or _trimmed(row.cells) not in repeated]
    commented = [row.cells for row in _split_each(comments, delimiter) if row.line < data[0].line]
    titles = _find_titles(above, commented, data, delimiter)
    if not titles and above and delimiter == _BLANKS:
        # In aligned columns, a title may hold single blanks.
        aligned = re.split(r"\s{2,}", dict(lines)[rows[first - 1].line].strip())
        titles = aligned if len(aligned) == len(data[0].cells) else []
    return (*_align(titles, data, delimiter), tuple(remarks))


def _is_value(cell: str) -> bool:
    return notation.is_number(cell) or notation.is_date(cell) or notation.is_clock(cell)


def _trimmed(row: list[str]) -> list[str]:
    if row and row[-1]:
        return row
    return row[: max((i + 1 for i, cell in enumerate(row) if cell), default=0)]


def _clean(cell: str) -> str:
    """A cell without padding, or the marks by which spreadsheets keep it as text."""
    cell = cell.strip()
    wrapped = _WRAPPED.fullmatch(cell)
    return (wrapped[1] or wrapped[2] or "").strip() if wrapped else cell


def _split(lines: list[tuple[int, str]], delimiter: str) -> list[Row]:
    if delimiter == _BLANKS:
        return [Row(number, _words(line)) for number, line in lines]
    reader = csv.reader(
        (line + "\n" for _, line in lines), delimiter=delimiter, skipinitialspace=True
    )
    rows, used = [], 0
    for row in reader:
        if reader.line_num - used > 1 and any(
            _is_value(_clean(line.split(delimiter)[0]))
            for _, line in lines[used + 1 : reader.line_num]
        ):
            raise ValueError(f"line {lines[used][0]} opens a quotation mark and does not close it.")
        rows.append(Row(lines[used][0], [_clean(cell.replace("\n", " ")) for cell in row]))
        used = reader.line_num
    return rows


def _split_each(lines: list[tuple[int, str]], delimiter: str) -> list[Row]:
    """Split line by line, so that a stray quotation mark spoils one line only."""
    return [row for line in lines for row in _split([line], delimiter)]


def _words(line: str) -> list[str]:
    """Cells between blanks. A unit stays with its title, and a time of day with its date."""
    if _PLAIN_LINE.fullmatch(line):
        return line.split()[:]  # The slice drops the spare room that the list was given.
    words: list[str] = []
    for word in re.findall(r'"[^"]*"|\[[^\]]*\]\S*|\([^)]*\)\S*|\S+', line):
        follows_title = bool(words) and word[0] in "[(" and words[-1][-1:] not in "])"
        if follows_title or (words and word.lower() in ("deg", "°") and _is_value(words[-1])):
            words[-1] += " " + word
        elif words and notation.is_clock(word) and notation.has_clock(f"{words[-1]} {word}"):
            words[-1] += "\n" + word
        else:
            words.append(_clean(word))
    return words


def _find_delimiter(lines: list[tuple[int, str]], comments: list[tuple[int, str]]) -> str:
    """The delimiter under which the most digits fall into numbers and dates."""
    sample = lines[:_TOP] + lines[_TOP :: max(1, len(lines) // _SAMPLE)]
    scores = {}
    for delimiter in _DELIMITERS:
        if delimiter != _BLANKS and not any(delimiter in line for _, line in sample):
            continue
        rows = [row.cells for row in _split_each(sample, delimiter)]
        values = [[cell for cell in row if _is_value(cell)] for row in rows]
        if delimiter == _BLANKS or any(v and len(r) > 1 for v, r in zip(values, rows, strict=True)):
            counted = [*itertools.chain(*values), *_numbers_in_names(rows, delimiter)]
            scores[delimiter] = sum(c.isdigit() for cell in counted for c in cell)
    best = max(scores, key=lambda delimiter: scores[delimiter])
    if best == "," and scores[_BLANKS] == scores[","] and _has_decimal_commas(lines, comments):
        return _BLANKS
    return best


def _numbers_in_names(rows: list[list[str]], delimiter: str) -> list[str]:
    """The numbers in cells such as ``HD 95086``, which are no reason to split at blanks instead.

    A comma may be a decimal one, so there they count only in rows that are as wide as a header.
    """
    headers = {len(row) for row in rows if not any(map(_is_value, " ".join(row).split()))}
    rows = [row for row in rows if len(row) > 1 and (delimiter != "," or len(row) in headers)]
    names = [
        cell for row in rows for cell in row if re.search("[A-Za-z]", cell) and not _is_value(cell)
    ]
    return [word for name in names for word in name.split() if word.isdigit()]


def _has_decimal_commas(lines: list[tuple[int, str]], comments: list[tuple[int, str]]) -> bool:
    """Whether lines such as ``12,5`` are one column rather than two of whole numbers."""
    data = [(number, line.strip()) for number, line in lines if notation.is_number(line.strip())]
    if not data or any("." in line for _, line in data):
        return False
    above = [line for number, line in lines if number < data[0][0]]
    above = above or [line for number, line in comments if number < data[0][0]]
    header = above[-1] if above else ""
    before = [line.partition(",")[0] for _, line in data]
    if re.fullmatch(r"[^,]*,[^,]+", header):
        return False
    counted = any(before == [str(i + first) for i in range(len(data))] for first in (0, 1))
    if counted and not header and all("," in line for _, line in data):
        raise ValueError(
            f"line {data[0][0]}, {data[0][1]!r}, may be a number with a decimal comma or a row "
            "number and a value. Add a header line, or use decimal points."
        )
    return True


def _find_data(rows: list[Row]) -> tuple[int, int]:
    """The range of rows between the text above the data and the text below it."""
    counts = [sum(_is_value(c) or bool(_FAULTY.fullmatch(c)) for c in row.cells) for row in rows]
    for i, row in enumerate(rows):
        if _SUMMARY.fullmatch(next(filter(None, row.cells), "")):
            counts[i] = 0
    filled = [i for i, n in enumerate(counts) if n]
    if not filled:
        return len(rows), len(rows)
    usual = Counter(counts[i] for i in reversed(filled)).most_common(1)[0][0]
    full = [i for i in filled if counts[i] >= usual]
    width = Counter(len(rows[i].cells) for i in full).most_common(1)[0][0]

    def is_data(i: int) -> bool:
        words = [cell for cell in rows[i].cells if cell]
        if counts[i] == 0:
            return False
        if width == 1 and len(words) == 2 and notation.decimal_mark(words[1]):
            return True
        return counts[i] == len(words) or _is_value(words[0]) or len(rows[i].cells) == width

    full = [i for i in full if is_data(i)] or full
    first, last = full[0], full[-1] + 1
    while first > 0 and is_data(first - 1):
        first -= 1
    while last < len(rows) and is_data(last):
        last += 1
    return first, last


def _find_titles(
    above: list[list[str]], commented: list[list[str]], data: list[Row], delimiter: str
) -> list[str]:
    widths = Counter(len(_trimmed(row.cells)) for row in data)
    width = widths.most_common(1)[0][0]
    if len(above) > 1 and len(above[-1]) >= min(width, 2) and all(map(_UNIT.fullmatch, above[-1])):
        units = [unit.strip("[]()").removeprefix("-") for unit in above[-1]]
        titles = [" ".join(above[-2])] if width == 1 else above[-2]
        return [
            f"{title} [{unit}]" if unit and not title.endswith(("]", ")")) else title
            for title, unit in zip(titles, units + [""] * len(titles), strict=False)
        ]
    if delimiter == _BLANKS:
        # Blanks cannot tell a header from a sentence, except by the number of words.
        joined = sum("\n" in cell for cell in data[0].cells)
        for row in above[-1:] + commented[::-1]:
            if width == 1 and row:
                return [" ".join(row)]
            if len(row) in (width, width + joined):
                return row
        return []
    if above and len(above[-1]) > 1 and (len(_trimmed(above[-1])) > 1 or width == 1):
        return above[-1]
    return next((row for row in commented[::-1] if len(_trimmed(row)) == width), [])


def _align(titles: list[str], data: list[Row], delimiter: str) -> tuple[tuple[str, ...], list[Row]]:
    """Bring all rows to one length, and drop the columns that have neither title nor value."""
    if delimiter == _BLANKS and any("\n" in cell for row in data for cell in row.cells):
        apart = len(titles) > len(data[0].cells)
        data = [
            Row(line, "\n".join(row).split("\n") if apart else [c.replace("\n", " ") for c in row])
            for line, row in data
        ]
    usual = Counter(len(row.cells) for row in data).most_common(1)[0][0]
    width = len(titles) or usual
    for line, row in data:
        if len(_trimmed(row)) > width or (len(row) < width and delimiter == _BLANKS):
            raise ValueError(
                f"line {line} has {len(_trimmed(row))} cells where {width} are expected. Give "
                "every row one cell per column; with decimal commas, separate them by semicolons."
            )
    titles = titles + [""] * (width - len(titles))
    for _, row in data:
        row[width:] = []
        row += [""] * (width - len(row))
    kept = [i for i in range(width) if titles[i] or any(row.cells[i] for row in data)]
    if len(data) == 1:
        kept = list(range(kept[0], kept[-1] + 1))
    for _, row in data if len(kept) < width else ():
        row[:] = [row[i] for i in kept]
    return tuple(titles[i] for i in kept), data
