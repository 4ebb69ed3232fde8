"""Where to measure: a table of positions in pixels or on the sky, as people save them."""

from __future__ import annotations

import io
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from ..core.errors import InputError, reading
from ..core.frame import Array
from ..files.quiet import quietly
from ..files.table import Row, decimal_mark, number, read_table
from ..files.text import read_text
from .grid import directions

_LIMIT = 256 * 2**20
_NAMES = {
    **dict.fromkeys(("x", "xcentroid", "xcenter", "xpeak", "xpix", "xpixel"), "x"),
    **dict.fromkeys(("y", "ycentroid", "ycenter", "ypeak", "ypix", "ypixel"), "y"),
    **dict.fromkeys(("ra", "radeg", "alphaj2000", "rightascension", "skycoordra"), "ra"),
    **dict.fromkeys(
        ("dec", "de", "decl", "declination", "decdeg", "dedeg", "deltaj2000", "skycoorddec"), "dec"
    ),
    **dict.fromkeys(("name", "id", "source", "object", "label", "mainid"), "name"),
}
_UNIT = re.compile(r"\s*[(\[](.*)[)\]]\s*$")
_DEGREES, _PIXELS = {"deg", "degree", "degrees", "°"}, {"pix", "px", "pixel", "pixels"}
_HOURS = {"h", "hr", "hour", "hours"}
_IN_PARTS = {
    "hms",
    "dms",
    "h:m:s",
    "d:m:s",
    "h m s",
    "d m s",
    "hh:mm:ss",
    "dd:mm:ss",
    "hh:mm:ss.s",
    "dd:mm:ss.s",
}
_ANY_UNIT = _DEGREES | _PIXELS | _HOURS | _IN_PARTS
_SYSTEM = re.compile(r"j?2000(\.?0)?|b?1950(\.?0)?|icrs|fk[45]")
_SEXAGESIMAL = re.compile(r"[+\-−–]?\d+\s*([:hd°]\s*|\s)\d+.*")
_WANTED = "x,y or ra,dec"


@dataclass(frozen=True)
class Positions:
    origin: str
    """What messages call the table."""
    first: Array
    second: Array
    """Pixels from 0; or, if `on_sky`, right ascension and declination in degrees of ICRS."""
    on_sky: bool
    names: Sequence[str] | None = None

    @cached_property
    def labels(self) -> Array:
        """The names, or else numbers from 1."""
        names = self.names or [""] * len(self.first)
        return np.array([name or str(row) for row, name in enumerate(names, 1)], str)

    @cached_property
    def directions(self) -> Array:
        return directions(self.first, self.second)

    def chosen(self, rows: Array) -> Positions:
        return Positions(
            self.origin, self.first[rows], self.second[rows], self.on_sky, self.labels[rows].tolist()
        )


def read_positions(path: Path) -> Positions:
    if (table := _self_described(path)) is not None:
        return positions_in(table, str(path))
    plain = read_table(path, _meaning, [("x", "y"), ("ra", "dec")], _WANTED, of_sources=True)
    titles = plain.header.cells
    columns = _chosen(titles, str(path))
    kinds = [kind for kind in columns if kind != "name"]
    rows, units = _under_units(plain.rows, [columns[kind] for kind in kinds])
    cells = [row.cells[columns[kind]] for row in rows for kind in kinds]
    # Nobody groups the digits of a pixel or of a degree, but semicolons speak for decimal commas.
    pointed = plain.delimiter != ";" and not any("," in cell for cell in cells)
    mark = "." if pointed else decimal_mark(cells, plain.delimiter)
    values = np.empty((2, len(rows)))
    for axis, kind in enumerate(kinds):
        title = titles[columns[kind]]
        unit = _unit_in(title) or units[axis]
        for k, row in enumerate(rows):
            try:
                values[axis, k] = _value(row.cells[columns[kind]], kind, mark, unit)
            except ValueError as error:
                raise InputError(f"{path}, line {row.line}, {title}: {error}", code="bad-positions") from None
    names = [row.cells[columns["name"]] for row in rows] if "name" in columns else None
    found = _checked(Positions(str(path), values[0], values[1], "ra" in columns, names))
    found = _in_icrs(found, [titles[columns[kind]] for kind in kinds])
    return _once_each(found) if "error_method" in titles else found


def _self_described(path: Path) -> Any:
    """The table in a format that Astropy reads and that shows in its first bytes; None for any other."""
    from astropy.table import Table

    with reading(path), path.open("rb") as file:
        start = file.read(2048)
    source: Any
    if start.startswith(b"SIMPLE  ="):
        kind, name, source = "fits", "a FITS table", path
    elif b"<VOTABLE" in start:
        kind, name, source = "votable", "a VOTable", path
    else:
        source = read_text(path, limit=_LIMIT).lstrip().splitlines() or [""]
        if source[0].startswith("# %ECSV"):
            kind, name = "ascii.ecsv", "ECSV"
        elif source[0].startswith(("\\", "|")) and "|" not in next(filter(str.strip, reversed(source))):
            kind, name = "ascii.ipac", "an IPAC table"
        else:
            return None
    try:
        with quietly():
            if kind != "votable":
                return Table.read(source, format=kind)
            # A stream would have Astropy fetch whatever address the file names.
            if re.search(rb"<(\w+:)?STREAM[^>]*href", data := path.read_bytes()):
                raise ValueError("its rows are in another file")
            return Table.read(io.BytesIO(data), format=kind, use_names_over_ids=True)
    except Exception as error:  # Astropy raises many kinds for a damaged header.
        raise InputError(
            f"{path}: cannot be read as {name}: {' '.join(str(error).split())[:200]}", code="bad-positions"
        ) from None


def _under_units(rows: list[Row], columns: Sequence[int]) -> tuple[list[Row], list[str]]:
    """The rows of data, and these columns' units. VizieR puts a row of units and one of dashes first."""
    units = [""] * len(columns)
    if rows and all(rows[0].cells[column].lower() in _ANY_UNIT for column in columns):
        units, rows = [rows[0].cells[column].lower() for column in columns], rows[1:]
    first = ["".join(row.cells[column] for column in columns) for row in rows[:2]]
    for count, text in enumerate(first, 1):
        if re.fullmatch("-{2,}|={2,}", text) and not re.search(r"\d", first[0]):
            return rows[count:], units
    return rows, units


def positions_in(table: Any, origin: str) -> Positions:
    """From an Astropy table with such columns, or with one of SkyCoord."""
    from astropy.coordinates import SkyCoord

    titles = table.colnames
    named = next((title for title in titles if _meaning(title) == "name"), None)
    names = None if named is None else [str(name) for name in table[named]]
    for title in titles:
        if isinstance(table[title], SkyCoord):
            place = table[title].icrs
            return _checked(Positions(origin, place.ra.deg, place.dec.deg, True, names))
    columns, values = _chosen(titles, origin), []
    used = {kind: titles[column] for kind, column in columns.items() if kind != "name"}
    for kind, title in used.items():
        column = table[title]
        try:
            if np.ma.is_masked(column) or column.ndim != 1:
                raise ValueError("each row needs one value")
            if column.dtype.kind in "USO" or (not column.unit and _unit_in(title)):
                unit = _unit_in(title) or ("deg" if column.unit == "deg" else "")
                values.append(np.array([_value(str(cell), kind, ".", unit) for cell in column], float))
            else:
                factor = column.unit.to("deg" if kind in ("ra", "dec") else "pix") if column.unit else 1
                values.append(np.asarray(column, float) * factor)
        except (ValueError, TypeError, AttributeError) as error:
            raise InputError(f"{origin}, column {title}: {error}", code="bad-positions") from None
    found = _in_icrs(_checked(Positions(origin, values[0], values[1], "ra" in columns, names)), used.values())
    return _once_each(found) if "error_method" in titles else found


def _once_each(positions: Positions) -> Positions:
    """Our own catalogues list a source once for each image and radius."""
    rows = zip(positions.labels, positions.first, positions.second, strict=True)
    first = {row: number for number, row in reversed(list(enumerate(rows)))}
    return positions.chosen(np.array(sorted(first.values())))


def _meaning(title: str) -> str | None:
    plain = re.sub(r"[^a-z0-9]", "", _UNIT.sub("", title.lower()))
    return _NAMES.get(plain) or _NAMES.get(_SYSTEM.sub("", plain))


def _unit_in(title: str) -> str:
    """What its brackets say, but for a system of coordinates."""
    found = _UNIT.search(title.lower())
    return _SYSTEM.sub("", found[1]).strip(" ,;") if found else ""


def _system(title: str) -> str:
    """B1950; or ICRS, from which J2000 differs by far less than a pixel; or nothing."""
    found = _SYSTEM.search(title.lower())
    return "" if not found else "B1950" if re.search("1950|fk4", found[0]) else "ICRS"


def _in_icrs(positions: Positions, titles: Iterable[str]) -> Positions:
    from astropy.coordinates import SkyCoord

    systems = set(map(_system, titles))
    if not positions.on_sky or "B1950" not in systems:
        return positions
    if "ICRS" in systems:
        raise InputError(
            f"{positions.origin}: one coordinate is of B1950 and the other is not", code="bad-positions"
        )
    place = SkyCoord(positions.first, positions.second, unit="deg", frame="fk4").icrs
    return replace(positions, first=place.ra.deg, second=place.dec.deg)


def _chosen(titles: Sequence[str], origin: str) -> dict[str, int]:
    """The columns to use, the two coordinates first. The sky wins, since it holds for any image."""
    meanings = [_meaning(title) for title in titles]

    def best(kind: str) -> int:
        # VizieR adds _RAJ2000 and _DEJ2000 to a table's own columns.
        ranks = {
            column: (_system(title) == "B1950", not title.startswith("_"))
            for column, title in enumerate(titles)
            if meanings[column] == kind
        }
        first, *others = sorted(ranks, key=ranks.__getitem__)
        if others and ranks[others[0]] == ranks[first]:
            raise InputError(f"{origin}: several columns could be {kind}; keep one", code="bad-positions")
        return first

    for pair in ("ra", "dec"), ("x", "y"):
        if all(kind in meanings for kind in pair):
            named = {"name": meanings.index("name")} if "name" in meanings else {}
            return {kind: best(kind) for kind in pair} | named
    raise InputError(f"{origin}: needs the columns {_WANTED}", code="bad-positions")


def _value(text: str, kind: str, mark: str | None, unit: str) -> float:
    on_sky = kind in ("ra", "dec")
    if on_sky and _SEXAGESIMAL.fullmatch(text):
        from astropy.coordinates import Angle

        if unit and unit not in _DEGREES | _IN_PARTS | _HOURS:
            raise ValueError(f"{unit!r} is neither a unit nor ICRS, J2000 or B1950")
        plain = re.sub("[−–]", "-", text).replace(",", ".")
        in_hours = kind == "ra" and not unit.startswith(("d", "°")) and not re.search("[d°]", plain)
        try:
            with quietly():
                return float(Angle(plain, "hourangle" if in_hours else "deg").deg)
        except (ValueError, ArithmeticError):
            raise ValueError(f"{text!r} is not an angle") from None
    if unit and unit not in (_DEGREES if on_sky else _PIXELS):
        raise ValueError(f"numbers must be in {'degrees' if on_sky else 'pixels'}, not {unit!r}")
    return float(number(text.removesuffix("°") if on_sky else text, mark))


def _checked(positions: Positions) -> Positions:
    first, second = positions.first, positions.second
    if not len(first):
        raise InputError(f"{positions.origin}: lists no positions", code="bad-positions")
    bad = ~(np.isfinite(first) & np.isfinite(second))
    if positions.on_sky:
        bad |= (np.abs(second) > 90) | (np.abs(first) > 360)
    if bad.any():
        row = int(bad.argmax())
        raise InputError(
            f"{positions.origin}: position {row + 1}, ({first[row]:g}, {second[row]:g}), is impossible",
            code="bad-positions",
        )
    return positions
