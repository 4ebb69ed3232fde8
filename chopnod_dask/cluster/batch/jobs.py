"""Workers in batch jobs: submitting them, replacing those that end, and cancelling them.

Dask's adaptive scaling is not used. It never notices a job that dies before its worker connects, and it does
not replace a job with several worker processes.
"""

from __future__ import annotations

import asyncio
import itertools
import logging
import math
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path

from distributed import Client, Scheduler, Security

from ...core.errors import ChopNodError, writing
from ...execution.remote import HANDOVER_SECONDS
from ...options.resources import Placement
from ..local import scheduler
from ..tls import Credentials
from .description import ClusterDescription
from .scripts import lifetime, worker_script
from .systems import JobId, cancel, submit, waiting_reasons

logger = logging.getLogger(__name__)

_SECONDS_TO_RESTART = 30.0
"""The seconds that a job may be without workers, as when a nanny restarts one, before it counts as lost."""
_SECONDS_BETWEEN_LOOKS = 0.5
"""The seconds between two looks at which jobs have workers."""
_SECONDS_BETWEEN_QUERIES = 15.0
"""The seconds between two questions to the batch system."""
_TRIES = 3
"""The number of failures in a row after which jobs are submitted only every `_SECONDS_TO_RETRY` seconds."""
_SECONDS_TO_RETRY = 120.0
_LONGEST_LEAD = 60.0
"""A job's successor is submitted at most this many seconds before the job's workers retire."""


@contextmanager
def batch_cluster(
    description: ClusterDescription, placement: Placement
) -> Iterator[tuple[Client, WorkerJobs]]:
    """Yield a client of a new scheduler, and the jobs that bring its workers, which end with the block."""
    if description.interface and not description.host:
        network = {"interface": description.interface}
    else:
        network = {"host": description.host or "0.0.0.0"}
    with (
        _private_folder(Path(description.logs)) as folder,
        _credentials(folder, description.tls) as security,
        scheduler(placement, security, **network) as client,
    ):
        jobs = WorkerJobs(description, client.cluster.scheduler, folder)
        try:
            client.sync(jobs.start)
            yield client, jobs
        finally:
            client.sync(jobs.close)


@dataclass
class _Submitted:
    """What we know of one worker job. Its times are those of `time.monotonic`."""

    id: JobId | None
    """The job's id, or None if it is in doubt. Such a job is never cancelled, but ends with the scheduler."""
    seen: float | None = None
    """The time at which one of its workers was last connected, or None if none ever was."""
    dropped: bool = False
    """Whether the batch system has forgotten it, or will never run it."""
    submitted: float = field(default_factory=time.monotonic)
    successor_due: float = math.inf
    """The time from which the job no longer counts, because its workers are about to retire."""


class WorkerJobs:
    """Keeps `description.jobs` jobs queued or running. Its coroutines run in the scheduler's event loop.

    A job is replaced just early enough for the new workers to have started when the old ones retire.
    """

    def __init__(self, description: ClusterDescription, scheduler: Scheduler, folder: Path) -> None:
        self._description = description
        self._scheduler = scheduler
        self._folder = folder
        self._jobs: dict[str, _Submitted] = {}
        self._names = (f"job{number}" for number in itertools.count(1))
        self._closing = asyncio.Event()
        self._tasks: list[asyncio.Task[None]] = []
        self._failures = 0
        self._failure = ""
        self._retry_at = 0.0
        self._ever_connected = False
        self._reasons: set[str] = set()

    @property
    def fault(self) -> str | None:
        """Return why no more workers will come, or None if some still may."""
        for task in self._tasks:
            if task.done() and task.exception():
                return f"worker jobs can no longer be submitted: {task.exception()!r}"
        hopeless = self._failures >= _TRIES and not (self._ever_connected and self._jobs)
        return self._failure if hopeless else None

    def describe(self) -> str:
        reasons = f"; the queue says {', '.join(sorted(self._reasons))}" if self._reasons else ""
        return f"{len(self._jobs)} jobs submitted{reasons}; logs in {self._folder}"

    async def start(self) -> None:
        """Submit the first job, raising if it is refused, and go on submitting in the background."""
        self._tasks.append(asyncio.create_task(self._submit()))
        # On Ctrl-C Dask cancels this coroutine, and `close` must still learn of the job.
        await asyncio.shield(self._tasks[0])
        self._tasks.append(asyncio.create_task(self._keep()))

    async def close(self) -> None:
        self._closing.set()
        await asyncio.gather(*self._tasks, return_exceptions=True)
        await self._cancel(list(self._jobs))

    async def _keep(self) -> None:
        next_query = time.monotonic() + _SECONDS_BETWEEN_QUERIES / 3
        while not self._closing.is_set():
            if time.monotonic() > next_query:
                await self._query()
                next_query = time.monotonic() + _SECONDS_BETWEEN_QUERIES
            await self._clear_ended()
            while self._needs_job():
                try:
                    await self._submit()
                except ChopNodError as refusal:
                    logger.info("%s", refusal)
                    # A limit on queued jobs is no fault while some of ours are in the queue.
                    self._retry_at = time.monotonic() + _SECONDS_BETWEEN_QUERIES
                    if not self._jobs:
                        self._fail(str(refusal))
            with suppress(TimeoutError):
                await asyncio.wait_for(self._closing.wait(), _SECONDS_BETWEEN_LOOKS)

    def _needs_job(self) -> bool:
        allowed = time.monotonic() >= self._retry_at and not self._closing.is_set()
        staying = sum(time.monotonic() < entry.successor_due for entry in self._jobs.values())
        return allowed and staying < self._description.jobs

    async def _submit(self) -> None:
        name = next(self._names)
        script = worker_script(self._description, self._scheduler.address, name, self._folder)
        self._jobs[name] = _Submitted(await asyncio.to_thread(submit, self._description.system, script))
        logger.info("submitted %s as %s", name, self._jobs[name].id)

    async def _query(self) -> None:
        """Ask the batch system about the jobs that have yet to bring a worker.

        A job that is cancelled in the queue, or cannot open its log, leaves no mark of its own.
        """
        waiting = {entry.id: entry for entry in self._jobs.values() if entry.id and entry.seen is None}
        reasons = await asyncio.to_thread(waiting_reasons, self._description.system, waiting)
        for job, reason in reasons.items():
            waiting[job].dropped = reason is None
        self._reasons = set(filter(None, reasons.values()))

    async def _clear_ended(self) -> None:
        """Note which jobs have workers, and cancel and forget those that have ended."""
        now = time.monotonic()
        ended = []
        connected = {str(worker.name).partition("-")[0] for worker in self._scheduler.workers.values()}
        for name, entry in self._jobs.items():
            if name in connected:
                if entry.seen is None:
                    self._failures = 0
                    self._retry_at = 0.0
                    self._ever_connected = True
                    # Its successor is expected to take as long to start.
                    seconds = lifetime(self._description, name)
                    entry.successor_due = (
                        now + seconds - min(now - entry.submitted, _LONGEST_LEAD, seconds / 2)
                    )
                entry.seen = now
                continue
            # The scheduler forgets a retiring worker at once, though it stays to hand over its tiles.
            patience = HANDOVER_SECONDS if now >= entry.successor_due else _SECONDS_TO_RESTART
            silent = entry.seen is not None and now - entry.seen > patience
            if silent or entry.dropped or (self._folder / f"{name}.ended").exists():
                logger.info("%s has ended", name)
                ended.append(name)
        # Jobs that are cancelled together count as one failure, however many they are.
        unseen = [name for name in ended if self._jobs[name].seen is None]
        if unseen:
            self._fail(f"worker jobs end before their workers connect: {self._log_excerpt(unseen[-1])}")
        await self._cancel(ended)

    def _fail(self, reason: str) -> None:
        self._failures += 1
        self._failure = reason
        if self._failures >= _TRIES:
            self._retry_at = time.monotonic() + _SECONDS_TO_RETRY

    def _log_excerpt(self, name: str) -> str:
        """Return words that quote the last error, or else the last line, of a job's log."""
        log = self._folder / f"{name}.log"
        try:
            lines = log.read_text(errors="replace").strip().splitlines() or ["nothing"]
        except OSError:
            return f"they leave no log, so they were cancelled or the nodes cannot see {self._folder}"
        errors = [line for line in lines if "error" in line.lower()]
        return f"{log} says: {(errors or lines)[-1].strip()}"

    async def _cancel(self, names: list[str]) -> None:
        entries = [self._jobs.pop(name) for name in names]
        jobs = [entry.id for entry in entries if entry.id]
        if jobs:
            await asyncio.to_thread(cancel, self._description.system, jobs)


@contextmanager
def _private_folder(logs: Path) -> Iterator[Path]:
    """Yield a new folder for this run's logs, which only the user can read. Empty files are removed after."""
    with writing(logs):
        logs.mkdir(parents=True, exist_ok=True)
        # Kept relative: the present folder may have a name that directives cannot hold.
        folder = logs / Path(tempfile.mkdtemp(prefix=time.strftime("%Y%m%d-%H%M%S-"), dir=logs)).name
    try:
        yield folder
    finally:
        with suppress(OSError):
            for path in folder.iterdir():
                if not path.stat().st_size:
                    path.unlink()
            folder.rmdir()


@contextmanager
def _credentials(folder: Path, wanted: bool) -> Iterator[Security | None]:
    """Yield fresh TLS credentials, if they are wanted, and keep them in the folder for the workers."""
    if not wanted:
        yield None
        return
    security = Credentials.temporary()
    path = folder / "credentials.pem"
    try:
        with writing(path):
            path.touch(mode=0o600)
            path.write_text(security.tls_worker_cert + security.tls_worker_key)
        yield security
    finally:
        path.unlink(missing_ok=True)
