"""Dask's parts on this machine: a scheduler in this process, any workers beside it, and their log."""

from __future__ import annotations

import logging
import signal
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import as_completed, wait
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any

import dask.config
import distributed.utils
from distributed import Client, LocalCluster, Nanny, Security, Status, Worker

from ..core.errors import InputError
from ..core.log import PACKAGE
from ..core.signals import signals_held
from ..execution.remote import SILENCE_LIMIT, in_background
from ..execution.runner import ClusterError
from ..options.resources import Placement
from .tls import Credentials

logger = logging.getLogger(__name__)

_TRIES = 3
"""The number of times that a worker may die while starting."""
_SECONDS_TO_CLOSE = 2.0
"""The seconds after which a closing worker is killed, lest a frozen one use up a batch system's grace."""
_WORKER_TTL = "distributed.scheduler.worker-ttl"
_DASKS_WORKER_TTL = "5 minutes"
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
    # It and each nanny read the machine's load for the dashboard's graphs, which was a fifth of their work.
    "distributed.admin.system-monitor.interval": "2s",
    # The nannies would look at their workers' memory ten times a second, which was half of the rest.
    "distributed.worker.memory.monitor-interval": "1s",
}
"""Dask's settings for a local cluster."""
_LOGGERS = {"distributed", "dask_jobqueue", "bokeh", "tornado", "asyncio"}
"""The names of the top loggers of Dask and of the libraries that it runs on."""


@contextmanager
def local_cluster(placement: Placement, thread_memory: int) -> Iterator[Client]:
    """Yield a client of new workers on this machine, with so many bytes for each thread.

    They use TLS too, since the other users of a login node can reach loopback.
    """
    threads = placement.threads or 1
    profiling = {"distributed.worker.profile.enabled": placement.performance_report is not None}
    security = Credentials.temporary()
    # Otherwise the first nanny imports pandas here, for a list of modules that our fork server does not use.
    distributed.utils._forkserver_preload_set = True
    with (
        dask.config.set(_CONFIGURATION | profiling),
        scheduler(placement, security, host="127.0.0.1") as client,
    ):
        nanny = partial(
            _Nanny,
            client.cluster.scheduler_address,
            host="127.0.0.1",
            protocol="tls://",
            security=security,
            nthreads=threads,
            memory_limit=thread_memory * threads,
            dashboard=False,
            dashboard_address="127.0.0.1:0",
            silence_logs=False,
            worker_class=_quiet_worker,
        )
        # `LocalCluster` would give up on all its workers if one died while starting.
        starts = []
        try:
            with signals_held():
                starts = [
                    in_background(client, _start_worker, nanny, n) for n in range(placement.workers or 0)
                ]
            for start in as_completed(starts):
                start.result()
            yield client
        finally:
            wait(starts)
            started = [start.result() for start in starts if not start.exception()]
            wait([in_background(client, each.close, _SECONDS_TO_CLOSE) for each in started])


@contextmanager
def scheduler(placement: Placement, security: Security | None, **network: Any) -> Iterator[Client]:
    """Yield a client of a new scheduler, whose dashboard is on loopback unless the user said otherwise."""
    with ExitStack() as stack:
        # It starts in a thread of its own, which would go on with nobody to close it.
        with signals_held():
            cluster = stack.enter_context(_start_scheduler(placement, security, network))
            client = stack.enter_context(Client(cluster, set_as_default=False))
            client.forward_logging(PACKAGE)
        yield client


def _start_scheduler(
    placement: Placement, security: Security | None, network: dict[str, Any]
) -> LocalCluster:
    address = placement.dashboard_address or "127.0.0.1:8787"
    # The scheduler has a silent worker restarted after this time. A user's own setting stays.
    ttl = dask.config.get(_WORKER_TTL)
    if ttl == _DASKS_WORKER_TTL:
        ttl = f"{SILENCE_LIMIT}s"
    try:
        with warnings.catch_warnings(), dask.config.set({_WORKER_TTL: ttl}):
            warnings.filterwarnings("ignore", r"Port \d+ is already in use")
            return LocalCluster(
                n_workers=0, security=security, dashboard_address=address, silence_logs=False, **network
            )
    except (OSError, RuntimeError, ValueError) as error:
        cause = error
        while isinstance(cause.__cause__, OSError | RuntimeError | ValueError):
            cause = cause.__cause__
        # Without workers, all that usually goes wrong is an address that is not ours.
        kind = InputError if isinstance(cause, OSError | ValueError) else ClusterError
        place = f"on {' '.join(network.values())} with its dashboard at {address}"
        raise kind(f"cannot start a scheduler {place}: {cause}", code="scheduler-failed") from error


class _Nanny(Nanny):
    """Restarts a worker only once it has run. Older Dask restarts for ever one that dies while starting."""

    async def instantiate(self) -> Status:
        if self.process is not None and self.status in (Status.init, Status.starting):
            return Status.failed
        return await super().instantiate()


async def _start_worker(nanny: Callable[..., Nanny], name: int) -> Nanny:
    for _ in range(_TRIES):
        try:
            return await nanny(name=name)
        except Exception as error:
            cause = error.__cause__ or error
            logger.info("worker %d died while starting: %s", name, cause)
    text = f"a worker died {_TRIES} times while starting, perhaps for lack of memory: {cause}"
    raise ClusterError(text, code="workers-die")


def _quiet_worker(**details: Any) -> Worker:
    """Return a worker that leaves the terminal, with its Ctrl-C and its messages, to the driver."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    _divert_dask_log()
    return Worker(**details)


@contextmanager
def dask_log_diverted() -> Iterator[None]:
    """Keep Dask's log off the terminal in the block, because we report its failures ourselves."""
    before = _divert_dask_log()
    try:
        yield
    finally:
        for each, state in before.items():
            each.handlers, each.propagate = state


def _divert_dask_log() -> dict[logging.Logger, tuple[list[logging.Handler], bool]]:
    """Make Dask's warnings details of our log, unless the user has set up its own. Return what was there."""
    if dask.config.get("logging", None) or dask.config.get("distributed.logging", None):
        return {}
    below = [name for name in logging.root.manager.loggerDict if name.partition(".")[0] in _LOGGERS]
    before = {}
    for each in map(logging.getLogger, {*_LOGGERS, *below}):
        # Dask cuts some of the lower loggers off from their parents.
        if each.name in _LOGGERS or not each.propagate:
            before[each] = each.handlers, each.propagate
            each.handlers = [_Diversion(logging.WARNING)]
            each.propagate = False
    return before


class _Diversion(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        logger.info("%s: %s", record.name, record.getMessage(), exc_info=record.exc_info)
