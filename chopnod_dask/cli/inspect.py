"""`chopnod inspect`: what would be made of each frame, and why."""

from __future__ import annotations

import argparse
import json
import tempfile
from pathlib import Path

from ..options.reading import ReadOptions
from .flags import add_flags, from_flags


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("frames", nargs="+", metavar="FRAME", help="FITS file, FILE[EXTENSION] or Zarr array")
    parser.add_argument("--json", action="store_true", help="print a list with one object for each frame")
    add_flags(parser, "reading the frames", ReadOptions)


def run(arguments: argparse.Namespace) -> int:
    from ..frames.observation import inspect_frames

    with tempfile.TemporaryDirectory(prefix="chopnod-") as scratch:
        reports = inspect_frames(arguments.frames, from_flags(arguments, ReadOptions), Path(scratch))
    if arguments.json:
        print(json.dumps([report.as_json() for report in reports], indent=2))
    else:
        print("\n\n".join("\n".join(report.lines()) for report in reports))
    return 0
