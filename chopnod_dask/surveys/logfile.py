"""The log in a survey's folder, to which each run adds."""

from __future__ import annotations

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from ..core.errors import ChopNodError, writing
from ..core.log import PlainFormatter, logging_to

logger = logging.getLogger(__name__)


@contextmanager
def logged_in(path: Path) -> Iterator[None]:
    """Keep the package's log in a file, with whatever ends the block."""
    with writing(path):
        handler = _LogFile(path, encoding="utf-8")
    handler.setLevel(logging.INFO)
    handler.setFormatter(PlainFormatter("%(asctime)s %(levelname)s %(message)s", "%Y-%m-%dT%H:%M:%S%z"))
    with logging_to(handler):
        try:
            yield
        except BaseException as error:
            # Not as an error: the caller reports it, and the terminal would show it twice.
            expected = isinstance(error, ChopNodError) or not isinstance(error, Exception)
            logger.info("stopped by %s: %s", type(error).__name__, error, exc_info=not expected)
            raise


class _LogFile(logging.FileHandler):
    def handleError(self, record: logging.LogRecord) -> None:
        """A full disk is reported by the fields that meet it, and needs no traceback for each line here."""
