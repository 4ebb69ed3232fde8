"""`chopnod reconstruct`, which recovers the sky of one field, and `inspect`, which only reads its frames."""

from __future__ import annotations

import argparse
import json
import sys
import tempfile
from contextlib import closing
from pathlib import Path
from typing import TYPE_CHECKING

from ..core.errors import InputError, usage_error
from ..core.paths import check_exist
from ..options.declaration import options_of
from ..options.outputs import Outputs
from ..options.reading import ReadOptions
from ..options.resources import Resources
from ..options.settings import Settings
from .flags import (
    FRAMES,
    READING,
    WORK,
    Command,
    OutputFlag,
    Section,
    check_cluster_files,
    early_placement,
    from_flags,
    given_flags,
    own_switch,
)
from .terminal import ProgressBar

if TYPE_CHECKING:
    from ..execution.progress import Progress
    from ..pipeline.job import Job


def reconstruct(arguments: argparse.Namespace) -> int:
    """Find the workers, have `pipeline.job.run_job` reconstruct the field, and print its summary."""
    placement = early_placement(arguments)
    from ..cluster.connect import capacity, connect
    from ..cluster.reporter import watched
    from ..pipeline.job import plan_job, run_job

    job = _checked_job(arguments)
    if arguments.dry_run:
        print(*plan_job(job, capacity(placement)), sep="\n")
        return 0

    def watch(progress: Progress) -> None:
        dashboard(progress)
        bar.show("iterating", progress.done, progress.total)

    needed_by_workers = [*job.sources, job.scratch, job.checkpoint]
    with (
        connect(placement, shared=needed_by_workers, overwrite=job.overwrite) as runner,
        watched(runner, job.output.stem) as dashboard,
        closing(ProgressBar("it")) as bar,
    ):
        bar.show("preparing", 0, None)
        summary = run_job(job, runner, watch)
    print(*summary.lines(), sep="\n", flush=True)
    if job.plot:
        print(f"drew {job.plot}", flush=True)
    for warning in summary.warnings:
        print(f"chopnod: warning: {warning}", file=sys.stderr)
    return 0


def _checked_job(arguments: argparse.Namespace) -> Job:
    """Return the job that the flags ask for, unless its outputs may not be written."""
    from ..pipeline.job import Job

    if not arguments.output.name:
        raise usage_error(f"{arguments.output}: the output is a folder; give a file name")
    values = given_flags(arguments, Outputs, ReadOptions, Settings, Resources)
    job = Job.of(arguments.frames, arguments.output, values)
    # Else `--plot a.fits b.fits` would take a frame for the picture's name.
    if job.plot and job.plot.suffix.lower() != ".png":
        raise usage_error(f"{job.plot}: --plot takes a name that ends in .png, or none")
    check_cluster_files(arguments, job.outputs, job.sources)
    job.check()
    return job


def inspect(arguments: argparse.Namespace) -> int:
    """Print what would be made of each frame, and then why any others are refused."""
    from ..frames.observation import inspect_frames

    with tempfile.TemporaryDirectory(prefix="chopnod-") as scratch:
        results = inspect_frames(arguments.frames, from_flags(arguments, ReadOptions), Path(scratch))
    reports = [each for each in results if not isinstance(each, InputError)]
    if reports and arguments.json:
        print(json.dumps([report.as_json() for report in reports], indent=2), flush=True)
    elif reports:
        print("\n\n".join("\n".join(report.lines()) for report in reports), flush=True)
    # A bad flag gives each frame the same message.
    refusals = dict.fromkeys(str(each) for each in results if isinstance(each, InputError))
    for refusal in refusals:
        print(f"chopnod: error: {refusal}", file=sys.stderr)
    return 2 if refusals else 0


RECONSTRUCT = Command(
    name="reconstruct",
    purpose="recover the sky from the frames of one field",
    run=reconstruct,
    check=lambda arguments: check_exist(_checked_job(arguments).sources),
    operands=(FRAMES,),
    output=OutputFlag("SKY", "FITS file to write, or Zarr if the name ends in .zarr"),
    sections=(
        Section(
            "outputs",
            options_of(Outputs)
            | {"dry_run": own_switch("print how the work would be done, and write nothing")},
            "The picture shows the data, the sky, the residual and the convergence.",
        ),
        *WORK,
    ),
)
INSPECT = Command(
    name="inspect",
    purpose="show the throw and what else is found in frames",
    run=inspect,
    operands=(FRAMES,),
    sections=(
        Section("outputs", {"json": own_switch("print a list with one object for each frame")}),
        READING,
    ),
)
