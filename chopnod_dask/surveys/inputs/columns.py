"""The columns of a manifest, which are the options of `reconstruct` under the names that people type."""

from __future__ import annotations

import difflib
import os
import re
import unicodedata
from pathlib import Path
from typing import Any

from ...core.paths import input_path
from ...io.table import number, number_pair
from ...options.declaration import Option, options_of, pair
from ...options.reading import ReadOptions, nod_offset, throw_offset
from ...options.resources import Resources
from ...options.settings import Settings

OPTIONS = options_of(ReadOptions) | options_of(Settings) | options_of(Resources)
HALVES = {"throw": ("dx", "dy"), "nod": ("nod_dx", "nod_dy")}
"""Pairs that may stand in two columns, which spares the quotes."""
COLUMNS = OPTIONS | {
    "field": Option("the field that the frame belongs to"),
    "file": Option("the frame"),
    "manifest_version": Option("the format of the manifest", int, least=1),
    **{half: Option("pixels", float) for halves in HALVES.values() for half in halves},
}

_SYNONYMS = {
    "field_name": "field",
    **dict.fromkeys(("filename", "file_name", "path"), "file"),
    **{f"{prefix}{axis}": f"d{axis}" for prefix in ("throw_", "throw_d", "chopd") for axis in "xy"},
    **{f"nod_{axis}": f"nod_d{axis}" for axis in "xy"},
}
_SQUEEZED = {name.replace("_", ""): meant for name, meant in ({c: c for c in COLUMNS} | _SYNONYMS).items()}


def column(title: str) -> str | None:
    """Return the column that a title names, whatever its case and punctuation."""
    return _SQUEEZED.get(re.sub(r"(px|pix|pixels)$", "", re.sub(r"[\W_]", "", title.lower())))


def misspelt(title: str) -> str | None:
    """Return the option that an unknown title may be meant for. To ignore it would change the result."""
    words = re.findall(r"[^\W_]+", title.lower())
    if words and words[0] in ("throw", "dx", "dy"):
        return "throw, throw_arcsec, or dx and dy"
    close = difflib.get_close_matches("_".join(words), [*OPTIONS, "field"], 1, cutoff=0.8)
    return close[0] if close else None


def cell_value(name: str, text: str, mark: str | None, folder: Path) -> Any:
    """Return the value of a cell that is not empty, or raise ValueError."""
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


def _located(text: str, folder: Path) -> str:
    """Return the path as typed if it exists; else as it was probably meant on Windows or macOS."""
    spellings = [text, text.replace("\\", "/")]
    spellings += [unicodedata.normalize(form, spellings[1]) for form in ("NFC", "NFD")]
    if text.startswith("~/"):
        spellings.append(str(Path(text).expanduser()))
    paths = [str(folder / spelling) for spelling in dict.fromkeys(spellings)]
    if len(paths) > 1:
        return next((path for path in paths if os.path.exists(input_path(path))), paths[0])
    return paths[0]
