"""Noticing a cluster that cannot do the work, so that a run ends with a reason and does not hang."""

from __future__ import annotations

import asyncio
import importlib
import logging
import math
import os
import sys
import tempfile
import threading
import time
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from concurrent.futures import wait
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

from dask.utils import format_time
from distributed import Client, Worker

from ..core.signals import raise_if_signalled
from ..execution.remote import SECONDS_BETWEEN_CHECKS, ClusterRunner, in_background
from ..execution.runner import Capacity, ClusterError, WorkerUnreachable
from ..version import __version__

if TYPE_CHECKING:
    from .batch.jobs import WorkerJobs

logger = logging.getLogger(__name__)

_QUIET_SECONDS = 10.0
"""The seconds without a worker after which we first say so."""
_MOST_FILES = 50
"""The most input files that a worker must prove it sees. A disk is mounted or not, so a sample will do."""
_MOST_PEERS = 8
"""The most workers whose connections with a new one are tested. All pairs would swamp a cluster."""
_SECONDS_TO_CONNECT = 10.0
"""The seconds that one worker has to answer another."""
_SECONDS_TO_ANSWER = 20.0
"""The seconds that a worker has to answer the driver."""
_SECONDS_TO_ASK_AGAIN = 120.0
"""The seconds until a worker that did not answer, as a frozen one does not, is examined again."""


class CheckedRunner(ClusterRunner):
    """Examines each worker when it is first seen, and gives up after `patience` seconds without any.

    A worker must have our code, see the `shared` paths and reach the other workers. With `shared` None,
    workers are trusted.
    """

    def __init__(
        self,
        client: Client,
        capacity: Capacity | None,
        patience: float,
        shared: Sequence[Path] | None,
        jobs: WorkerJobs | None = None,
    ) -> None:
        super().__init__(client, capacity)
        self._patience = patience
        self._shared = shared
        self._jobs = jobs
        self._passed: set[str] = set()
        self._due_at: dict[str, float] = {}
        """The time at which each worker is examined again, unless it has passed."""
        self._empty_since: float | None = None
        self._tell_after = _QUIET_SECONDS
        self._checking = threading.Lock()

    def check(self) -> None:
        with self._checking:
            workers = set(self._look())
            if not workers:
                self._check_absence()
                return
            self._empty_since = None
            self._tell_after = _QUIET_SECONDS
            now = time.monotonic()
            due = sorted(each for each in workers - self._passed if self._due_at.get(each, 0) <= now)
            if self._shared is not None and due:
                new = self._examine(due, self._shared)
                self._test_connections(new, (workers & self._passed) | new)
                self._passed |= new
                self._due_at |= dict.fromkeys(due, now + _SECONDS_TO_ASK_AGAIN)

    def _check_absence(self) -> None:
        """Raise if no worker will come, or none has come in time. Otherwise warn now and then."""
        if self._jobs and self._jobs.fault:
            raise ClusterError(self._jobs.fault, code="worker-jobs-fail")
        self._empty_since = self._empty_since or time.monotonic()
        waited = time.monotonic() - self._empty_since
        state = f" ({self._jobs.describe()})" if self._jobs else ""
        if waited > self._patience:
            raise ClusterError(
                f"the cluster has had no worker for {self._patience:g} s{state}",
                "--worker-timeout sets how long to wait",
                code="no-workers",
            )
        if waited > self._tell_after:
            self._tell_after *= 4
            logger.warning("no worker for %s; waiting%s", format_time(round(waited)), state)

    def _examine(self, workers: list[str], shared: Sequence[Path]) -> set[str]:
        """Raise if a worker lacks our code or our files, and return the workers that have answered."""
        files = [path for path in shared if path.is_file()]
        folders = [path for path in shared if not path.is_file()]
        with _probe_files([*files[:: len(files) // _MOST_FILES + 1], *folders]) as probes:
            answers = self._ask(_probe(), dict.fromkeys(workers, (__version__, list(probes))))
        for worker, answer in answers.items():
            if isinstance(answer, int):
                answer = f"cannot see {list(probes.values())[answer]}, which must be on a shared disk"
            elif isinstance(answer, BaseException):
                answer = f"cannot run our code; is its Python {sys.version.split()[0]}, like ours? {answer}"
            if answer:
                raise ClusterError(f"the worker at {worker} {answer}", code="worker-unfit", worker=worker)
        return set(answers)

    def _test_connections(self, new: Collection[str], workers: Collection[str]) -> None:
        """Raise if a new worker cannot connect to one of the others, or one of those to it."""
        pairs = {(worker, peer) for worker in new for peer in _peers(worker, workers)}
        pairs |= {(peer, worker) for worker, peer in pairs}
        # A worker may have been busy or have left. It is the network's fault only if that can be ruled out.
        for _ in range(2):
            failed = self._failed_connections(pairs)
            answering = self._ask(os.getpid, {peer: () for _, peer in failed})
            pairs = {(worker, peer) for worker, peer in failed if peer in answering}
        if pairs:
            raise WorkerUnreachable(*min(pairs)).as_error()

    def _failed_connections(self, pairs: Collection[tuple[str, str]]) -> set[tuple[str, str]]:
        peers: dict[str, list[str]] = {}
        for worker, peer in pairs:
            peers.setdefault(worker, []).append(peer)
        answers = self._ask(_unreachable, {each: (own, _SECONDS_TO_CONNECT) for each, own in peers.items()})
        return {(worker, peer) for worker, own in answers.items() if isinstance(own, list) for peer in own}

    def _ask(self, function: Callable[..., Any], arguments: Mapping[str, tuple[Any, ...]]) -> dict[str, Any]:
        """Call a function on each of these workers, and return the results or errors that come in time."""
        calls = {
            worker: in_background(self.client, self.client.run, function, *own, workers=[worker])
            for worker, own in arguments.items()
        }
        deadline = time.monotonic() + _SECONDS_TO_ANSWER
        while wait(calls.values(), SECONDS_BETWEEN_CHECKS).not_done and time.monotonic() < deadline:
            raise_if_signalled()
            present = self._look()
            calls = {worker: call for worker, call in calls.items() if worker in present}
        answers = {
            worker: call.exception() or call.result()[worker] for worker, call in calls.items() if call.done()
        }
        # A broken connection means that the worker has left meanwhile.
        return {worker: answer for worker, answer in answers.items() if not isinstance(answer, OSError)}


def _peers(worker: str, workers: Collection[str]) -> list[str]:
    """Choose others that are spread over the sorted addresses, and so over the hosts and their networks."""
    ordered = sorted(workers)
    place = ordered.index(worker)
    others = ordered[place + 1 :] + ordered[:place]
    return others[:: math.ceil(len(others) / _MOST_PEERS) or 1]


async def _unreachable(peers: Sequence[str], seconds: float, dask_worker: Worker) -> list[str]:
    """Return those of the peers that do not answer this worker in so many seconds."""
    calls = [asyncio.wait_for(dask_worker.rpc(peer).identity(), seconds) for peer in peers]
    answers = await asyncio.gather(*calls, return_exceptions=True)
    return [peer for peer, answer in zip(peers, answers, strict=True) if isinstance(answer, BaseException)]


def _probe() -> Callable[[str, list[str]], str | int | None]:
    """Return the function that examines a worker.

    It returns what is wrong with the worker's code, or the index of a path that it cannot read, or None.
    """

    # A nested function is pickled whole, so that it runs where this package is missing.
    def probe(version: str, paths: list[str]) -> str | int | None:
        try:
            found = importlib.import_module("chopnod_dask.version").__version__
        except ImportError:
            return f"does not have chopnod_dask; install it for {sys.executable} there"
        if found != version:
            return f"has chopnod_dask {found}, but this is {version}"
        return next((index for index, path in enumerate(paths) if not os.access(path, os.R_OK)), None)

    return probe


@contextmanager
def _probe_files(shared: Sequence[Path]) -> Iterator[dict[str, Path]]:
    """Yield files that a worker finds only if it sees our disks, each with the path that it stands for."""
    probes = {}
    with ExitStack() as stack:
        for path in dict.fromkeys(path.absolute() for path in shared):
            place = next(place for place in (path, *path.parents) if place.exists())
            probe = str(place)
            # Every node has a /tmp of its own. A Zarr folder is an input, which we must not touch.
            if place.is_dir() and place.suffix != ".zarr" and os.access(place, os.W_OK):
                with suppress(OSError):
                    file = tempfile.NamedTemporaryFile(dir=place, prefix=".chopnod-probe-")  # noqa: SIM115
                    probe = stack.enter_context(file).name
            probes[probe] = place
        yield probes
