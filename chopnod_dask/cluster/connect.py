"""Turning a `Placement` into a `Runner`, for every command."""

from __future__ import annotations

import sys
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

from dask.system import CPU_COUNT

from ..core.signals import signals_held, signals_raised
from ..execution.runner import Capacity, Runner
from ..options.resources import Placement
from .dashboard.performance import check_report, recording
from .forking import start_fork_server
from .health import ClusterHealth
from .logs import dask_log_diverted

if TYPE_CHECKING:
    from distributed import Client

_PATIENCE = 60.0
"""The default seconds that a run waits while it has no worker."""
_PATIENCE_IN_QUEUE = 12 * 3600.0
"""The default seconds that a run waits for worker jobs to leave a batch system's queue."""


def capacity(placement: Placement) -> Capacity:
    """Return the size of a placement, without starting anything. A running scheduler is asked."""
    if placement.cluster is not None:
        from .batch.description import read_description

        described = read_description(placement.cluster)
        return Capacity(
            described.jobs * described.cores, described.memory // described.cores, True, described.cores
        )
    if placement.scheduler is not None:
        from .joining import joined

        with dask_log_diverted(), joined(placement) as client:
            return Runner(client).capacity
    if placement.workers:
        from distributed.system import MEMORY_LIMIT

        threads = placement.threads or 1
        limit = min(placement.memory_limit or MEMORY_LIMIT // placement.workers, MEMORY_LIMIT)
        return Capacity(placement.workers * threads, limit // threads, True, placement.workers * threads)
    threads = placement.threads or CPU_COUNT
    return Runner(threads=threads, memory=(placement.memory_limit or 0) // threads).capacity


@contextmanager
def connect(
    placement: Placement, *, shared: Sequence[Path] = (), overwrite: bool = False
) -> Iterator[Runner]:
    """Start or join what `placement` names, and stop what was started when the block ends.

    Every worker must see the `shared` paths as we do; one that does not exist yet stands for its folder.
    `overwrite` lets the performance report replace a file.
    """
    if not placement.distributed:
        yield Runner(threads=placement.threads, memory=capacity(placement).memory)
        return
    report = placement.performance_report
    if report:
        check_report(report, [*shared, *placement.files], overwrite=overwrite)
    if placement.workers:
        start_fork_server()
    # Importing distributed takes a while, during which the fork server can start.
    from .privacy import private_servers

    with dask_log_diverted(), signals_raised(), ExitStack() as while_closing, ExitStack() as stack:
        try:
            with private_servers():
                client, health = _start(placement, shared, stack)
            _open_dashboard(client)
            health.wait()
            if report:
                stack.enter_context(recording(client, report))
            # A scheduler that we joined tells the runner its size itself; ours may be waiting for workers.
            if placement.scheduler:
                yield Runner(client, check_health=health.check)
            else:
                slots, memory, _, team = capacity(placement)
                yield Runner(client, threads=slots, memory=memory, team=team, check_health=health.check)
        finally:
            # A closing that is cut short leaves workers running and jobs in the queue.
            while_closing.enter_context(signals_held())


def _start(placement: Placement, shared: Sequence[Path], stack: ExitStack) -> tuple[Client, ClusterHealth]:
    """Start or join the cluster, and leave its closing to `stack`."""
    patience = placement.worker_timeout or _PATIENCE
    if placement.scheduler is not None:
        from .joining import joined

        client = stack.enter_context(joined(placement))
        return client, ClusterHealth(client, patience, shared)
    if placement.cluster is not None:
        from .batch.description import read_description
        from .batch.jobs import batch_cluster

        client, jobs = stack.enter_context(batch_cluster(read_description(placement.cluster), placement))
        return client, ClusterHealth(client, placement.worker_timeout or _PATIENCE_IN_QUEUE, shared, jobs)
    from .local import local_cluster

    slots, memory, *_ = capacity(placement)
    assert placement.workers
    threads = slots // placement.workers
    client = stack.enter_context(local_cluster(placement, threads, memory * threads))
    # Our own children share our disk and our code.
    return client, ClusterHealth(client, patience, shared=None)


def _open_dashboard(client: Client) -> None:
    """Add our page to the dashboard, and print the addresses."""
    from .dashboard.page import DashboardPage
    from .privacy import dashboard_root

    root = dashboard_root(client)
    try:
        client.register_plugin(DashboardPage())
    except Exception as error:
        # Unpickling on a scheduler that lacks the package can fail in any way, and the work does not need it.
        page = f"no chopnod page: the scheduler did not take it, with {type(error).__name__}: {error}"
    else:
        page = f"fields: {root}chopnod"
    print(f"Dashboard: {root}status ({page})", file=sys.stderr, flush=True)
