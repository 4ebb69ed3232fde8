"""`chopnod demo`."""

from __future__ import annotations

import argparse
from functools import partial
from pathlib import Path

from ..options.placement import Placement
from .flags import add_flags, from_flags


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "-o",
        "--output",
        type=Path,
        default=Path("demo"),
        metavar="DIR",
        help="folder to fill (default: demo)",
    )
    parser.add_argument("--overwrite", action="store_true", help="replace the files of an earlier demo")
    add_flags(parser, "where it runs", Placement)


def run(arguments: argparse.Namespace) -> int:
    from ..cluster.connect import connect
    from ..pipeline.demo import run_demo

    placement, overwrite = from_flags(arguments, Placement), arguments.overwrite
    with connect(placement, shared=[arguments.output], overwrite=overwrite) as runner:
        run_demo(arguments.output, runner, partial(print, flush=True), overwrite=overwrite)
    return 0
