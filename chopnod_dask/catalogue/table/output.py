"""Writing a catalogue as ECSV, CSV, FITS or a VOTable, with the text and the units that each can hold."""

from __future__ import annotations

import io
import re
from collections.abc import Callable, Sequence
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from astropy import units
from astropy.table import Column, Table

from ...core.errors import usage_error
from ...core.log import quietly
from ...io.files import replacing
from ...io.headers import to_ascii
from ...io.text import inert
from .latex import latex
from .side_by_side import side_by_side

WITH_UNITS = (
    (
        *("flux", "flux_error", "upper_limit", "calibration_error"),
        *("point_flux", "point_flux_error", "extended_flux", "extended_flux_error"),
    ),
    ("background", "profile", "profile_error"),
)
"""The columns whose unit depends on the image, grouped by unit."""
_ROWS_AT_ONCE = 2**14
"""The number of rows whose text is held in memory."""
_KINDS = {".ecsv": "ascii.ecsv", ".csv": "ascii.csv", ".fits": "fits", ".vot": "votable", ".xml": "votable"}
_LATEX = ".tex"


def check_kind(path: Path) -> None:
    """Refuse a name whose ending is no format of catalogues."""
    endings = [*_KINDS, _LATEX]
    if path.suffix.lower() not in endings:
        raise usage_error(f"{path}: a catalogue's name must end in {', '.join(endings)}")


def unit_as_column(table: Table, names: Sequence[str]) -> None:
    """Move the common unit of these columns into a column of text, which is named after the first."""
    if f"{names[0]}_unit" not in table.colnames:
        table[f"{names[0]}_unit"] = Column([str(table[names[0]].unit or "")] * len(table), dtype=str)
    for name in set(names) & set(table.colnames):
        table[name].unit = None


def write_catalogue(path: Path, catalogue: Table, *, bands_side_by_side: bool) -> None:
    """Write the fluxes as any table is written, or as LaTeX, which always has the bands side by side."""
    ending = path.suffix.lower()
    if ending == _LATEX:
        with replacing(path) as draft:
            draft.write_text(latex(side_by_side(catalogue)), encoding="utf-8")
        return
    if ending == ".csv":
        catalogue = catalogue.copy()
        for names in WITH_UNITS:
            unit_as_column(catalogue, names)
    write_table(path, side_by_side(catalogue) if bands_side_by_side else catalogue)


def write_table(path: Path, table: Table) -> None:
    """Write a table atomically, in the format that the ending of its name says."""
    kind = _KINDS[path.suffix.lower()]
    table = table.copy()
    spell = {"ascii.csv": inert, "fits": _escaped, "votable": _printable}.get(kind, str)
    for column in list(table.itercols()):
        if column.dtype.kind == "U":
            # A file's name that is not UTF-8 has bytes which no encoding takes.
            texts = _for_each(lambda text: spell(text.encode("utf-8", "backslashreplace").decode()), column)
            table[column.name] = Column(texts, dtype=str, description=column.description, meta=column.meta)
    with replacing(path) as draft, quietly():
        if kind == "fits":
            _write_fits(draft, table)
        elif kind == "votable":
            _write_votable(draft, table)
        else:
            _write_text(draft, table, kind)


def _for_each(function: Callable[[str], str], column: Any) -> list[str]:
    """Return a function's result for each cell of text. Most columns hold a few texts many times."""
    return list(map(cache(function), np.asarray(column).tolist()))


def _write_text(path: Path, table: Table, kind: str) -> None:
    """Write ECSV or CSV. Astropy writes the header, but would take ten times as long for the rows."""
    delimiter = "," if kind == "ascii.csv" else " "
    header = io.StringIO()
    table[:0].write(header, format=kind)
    with path.open("w", encoding="utf-8", newline="") as file:
        file.write(header.getvalue())
        for start in range(0, len(table), _ROWS_AT_ONCE):
            cells = [_cells(column[start : start + _ROWS_AT_ONCE], delimiter) for column in table.itercols()]
            file.write("\n".join(map(delimiter.join, zip(*cells, strict=True))) + "\n")


def _cells(column: Any, delimiter: str) -> list[str]:
    """Return the text of each cell of a column, where numbers keep all their digits."""
    empty = '""' if delimiter == " " else ""
    needs_quotes = re.compile(rf'^#|["\r\n{delimiter}]').search

    def quoted(text: str) -> str:
        text = text.strip(" \t")
        # Without quotes, a row whose first cell is #1 would be read as a comment.
        return '"{}"'.format(text.replace('"', '""')) if needs_quotes(text) else text or empty

    cells = np.full(len(column), empty, object)
    present = ~np.ma.getmaskarray(column)
    values = np.asarray(column)[present]
    cells[present] = (
        _for_each(quoted, values) if values.dtype.kind == "U" else list(map(repr, values.tolist()))
    )
    return cells.tolist()


def _escaped(text: str) -> str:
    return text.encode("unicode_escape").decode()


def _printable(text: str) -> str:
    """Replace control characters, which XML has no way to hold."""
    return "".join(letter if letter.isprintable() else " " for letter in text)


def _units_as_text(table: Table, standard: str) -> list[str]:
    """Take the units off the columns, since Astropy would drop or refuse those that a standard lacks.

    A number in a unit, as in 2.5 Jy, goes into the values.
    """
    texts = []
    for column in table.itercols():
        unit, column.unit = column.unit, None
        if isinstance(unit, units.CompositeUnit) and unit.scale != 1:
            column *= unit.scale
            unit = units.CompositeUnit(1, unit.bases, unit.powers)
        try:
            texts.append("" if unit is None else unit.to_string(standard))
        except (ValueError, TypeError):
            texts.append(to_ascii(str(unit)))
    return texts


def _write_fits(path: Path, table: Table) -> None:
    from astropy.io import fits

    texts = _units_as_text(table, "fits")
    hdu = fits.table_to_hdu(table)
    for column, text in zip(hdu.columns, texts, strict=True):
        if text:
            column.unit = text[:68]
    hdu.writeto(path)


def _write_votable(path: Path, table: Table) -> None:
    from astropy.io.votable import from_table
    from astropy.io.votable.tree import Info

    texts = _units_as_text(table, "vounit")
    document = from_table(table)
    written = document.get_first_table()
    for field, text in zip(written.fields, texts, strict=True):
        field.unit = units.UnrecognizedUnit(text) if text else None  # Which Astropy writes as it is.
    written.infos.extend(Info(name=key, value=str(value)) for key, value in table.meta.items())
    with path.open("wb") as file:
        # Astropy's writer of text rows overruns its buffer when a row fills it exactly.
        document.to_xml(file, tabledata_format="binary2")
