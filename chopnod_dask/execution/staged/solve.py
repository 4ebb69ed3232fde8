"""Iterating a staged method, whose graph for one tile and iteration is, with the frames kept apart:

    state of the tile       sums (each frame)      amplitude (each frame)
    and its neighbours  →   → total over tiles  →  → median              →  next state

Usually the planner fuses the amplitudes and their median into one `step` task.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, Self

import numpy as np
from dask.task_spec import List, TaskRef

from ...core.box import Box
from ...core.frame import Array
from ...io.scratch import Kept, Piece, Store, load
from ...methods.base import Block, StagedMethod
from ..runner import Graph
from ..solve import Solve
from ..tasks import StoredBlock, TileState, gather_state
from .plan import StagedPlan

_FAN_IN = 64
"""The most partial sums that one task adds up."""


class StagedSolve(Solve):
    """A solve whose state passes from task to task through the store."""

    plan: StagedPlan
    method: StagedMethod

    @classmethod
    def round_size(cls, solves: Sequence[Self], interval: float, measured: float) -> int:
        """Return the number of stages in the next graph."""
        return solves[0].plan.round_stages(interval, measured, held=cls._holds(solves))

    @classmethod
    def advance(cls, solves: Sequence[Self], size: int) -> int:
        plan = solves[0].plan
        runner = solves[0].context.runner
        graph = Graph(plan.threads(len(solves)))
        count = len(plan.tiling)
        held = cls._holds(solves)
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
        """Return whether the states between a graph's stages may stay in memory."""
        plan = solves[0].plan
        runner = solves[0].context.runner
        # A single chain of tasks stays on one worker too.
        chain = plan.stage_tasks * len(solves) == 1
        return plan.holds_stages(len(solves)) and (chain or runner.one_process)

    def _add_round(self, graph: Graph, stages: int, substore: Store, *, held: bool) -> list[TaskRef]:
        """Add the tasks of the next few stages, and return the references to each tile's state after them.

        The states on the way may be `held` in memory. If those are lost, Dask computes them again.
        """
        states: list[Any] = self.states
        end = min(self.done + stages * self.plan.fused, self.method.iterations)
        for start in range(self.done, end, self.plan.fused):
            blocks = [self.around(tile, states) for tile in range(len(states))]
            if self.plan.shares_blocks:
                pairs = zip(self.methods, self.tiling.blocks, blocks, strict=True)
                blocks = [List(graph.add("overlap", _overlap, *pair)) for pair in pairs]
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
            graph.add("sums", _sums, self.method, stored, blocks[tile], number, home=self.home(tile, number))
            for tile, stored in enumerate(self.stored_blocks)
            for number in (list(self.frames[tile]) if self.plan.separate_frames else [None])
        ]
        return _add_total(graph, parts)

    def _add_step(
        self, graph: Graph, tile: int, own: Any, around: List, totals: Any, iterations: range, substore: Store
    ) -> TaskRef:
        method = self.methods[tile]
        stored = self.stored_blocks[tile]
        home = self.home(tile)
        if not self.plan.separate_frames:
            return graph.add(
                "step", _step, method, stored, own, around, totals, iterations, substore, home=home
            )
        proposed = [
            graph.add(
                "amplitude",
                _amplitude,
                method,
                stored,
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
            _median,
            method,
            stored,
            own,
            around,
            List(*proposed),
            iterations[0],
            substore,
            home=home,
        )


def _add_total(graph: Graph, parts: list[TaskRef]) -> TaskRef:
    while len(parts) > 1:
        parts = [graph.add("total", _total, *parts[n : n + _FAN_IN]) for n in range(0, len(parts), _FAN_IN)]
    return parts[0]


def _overlap(method: StagedMethod, box: Box, around: Sequence[TileState]) -> TileState:
    """Return a block of the state, as one piece that several tasks can share."""
    return TileState(Piece(box, gather_state(method, box, around)))


def _sums(
    method: StagedMethod, stored: StoredBlock, around: Sequence[TileState], number: int | None
) -> Array:
    """Return the sums over a tile's core that the method needs the total of, for one frame or for all."""
    return method.measure(stored.open(number), gather_state(method, stored.box, around))


def _total(*parts: Array) -> Array:
    return np.sum(parts, axis=0)


def _step(
    method: StagedMethod,
    stored: StoredBlock,
    own: TileState,
    around: Sequence[TileState],
    totals: Array | None,
    iterations: range,
    store: Store,
) -> TileState:
    """Take a tile through these iterations, with all its frames."""
    block = stored.open()
    state = gather_state(method, stored.box, around)
    if totals is None:
        state, misfits = method.steps(block, state, iterations)
    else:
        state, misfit = method.step(block, state, totals, iterations.start)
        misfits = [misfit]
    return _keep_core(block, stored, state, (*own.misfits, *misfits), store)


def _amplitude(
    method: StagedMethod,
    stored: StoredBlock,
    around: Sequence[TileState],
    totals: Array | None,
    number: int,
    iteration: int,
    store: Store,
) -> tuple[Kept, float]:
    """Return the next state that one frame proposes for a tile, and that frame's squared misfit."""
    proposal, misfit = method.propose(
        stored.open(number), gather_state(method, stored.box, around), totals, iteration
    )
    return store.keep(proposal), misfit


def _median(
    method: StagedMethod,
    stored: StoredBlock,
    own: TileState,
    around: Sequence[TileState],
    proposed: Sequence[tuple[Kept, float]],
    iteration: int,
    store: Store,
) -> TileState:
    """Join the frames' proposals into the tile's next state."""
    block = stored.open()
    proposals = [load(kept, whole=True) for kept, _ in proposed]
    state = method.join(block, gather_state(method, stored.box, around), proposals, iteration)
    return _keep_core(block, stored, state, (*own.misfits, sum(misfit for _, misfit in proposed)), store)


def _keep_core(
    block: Block, stored: StoredBlock, state: Array, misfits: tuple[float, ...], store: Store
) -> TileState:
    return TileState(Piece(stored.core, store.keep(state[:, *block.core.slices])), misfits)
