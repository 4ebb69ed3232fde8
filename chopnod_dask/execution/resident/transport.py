"""Sending halos from one Dask worker to another, over their own connections and past the scheduler."""

from __future__ import annotations

import asyncio
import math
import threading
import weakref
from concurrent.futures import Future
from functools import partial
from typing import Any

import numpy as np
from distributed import Worker, secede
from distributed.protocol import to_serialize

from ...core.frame import Array
from ..remote.pinned import DIRECT_THREAD
from ..remote.roster import WorkerLost, WorkerSilent, WorkerUnreachable

_HANDLER = "chopnod_halos"
"""The name of the handler that we add to each worker for halos."""
_SECONDS_IN_SLOT = 0.25
"""Seconds after which a task that waits gives up its slot, lest it wait for one that waits for that slot."""
_LONGEST_WAIT = 1800.0
"""The most seconds that a task waits for one message."""

Borders = dict[tuple[int, int], list[Array]]
"""The parts of each map that one tile has and another needs, by the numbers of the two tiles."""
MessageLayout = list[tuple[int, int, list[tuple[int, int]]]]
"""The sending tile, receiving tile and shapes of each border. A message holds their pixels end to end."""

_transports: weakref.WeakValueDictionary[tuple[str, str], HaloTransport] = weakref.WeakValueDictionary()


class HaloTransport:
    """Sends and receives the halos of one worker's tiles under `token`.

    Every worker must have its transport before any sends. All workers number their messages alike.
    """

    def __init__(self, worker: Worker, token: str) -> None:
        self._worker = worker
        self._token = token
        self._messages: dict[tuple[str, int], tuple[MessageLayout, Array]] = {}
        self._changed = threading.Condition()
        self._loss: WorkerLost | None = None
        worker.handlers[_HANDLER] = _deliver
        _transports[token, worker.address] = self

    def send(self, worker: str, number: int, borders: Borders) -> None:
        """Copy the borders, and start sending them to this worker."""
        layout = [(*pair, [view.shape for view in views]) for pair, views in borders.items()]
        views = [view for views in borders.values() for view in views]
        pixels = np.empty(sum(view.size for view in views), views[0].dtype if views else float)
        for target, view in zip(_split(pixels, [view.shape for view in views]), views, strict=True):
            target[...] = view
        message = {"token": self._token, "to": worker, "sender": self._worker.address, "number": number}
        call = self._call(worker, layout=layout, pixels=to_serialize(pixels), **message)
        loop: Any = self._worker.loop
        sending = asyncio.run_coroutine_threadsafe(call, loop.asyncio_loop)
        sending.add_done_callback(partial(self._note_failure, worker))

    def receive(self, worker: str, number: int) -> Borders:
        """Wait for a message from this worker, and return its borders. Call it in the task's own thread."""
        if not self._wait((worker, number), _SECONDS_IN_SLOT):
            _leave_slot()
            if not self._wait((worker, number), _LONGEST_WAIT):
                raise WorkerSilent(f"the worker at {worker} sends no halos")
        if self._loss:
            raise self._loss
        layout, pixels = self._messages.pop((worker, number))
        parts = iter(_split(pixels, [shape for *_, shapes in layout for shape in shapes]))
        return {(owner, reader): [next(parts) for _ in shapes] for owner, reader, shapes in layout}

    def put(self, key: tuple[str, int], layout: MessageLayout, pixels: Array) -> None:
        with self._changed:
            self._messages[key] = layout, pixels
            self._changed.notify_all()

    def fail(self, reason: WorkerLost) -> None:
        """Make every `receive`, now and later, raise this reason."""
        with self._changed:
            self._loss = self._loss or reason
            self._changed.notify_all()

    async def _call(self, worker: str, **message: Any) -> None:
        try:
            await getattr(self._worker.rpc(worker), _HANDLER)(**message)
        except OSError:
            # Dask cuts the connections to a worker that retires, although that one still takes halos.
            if not self._loss:
                await getattr(self._worker.rpc(worker), _HANDLER)(**message)

    def _note_failure(self, worker: str, sent: Future[None]) -> None:
        if sent.cancelled() or sent.exception():
            self.fail(WorkerUnreachable(self._worker.address, worker))

    def _wait(self, key: tuple[str, int], seconds: float) -> bool:
        with self._changed:
            return bool(self._changed.wait_for(lambda: self._loss or key in self._messages, seconds))


def _deliver(token: str, to: str, sender: str, number: int, layout: MessageLayout, pixels: Array) -> None:
    # Without a transport, the driver has given these tiles up and will tell the sender too.
    transport = _transports.get((token, to))
    if transport:
        transport.put((sender, number), layout, pixels)


_seceded = threading.local()


def _leave_slot() -> None:
    """Free this thread's slot for other tasks. It is done only once, since the thread then has no pool."""
    has_slot = not threading.current_thread().name.startswith(DIRECT_THREAD)
    if has_slot and not getattr(_seceded, "done", False):
        _seceded.done = True
        secede()


def _split(pixels: Array, shapes: list[tuple[int, ...]]) -> list[Array]:
    """Return views of consecutive parts of `pixels`, with these shapes."""
    parts = []
    start = 0
    for shape in shapes:
        parts.append(pixels[start : start + math.prod(shape)].reshape(shape))
        start += parts[-1].size
    return parts
