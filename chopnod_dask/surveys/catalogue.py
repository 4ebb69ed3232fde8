"""A survey's catalogue: the skies that are measured for it, and its sources as the report shows them."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

from ..core.errors import InputError, reading
from ..core.log import quietly
from ..core.problems import Problem, doubtful
from .field import as_written
from .folder import OwnFiles, SurveyFolder

if TYPE_CHECKING:
    from ..catalogue.inputs import LazyImage

_COLUMNS = (
    *("name", "x", "y", "radius", "radius_arcsec", "wavelength"),
    *("flux", "flux_error", "upper_limit", "flux_unit", "flag", "doubts"),
)

Image = TypeVar("Image")
SourceRow = dict[str, Any]
"""The cells of one source in one field that are not empty, by column."""
Sources = dict[str, list[SourceRow]]
"""Each field's sources, in the order of their `number`, which is the same in all bands."""


def with_survey_skies(
    images: Iterable[Image], warn: Callable[[Problem], object], *, resumes: bool = False
) -> list[Image | LazyImage]:
    """Return the `images`, with the finished skies of each survey in the place of its folder.

    With `resumes`, each sky names the files in which its results are kept.
    """
    from ..catalogue.inputs import LazyImage  # A survey without a catalogue need not wait for it.

    expanded: list[Image | LazyImage] = []
    for image in images:
        folder = SurveyFolder(image) if isinstance(image, Path) and image.is_dir() else None
        plan = folder.read_plan() if folder else None
        if not (folder and plan):
            expanded.append(image)
            continue
        done = {stem: record for stem, record in folder.outcomes(plan).items() if record.state == "done"}
        if not done:
            raise InputError("the survey has finished no field", code="no-data", file=image)
        missing = len(plan.fields) - len(done)
        if missing:
            cause = f"{missing} of {len(plan.fields)} fields are not done, and are not in the catalogue"
            warn(doubtful("fields-not-done", cause, file=str(image), count=missing))
        for stem, record in done.items():
            store = folder.photometry.absolute() / stem if resumes else None
            expanded.append(
                LazyImage(record.field, folder.sky(stem), of_survey=True, flaws=record.flaws, store=store)
            )
    return expanded


def current_sources(folder: SurveyFolder, skies: Mapping[str, Path]) -> Sources | None:
    """Read the catalogue if it is that of these skies, which are given by their fields' names.

    The survey's own catalogue is set aside if it is out of date. A user's file of that name is left alone.
    """
    path = folder.catalogue
    if not path.is_file():
        return None
    own_files = OwnFiles(folder)
    with reading(path):
        made = path.stat().st_mtime_ns
        newer = any(sky.stat().st_mtime_ns > made for sky in skies.values())
    sources = None if newer else _read(path, {as_written(name): name for name in skies})
    if newer or (sources and sources.keys() - skies.keys()):
        if own_files.has_written(path):
            own_files.set_catalogue_aside()
        return None
    if sources is not None:
        own_files.drop_outdated_catalogue()
    return sources


def is_detected(row: SourceRow) -> bool:
    """Tell whether a row has a flux, and not only an upper limit."""
    return "flux" in row and "upper_limit" not in row


def linked_groups(links: Mapping[str, Iterable[Hashable]]) -> dict[str, int]:
    """Number the fields so that two have one number if they share a link, directly or through others."""
    holders = defaultdict(list)
    for field, own in links.items():
        for link in own:
            holders[link].append(field)
    groups: dict[str, int] = {}
    for number, first in enumerate(links):
        waiting = [first]
        while waiting:
            field = waiting.pop()
            if field not in groups:
                groups[field] = number
                waiting += [other for link in links[field] for other in holders.pop(link, ())]
    return groups


def _read(path: Path, names: Mapping[str, str]) -> Sources | None:
    """Read the catalogue, given the fields by their spelling in it. Return None if it is no catalogue."""
    from astropy.table import Table

    with suppress(OSError, ValueError, KeyError, TypeError), quietly():
        table = Table.read(path.read_text(encoding="utf-8").splitlines(), format="ascii.ecsv")
        columns = {name: table[name].tolist() for name in _COLUMNS if name in table.colnames}
        # Release 0.2 had one radius, and no names.
        common = {"radius": table.meta.get("RADIUS"), "flux_unit": str(table["flux"].unit or "")}
        fields: dict[str, dict[str, SourceRow]] = defaultdict(dict)
        for index, written in enumerate(map(str, table["field"].tolist())):
            cells = common | {name: _rounded(values[index]) for name, values in columns.items()}
            row = {"name": f"row {index + 1}"} | {k: v for k, v in cells.items() if v not in (None, "")}
            rows = fields[names.get(written, written)]
            # A source has a row for each radius, and the report shows the largest.
            if row.get("radius", 0) >= rows.get(row["name"], row).get("radius", 0):
                rows[row["name"]] = row
        return _numbered(fields)
    return None


def _numbered(fields: Mapping[str, Mapping[str, SourceRow]]) -> Sources:
    """Number the sources of the fields that share some, from the one that is brightest in any of them."""
    groups = linked_groups(fields)
    everywhere = [(groups[field], row) for field, rows in fields.items() for row in rows.values()]
    everywhere.sort(key=lambda each: -each[1]["flux"] if is_detected(each[1]) else math.inf)
    numbers: dict[int, dict[str, int]] = defaultdict(dict)
    for group, row in everywhere:
        row["number"] = numbers[group].setdefault(row["name"], len(numbers[group]) + 1)
    return {field: sorted(rows.values(), key=lambda row: row["number"]) for field, rows in fields.items()}


def _rounded(value: Any) -> Any:
    if isinstance(value, float):
        return float(f"{value:.6g}") if math.isfinite(value) else None
    return value
