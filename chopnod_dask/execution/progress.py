"""Telling how far a reconstruction has come, and saying so when a wait grows long."""

from __future__ import annotations

import logging
import threading
import time
from collections.abc import Callable
from typing import NamedTuple

from dask.utils import format_time


class Progress(NamedTuple):
    """How far a reconstruction has come. The `progress` callback gets one every few seconds.

    Attributes
    ----------
    done : int
        Iterations finished, those of the noise realisations for `errors` included.
    total : int
        Iterations in all.
    history : tuple of float
        The misfit before each iteration so far.

    Examples
    --------
    >>> import numpy as np
    >>> from chopnod_dask import reconstruct, simulate
    >>> frames, seen = simulate(np.pad([[100.0]], 30), (9, 0)).frames, []
    >>> result = reconstruct(frames, (9, 0), method="cg", iterations=10, progress=seen.append)
    >>> seen[-1].done, seen[-1].total
    (10, 10)
    """

    done: int
    total: int
    history: tuple[float, ...]


Watcher = Callable[[Progress], None]
"""A callback that is told the progress of a reconstruction."""


logger = logging.getLogger(__name__)


class Watchdog:
    """Logs a warning after `seconds` in its block without a `reset`, and then ever less often.

    It has a thread of its own, which no hung call can block.
    """

    def __init__(self, seconds: float, awaited: Callable[[], str]) -> None:
        """Make a watchdog. `awaited` returns words for what is being waited for, and must not block."""
        self._seconds = seconds
        self._awaited = awaited
        self._ended = threading.Event()
        self.reset()

    def reset(self) -> None:
        self._since = time.monotonic()
        self._allowed = self._seconds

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
