"""The table field-options.csv in a survey's folder, in which the user gives options to single fields."""

from __future__ import annotations

import unicodedata
from collections.abc import Callable, Sequence

from ...core.errors import InputError
from ...core.problems import Problem, doubtful
from ...io.text import inert
from ..inputs.columns import with_cells
from ..inputs.field import SurveyField, as_written
from ..inputs.manifest import read_rows
from .folder import FIELD_OPTIONS, SurveyFolder


def with_field_options(
    fields: Sequence[SurveyField], folder: SurveyFolder, warn: Callable[[Problem], object]
) -> list[SurveyField]:
    """Return the fields with the options of their rows, which override the command line and a manifest."""
    path = folder.field_options
    fields = list(fields)
    if not path.exists():
        return fields
    indices = {unicodedata.normalize("NFC", as_written(field.name)): k for k, field in enumerate(fields)}
    # The rows that messages advise protect a name such as -12 from spreadsheets.
    indices = {inert(name): index for name, index in indices.items()} | indices
    for line, cells in read_rows(path, "field", warn, folder.path.absolute()):
        place = f"{path}, line {line}"
        if "file" in cells:
            cause = "a field's frames cannot be changed here"
            raise InputError(cause, "remove the column file", code="bad-manifest", file=place)
        index = indices.get(cells["field"])
        if index is None:
            cause = f"this run has no field {cells['field']!r}, so the line is ignored"
            warn(doubtful("unknown-field", cause, file=place, field=cells["field"]))
            continue
        try:
            fields[index] = with_cells(fields[index], [cells], FIELD_OPTIONS)
        except InputError as error:
            raise InputError(str(error), code="bad-manifest", file=place) from None
    return fields
