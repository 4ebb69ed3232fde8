"""Keeping a runner busy with fields, a bounded number at a time."""

from __future__ import annotations

import itertools
import queue
import threading
import time
import uuid
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from typing import Any

from ..cluster.reporter import Reporter, field_span, label
from ..core.errors import ChopNodError
from ..core.problems import Gravity, Problem, abridged
from ..core.signals import raise_if_signalled
from ..execution.progress import Progress, Watchdog
from ..execution.runner import ClusterError, Runner
from .advice import without_folder, worded_for_field
from .task import Abandoned, Ending, FieldTask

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


class Dispatcher:
    """The queue of a run's fields.

    Small fields run whole and side by side. Then those whose workers died run alone, and at last
    the large ones run in tiles.
    """

    def __init__(self, runner: Runner, reporter: Reporter, on_check: Callable[[], None]) -> None:
        """Prepare one `run`, which calls `on_check` every few seconds."""
        self._runner = runner
        self._reporter = reporter
        self._on_check = on_check
        self._slots = runner.slots
        self._memory = runner.memory
        self._threads = ThreadPoolExecutor(_MOST_LARGE_FIELDS if runner.remote else self._slots, "field")
        self._is_ending = threading.Event()
        self._running: dict[Any, FieldTask] = {}
        self._watchdog = Watchdog(_QUIET_SECONDS, self._awaited)

    def run(self, tasks: Sequence[FieldTask], on_end: Callable[[FieldTask, Ending], None]) -> None:
        """Work on the tasks, and call `on_end` for each that is done, has failed or awaits other bands."""
        lost: list[FieldTask] = []
        large: list[FieldTask] = []
        stages = (
            # The limit is twice the slots, so that a worker finds its next field waiting.
            (tasks, self._start_whole, lambda: 2 * self._slots),
            (lost, self._start_whole, lambda: 1),
            (large, self._start_tiled, self._most_large_fields),
        )
        try:
            with self._watchdog:
                for waiting, start, limit in stages:
                    for task, ending in self._tries(iter(waiting), start, limit):
                        if ending.state == "needs tiles":
                            large.append(task)
                        elif ending.state != "worker died":
                            on_end(task, ending)
                        elif waiting is lost:
                            on_end(task, task.fail(_kills_workers(task)))
                        else:
                            # Dask blames every task that a dying worker held, those that only waited too.
                            lost.append(task)
        finally:
            self._is_ending.set()
            self._threads.shutdown(cancel_futures=True)

    def _tries(
        self, waiting: Iterator[FieldTask], start: Callable[[FieldTask], Any], limit: Callable[[], int]
    ) -> Iterator[tuple[FieldTask, Ending]]:
        """Yield each task as it ends. `start` returns its future, and `limit` how many may run at once."""
        ended: queue.SimpleQueue[Any] = queue.SimpleQueue()
        checked = time.monotonic()
        while True:
            raise_if_signalled()
            if time.monotonic() > checked + _SECONDS_BETWEEN_CHECKS:
                self._runner.check()
                # A cluster that we joined may grow.
                self._slots = self._runner.slots
                self._on_check()
                checked = time.monotonic()
            for task in itertools.islice(waiting, max(limit() - len(self._running), 0)):
                future = start(task)
                self._running[future] = task
                future.add_done_callback(ended.put)
            if not self._running:
                return
            try:
                future = ended.get(timeout=_SECONDS_BETWEEN_CHECKS)
            except queue.Empty:
                continue
            self._watchdog.reset()
            ending = self._result(future)
            task = self._running.pop(future)
            if ending.state == "abandoned":
                cause = "a worker does not find this file, which marks the run as going on"
                remedy = "leave the folder .chopnod alone during a run, and run the survey again"
                raise ClusterError(cause, remedy, code="scratch-not-shared", file=task.permit)
            yield task, ending

    def _awaited(self) -> str:
        names = [task.field.name for task in list(self._running.values())]
        return "the end of any field: " + abridged(names, 5)

    def _most_large_fields(self) -> int:
        return min(max(self._slots // _SLOTS_FOR_A_LARGE_FIELD, 1), _MOST_LARGE_FIELDS)

    def _start_whole(self, task: FieldTask) -> Any:
        client, name = self._runner.client, task.field.name
        if client is None:
            return self._threads.submit(_whole, task, self._memory, self._reporter, self._stop_if_ending)
        # Each field is a group of its own, because Dask gives all the tasks of a group one span.
        key = f"field-{uuid.uuid4().hex}", label(name)
        with self._blaming_the_cluster(), field_span(self._runner, name):
            return client.submit(_on_worker, task, self._memory, self._reporter.run, key=key)

    def _start_tiled(self, task: FieldTask) -> Any:
        def drive() -> Ending:
            with field_span(self._runner, task.field.name):
                return _try(task, self._runner, self._reporter, self._stop_if_ending)

        return self._threads.submit(drive)

    def _stop_if_ending(self) -> None:
        """Stop a field on one of the driver's threads, which nothing else can."""
        # This comes first, since a field saves its progress on SIGTERM.
        raise_if_signalled()
        if self._is_ending.is_set():
            raise Abandoned
        self._watchdog.reset()

    def _result(self, future: Any) -> Ending:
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
        return Ending("worker died")

    @contextmanager
    def _blaming_the_cluster(self) -> Iterator[None]:
        """Report an exception as the cluster's failure, since fields return their own failures."""
        try:
            yield
        except ChopNodError:
            raise
        except Exception as error:
            self._runner.check()
            cause = f"the cluster failed: {type(error).__name__}: {error}"
            raise ClusterError(cause, code="cluster-failed") from error


def _on_worker(task: FieldTask, memory: int, run: str) -> Ending:
    """Reconstruct a field on a Dask worker, and give up once the run has ended."""
    from distributed import get_worker

    due = 0.0

    def check() -> None:
        nonlocal due
        if time.monotonic() > due:
            task.check_permit()
            due = time.monotonic() + _SECONDS_BETWEEN_PERMIT_CHECKS

    return _whole(task, memory, Reporter(get_worker().log_event, run), check)


def _whole(task: FieldTask, memory: int, reporter: Reporter, check: Callable[[], None]) -> Ending:
    """Reconstruct a field on one thread, unless it is too large for that."""
    # The worker looks, so that the driver of thousands of fields opens none.
    if task.is_large(memory):
        return Ending("needs tiles")
    return _try(task, Runner(threads=1, memory=memory), reporter, check)


def _try(task: FieldTask, runner: Runner, reporter: Reporter, check: Callable[[], None]) -> Ending:
    """Reconstruct a field and show it on the progress page. `check` is called often, and may abandon it."""
    name = task.field.name
    report = reporter.progress(name)

    def watch(progress: Progress) -> None:
        check()
        report(progress)

    try:
        ending = task.carry_out(runner, watch)
    except Abandoned:
        # Dask would print a traceback for a task that raises.
        return Ending("abandoned")
    if ending.state == "done":
        # A worker's news travels with its other messages, whereas the driver's would take a call each.
        reporter.done(name, [worded_for_field(without_folder(warning), name) for warning in ending.problems])
    return ending


def _kills_workers(task: FieldTask) -> Problem:
    cause = "the field keeps killing its worker, most likely for lack of memory"
    remedy = "give the workers more, or try --tile"
    return Problem("workers-die", Gravity.ERROR, cause, remedy, task.field.inputs[0])
