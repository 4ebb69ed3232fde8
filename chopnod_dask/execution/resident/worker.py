"""Keeping a worker that closes in good order alive until the driver has taken its tiles."""

from __future__ import annotations

import asyncio
import time
from collections.abc import Callable

from distributed import Worker, WorkerPlugin, get_worker

from ..pinned import HANDOVER_SECONDS


class _Handover(WorkerPlugin):
    """Dask awaits a plugin's teardown before it closes the worker's connections."""

    def __init__(self, holds_tiles: Callable[[], bool]) -> None:
        self._holds_tiles = holds_tiles

    async def teardown(self, worker: Worker) -> None:
        deadline = time.monotonic() + HANDOVER_SECONDS
        while self._holds_tiles() and time.monotonic() < deadline:
            await asyncio.sleep(0.05)


def delay_closing(holds_tiles: Callable[[], bool]) -> None:
    """Make the worker that runs this task stay, when it is told to close, while it holds tiles."""
    worker = get_worker()
    # Registering it with the scheduler would wait for every worker, frozen ones too, and outlast the run.
    worker.loop.add_callback(worker.plugins.setdefault, "chopnod-handover", _Handover(holds_tiles))
