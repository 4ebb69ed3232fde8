"""Planning from the user's options to a ranking of throws, with its file and its picture."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from ..catalogue.table.output import write_table
from ..catalogue.table.plot import check_picture
from ..core.errors import usage_error
from ..core.paths import input_path
from ..frames.unchopped import read_map
from ..io.files import check_output
from ..io.images import Image
from ..options.outputs import Outputs
from ..options.planning import PlanOptions
from ..planning.plot import plot_plan
from ..planning.run import Plan, make_plan, plan_table, sky_place


def run_plan(
    sky: str | Image, target: Any, options: PlanOptions, outputs: Outputs, output: Path | None = None
) -> Plan:
    """Rank the throws on a map or its file, draw any picture, and write the table to `output` if given.

    Outputs that may not be written are refused before the map is read.
    """
    inputs = [input_path(sky)] if isinstance(sky, str) else []
    if output:
        if output.suffix.lower() != ".ecsv":
            raise usage_error(f"{output}: a plan's name must end in .ecsv")
        check_output(output, inputs, overwrite=outputs.overwrite)
    if outputs.plot:
        check_picture(outputs.plot, inputs, overwrite=outputs.overwrite)
    place = sky_place(target)
    with opened_map(sky) as image:
        plan = make_plan(image, place, options)
    if output:
        write_table(output, plan_table(plan))
    if outputs.plot:
        plot_plan(outputs.plot, plan)
    return plan


@contextmanager
def opened_map(sky: str | Image) -> Iterator[Image]:
    """Yield a map as an image. A compressed file is unpacked for as long as the block runs."""
    with TemporaryDirectory() as scratch:
        yield read_map(sky, Path(scratch)) if isinstance(sky, str) else sky
