"""Iterating a staged method, as the paper's are. With the frames kept apart, one tile's iteration is:

    state of the tile       sums (each frame)      amplitude (each frame)
    and its neighbours  →   → total over tiles  →  → median              →  next state

Usually the planner fuses the amplitudes and their median into one `step` task. Each task's result depends on
its arguments alone.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import numpy as np
from dask.task_spec import List, TaskRef

from ..core.frame import Array
from ..io.scratch import Kept, Piece, Store, load
from ..methods.base import StagedMethod
from .plan import StagedPlan
from .runner import Graph
from .solve import Solve, StoredBlock

_FAN_IN = 64
"""The most partial sums that one task adds up."""


class _TileState(NamedTuple):
    """What the iterations have made of one tile so far."""

    piece: Piece | None
    """The state over the tile's core, or None while it is blank."""
    misfits: tuple[float, ...] = ()
    """The tile's share of the squared misfit before each iteration of this graph."""


class StagedSolve(Solve):
    """A solve whose state passes from task to task through the store."""

    plan: StagedPlan

    @classmethod
    def round_size(cls, solves: Sequence[Self], interval: float, measured: float) -> int:
        return solves[0].plan.round_stages(interval, measured, held=cls._holds(solves))

    @classmethod
    def advance(cls, solves: Sequence[Self], size: int) -> int:
        graph = Graph(solves[0].plan.threads(len(solves)))
        held = cls._holds(solves)
        stores = {solve: solve.store.substore() for solve in solves}
        wanted = [state for solve in solves for state in solve._add_round(graph, size, stores[solve], held)]
        results = iter(solves[0].context.runner.compute(graph, wanted))
        for solve, store in stores.items():
            states = [next(results) for _ in solve.blocks]
            solve._record([state.misfits for state in states])
            solve._accept([state.piece for state in states], store)
        return size

    @classmethod
    def _holds(cls, solves: Sequence[Self]) -> bool:
        """Return whether the states between a graph's stages may stay in memory, since they do not travel."""
        plan = solves[0].plan
        is_one_chain = plan.stage_tasks * len(solves) == 1
        return plan.holds_stages(len(solves)) and (
            is_one_chain or len(solves[0].context.runner.threads_by_worker()) == 1
        )

    def _add_round(self, graph: Graph, stages: int, last_store: Store, held: bool) -> list[TaskRef]:
        """Add the tasks of the next few stages, and return the references to each tile's state after them.

        The states on the way may be `held` in memory. If those are lost, Dask computes them again.
        """
        plan = self.plan
        states: list[Any] = [*map(_TileState, self.snapshot.pieces)] or [_TileState(None)] * len(self.blocks)
        end = min(self.done + stages * plan.fused, plan.method.iterations)
        for start in range(self.done, end, plan.fused):
            arounds = [List(*(states[tile] for tile in tiles)) for tiles in self.neighbours]
            if plan.shares_blocks:
                pairs = zip(self.blocks, arounds, strict=True)
                arounds = [List(graph.add("overlap", _overlap, *pair)) for pair in pairs]
            totals = self._add_sums(graph, arounds) if plan.shares_sums else None
            iterations = range(start, min(start + plan.fused, end))
            store = Store(None) if held and iterations.stop < end else last_store
            for tile, block in enumerate(self.blocks):
                common = block, arounds[tile], iterations, store
                if plan.separate_frames:
                    proposals = [
                        graph.add(
                            "amplitude", _amplitude, *common, totals, frame, home=self.home(tile, frame)
                        )
                        for frame in self.tile_frames[tile]
                    ]
                    task: tuple[Any, ...] = "median", _median, *common, List(*proposals)
                else:
                    task = "step", _step, *common, totals
                states[tile] = graph.add(*task, states[tile], home=self.home(tile))
        return states

    def _add_sums(self, graph: Graph, arounds: Sequence[List]) -> TaskRef:
        parts = [
            graph.add("sums", _sums, block, arounds[tile], frame, home=self.home(tile, frame))
            for tile, block in enumerate(self.blocks)
            for frame in (list(self.tile_frames[tile]) if self.plan.separate_frames else [None])
        ]
        while len(parts) > 1:
            groups = [parts[n : n + _FAN_IN] for n in range(0, len(parts), _FAN_IN)]
            parts = [graph.add("total", np.sum, List(*group), 0) for group in groups]
        return parts[0]


def _gather(stored: StoredBlock, around: Sequence[_TileState]) -> tuple[StagedMethod, Array]:
    """Return a block's method, and the state over the block."""
    assert isinstance(stored.method, StagedMethod)
    return stored.method, stored.state([tile.piece for tile in around if tile.piece])


def _keep_core(stored: StoredBlock, state: Array, store: Store) -> Piece:
    return Piece(stored.core, store.keep(state[:, *stored.core.within(stored.box).slices]))


def _overlap(stored: StoredBlock, around: Sequence[_TileState]) -> _TileState:
    """Return a block of the state, as one piece that several tasks can share."""
    _, state = _gather(stored, around)
    return _TileState(Piece(stored.box, state))


def _sums(stored: StoredBlock, around: Sequence[_TileState], frame: int | None) -> Array:
    """Return the sums over a tile's core that the method needs the total of, for one frame or for all."""
    method, state = _gather(stored, around)
    return method.measure(stored.open(frame), state)


def _step(
    stored: StoredBlock,
    around: Sequence[_TileState],
    iterations: range,
    store: Store,
    totals: Array | None,
    own: _TileState,
) -> _TileState:
    """Take a tile through these iterations, with all its frames."""
    method, state = _gather(stored, around)
    if totals is None:
        state, misfits = method.steps(stored.open(), state, iterations)
    else:
        state, misfit = method.step(stored.open(), state, totals, iterations.start)
        misfits = [misfit]
    return _TileState(_keep_core(stored, state, store), (*own.misfits, *misfits))


def _amplitude(
    stored: StoredBlock,
    around: Sequence[_TileState],
    iterations: range,
    store: Store,
    totals: Array | None,
    frame: int,
) -> tuple[Kept, float]:
    """Return the next state that one frame proposes for a tile, and that frame's squared misfit."""
    method, state = _gather(stored, around)
    proposal, misfit = method.propose(stored.open(frame), state, totals, iterations.start)
    return store.keep(proposal), misfit


def _median(
    stored: StoredBlock,
    around: Sequence[_TileState],
    iterations: range,
    store: Store,
    proposed: Sequence[tuple[Kept, float]],
    own: _TileState,
) -> _TileState:
    """Join the frames' proposals into the tile's next state."""
    method, state = _gather(stored, around)
    proposals = [load(kept, whole=True) for kept, _ in proposed]
    state = method.join(stored.open(), state, proposals, iterations.start)
    return _TileState(_keep_core(stored, state, store), (*own.misfits, sum(each for _, each in proposed)))
