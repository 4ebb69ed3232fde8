"""`chopnod reconstruct`, which recovers the sky of one field."""

from __future__ import annotations

import argparse
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import TYPE_CHECKING

from ..core.errors import usage_error
from ..options.declaration import plain_switch
from ..options.outputs import Outputs
from ..options.reading import ReadOptions
from ..options.resources import Placement, Resources
from ..options.settings import Settings
from .flags import WORK, Command, Operand, OutputFlag, Section, from_flags

if TYPE_CHECKING:
    from ..execution.progress import Progress, Watcher
    from ..pipeline.job import Job


@dataclass(frozen=True)
class _ReconstructFlags:
    dry_run: bool = plain_switch("print how the work would be done, and write nothing")


def run(arguments: argparse.Namespace) -> int:
    """Find the workers, have `pipeline.job.run_job` reconstruct the field, and print its summary."""
    from ..cluster.connect import capacity, connect
    from ..cluster.dashboard.reporter import watched
    from ..cluster.forking import start_fork_server

    placement = from_flags(arguments, Placement)
    if placement.workers and not arguments.dry_run:
        # The workers' imports then overlap with ours.
        start_fork_server()
    from ..pipeline.job import plan_job, run_job

    job = job_from_flags(arguments)
    check_files(job, placement)
    if arguments.dry_run:
        print(*plan_job(job, capacity(placement)), sep="\n")
        return 0
    needed_by_workers = [*job.sources, job.scratch, job.checkpoint]
    with (
        connect(placement, shared=needed_by_workers, overwrite=job.overwrite) as runner,
        watched(runner, job.output.stem) as dashboard,
        _progress_bar(dashboard) as progress,
    ):
        summary = run_job(job, runner, progress)
    print(*summary.lines(), sep="\n", flush=True)
    if job.plot:
        print(f"drew {job.plot}", flush=True)
    for warning in summary.warnings:
        print(f"chopnod: warning: {warning}", file=sys.stderr)
    return 0


def check_files(job: Job, placement: Placement) -> None:
    """Refuse outputs that would replace each other, an input, or a file that describes the cluster."""
    from ..cluster.dashboard.performance import check_report
    from ..io.files import check_distinct, check_not_input

    check_distinct(job.outputs | {"the performance report": placement.performance_report})
    for output in filter(None, job.outputs.values()):
        check_not_input(output, placement.files)
    job.check()
    if placement.performance_report:
        check_report(placement.performance_report, [*job.sources, *placement.files], overwrite=job.overwrite)


def job_from_flags(arguments: argparse.Namespace) -> Job:
    """Return the job that the parsed command asks for."""
    from ..pipeline.job import Job

    if not arguments.output.name:
        raise usage_error(f"{arguments.output}: the output is a folder; give a file name")
    outputs = from_flags(arguments, Outputs).beside(arguments.output)
    plot = outputs.plot
    # Else `--plot a.fits b.fits` would take a frame for the picture's name.
    if plot and plot.suffix.lower() != ".png":
        raise usage_error(f"{plot}: --plot takes a name that ends in .png, or none")
    return Job(
        tuple(arguments.frames),
        arguments.output,
        from_flags(arguments, ReadOptions),
        from_flags(arguments, Settings),
        from_flags(arguments, Resources),
        outputs.overwrite,
        plot,
    )


@contextmanager
def _progress_bar(dashboard: Watcher) -> Iterator[Watcher]:
    """Yield a watcher that calls `dashboard`, and on a terminal moves a bar."""
    if not sys.stderr.isatty():
        yield dashboard
        return
    from tqdm import tqdm

    with tqdm(desc="preparing", bar_format="{desc}", leave=False, dynamic_ncols=True) as bar:

        def show(progress: Progress) -> None:
            dashboard(progress)
            if bar.total != progress.total or progress.done < bar.n:
                bar.desc = "iterating"
                bar.bar_format = None
                bar.reset(progress.total)
            bar.update(progress.done - bar.n)

        yield show


COMMAND = Command(
    name="reconstruct",
    purpose="recover the sky from the frames of one field",
    run=run,
    operands=(Operand("frames", "FRAME", "FITS file, FILE[HDU] or Zarr store", str, nargs="+"),),
    output=OutputFlag("SKY", "FITS file to write, or Zarr if the name ends in .zarr"),
    sections=(
        Section(
            "outputs",
            (Outputs, _ReconstructFlags),
            "The picture shows the data, the sky, the residual and the convergence.",
        ),
        *WORK,
    ),
)
