"""The summary table and the HTML report of a survey, with the fields that need a look first."""

from __future__ import annotations

import csv
import re
import time
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TextIO
from urllib.parse import quote

from ..files.atomic import replacing
from ..version import __version__
from .folder import Entry, Plan, Record, SurveyFolder

_COLUMNS = (
    *("field", "state", "output", "frames", "rows", "columns"),
    *("method", "iterations", "chi2", "seconds", "warnings", "reason"),
)


def write_reports(folder: SurveyFolder, plan: Plan) -> None:
    # Records are read anew for each file, so that thousands of thumbnails are never in memory together.
    counts: Counter[str] = Counter()

    def rank(entry: Entry) -> tuple[int, bool, float]:
        record = folder.outcome(plan, entry)
        counts.update({record.state: 1, "warned": int(bool(record.warnings))})
        return ("failed", "pending", "done").index(record.state), not record.warnings, -(record.chi2 or 0)

    entries = sorted(plan.entries, key=rank)

    def rows() -> Iterator[tuple[Record, str]]:
        for entry in entries:
            record = folder.outcome(plan, entry)
            yield record, folder.sky(entry.stem).name if record.state == "done" else ""

    with _text_file(folder.table) as file:
        _write_table(file, rows())
    with _text_file(folder.report) as file:
        _write_page(file, rows(), plan.source, counts)


def _write_table(file: TextIO, rows: Iterable[tuple[Record, str]]) -> None:
    table = csv.writer(file, lineterminator="\n")
    table.writerow(_COLUMNS)
    for record, output in rows:
        table.writerow(
            [
                *map(_inert, (record.field, record.state, output)),
                record.frames or None,
                *(record.shape or (None, None)),
                record.method,
                record.iterations,
                None if record.chi2 is None else f"{record.chi2:.4g}",
                None if record.seconds is None else f"{record.seconds:.2f}",
                *map(_inert, (" | ".join(record.warnings), record.reason)),
            ]
        )


def _inert(text: str) -> str:
    """One line in which no spreadsheet finds a formula, not even one that splits at semicolons."""
    line = re.sub(r"[\x00-\x1f\x7f]", " ", text)
    return re.sub(r"""(^|;)(?=[\s"]*[=+\-@])""", r"\1'", line)


def _write_page(file: TextIO, rows: Iterable[tuple[Record, str]], source: str, counts: Counter[str]) -> None:
    import jinja2

    pages = jinja2.Environment(
        loader=jinja2.PackageLoader("chopnod_dask.survey", "."),
        autoescape=True,
        trim_blocks=True,
        undefined=jinja2.StrictUndefined,
    )
    pages.filters["link"] = lambda name: quote(name, safe="")
    written = time.strftime("%Y-%m-%d %H:%M UTC", time.gmtime())
    file.writelines(
        pages.get_template("report.html").generate(
            rows=rows, source=source, counts=counts, written=written, version=__version__
        )
    )


@contextmanager
def _text_file(path: Path) -> Iterator[TextIO]:
    with (
        replacing(path) as draft,
        draft.open("w", encoding="utf-8", errors="backslashreplace", newline="") as file,
    ):
        yield file
