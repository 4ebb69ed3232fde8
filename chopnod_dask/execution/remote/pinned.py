"""Calls that must each run on the worker that holds their tiles, and the handover when it retires.

Dask's scheduler forgets a retiring worker at once, with the tasks that it was running. `delay_closing` makes
such a worker stay until its tiles are taken from it, and its calls are then made past the scheduler's queue
of tasks.
"""

from __future__ import annotations

import asyncio
import time
import uuid
from collections.abc import Callable, Sequence
from concurrent.futures import FIRST_EXCEPTION, Future, ThreadPoolExecutor, wait
from typing import Any

import dask
from dask.task_spec import Task
from distributed import Client, KilledWorker, Worker, WorkerPlugin, get_worker

from ...core.signals import raise_if_signalled
from .graphs import SECONDS_BETWEEN_CHECKS, in_background, watching_the_scheduler
from .roster import Roster, WorkerLost, WorkerRetired

HANDOVER_SECONDS = 60.0
"""The most seconds that a retiring worker stays for the sake of its tiles."""
DIRECT_THREAD = "chopnod-direct"
"""The prefix of the names of the threads that run calls outside the worker's own pool."""


def call_on_workers(
    client: Client,
    roster: Roster,
    name: str,
    calls: Sequence[tuple[Any, Callable[[], Any]]],
    check: Callable[[], None],
    *,
    follow_retiring: bool,
) -> list[Any]:
    """Make each call on the worker whose address comes with it, and return the results.

    `check` is called while we wait. It must update the roster, and may raise. A call may be made twice if
    `follow_retiring` is set; without it, a worker that retires raises `WorkerRetired`.
    """
    group = f"{name}-{uuid.uuid4().hex}"
    tasks: dict[Any, Task] = {(group, n): Task((group, n), call) for n, (_, call) in enumerate(calls)}
    with watching_the_scheduler(check):
        with dask.annotate(workers=lambda key: calls[key[1]][0], allow_other_workers=False):
            futures = client.get(tasks, list(tasks), sync=False)
        answers = [in_background(client, client.gather, future) for future in futures]
        deadlines: dict[int, float] = {}
        try:
            while True:
                for number, (worker, call) in enumerate(calls):
                    if worker in roster.threads or _has_succeeded(answers[number]):
                        continue
                    if number not in deadlines:
                        loss = roster.loss(worker)
                        if not (follow_retiring and isinstance(loss, WorkerRetired)):
                            raise loss
                        deadlines[number] = time.monotonic() + HANDOVER_SECONDS
                        answers[number] = in_background(client, _call_directly, client, worker, call)
                    elif time.monotonic() > deadlines[number]:
                        raise WorkerRetired(f"the worker at {worker} has retired, and does not answer")
                for answer in answers:
                    if answer.done():
                        answer.result()
                wait(answers, SECONDS_BETWEEN_CHECKS, FIRST_EXCEPTION)
                if all(map(_has_succeeded, answers)):
                    return [answer.result() for answer in answers]
                raise_if_signalled()
                # Also after a failure, whose real cause may be that another worker is gone.
                check()
        except KilledWorker as error:
            raise WorkerLost(f"the worker at {error.last_worker.address} is gone") from error
        finally:
            for future in futures:
                future.release()


def _has_succeeded(answer: Future[Any]) -> bool:
    return answer.done() and not answer.cancelled() and answer.exception() is None


async def _call_directly(client: Client, worker: str, call: Callable[[], Any]) -> Any:
    try:
        return (await client.run(_in_own_thread, call, workers=[worker]))[worker]
    except OSError as error:
        raise WorkerRetired(f"the worker at {worker} has retired before handing over its tiles") from error


async def _in_own_thread(call: Callable[[], Any]) -> Any:
    """Run a call beside the worker's event loop, which must go on passing halos."""
    pool = ThreadPoolExecutor(1, DIRECT_THREAD)
    try:
        return await asyncio.wrap_future(pool.submit(call))
    finally:
        pool.shutdown(wait=False)


class _Handover(WorkerPlugin):
    """Holds up a closing worker, since Dask awaits a plugin's teardown before it closes the connections."""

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
