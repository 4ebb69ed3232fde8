"""Running one graph on a cluster whose workers come and go."""

from __future__ import annotations

import asyncio
import logging
import uuid
from collections.abc import Awaitable, Callable, Collection, Iterator, Mapping, Sequence
from concurrent.futures import CancelledError, Future, wait
from contextlib import contextmanager, nullcontext, suppress
from typing import Any

import dask
from dask.task_spec import Task
from distributed import Client, KilledWorker, Worker
from distributed.comm import CommClosedError

from ...core.signals import raise_if_signalled
from .roster import Roster, WorkerLost, scheduler_lost

logger = logging.getLogger(__name__)

Key = tuple[str, int]
"""The key of a task: the name of its group, which no other graph has, and its number."""

SECONDS_BETWEEN_CHECKS = 0.5
"""The seconds between two looks at the signals and the workers, while we wait for a result."""
_SECONDS_TO_DRAIN = 3.0
"""The most seconds that we wait for the running tasks of a graph that has been given up."""


def compute_on_cluster(
    client: Client,
    roster: Roster,
    tasks: Mapping[Key, Any],
    homes: Mapping[Key, int],
    keys: Sequence[Key],
    check: Callable[[], None],
) -> list[Any]:
    """Return the results of `keys`.

    `check` is called while the cluster keeps us waiting. It must update the roster, and may raise.
    """
    with watching_the_scheduler(check):
        while True:
            try:
                results = _attempt(client, roster, tasks, homes, keys, check)
            except KilledWorker as error:
                raise WorkerLost().as_error() from error
            if results is not None:
                return results
            logger.info("the workers of %d tasks are gone; sending those to the present ones", len(tasks))
            # The scheduler may still know the old keys, and would keep their places.
            token = uuid.uuid4().hex
            new: dict[Any, Any] = {key: (f"{key[0].rpartition('-')[0]}-{token}", key[1]) for key in tasks}
            tasks = {new[key]: _renamed(task, new) for key, task in tasks.items()}
            homes = {new[key]: home for key, home in homes.items()}
            keys = [new[key] for key in keys]


@contextmanager
def watching_the_scheduler(check: Callable[[], None]) -> Iterator[None]:
    """Report the loss of the scheduler as a `RunError`, unless `check` knows a better reason."""
    try:
        yield
    except (CancelledError, CommClosedError) as error:
        check()
        raise scheduler_lost() from error


def in_background(
    client: Client, function: Callable[..., Awaitable[Any]], *arguments: Any, **details: Any
) -> Future[Any]:
    """Start a call in the client's event loop, where the client's methods return awaitables."""

    async def call() -> Any:
        return await function(*arguments, **details)

    loop: Any = client.loop
    return asyncio.run_coroutine_threadsafe(call(), loop.asyncio_loop)


def _renamed(task: Task, new: dict[Any, Any]) -> Task:
    return task.substitute({key: new[key] for key in task.dependencies}, key=new[task.key])


def _attempt(
    client: Client,
    roster: Roster,
    tasks: Mapping[Key, Any],
    homes: Mapping[Key, int],
    keys: Sequence[Key],
    check: Callable[[], None],
) -> list[Any] | None:
    """Return the results, or None if the tasks wait for workers that are gone or have fallen silent."""
    roster.update()
    silent = roster.silent
    groups = {group for group, _ in tasks}
    # The scheduler still counts on silent workers, so it must not choose while there are any.
    places = _places(roster.threads, tasks, homes) if homes or silent else {}
    with dask.annotate(workers=places.get, allow_other_workers=not silent) if places else nullcontext():
        futures = client.get(tasks, list(keys), sync=False)
    # Unlike `wait` and then `gather`, this can be watched to its end: a worker may die between the two.
    gathering = in_background(client, client.gather, futures)
    results = None
    try:
        while not wait([gathering], SECONDS_BETWEEN_CHECKS).done:
            raise_if_signalled()
            check()
            if roster.silent - silent or _stranded(client, groups, set(places.values())):
                return None
            # With none but silent workers the scheduler chose among those, and would not take the tasks back.
            if silent and not places and roster.threads:
                return None
        results = list(gathering.result())
        return results
    finally:
        # This ends the gathering too. Cancelling that would leave asyncio to complain of its subtasks.
        for future in futures:
            future.release()
        if results is None:
            # Else tasks that are under way would write to scratch after the caller has removed it.
            with suppress(Exception):
                client.run(_drain, groups, on_error="ignore", callback_timeout=_SECONDS_TO_DRAIN)


def _places(threads: Mapping[str, int], tasks: Mapping[Key, Any], homes: Mapping[Key, int]) -> dict[Any, str]:
    """Return the worker that each task prefers.

    Dask would send tasks after their inputs, which here are only names, and so crowd one worker. A worker
    that keeps its tiles also keeps their files in its cache.
    """
    if not threads:
        return {}
    slots = [
        worker for n in range(max(threads.values())) for worker in sorted(threads) if n < threads[worker]
    ]
    return {key: slots[homes.get(key, number) % len(slots)] for number, key in enumerate(tasks)}


def _stranded(client: Client, groups: Collection[str], places: set[str]) -> bool:
    """Return whether our tasks wait for workers that are gone.

    A task that once found no worker at all is offered only to the worker that it prefers, ever after.
    """
    busy = client.processing()
    if not busy or places <= busy.keys():
        return False
    return not any(_is_among(key, groups) for keys in busy.values() for key in keys)


def _is_among(key: object, groups: Collection[str]) -> bool:
    return isinstance(key, tuple) and key[0] in groups


async def _drain(groups: Collection[str], dask_worker: Worker) -> None:
    """Return when this worker runs no task of these groups."""
    while True:
        await asyncio.sleep(0.05)
        if not any(_is_among(task.key, groups) for task in dask_worker.state.executing):
            return
