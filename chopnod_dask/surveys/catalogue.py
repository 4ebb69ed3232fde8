"""Turning a survey's folder into the images that photometry measures."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

from ..catalogue.inputs import LazyImage
from ..core.errors import InputError, reading
from ..core.log import quietly
from ..core.problems import Problem, doubtful
from .field import as_written
from .folder import OwnFiles, SurveyFolder
from .records import SurveyPlan

Image = TypeVar("Image")


def with_survey_skies(
    images: Iterable[Image], warn: Callable[[Problem], object], *, resumes: bool = False
) -> list[Image | LazyImage]:
    """Return the `images`, with the finished skies of each survey in the place of its folder.

    With `resumes`, each sky names the files in which its results are kept.
    """
    expanded: list[Image | LazyImage] = []
    for image in images:
        if isinstance(image, Path) and image.is_dir():
            plan = SurveyFolder(image).read_plan()
            if plan is not None:
                expanded += _finished_skies(SurveyFolder(image), plan, warn, resumes)
                continue
        expanded.append(image)
    return expanded


def _finished_skies(
    folder: SurveyFolder, plan: SurveyPlan, warn: Callable[[Problem], object], resumes: bool
) -> list[LazyImage]:
    skies = []
    for entry in plan.entries:
        record = folder.outcome(plan, entry)
        if record.state == "done":
            store = folder.photometry.absolute() / entry.stem if resumes else None
            skies.append(
                LazyImage(entry.name, folder.sky(entry.stem), of_survey=True, flaws=record.flaws, store=store)
            )
    if not skies:
        raise InputError("the survey has finished no field", code="no-data", file=folder.path)
    missing = len(plan.entries) - len(skies)
    if missing:
        cause = f"{missing} of {len(plan.entries)} fields are not done, and are not in the catalogue"
        warn(doubtful("fields-not-done", cause, file=str(folder.path), count=missing))
    return skies


_COLUMNS = (
    *("name", "x", "y", "radius", "radius_arcsec", "wavelength"),
    *("flux", "flux_error", "upper_limit", "flux_unit", "flag", "doubts"),
)

SourceRow = dict[str, Any]
"""The cells of one source in one field that are not empty, by column."""


class ReportedSources(NamedTuple):
    """The catalogue as the report shows it."""

    by_field: dict[str, list[SourceRow]]
    """Each field's sources, in the order of their `number`, which is the same in all bands."""
    flags: dict[int, str]
    """The meaning of each bit of a flag."""


def current_sources(
    folder: SurveyFolder, skies: Mapping[str, Path], own_files: OwnFiles
) -> ReportedSources | None:
    """Read the catalogue if it is that of these skies, which are given by their fields' names.

    The survey's own catalogue is set aside if it is out of date. A user's file of that name is left alone.
    """
    path = folder.catalogue
    if not path.is_file():
        return None
    sources = _read(path, {as_written(name): name for name in skies})
    with reading(path):
        made = path.stat().st_mtime_ns
        newer = any(sky.stat().st_mtime_ns > made for sky in skies.values())
    if newer or (sources and sources.by_field.keys() - skies.keys()):
        if own_files.has_written(path):
            own_files.set_catalogue_aside()
        return None
    if sources:
        own_files.drop_outdated_catalogue()
    return sources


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


def _read(path: Path, names: Mapping[str, str]) -> ReportedSources | None:
    """Read the catalogue, given the fields by their spelling in it. Return None if it is no catalogue."""
    from astropy.table import Table

    from ..catalogue.fluxes.flags import MEANINGS

    with suppress(OSError, ValueError, KeyError, TypeError), quietly():
        table = Table.read(path.read_text(encoding="utf-8").splitlines(), format="ascii.ecsv")
        columns = {name: table[name].tolist() for name in _COLUMNS if name in table.colnames}
        # Release 0.2 had one radius, and no names.
        common = {"radius": table.meta.get("RADIUS"), "flux_unit": str(table["flux"].unit or "")}
        fields: dict[str, dict[str, SourceRow]] = defaultdict(dict)
        for index, written in enumerate(map(str, table["field"].tolist())):
            field = names.get(written, written)
            cells = common | {name: _rounded(values[index]) for name, values in columns.items()}
            row = {"name": f"row {index + 1}"} | {k: v for k, v in cells.items() if v not in (None, "")}
            other = fields[field].get(row["name"], {})
            # A source has a row for each radius, and the report shows the largest.
            if row.get("radius", 0) >= other.get("radius", 0):
                fields[field][row["name"]] = row
        return ReportedSources(_numbered(fields), {int(bit): words for bit, words in MEANINGS.items()})
    return None


def _numbered(fields: Mapping[str, Mapping[str, SourceRow]]) -> dict[str, list[SourceRow]]:
    """Number the sources of the fields that share some, from the one that is brightest in any of them."""
    groups = linked_groups(fields)
    peaks: dict[int, dict[str, float]] = defaultdict(dict)
    for field, rows in fields.items():
        peak = peaks[groups[field]]
        for name, row in rows.items():
            flux = row["flux"] if is_detected(row) else -math.inf
            peak[name] = max(flux, peak.get(name, flux))
    numbers = {
        name: number
        for peak in peaks.values()
        for number, name in enumerate(sorted(peak, key=peak.__getitem__, reverse=True), 1)
    }
    return {
        field: [rows[name] | {"number": numbers[name]} for name in sorted(rows, key=numbers.__getitem__)]
        for field, rows in fields.items()
    }


def is_detected(row: SourceRow) -> bool:
    """Tell whether a row has a flux, and not only an upper limit."""
    return "flux" in row and "upper_limit" not in row


def _rounded(value: Any) -> Any:
    if isinstance(value, float):
        return float(f"{value:.6g}") if math.isfinite(value) else None
    return value
