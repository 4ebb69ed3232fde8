"""Running task graphs on the threads of this process. `remote.ClusterRunner` runs them on a cluster."""

from __future__ import annotations

import uuid
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext
from typing import TYPE_CHECKING, Any, NamedTuple

import dask.config
import dask.local
import dask.threaded
from dask.system import CPU_COUNT
from dask.task_spec import Task, TaskRef

from ..core.errors import RunError
from ..core.limits import machine_memory
from ..core.signals import raise_if_signalled
from ..kernels.team import team
from .progress import Watchdog

if TYPE_CHECKING:
    from distributed import Client

QUIET_SECONDS = 120.0
"""The seconds that one graph may take before we say so. Most are planned to take two."""
_ITEMS_A_SLOT = 64
"""The items for each thread in one graph of `map`. With this many, waiting for the last costs little."""

PinnedCall = tuple[str | None, Callable[[], Any]]
"""A call, after the address of the worker that must make it. The address of this process is None."""
running_tasks: list[str] = []
"""The token of the graph of each task that this process is running."""


class Capacity(NamedTuple):
    """The size of a place to run, as the planner needs to know it."""

    slots: int
    """The number of tasks that run at once, which is that of all workers' threads."""
    memory: int
    """The bytes that one task may use."""
    remote: bool
    """Whether tasks run on a cluster, and not in this process."""
    team: int = 1
    """The number of slots on one machine. A task may take those of them that would be idle."""

    def threads_for(self, tasks: int) -> int:
        """Return the threads for each of so many tasks that run side by side."""
        return max(min(self.slots // max(tasks, 1), self.team), 1)


class Graph:
    """A task graph under construction, in each of whose tasks the kernels may use `threads` threads."""

    def __init__(self, threads: int = 1) -> None:
        self._threads = threads
        self.token = uuid.uuid4().hex
        self.tasks: dict[Any, Task] = {}
        self.homes: dict[int, int] = {}
        """The home of each task that has one, by the task's number."""

    def add(
        self, name: str, function: Callable[..., Any], *arguments: Any, home: int | None = None
    ) -> TaskRef:
        """Add a call. Arguments that `add` returned, alone or in a `task_spec.List`, become results.

        The dashboard groups tasks by their `name`. Tasks with one `home` prefer one worker, and consecutive
        homes are dealt out over all workers.
        """
        key = f"{name}-{self.token}", len(self.tasks)
        if home is not None:
            self.homes[len(self.tasks)] = home
        self.tasks[key] = Task(key, _run_task, self.token, self._threads, function, *arguments)
        return TaskRef(key)

    def describe(self) -> str:
        names = dict.fromkeys(group.rpartition("-")[0] for group, _ in self.tasks)
        return f"{len(self.tasks)} task(s) of the kind {', '.join(names)}"


def _run_task(token: str, threads: int, function: Callable[..., Any], *arguments: Any) -> Any:
    running_tasks.append(token)
    try:
        with team(threads) if threads > 1 else nullcontext():
            return function(*arguments)
    finally:
        running_tasks.remove(token)


class Runner:
    """Runs graphs on `threads` threads of this process, each of which may use `memory` bytes.

    By default there are as many threads as Dask's setting `num_workers` says, or else one for each core.
    """

    client: Client | None = None

    def __init__(self, *, threads: int | None = None, memory: int | None = None) -> None:
        slots = threads or dask.config.get("num_workers", None) or CPU_COUNT
        self._capacity = Capacity(slots, memory or memory_of_a_thread(slots), False, slots)

    @property
    def capacity(self) -> Capacity:
        return self._capacity

    @property
    def slots(self) -> int:
        return self.capacity.slots

    @property
    def memory(self) -> int:
        return self.capacity.memory

    @property
    def remote(self) -> bool:
        return self.client is not None

    def threads_by_worker(self) -> dict[str | None, int]:
        """Return the threads of each worker that can take work, by address. That of this process is None."""
        return {None: self.slots}

    def check(self) -> None:
        """Raise if no more work can be done."""

    def wait_for_workers(self) -> dict[str | None, int]:
        """Return `threads_by_worker` as soon as there is a worker that has passed `check`."""
        return self.threads_by_worker()

    def call_on_workers(
        self, name: str, calls: Sequence[PinnedCall], *, follow_retiring: bool = True
    ) -> list[Any]:
        """Make each call on its worker and return the results, or raise `WorkerLost`.

        With `follow_retiring`, a worker that retires still answers, but may get its call twice. Without it,
        that raises `WorkerRetired`.
        """
        graph = Graph()
        return self.compute(graph, [graph.add(name, call) for _, call in calls])

    def notify(self, workers: Collection[str | None], function: Callable[..., Any], *arguments: Any) -> None:
        """Make a quick call on these workers, beside their tasks, as far as they answer."""
        function(*arguments)

    def compute(self, graph: Graph, wanted: Sequence[TaskRef]) -> list[Any]:
        """Run a graph, and return the results of the wanted tasks."""
        raise_if_signalled()
        with Watchdog(QUIET_SECONDS, graph.describe):
            return self._compute(graph, [reference.key for reference in wanted])

    def _compute(self, graph: Graph, keys: list[Any]) -> list[Any]:
        if self.slots == 1:
            return list(dask.local.get_sync(graph.tasks, keys))
        # Dask's own pool would go on after a failure, and write to scratch while that is being removed.
        with ThreadPoolExecutor(self.slots, "chopnod") as pool:
            return list(dask.threaded.get(graph.tasks, keys, pool=pool))

    def starmap(
        self, name: str, function: Callable[..., Any], arguments: Iterable[Sequence[Any]], threads: int = 1
    ) -> list[Any]:
        """Return the function's result for each tuple of arguments, from one graph."""
        graph = Graph(threads)
        return self.compute(graph, [graph.add(name, function, *each) for each in arguments])

    def map(self, function: Callable[[Any], Any], items: Sequence[Any], name: str = "tune") -> list[Any]:
        """Return each item's result. The graphs are bounded, so that the scheduler's memory is too."""
        return list(self.stream(function, items, name, _ITEMS_A_SLOT))

    def stream(
        self, function: Callable[[Any], Any], items: Sequence[Any], name: str, items_a_slot: int
    ) -> Iterator[Any]:
        """Yield each item's result in order, from graphs that have so many items for each thread."""
        capacity = self.capacity
        threads = capacity.threads_for(len(items))
        step = items_a_slot * capacity.slots
        for start in range(0, len(items), step):
            yield from self.starmap(name, function, zip(items[start : start + step]), threads)


def memory_of_a_thread(threads: int) -> int:
    """Return this machine's bytes for each of so many threads, of which only one a core runs at a time."""
    return machine_memory() // min(threads, CPU_COUNT)


class ClusterError(RunError):
    """The cluster is at fault and not the field, so other fields would fail too."""


class WorkerLost(Exception):
    """A worker has died, or no longer holds what was left on it."""

    def as_error(self) -> RunError:
        """Return the error that ends a run which gets no further for such losses."""
        cause = "a task keeps killing its worker, most likely for lack of memory"
        return RunError(cause, "give the workers more, or try a smaller --tile", code="workers-die")


class WorkerRetired(WorkerLost):
    """A worker has left in good order, but without handing over its tiles. This never ends a run."""


class WorkerSilent(WorkerLost):
    """A worker is still connected, but no longer answers."""

    def as_error(self) -> RunError:
        remedy = "see whether their nodes are swapping or their jobs are being suspended"
        return RunError(f"workers keep falling silent, and now {self}", remedy, code="worker-silent")


class WorkerUnreachable(WorkerLost):
    """One worker cannot connect to another. Its arguments are the addresses of the two."""

    def __str__(self) -> str:
        return f"the worker at {self.args[0]} cannot reach the worker at {self.args[1]}"

    def as_error(self) -> RunError:
        remedy = (
            "let the workers' nodes connect to each other, "
            "or give the workers a network `interface` that does"
        )
        return ClusterError(str(self), remedy, code="workers-unreachable", workers=list(self.args))
