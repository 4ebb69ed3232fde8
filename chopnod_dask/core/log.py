"""What reaches the terminal and the log: the package's own messages, and not its libraries' warnings.

Modules only write to `logging.getLogger(__name__)`.
"""

from __future__ import annotations

import logging
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress

PACKAGE = "chopnod_dask"
COMPILING = f"{PACKAGE}.compiling"
"""The logger that is told of each kernel that has to be compiled."""


@contextmanager
def logging_to(handler: logging.Handler, name: str = PACKAGE) -> Iterator[None]:
    """Send the handler all that reaches its level, and close it when the block ends."""
    logger = logging.getLogger(name)
    level = logger.level
    logger.setLevel(min(handler.level, logger.getEffectiveLevel()))
    logger.addHandler(handler)
    try:
        yield
    finally:
        logger.removeHandler(handler)
        logger.setLevel(level)
        with suppress(OSError):
            handler.close()


class PlainFormatter(logging.Formatter):
    """A formatter that escapes control characters other than line feeds."""

    def format(self, record: logging.LogRecord) -> str:
        return "\n".join(map(printable, super().format(record).split("\n")))


def printable(text: str) -> str:
    """Return a text with its control characters escaped, so that no name in it can steer the terminal."""
    return "".join(letter if letter.isprintable() else ascii(letter)[1:-1] for letter in text)


# The warning filters are global, and so is the header parser of WCSLIB.
_QUIET_LOCK = threading.RLock()


@contextmanager
def quietly() -> Iterator[None]:
    """Silence all warnings within the block, as around Astropy's parsers. Threads enter it one at a time."""
    with _QUIET_LOCK, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        yield
