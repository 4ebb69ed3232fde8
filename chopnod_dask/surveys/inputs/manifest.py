"""Reading tables of options, above all a manifest, which lists the fields with a row for each frame."""

from __future__ import annotations

import unicodedata
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

from ...core.errors import InputError
from ...core.paths import input_stem, split_extension
from ...core.problems import Problem, note
from ...io.text import Row, decimal_mark, read_table
from .columns import COLUMNS, HALVES, PER_FRAME, Cells, cell_value, column, misspelt, with_cells
from .field import Options, SurveyField

FORMAT = 1
"""The newest version of a manifest that can be read, as its column manifest_version gives it."""


class ParsedRow(NamedTuple):
    """One row of a table of options, with the number of its line."""

    line: int
    values: Cells


def read_manifest(
    path: Path, options: Options, warn: Callable[[Problem], object], base: Path | None = None
) -> list[SurveyField]:
    """Read the fields, in the order of their first rows. A cell overrides the same option in `options`.

    Paths are relative to `base`, which is by default the manifest's folder.
    """
    rows = read_rows(path, "file", warn, (base or path.parent).absolute())
    if not rows:
        raise InputError("lists no frames", code="bad-manifest", file=path)
    fields: dict[str, list[ParsedRow]] = {}
    for line, values in rows:
        name = values.get("field") or unicodedata.normalize("NFC", input_stem(values["file"]))
        # Spellings this close are taken together here, so that `_field` can refuse them.
        frames = fields.setdefault(" ".join(name.casefold().split()), [])
        if frames and "field" not in values:
            raise InputError(
                f"the file has the same name as that of line {frames[0].line}",
                "add a field column to say whether they belong together",
                code="bad-manifest",
                file=f"{path}, line {line}",
            )
        frames.append(ParsedRow(line, {**values, "field": name}))
    return [_field(path, frames, options) for frames in fields.values()]


def read_rows(path: Path, key: str, warn: Callable[[Problem], object], base: Path) -> list[ParsedRow]:
    """Read a table of options, which must have the column `key`. Its paths are relative to `base`."""
    table = read_table(path, column, [[key]], "field,file" if key == "file" else "field,method")
    rows = [
        (row.line, dict(zip(map(column, table.header.cells), row.cells, strict=True))) for row in table.rows
    ]
    # The version is judged first, since a newer manifest may have columns that we do not know.
    for line, cells in rows:
        version = cells.get("manifest_version", "")
        if version.isdecimal() and int(version) > FORMAT:
            cause = f"version {version} needs a newer chopnod"
            raise InputError(cause, code="newer-format", file=f"{path}, line {line}")
    names = _column_names(path, table.header, table.rows, warn)
    numeric = [name for name in names if COLUMNS[name].parse in (int, float)]
    mark = decimal_mark({cells[name] for _, cells in rows for name in numeric}, table.delimiter)
    parsed = []
    for line, cells in rows:
        try:
            parsed.append(ParsedRow(line, _values({name: cells[name] for name in names}, mark, base)))
        except ValueError as error:
            raise InputError(str(error), code="bad-manifest", file=f"{path}, line {line}") from None
    return parsed


def _column_names(path: Path, header: Row, rows: list[Row], warn: Callable[[Problem], object]) -> list[str]:
    """Return the known columns, refuse those that may be misspelt, and note the others."""
    place = f"{path}, line {header.line}"
    names: list[str] = []
    ignored = []
    for index, title in enumerate(header.cells):
        name = column(title)
        if name in names:
            raise InputError(f"{place}: two columns give the {name}", code="bad-manifest")
        meant = misspelt(title)
        if name:
            names.append(name)
        elif title.startswith("#"):
            continue
        elif meant:
            raise InputError(
                f"{place}: unknown column {title!r}; write {meant}, or #{title} to ignore it",
                code="bad-manifest",
            )
        elif title:
            ignored.append(repr(title))
        # The first column may be the row numbers that pandas and R write.
        elif index and any(row.cells[index] for row in rows):
            row = next(row for row in rows if row.cells[index])
            cause = f"{row.cells[index]!r} is in a column with no name"
            raise InputError(cause, code="bad-manifest", file=f"{path}, line {row.line}")
    if ignored:
        cause = f"ignoring columns that are not options: {', '.join(ignored)}"
        warn(note("columns-ignored", cause, file=place, columns=ignored))
    return names


def _values(cells: dict[str, str], mark: str | None, folder: Path) -> dict[str, Any]:
    """Return the values of a row's cells, with dx and dy as one throw and the HDU as part of the file."""
    for name in ("file", "field"):
        if cells.get(name) == "":
            raise ValueError(f"the {name} is empty; every row needs its own")
    values: dict[str, Any] = {}
    if cells.get("dx", "").lower() == "none" and cells.get("dy", "").lower() in ("", "none"):
        values = {"throw": "none"}
        cells = cells | {"dx": "", "dy": ""}
    for name, text in cells.items():
        try:
            if text:
                values[name] = cell_value(name, text, mark, folder)
        except ValueError as error:
            raise ValueError(f"{name}: {error}") from None
    for name, halves in HALVES.items():
        given = tuple(values.pop(half) for half in halves if half in values)
        if len(given) == 1 or (given and name in values):
            raise ValueError(f"give either the {name} or both of {' and '.join(halves)}")
        if given:
            values[name] = given
    if "file" in values and "hdu" in values:
        hdu = values.pop("hdu")
        if hdu and split_extension(values["file"])[1] is None:
            values["file"] += f"[{hdu}]"
    if "field" in values:
        values["field"] = unicodedata.normalize("NFC", values["field"])
    return values


def _field(path: Path, frames: list[ParsedRow], options: Options) -> SurveyField:
    """Make a field of its rows, which must name different files and agree on the field's options."""
    common: dict[str, ParsedRow] = {}
    files: dict[str, int] = {}
    for frame in frames:
        place = f"{path}, line {frame.line}"
        line = files.setdefault(frame.values["file"], frame.line)
        if line != frame.line:
            raise InputError(
                f"{place}: line {line} has this file for this field already", code="bad-manifest"
            )
        for name, value in frame.values.items():
            if name != "file" and name not in PER_FRAME:
                first = common.setdefault(name, frame)
                if first.values[name] != value:
                    raise InputError(
                        f"{place}: {name} is {str(value)!r}, but {str(first.values[name])!r} in line "
                        f"{first.line}; the rows of one field must agree",
                        code="bad-manifest",
                    )
    field = SurveyField(frames[0].values["field"], tuple(files), options)
    try:
        return with_cells(field, [frame.values for frame in frames], path.name)
    except InputError as error:
        raise InputError(str(error), code="bad-manifest", file=f"{path}, line {frames[0].line}") from None
