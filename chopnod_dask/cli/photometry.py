"""`chopnod photometry`, which writes a catalogue of fluxes."""

from __future__ import annotations

import argparse
import os
from collections.abc import Callable
from contextlib import ExitStack, closing
from typing import TYPE_CHECKING

from ..core.paths import check_exist, input_path
from ..core.problems import Problem
from ..options.apertures import Apertures
from ..options.declaration import options_of
from ..options.outputs import Outputs
from ..options.photometry import ImageOptions, Rows, Targets
from ..options.psf import PsfOptions
from ..options.resources import Placement
from .flags import (
    PLACEMENT,
    Command,
    Operand,
    OutputFlag,
    Section,
    check_cluster_files,
    early_placement,
    given_flags,
)
from .terminal import ProgressBar, print_problem, say

if TYPE_CHECKING:
    from ..api.measuring import PhotometryJob
    from ..execution.runner import Runner

_MEMORY_OF_A_THREAD = 2**29
"""The bytes that one thread may need for the part of an image that it measures."""


def run(arguments: argparse.Namespace) -> int:
    """Check the flags, and have `api.measuring.PhotometryJob` measure the images."""
    placement = early_placement(arguments, for_photometry=True)
    job = _checked_job(arguments) if placement.distributed else _job(arguments)

    def connected() -> Runner:
        from ..cluster.connect import connect  # It imports Dask, which small work does without.

        shared = [input_path(path) for path in (*arguments.images, *job.image_options.standard)]
        return stack.enter_context(connect(placement, shared=shared, overwrite=arguments.overwrite))

    with ExitStack() as stack:
        return 0 if measure_and_report(job, placement, connected) else 1


def _job(arguments: argparse.Namespace) -> PhotometryJob:
    from ..api.measuring import PhotometryJob

    values = given_flags(arguments, Targets, Apertures, ImageOptions, PsfOptions, Rows, Outputs)
    return PhotometryJob(arguments.images, arguments.output, values)


def _checked_job(arguments: argparse.Namespace) -> PhotometryJob:
    """Return the job, unless an output is taken or an input is missing, before anything slow is started."""
    job = _job(arguments)
    check_cluster_files(arguments, {"the table": job.output, "the picture": job.outputs.plot}, job.inputs)
    job.check_outputs()
    check_exist(job.inputs)
    return job


def measure_and_report(
    job: PhotometryJob, placement: Placement, connect: Callable[[], Runner], *, resumes: bool = False
) -> bool:
    """Measure the images, write their catalogue, say so, and return whether no field was left out.

    `connect` returns the runner of the placement's cluster, and is called only if that is needed.
    `resumes` is as for `PhotometryJob.run`.
    """
    from ..catalogue.workers import Workers

    def show(stage: str, done: int, total: int) -> None:
        bar.show(stage, done, total, f"{stage}: {done} of {total} tasks done")

    def report(problem: Problem) -> None:
        codes.add(problem.code)
        print_problem(problem)

    codes: set[str] = set()
    threads, memory = placement.threads, placement.memory_limit
    if memory:
        threads = min(threads or os.cpu_count() or 1, max(memory // _MEMORY_OF_A_THREAD, 1))
    with closing(ProgressBar("task")) as bar:
        workers = Workers(connect if placement.distributed else None, threads=threads, progress=show)
        table = job.run(workers, report, resumes=resumes)
    count = len(set(table["name"].tolist()))
    sources = "1 source" if count == 1 else f"{count} sources"
    flagged = table["name"][table["flag"] > 0].tolist()
    rows = "" if len(table) == count else f" in {len(table)} rows"
    if job.rows.side_by_side or str(job.output).lower().endswith(".tex"):
        rows, flagged = "", set(flagged)
    say(f"wrote {job.output}: {sources}{rows}, {len(flagged)} flagged")
    if job.outputs.plot:
        say(f"drew {job.outputs.plot}")
    return "field-not-measured" not in codes


PHOTOMETRY = Command(
    name="photometry",
    purpose="measure sources on a sky, or on all the skies of a survey",
    run=run,
    check=_checked_job,
    operands=(
        Operand("images", "IMAGE", "output of reconstruct, folder of a survey, or any FITS image", nargs="+"),
    ),
    output=OutputFlag("FLUXES", "table to write: .ecsv, .csv, .fits, .vot for a VOTable, or .tex for LaTeX"),
    sections=(
        Section("what to measure", options_of(Targets, Apertures)),
        Section(
            "images and their calibration",
            options_of(ImageOptions),
            "NAME=VALUE is for the image of that file or field, and may be repeated. "
            "A list has an entry for each image, and the entry auto leaves the value to the header.",
        ),
        Section("the PSF, for the fluxes of points and for sizes", options_of(PsfOptions)),
        Section(
            "outputs",
            options_of(Rows, Outputs),
            "The picture shows the apertures, the curves of growth and the spectra.",
        ),
        PLACEMENT,
    ),
)
