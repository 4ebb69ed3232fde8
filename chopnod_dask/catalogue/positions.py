"""Where to measure: a table of positions in pixels or on the sky, as people save them."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ..core.errors import InputError
from ..core.frame import Array
from ..files.quiet import quietly
from ..files.table import decimal_mark, number, read_table
from ..files.text import read_text

_LIMIT = 256 * 2**20
_NAMES = {
    **dict.fromkeys(("x", "xcentroid", "xcenter", "xpeak", "xpix", "xpixel"), "x"),
    **dict.fromkeys(("y", "ycentroid", "ycenter", "ypeak", "ypix", "ypixel"), "y"),
    **dict.fromkeys(("ra", "raj2000", "radeg", "raicrs", "alphaj2000", "skycoordra"), "ra"),
    **dict.fromkeys(
        ("dec", "de", "decj2000", "dej2000", "decdeg", "dedeg", "deicrs", "deltaj2000", "skycoorddec"), "dec"
    ),
    **dict.fromkeys(("name", "id", "source", "object", "label", "mainid"), "name"),
}
_UNIT = re.compile(r"\s*[(\[](.*)[)\]]\s*$")
_DEGREES, _PIXELS = {"deg", "degree", "degrees", "°"}, {"pix", "px", "pixel", "pixels"}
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


def read_positions(path: Path) -> Positions:
    text = read_text(path, limit=_LIMIT)
    if text.lstrip().startswith("# %ECSV"):
        from astropy.table import Table

        try:
            with quietly():
                table = Table.read(text.lstrip().splitlines(), format="ascii.ecsv")
        except Exception as error:  # Astropy raises many kinds for a damaged header.
            raise InputError(
                f"{path}: cannot be read as ECSV: {' '.join(str(error).split())[:200]}"
            ) from None
        return positions_in(table, str(path))
    plain = read_table(path, _meaning, [("x", "y"), ("ra", "dec")], _WANTED)
    columns = _chosen(plain.header.cells, str(path))
    kinds = [kind for kind in columns if kind != "name"]
    mark = decimal_mark([row.cells[columns[kind]] for row in plain.rows for kind in kinds], plain.delimiter)
    values = np.empty((2, len(plain.rows)))
    for axis, kind in enumerate(kinds):
        title = plain.header.cells[columns[kind]]
        unit = found[1].strip().lower() if (found := _UNIT.search(title)) else ""
        for k, row in enumerate(plain.rows):
            try:
                values[axis, k] = _value(row.cells[columns[kind]], kind, mark, unit)
            except ValueError as error:
                raise InputError(f"{path}, line {row.line}, {title}: {error}") from None
    names = [row.cells[columns["name"]] for row in plain.rows] if "name" in columns else None
    return _checked(Positions(str(path), values[0], values[1], "ra" in columns, names))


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
    for kind in (kind for kind in columns if kind != "name"):
        column = table[titles[columns[kind]]]
        try:
            if np.ma.is_masked(column) or column.ndim != 1:
                raise ValueError("each row needs one value")
            if column.dtype.kind in "US":
                values.append(np.array([_value(str(cell), kind, ".", "") for cell in column], float))
            else:
                factor = column.unit.to("deg" if kind in ("ra", "dec") else "pix") if column.unit else 1
                values.append(np.asarray(column, float) * factor)
        except (ValueError, TypeError, AttributeError) as error:
            raise InputError(f"{origin}, column {titles[columns[kind]]}: {error}") from None
    return _checked(Positions(origin, values[0], values[1], "ra" in columns, names))


def _meaning(title: str) -> str | None:
    return _NAMES.get(re.sub(r"[^a-z0-9]", "", _UNIT.sub("", title.lower())))


def _chosen(titles: Sequence[str], origin: str) -> dict[str, int]:
    """The columns to use, the two coordinates first. The sky wins, since it holds for any image."""
    meanings = [_meaning(title) for title in titles]
    for pair in ("ra", "dec"), ("x", "y"):
        if all(kind in meanings for kind in pair):
            if twice := next((kind for kind in pair if meanings.count(kind) > 1), None):
                raise InputError(f"{origin}: several columns could be {twice}; keep one")
            return {kind: meanings.index(kind) for kind in (*pair, "name") if kind in meanings}
    raise InputError(f"{origin}: needs the columns {_WANTED}")


def _value(text: str, kind: str, mark: str | None, unit: str) -> float:
    on_sky = kind in ("ra", "dec")
    if on_sky and _SEXAGESIMAL.fullmatch(text):
        from astropy.coordinates import Angle

        plain = re.sub("[−–]", "-", text).replace(",", ".")
        in_hours = kind == "ra" and unit not in _DEGREES and not re.search("[d°]", plain)
        try:
            with quietly():
                return float(Angle(plain, "hourangle" if in_hours else "deg").deg)
        except (ValueError, ArithmeticError):
            raise ValueError(f"{text!r} is not an angle") from None
    if unit and unit not in (_DEGREES | {"j2000", "icrs"} if on_sky else _PIXELS):
        raise ValueError(f"numbers must be in {'degrees' if on_sky else 'pixels'}, not {unit!r}")
    return float(number(text.removesuffix("°") if on_sky else text, mark))


def _checked(positions: Positions) -> Positions:
    first, second = positions.first, positions.second
    if not len(first):
        raise InputError(f"{positions.origin}: lists no positions")
    bad = ~(np.isfinite(first) & np.isfinite(second))
    if positions.on_sky:
        bad |= (np.abs(second) > 90) | (np.abs(first) > 360)
    if bad.any():
        row = int(bad.argmax())
        raise InputError(
            f"{positions.origin}: position {row + 1}, ({first[row]:g}, {second[row]:g}), is impossible"
        )
    return positions
