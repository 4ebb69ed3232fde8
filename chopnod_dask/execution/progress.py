"""What a running reconstruction tells whoever watches it."""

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
