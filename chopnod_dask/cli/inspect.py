"""`chopnod inspect`: what would be made of each frame, and why."""

from __future__ import annotations

import argparse
import json
import tempfile
from dataclasses import dataclass
from pathlib import Path

from ..options.declaration import plain_switch
from ..options.reading import ReadOptions
from .flags import READING, Command, Operand, Section, from_flags


@dataclass(frozen=True)
class _InspectFlags:
    json: bool = plain_switch("print a list with one object for each frame")


def run(arguments: argparse.Namespace) -> int:
    from ..frames.observation import inspect_frames

    with tempfile.TemporaryDirectory(prefix="chopnod-") as scratch:
        reports = inspect_frames(arguments.frames, from_flags(arguments, ReadOptions), Path(scratch))
    if arguments.json:
        print(json.dumps([report.as_json() for report in reports], indent=2))
    else:
        print("\n\n".join("\n".join(report.lines()) for report in reports))
    return 0


COMMAND = Command(
    name="inspect",
    purpose="show the throw and what else is found in frames",
    run=run,
    operands=(Operand("frames", "FRAME", "FITS file, FILE[HDU] or Zarr store", str, nargs="+"),),
    sections=(Section("outputs", (_InspectFlags,)), READING),
)
