"""The two tables that the user fills in within a survey's folder.

field-options.csv gives options to single fields. missing-throws.csv lists the fields without a throw. It is a
manifest with all the options of those fields, so it can also be surveyed by itself. Once the user has edited
it, the survey only adds rows to it, and keeps a copy from which it is put back if it is removed.
"""

from __future__ import annotations

import csv
import io
import logging
import os
import unicodedata
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

from ..core.errors import InputError, writing
from ..core.paths import split_extension
from ..core.problems import doubtful, note
from ..io.files import replacing, write_text
from ..io.text import with_lines_added
from ..io.text_tables import inert, read_table
from ..options.declaration import given
from ..options.reading import ReadOptions
from .field import Options, SurveyField, as_written
from .folder import FIELD_OPTIONS, MISSING_THROWS, SurveyFolder
from .manifest import PER_FRAME, column, gives_throw, on_line, read_manifest, read_rows, with_cells
from .records import FieldRecord

logger = logging.getLogger(__name__)

_FrameKey = tuple[str, str | None]
"""The real path of a frame's file and its HDU, by which a row is matched with a frame."""
_Rows = list[tuple[_FrameKey, dict[str, str]]]
"""Rows that are to be written, each with its frame and the text of its cells by column."""


def with_field_options(fields: Sequence[SurveyField], folder: SurveyFolder) -> list[SurveyField]:
    """Return the fields with the options of their rows, which override the command line and a manifest."""
    path = folder.field_options
    fields = list(fields)
    if not path.exists():
        return fields
    indices = {unicodedata.normalize("NFC", as_written(field.name)): k for k, field in enumerate(fields)}
    # The rows that messages advise protect a name such as -12 from spreadsheets.
    indices = {inert(name): index for name, index in indices.items()} | indices
    for line, cells in read_rows(path, "field", logger.warning, folder.path).items():
        name = cells["field"]
        with on_line(path, line):
            if "file" in cells:
                raise ValueError("a field's frames cannot be changed here; remove the column file")
            if name in indices:
                fields[indices[name]] = with_cells(fields[indices[name]], [cells], FIELD_OPTIONS)
            else:
                cause = f"this run has no field {name!r}, so the line is ignored"
                logger.warning(doubtful("unknown-field", cause, file=f"{path}, line {line}", field=name))
    return fields


def with_typed_throws(fields: Sequence[SurveyField], folder: SurveyFolder) -> list[SurveyField]:
    """Return the fields with the throws, nods and signs that the user typed for frames without a throw."""
    edited = _edited(folder)
    if not edited:
        return list(fields)
    typed = {
        _frame_key(cells["file"]): {name: cells[name] for name in PER_FRAME if name in cells}
        for cells in read_rows(edited, "file", logger.warning, folder.path).values()
        if gives_throw(cells)
    }
    changed = []
    for field in fields:
        frames = zip(field.inputs, _for_each_file(field), strict=True)
        rows = [{} if gives_throw(given(own)) else typed.get(_frame_key(spec), {}) for spec, own in frames]
        try:
            changed.append(with_cells(field, rows, MISSING_THROWS))
        except InputError as error:
            raise InputError(f"{field.name}: {error}", code="bad-manifest", file=edited) from None
    return changed


def write_missing_throws(folder: SurveyFolder, fields: Sequence[SurveyField], *, partial: bool) -> None:
    """List these fields with all their options. A list that is neither needed nor edited is removed.

    With `partial` there may be more such fields, so no row is dropped.
    """
    rows = [row for field in fields for row in _rows(field, folder)]
    edited = _edited(folder)
    if edited:
        try:
            _extend(folder, edited, rows)
        except InputError as error:
            logger.warning(doubtful("throws-not-listed", f"{error}; so no rows are added to it"))
    elif not partial:
        _write_anew(folder, rows)


def lists_missing_throws(folder: SurveyFolder, records: Iterable[FieldRecord]) -> bool:
    """Tell whether some of these fields lack a throw, and missing-throws.csv has a row for each of them."""
    names = [as_written(record.field) for record in records if record.lacks_throw]
    if not names:
        return False
    try:
        listed = {field.name for field in _read(folder, folder.missing_throws)}
    except InputError:
        return False
    return all(name in listed or inert(name) in listed for name in names)


def _edited(folder: SurveyFolder) -> Path | None:
    """Return the file that holds the user's edits, if there are any."""
    path = folder.missing_throws
    if not path.exists():
        return folder.typed_throws if folder.typed_throws.exists() else None
    try:
        return None if path.read_bytes() == folder.blank_throws.read_bytes() else path
    except OSError:
        return path


def _write_anew(folder: SurveyFolder, rows: _Rows) -> None:
    """Replace a list that the user has not edited, or remove it if there are no rows."""
    with writing(folder.missing_throws):
        folder.typed_throws.unlink(missing_ok=True)
        if not rows:
            folder.missing_throws.unlink(missing_ok=True)
            folder.blank_throws.unlink(missing_ok=True)
            return
    columns = [*dict.fromkeys(["file", "field", "dx", "dy", *(name for _, row in rows for name in row)])]
    lines = [[row.get(name, "") for name in columns] for _, row in rows]
    for copy in folder.blank_throws, folder.missing_throws:
        write_text(copy, csv_text([columns, *lines]))


def _extend(folder: SurveyFolder, edited: Path, rows: _Rows) -> None:
    """Add the rows that are not there, in the file's own columns, delimiter and encoding."""
    listed = {_frame_key(spec) for field in _read(folder, edited) for spec in field.inputs}
    table = read_table(edited, column, [["file"]], "field,file")
    names = [column(title) or "" for title in table.header.cells]
    lines = [[row.get(name, "") for name in names] for frame, row in rows if frame not in listed]
    with writing(folder.missing_throws):
        before = edited.read_bytes()
    after = with_lines_added(before, as_written(csv_text(lines, table.delimiter)))
    with replacing(folder.typed_throws) as draft:
        draft.write_bytes(after)
        # The user's cells and ours might disagree on a field's options.
        _read(folder, draft)
    was_removed = edited != folder.missing_throws
    if after != before or was_removed:
        with replacing(folder.missing_throws) as draft:
            draft.write_bytes(after)
    if was_removed:
        cause = "is put back, with its throws"
        remedy = "to withdraw one, empty its cells"
        logger.warning(note("throws-put-back", cause, remedy, file=str(folder.missing_throws)))


def _read(folder: SurveyFolder, path: Path) -> list[SurveyField]:
    return read_manifest(path, Options(), lambda _: None, folder.path)


def csv_text(lines: Iterable[Sequence[str]], delimiter: str = ",") -> str:
    text = io.StringIO()
    csv.writer(text, delimiter=delimiter, lineterminator="\n").writerows(lines)
    return text.getvalue()


def _frame_key(spec: str) -> _FrameKey:
    path, hdu = split_extension(spec)
    return as_written(os.path.realpath(path)), hdu


def _for_each_file(field: SurveyField) -> list[ReadOptions]:
    """Return the options for reading each of a field's files."""
    reading = field.options.reading
    count = len(field.inputs)
    # Raw files have a throw for each difference, and not for each file.
    fits = all(len(getattr(reading, name) or ()) in (0, 1, count) for name in PER_FRAME)
    return reading.for_each(count) if fits else [ReadOptions()] * count


def _rows(field: SurveyField, folder: SurveyFolder) -> Iterator[tuple[_FrameKey, dict[str, str]]]:
    """Yield the row of each of a field's frames."""
    for spec, reading in zip(field.inputs, _for_each_file(field), strict=True):
        values = given(reading) | given(field.options.settings) | given(field.options.resources)
        values |= {name: values[name][0] for name in values.keys() & PER_FRAME}
        if isinstance(values.get("throw"), tuple):
            values["dx"], values["dy"] = values.pop("throw")
        # The path is relative, so that the frames and the output folder can be moved together.
        parent, name = os.path.split(spec)
        place = os.path.relpath(os.path.realpath(parent), os.path.realpath(folder.path))
        if not place.startswith("."):
            place = f"./{place}"
        row = {"file": f"{place}/{name}", "field": inert(field.name)}
        yield _frame_key(spec), row | {title: _cell(value) for title, value in values.items()}


def _cell(value: Any) -> str:
    if isinstance(value, tuple):
        return " ".join(map(_cell, value))
    text = str(value)
    # A manifest refuses 1.234, which a spreadsheet may have meant for 1234.
    return f"{text}0" if isinstance(value, float) and text[-4:-3] == "." else text
