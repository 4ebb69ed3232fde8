"""The summary table and the HTML report of a survey, with the most doubtful fields first.

A survey may have thousands of fields, so their records are read anew for each part and never all kept.
"""

from __future__ import annotations

import base64
import csv
import hashlib
import itertools
import re
import time
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from importlib import resources
from pathlib import Path
from typing import Any, NamedTuple, TextIO
from urllib.parse import quote

from ..files.atomic import replacing
from ..files.table import inert
from ..version import __version__
from .causes import NO_THROW, Cause, brief, cause_of, for_a_survey, throw_advice
from .doubts import VERDICTS, is_grave, rank, verdict
from .folder import Entry, Plan, Record, SurveyFolder
from .listing import Sources, current_sources
from .missing_throws import is_listed

_COLUMNS = (
    *("field", "state", "output", "frames", "rows", "columns"),
    *("method", "iterations", "chi2", "seconds", "warnings", "reason"),
    *("throw", "throw_from", "version", "object", "band", "verdict", "echo", "leftover"),
)
_MARKS = {
    "throwless": "done without a throw",
    "borrowed": "done with another band's throw",
    "older": "done by an older release",
}
"""What a field may be beside its verdict."""
_PAGE_ROWS = 100
_MOST_CAUSES = 12
_PICTURE_BYTES = 12 * 2**20
"""Of the large pictures in the file, so that it can still be mailed. The rest are read from the folder."""
_SOURCES_OF_A_FIELD, _SOURCES_IN_ALL = 200, 50_000


class _Row(NamedTuple):
    number: int
    record: Record
    verdict: str
    marks: list[str]
    output: str
    """The name of its sky, if that is current."""
    stale: bool
    """Whether an earlier run's sky is there instead."""
    cause: Cause | None
    sources: list[dict[str, Any]] | None


class _Group(NamedTuple):
    """The failures of one cause."""

    label: str
    size: int
    advice: str
    example: str


def write_reports(folder: SurveyFolder, plan: Plan) -> None:
    report = _Report(folder, plan)
    with _text_file(folder.table) as file:
        _write_table(file, report.rows())
    with _text_file(folder.report) as file:
        file.writelines(report.page())


class _Report:
    def __init__(self, folder: SurveyFolder, plan: Plan) -> None:
        self._folder, self._plan = folder, plan
        self._counts: Counter[str] = Counter()
        self._failures: dict[Cause, list[tuple[str, str]]] = {}
        self._skies: dict[str, Path] = {}
        self._throwless: list[str] = []
        self._entries = sorted(plan.entries, key=self._note)
        self._sources: Sources | None = current_sources(folder, self._skies)

    def rows(self) -> Iterator[_Row]:
        for number, entry in enumerate(self._entries):
            record, sky = self._folder.outcome(self._plan, entry), self._folder.sky(entry.stem)
            done = record.state == "done"
            yield _Row(
                number,
                record,
                verdict(record),
                _marks(record),
                sky.name if done else "",
                not done and sky.exists(),
                cause_of(record.reason) if record.state == "failed" else None,
                self._sources.by_field.get(entry.name, []) if done and self._sources else None,
            )

    def page(self) -> Iterator[str]:
        import jinja2

        pages = jinja2.Environment(
            loader=jinja2.PackageLoader("chopnod_dask.survey", "."),
            autoescape=True,
            trim_blocks=True,
            undefined=jinja2.StrictUndefined,
        )
        pages.policies["json.dumps_kwargs"] = {"separators": (",", ":")}
        pages.filters |= {"link": _link, "brief": lambda text: brief(for_a_survey(text))}
        pages.filters |= {"object": _object_key, "length_of": _throw_length}
        pages.tests["grave"] = is_grave
        files = resources.files("chopnod_dask.survey")
        script = "".join(
            files.joinpath(name).read_text(encoding="utf-8") for name in ("viewer.js", "report.js")
        )
        wanting = [*self._throwless, *(name for name, _ in self._failures.get(NO_THROW, ()))]
        throws, rows = throw_advice(bool(wanting) and is_listed(self._folder, wanting)), self.rows()
        return pages.get_template("report.html").generate(
            first_rows=itertools.islice(rows, _PAGE_ROWS),
            more_rows=rows,
            details=map(self._details, self.rows()),
            sheets=self._sheets(),
            page=_PAGE_ROWS,
            plan=self._plan,
            counts=dict.fromkeys(("total", "done", *VERDICTS, *_MARKS), 0) | self._counts,
            verdicts=VERDICTS,
            marks=_MARKS,
            groups=self._groups(throws),
            throws=throws,
            catalogue=self._sources and self._folder.catalogue.name,
            flags=self._sources.flags if self._sources else "",
            outdated=self._folder.outdated_catalogue.exists() and self._folder.outdated_catalogue.name,
            script=script,
            script_digest=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
            written=time.strftime("%Y-%m-%d %H:%M UTC", time.gmtime()),
            version=__version__,
        )

    def _note(self, entry: Entry) -> tuple[int, float]:
        """Count a field, and return its rank."""
        record = self._folder.outcome(self._plan, entry)
        self._counts.update({"total", record.state, verdict(record), *_marks(record)})
        if record.state == "failed":
            self._failures.setdefault(cause_of(record.reason), []).append((entry.name, record.reason))
        elif record.state == "done":
            self._skies[entry.name] = self._folder.sky(entry.stem)
        if record.throw_missing:
            self._throwless.append(entry.name)
        return rank(record)

    def _groups(self, throws: str) -> dict[Cause, _Group]:
        commonest = sorted(self._failures.items(), key=lambda each: -len(each[1]))[:_MOST_CAUSES]
        return {
            cause: _Group(
                f"cause{n}", len(failed), throws if cause == NO_THROW else cause.advice, failed[0][1]
            )
            for n, (cause, failed) in enumerate(commonest)
        }

    def _details(self, row: _Row) -> dict[str, Any]:
        """What the script needs to show a field at full size."""
        record = row.record
        sheet = (self._folder.pictures / record.sheet).relative_to(self._folder.path).as_posix()
        details: dict[str, Any] = {"panels": record.panels, "unit": record.unit}
        details["sheet"] = record.sheet and _link(sheet, "/")
        if row.sources is not None:
            most = min(_SOURCES_OF_A_FIELD, max(_SOURCES_IN_ALL // len(self._entries), 1))
            details |= {"sources": row.sources[:most], "unlisted": max(len(row.sources) - most, 0)}
        return details

    def _sheets(self) -> Iterator[tuple[int, str]]:
        """The large pictures of the most doubtful fields, by row, in base 64."""
        room = _PICTURE_BYTES
        for row in self.rows():
            with suppress(OSError):
                jpeg = (self._folder.pictures / Path(row.record.sheet).name).read_bytes()
                if (room := room - len(jpeg)) < 0:
                    return
                yield row.number, base64.b64encode(jpeg).decode()


def _marks(record: Record) -> list[str]:
    held = record.throw_missing, record.borrowed, record.older
    return [mark for mark, holds in zip(_MARKS, held, strict=True) if holds]


def _link(name: str, safe: str = "") -> str:
    return quote(name, safe=safe, errors="surrogateescape")


def _object_key(name: str) -> str:
    """Observers write `HH 288` in one band and `hh288` in another."""
    return re.sub(r"[\s_]", "", name.casefold())


def _throw_length(throw: str) -> str:
    """That of the first, in pixels, by which the column sorts."""
    match = re.match(r"(\S+),(\S+) px", throw)
    return f"{abs(complex(*map(float, match.groups()))):.2f}" if match else "0" * bool(throw)


def _write_table(file: TextIO, rows: Iterable[_Row]) -> None:
    table = csv.writer(file, lineterminator="\n")
    table.writerow(_COLUMNS)
    for row in rows:
        record, reason = row.record, for_a_survey(row.record.reason)
        table.writerow(
            [
                *map(inert, (record.field, record.state, row.output)),
                record.frames or None,
                *(record.shape or (None, None)),
                record.method,
                record.iterations,
                None if record.chi2 is None else f"{record.chi2:.4g}",
                None if record.seconds is None else f"{record.seconds:.2f}",
                *map(inert, (" | ".join(record.warnings), reason, record.throw, record.throw_from)),
                record.version if row.output else None,
                *map(inert, (record.target, record.band)),
                VERDICTS[row.verdict],
                record.echo,
                record.leftover,
            ]
        )


@contextmanager
def _text_file(path: Path) -> Iterator[TextIO]:
    with (
        replacing(path) as draft,
        draft.open("w", encoding="utf-8", errors="backslashreplace", newline="") as file,
    ):
        yield file
