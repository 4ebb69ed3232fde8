"""Reading a file of positions, in any format, into an Astropy table."""

from __future__ import annotations

import io
import re
from pathlib import Path
from typing import Any

from astropy.table import Column, Table

from ...core.errors import InputError
from ...core.log import quietly
from ...io.text import decoded, read_bytes
from ...io.text_tables import LARGEST_TABLE, parse_table
from .positions import (
    PAIRS,
    SYSTEM_KEYWORDS,
    UNITS,
    WANTED,
    Positions,
    TextLayout,
    coordinate_pair,
    meaning,
    positions_in,
)

_SEXTRACTOR = re.compile(r"#\s+1\s+[A-Z][A-Z\d_]+(\s.*)?\n#\s+\d+\s+[A-Z][A-Z\d_]+\s")
"""The first two lines of a catalogue of SExtractor, each of which numbers and names a column."""


def read_positions(path: Path, *, with_radii: bool = False) -> Positions:
    """Read the positions in a file or a pipe, and if `with_radii` is set, each source's radius."""
    data = read_bytes(path, limit=LARGEST_TABLE)
    layout = None
    if data.startswith(b"SIMPLE  ="):
        table = _read(path, "a FITS table", _fits_table, data)
    elif b"<VOTABLE" in data[:2048]:
        table = _read(path, "a VOTable", _votable, data)
    else:
        text = decoded(data, path)
        lines = text.strip().split("\n")
        if lines[0].startswith("# %ECSV"):
            table = _read(path, "ECSV", Table.read, lines, format="ascii.ecsv")
        elif lines[0].startswith(("\\", "|")) and "|" not in lines[-1]:
            table = _read(path, "an IPAC table", _ipac_table, text.lstrip().splitlines())
        elif _SEXTRACTOR.match(text.lstrip()):
            table = _read(path, "a catalogue of SExtractor", Table.read, lines, format="ascii.sextractor")
        else:
            table, layout = _delimited_table(text, path)
    return positions_in(table, str(path), with_radii=with_radii, layout=layout)


def _read(path: Path, kind: str, reader: Any, *arguments: Any, **options: Any) -> Table:
    try:
        with quietly():
            return reader(*arguments, **options)
    except Exception as error:  # Astropy raises many kinds for a damaged header.
        cause = " ".join(str(error).split())[:200]
        raise InputError(f"cannot be read as {kind}: {cause}", code="bad-positions", file=path) from None


def _fits_table(data: bytes) -> Table:
    """Read the first table that has coordinates. SExtractor's FITS_LDAC puts another one before it."""
    from astropy.io import fits

    with fits.open(io.BytesIO(data)) as hdus:
        tables = [hdu for hdu in hdus if isinstance(hdu, fits.BinTableHDU | fits.TableHDU)]
        if not tables:
            raise ValueError("it holds no table")
        table = Table.read(next((hdu for hdu in tables if coordinate_pair(hdu.columns.names)), tables[0]))
        if not table.meta.keys() & SYSTEM_KEYWORDS:
            table.meta.update({key: hdus[0].header[key] for key in SYSTEM_KEYWORDS if key in hdus[0].header})
        return table


def _ipac_table(lines: list[str]) -> Table:
    table = Table.read(lines, format="ascii.ipac")
    table.meta.update({key.upper(): card["value"] for key, card in table.meta.get("keywords", {}).items()})
    return table


def _votable(data: bytes) -> Table:
    """Read the table that has coordinates, and give each column the COOSYS elements that may be its own."""
    from astropy.io.votable import parse

    # A stream would have Astropy fetch whatever address the file names.
    if re.search(rb"<(\w+:)?STREAM[^>]*href", data):
        raise ValueError("its rows are in another file")
    document = parse(io.BytesIO(data), verify="ignore")
    tables = list(document.iter_tables())
    located = [each for each in tables if coordinate_pair([field.name for field in each.fields])]
    if len(located or tables) != 1:
        raise ValueError(f"it holds {len(located)} tables of positions; save the one to measure")
    (element,) = located or tables
    table, systems = element.to_table(use_names_over_ids=True), list(document.iter_coosys())
    for field, column in zip(element.fields, table.itercols(), strict=True):
        own = [system for system in systems if field.ref and field.ref == system.ID]
        equatorial = [system for system in systems if re.match("(?i)eq|fk|icrs", system.system or "")]
        column.meta["systems"] = [(system.system, system.equinox) for system in own or equatorial]
    return table


def _delimited_table(text: str, path: Path) -> tuple[Table, TextLayout]:
    """Read a table as people and spreadsheets save it, into columns of text.

    Astropy's readers know neither titles above the header nor decimal commas, so this is the reader of
    manifests.
    """
    plain = parse_table(text, path, meaning, list(PAIRS), WANTED, of_sources=True)
    titles, rows = plain.header.cells, plain.rows
    pair = coordinate_pair(titles) or ()
    coordinates = [k for k, title in enumerate(titles) if meaning(title) in pair]
    # VizieR puts a row of units and one of dashes first.
    units = [""] * len(titles)
    if rows and all(rows[0].cells[k].lower() in UNITS for k in coordinates):
        units, rows = rows[0].cells, rows[1:]
    first = ["".join(row.cells[k] for k in coordinates) for row in rows[:2]]
    for count, cells in enumerate(first, 1):
        if re.fullmatch("-{2,}|={2,}", cells) and not re.search(r"\d", first[0]):
            rows = rows[count:]
            break
    table = Table()
    for k, title in enumerate(titles):
        if k == 0 or meaning(title) or title == "error_method":
            column = Column(
                [row.cells[k] for row in rows], dtype=object, meta={"typed_unit": units[k].lower()}
            )
            # Spaces keep a repeated title apart from the first, and do not change its meaning.
            table[(title or "?") + " " * titles[:k].count(title)] = column
    return table, TextLayout([row.line for row in rows], plain.delimiter)
