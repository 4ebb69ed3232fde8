"""The summary table and the HTML report of a survey, with the fields that need a look first."""

from __future__ import annotations

import base64
import csv
import hashlib
import itertools
import re
import time
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from importlib import resources
from pathlib import Path
from typing import NamedTuple, TextIO
from urllib.parse import quote

from ..files.atomic import replacing
from ..files.table import inert
from ..version import __version__
from .causes import Cause, cause_of
from .folder import Entry, Plan, Record, SurveyFolder

_COLUMNS = (
    *("field", "state", "output", "frames", "rows", "columns"),
    *("method", "iterations", "chi2", "seconds", "warnings", "reason"),
    *("throw", "throw_from", "version"),
)
_KINDS = {
    "done": "done",
    "warned": "done with warnings",
    "older": "done by an older release",
    "failed": "failed",
    "pending": "pending",
}
_PAGE_ROWS = 100
_MOST_CAUSES = 12


class _Row(NamedTuple):
    record: Record
    output: str
    cause: Cause | None


class _Group(NamedTuple):
    """The failures of one cause."""

    label: str
    size: int
    example: str


def write_reports(folder: SurveyFolder, plan: Plan) -> dict[str, Cause]:
    """Returns why each field failed that did, by its stem."""
    # Records are read anew for each file, so that thousands of thumbnails are never in memory together.
    counts: Counter[str] = Counter()
    causes: dict[str, Cause] = {}
    examples: dict[Cause, str] = {}

    def rank(entry: Entry) -> tuple[int, bool, float]:
        record = folder.outcome(plan, entry)
        counts.update({"total": 1, record.state: 1, "warned": bool(record.warnings), "older": record.older})
        if record.state == "failed":
            causes[entry.stem] = cause_of(record.reason)
            examples.setdefault(causes[entry.stem], record.reason)
        return ("failed", "pending", "done").index(record.state), not record.warnings, -(record.chi2 or 0)

    entries = sorted(plan.entries, key=rank)
    commonest = enumerate(Counter(causes.values()).most_common(_MOST_CAUSES))
    groups = {cause: _Group(f"cause{n}", size, examples[cause]) for n, (cause, size) in commonest}

    def rows() -> Iterator[_Row]:
        for entry in entries:
            record = folder.outcome(plan, entry)
            output = folder.sky(entry.stem).name if record.state == "done" else ""
            yield _Row(record, output, causes.get(entry.stem))

    with _text_file(folder.table) as file:
        _write_table(file, rows())
    with _text_file(folder.report) as file:
        _write_page(file, rows(), plan.source, counts, groups)
    return causes


def _write_table(file: TextIO, rows: Iterable[_Row]) -> None:
    table = csv.writer(file, lineterminator="\n")
    table.writerow(_COLUMNS)
    for record, output, _ in rows:
        table.writerow(
            [
                *map(inert, (record.field, record.state, output)),
                record.frames or None,
                *(record.shape or (None, None)),
                record.method,
                record.iterations,
                None if record.chi2 is None else f"{record.chi2:.4g}",
                None if record.seconds is None else f"{record.seconds:.2f}",
                *map(inert, (" | ".join(record.warnings), record.reason, record.throw, record.throw_from)),
                record.version if output else None,
            ]
        )


def _write_page(
    file: TextIO, rows: Iterator[_Row], source: str, counts: Counter[str], groups: dict[Cause, _Group]
) -> None:
    import jinja2

    pages = jinja2.Environment(
        loader=jinja2.PackageLoader("chopnod_dask.survey", "."),
        autoescape=True,
        trim_blocks=True,
        undefined=jinja2.StrictUndefined,
    )
    pages.filters["link"] = lambda name: quote(name, safe="")
    # Messages begin with a file's whole path, of which its name is enough here.
    pages.filters["brief"] = lambda message: re.sub(r"^/[^:]*/", "", message)
    script = resources.files("chopnod_dask.survey").joinpath("report.js").read_text(encoding="utf-8")
    file.writelines(
        pages.get_template("report.html").generate(
            first_rows=itertools.islice(rows, _PAGE_ROWS),
            more_rows=rows,
            page=_PAGE_ROWS,
            source=source,
            counts=dict.fromkeys(("total", *_KINDS), 0) | {kind: int(n) for kind, n in counts.items()},
            kinds=_KINDS,
            groups=groups,
            script=script,
            script_digest=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
            written=time.strftime("%Y-%m-%d %H:%M UTC", time.gmtime()),
            version=__version__,
        )
    )


@contextmanager
def _text_file(path: Path) -> Iterator[TextIO]:
    with (
        replacing(path) as draft,
        draft.open("w", encoding="utf-8", errors="backslashreplace", newline="") as file,
    ):
        yield file
