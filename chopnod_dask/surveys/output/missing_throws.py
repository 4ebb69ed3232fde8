"""The manifest of the fields that have no throw of their own, which the user fills in.

Once it is edited, we only ever add rows to it, and keep a copy from which it is put back if it is removed.
"""

from __future__ import annotations

import csv
import dataclasses
import io
import logging
import os
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

from ...core.errors import InputError, writing
from ...core.paths import split_extension
from ...core.problems import doubtful, note
from ...io.atomic import replacing, write_text
from ...io.table import inert, read_table
from ...io.text import with_lines_added
from ...options.declaration import given, options_of
from ...options.reading import ReadOptions
from ..inputs.columns import column
from ..inputs.field import Options, SurveyField, as_written
from ..inputs.manifest import read_manifest
from .folder import MISSING_THROWS, SurveyFolder

logger = logging.getLogger(__name__)

_FOR_EACH_FRAME = [name for name, rules in options_of(ReadOptions).items() if rules.repeated]

_Frame = tuple[str, str | None]


def write_missing_throws(
    folder: SurveyFolder, fields: Sequence[SurveyField], *, partial: bool = False
) -> None:
    """List these fields with all their options. A list that is neither needed nor edited is removed.

    With `partial` there may be more such fields, so no row is dropped.
    """
    path, rows = folder.missing_throws, [(field, *row) for field in fields for row in _rows(field, folder)]
    edited = _edited(folder)
    if edited:
        if edited != path:
            remedy = "to withdraw one, empty its cells"
            logger.warning(note("throws-put-back", "is put back, with its throws", remedy, file=str(path)))
        try:
            _extend(folder, edited, rows)
        except InputError as error:
            logger.warning(doubtful("throws-not-listed", f"{error}; so no rows are added to it"))
    if edited or partial:
        return
    with writing(path):
        folder.typed_throws.unlink(missing_ok=True)
        if not rows:
            path.unlink(missing_ok=True)
            folder.blank_throws.unlink(missing_ok=True)
            return
    columns = [*dict.fromkeys(["file", "field", "dx", "dy", *(name for *_, row in rows for name in row)])]
    text = _csv([columns, *([row.get(name, "") for name in columns] for *_, row in rows)], ",")
    for copy in folder.blank_throws, path:
        write_text(copy, text)


def is_listed(folder: SurveyFolder, names: Iterable[str]) -> bool:
    """Tell whether the file has a row for each of these fields."""
    try:
        listed = {field.name for field in _read(folder, folder.missing_throws)}
    except InputError:
        return False
    return all(name in listed or inert(name) in listed for name in map(as_written, names))


def filled_throws(folder: SurveyFolder) -> dict[_Frame, ReadOptions]:
    """Return what the user has typed, for each frame that has a throw."""
    edited = _edited(folder)
    if not edited:
        return {}
    return {
        _frame(spec): reading
        for field in read_manifest(edited, Options(), logger.warning, folder.path)
        for spec, reading in zip(field.inputs, _for_each_file(field), strict=True)
        if _has_throw(reading)
    }


def with_filled_throws(field: SurveyField, filled: dict[_Frame, ReadOptions]) -> SurveyField:
    """Return the field with the throws and nods that the user has typed for its frames that had none."""
    if not filled:
        return field
    own = _for_each_file(field)
    chosen = [
        reading if _has_throw(reading) else filled.get(_frame(spec), reading)
        for spec, reading in zip(field.inputs, own, strict=True)
    ]
    if chosen == own:
        return field
    changes: dict[str, Any] = {}
    for name in _FOR_EACH_FRAME:
        pairs = zip(chosen, own, strict=True)
        entries = [(getattr(typed, name) or getattr(old, name) or [None])[0] for typed, old in pairs]
        changes[name] = tuple(entries[:1] if len(set(entries)) == 1 else entries)
    reading = dataclasses.replace(field.options.reading, **changes)
    options = dataclasses.replace(field.options, reading=reading)
    return dataclasses.replace(field, options=options, throws_from=MISSING_THROWS)


def _edited(folder: SurveyFolder) -> Path | None:
    """Return the file that holds the user's edits, if there are any."""
    path = folder.missing_throws
    if not path.exists():
        return folder.typed_throws if folder.typed_throws.exists() else None
    try:
        return None if path.read_bytes() == folder.blank_throws.read_bytes() else path
    except OSError:
        return path


def _extend(
    folder: SurveyFolder, edited: Path, rows: list[tuple[SurveyField, _Frame, dict[str, str]]]
) -> None:
    """Add the rows that are not there, in the file's own columns, delimiter and encoding."""
    listed = {_frame(spec) for field in _read(folder, edited) for spec in field.inputs}
    table = read_table(edited, column, [["file"]], "field,file")
    names = [column(title) or "" for title in table.header.cells]
    lines = [[row.get(name, "") for name in names] for _, frame, row in rows if frame not in listed]
    with writing(folder.missing_throws):
        before = edited.read_bytes()
    after = with_lines_added(before, as_written(_csv(lines, table.delimiter)))
    with replacing(folder.typed_throws) as draft:
        draft.write_bytes(after)
        # The user's cells and ours might disagree on a field's options.
        _read(folder, draft)
    if after != before or edited != folder.missing_throws:
        with replacing(folder.missing_throws) as draft:
            draft.write_bytes(after)


def _read(folder: SurveyFolder, path: Path) -> list[SurveyField]:
    return read_manifest(path, Options(), lambda _: None, folder.path)


def _csv(lines: Iterable[Sequence[str]], delimiter: str) -> str:
    text = io.StringIO()
    csv.writer(text, delimiter=delimiter, lineterminator="\n").writerows(lines)
    return text.getvalue()


def _has_throw(reading: ReadOptions) -> bool:
    return bool(reading.throw or reading.throw_arcsec)


def _frame(spec: str) -> _Frame:
    path, hdu = split_extension(spec)
    return as_written(os.path.realpath(path)), hdu


def _for_each_file(field: SurveyField) -> list[ReadOptions]:
    reading, count = field.options.reading, len(field.inputs)
    # Raw files have a throw for each difference, and not for each file.
    fits = all(len(getattr(reading, name) or ()) in (0, 1, count) for name in _FOR_EACH_FRAME)
    return reading.for_each(count) if fits else [ReadOptions()] * count


def _rows(field: SurveyField, folder: SurveyFolder) -> Iterator[tuple[_Frame, dict[str, str]]]:
    for spec, reading in zip(field.inputs, _for_each_file(field), strict=True):
        values = given(reading) | given(field.options.settings) | given(field.options.resources)
        values |= {name: values[name][0] for name in values.keys() & _FOR_EACH_FRAME}
        if isinstance(values.get("throw"), tuple):
            values["dx"], values["dy"] = values.pop("throw")
        # Relative, so that the frames and the output folder can be moved together.
        parent, name = os.path.split(spec)
        place = os.path.relpath(os.path.realpath(parent), os.path.realpath(folder.path))
        row = {"file": f"{'' if place.startswith('.') else './'}{place}/{name}", "field": inert(field.name)}
        yield _frame(spec), row | {title: _cell(value) for title, value in values.items()}


def _cell(value: Any) -> str:
    if isinstance(value, tuple):
        return " ".join(map(_cell, value))
    text = str(value)
    # A manifest refuses 1.234, which a spreadsheet may have meant for 1234.
    return f"{text}0" if isinstance(value, float) and text[-4:-3] == "." else text
