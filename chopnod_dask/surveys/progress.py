"""Counting a run's fields as they end, for its caller, its log and the progress page."""

from __future__ import annotations

import logging
import time
from collections import Counter
from collections.abc import Callable, Sequence

from ..cluster.dashboard.reporter import Pace, Reporter
from .reporting.causes import NO_THROW, cause_of, in_words, throw_advice, without_folder
from .task import Failure, FieldTask

logger = logging.getLogger(__name__)

Listener = Callable[[Counter[str], str | None], None]
"""Is told the count of each state at the start and after each field, with a line about a failed field."""


class RunProgress:
    """Keeps the counts of a run, and passes on each change."""

    def __init__(
        self, title: str, counts: Counter[str], warned: set[str], reporter: Reporter, listener: Listener
    ) -> None:
        """`counts` is kept up to date. `warned` names the fields that are done with warnings."""
        self._title, self._counts, self._warned, self._listener = title, counts, warned, listener
        self.reporter, self._began, self._pace = reporter, time.monotonic(), Pace()
        self._tell()

    def count(self, task: FieldTask, failure: Failure | None) -> None:
        """Count a field that has ended."""
        name = task.field.name
        self._counts.update({"failed" if failure else "done": 1, "pending": -1})
        if failure:
            reason, cause = in_words(failure.problem, name), cause_of(failure.problem.code)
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
        counts, spent = {**self._counts, "warned": len(self._warned)}, time.monotonic() - self._began
        self.reporter.counts(self._title, counts, spent=spent, left=self._pace.left(counts["pending"]))
        self._listener(self._counts, failure)
