"""Knowing which of a cluster's workers can take work, how the others were lost, and what the user is told."""

from __future__ import annotations

import logging
import threading
import time
from dataclasses import dataclass
from typing import TYPE_CHECKING

from ...core.errors import RunError

if TYPE_CHECKING:
    from distributed import Client

logger = logging.getLogger(__name__)

SILENCE_LIMIT = 60.0
"""Seconds without a heartbeat after which the work goes on without a worker."""
_SILENCE_TO_REPORT = 15.0
"""Seconds without a heartbeat after which a warning names the worker."""
_LONGEST_STEP = 5.0
"""The most seconds that a gap between two updates counts for, since the driver may have been suspended."""
_CLOSING = "closing", "closing_gracefully"
"""The statuses that Dask gives a worker which is leaving in good order."""


@dataclass
class _Heartbeat:
    stamp: float
    """The time of the last heartbeat. It is by the scheduler's clock, so only its changes mean anything."""
    silence: float = 0.0
    """The seconds for which `stamp` has not changed."""
    reported: bool = False


class Roster:
    """Follows the workers' heartbeats, and names a worker that falls silent."""

    def __init__(self, client: Client) -> None:
        self._client = client
        self._lock = threading.Lock()
        self._heartbeats: dict[str, _Heartbeat] = {}
        self._looked_at = time.monotonic()
        self.threads: dict[str, int] = {}
        """The threads of each worker that could take work at the last `update`, in order of address."""
        self.silent: set[str] = set()
        """The workers that had then been silent for longer than `SILENCE_LIMIT`."""
        self.thread_memory = 0
        """The least memory that any worker then had for each thread, in bytes; 0 if none has a limit."""

    def update(self) -> None:
        """Ask the scheduler about its workers."""
        with self._lock:
            try:
                workers = self._client.sync(self._client.scheduler.identity)["workers"]
            except (OSError, AttributeError) as error:
                # Dask's client drops its attributes with its scheduler.
                raise scheduler_lost() from error
            now = time.monotonic()
            step = min(now - self._looked_at, _LONGEST_STEP)
            self._looked_at = now
            self._heartbeats = {
                address: self._follow(address, worker["last_seen"], step)
                for address, worker in workers.items()
            }
            self.silent = {
                address for address in workers if self._heartbeats[address].silence > SILENCE_LIMIT
            }
            self.threads = {
                address: worker["nthreads"]
                for address, worker in sorted(workers.items())
                if address not in self.silent and worker["status"] not in _CLOSING
            }
            limited = [worker for worker in workers.values() if worker["memory_limit"]]
            self.thread_memory = min(
                (each["memory_limit"] // each["nthreads"] for each in limited), default=0
            )

    def loss(self, address: str) -> WorkerLost:
        """Return the reason why this worker is not among `threads`."""
        if address in self.silent:
            return WorkerSilent(f"the worker at {address} does not answer")
        events = [event for _, event in self._client.get_events(address) if isinstance(event, dict)]
        if any(event.get("status") in _CLOSING for event in events):
            return WorkerRetired(f"the worker at {address} has retired")
        return WorkerLost(f"the worker at {address} is gone")

    def _follow(self, address: str, stamp: float, step: float) -> _Heartbeat:
        heartbeat = self._heartbeats.get(address)
        if heartbeat is None or heartbeat.stamp != stamp:
            return _Heartbeat(stamp)
        heartbeat.silence += step
        if heartbeat.silence > _SILENCE_TO_REPORT and not heartbeat.reported:
            heartbeat.reported = True
            logger.warning(
                "the worker at %s has not answered for %.0f s; after %.0f s it is given up",
                address,
                heartbeat.silence,
                SILENCE_LIMIT,
            )
        return heartbeat


class ClusterError(RunError):
    """The cluster is at fault and not the field, so other fields would fail too."""


def scheduler_lost() -> ClusterError:
    return ClusterError("the connection to the scheduler was lost", code="scheduler-unreachable")


class WorkerLost(Exception):
    """A worker has died, or no longer holds what was left on it."""

    def as_error(self) -> RunError:
        """Return the error that ends a run which gets no further for such losses."""
        return RunError(
            "a task keeps killing its worker, most likely for lack of memory",
            "give the workers more, or try a smaller --tile",
            code="workers-die",
        )


class WorkerRetired(WorkerLost):
    """A worker has left in good order, but without handing over its tiles. This never ends a run."""


class WorkerSilent(WorkerLost):
    """A worker is still connected, but no longer answers."""

    def as_error(self) -> RunError:
        return RunError(
            f"workers keep falling silent, and now {self}",
            "see whether their nodes are swapping or their jobs are being suspended",
            code="worker-silent",
        )


class WorkerUnreachable(WorkerLost):
    """One worker cannot connect to another. Its arguments are the addresses of the two."""

    def __str__(self) -> str:
        return f"the worker at {self.args[0]} cannot reach the worker at {self.args[1]}"

    def as_error(self) -> RunError:
        return ClusterError(
            str(self),
            "let the workers' nodes connect to each other, "
            "or give the workers a network `interface` that does",
            code="workers-unreachable",
            workers=list(self.args),
        )
