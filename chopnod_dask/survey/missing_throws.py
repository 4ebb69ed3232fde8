"""The manifest of the fields that failed for want of a throw, which the user fills in."""

from __future__ import annotations

import csv
import dataclasses
import io
import logging
import os
from collections.abc import Iterator, Sequence
from typing import Any

from ..core.errors import writing
from ..files.atomic import write_text
from ..files.names import split_extension
from ..files.table import inert
from ..options.declaration import given, options_of
from ..options.reading import ReadOptions
from .field import Field, Options
from .folder import SurveyFolder
from .manifest import read_manifest

logger = logging.getLogger(__name__)

_FOR_EACH_FRAME = [name for name, rules in options_of(ReadOptions).items() if rules.repeated]


def write_missing_throws(folder: SurveyFolder, fields: Sequence[Field]) -> None:
    """List the fields with all their options, or remove the list. One that the user has edited stays."""
    path = folder.missing_throws
    if _edited(folder):
        return
    if not fields:
        with writing(path):
            path.unlink(missing_ok=True)
            folder.blank_throws.unlink(missing_ok=True)
        return
    rows = [row for field in fields for row in _rows(field, folder)]
    columns = dict.fromkeys(["file", "field", "dx", "dy", *(name for row in rows for name in row)])
    text = io.StringIO()
    table = csv.DictWriter(text, columns, lineterminator="\n")
    table.writeheader()
    table.writerows(rows)
    for copy in folder.blank_throws, path:
        write_text(copy, text.getvalue())


def with_filled_throws(folder: SurveyFolder, fields: Sequence[Field]) -> Sequence[Field]:
    """The fields, with the throws and nods that the user has filled in for those that had none."""
    if not _edited(folder):
        return fields
    listed = read_manifest(folder.missing_throws, Options(), logger.warning)
    filled = {_frames(field): field.options.reading for field in listed}

    def completed(field: Field) -> Field:
        own, theirs = field.options.reading, filled.get(_frames(field))
        if theirs is None or all(each.throw or each.throw_arcsec for each in own.for_each(len(field.inputs))):
            return field
        changes = {name: value for name in _FOR_EACH_FRAME if (value := getattr(theirs, name))}
        options = dataclasses.replace(field.options, reading=dataclasses.replace(own, **changes))
        return dataclasses.replace(field, options=options)

    return [completed(field) for field in fields]


def _edited(folder: SurveyFolder) -> bool:
    try:
        return folder.missing_throws.read_bytes() != folder.blank_throws.read_bytes()
    except OSError:
        return folder.missing_throws.exists()


def _frames(field: Field) -> tuple[tuple[str, str | None], ...]:
    return tuple((os.path.realpath(path), hdu) for path, hdu in map(split_extension, field.inputs))


def _rows(field: Field, folder: SurveyFolder) -> Iterator[dict[str, str]]:
    options, count = field.options, len(field.inputs)
    # Raw files have a throw for each difference, and not for each file.
    fits = all(len(getattr(options.reading, name) or ()) in (0, 1, count) for name in _FOR_EACH_FRAME)
    readings = options.reading.for_each(count) if fits else [ReadOptions()] * count
    for spec, reading in zip(field.inputs, readings, strict=True):
        values = given(reading) | given(options.settings) | given(options.resources)
        values |= {name: values[name][0] for name in values.keys() & _FOR_EACH_FRAME}
        if throw := values.pop("throw", None):
            values["dx"], values["dy"] = throw
        # Relative, so that the frames and the output folder can be moved together.
        parent, name = os.path.split(spec)
        place = os.path.relpath(os.path.realpath(parent), os.path.realpath(folder.path))
        cells = {column: _cell(value) for column, value in values.items()}
        yield {
            "file": f"{'' if place.startswith('.') else './'}{place}/{name}",
            "field": inert(field.name),
            **cells,
        }


def _cell(value: Any) -> str:
    if isinstance(value, tuple):
        return " ".join(map(_cell, value))
    text = str(value)
    # A manifest refuses 1.234, which a spreadsheet may have meant for 1234.
    return text + "0" * (isinstance(value, float) and text[-4:-3] == ".")
