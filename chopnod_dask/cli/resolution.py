"""What `chopnod deconvolve` and `chopnod match` share: their flags, their checks and their workers."""

from __future__ import annotations

import argparse
from collections.abc import Callable
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING, Any

from ..core.errors import writing
from ..core.log import printable
from ..options.outputs import Replacing
from ..options.psf import PsfOptions
from ..options.resources import Placement, Tiles
from .flags import PLACEMENT, Section, from_flags
from .messages import print_problem

if TYPE_CHECKING:
    from ..resolution.headers import Outcome

SECTIONS = (
    Section("the PSF", (PsfOptions,), "An image with BMAJ and BMIN in its header needs none."),
    Section("outputs and tiles", (Replacing, Tiles)),
    PLACEMENT,
)


def check_files(arguments: argparse.Namespace, placement: Placement) -> None:
    """Refuse inputs that are missing, and outputs that would replace an input or each other."""
    from ..cluster.dashboard.performance import check_report
    from ..io.files import check_distinct
    from ..workflows import resolution

    maps = [arguments.grid] if getattr(arguments, "grid", None) else []
    inputs = [*arguments.images, *from_flags(arguments, PsfOptions).psf, *maps, *placement.files]
    overwrite = from_flags(arguments, Replacing).overwrite
    check_distinct({"the output": arguments.output, "the performance report": placement.performance_report})
    resolution.check_files(arguments.output, inputs, overwrite=overwrite)
    if placement.performance_report:
        check_report(placement.performance_report, inputs, overwrite=overwrite)


def run_and_write(arguments: argparse.Namespace, work: Callable[..., Outcome], options: Any) -> int:
    """Do the work where the flags say, write its output, and print its summary."""
    from ..cluster.connect import connect
    from ..io.output import write_fits
    from ..resolution.tiles import Workspace

    placement, tiles = from_flags(arguments, Placement), from_flags(arguments, Tiles)
    check_files(arguments, placement)
    # The output's own folder is not made before there is something to write.
    parent = tiles.scratch or next(
        folder for folder in arguments.output.absolute().parents if folder.exists()
    )
    with writing(parent):
        parent.mkdir(parents=True, exist_ok=True)
        scratch = TemporaryDirectory(".scratch", ".chopnod-", parent.absolute())
    with scratch as folder:
        with connect(placement, shared=[Path(folder)], overwrite=bool(arguments.overwrite)) as runner:
            workspace = Workspace(runner, Path(folder), tiles.tile)
            outcome = work(arguments.images, from_flags(arguments, PsfOptions), options, workspace)
        write_fits(arguments.output, outcome.product)
    for problem in outcome.problems:
        print_problem(problem)
    for line in *outcome.summary, f"wrote {arguments.output}":
        print(printable(line))
    return 0
