"""The tasks of an iteration. Each one's result depends on its arguments alone."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ...core.box import Box
from ...core.frame import Array
from ...io.scratch import Kept, Piece, Store, load
from ...methods.base import Block
from ...methods.staged import StagedMethod
from ..tasks import Staged, TileState, gather_state


def overlap(method: StagedMethod, box: Box, around: Sequence[TileState]) -> TileState:
    """A block of the state, as one piece that several tasks can share."""
    return TileState(Piece(box, gather_state(method, box, around)))


def sums(method: StagedMethod, staged: Staged, around: Sequence[TileState], number: int | None) -> Array:
    return method.measure(staged.open(number), gather_state(method, staged.box, around))


def total(*parts: Array) -> Array:
    return np.sum(parts, axis=0)


def step(
    method: StagedMethod,
    staged: Staged,
    own: TileState,
    around: Sequence[TileState],
    totals: Array | None,
    iterations: range,
    store: Store,
) -> TileState:
    block, state = staged.open(), gather_state(method, staged.box, around)
    if totals is None:
        state, misfits = method.steps(block, state, iterations)
    else:
        state, misfit = method.step(block, state, totals, iterations.start)
        misfits = [misfit]
    return _keep_core(block, staged, state, (*own.misfits, *misfits), store)


def amplitude(
    method: StagedMethod,
    staged: Staged,
    around: Sequence[TileState],
    totals: Array | None,
    number: int,
    iteration: int,
    store: Store,
) -> tuple[Kept, float]:
    proposal, misfit = method.propose(
        staged.open(number), gather_state(method, staged.box, around), totals, iteration
    )
    return store.keep(proposal), misfit


def median(
    method: StagedMethod,
    staged: Staged,
    own: TileState,
    around: Sequence[TileState],
    offers: Sequence[tuple[Kept, float]],
    iteration: int,
    store: Store,
) -> TileState:
    block, proposals = staged.open(), [load(kept, whole=True) for kept, _ in offers]
    state = method.join(block, gather_state(method, staged.box, around), proposals, iteration)
    return _keep_core(block, staged, state, (*own.misfits, sum(misfit for _, misfit in offers)), store)


def _keep_core(
    block: Block, staged: Staged, state: Array, misfits: tuple[float, ...], store: Store
) -> TileState:
    return TileState(Piece(staged.core, store.keep(state[:, *block.core.slices])), misfits)
