"""`chopnod match`, which puts several bands on one grid, beam and pointing."""

from __future__ import annotations

import argparse

from ..options.psf import MatchOptions
from .flags import Command, Operand, OutputFlag, Section, from_flags
from .resolution import SECTIONS, run_and_write


def run(arguments: argparse.Namespace) -> int:
    from ..workflows.resolution import run_match

    return run_and_write(arguments, run_match, from_flags(arguments, MatchOptions))


COMMAND = Command(
    name="match",
    purpose="put several bands on one grid, beam and pointing, with errors",
    run=run,
    operands=(Operand("images", "IMAGE", "output of reconstruct, or any FITS image with a WCS", nargs="+"),),
    output=OutputFlag("BANDS", "FITS file to write"),
    sections=(Section("the grid, the beam and the pointing", (MatchOptions,)), *SECTIONS),
)
