"""Telling how a run goes on: to its caller, to the progress page, and to the log in the survey's folder."""

from __future__ import annotations

import logging
import time
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from ..cluster.dashboard.reporter import Pace, Reporter
from ..core.errors import ChopNodError, writing
from ..core.log import PlainFormatter, logging_to
from .reporting.causes import NO_THROW, cause_of, in_words, throw_advice, without_folder
from .task import Failure, FieldTask

logger = logging.getLogger(__name__)

Listener = Callable[[Counter[str], str | None], None]
"""A callback that gets the count of each state, at first and after each field, and any failure in words."""


class RunProgress:
    """The counts of a run's fields, whose every change is passed on."""

    def __init__(
        self, title: str, counts: Counter[str], warned: set[str], reporter: Reporter, listener: Listener
    ) -> None:
        """Start from `counts`, which is kept up to date, and the names of the fields `warned` of so far."""
        self._title = title
        self._counts = counts
        self._warned = warned
        self._listener = listener
        self.reporter = reporter
        self._began = time.monotonic()
        self._pace = Pace()
        self._tell()

    def count(self, task: FieldTask, failure: Failure | None) -> None:
        """Count a field that has ended."""
        name = task.field.name
        self._counts.update({"failed" if failure else "done": 1, "pending": -1})
        if failure:
            reason = in_words(failure.problem, name)
            cause = cause_of(failure.problem.code)
            logger.info("%s failed: %s", name, f"{reason}\n{failure.traceback}".rstrip())
            advice = f"When the run has ended: {throw_advice(True)}" if cause == NO_THROW else cause.advice
            self.reporter.failed(name, in_words(without_folder(failure.problem), name), cause.title, advice)
            self._tell(f"{name} failed: {reason}")
            return
        logger.info("%s done", name)
        record = task.folder.read(task.field.stem)
        warnings = record.warnings if record else []
        if warnings:
            self._warned.add(name)
        self.reporter.done(name, [in_words(without_folder(warning), name) for warning in warnings])
        self._tell()

    def reopen(self, tasks: Sequence[FieldTask]) -> None:
        """Count finished fields as pending, since they are to be made again."""
        self._counts.update(done=-len(tasks), pending=len(tasks))
        self._warned -= {task.field.name for task in tasks}

    def _tell(self, failure: str | None = None) -> None:
        counts = {**self._counts, "warned": len(self._warned)}
        spent = time.monotonic() - self._began
        self.reporter.counts(self._title, counts, spent=spent, left=self._pace.left(counts["pending"]))
        self._listener(self._counts, failure)


@contextmanager
def logged_in(path: Path) -> Iterator[None]:
    """Add the package's log to a file during the block, with any exception that ends the block."""
    with writing(path):
        handler = _LogFile(path, encoding="utf-8")
    handler.setLevel(logging.INFO)
    handler.setFormatter(PlainFormatter("%(asctime)s %(levelname)s %(message)s", "%Y-%m-%dT%H:%M:%S%z"))
    with logging_to(handler):
        try:
            yield
        except BaseException as error:
            # The caller reports the error, so at a higher level the terminal would show it twice.
            expected = isinstance(error, ChopNodError) or not isinstance(error, Exception)
            logger.info("stopped by %s: %s", type(error).__name__, error, exc_info=not expected)
            raise


class _LogFile(logging.FileHandler):
    def handleError(self, record: logging.LogRecord) -> None:
        """Stay silent, since the fields that meet a full disk report it, and each line would repeat it."""
