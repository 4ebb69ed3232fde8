"""The summary table and the HTML report of a survey, with the most doubtful fields first."""

from __future__ import annotations

import base64
import csv
import hashlib
import itertools
import math
import time
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from functools import cache
from importlib import resources
from pathlib import Path
from typing import Any, NamedTuple, TextIO
from urllib.parse import quote

import jinja2

from ...core.problems import Problem
from ...io.text_tables import inert
from ...version import __version__
from ..advice import Cause, cause_of, for_a_survey, lines_for, throw_advice, without_folder, worded_for_field
from ..catalogue import SourceRow, Sources, current_sources, is_detected, linked_groups
from ..folder import (
    FIELD_OPTIONS,
    MISSING_THROWS,
    UNRESTRICTED,
    OwnFiles,
    SurveyFolder,
    replacing_restricted,
    restrict,
)
from ..pointing import object_key
from ..records import FieldRecord, SurveyPlan
from ..user_tables import lists_missing_throws
from .findings import VERDICTS, rank

_COLUMNS = (
    *("field", "state", "output", "frames", "rows", "columns"),
    *("method", "iterations", "chi2", "seconds", "warnings", "reason"),
    *("throw", "throw_from", "version", "object", "band", "verdict", "echo", "leftover", "problems"),
)
_MARKS = {
    "throwless": "done without a throw",
    "borrowed": "done with another band's throw",
    "older": "done by an older release",
}
"""The marks that a field may have beside its verdict, with their wording."""
_PAGE_ROWS = 100
"""The number of fields that the report shows at a time."""
_MOST_CAUSES = 12
"""The most causes of failure that the report lists at its top."""
_PICTURE_BYTES = 12 * 2**20
"""The most bytes of large pictures in the file, so that it can be mailed. The rest stay in the folder."""
_SOURCES_OF_A_FIELD, _SOURCES_IN_ALL = 200, 50_000
"""The most sources that the report lists for one field, and for all fields together."""


class _Row(NamedTuple):
    """A field as the table and the page show it."""

    number: int
    stem: str
    record: FieldRecord
    sky: Path
    sources: list[SourceRow] | None
    group: int
    """A number that the bands of one object share."""

    @property
    def output(self) -> str:
        """The name of the file of the field's sky, if that sky is current."""
        return self.sky.name if self.record.state == "done" else ""

    @property
    def cause(self) -> Cause | None:
        return cause_of(self.record.failure.code) if self.record.failure else None

    @property
    def marks(self) -> list[str]:
        return list(
            itertools.compress(_MARKS, (self.record.throw_missing, self.record.borrowed, self.record.older))
        )

    @property
    def wavelength(self) -> float | None:
        return (self.sources[0].get("wavelength") if self.sources else None) or self.record.wavelength


def write_reports(folder: SurveyFolder, plan: SurveyPlan) -> None:
    """Write summary.csv and report.html, and keep all files with pictures as private as their skies."""
    records = folder.outcomes(plan)
    allowed_by_all = UNRESTRICTED
    for stem, record in records.items():
        allowed = folder.permissions(stem)
        allowed_by_all &= allowed
        restrict(folder.record(stem), allowed)
        if record.sheet:
            restrict(folder.sheet(record), allowed)
    skies = {record.field: folder.sky(stem) for stem, record in records.items() if record.state == "done"}
    sources = current_sources(folder, skies)
    rows = _rows(folder, records, sources)
    with _rewritten(folder, folder.table, UNRESTRICTED) as file:
        csv.writer(file, lineterminator="\n").writerows([_COLUMNS, *map(_cells, rows)])
    with _rewritten(folder, folder.report, allowed_by_all) as file:
        file.writelines(_page(folder, plan, rows, has_catalogue=sources is not None))


@contextmanager
def _rewritten(folder: SurveyFolder, path: Path, allowed: int) -> Iterator[TextIO]:
    with (
        OwnFiles(folder).rewriting(path),
        replacing_restricted(path, allowed) as draft,
        draft.open("w", encoding="utf-8", errors="backslashreplace", newline="") as file,
    ):
        yield file


def _rows(folder: SurveyFolder, records: Mapping[str, FieldRecord], sources: Sources | None) -> list[_Row]:
    """Return the fields, the most doubtful first. The bands of one object share sources, or their OBJECT."""
    found: Sources = {}
    links = {}
    for stem, record in records.items():
        if sources is not None and record.state == "done":
            found[stem] = sources.get(record.field, [])
        links[stem] = [("source", source["name"]) for source in found.get(stem, [])]
        if object_key(record.target):
            links[stem].append(("object", object_key(record.target)))
    groups = linked_groups(links)
    stems = sorted(records, key=lambda stem: rank(records[stem]))
    return [
        _Row(k, stem, records[stem], folder.sky(stem), found.get(stem), groups[stem])
        for k, stem in enumerate(stems)
    ]


def _cells(row: _Row) -> list[Any]:
    """Return a field's row of summary.csv."""
    record = row.record
    reason = worded_for_field(record.failure, record.field) if record.failure else ""
    warnings = " | ".join(worded_for_field(warning, record.field) for warning in record.warnings)
    return [
        *map(inert, (record.field, record.state, row.output)),
        record.frames or None,
        *(record.shape or (None, None)),
        record.method,
        record.iterations,
        None if record.chi2 is None else f"{record.chi2:.4g}",
        None if record.seconds is None else f"{record.seconds:.2f}",
        *map(inert, (warnings, reason, record.throw, record.throw_from)),
        record.version if row.output else None,
        *map(inert, (record.target, record.band)),
        VERDICTS[record.verdict],
        record.echo,
        record.leftover,
        " ".join(dict.fromkeys(problem.code for problem in record.reasons)),
    ]


def _page(
    folder: SurveyFolder, plan: SurveyPlan, rows: Sequence[_Row], *, has_catalogue: bool
) -> Iterator[str]:
    """Return the text of report.html, piece by piece."""
    counts = Counter(fields=len(rows))
    failures: dict[Cause, list[Problem]] = defaultdict(list)
    for row in rows:
        counts.update({row.record.state, row.record.verdict, *row.marks})
        if row.cause:
            failures[row.cause] += row.record.problems
    commonest = sorted(failures, key=lambda cause: -len(failures[cause]))[:_MOST_CAUSES]
    listed = lists_missing_throws(folder, (row.record for row in rows))
    flags = {}
    if has_catalogue:
        from ...catalogue.fluxes.flags import MEANINGS  # Only photometry needs that module.

        flags = {int(bit): words for bit, words in MEANINGS.items()}
    most_sources = min(_SOURCES_OF_A_FIELD, max(_SOURCES_IN_ALL // len(rows), 1))
    pictured = _with_pictures(folder, rows)
    return _template().generate(
        first_rows=itertools.islice(pictured, _PAGE_ROWS),
        more_rows=pictured,
        details=(_details(folder, row, most_sources) for row in _with_pictures(folder, rows)),
        sheets=_sheets(folder, rows),
        plan=plan,
        title=", ".join(dict.fromkeys(each.source for each in plan.fields)),
        counts=counts,
        failures=failures,
        labels={cause: f"cause{number}" for number, cause in enumerate(commonest)},
        listed=listed,
        throws=throw_advice(listed),
        catalogue=has_catalogue and folder.catalogue.name,
        flags=flags,
        outdated=OwnFiles(folder).outdated_catalogue,
        written=time.strftime("%Y-%m-%d %H:%M UTC", time.gmtime()),
    )


@cache
def _template() -> jinja2.Template:
    """Return the page's template, which takes longer to compile than to fill."""
    loader = jinja2.PackageLoader(__package__, ".")
    pages = jinja2.Environment(
        loader=loader, autoescape=True, trim_blocks=True, undefined=jinja2.StrictUndefined
    )
    pages.policies["json.dumps_kwargs"] = {"separators": (",", ":")}
    pages.filters |= {"link": _link, "lines_for": lines_for, "throw_length": _throw_length}
    pages.filters["brief"] = lambda problem: for_a_survey(without_folder(problem))
    pages.tests["detected"] = is_detected
    script = "".join(
        (resources.files(__package__) / name).read_text("utf-8") for name in ("viewer.js", "report.js")
    )
    constants = {
        "script": script,
        "script_digest": base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
        "field_options": FIELD_OPTIONS,
        "throws_file": MISSING_THROWS,
        "page": _PAGE_ROWS,
        "verdicts": VERDICTS,
        "marks": _MARKS,
        "version": __version__,
    }
    return pages.get_template("report.html", globals=constants)


def _with_pictures(folder: SurveyFolder, rows: Sequence[_Row]) -> Iterator[_Row]:
    """Yield the rows with their whole records, which are too large to be kept for thousands of fields."""
    for row in rows:
        whole = None if row.record.state == "pending" else folder.read(row.stem)
        yield row._replace(record=whole or row.record)


def _details(folder: SurveyFolder, row: _Row, most_sources: int) -> dict[str, Any]:
    """Return what the script needs to show a field at full size."""
    record = row.record
    details: dict[str, Any] = {"panels": record.panels, "unit": record.unit}
    # A failed field shows the frame that its message names.
    details["frames"] = 1 if record.failure else record.frames
    details["sheet"] = record.sheet and _link(folder.sheet(record).relative_to(folder.path).as_posix(), "/")
    # A finished field shows only its first frame, which need not be the one that a problem is about.
    if details["frames"] == 1:
        details["places"] = [each.values["place"] for each in record.problems if each.values.get("place")]
    if row.sources is not None:
        details |= {"sources": row.sources[:most_sources], "unlisted": len(row.sources[most_sources:])}
    return details


def _sheets(folder: SurveyFolder, rows: Sequence[_Row]) -> Iterator[tuple[int, str]]:
    """Yield the large pictures of the most doubtful fields, by row, in base 64."""
    bytes_left = _PICTURE_BYTES
    for row in rows:
        with suppress(OSError):
            jpeg = folder.sheet(row.record).read_bytes()
            bytes_left -= len(jpeg)
            if bytes_left < 0:
                return
            yield row.number, base64.b64encode(jpeg).decode()


def _link(name: str, safe: str = "") -> str:
    return quote(name, safe=safe, errors="surrogateescape")


def _throw_length(record: FieldRecord) -> str:
    """Return the length of the first throw in pixels, by which the column sorts."""
    if record.throws:
        return f"{math.hypot(*record.throws[0]):.2f}"
    return "0" if record.throw else ""
