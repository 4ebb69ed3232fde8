"""Counting a run's fields as they end, for its caller, its log and the progress page."""

from __future__ import annotations

import logging
import time
from collections import Counter
from collections.abc import Callable, Sequence

from ..cluster.monitor import Pace, Reporter
from .assignment import Assignment, Failure
from .causes import NO_THROW, brief, cause_of, throw_advice

logger = logging.getLogger(__name__)

Listener = Callable[[Counter[str], str | None], None]
"""Told the count of each state at the start and after each field, with a line about it if it failed."""


class Tally:
    def __init__(
        self, title: str, counts: Counter[str], warned: set[str], reporter: Reporter, listener: Listener
    ) -> None:
        """`counts` is kept up to date. `warned` names the fields that are done with warnings."""
        self._title, self._counts, self._warned, self._listener = title, counts, warned, listener
        self.reporter, self._began, self._pace = reporter, time.monotonic(), Pace()
        self._tell()

    def count(self, assignment: Assignment, failure: Failure | None) -> None:
        name = assignment.field.name
        self._counts.update({"failed" if failure else "done": 1, "pending": -1})
        if failure:
            logger.info("%s failed: %s", name, f"{failure.reason}\n{failure.traceback}".rstrip())
            cause = cause_of(failure.reason)
            advice = f"When the run has ended: {throw_advice(True)}" if cause == NO_THROW else cause.advice
            self.reporter.failed(name, brief(failure.reason), cause.title, advice)
        else:
            logger.info("%s done", name)
            record = assignment.folder.read(assignment.field.stem)
            if warnings := [*map(brief, record.warnings if record else ())]:
                self._warned.add(name)
            self.reporter.done(name, warnings)
        self._tell(f"{name} failed: {failure.reason}" if failure else None)

    def reopen(self, assignments: Sequence[Assignment]) -> None:
        """Fields that were counted as done are to be made again."""
        self._counts.update(done=-len(assignments), pending=len(assignments))
        self._warned -= {each.field.name for each in assignments}

    def _tell(self, failure: str | None = None) -> None:
        counts, spent = {**self._counts, "warned": len(self._warned)}, time.monotonic() - self._began
        self.reporter.counts(self._title, counts, spent=spent, left=self._pace.left(counts["pending"]))
        self._listener(self._counts, failure)
