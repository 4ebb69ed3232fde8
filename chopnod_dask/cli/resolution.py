"""`chopnod deconvolve`, which gives an image a narrower beam, and `match`, which gives bands the same one."""

from __future__ import annotations

import argparse
from functools import partial
from typing import TYPE_CHECKING

from ..core.paths import check_exist, existing_parent, private_folder
from ..options.declaration import options_of
from ..options.outputs import Replacing
from ..options.psf import MatchOptions, PsfOptions, SharpBeam
from ..options.resources import Placement, Tiles
from .flags import (
    PLACEMENT,
    Command,
    Operand,
    OutputFlag,
    Section,
    check_cluster_files,
    early_placement,
    from_flags,
    given_flags,
)
from .terminal import print_problem, say

if TYPE_CHECKING:
    from ..api.resolution import ResolutionJob


def run(group: type, arguments: argparse.Namespace) -> int:
    """Do the work to which the options in `group` belong, write its output, and print its summary."""
    placement = early_placement(arguments)
    from ..cluster.connect import connect
    from ..io.output import write_fits

    job = _checked_job(group, arguments)
    # The output's own folder is not made before there is something to write.
    with private_folder(job.tiles.scratch or existing_parent(arguments.output)) as scratch:
        with connect(placement, shared=[scratch], overwrite=job.overwrite) as runner:
            outcome = job.run(runner, scratch)
        write_fits(arguments.output, outcome.product)
    for problem in outcome.problems:
        print_problem(problem)
    say(*outcome.summary, f"wrote {arguments.output}")
    return 0


def _checked_job(group: type, arguments: argparse.Namespace) -> ResolutionJob:
    from ..api.resolution import ResolutionJob

    values = given_flags(arguments, group, PsfOptions, Replacing, Tiles)
    job = ResolutionJob(arguments.images, arguments.output, group, values)
    check_cluster_files(arguments, {"the output": job.output}, job.inputs)
    job.check()
    check_exist(from_flags(arguments, Placement).files)
    return job


_SECTIONS = (
    Section("the PSF", options_of(PsfOptions), "An image with BMAJ and BMIN in its header needs no PSF."),
    Section("outputs and tiles", options_of(Replacing, Tiles)),
    PLACEMENT,
)
DECONVOLVE = Command(
    name="deconvolve",
    purpose="sharpen a sky to a Gaussian beam, with the image of a star",
    run=partial(run, SharpBeam),
    check=partial(_checked_job, SharpBeam),
    operands=(Operand("images", "IMAGE", "output of reconstruct, or any FITS image", nargs=1),),
    output=OutputFlag("SHARP", "FITS file to write"),
    sections=(Section("the new beam", options_of(SharpBeam)), *_SECTIONS),
)
MATCH = Command(
    name="match",
    purpose="put several bands on one grid, beam and pointing, with errors",
    run=partial(run, MatchOptions),
    check=partial(_checked_job, MatchOptions),
    operands=(Operand("images", "IMAGE", "output of reconstruct, or any FITS image with a WCS", nargs="+"),),
    output=OutputFlag("BANDS", "FITS file to write"),
    sections=(Section("the grid, the beam and the pointing", options_of(MatchOptions)), *_SECTIONS),
)
