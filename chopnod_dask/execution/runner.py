"""Running task graphs, on Dask's threads or on a cluster."""

from __future__ import annotations

import uuid
from collections.abc import Callable, Collection, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import cache, partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import dask.local
import dask.threaded
from dask.system import CPU_COUNT
from dask.task_spec import Task, TaskRef

from ..core.problems import abridged
from ..core.signals import raise_if_signalled
from ..kernels.team import team
from .progress import Watchdog
from .remote.roster import Roster

if TYPE_CHECKING:
    from distributed import Client

_THREAD_OVERHEAD = 0.0003
"""The seconds that scheduling one task costs on the threads of this process."""
_CLUSTER_OVERHEAD = 0.004
"""The seconds that scheduling one task costs on a cluster."""
_ITEMS_A_SLOT = 64
"""The items for each thread in one graph of `map`. With this many, waiting for the last costs little."""
_ANSWER_SECONDS = 1.0
"""The seconds that `notify` waits. A worker that is slower still gets the message."""
_QUIET_SECONDS = 120.0
"""The seconds that one graph may take before we say so. Most are planned to take two."""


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
    """A task graph under construction. The dashboard groups its tasks by the names given to `add`."""

    def __init__(self, threads: int = 1) -> None:
        """Start an empty graph, in each of whose tasks the kernels may use `threads` threads."""
        self._threads = threads
        self.tasks: dict[Any, Task] = {}
        self.homes: dict[Any, int] = {}
        self._token = uuid.uuid4().hex
        self._names: dict[str, None] = {}

    def add(
        self, name: str, function: Callable[..., Any], *arguments: Any, home: int | None = None
    ) -> TaskRef:
        """Add a call. Arguments that `add` returned, alone or in a `task_spec.List`, become results.

        Tasks with one `home` prefer one worker, and consecutive homes are dealt out over all workers.
        """
        key = (f"{name}-{self._token}", len(self.tasks))
        self._names[name] = None
        if home is not None:
            self.homes[key] = home
        if self._threads > 1:
            function = partial(_in_team, self._threads, function)
        self.tasks[key] = Task(key, function, *arguments)
        return TaskRef(key)

    def describe(self) -> str:
        return f"{len(self.tasks)} task(s) of the kind {', '.join(self._names)}"


def _in_team(threads: int, function: Callable[..., Any], *arguments: Any) -> Any:
    with team(threads):
        return function(*arguments)


class Runner:
    """Runs graphs on a distributed client if there is one, and else on threads of this process."""

    def __init__(
        self,
        client: Client | None = None,
        *,
        threads: int | None = None,
        memory: int | None = None,
        team: int | None = None,
        check_health: Callable[[], None] | None = None,
    ) -> None:
        """Make a runner. `threads`, `memory` and `team` state its `Capacity`, which is otherwise measured.

        They are given for a cluster whose workers may have yet to come. `check_health` is called while a
        cluster keeps us waiting, and may raise to end the wait.
        """
        self.client = client
        self._threads = threads
        self._memory = memory
        self._team = team
        self._check_health = check_health
        self._roster = None if client is None else Roster(client)

    @property
    def slots(self) -> int:
        """Return how many tasks run at once."""
        if self._threads or self.client is None:
            return self._threads or CPU_COUNT
        return max(sum(self.threads_by_worker().values()), 1)

    @property
    def memory(self) -> int:
        """Return the bytes that one task may use."""
        if self._memory:
            return self._memory
        if self._roster:
            self._roster.update()
            if self._roster.thread_memory:
                return self._roster.thread_memory
        return machine_memory() // min(self.slots, CPU_COUNT)

    @property
    def team(self) -> int:
        """Return how many slots lie on one machine, where a task can take those that would be idle."""
        if self.client is None:
            return self.slots
        return self._team or min(self.threads_by_worker().values(), default=1)

    @property
    def remote(self) -> bool:
        return self.client is not None

    @property
    def one_process(self) -> bool:
        """Return whether all tasks now run in one process, so that their results need not travel."""
        return len(self.threads_by_worker()) == 1

    def threads_by_worker(self) -> dict[str | None, int]:
        """Return the threads of each worker that can take work, by address. That of this process is None."""
        if self._roster is None:
            return {None: self.slots}
        self._roster.update()
        return dict(self._roster.threads.items())

    @property
    def capacity(self) -> Capacity:
        return Capacity(self.slots, self.memory, self.remote, self.team)

    def check(self) -> None:
        """Raise if the cluster can no longer do any work, and name any worker that has fallen silent."""
        if self._check_health:
            self._check_health()
        if self._roster:
            self._roster.update()

    def compute(self, graph: Graph, wanted: Sequence[TaskRef]) -> list[Any]:
        """Run a graph, and return the results of the wanted tasks."""
        keys: list[Any] = [reference.key for reference in wanted]
        if not keys:
            return []
        raise_if_signalled()
        with Watchdog(_QUIET_SECONDS, graph.describe):
            if self.client and self._roster:
                from .remote.graphs import compute_on_cluster

                return compute_on_cluster(
                    self.client, self._roster, graph.tasks, graph.homes, keys, self.check
                )
            if self.slots == 1:
                return list(dask.local.get_sync(graph.tasks, keys))
            # Dask's own pool would go on after a failure, and write to scratch while that is being removed.
            with ThreadPoolExecutor(self.slots, "chopnod") as pool:
                return list(dask.threaded.get(graph.tasks, keys, pool=pool))

    def call_on_workers(
        self,
        name: str,
        calls: Sequence[tuple[str | None, Callable[[], Any]]],
        *,
        follow_retiring: bool = True,
    ) -> list[Any]:
        """Make each call on the worker whose address comes with it, and return the results.

        It raises `WorkerLost` if one of those workers is lost. With `follow_retiring`, a worker that retires
        still answers, but may get its call twice.
        """
        if not (self.client and self._roster):
            graph = Graph()
            return self.compute(graph, [graph.add(name, call) for _, call in calls])
        from .remote.pinned import call_on_workers

        raise_if_signalled()
        workers = abridged([str(worker) for worker, _ in calls], 5)
        with Watchdog(_QUIET_SECONDS, lambda: f"tasks of the kind {name} on {workers}"):
            return call_on_workers(
                self.client, self._roster, name, calls, self.check, follow_retiring=follow_retiring
            )

    def notify(self, workers: Collection[str | None], function: Callable[..., Any], *arguments: Any) -> None:
        """Make a quick call on these workers, beside their tasks, as far as they answer."""
        if self.client is None:
            function(*arguments)
            return
        with suppress(Exception):
            self.client.run(
                function,
                *arguments,
                workers=list(map(str, workers)),
                on_error="ignore",
                callback_timeout=_ANSWER_SECONDS,
            )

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
            graph = Graph(threads)
            batch = items[start : start + step]
            yield from self.compute(graph, [graph.add(name, function, item) for item in batch])


def task_overhead(remote: bool) -> float:
    """Return the seconds that scheduling one task costs."""
    return _CLUSTER_OVERHEAD if remote else _THREAD_OVERHEAD


@cache
def machine_memory() -> int:
    """Return the bytes that this process may use, under a batch system's or container's limit too."""
    import psutil

    return min([psutil.virtual_memory().total, *_control_group_limits()])


def _control_group_limits() -> list[int]:
    # `distributed.system` reads only the root group's limit, and a batch job has a group of its own.
    limits = []
    try:
        for line in Path("/proc/self/cgroup").read_text().splitlines():
            _, controller, group = line.split(":", 2)
            name = "memory.limit_in_bytes" if controller else "memory.max"
            folder = Path("/sys/fs/cgroup", controller, group.lstrip("/"))
            files = [place / name for place in (folder, *folder.parents)]
            texts = [file.read_text().strip() for file in files if file.exists()]
            limits += [int(text) for text in texts if text.isdigit()]
    except OSError:
        pass
    return limits
