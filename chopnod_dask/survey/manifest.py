"""The fields of a manifest: a table with a row for each frame."""

from __future__ import annotations

import dataclasses
import unicodedata
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

from ..core.errors import InputError
from ..files.names import input_stem, split_extension
from ..files.table import Row, decimal_mark, read_table
from ..options.declaration import options_of
from ..options.reading import ReadOptions
from ..options.settings import Settings
from .columns import COLUMNS, HALVES, OPTIONS, cell_value, column, misspelt
from .field import Field, Options

FORMAT = 1


class _Frame(NamedTuple):
    line: int
    values: dict[str, Any]
    """By column, for the cells that are not empty."""


def read_manifest(
    path: Path, options: Options, warn: Callable[[str], object], base: Path | None = None
) -> list[Field]:
    """The fields in the order of their first rows. A cell overrides the same option in `options`.

    Paths are relative to `base`, which is by default the manifest's folder.
    """
    base = (base or path.parent).absolute()
    table = read_table(path, column, [["file"]], "field,file")
    rows = [
        (row.line, dict(zip(map(column, table.header.cells), row.cells, strict=True))) for row in table.rows
    ]
    # Before anything else is judged: a newer manifest may have columns that we do not know.
    for line, cells in rows:
        if (version := cells.get("manifest_version", "")).isdecimal() and int(version) > FORMAT:
            raise InputError(
                f"{path}, line {line}: version {version} needs a newer chopnod", code="newer-format"
            )
    names = _column_names(path, table.header, table.rows, warn)
    numeric = [name for name in names if COLUMNS[name].parse in (int, float)]
    mark = decimal_mark({cells[name] for _, cells in rows for name in numeric}, table.delimiter)

    fields: dict[str, list[_Frame]] = {}
    for line, cells in rows:
        try:
            frame = _Frame(line, _values({name: cells[name] for name in names}, mark, base))
        except ValueError as error:
            raise InputError(f"{path}, line {line}: {error}", code="bad-manifest") from None
        # Spellings this close are taken together here so that they can be refused below.
        fields.setdefault(" ".join(frame.values["field"].casefold().split()), []).append(frame)
    if not fields:
        raise InputError(f"{path}: lists no frames", code="bad-manifest")
    if "field" not in names:
        for first, *others in fields.values():
            if others:
                raise InputError(
                    f"{path}, line {others[0].line}: the file has the same name as that of line "
                    f"{first.line}; add a field column to say whether they belong together",
                    code="bad-manifest",
                )
    return [_field(path, frames, options) for frames in fields.values()]


def _column_names(path: Path, header: Row, rows: list[Row], warn: Callable[[str], object]) -> list[str]:
    place, names, ignored = f"{path}, line {header.line}", [], []
    for index, title in enumerate(header.cells):
        name = column(title)
        if name in names:
            raise InputError(f"{place}: two columns give the {name}", code="bad-manifest")
        if name:
            names.append(name)
        elif title.startswith("#"):
            continue
        elif meant := misspelt(title):
            raise InputError(
                f"{place}: unknown column {title!r}; write {meant}, or #{title} to ignore it",
                code="bad-manifest",
            )
        elif title:
            ignored.append(repr(title))
        elif index and (row := next((row for row in rows if row.cells[index]), None)):
            # The first column may be the row numbers that pandas and R write.
            raise InputError(
                f"{path}, line {row.line}: {row.cells[index]!r} is in a column with no name",
                code="bad-manifest",
            )
    if ignored:
        warn(f"{place}: ignoring columns that are not options: {', '.join(ignored)}")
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
    values["field"] = unicodedata.normalize("NFC", values.get("field") or input_stem(values["file"]))
    if (hdu := values.pop("hdu", None)) and split_extension(values["file"])[1] is None:
        values["file"] += f"[{hdu}]"
    return values


def _field(path: Path, frames: list[_Frame], options: Options) -> Field:
    common: dict[str, _Frame] = {}
    files: dict[str, int] = {}
    for frame in frames:
        place = f"{path}, line {frame.line}"
        if (line := files.setdefault(frame.values["file"], frame.line)) != frame.line:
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
        own = _overridden(options, given) if given.keys() & OPTIONS.keys() else options
    except InputError as error:
        raise InputError(f"{path}, line {frames[0].line}: {error}", code="bad-manifest") from None
    has_throws = any(frame.values.keys() & {"throw", "throw_arcsec"} for frame in frames)
    return Field(given["field"], tuple(files), own, throws_from=path.name if has_throws else "")


def _per_frame(frames: list[_Frame], reading: ReadOptions) -> dict[str, Any]:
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


def _overridden(options: Options, given: dict[str, Any]) -> Options:
    if "method" in given:
        # The command line's --tau was meant for the command line's method.
        foreign = {
            name for name, rules in options_of(Settings).items() if not rules.applies_to(given["method"])
        }
        given = dict.fromkeys(foreign) | given

    def overridden(group: Any) -> Any:
        return dataclasses.replace(
            group, **{name: given[name] for name in options_of(group) if name in given}
        )

    return Options(*map(overridden, (options.reading, options.settings, options.resources)))
