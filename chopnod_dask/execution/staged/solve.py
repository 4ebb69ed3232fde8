"""Iterating a staged method, whose graph for one tile and iteration is, with the frames kept apart:

    state of the tile       sums (each frame)      amplitude (each frame)
    and its neighbours  →   → total over tiles  →  → median              →  next state

Usually the planner fuses the amplitudes and their median into one `step` task.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, Self

from dask.task_spec import List, TaskRef

from ...io.scratch import Store
from ...methods.staged import StagedMethod
from ..runner import Graph
from ..solve import Solve
from . import tasks
from .plan import StagedPlan

_FAN_IN = 64


class StagedSolve(Solve):
    plan: StagedPlan
    method: StagedMethod

    @classmethod
    def round_size(cls, solves: Sequence[Self], interval: float, measured: float) -> int:
        """In stages."""
        return solves[0].plan.round_stages(interval, measured, held=cls._holds(solves))

    @classmethod
    def advance(cls, solves: Sequence[Self], size: int) -> int:
        plan, runner = solves[0].plan, solves[0].context.runner
        graph, count, held = Graph(plan.threads(len(solves))), len(plan.tiling), cls._holds(solves)
        substores = [solve.store.substore() for solve in solves]
        pairs = list(zip(solves, substores, strict=True))
        wanted = [
            state for solve, store in pairs for state in solve._add_round(graph, size, store, held=held)
        ]
        states = runner.compute(graph, wanted)
        for n, (solve, substore) in enumerate(pairs):
            own = states[n * count : (n + 1) * count]
            solve._record([state.misfits for state in own])
            solve._accept([state.piece for state in own], substore)
        return size

    @classmethod
    def _holds(cls, solves: Sequence[Self]) -> bool:
        """Whether the states between a graph's stages may stay in memory."""
        plan, runner = solves[0].plan, solves[0].context.runner
        # A single chain of tasks stays on one worker too.
        chain = plan.stage_tasks * len(solves) == 1
        return plan.holds_stages(len(solves)) and (chain or runner.one_process)

    def _add_round(self, graph: Graph, stages: int, substore: Store, *, held: bool) -> list[TaskRef]:
        """The tasks of the next few stages, and the references to each tile's state after them.

        The states on the way may be `held` in memory. If those are lost, Dask computes them again.
        """
        states: list[Any] = self.states
        end = min(self.done + stages * self.plan.fused, self.method.iterations)
        for start in range(self.done, end, self.plan.fused):
            blocks = [self.around(tile, states) for tile in range(len(states))]
            if self.plan.shares_blocks:
                pairs = zip(self.methods, self.tiling.blocks, blocks, strict=True)
                blocks = [List(graph.add("overlap", tasks.overlap, *pair)) for pair in pairs]
            totals = self._add_sums(graph, blocks) if self.plan.shares_sums else None
            iterations = range(start, min(start + self.plan.fused, end))
            store = Store(None) if held and iterations.stop < end else substore
            states = [
                self._add_step(graph, tile, own, blocks[tile], totals, iterations, store)
                for tile, own in enumerate(states)
            ]
        return states

    def _add_sums(self, graph: Graph, blocks: Sequence[List]) -> TaskRef:
        parts = [
            graph.add(
                "sums", tasks.sums, self.method, staged, blocks[tile], number, home=self.home(tile, number)
            )
            for tile, staged in enumerate(self.staged)
            for number in (list(self.frames[tile]) if self.plan.apart else [None])
        ]
        return _add_total(graph, parts)

    def _add_step(
        self, graph: Graph, tile: int, own: Any, around: List, totals: Any, iterations: range, substore: Store
    ) -> TaskRef:
        method, staged, home = self.methods[tile], self.staged[tile], self.home(tile)
        if not self.plan.apart:
            return graph.add(
                "step", tasks.step, method, staged, own, around, totals, iterations, substore, home=home
            )
        offers = [
            graph.add(
                "amplitude",
                tasks.amplitude,
                method,
                staged,
                around,
                totals,
                number,
                iterations[0],
                substore,
                home=self.home(tile, number),
            )
            for number in self.frames[tile]
        ]
        return graph.add(
            "median",
            tasks.median,
            method,
            staged,
            own,
            around,
            List(*offers),
            iterations[0],
            substore,
            home=home,
        )


def _add_total(graph: Graph, parts: list[TaskRef]) -> TaskRef:
    while len(parts) > 1:
        parts = [
            graph.add("total", tasks.total, *parts[n : n + _FAN_IN]) for n in range(0, len(parts), _FAN_IN)
        ]
    return parts[0]
