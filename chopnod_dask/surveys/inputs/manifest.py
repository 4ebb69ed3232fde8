"""The fields of a manifest: a table with a row for each frame."""

from __future__ import annotations

import dataclasses
import unicodedata
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

from ...core.errors import InputError
from ...core.paths import input_stem, split_extension
from ...core.problems import Problem, note
from ...io.table import Row, decimal_mark, read_table
from ...options.declaration import options_of
from ...options.reading import ReadOptions
from ...options.settings import Settings
from .columns import COLUMNS, HALVES, OPTIONS, cell_value, column, misspelt
from .field import Options, SurveyField

FORMAT = 1


class ParsedRow(NamedTuple):
    """A row of a manifest."""

    line: int
    values: dict[str, Any]
    """The values of the cells that are not empty, by column."""


def read_manifest(
    path: Path, options: Options, warn: Callable[[Problem], object], base: Path | None = None
) -> list[SurveyField]:
    """Read the fields, in the order of their first rows. A cell overrides the same option in `options`.

    Paths are relative to `base`, which is by default the manifest's folder.
    """
    fields: dict[str, list[ParsedRow]] = {}
    rows = read_rows(path, "file", warn, (base or path.parent).absolute())
    for row in rows:
        name = row.values.get("field") or unicodedata.normalize("NFC", input_stem(row.values["file"]))
        values = row.values | {"field": name}
        hdu = values.pop("hdu", None)
        if hdu and split_extension(values["file"])[1] is None:
            values["file"] += f"[{hdu}]"
        # Spellings this close are taken together here so that they can be refused below.
        fields.setdefault(" ".join(name.casefold().split()), []).append(ParsedRow(row.line, values))
    if not fields:
        raise InputError(f"{path}: lists no frames", code="bad-manifest")
    if "field" not in rows[0].values:
        for first, *others in fields.values():
            if others:
                raise InputError(
                    f"{path}, line {others[0].line}: the file has the same name as that of line "
                    f"{first.line}; add a field column to say whether they belong together",
                    code="bad-manifest",
                )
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
    place, names, ignored = f"{path}, line {header.line}", [], []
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
    for name in ("file", "field"):
        if cells.get(name) == "":
            raise ValueError(f"the {name} is empty; every row needs its own")
    values: dict[str, Any] = {}
    if cells.get("dx", "").lower() == "none" and cells.get("dy", "").lower() in ("", "none"):
        values, cells = {"throw": "none"}, cells | {"dx": "", "dy": ""}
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
    if "field" in values:
        values["field"] = unicodedata.normalize("NFC", values["field"])
    return values


def _field(path: Path, frames: list[ParsedRow], options: Options) -> SurveyField:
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
            if name != "file" and not COLUMNS[name].repeated:
                first = common.setdefault(name, frame)
                if first.values[name] != value:
                    raise InputError(
                        f"{place}: {name} is {str(value)!r}, but {str(first.values[name])!r} in line "
                        f"{first.line}; the rows of one field must agree",
                        code="bad-manifest",
                    )
    given = {name: frame.values[name] for name, frame in common.items()}
    try:
        given |= _per_frame(frames, options.reading)
        own = overridden(options, given) if given.keys() & OPTIONS.keys() else options
    except InputError as error:
        raise InputError(f"{path}, line {frames[0].line}: {error}", code="bad-manifest") from None
    has_throws = any(frame.values.keys() & {"throw", "throw_arcsec"} for frame in frames)
    return SurveyField(given["field"], tuple(files), own, throws_from=path.name if has_throws else "")


def _per_frame(frames: list[ParsedRow], reading: ReadOptions) -> dict[str, Any]:
    """The options that have an entry for each frame, where any row sets one."""
    names = [name for name, rules in OPTIONS.items() if rules.repeated]
    if not any(name in frame.values for frame in frames for name in names):
        return {}
    entries: dict[str, list[Any]] = {name: [] for name in names}
    for frame, defaults in zip(frames, reading.for_each(len(frames)), strict=True):
        # A throw in pixels replaces one in arcseconds too, and the other way round.
        set_here = {name.removesuffix("_arcsec") for name in names if name in frame.values}
        for name in names:
            default = None if name.removesuffix("_arcsec") in set_here else getattr(defaults, name)
            entries[name].append(frame.values.get(name, default and default[0]))
    return {name: tuple(each[:1] if len(set(each)) == 1 else each) for name, each in entries.items()}


def overridden(options: Options, given: dict[str, Any]) -> Options:
    """Return the options with the `given` values in place of their own."""
    if "method" in given:
        # The command line's --tau was meant for the command line's method.
        foreign = {
            name for name, rules in options_of(Settings).items() if not rules.applies_to(given["method"])
        }
        given = dict.fromkeys(foreign) | given

    def replaced(group: Any) -> Any:
        return dataclasses.replace(
            group, **{name: given[name] for name in options_of(group) if name in given}
        )

    return Options(*map(replaced, (options.reading, options.settings, options.resources)))
