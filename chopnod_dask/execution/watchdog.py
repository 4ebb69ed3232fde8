"""Saying so when a wait grows long, from a thread that no hung call can block."""

from __future__ import annotations

import logging
import threading
import time
from collections.abc import Callable

from dask.utils import format_time

logger = logging.getLogger(__name__)


class Watchdog:
    """Within its block, logs a warning after `seconds` without a `reset`, and then ever less often."""

    def __init__(self, seconds: float, awaited: Callable[[], str]) -> None:
        """`awaited` says what is being waited for. It must not block."""
        self._seconds, self._awaited = seconds, awaited
        self._ended = threading.Event()
        self.reset()

    def reset(self) -> None:
        self._since, self._allowed = time.monotonic(), self._seconds

    def __enter__(self) -> Watchdog:
        self.reset()
        threading.Thread(target=self._watch, name="watchdog", daemon=True).start()
        return self

    def __exit__(self, *_: object) -> None:
        self._ended.set()

    def _watch(self) -> None:
        while not self._ended.wait(self._seconds / 4):
            waited = time.monotonic() - self._since
            if waited >= self._allowed:
                self._allowed *= 2
                logger.warning("still waiting, after %s, for %s", format_time(round(waited)), self._awaited())
