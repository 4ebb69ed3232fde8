"""Turning a `Placement` into a `Runner`, with the dashboard and the performance report that it asks for."""

from __future__ import annotations

import sys
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING

from dask.system import CPU_COUNT

from ..core.errors import InputError, reading
from ..core.paths import real_path
from ..core.signals import signals_held, signals_raised
from ..execution.runner import Capacity, Runner
from ..io.files import check_output, write_text
from ..options.resources import Placement
from .batch.description import read_description
from .forking import start_fork_server

if TYPE_CHECKING:
    from distributed import Client

    from .health import CheckedRunner

_PATIENCE = 60.0
"""The default seconds that a run waits while it has no worker."""
_PATIENCE_IN_QUEUE = 12 * 3600.0
"""The default seconds that a run waits for worker jobs to leave a batch system's queue."""
_REPORT_TITLE = b"<title>Dask Performance Report</title>"
"""The text by which an earlier performance report is recognised."""
_REPORT_REMEDY = "give --performance-report another name"


def capacity(placement: Placement) -> Capacity:
    """Return the size of a placement, without starting anything. A running scheduler is asked."""
    if placement.cluster is not None:
        jobs = read_description(placement.cluster)
        return Capacity(jobs.jobs * jobs.cores, jobs.memory // jobs.cores, True, jobs.cores)
    if placement.scheduler is not None:
        from ..execution.remote import ClusterRunner
        from .joining import joined
        from .local import dask_log_diverted

        with dask_log_diverted(), joined(placement) as client:
            return ClusterRunner(client).capacity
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
    from .local import dask_log_diverted
    from .privacy import private_servers

    with dask_log_diverted(), signals_raised(), ExitStack() as while_closing, ExitStack() as stack:
        try:
            with private_servers():
                runner = _start(placement, shared, stack)
            _open_dashboard(runner.client)
            runner.wait_for_workers()
            if report:
                stack.enter_context(_recording(runner.client, report))
            yield runner
        finally:
            # A closing that is cut short leaves workers running and jobs in the queue.
            while_closing.enter_context(signals_held())


def _start(placement: Placement, shared: Sequence[Path], stack: ExitStack) -> CheckedRunner:
    """Start or join the cluster, and leave its closing to `stack`."""
    from .health import CheckedRunner
    from .joining import joined
    from .local import local_cluster

    patience = placement.worker_timeout or (_PATIENCE_IN_QUEUE if placement.cluster else _PATIENCE)
    if placement.scheduler is not None:
        return CheckedRunner(stack.enter_context(joined(placement)), None, patience, shared)
    # A scheduler of ours may still be waiting for workers when the work is planned.
    size = capacity(placement)
    if placement.cluster is not None:
        from .batch.jobs import batch_cluster

        client, jobs = stack.enter_context(batch_cluster(read_description(placement.cluster), placement))
        return CheckedRunner(client, size, patience, shared, jobs)
    # Our own children share our disk and our code.
    return CheckedRunner(stack.enter_context(local_cluster(placement, size.memory)), size, patience, None)


def _open_dashboard(client: Client) -> None:
    """Add our page to the dashboard, and print the addresses."""
    from .dashboard import DashboardPage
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


def check_report(path: Path, used: Iterable[Path], *, overwrite: bool) -> None:
    """Refuse a name for the report that is, or could become, one of the files or folders that a run uses."""
    target = real_path(path)
    for other in used:
        if real_path(other).is_relative_to(target):
            cause = f"the performance report would replace {other}"
            raise InputError(cause, _REPORT_REMEDY, code="bad-output", file=path)
        # Skies and tables that are yet to be written there have other endings.
        if target.is_relative_to(real_path(other)) and path.suffix != ".html":
            cause = f"the performance report could replace an output in {other}"
            raise InputError(cause, "end its name in .html", code="bad-output", file=path)
    _check_replaceable(path)
    check_output(path, overwrite=overwrite)


@contextmanager
def _recording(client: Client, path: Path) -> Iterator[None]:
    """Save the report of what the cluster does within the block, unless the block fails."""
    from distributed import performance_report

    # Dask would read the path as a URL and write it in place.
    with TemporaryDirectory() as folder, client.as_current():
        draft = Path(folder, "report.html")
        recorder = performance_report(str(draft))
        recorder.__enter__()
        yield
        # After a failure the scheduler may be gone, and asking it would hide the first error.
        recorder.__exit__(None, None, None)
        # The run itself may have made a file of this name meanwhile.
        _check_replaceable(path)
        write_text(path, draft.read_text(encoding="utf-8"))


def _check_replaceable(path: Path) -> None:
    """Refuse a file that holds anything but an earlier performance report."""
    with reading(path):
        if not path.is_file():
            return
        with path.open("rb") as file:
            start = file.read(4096)
    if start and _REPORT_TITLE not in start:
        cause = "this file is not a performance report, so it is not replaced by one"
        raise InputError(cause, _REPORT_REMEDY, code="output-not-ours", file=path)
