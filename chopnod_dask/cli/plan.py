"""`chopnod plan`, which ranks throws and prints the best."""

from __future__ import annotations

import argparse
import math
from collections.abc import Iterator
from typing import TYPE_CHECKING

from ..options.declaration import options_of
from ..options.outputs import Outputs
from ..options.planning import PlanOptions, TargetPosition
from .flags import Command, Operand, OutputFlag, Section, from_flags
from .terminal import print_problem, say

if TYPE_CHECKING:
    from ..planning.run import Plan
    from ..planning.search import Throws


def run(arguments: argparse.Namespace) -> int:
    from ..api.planning import run_plan
    from ..planning.run import plan_warnings

    options = from_flags(arguments, PlanOptions)
    outputs = from_flags(arguments, Outputs).beside(arguments.output)
    plan = run_plan(arguments.map, arguments.target, options, outputs, arguments.output)
    for doubt in plan_warnings(plan):
        print_problem(doubt)
    say(*_summary(plan), f"wrote {arguments.output}")
    if outputs.plot:
        say(f"drew {outputs.plot}")
    return 0


def _summary(plan: Plan) -> Iterator[str]:
    setup = plan.setup
    ranking = plan.ranking
    unit = f" {plan.cutout.chart.image.unit}".rstrip()

    def scored(throws: Throws) -> str:
        text = " and ".join(map(str, throws))
        error = plan.errors[throws]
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
        rank = f", rank {ranking.index(plan.named) + 1} of {len(ranking)}" if plan.lengths else ""
        yield f"named: {scored(plan.named)}{rank}"


PLAN = Command(
    name="plan",
    purpose="choose the throws for a target, on a map of its field",
    run=run,
    operands=(Operand("map", "MAP", "FITS image of the field that was not chopped, with a WCS", str),),
    output=OutputFlag("PLAN", "table to write, whose name ends in .ecsv"),
    sections=(
        Section("the observation", options_of(TargetPosition, PlanOptions)),
        Section("outputs", options_of(Outputs), "The picture shows the beams on the map, and the scores."),
    ),
)
