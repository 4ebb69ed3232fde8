"""A scheduler in this process, with or without workers on this machine."""

from __future__ import annotations

import logging
import signal
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any

import dask.config
from distributed import Client, LocalCluster, Nanny, Security, Worker

from ..core.errors import InputError
from ..options.placement import Placement
from .health import ClusterError

_CONFIGURATION = {
    "distributed.worker.multiprocessing-method": "forkserver",
    # The fork server has its environment already, and a nanny would copy this one into ours.
    "distributed.nanny.pre-spawn-environ": {},
    # Our tasks leave Dask little to spill, so a worker that paused for memory would never go on.
    "distributed.worker.memory.pause": False,
    # Looking for GPUs takes time, and we use none.
    "distributed.diagnostics.nvml": False,
    # The scheduler shares the workers' cores, so it should not wake fifty times a second for nothing.
    "distributed.admin.tick.interval": "500ms",
}


@contextmanager
def local_cluster(placement: Placement, threads: int, memory: int) -> Iterator[Client]:
    """Workers on loopback. They use TLS too, since the other users of a login node can reach loopback."""
    profiling = {"distributed.worker.profile.enabled": placement.performance_report is not None}
    with (
        dask.config.set(_CONFIGURATION | profiling),
        scheduler(
            placement,
            Security.temporary(),
            host="127.0.0.1",
            n_workers=placement.workers,
            threads_per_worker=threads,
            memory_limit=memory,
            processes=True,
            worker_class=partial(Nanny, worker_class=partial(_subordinate, logging.root.manager.disable)),
        ) as client,
    ):
        yield client


@contextmanager
def scheduler(placement: Placement, security: Security | None, **details: Any) -> Iterator[Client]:
    """A client of a new `LocalCluster`, whose dashboard is on loopback unless the user said otherwise."""
    address = placement.dashboard_address or "127.0.0.1:8787"
    with ExitStack() as stack:
        try:
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", r"Port \d+ is already in use")
                cluster = LocalCluster(
                    security=security, dashboard_address=address, silence_logs=False, **details
                )
        except (OSError, RuntimeError, ValueError) as error:
            cause = error.__cause__ or error
            # Without workers, all that can go wrong is an address that is not ours.
            kind = InputError if isinstance(cause, OSError | ValueError) else ClusterError
            raise kind(f"cannot start a cluster with its dashboard at {address}: {cause}") from error
        stack.enter_context(cluster)
        yield stack.enter_context(Client(cluster, set_as_default=False))


def _subordinate(disabled_logging: int, **details: Any) -> Worker:
    """A worker that leaves the terminal, with its Ctrl-C and its messages, to the driver."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    logging.disable(disabled_logging)
    return Worker(**details)
