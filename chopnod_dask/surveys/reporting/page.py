"""The summary table and the HTML report of a survey, with the most doubtful fields first.

A survey may have thousands of fields, so their records are read anew for each part and never all kept.
"""

from __future__ import annotations

import base64
import csv
import hashlib
import itertools
import math
import time
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from importlib import resources
from pathlib import Path
from typing import Any, NamedTuple, TextIO
from urllib.parse import quote

from ...core.problems import Problem
from ...io.text import inert
from ...version import __version__
from ..catalogue import ReportedSources, current_sources, is_detected, linked_groups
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
from ..records import FieldRecord, PlanEntry, SurveyPlan
from ..status import (
    NO_THROW,
    Cause,
    cause_of,
    for_a_survey,
    in_words,
    lines_for,
    throw_advice,
    without_folder,
)
from ..user_tables import is_listed
from .findings import VERDICTS, rank

_COLUMNS = (
    *("field", "state", "output", "frames", "rows", "columns"),
    *("method", "iterations", "chi2", "seconds", "warnings", "reason"),
    *("throw", "throw_from", "version", "object", "band", "verdict", "echo", "leftover", "problems"),
)
"""The columns of summary.csv."""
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
_SOURCES_OF_A_FIELD = 200
"""The most sources that the report lists for one field."""
_SOURCES_IN_ALL = 50_000
"""The most sources that the report lists for all fields together."""


class _FieldRow(NamedTuple):
    """A field as the table and the page show it."""

    number: int
    record: FieldRecord
    marks: list[str]
    output: str
    """The name of the file of the field's sky, if that sky is current."""
    stale: bool
    """Whether the folder holds an earlier run's sky of a field that is not done."""
    cause: Cause | None
    sources: list[dict[str, Any]] | None
    group: int
    """A number that the bands of one object share."""
    wavelength: float | None


class _FailureGroup(NamedTuple):
    """The failures of one cause."""

    label: str
    """The CSS class of the rows of these fields."""
    size: int
    advice: str
    example: Problem


def write_reports(folder: SurveyFolder, plan: SurveyPlan, own_files: OwnFiles) -> None:
    """Write summary.csv and report.html."""
    report = _SurveyReport(folder, plan, own_files)
    with own_files.rewriting(folder.table), _text_file(folder.table) as file:
        _write_table(file, report.rows())
    with (
        own_files.rewriting(folder.report),
        _text_file(folder.report, report.allowed) as file,
    ):
        file.writelines(report.page())


@cache
def _template() -> Any:
    """Return the page's template, which takes longer to compile than to fill."""
    import jinja2

    pages = jinja2.Environment(
        loader=jinja2.PackageLoader("chopnod_dask.surveys.reporting", "."),
        autoescape=True,
        trim_blocks=True,
        undefined=jinja2.StrictUndefined,
    )
    pages.policies["json.dumps_kwargs"] = {"separators": (",", ":")}
    pages.filters |= {
        "link": _link,
        "brief": lambda problem: for_a_survey(without_folder(problem)),
        "lines_for": lines_for,
        "throw_length": _throw_length,
    }
    pages.tests["detected"] = is_detected
    return pages.get_template("report.html")


class _SurveyReport:
    """The counts and the order of a survey's fields, from which the table and the page are written."""

    def __init__(self, folder: SurveyFolder, plan: SurveyPlan, own_files: OwnFiles) -> None:
        self._folder = folder
        self._plan = plan
        self.allowed = UNRESTRICTED
        """The permissions that all the skies have, whose pictures the page shows."""
        self._counts: Counter[str] = Counter()
        self._failures: dict[Cause, list[Problem]] = {}
        self._skies: dict[str, Path] = {}
        self._lacking_throws: list[str] = []
        self._objects: dict[str, str] = {}
        ranks = {entry.stem: self._add(entry) for entry in plan.entries}
        self._entries = sorted(plan.entries, key=lambda entry: ranks[entry.stem])
        self._sources: ReportedSources | None = current_sources(folder, self._skies, own_files)
        self._outdated = own_files.outdated_catalogue
        self._bands = linked_groups({name: self._links(name) for name in self._objects})

    def rows(self) -> Iterator[_FieldRow]:
        """Yield the fields, the most doubtful first."""
        for number, entry in enumerate(self._entries):
            record = self._folder.outcome(self._plan, entry)
            sky = self._folder.sky(entry.stem)
            done = record.state == "done"
            sources = self._sources.by_field.get(entry.name, []) if done and self._sources else None
            yield _FieldRow(
                number,
                record,
                _marks(record),
                sky.name if done else "",
                not done and sky.exists(),
                cause_of(record.failure.code) if record.failure else None,
                sources,
                self._bands[entry.name],
                (sources[0].get("wavelength") if sources else None) or record.wavelength,
            )

    def page(self) -> Iterator[str]:
        """Return the text of report.html, piece by piece."""
        files = resources.files("chopnod_dask.surveys.reporting")
        script = "".join(
            files.joinpath(name).read_text(encoding="utf-8") for name in ("viewer.js", "report.js")
        )
        listed = bool(self._lacking_throws) and is_listed(self._folder, self._lacking_throws)
        throws = throw_advice(listed)
        rows = self.rows()
        return _template().generate(
            first_rows=itertools.islice(rows, _PAGE_ROWS),
            more_rows=rows,
            details=map(self._details, self.rows()),
            sheets=self._sheets(),
            page=_PAGE_ROWS,
            plan=self._plan,
            title=", ".join(dict.fromkeys(each.source for each in self._plan.entries)),
            field_options=FIELD_OPTIONS,
            throws_file=MISSING_THROWS,
            listed=listed,
            counts=dict.fromkeys(("total", "done", *VERDICTS, *_MARKS), 0) | self._counts,
            verdicts=VERDICTS,
            marks=_MARKS,
            groups=self._groups(throws),
            throws=throws,
            catalogue=self._sources and self._folder.catalogue.name,
            flags=self._sources.flags if self._sources else {},
            outdated=self._outdated and self._outdated.name,
            script=script,
            script_digest=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
            written=time.strftime("%Y-%m-%d %H:%M UTC", time.gmtime()),
            version=__version__,
        )

    def _add(self, entry: PlanEntry) -> tuple[int, float]:
        """Count a field, keep its files as private as its sky, and return its rank."""
        record = self._folder.outcome(self._plan, entry)
        sky = self._folder.sky(entry.stem)
        self._counts.update({"total", record.state, record.verdict, *_marks(record)})
        self._objects[entry.name] = object_key(record.target)
        if record.failure:
            self._failures.setdefault(cause_of(record.failure.code), []).append(record.failure)
        elif record.state == "done":
            self._skies[entry.name] = sky
        if record.lacks_throw:
            self._lacking_throws.append(entry.name)
        allowed = self._folder.permissions(entry.stem)
        self.allowed &= allowed
        restrict(self._folder.record(entry.stem), allowed)
        if record.sheet:
            restrict(self._folder.sheet(record), allowed)
        return rank(record)

    def _links(self, field: str) -> list[tuple[str, str]]:
        """Return what a field may share with the other bands of its object: sources, and its OBJECT."""
        sources = self._sources.by_field.get(field, []) if self._sources else []
        links = [("source", source["name"]) for source in sources]
        return [*links, ("object", self._objects[field])] if self._objects[field] else links

    def _groups(self, throws: str) -> dict[Cause, _FailureGroup]:
        """Return the commonest causes of failure. `throws` is the advice for fields without a throw."""
        commonest = sorted(self._failures.items(), key=lambda each: -len(each[1]))[:_MOST_CAUSES]
        return {
            cause: _FailureGroup(
                f"cause{n}", len(failed), throws if cause == NO_THROW else cause.advice, failed[0]
            )
            for n, (cause, failed) in enumerate(commonest)
        }

    def _details(self, row: _FieldRow) -> dict[str, Any]:
        """Return what the script needs to show a field at full size."""
        record = row.record
        sheet = self._folder.sheet(record).relative_to(self._folder.path).as_posix()
        details: dict[str, Any] = {"panels": record.panels, "unit": record.unit}
        # A failed field shows the frame that its message names.
        details["frames"] = 1 if record.failure else record.frames
        details["sheet"] = record.sheet and _link(sheet, "/")
        # A finished field shows only its first frame, which need not be the one that a problem is about.
        if record.failure or record.frames == 1:
            details["places"] = [each.values["place"] for each in record.problems if each.values.get("place")]
        if row.sources is not None:
            most = min(_SOURCES_OF_A_FIELD, max(_SOURCES_IN_ALL // len(self._entries), 1))
            details |= {"sources": row.sources[:most], "unlisted": max(len(row.sources) - most, 0)}
        return details

    def _sheets(self) -> Iterator[tuple[int, str]]:
        """Yield the large pictures of the most doubtful fields, by row, in base 64."""
        bytes_left = _PICTURE_BYTES
        for row in self.rows():
            with suppress(OSError):
                jpeg = self._folder.sheet(row.record).read_bytes()
                bytes_left -= len(jpeg)
                if bytes_left < 0:
                    return
                yield row.number, base64.b64encode(jpeg).decode()


def _marks(record: FieldRecord) -> list[str]:
    held = record.throw_missing, record.borrowed, record.older
    return [mark for mark, holds in zip(_MARKS, held, strict=True) if holds]


def _link(name: str, safe: str = "") -> str:
    return quote(name, safe=safe, errors="surrogateescape")


def _throw_length(record: FieldRecord) -> str:
    """Return the length of the first throw in pixels, by which the column sorts."""
    if record.throws:
        return f"{math.hypot(*record.throws[0]):.2f}"
    return "0" if record.throw else ""


def _write_table(file: TextIO, rows: Iterable[_FieldRow]) -> None:
    table = csv.writer(file, lineterminator="\n")
    table.writerow(_COLUMNS)
    for row in rows:
        record = row.record
        reason = in_words(record.failure, record.field) if record.failure else ""
        warnings = " | ".join(in_words(warning, record.field) for warning in record.warnings)
        codes = dict.fromkeys(each.code for each in ([record.failure] if record.failure else record.warnings))
        table.writerow(
            [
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
                " ".join(codes),
            ]
        )


@contextmanager
def _text_file(path: Path, allowed: int = UNRESTRICTED) -> Iterator[TextIO]:
    with (
        replacing_restricted(path, allowed) as draft,
        draft.open("w", encoding="utf-8", errors="backslashreplace", newline="") as file,
    ):
        yield file
