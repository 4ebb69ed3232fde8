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

_SECONDS_BETWEEN_CHECKS, _SECONDS_BETWEEN_PERMIT_CHECKS = 2.0, 0.5
_QUIET_SECONDS = 600.0
"""How long no field may end before we say so."""
_SLOTS_FOR_A_LARGE_FIELD, _MOST_LARGE_FIELDS = 16, 16

Start = Callable[[FieldTask], Any]
"""Returns a future, Dask's or the standard library's."""
Limit = Callable[[], int]
Ending = tuple[FieldTask, Failure | None]


class _Result(NamedTuple):
    failure: Failure | None = None
    too_large: bool = False
    abandoned: bool = False


class Dispatcher:
    """Small fields run whole, side by side; then those whose workers died, alone; then large ones, tiled."""

    def __init__(self, runner: Runner, reporter: Reporter) -> None:
        self._runner, self._reporter = runner, reporter
        self._slots, self._memory = runner.slots, runner.memory
        self._threads = ThreadPoolExecutor(_MOST_LARGE_FIELDS if runner.remote else self._slots, "field")
        self._ending = threading.Event()
        self._large: list[FieldTask] = []
        self._suspects: list[FieldTask] = []
        self._flying: dict[Any, FieldTask] = {}
        self._watchdog = Watchdog(_QUIET_SECONDS, self._awaited)

    def run(self, tasks: Iterable[FieldTask]) -> Generator[Ending, None, None]:
        """Yield each task as it ends, with the reason if it failed."""
        try:
            with self._watchdog:
                # Twice the slots, so that a worker finds its next field waiting.
                yield from self._settle(self._start_whole, tasks, lambda: 2 * self._slots)
                yield from self._settle(self._start_whole, self._suspects, lambda: 1)
                yield from self._settle(self._start_tiled, self._large, self._room_for_large)
        finally:
            self._ending.set()
            self._threads.shutdown(cancel_futures=True)

    def _settle(self, start: Start, waiting: Iterable[FieldTask], limit: Limit) -> Iterator[Ending]:
        for task, result in self._in_flight(start, waiting, limit):
            if result is None and waiting is self._suspects:
                yield task, task.fail(Failure(_kills_workers(task)))
            elif result is None:
                # Dask blames every task that a dying worker held, those that only waited too.
                self._suspects.append(task)
            elif result.abandoned:
                cause = "a worker does not find this file, which marks the run as going on"
                remedy = "leave the folder .chopnod alone during a run, and run the survey again"
                raise ClusterError(cause, remedy, code="scratch-not-shared", file=task.permit)
            elif result.too_large:
                self._large.append(task)
            else:
                yield task, result.failure

    def _in_flight(
        self, start: Start, waiting: Iterable[FieldTask], limit: Limit
    ) -> Iterator[tuple[FieldTask, _Result | None]]:
        """Results as they come; None for a task that Dask gave up because its workers died."""
        waiting, flying = iter(waiting), self._flying
        landed: queue.SimpleQueue[Any] = queue.SimpleQueue()
        checked = time.monotonic()
        while True:
            raise_if_signalled()
            if time.monotonic() > checked + _SECONDS_BETWEEN_CHECKS:
                self._runner.check()
                # A cluster that we joined may grow.
                self._slots, checked = self._runner.slots, time.monotonic()
            for task in itertools.islice(waiting, max(limit() - len(flying), 0)):
                future = start(task)
                flying[future] = task
                future.add_done_callback(landed.put)
            if not flying:
                return
            try:
                future = landed.get(timeout=_SECONDS_BETWEEN_CHECKS)
            except queue.Empty:
                continue
            self._watchdog.reset()
            result = self._result(future)
            yield flying.pop(future), result

    def _awaited(self) -> str:
        names = [task.field.name for task in list(self._flying.values())]
        return "the end of any field: " + abridged(names, 5)

    def _room_for_large(self) -> int:
        return min(max(self._slots // _SLOTS_FOR_A_LARGE_FIELD, 1), _MOST_LARGE_FIELDS)

    def _start_whole(self, task: FieldTask) -> Any:
        client, name = self._runner.client, task.field.name
        if client is None:
            return self._threads.submit(_whole, task, self._memory, self._watcher)
        # A group of its own, because Dask gives all the tasks of a group one span.
        key = f"field-{uuid.uuid4().hex}", label(name)
        with self._blaming_the_cluster(), field_span(self._runner, name):
            return client.submit(_on_worker, task, self._memory, self._reporter.run, key=key)

    def _start_tiled(self, task: FieldTask) -> Any:
        def drive() -> _Result:
            with field_span(self._runner, task.field.name):
                return _Result(task.carry_out(self._runner, self._watcher(task.field.name)))

        return self._threads.submit(drive)

    def _result(self, future: Any) -> _Result | None:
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
        return None

    @contextmanager
    def _blaming_the_cluster(self) -> Iterator[None]:
        """Fields report their own failures, so any other is the cluster's, which may know the cause."""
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
            # First, since a field saves its progress on SIGTERM.
            raise_if_signalled()
            if self._ending.is_set():
                raise Abandoned
            self._watchdog.reset()
            report(progress)

        return watch


def _whole(task: FieldTask, memory: int, watcher: Callable[[str], Watcher]) -> _Result:
    # The worker looks, so that the driver of thousands of fields opens none.
    if task.is_large(memory):
        return _Result(too_large=True)
    return _Result(task.carry_out(Runner(threads=1, memory=memory), watcher(task.field.name)))


def _on_worker(task: FieldTask, memory: int, run: str) -> _Result:
    from distributed import get_worker

    def watcher(name: str) -> Watcher:
        report, due = Reporter(get_worker().log_event, run).progress(name), 0.0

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
        return _Result(abandoned=True)


def _kills_workers(task: FieldTask) -> Problem:
    cause = "the field keeps killing its worker, most likely for lack of memory"
    remedy = "give the workers more, or try --tile"
    return Problem("workers-die", Gravity.ERROR, cause, remedy, task.field.inputs[0])
