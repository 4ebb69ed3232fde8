"""Running one graph on a cluster whose workers come and go."""

from __future__ import annotations

import asyncio
import logging
import uuid
from collections.abc import Callable, Collection, Mapping, Sequence
from concurrent.futures import CancelledError, wait
from contextlib import nullcontext, suppress
from typing import Any

import dask
from dask.task_spec import Task
from distributed import Client, Future, KilledWorker, Worker
from distributed.comm import CommClosedError

from ..core.errors import RunError
from ..core.signals import raise_if_signalled
from .runner import WORKERS_DIE, WorkerLost

logger = logging.getLogger(__name__)

Key = tuple[str, int]
"""The name of a group of tasks, which no other graph has, and the task's number."""

_SECONDS_BETWEEN_CHECKS = 2.0
_SECONDS_TO_DRAIN = 3.0


def compute_on_cluster(
    client: Client,
    tasks: Mapping[Key, Any],
    homes: Mapping[Key, int | str],
    keys: Sequence[Key],
    check: Callable[[], None],
) -> list[Any]:
    """The results of `keys`. `check` is called while the cluster keeps us waiting, and may raise."""
    try:
        while (results := _attempt(client, tasks, homes, keys, check)) is None:
            logger.info("the workers of %d tasks are gone; sending those to the present ones", len(tasks))
            # The scheduler may still know the old keys, and would keep their places.
            token = uuid.uuid4().hex
            new: dict[Any, Any] = {key: (f"{key[0].rpartition('-')[0]}-{token}", key[1]) for key in tasks}
            tasks = {new[key]: _renamed(task, new) for key, task in tasks.items()}
            homes, keys = {new[key]: home for key, home in homes.items()}, [new[key] for key in keys]
        return results
    except KilledWorker as error:
        raise RunError(WORKERS_DIE, code="workers-die") from error
    except (CancelledError, CommClosedError) as error:
        check()
        raise RunError(
            "the connection to the Dask scheduler was lost", code="scheduler-unreachable"
        ) from error


def _renamed(task: Task, new: dict[Any, Any]) -> Task:
    return task.substitute({key: new[key] for key in task.dependencies}, key=new[task.key])


def _attempt(
    client: Client,
    tasks: Mapping[Key, Any],
    homes: Mapping[Key, int | str],
    keys: Sequence[Key],
    check: Callable[[], None],
) -> list[Any] | None:
    """None if the tasks are stranded."""
    places, groups = _places(client, tasks, homes), {group for group, _ in tasks}
    pinned = {home for home in homes.values() if isinstance(home, str)}
    with dask.annotate(workers=places.get, allow_other_workers=not pinned) if places else nullcontext():
        futures: list[Future] = client.get(tasks, list(keys), sync=False)
    loop: Any = client.loop
    # Unlike `wait` and then `gather`, this can be watched to its end: a worker may die between the two.
    gathering = asyncio.run_coroutine_threadsafe(_gather(client, futures), loop.asyncio_loop)
    results = None
    try:
        while not wait([gathering], _SECONDS_BETWEEN_CHECKS).done:
            raise_if_signalled()
            check()
            if pinned and (gone := pinned - client.nthreads().keys()):
                raise WorkerLost(f"the worker at {min(gone)} is gone")
            if not pinned and _stranded(client, groups, set(places.values())):
                return None
        results = gathering.result()
        return results
    finally:
        # This ends the gathering too. Cancelling that would leave asyncio to complain of its subtasks.
        for future in futures:
            future.release()
        if results is None:
            # Else tasks that are under way would write to scratch after the caller has removed it.
            with suppress(Exception):
                client.run(_drain, groups, on_error="ignore", callback_timeout=_SECONDS_TO_DRAIN)


async def _gather(client: Client, futures: list[Future]) -> list[Any]:
    return list(await client.gather(futures, asynchronous=True))


def _places(client: Client, tasks: Mapping[Key, Any], homes: Mapping[Key, int | str]) -> dict[Any, str]:
    """Dask would send tasks after their inputs, which here are only names, and so crowd one worker.

    A worker that keeps its tiles also keeps their files in its cache. Others may still take its tasks.
    """
    if any(isinstance(home, str) for home in homes.values()):
        return {key: str(home) for key, home in homes.items()}
    if not homes or not (threads := client.nthreads()):
        return {}
    slots = [
        worker for n in range(max(threads.values())) for worker in sorted(threads) if n < threads[worker]
    ]
    return {key: slots[int(homes.get(key, number)) % len(slots)] for number, key in enumerate(tasks)}


def _stranded(client: Client, groups: Collection[str], places: set[str]) -> bool:
    """Whether our tasks wait for workers that are gone.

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
