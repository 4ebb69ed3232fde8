"""Running task graphs on a cluster whose workers come and go.

Dask's scheduler forgets a retiring worker at once, with the tasks that it was running. `delay_closing` makes
such a worker stay until its tiles are taken from it, and its calls are then made past the scheduler's queue
of tasks.
"""

from __future__ import annotations

import asyncio
import logging
import threading
import time
import uuid
from collections.abc import Awaitable, Callable, Collection, Iterator, Sequence
from concurrent.futures import FIRST_EXCEPTION, CancelledError, Future, ThreadPoolExecutor, wait
from contextlib import contextmanager, nullcontext, suppress
from dataclasses import dataclass
from typing import Any

import dask
from distributed import Client, KilledWorker, Worker, WorkerPlugin, get_worker, secede
from distributed.comm import CommClosedError

from ..core.problems import abridged
from ..core.signals import raise_if_signalled
from .progress import Watchdog
from .runner import (
    QUIET_SECONDS,
    Capacity,
    ClusterError,
    Graph,
    PinnedCall,
    Runner,
    WorkerLost,
    WorkerRetired,
    WorkerSilent,
    memory_of_a_thread,
    running_tasks,
)

logger = logging.getLogger(__name__)

SECONDS_BETWEEN_CHECKS = 0.5
"""The seconds between two looks at the signals and the workers, while we wait for a result."""
SILENCE_LIMIT = 60.0
"""The seconds without a heartbeat after which the work goes on without a worker."""
HANDOVER_SECONDS = 60.0
"""The most seconds that a retiring worker stays for the sake of its tiles."""
_SILENCE_TO_REPORT = 15.0
_LONGEST_STEP = 5.0
"""The most seconds that a gap between two looks counts for, since the driver may have been suspended."""
_SECONDS_TO_DRAIN = 3.0
"""The most seconds that we wait for the running tasks of a graph that has been given up."""
_SECONDS_TO_NOTIFY = 1.0
"""The seconds that `notify` waits. A worker that is slower still gets the message."""
_CLOSING = "closing", "closing_gracefully"
"""The statuses that Dask gives a worker which is leaving in good order."""


@dataclass
class _Heartbeat:
    stamp: float
    """The time of the last heartbeat. It is by the scheduler's clock, so only its changes mean anything."""
    silence: float = 0.0
    """The seconds for which `stamp` has not changed."""


class ClusterRunner(Runner):
    """Runs graphs on the workers of a distributed client, and names a worker that falls silent.

    A `capacity` is given for a cluster whose workers may have yet to come. While the cluster keeps us
    waiting, `check` is called, and it may raise to end the wait.
    """

    client: Client

    def __init__(self, client: Client, capacity: Capacity | None = None) -> None:
        self.client = client
        self._stated_capacity = capacity
        self._lock = threading.Lock()
        self._heartbeats: dict[str, _Heartbeat] = {}
        self._looked_at = time.monotonic()
        self._threads: dict[Any, int] = {}
        """The threads of each worker that could take work at the last look, in order of address."""
        self._silent: set[str] = set()
        """The workers that had then been silent for longer than `SILENCE_LIMIT`."""

    @property
    def capacity(self) -> Capacity:
        if self._stated_capacity:
            return self._stated_capacity
        workers = self._look().values()
        limits = [each["memory_limit"] // each["nthreads"] for each in workers if each["memory_limit"]]
        threads = self._threads.values()
        slots = max(sum(threads), 1)
        return Capacity(slots, min(limits, default=memory_of_a_thread(slots)), True, min(threads, default=1))

    def threads_by_worker(self) -> dict[str | None, int]:
        self._look()
        return self._threads

    def check(self) -> None:
        self._look()

    def wait_for_workers(self) -> dict[str | None, int]:
        self.check()
        while not self._threads:
            raise_if_signalled()
            time.sleep(0.2)
            self.check()
        return self._threads

    def notify(self, workers: Collection[str | None], function: Callable[..., Any], *arguments: Any) -> None:
        self._try_to_run(function, *arguments, workers=list(workers), callback_timeout=_SECONDS_TO_NOTIFY)

    def _try_to_run(self, function: Callable[..., Any], *arguments: Any, **details: Any) -> None:
        with suppress(Exception):
            self.client.run(function, *arguments, on_error="ignore", **details)

    def _look(self) -> dict[str, dict[str, Any]]:
        """Ask the scheduler about its workers, follow their heartbeats, and return what it says of each."""
        if self.client.status != "running":
            raise _scheduler_lost()
        with self._lock:
            try:
                workers = self.client.sync(self.client.scheduler.identity)["workers"]
            except (OSError, AttributeError) as error:
                # Dask's client drops its attributes with its scheduler.
                raise _scheduler_lost() from error
            now = time.monotonic()
            step = min(now - self._looked_at, _LONGEST_STEP)
            self._looked_at = now
            self._heartbeats = {
                address: self._follow(address, each["last_seen"], step) for address, each in workers.items()
            }
            self._silent = {each for each in workers if self._heartbeats[each].silence > SILENCE_LIMIT}
            self._threads = {
                address: worker["nthreads"]
                for address, worker in sorted(workers.items())
                if address not in self._silent and worker["status"] not in _CLOSING
            }
            return workers

    def _follow(self, address: str, stamp: float, step: float) -> _Heartbeat:
        last = self._heartbeats.get(address)
        if last is None or last.stamp != stamp:
            return _Heartbeat(stamp)
        silence = last.silence + step
        if last.silence <= _SILENCE_TO_REPORT < silence:
            text = "the worker at %s has not answered for %.0f s; after %.0f s it is given up"
            logger.warning(text, address, silence, SILENCE_LIMIT)
        return _Heartbeat(stamp, silence)

    def _loss(self, address: Any) -> WorkerLost:
        """Return the reason why this worker can take no work."""
        if address in self._silent:
            return WorkerSilent(f"the worker at {address} does not answer")
        events = [event for _, event in self.client.get_events(address) if isinstance(event, dict)]
        if any(event.get("status") in _CLOSING for event in events):
            return WorkerRetired(f"the worker at {address} has retired")
        return WorkerLost(f"the worker at {address} is gone")

    @contextmanager
    def _submitted(
        self, graph: Graph, keys: list[Any], places: dict[Any, Any], *, strict: bool
    ) -> Iterator[list[Any]]:
        """Yield the futures of these tasks, and release them afterwards. `places` are the tasks' workers."""
        futures = []
        try:
            placed = dask.annotate(workers=places.get, allow_other_workers=not strict)
            with placed if places else nullcontext():
                futures = self.client.get(graph.tasks, keys, sync=False)
            yield futures
        except KilledWorker as error:
            raise WorkerLost(f"the worker at {error.last_worker.address} is gone") from error
        except (CancelledError, CommClosedError) as error:
            self.check()
            raise _scheduler_lost() from error
        finally:
            # This ends any gathering too. Cancelling that would leave asyncio to complain of its subtasks.
            for future in futures:
                future.release()

    def _compute(self, graph: Graph, keys: list[Any]) -> list[Any]:
        while True:
            results = None
            try:
                results = self._attempt(graph, keys)
            except WorkerLost as loss:
                raise loss.as_error() from loss
            finally:
                if results is None:
                    # Else tasks that are under way would write to scratch after the caller has removed it.
                    self._try_to_run(_drain, graph.token, callback_timeout=_SECONDS_TO_DRAIN)
            if results is not None:
                return results
            logger.info("the workers of %s are gone; sending those to the present ones", graph.describe())
            keys = _rename(graph, keys)

    def _attempt(self, graph: Graph, keys: list[Any]) -> list[Any] | None:
        """Return the results, or None if the tasks wait for workers that are gone or have fallen silent."""
        self._look()
        silent = self._silent
        # The scheduler still counts on silent workers, so it must not choose while there are any.
        places = _places(self._threads, graph) if graph.homes or silent else {}
        with self._submitted(graph, keys, places, strict=bool(silent)) as futures:
            # Unlike `wait` and then `gather`, this can be watched to its end: a worker may die between them.
            gathering = in_background(self.client, self.client.gather, futures)
            while not wait([gathering], SECONDS_BETWEEN_CHECKS).done:
                raise_if_signalled()
                self.check()
                # With none but silent workers the scheduler chose among those, and would stay with them.
                on_silent_workers = silent and not places and self._threads
                if on_silent_workers or self._silent - silent or self._is_stranded(graph, places):
                    return None
            return list(gathering.result())

    def _is_stranded(self, graph: Graph, places: dict[Any, str]) -> bool:
        """Return whether a graph's tasks wait for workers that are gone.

        A task that once found no worker at all is offered only to the worker that it prefers, ever after.
        """
        busy = self.client.processing()
        if not busy or set(places.values()) <= busy.keys():
            return False
        return not any(key in graph.tasks for keys in busy.values() for key in keys)

    def call_on_workers(
        self, name: str, calls: Sequence[PinnedCall], *, follow_retiring: bool = True
    ) -> list[Any]:
        raise_if_signalled()
        graph = Graph()
        places = {graph.add(name, call).key: worker for worker, call in calls}
        workers = abridged([str(worker) for worker, _ in calls], 5)
        with (
            Watchdog(QUIET_SECONDS, lambda: f"tasks of the kind {name} on {workers}"),
            self._submitted(graph, list(places), places, strict=True) as futures,
        ):
            answers = [in_background(self.client, self.client.gather, future) for future in futures]
            deadlines: dict[int, float] = {}
            while not all(map(_has_succeeded, answers)):
                for number, (worker, call) in enumerate(calls):
                    if worker in self._threads or _has_succeeded(answers[number]):
                        continue
                    if number not in deadlines:
                        loss = self._loss(worker)
                        if not (follow_retiring and isinstance(loss, WorkerRetired)):
                            raise loss
                        deadlines[number] = time.monotonic() + HANDOVER_SECONDS
                        answers[number] = in_background(self.client, self._call_directly, worker, call)
                    elif time.monotonic() > deadlines[number]:
                        raise WorkerRetired(f"the worker at {worker} has retired, and does not answer")
                for answer in answers:
                    if answer.done():
                        answer.result()
                wait(answers, SECONDS_BETWEEN_CHECKS, FIRST_EXCEPTION)
                if not all(map(_has_succeeded, answers)):
                    raise_if_signalled()
                    # Also after a failure, whose real cause may be that another worker is gone.
                    self.check()
            return [answer.result() for answer in answers]

    async def _call_directly(self, worker: str, call: Callable[[], Any]) -> Any:
        try:
            return (await self.client.run(_in_own_thread, call, workers=[worker]))[worker]
        except OSError as error:
            cause = f"the worker at {worker} has retired before handing over its tiles"
            raise WorkerRetired(cause) from error


def _scheduler_lost() -> ClusterError:
    return ClusterError("the connection to the scheduler was lost", code="scheduler-unreachable")


def in_background(
    node: Any, function: Callable[..., Awaitable[Any]], *arguments: Any, **details: Any
) -> Future[Any]:
    """Start a call in the event loop of a client or a worker, where its methods return awaitables."""

    async def call() -> Any:
        return await function(*arguments, **details)

    return asyncio.run_coroutine_threadsafe(call(), node.loop.asyncio_loop)


def _has_succeeded(answer: Future[Any]) -> bool:
    return answer.done() and not answer.cancelled() and answer.exception() is None


def _places(threads: dict[str, int], graph: Graph) -> dict[Any, str]:
    """Return the worker that each task prefers.

    Dask would send tasks after their inputs, which here are only names, and so crowd one worker. A worker
    that keeps its tiles also keeps their files in its cache.
    """
    if not threads:
        return {}
    slots = [worker for n in range(max(threads.values())) for worker in threads if n < threads[worker]]
    return {
        key: slots[graph.homes.get(number, number) % len(slots)] for number, key in enumerate(graph.tasks)
    }


def _rename(graph: Graph, keys: list[Any]) -> list[Any]:
    """Give all tasks new keys and return those of `keys`, since the scheduler keeps the old ones' places."""
    token = uuid.uuid4().hex
    new: dict[Any, Any] = {key: (f"{key[0].rpartition('-')[0]}-{token}", key[1]) for key in graph.tasks}
    graph.tasks = {
        new[key]: task.substitute({each: new[each] for each in task.dependencies}, key=new[key])
        for key, task in graph.tasks.items()
    }
    return [new[key] for key in keys]


# The rest runs on the workers.

_this_thread = threading.local()


def leave_slot() -> None:
    """Free the worker's slot in which this thread runs for other tasks, unless it has none."""
    if not getattr(_this_thread, "has_no_slot", False):
        _this_thread.has_no_slot = True
        secede()


async def _in_own_thread(call: Callable[[], Any]) -> Any:
    """Run a call beside the worker's event loop, which must go on passing halos."""

    def run() -> Any:
        _this_thread.has_no_slot = True
        return call()

    pool = ThreadPoolExecutor(1)
    try:
        return await asyncio.wrap_future(pool.submit(run))
    finally:
        pool.shutdown(wait=False)


async def _drain(token: str) -> None:
    """Return when this worker runs no task of this graph. Some may have been about to start."""
    await asyncio.sleep(0.05)
    while token in running_tasks:
        await asyncio.sleep(0.05)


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
