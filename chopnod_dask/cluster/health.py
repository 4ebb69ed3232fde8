"""Noticing a cluster that cannot do the work, so that a run ends with a reason and does not hang."""

from __future__ import annotations

import logging
import os
import sys
import tempfile
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Protocol

from dask.utils import format_time

from ..core.errors import RunError
from ..core.signals import raise_if_signalled
from ..version import __version__

if TYPE_CHECKING:
    from distributed import Client

logger = logging.getLogger(__name__)

_QUIET_SECONDS = 10.0
"""How long we are without workers before we first say so."""
_MOST_FILES = 50
"""More files than this are sampled: a disk is mounted or it is not."""


class ClusterError(RunError):
    """The cluster is at fault and not the field, so other fields would fail too."""


class Jobs(Protocol):
    """The batch jobs that should bring workers."""

    @property
    def fault(self) -> str | None:
        """Why no more will come."""

    def describe(self) -> str: ...


class Health:
    """Checks each worker once, when it is first seen, and that the cluster is not without workers for long.

    With `shared` None, workers are trusted.
    """

    def __init__(
        self, client: Client, patience: float, shared: Sequence[Path] | None, jobs: Jobs | None = None
    ) -> None:
        self._client, self._patience, self._shared, self._jobs = client, patience, shared, jobs
        self._checked: set[str] = set()
        self._empty_since: float | None = None
        self._tell_after = _QUIET_SECONDS
        self._lock = threading.Lock()

    def wait(self) -> None:
        """Return when there is a worker."""
        while not self._count():
            raise_if_signalled()
            time.sleep(0.2)

    def check(self) -> None:
        self._count()

    def _count(self) -> int:
        with self._lock:
            workers = self._workers()
            if not workers:
                self._bear_absence()
                return 0
            self._empty_since, self._tell_after = None, _QUIET_SECONDS
            if self._shared is not None and (new := workers - self._checked):
                self._examine(sorted(new), self._shared)
            return len(workers)

    def _workers(self) -> set[str]:
        if self._client.status == "running":
            with suppress(OSError, AttributeError):  # Dask's client drops its attributes with its scheduler.
                return set(self._client.nthreads())
        raise ClusterError("the connection to the scheduler was lost")

    def _bear_absence(self) -> None:
        if self._jobs and self._jobs.fault:
            raise ClusterError(self._jobs.fault)
        self._empty_since = self._empty_since or time.monotonic()
        waited = time.monotonic() - self._empty_since
        state = f" ({self._jobs.describe()})" if self._jobs else ""
        if waited > self._patience:
            raise ClusterError(
                f"the cluster has had no worker for {self._patience:g} s{state}; "
                "--worker-timeout sets how long to wait"
            )
        if waited > self._tell_after:
            self._tell_after *= 4
            logger.warning("no worker for %s; waiting%s", format_time(round(waited)), state)

    def _examine(self, workers: list[str], shared: Sequence[Path]) -> None:
        files = [path for path in shared if path.is_file()]
        folders = [path for path in shared if not path.is_file()]
        with _landmarks([*files[:: len(files) // _MOST_FILES + 1], *folders]) as landmarks:
            answers = self._client.run(
                _probe(), __version__, list(landmarks), workers=workers, on_error="return"
            )
        for worker, answer in answers.items():
            if isinstance(answer, OSError):
                continue  # It left meanwhile.
            if isinstance(answer, int):
                answer = f"cannot see {list(landmarks.values())[answer]}, which must be on a shared disk"
            elif isinstance(answer, BaseException):
                answer = f"cannot run our code; is its Python {sys.version.split()[0]}, like ours? {answer}"
            if answer:
                raise ClusterError(f"the worker at {worker} {answer}")
            self._checked.add(worker)


def _probe() -> Callable[[str, list[str]], str | int | None]:
    # A nested function is pickled whole, so that it runs where this package is missing.
    def probe(version: str, paths: list[str]) -> str | int | None:
        import importlib
        import os
        import sys

        try:
            found = importlib.import_module("chopnod_dask.version").__version__
        except ImportError:
            return f"does not have chopnod_dask; install it for {sys.executable} there"
        if found != version:
            return f"has chopnod_dask {found}, but this is {version}"
        return next((index for index, path in enumerate(paths) if not os.access(path, os.R_OK)), None)

    return probe


@contextmanager
def _landmarks(shared: Sequence[Path]) -> Iterator[dict[str, Path]]:
    """A file for each path, that a worker finds only if it sees the same disk, with the path it proves."""
    landmarks = {}
    with ExitStack() as stack:
        for path in dict.fromkeys(path.absolute() for path in shared):
            place = next(place for place in (path, *path.parents) if place.exists())
            landmark = str(place)
            # Every node has a /tmp of its own. A Zarr folder is an input, which we must not touch.
            if place.is_dir() and place.suffix != ".zarr" and os.access(place, os.W_OK):
                with suppress(OSError):
                    landmark = stack.enter_context(
                        tempfile.NamedTemporaryFile(dir=place, prefix=".chopnod-probe-")
                    ).name
            landmarks[landmark] = place
        yield landmarks
