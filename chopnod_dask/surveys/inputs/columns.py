"""The columns of a survey's tables, and how their cells become a field's options.

The columns are the options of `reconstruct`, under the names that people type. A manifest, field-options.csv
and missing-throws.csv all have them, and each is applied by `with_cells`.
"""

from __future__ import annotations

import dataclasses
import difflib
import os
import re
import unicodedata
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from ...core.errors import usage_error
from ...core.paths import input_path
from ...io.text import number, number_pair
from ...options.declaration import Option, flag, options_of, pair
from ...options.reading import ReadOptions, nod_offset, throw_offset
from ...options.resources import Resources
from ...options.settings import Settings
from .field import Options, SurveyField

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
"""All the columns that a table may have, by name."""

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


def misspelt(title: str) -> str | None:
    """Return the option that an unknown title may be meant for. To ignore it would change the result."""
    words = re.findall(r"[^\W_]+", title.lower())
    if words and words[0] in ("throw", "dx", "dy"):
        return "throw, throw_arcsec, or dx and dy"
    close = difflib.get_close_matches("_".join(words), [*OPTIONS, "field"], 1, cutoff=0.8)
    return close[0] if close else None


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

    def changed(group: Any) -> Any:
        return dataclasses.replace(
            group, **{name: changes[name] for name in options_of(group) if name in changes}
        )

    options = Options(*map(changed, (field.options.reading, field.options.settings, field.options.resources)))
    throws_from = table if any(map(gives_throw, rows)) else field.throws_from
    return dataclasses.replace(field, options=options, throws_from=throws_from)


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
    if len(paths) > 1:
        return next((path for path in paths if os.path.exists(input_path(path))), paths[0])
    return paths[0]
