"""What the command tells the user: its results, problems, the log, and how far the work has come."""

from __future__ import annotations

import logging
import sys
import time
from contextlib import AbstractContextManager
from typing import Any

from ..core.log import COMPILING, PlainFormatter, logging_to, printable
from ..core.problems import Gravity, Problem

_SECONDS_BETWEEN_LOG_LINES = 60


def say(*lines: str) -> None:
    """Print lines on standard output, with any control characters in the user's names escaped."""
    print(*map(printable, lines), sep="\n", flush=True)


def print_problem(problem: Problem) -> None:
    """Print a warning or a note."""
    kind = "note" if problem.gravity is Gravity.NOTE else "warning"
    print(printable(f"{kind}: {problem}"), file=sys.stderr)


def console_log(*, verbose: bool) -> AbstractContextManager[None]:
    """Return a context that logs warnings, or if `verbose` is set each step with its time."""
    handler = logging.StreamHandler(sys.stderr)
    handler.setLevel(logging.INFO if verbose else logging.WARNING)
    layout = "%(asctime)s %(message)s" if verbose else "chopnod: warning: %(message)s"
    handler.setFormatter(PlainFormatter(layout, "%H:%M:%S"))
    return logging_to(handler)


def compilation_notice() -> AbstractContextManager[None]:
    """Return a context that prints one line when a kernel is first compiled, here or on our own workers."""
    return logging_to(_Notice(logging.INFO), COMPILING)


class _Notice(logging.Handler):
    given = False

    def emit(self, record: logging.LogRecord) -> None:
        if not self.given:
            self.given = True
            print(
                "chopnod: compiling for this processor; later runs start sooner", file=sys.stderr, flush=True
            )


class ProgressBar:
    """A bar for each stage of the work on a terminal, or else a line now and then in a log."""

    def __init__(self, unit: str, *, quiet_seconds: float = _SECONDS_BETWEEN_LOG_LINES) -> None:
        """Show nothing yet. A log gets its first line after `quiet_seconds`."""
        self._unit = unit
        self._due = time.monotonic() + quiet_seconds
        self._bar: Any = None

    def show(self, stage: str, done: int, total: int | None, line: str = "") -> None:
        """Show how far a stage has come, or only its name if its `total` is unknown. `line` is for a log."""
        if sys.stderr.isatty():
            self._move(stage, done, total)
        elif line and time.monotonic() >= self._due:
            print(line, file=sys.stderr, flush=True)
            self._due = time.monotonic() + _SECONDS_BETWEEN_LOG_LINES

    def _move(self, stage: str, done: int, total: int | None) -> None:
        from tqdm import tqdm

        if self._bar is None or self._bar.total != total or done < self._bar.n:
            self.close()
            layout = "{desc}" if total is None else None
            self._bar = tqdm(
                desc=stage,
                total=total,
                initial=done,
                unit=self._unit,
                bar_format=layout,
                leave=False,
                dynamic_ncols=True,
            )
        self._bar.update(done - self._bar.n)
        if done == total:
            self.close()

    def tell(self, line: str) -> None:
        """Print a line on standard error, above any bar."""
        write = print if self._bar is None else self._bar.write
        write(printable(line), file=sys.stderr)

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
            self._bar = None
