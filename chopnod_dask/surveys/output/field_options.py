"""The table in a survey's folder in which the user gives options to single fields."""

from __future__ import annotations

import csv
import dataclasses
import io
import re
import unicodedata
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from ...core.errors import InputError
from ...core.problems import Problem, doubtful
from ...io.table import inert
from ...options.declaration import switch
from ..inputs.columns import HALVES, OPTIONS
from ..inputs.field import SurveyField, as_written
from ..inputs.manifest import overridden, read_rows
from .folder import FIELD_OPTIONS, SurveyFolder

_FLAG = re.compile(r"(?<![^\s(])--(no-)?([a-z][a-z\d-]*)(?: ([^\s,;]+))?")


def with_field_options(
    fields: Sequence[SurveyField], folder: SurveyFolder, warn: Callable[[Problem], object]
) -> list[SurveyField]:
    """Return the fields with the options of their rows, which override the command line and a manifest."""
    path = folder.field_options
    if not path.exists():
        return list(fields)
    known = {unicodedata.normalize("NFC", as_written(field.name)): field for field in fields}
    # The lines that we advise protect a name such as -12 from spreadsheets.
    known = {inert(name): field for name, field in known.items()} | known
    changed: dict[str, SurveyField] = {}
    for line, values in read_rows(path, "field", warn, folder.path.absolute()):
        field = known.get(values["field"])
        if "file" in values:
            cause = "a field's frames cannot be changed here"
            raise InputError(
                cause, "remove the column file", code="bad-manifest", file=f"{path}, line {line}"
            )
        if field is None:
            cause = f"this run has no field {values['field']!r}, so the line is ignored"
            warn(doubtful("unknown-field", cause, file=f"{path}, line {line}", field=values["field"]))
            continue
        try:
            changed[field.name] = _with_options(changed.get(field.name, field), values)
        except InputError as error:
            raise InputError(str(error), code="bad-manifest", file=f"{path}, line {line}") from None
    return [changed.get(field.name, field) for field in fields]


def lines_for(problem: Problem, field: str) -> list[str]:
    """Return the table's header and row for the first option that a problem advises, if it advises one."""
    # Where a problem keeps no remedy apart, any that it has follows its cause.
    advice = problem.remedy or problem.cause.partition("; ")[2]
    for negated, flag, word in _FLAG.findall(advice):
        name = flag.replace("-", "_")
        if name in OPTIONS:
            text = io.StringIO()
            cells = {"field": inert(field)} | _cells(name, word, negated=bool(negated))
            csv.writer(text).writerows([cells.keys(), cells.values()])
            return text.getvalue().splitlines()
    return []


def _cells(name: str, word: str, *, negated: bool) -> dict[str, str]:
    """Return the cells that stand for a flag. Capitals mark a value that the user must choose."""
    rules = OPTIONS[name]
    if rules.parse is switch:
        return {name: "no" if negated else "yes"}
    if name in HALVES and word != "none":
        return dict(zip(HALVES[name], ("DX", "DY"), strict=True))
    with suppress(ValueError):
        # Any word would pass for a text or a path.
        if (rules.choices or rules.parse not in (str, Path)) and not rules.fault(rules.parse(word)):
            return {name: word}
    return {name: "VALUE"}


def _with_options(field: SurveyField, values: dict[str, Any]) -> SurveyField:
    given = {name: value for name, value in values.items() if name in OPTIONS}
    for name in [name for name in given if OPTIONS[name].repeated]:
        # A throw in pixels replaces one in arcseconds too, and the other way round.
        plain = name.removesuffix("_arcsec")
        given = dict.fromkeys({plain, f"{plain}_arcsec"} & OPTIONS.keys()) | given | {name: (given[name],)}
    throws_from = FIELD_OPTIONS if "throw" in given else field.throws_from
    return dataclasses.replace(field, options=overridden(field.options, given), throws_from=throws_from)
