"""Keeping a runner busy with fields, a bounded number at a time."""

from __future__ import annotations

import itertools
import queue
import threading
import time
import uuid
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from typing import Any, NamedTuple

from ..cluster.dashboard.reporter import Reporter, field_span, label
from ..core.errors import ChopNodError
from ..core.problems import Gravity, Problem, abridged
from ..core.signals import raise_if_signalled
from ..execution.progress import Progress, Watchdog, Watcher
from ..execution.remote.roster import ClusterError
from ..execution.runner import Runner
from .task import Abandoned, Failure, FieldTask

_SECONDS_BETWEEN_CHECKS = 2.0
"""The seconds between the driver's checks that the cluster is still there."""
_SECONDS_BETWEEN_PERMIT_CHECKS = 0.5
"""The seconds between a worker's checks that its run is still going on."""
_QUIET_SECONDS = 600.0
"""The seconds without the end of any field after which the user is told."""
_SLOTS_FOR_A_LARGE_FIELD = 16
"""The number of worker threads that the tiles of one large field are taken to keep busy."""
_MOST_LARGE_FIELDS = 16
"""The most large fields that run at once, each of which takes a thread of the driver."""

Start = Callable[[FieldTask], Any]
"""A function that starts a task and returns its future, which is Dask's or the standard library's."""
Limit = Callable[[], int]
"""A function that returns how many fields may run at once, which changes with the cluster's size."""
Ending = tuple[FieldTask, Failure | None]
"""A field that has ended, with the reason if it failed."""


class _Attempt(NamedTuple):
    """The outcome of one try at a field. The field is done if none of these is set."""

    failure: Failure | None = None
    too_large: bool = False
    """Whether the field was left alone because it needs tiles."""
    abandoned: bool = False
    """Whether the worker found that the run had ended."""
    worker_died: bool = False


class Dispatcher:
    """The queue of a run's fields.

    Small fields run whole and side by side. Then those whose workers died run alone, and at last
    the large ones run in tiles.
    """

    def __init__(self, runner: Runner, reporter: Reporter) -> None:
        self._runner = runner
        self._reporter = reporter
        self._slots = runner.slots
        self._memory = runner.memory
        self._threads = ThreadPoolExecutor(_MOST_LARGE_FIELDS if runner.remote else self._slots, "field")
        self._ending = threading.Event()
        self._large: list[FieldTask] = []
        self._lost_with_workers: list[FieldTask] = []
        self._running: dict[Any, FieldTask] = {}
        self._watchdog = Watchdog(_QUIET_SECONDS, self._awaited)

    def run(self, tasks: Iterable[FieldTask]) -> Generator[Ending, None, None]:
        """Yield each task as it ends, with the reason if it failed."""
        try:
            with self._watchdog:
                # The limit is twice the slots, so that a worker finds its next field waiting.
                yield from self._run_all(self._start_whole, tasks, lambda: 2 * self._slots)
                yield from self._run_all(self._start_whole, self._lost_with_workers, lambda: 1)
                yield from self._run_all(self._start_tiled, self._large, self._most_large_fields)
        finally:
            self._ending.set()
            self._threads.shutdown(cancel_futures=True)

    def _run_all(self, start: Start, waiting: Iterable[FieldTask], limit: Limit) -> Iterator[Ending]:
        """Yield the `waiting` tasks as they end, and queue again those that need another kind of try."""
        for task, result in self._attempts(start, waiting, limit):
            if result.worker_died and waiting is self._lost_with_workers:
                yield task, task.fail(Failure(_kills_workers(task)))
            elif result.worker_died:
                # Dask blames every task that a dying worker held, those that only waited too.
                self._lost_with_workers.append(task)
            elif result.abandoned:
                cause = "a worker does not find this file, which marks the run as going on"
                remedy = "leave the folder .chopnod alone during a run, and run the survey again"
                raise ClusterError(cause, remedy, code="scratch-not-shared", file=task.permit)
            elif result.too_large:
                self._large.append(task)
            else:
                yield task, result.failure

    def _attempts(
        self, start: Start, waiting: Iterable[FieldTask], limit: Limit
    ) -> Iterator[tuple[FieldTask, _Attempt]]:
        """Start the `waiting` tasks, no more than `limit` at a time, and yield each outcome as it comes."""
        waiting = iter(waiting)
        running = self._running
        ended: queue.SimpleQueue[Any] = queue.SimpleQueue()
        checked = time.monotonic()
        while True:
            raise_if_signalled()
            if time.monotonic() > checked + _SECONDS_BETWEEN_CHECKS:
                self._runner.check()
                # A cluster that we joined may grow.
                self._slots = self._runner.slots
                checked = time.monotonic()
            for task in itertools.islice(waiting, max(limit() - len(running), 0)):
                future = start(task)
                running[future] = task
                future.add_done_callback(ended.put)
            if not running:
                return
            try:
                future = ended.get(timeout=_SECONDS_BETWEEN_CHECKS)
            except queue.Empty:
                continue
            self._watchdog.reset()
            result = self._result(future)
            yield running.pop(future), result

    def _awaited(self) -> str:
        """Say what the run is waiting for."""
        names = [task.field.name for task in list(self._running.values())]
        return "the end of any field: " + abridged(names, 5)

    def _most_large_fields(self) -> int:
        return min(max(self._slots // _SLOTS_FOR_A_LARGE_FIELD, 1), _MOST_LARGE_FIELDS)

    def _start_whole(self, task: FieldTask) -> Any:
        client = self._runner.client
        name = task.field.name
        if client is None:
            return self._threads.submit(_whole, task, self._memory, self._watcher)
        # Each field is a group of its own, because Dask gives all the tasks of a group one span.
        key = f"field-{uuid.uuid4().hex}", label(name)
        with self._blaming_the_cluster(), field_span(self._runner, name):
            return client.submit(_on_worker, task, self._memory, self._reporter.run, key=key)

    def _start_tiled(self, task: FieldTask) -> Any:
        def drive() -> _Attempt:
            with field_span(self._runner, task.field.name):
                return _Attempt(task.carry_out(self._runner, self._watcher(task.field.name)))

        return self._threads.submit(drive)

    def _result(self, future: Any) -> _Attempt:
        if self._runner.client is None:
            return future.result()
        from distributed import KilledWorker

        with self._blaming_the_cluster(), suppress(KilledWorker):
            while True:
                try:
                    return future.result(_SECONDS_BETWEEN_CHECKS)
                except TimeoutError:
                    if future.done() and future.exception():
                        raise
                    # The result went with its worker, and waits for another.
                    self._runner.check()
        return _Attempt(worker_died=True)

    @contextmanager
    def _blaming_the_cluster(self) -> Iterator[None]:
        """Report an exception as the cluster's failure, since fields return their own failures."""
        try:
            yield
        except ChopNodError:
            raise
        except Exception as error:
            self._runner.check()
            raise ClusterError(
                f"the cluster failed: {type(error).__name__}: {error}", code="cluster-failed"
            ) from error

    def _watcher(self, name: str) -> Watcher:
        """Return the callback that stops a field on the driver's threads, as nothing else can."""
        report = self._reporter.progress(name)

        def watch(progress: Progress) -> None:
            # This comes first, since a field saves its progress on SIGTERM.
            raise_if_signalled()
            if self._ending.is_set():
                raise Abandoned
            self._watchdog.reset()
            report(progress)

        return watch


def _whole(task: FieldTask, memory: int, watcher: Callable[[str], Watcher]) -> _Attempt:
    """Reconstruct a field on one thread, unless it is too large for that."""
    # The worker looks, so that the driver of thousands of fields opens none.
    if task.is_large(memory):
        return _Attempt(too_large=True)
    return _Attempt(task.carry_out(Runner(threads=1, memory=memory), watcher(task.field.name)))


def _on_worker(task: FieldTask, memory: int, run: str) -> _Attempt:
    """Reconstruct a field on a Dask worker, and give up once the run has ended."""
    from distributed import get_worker

    def watcher(name: str) -> Watcher:
        report = Reporter(get_worker().log_event, run).progress(name)
        due = 0.0

        def watch(progress: Progress) -> None:
            nonlocal due
            if time.monotonic() > due:
                task.check_permit()
                due = time.monotonic() + _SECONDS_BETWEEN_PERMIT_CHECKS
            report(progress)

        return watch

    try:
        return _whole(task, memory, watcher)
    except Abandoned:
        # Dask would print a traceback for a task that raises.
        return _Attempt(abandoned=True)


def _kills_workers(task: FieldTask) -> Problem:
    cause = "the field keeps killing its worker, most likely for lack of memory"
    remedy = "give the workers more, or try --tile"
    return Problem("workers-die", Gravity.ERROR, cause, remedy, task.field.inputs[0])
