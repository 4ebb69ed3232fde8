"""`chopnod deconvolve`, which gives an image a narrower, Gaussian beam."""

from __future__ import annotations

import argparse

from ..options.psf import SharpBeam
from .flags import Command, Operand, OutputFlag, Section, from_flags
from .resolution import SECTIONS, run_and_write


def run(arguments: argparse.Namespace) -> int:
    from ..workflows.resolution import run_deconvolve

    return run_and_write(arguments, run_deconvolve, from_flags(arguments, SharpBeam))


COMMAND = Command(
    name="deconvolve",
    purpose="sharpen a sky to a Gaussian beam, with the image of a star",
    run=run,
    operands=(Operand("images", "IMAGE", "output of reconstruct, or any FITS image", nargs=1),),
    output=OutputFlag("SHARP", "FITS file to write"),
    sections=(Section("the new beam", (SharpBeam,)), *SECTIONS),
)
