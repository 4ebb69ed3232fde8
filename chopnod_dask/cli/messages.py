"""What the command says on standard error: problems, the log and the notice of compilation."""

from __future__ import annotations

import logging
import sys
from contextlib import AbstractContextManager

from ..core.log import COMPILING, PlainFormatter, logging_to, printable
from ..core.problems import Gravity, Problem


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
