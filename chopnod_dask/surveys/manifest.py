"""Reading tables of options, above all a manifest, which lists the fields with a row for each frame.

The columns are the options of `reconstruct`, under the names that people type. A manifest, field-options.csv
and missing-throws.csv all have them, and each is applied by `with_cells`.
"""

from __future__ import annotations

import dataclasses
import difflib
import os
import re
import unicodedata
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from ..core.errors import InputError, usage_error
from ..core.paths import input_path, input_stem, split_extension
from ..core.problems import Problem, note
from ..io.text_tables import Row, decimal_mark, number, number_pair, read_table
from ..options.declaration import Option, flag, options_of, pair
from ..options.reading import ReadOptions, nod_offset, throw_offset
from ..options.resources import Resources
from ..options.settings import Settings
from .field import Options, SurveyField

FORMAT = 1
"""The newest version of a manifest that can be read, as its column manifest_version gives it."""
OPTIONS = options_of(ReadOptions) | options_of(Settings) | options_of(Resources)
"""The options that a table may give, by name."""
PER_FRAME = [name for name, rules in OPTIONS.items() if rules.repeated]
"""The options that may differ between the frames of one field, such as the throw."""
HALVES = {"throw": ("dx", "dy"), "nod": ("nod_dx", "nod_dy")}
"""The pairs that may stand in two columns, which spares the quotes."""
COLUMNS = OPTIONS | {
    "field": Option("the field that the frame belongs to"),
    "file": Option("the frame"),
    "manifest_version": Option("the format of the manifest", int, least=1),
    **{half: Option("pixels", float) for halves in HALVES.values() for half in halves},
}

Cells = Mapping[str, Any]
"""The values of those cells of one row that are not empty, by column."""

_SYNONYMS = {
    "field_name": "field",
    **dict.fromkeys(("filename", "file_name", "path"), "file"),
    **{f"{prefix}{axis}": f"d{axis}" for prefix in ("throw_", "throw_d", "chopd") for axis in "xy"},
    **{f"nod_{axis}": f"nod_d{axis}" for axis in "xy"},
}
_BY_LETTERS = {name.replace("_", ""): meant for name, meant in ({c: c for c in COLUMNS} | _SYNONYMS).items()}
"""The column that each accepted title means, once its punctuation is removed."""


def column(title: str) -> str | None:
    """Return the column that a title names, whatever its case and punctuation."""
    return _BY_LETTERS.get(re.sub(r"(px|pix|pixels)$", "", re.sub(r"[\W_]", "", title.lower())))


def cell_value(name: str, text: str, mark: str | None, folder: Path) -> Any:
    """Return the value of a cell that is not empty, or raise ValueError.

    `mark` is the table's decimal mark, and paths are relative to `folder`.
    """
    rules = COLUMNS[name]
    if name == "file" or rules.parse is Path:
        return rules.parse(_located(text, folder))
    if rules.parse in (int, float):
        text = number(text, mark, whole=rules.parse is int)
    elif rules.parse is pair or (rules.parse in (throw_offset, nod_offset) and not text.isalpha()):
        text = number_pair(text, mark)
    elif rules.choices:
        text = re.sub(r"[ _]", "-", text.lower())
    value = rules.parse(text)
    fault = rules.fault(value)
    if fault:
        raise ValueError(f"{fault}, not {text!r}")
    return value


def gives_throw(cells: Cells) -> bool:
    """Tell whether a row gives a throw, in pixels or in arcseconds."""
    return _gives(cells, "throw")


def with_cells(field: SurveyField, rows: Sequence[Cells], table: str) -> SurveyField:
    """Return the field with the options of these rows of the named `table` in place of its own.

    There is either a row for each frame, or one row for all. The rows agree on all but `PER_FRAME`.
    """
    changes = {name: value for row in rows for name, value in row.items() if name in OPTIONS}
    if not changes:
        return field
    for name in PER_FRAME:
        if any(_gives(row, name) for row in rows):
            changes[name] = _entries(name, rows, field.options.reading)
    if "method" in changes:
        # The command line's --tau was meant for the command line's method.
        for name, rules in options_of(Settings).items():
            if not rules.applies_to(changes["method"]):
                changes.setdefault(name, None)
    throws_from = table if any(map(gives_throw, rows)) else field.throws_from
    return dataclasses.replace(field, options=field.options.changed(changes), throws_from=throws_from)


def _gives(cells: Cells, name: str) -> bool:
    """Tell whether a row gives this option in either unit. A throw in pixels replaces one in arcseconds."""
    plain = name.removesuffix("_arcsec")
    return plain in cells or f"{plain}_arcsec" in cells


def _entries(name: str, rows: Sequence[Cells], reading: ReadOptions) -> tuple[Any, ...]:
    """Return an option's value for each frame, which is that of `reading` where the row gives none."""
    entries = []
    for index, row in enumerate(rows):
        if _gives(row, name):
            entries.append(row.get(name))
            continue
        earlier = getattr(reading, name) or (None,)
        if len(earlier) not in (1, len(rows)):
            raise usage_error(
                f"{flag(name)} was given {len(earlier)} times for {len(rows)} frames; "
                "give it once, or once for each frame"
            )
        entries.append(earlier[index % len(earlier)])
    return tuple(entries[:1] if len(set(entries)) == 1 else entries)


def _located(text: str, folder: Path) -> str:
    """Return the path as typed if it exists, or else as it was probably meant on Windows or macOS."""
    spellings = [text, text.replace("\\", "/")]
    spellings += [unicodedata.normalize(form, spellings[1]) for form in ("NFC", "NFD")]
    if text.startswith("~/"):
        spellings.append(str(Path(text).expanduser()))
    paths = [str(folder / spelling) for spelling in dict.fromkeys(spellings)]
    return next((path for path in paths if os.path.exists(input_path(path))), paths[0])


@contextmanager
def on_line(path: Path, line: int) -> Iterator[None]:
    """Refuse the table, by this line, if the block raises ValueError."""
    try:
        yield
    except ValueError as error:
        raise InputError(str(error), code="bad-manifest", file=f"{path}, line {line}") from None


def read_manifest(
    path: Path, options: Options, warn: Callable[[Problem], object], base: Path | None = None
) -> list[SurveyField]:
    """Read the fields, in the order of their first rows. A cell overrides the same option in `options`.

    Paths are relative to `base`, which is by default the manifest's folder.
    """
    rows = read_rows(path, "file", warn, base or path.parent)
    if not rows:
        raise InputError("lists no frames", code="bad-manifest", file=path)
    fields: dict[str, dict[int, Cells]] = {}
    for line, cells in rows.items():
        name = cells.get("field") or unicodedata.normalize("NFC", input_stem(cells["file"]))
        # Spellings this close are taken together here, so that `_field` can refuse them.
        frames = fields.setdefault(" ".join(name.casefold().split()), {})
        if frames and "field" not in cells:
            cause = f"the file has the same name as that of line {min(frames)}"
            remedy = "add a field column to say whether they belong together"
            raise InputError(cause, remedy, code="bad-manifest", file=f"{path}, line {line}")
        frames[line] = {**cells, "field": name}
    return [_field(path, frames, options) for frames in fields.values()]


def read_rows(path: Path, key: str, warn: Callable[[Problem], object], base: Path) -> dict[int, Cells]:
    """Read by line a table of options, which must have the column `key`. Its paths are relative to `base`."""
    table = read_table(path, column, [[key]], "field,file" if key == "file" else "field,method")
    names = [column(title) for title in table.header.cells]
    rows = {row.line: {k: text for k, text in zip(names, row.cells, strict=True) if k} for row in table.rows}
    # The version is judged first, since a newer manifest may have columns that we do not know.
    for line, cells in rows.items():
        version = cells.get("manifest_version", "")
        if version.isdecimal() and int(version) > FORMAT:
            cause = f"version {version} needs a newer chopnod"
            raise InputError(cause, code="newer-format", file=f"{path}, line {line}")
    _check_columns(path, table.header, table.rows, warn)
    numeric = [name for name in names if name and COLUMNS[name].parse in (int, float)]
    mark = decimal_mark({cells[name] for cells in rows.values() for name in numeric}, table.delimiter)
    parsed: dict[int, Cells] = {}
    for line, cells in rows.items():
        with on_line(path, line):
            parsed[line] = _values(cells, mark, base.absolute())
    return parsed


def _check_columns(path: Path, header: Row, rows: list[Row], warn: Callable[[Problem], object]) -> None:
    """Refuse columns that stand twice, may be misspelt or have no name, and note those that are ignored."""
    names = [column(title) for title in header.cells]
    ignored = []
    for index, (title, name) in enumerate(zip(header.cells, names, strict=True)):
        with on_line(path, header.line):
            if name and name in names[:index]:
                raise ValueError(f"two columns give the {name}")
            if title and not name and not title.startswith("#"):
                _refuse_if_misspelt(title)
                ignored.append(repr(title))
        # The first column may be the row numbers that pandas and R write.
        filled = [row for row in rows if row.cells[index]] if index and not title else []
        if filled:
            cause = f"{filled[0].cells[index]!r} is in a column with no name"
            raise InputError(cause, code="bad-manifest", file=f"{path}, line {filled[0].line}")
    if ignored:
        cause = f"ignoring columns that are not options: {', '.join(ignored)}"
        warn(note("columns-ignored", cause, file=f"{path}, line {header.line}", columns=ignored))


def _refuse_if_misspelt(title: str) -> None:
    """Raise ValueError for a title that is close to an option's. To ignore it would change the result."""
    words = re.findall(r"[^\W_]+", title.lower())
    meant = difflib.get_close_matches("_".join(words), [*OPTIONS, "field"], 1, cutoff=0.8)
    if words and words[0] in ("throw", "dx", "dy"):
        meant = ["throw, throw_arcsec, or dx and dy"]
    if meant:
        raise ValueError(f"unknown column {title!r}; write {meant[0]}, or #{title} to ignore it")


def _values(cells: dict[str, str], mark: str | None, folder: Path) -> dict[str, Any]:
    """Return the values of a row's cells, with dx and dy as one throw and the HDU as part of the file."""
    for name in ("file", "field"):
        if cells.get(name) == "":
            raise ValueError(
                f"the cell under {name} is empty; fill it in, or remove the row if it is no frame"
            )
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


def _field(path: Path, frames: dict[int, Cells], options: Options) -> SurveyField:
    """Make a field of its rows, which must name different files and agree on the field's options."""
    first_lines: dict[str, int] = {}
    files: dict[str, int] = {}
    for line, cells in frames.items():
        with on_line(path, line):
            if files.setdefault(cells["file"], line) != line:
                raise ValueError(f"line {files[cells['file']]} has this file for this field already")
            for name, value in cells.items():
                first = first_lines.setdefault(name, line)
                if name not in ("file", *PER_FRAME) and frames[first][name] != value:
                    cause = f"{name} is {str(value)!r}, but {str(frames[first][name])!r} in line {first}"
                    raise ValueError(f"{cause}; the rows of one field must agree")
    field = SurveyField(frames[min(frames)]["field"], tuple(files), options)
    with on_line(path, min(frames)):
        return with_cells(field, list(frames.values()), path.name)
