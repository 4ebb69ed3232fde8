"""Tables as people and spreadsheets write them: the header, the delimiter, and the numbers in the cells."""

from __future__ import annotations

import csv
import re
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from ..core.errors import InputError
from .text import read_text

LARGEST_TABLE = 256 * 2**20
"""The most bytes that the file of a table may have."""
_DELIMITERS = ",;\t|"
_MOST_TITLE_LINES = 100
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
"""A number such as 1.000, which is a thousand to some readers and one to others."""


class Row(NamedTuple):
    """The cells of one row, and the line of the file on which it starts, counted from 1."""

    line: int
    cells: list[str]


@dataclass(frozen=True)
class TextTable:
    """A table whose cells are still the text that was typed."""

    header: Row
    rows: list[Row]
    """The rows under the header, each with as many cells as the header has."""
    delimiter: str


def read_table(
    path: Path, column: Callable[[str], str | None], required: Sequence[Collection[str]], example: str
) -> TextTable:
    """Return the rows under the header, which is the first line with one of the `required` sets of columns.

    `column` gives a title's standard name, and `example` is a header to suggest.
    """
    return parse_table(read_text(path, limit=LARGEST_TABLE), path, column, required, example)


def parse_table(
    text: str,
    path: Path,
    column: Callable[[str], str | None],
    required: Sequence[Collection[str]],
    example: str,
    *,
    of_sources: bool = False,
) -> TextTable:
    """Return the table in a text that was read from `path`. The other arguments are those of `read_table`.

    A list `of_sources` may also have its columns parted by spaces, and names like #1, which are not comments.
    """
    lines = text.split("\n")
    found = _find_header(lines, column, required, _DELIMITERS + " " if of_sources else _DELIMITERS)
    if found is None:
        raise InputError(
            "no line names the columns", f"begin with one like {example}", code="bad-table", file=path
        )
    start, delimiter = found
    lines[start] = lines[start].lstrip("# ")
    if delimiter == " ":
        lines = [line.replace("\t", " ").strip() for line in lines]
        lines[start] = _joined_units(lines[start])
    numbered = of_sources and column(lines[start].split(delimiter)[0].strip('" ')) == "name"
    header, *rows = _rows(path, lines, start, delimiter, r"\s*#(?!\d)" if numbered else r"\s*#")
    # Files that were joined end to end repeat their header.
    rows = [row for row in rows if any(row.cells) and row.cells != header.cells]
    width = len(header.cells)
    uneven = len({len(row.cells) for row in rows}) > 1
    for line, cells in rows:
        too_many = len(cells) > width and (uneven or any(cells[width:]))
        # Between spaces, a cell that is left out would move the others to the wrong columns.
        too_few = delimiter == " " and len(cells) < width
        if too_many or too_few:
            remedy = f"put quotes around a value that holds {delimiter!r}"
            if too_few:
                remedy = 'fill in every cell, or write "" for an empty one'
            elif delimiter == " ":
                remedy = (
                    "write angles with colons, as in 18:42:53.0, and put quotes around a name with a space"
                )
            cause = f"{path}, line {line}: {len(cells)} cells under {width} column names"
            raise InputError(cause, remedy, code="bad-table")
    return TextTable(header, [Row(line, (cells + [""] * width)[:width]) for line, cells in rows], delimiter)


def _find_header(
    lines: list[str],
    column: Callable[[str], str | None],
    required: Sequence[Collection[str]],
    delimiters: str,
) -> tuple[int, str] | None:
    """Find the line and delimiter that give the most known columns, since a title may hold one by chance."""
    best = 0.0
    found = None
    for index, line in enumerate(lines[:_MOST_TITLE_LINES]):
        for delimiter in delimiters:
            text = line.lstrip("# ")[:10_000]
            parts = _joined_units(text).split() if delimiter == " " else text.split(delimiter)
            cells = (cell.strip().strip('"') for cell in parts)
            known = set(filter(None, map(column, cells)))
            # A header may be marked with #, but one that is not wins over a comment about it.
            score = len(known) * (1.0 if line.startswith("#") else 1000)
            # Any sentence is parted by spaces, so each other word counts against it.
            score /= len(parts) + 1 if delimiter == " " else 1
            if any(map(known.issuperset, required)) and score > best:
                best = score
                found = index, delimiter
    return found


def _joined_units(header: str) -> str:
    """Make one word of a title and its unit, as in `RA (deg)`."""
    return re.sub(r"\s+(?=[(\[])", "", header)


def _rows(path: Path, lines: list[str], start: int, delimiter: str, comment: str) -> Iterator[Row]:
    """Yield the rows from line `start` on, leaving out the lines that match the pattern `comment`."""
    first: int | None = None

    def feed() -> Iterator[str]:
        nonlocal first
        for number, line in enumerate(lines[start:], start + 1):
            if first is None and re.match(comment, line):
                continue
            first = first or number
            # Spaces after a closing quote are harmless, but a strict reader stops at them.
            yield re.sub(rf'" +(?={re.escape(delimiter)}|$)', '"', line) + "\n"

    try:
        for cells in csv.reader(feed(), delimiter=delimiter, skipinitialspace=True, strict=True):
            assert first is not None
            yield Row(first, [cell.strip().strip("\u200b\ufeff") for cell in cells])
            first = None
    except csv.Error as error:
        raise InputError(
            f"{path}, line {first}: the quotes do not pair up ({error})", code="bad-table"
        ) from None


def decimal_mark(numbers: Collection[str], delimiter: str) -> str | None:
    """Return the mark that a table's unambiguous numbers use or its delimiter implies; None if unclear."""
    plain = [text for text in numbers if re.fullmatch(r"[^.,]*[.,][^.,]*", text)]
    marks = {mark for text in plain if not _GROUPED.fullmatch(text) for mark in ".," if mark in text}
    if len(marks) == 1:
        return marks.pop()
    return "." if delimiter == "," and not marks else None


def number(text: str, mark: str | None, *, whole: bool = False) -> str:
    """Return a cell's number as Python spells it. Raise ValueError if it has none, or could mean two."""
    plain = re.sub(r"(?<=\d)[ \xa0\u202f](?=\d{3}\b)", "", text.replace("−", "-").replace("–", "-"))
    if _GROUPED.fullmatch(plain) and (mark is None or mark not in plain or whole):
        grouped = re.sub("[.,]", "", plain)
        fraction = plain.replace(",", ".")
        advice = grouped if whole else f"{grouped} or {fraction}0"
        raise ValueError(f"{text!r} could be {grouped} or {float(fraction):g}; write {advice}")
    plain = plain.replace(",", ".")
    if not re.fullmatch(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", plain):
        raise ValueError(f"expected a number, not {text!r}")
    if whole and not plain.lstrip("+-").isdecimal():
        if not float(plain).is_integer():
            raise ValueError(f"expected a whole number, not {text!r}")
        return str(int(float(plain)))
    return plain


def number_pair(text: str, mark: str | None) -> str:
    """Return the two numbers in a cell such as 12.5,-7 or 12,5 -7 or (12,5; -7), spelled as for a flag."""
    inner = text.strip("()[] ")
    parts = re.split(r"\s*;\s*|\s*,\s+|\s+,?", inner)
    if len(parts) == 1:
        parts = inner.split(",")
        mark = "." if len(parts) == 2 else mark
    if len(parts) != 2:
        raise ValueError(f"expected two numbers like 12.5 -7, not {text!r}")
    return ",".join(number(part, mark) for part in parts)


def inert(text: str) -> str:
    """Return one line in which no spreadsheet finds a formula, not even one that splits at semicolons."""
    line = re.sub(r"[\x00-\x1f\x7f]", " ", text)
    return re.sub(r"""(^|;)(?=[\s"]*[=+\-@])""", r"\1'", line)
