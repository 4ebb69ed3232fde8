"""Dask's own log, which we keep off the terminal because we report its failures ourselves."""

from __future__ import annotations

import logging
from collections.abc import Iterator
from contextlib import contextmanager

import dask.config

logger = logging.getLogger(__name__)

_LOGGERS = {"distributed", "dask_jobqueue", "bokeh", "tornado", "asyncio"}
"""The names of the top loggers of Dask and of the libraries that it runs on."""


@contextmanager
def dask_log_diverted() -> Iterator[None]:
    """Make Dask's warnings details of our log in the block, unless the user has set up Dask's logging."""
    loggers = _dask_loggers()
    before = [(each.handlers, each.propagate) for each in loggers]
    divert_dask_log()
    try:
        yield
    finally:
        for each, state in zip(loggers, before, strict=True):
            each.handlers, each.propagate = state


def divert_dask_log() -> None:
    """Make Dask's warnings details of our log for the rest of this process's life."""
    for each in _dask_loggers():
        each.handlers = [_Diversion(logging.WARNING)]
        each.propagate = False


def _dask_loggers() -> list[logging.Logger]:
    import distributed  # noqa: F401  It gives its loggers their handlers when imported.

    if dask.config.get("logging", None) or dask.config.get("distributed.logging", None):
        return []
    below = [name for name in logging.root.manager.loggerDict if name.partition(".")[0] in _LOGGERS]
    # Dask cuts some of the lower ones off from their parents.
    return [
        each
        for each in map(logging.getLogger, {*_LOGGERS, *below})
        if each.name in _LOGGERS or not each.propagate
    ]


class _Diversion(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        logger.info("%s: %s", record.name, record.getMessage(), exc_info=record.exc_info)
