"""`chopnod demo`, which needs no data."""

from __future__ import annotations

import argparse
from functools import partial
from pathlib import Path

from ..options.outputs import Replacing
from ..options.resources import Placement
from .flags import PLACEMENT, Command, OutputFlag, Section, from_flags


def run(arguments: argparse.Namespace) -> int:
    from ..cluster.connect import connect
    from ..pipeline.demo import run_demo

    overwrite = from_flags(arguments, Replacing).overwrite
    with connect(from_flags(arguments, Placement), shared=[arguments.output], overwrite=overwrite) as runner:
        run_demo(arguments.output, runner, partial(print, flush=True), overwrite=overwrite)
    return 0


COMMAND = Command(
    name="demo",
    purpose="simulate a nebula, and compare the methods on it",
    run=run,
    output=OutputFlag("DIR", "folder to fill, which is demo unless another is named", Path("demo")),
    sections=(Section("outputs", (Replacing,)), PLACEMENT),
)
