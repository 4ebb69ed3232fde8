"""`chopnod plan`."""

from __future__ import annotations

import argparse
import math
import sys
from collections.abc import Iterator
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING

from ..core.errors import usage_error
from ..core.log import printable
from ..options.planning import PlanOptions, coordinates
from .flags import add_flags, explained, from_flags

if TYPE_CHECKING:
    from ..planning.run import Plan
    from ..planning.search import Throws


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("map", metavar="MAP", help="FITS image of the field that was not chopped, with a WCS")
    parser.add_argument(
        "--target",
        type=explained(coordinates),
        required=True,
        metavar="RA,DEC",
        help="in ICRS: degrees, or like 05:35:17,-05:23:28",
    )
    parser.add_argument("-o", "--output", type=Path, required=True, metavar="PLAN", help="a table: .ecsv")
    parser.add_argument(
        "--plot",
        nargs="?",
        const="",
        metavar="PNG",
        help="draw the beams on the map, and the scores (default: the output's name with .png)",
    )
    parser.add_argument("--overwrite", action="store_true", help="replace the outputs if they exist")
    add_flags(parser, "observation", PlanOptions)


def run(arguments: argparse.Namespace) -> int:
    from ..catalogue.table.output import write_table
    from ..catalogue.table.plot import check_picture
    from ..core.paths import input_path
    from ..frames.unchopped import read_map
    from ..io.atomic import check_output
    from ..planning.plot import plot_plan
    from ..planning.run import doubts, make_plan, sky_place
    from ..planning.table import plan_table

    options, output, inputs = (
        from_flags(arguments, PlanOptions),
        arguments.output,
        [input_path(arguments.map)],
    )
    if output.suffix.lower() != ".ecsv":
        raise usage_error(f"{output}: a plan's name must end in .ecsv")
    check_output(output, inputs, overwrite=arguments.overwrite)
    if picture := None if arguments.plot is None else Path(arguments.plot or output.with_suffix(".png")):
        check_picture(picture, inputs, overwrite=arguments.overwrite)
    place = sky_place(arguments.target)
    with TemporaryDirectory() as scratch:
        plan = make_plan(read_map(arguments.map, Path(scratch)), place, options)
    for doubt in doubts(plan):
        print(printable(f"warning: {doubt}"), file=sys.stderr)
    write_table(output, plan_table(plan))
    for line in *_summary(plan), f"wrote {output}":
        print(printable(line))
    if picture:
        plot_plan(picture, plan)
        print(printable(f"drew {picture}"))
    return 0


def _summary(plan: Plan) -> Iterator[str]:
    setup, unit, ranking = plan.setup, f" {plan.cutout.chart.image.unit}".rstrip(), plan.ranking

    def scored(throws: Throws) -> str:
        text, error = " and ".join(map(str, throws)), plan.errors[throws]
        if math.isnan(error):
            return f"{text}: unknown"
        kept = " and ".join(f"{plan.target.flux_kept(throw):.2f}" for throw in throws)
        return f"{text}: error {error:.2g}{unit}, flux kept {kept}"

    yield (
        f"a frame of {setup.field[0]:.3g}″ × {setup.field[1]:.3g}″, with pixels of {setup.pixel:.3g}″ "
        f"and {'an assumed' if plan.options.noise is None else 'a'} noise of {plan.noise:.3g}{unit}"
    )
    if plan.lengths:
        yield f"best: {scored(ranking[0])}"
    if not math.isnan(plan.typical_error):
        yield f"a typical single throw: error {plan.typical_error:.2g}{unit}"
    if plan.named:
        rank = f", rank {ranking.index(plan.named) + 1} of {len(ranking)}" * bool(plan.lengths)
        yield f"named: {scored(plan.named)}{rank}"
