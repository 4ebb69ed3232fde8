"""The log on standard error."""

from __future__ import annotations

import logging
import sys
from contextlib import AbstractContextManager

from ..core.log import COMPILING, PlainFormatter, logging_to


def console_log(*, verbose: bool) -> AbstractContextManager[None]:
    """Warnings; or, if `verbose`, each step with its time."""
    handler = logging.StreamHandler(sys.stderr)
    handler.setLevel(logging.INFO if verbose else logging.WARNING)
    layout = "%(asctime)s %(message)s" if verbose else "chopnod: warning: %(message)s"
    handler.setFormatter(PlainFormatter(layout, "%H:%M:%S"))
    return logging_to(handler)


def compilation_notice() -> AbstractContextManager[None]:
    """One line, when the first kernel has to be compiled here or on a worker that we started."""
    return logging_to(_Notice(logging.INFO), COMPILING)


class _Notice(logging.Handler):
    given = False

    def emit(self, record: logging.LogRecord) -> None:
        if not self.given:
            self.given = True
            print(
                "chopnod: compiling for this processor; later runs start sooner", file=sys.stderr, flush=True
            )
