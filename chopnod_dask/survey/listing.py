"""The catalogue in a survey's folder: whether it is still that of the skies, and its rows for the report."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

from ..core.errors import writing
from ..files.quiet import quietly
from .folder import SurveyFolder

_COLUMNS = ("name", "x", "y", "radius", "flux", "flux_error", "upper_limit", "flag")


class Sources(NamedTuple):
    by_field: dict[str, list[dict[str, Any]]]
    """The brightest first."""
    flags: str
    """What they mean."""


def current_sources(folder: SurveyFolder, skies: Mapping[str, Path]) -> Sources | None:
    """The catalogue's, given the finished fields' skies by name. One that is out of date is set aside."""
    path = folder.catalogue
    if not path.is_file():
        return None
    sources = _read(path)
    with writing(path):
        made = path.stat().st_mtime_ns
        newer = any(sky.stat().st_mtime_ns > made for sky in skies.values())
        if newer or (sources and sources.by_field.keys() - skies.keys()):
            path.replace(folder.outdated_catalogue)
            return None
        folder.outdated_catalogue.unlink(missing_ok=True)
    return sources


def _read(path: Path) -> Sources | None:
    """None for a file that the user has made into something else."""
    from astropy.table import Table

    with suppress(OSError, ValueError, KeyError, TypeError), quietly():
        table = Table.read(path.read_text(encoding="utf-8").splitlines(), format="ascii.ecsv")
        columns = {name: table[name].tolist() for name in _COLUMNS if name in table.colnames}
        if "flux_unit" in table.colnames:
            columns["unit"] = table["flux_unit"].tolist()
        # Release 0.2 had one radius, and no names.
        common = {"radius": table.meta.get("RADIUS"), "unit": str(table["flux"].unit or "")}
        fields: dict[str, dict[object, dict[str, Any]]] = defaultdict(dict)
        for index, (field, *values) in enumerate(
            zip(table["field"].tolist(), *columns.values(), strict=True)
        ):
            row = common | dict(zip(columns, map(_rounded, values), strict=True))
            # Of a source's rows the last stays, which has the largest radius.
            fields[str(field)][row.get("name", index)] = {k: v for k, v in row.items() if v is not None}
        by_field = {
            field: sorted(rows.values(), key=lambda row: -row.get("flux", -math.inf))
            for field, rows in fields.items()
        }
        return Sources(by_field, table["flag"].description or "")
    return None


def _rounded(value: Any) -> Any:
    if isinstance(value, float):
        return float(f"{value:.6g}") if math.isfinite(value) else None
    return value
