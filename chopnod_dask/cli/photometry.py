"""`chopnod photometry`, which writes a catalogue of fluxes."""

from __future__ import annotations

import argparse
import os
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from ..cluster.forking import start_fork_server
from ..core.errors import InputError
from ..core.log import printable
from ..core.paths import input_path
from ..options.apertures import Annulus, Apertures
from ..options.outputs import Outputs
from ..options.photometry import ImageOptions, Rows, Targets
from ..options.psf import PsfOptions
from ..options.resources import Placement
from .flags import PLACEMENT, Command, Operand, OutputFlag, Section, from_flags, given_flags
from .messages import print_problem

if TYPE_CHECKING:
    from ..catalogue.workers import ShowProgress
    from ..execution.runner import Runner

_SECONDS_BETWEEN_LOG_LINES = 60
_MEMORY_OF_A_THREAD = 2**29
"""The bytes that one thread may need for the squares of an image on which it works."""


class PhotometryCommand(NamedTuple):
    """What the flags of `chopnod photometry` ask for."""

    images: Sequence[Path]
    output: Path
    apertures: Annulus
    targets: Targets
    image_options: ImageOptions
    rows: Rows
    outputs: Outputs
    placement: Placement

    @classmethod
    def of(cls, arguments: argparse.Namespace) -> PhotometryCommand:
        """Read the parsed flags."""
        targets = from_flags(arguments, Targets)
        return cls(
            arguments.images,
            arguments.output,
            targets.apertures(**given_flags(arguments, Apertures)),
            targets,
            replace(from_flags(arguments, ImageOptions), star=from_flags(arguments, PsfOptions)),
            from_flags(arguments, Rows),
            from_flags(arguments, Outputs).beside(arguments.output),
            from_flags(arguments, Placement),
        )

    def check(self) -> None:
        """Refuse before a cluster or a batch job is started: a missing input, or an output that is taken."""
        from ..cluster.dashboard.performance import check_report
        from ..io.files import check_distinct
        from ..workflows.photometry import check_outputs, files_named

        named = files_named(self.images, self.targets, self.image_options)
        inputs = [*named, *self.placement.files]
        report = self.placement.performance_report
        check_distinct(
            {"the table": self.output, "the picture": self.outputs.plot, "the performance report": report}
        )
        check_outputs(inputs, self.outputs, self.output)
        if report:
            check_report(report, inputs, overwrite=self.outputs.overwrite)
        for path in map(input_path, named):
            if not path.exists():
                raise InputError("no such file", code="unreadable-file", file=path)

    def write_catalogue(self, connect: Callable[[], Runner], *, resumes: bool = False) -> None:
        """Measure the images, write their catalogue and say what was written.

        `connect` returns the runner of the placement's cluster, and is called only if that is needed.
        """
        from ..catalogue.workers import Workers
        from ..workflows.photometry import run_photometry

        threads, memory = self.placement.threads, self.placement.memory_limit
        if memory:
            threads = min(threads or os.cpu_count() or 1, max(memory // _MEMORY_OF_A_THREAD, 1))
        with _showing_progress() as progress:
            workers = Workers(
                connect if self.placement.distributed else None, threads=threads, progress=progress
            )
            options = self.apertures, self.targets, self.image_options, self.rows, self.outputs
            table = run_photometry(
                self.images, *options, print_problem, self.output, workers, resumes=resumes
            )
        count = len(set(table["name"].tolist()))
        sources = "1 source" if count == 1 else f"{count} sources"
        flagged = table["name"][table["flag"] > 0].tolist()
        rows = "" if len(table) == count else f" in {len(table)} rows"
        if self.rows.side_by_side or self.output.suffix.lower() == ".tex":
            rows, flagged = "", set(flagged)
        print(printable(f"wrote {self.output}: {sources}{rows}, {len(flagged)} flagged"))
        if self.outputs.plot:
            print(printable(f"drew {self.outputs.plot}"))


def run(arguments: argparse.Namespace) -> int:
    """Check the flags, and have `workflows.photometry.run_photometry` measure the images."""
    command = PhotometryCommand.of(arguments)
    placement = command.placement
    if placement.workers:
        # The workers' imports then overlap with ours.
        start_fork_server(for_photometry=True)
    if placement.distributed:
        command.check()

    def connected() -> Runner:
        from ..cluster.connect import connect  # It imports Dask, which small work does without.

        shared = [input_path(path) for path in (*command.images, *command.image_options.standard)]
        return stack.enter_context(connect(placement, shared=shared, overwrite=command.outputs.overwrite))

    with ExitStack() as stack:
        command.write_catalogue(connected)
    return 0


@contextmanager
def _showing_progress() -> Iterator[ShowProgress]:
    """Yield a function that moves a bar on a terminal, or prints a line now and then in a log."""
    bar = None
    due = time.monotonic() + _SECONDS_BETWEEN_LOG_LINES

    def show(stage: str, done: int, total: int) -> None:
        nonlocal bar, due
        if not sys.stderr.isatty():
            if time.monotonic() > due:
                print(f"{stage}: {done} of {total} tasks done", file=sys.stderr, flush=True)
                due = time.monotonic() + _SECONDS_BETWEEN_LOG_LINES
            return
        if bar is None or not done:
            from tqdm import tqdm

            bar = stack.enter_context(tqdm(desc=stage, total=total, unit="task", leave=False, delay=0.5))
        bar.update(done - bar.n)
        if done == total:
            bar.close()

    with ExitStack() as stack:
        yield show


COMMAND = Command(
    name="photometry",
    purpose="measure sources on a sky, or on all the skies of a survey",
    run=run,
    operands=(
        Operand("images", "IMAGE", "output of reconstruct, folder of a survey, or any FITS image", nargs="+"),
    ),
    output=OutputFlag("FLUXES", "table to write: .ecsv, .csv, .fits, .vot for a VOTable, or .tex for LaTeX"),
    sections=(
        Section("what to measure", (Targets, Apertures)),
        Section(
            "images and their calibration",
            (ImageOptions,),
            "NAME=VALUE is for the image of that file or field, and may be repeated. "
            "A list has an entry for each image, and the entry auto leaves the value to the header.",
        ),
        Section("the PSF, for the fluxes of points and for sizes", (PsfOptions,)),
        Section(
            "outputs",
            (Rows, Outputs),
            "The picture shows the apertures, the curves of growth and the spectra.",
        ),
        PLACEMENT,
    ),
)
