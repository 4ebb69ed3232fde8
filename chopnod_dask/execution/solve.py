"""Iterating a method over tiles, a bounded graph at a time, with checkpoints between the graphs."""

from __future__ import annotations

import itertools
import logging
import math
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple, Self

import numpy as np

from ..core.box import Box, Shape
from ..core.errors import InputError, RunError
from ..core.frame import Array, Frame
from ..core.problems import Problem, note
from ..core.signals import Terminated, sigterm_deferred
from ..io.scratch import Kept, Piece, Store, assemble, load
from ..methods.base import Block, Method, read_block
from ..methods.resident import Convergence
from .checkpoint import Checkpoint, SavedArray, SavedState
from .plan import ExecutionPlan
from .runner import Graph, Runner

logger = logging.getLogger(__name__)

SKY = "sky"
"""The label of the solve for the sky itself."""
_HOMES = itertools.count()
"""A counter that numbers the tiles of all solves, so that concurrent ones start on different workers."""


class StoredBlock(NamedTuple):
    """A tile's method and its `Block`, whose data wait in the store, decoded once for all iterations."""

    method: Method
    box: Box
    """The tile with its overlap, in pixels of the grid."""
    core: Box
    """The tile without its overlap, in pixels of the grid."""
    layout: tuple[tuple[int, Box], ...]
    kept: Kept

    def open(self, number: int | None = None) -> Block:
        """Return the block, or the share of it that belongs to the frame with this number."""
        buffer = load(self.kept, whole=number is None)
        block = Block(self.box, self.core.within(self.box), self.layout, buffer)
        return block if number is None else block.only(number)

    def state(self, around: Sequence[Piece]) -> Array:
        """Return the state over the block, from the pieces that it overlaps. Without any it is blank."""
        if not around:
            return self.method.blank(self.box.shape)
        if around[0].box == self.box:
            whole = load(around[0].kept, whole=True)
            if whole.flags.c_contiguous:
                return whole
        shape = self.method.state_planes, *self.box.shape
        return assemble(around, self.box, np.empty(shape, self.method.dtype))


@dataclass(frozen=True)
class SolveContext:
    """What all the solves of one reconstruction share."""

    plan: ExecutionPlan
    runner: Runner
    scratch: Path
    checkpoint: Checkpoint | None

    @property
    def store(self) -> Store:
        return Store(None if self.plan.in_memory else self.scratch)

    def entry(self, label: str) -> str:
        """Return a label's name in the checkpoint. What was saved without bins holds another grid."""
        return label if self.plan.binning == 1 else f"{label}-bins-{self.plan.binning}"

    def save(
        self, label: str, pieces: Sequence[Piece], done: int, history: Sequence[float], runner: Runner | None
    ) -> None:
        """Checkpoint an array that has a piece for each tile. Without a runner, this thread writes it."""
        assert self.checkpoint is not None
        tiling = self.plan.tiling
        first = pieces[0].kept
        array = self.checkpoint.create((first.shape[0], *tiling.domain.shape), tiling.tile, str(first.dtype))
        for_each = [(piece, tiling.domain, array) for piece in pieces]
        if runner is None:
            for arguments in for_each:
                _save(*arguments)
        else:
            runner.starmap("checkpoint", _save, for_each)
        self.checkpoint.commit(
            self.entry(label), self.plan.method.identity(), SavedState(array, done, history)
        )
        logger.info("%s: checkpoint at %d", label, done)

    def restore(self, label: str, store: Store) -> tuple[list[Piece], SavedState] | None:
        """Return the pieces that were last saved under this label, cut to today's tiles, and their record."""
        plan = self.plan
        saved = self.checkpoint.latest(self.entry(label), plan.method.identity()) if self.checkpoint else None
        if saved is None or (saved.outdated and label != SKY):
            return None
        method = plan.method.for_frames(())
        tiles = zip(plan.tiling.blocks, plan.tiling.cores, strict=True)
        for_each = [(method, saved, plan.shape, box, core, store) for box, core in tiles]
        return self.runner.starmap("resume", _restore, for_each), saved


def _save(piece: Piece, domain: Box, target: SavedArray) -> None:
    target.write(piece.box.within(domain), load(piece.kept, whole=True))


def _restore(method: Method, saved: SavedState, shape: Shape, box: Box, core: Box, store: Store) -> Piece:
    if saved.outdated is None:
        return Piece(core, store.keep(saved.array.read(core.within(method.domain(shape)))))
    state = method.migrated(saved.array.read, saved.array.shape, saved.outdated, shape, box)
    return Piece(core, store.keep(state[:, *core.within(box).slices]))


class Snapshot(NamedTuple):
    """A solve's state in the store."""

    pieces: Sequence[Piece]
    """The state of each tile, or nothing while the sky is blank."""
    done: int
    """The number of iterations that led to it."""
    store: Store


class Solve(ABC):
    """The progress of one set of frames from a blank sky, or their checkpoint, to the last iteration."""

    def __init__(self, context: SolveContext, frames: Sequence[Frame], label: str) -> None:
        self.context = context
        self.plan = context.plan
        self.frames = frames
        self.label = label
        self.name = frames[0].name if len(frames) == 1 else f"{frames[0].name} or another frame"
        tiling = self.plan.tiling
        self.tile_frames: list[dict[int, Frame]] = [{} for _ in tiling.cores]
        """The frames that touch each tile's block, by their numbers."""
        for number, frame in enumerate(frames):
            for tile in tiling.touching(frame.box.grown(tiling.halo)):
                self.tile_frames[tile][number] = frame
        self.neighbours = [tiling.touching(box) for box in tiling.blocks]
        self._homes = list(itertools.islice(_HOMES, len(tiling) * self.plan.tasks_per_tile))
        self.store = context.store.substore()
        self.blocks: list[StoredBlock] = []
        self.history: list[float] = []
        """The misfit ‖f − Au‖ over all frames before each iteration that has been made."""
        self.convergence_tests: dict[int, Convergence] = {}
        """The result of each test of convergence, by the number of iterations before it."""
        self.notes: list[Problem] = []
        store = self.store.substore()
        pieces, saved = context.restore(label, store) or ([], None)
        if saved and saved.outdated:
            cause = "resumed from the sky in an older release's checkpoint, with the iterations begun anew"
            self.notes.append(note("old-checkpoint", cause))
        elif saved:
            self.history = list(saved.history)
        self.snapshot = Snapshot(pieces, self.done, store)
        """The snapshot lags behind `done` until `collect`. It is one value, so no signal can split it."""
        self.resumed_at = self._checkpointed_at = self.done

    @property
    def done(self) -> int:
        return len(self.history)

    @property
    def finished(self) -> bool:
        return self.done >= self.plan.method.iterations

    @classmethod
    @abstractmethod
    def round_size(cls, solves: Sequence[Self], interval: float, measured: float) -> int:
        """Return how many steps a graph should take, given the seconds between checkpoints.

        A step is an iteration or a stage, as the subclass chooses. `measured` is the seconds that the
        last step took, or 0 if there has been none.
        """

    @classmethod
    @abstractmethod
    def advance(cls, solves: Sequence[Self], size: int) -> int:
        """Take each solve through one graph of at most so many steps, and return how many it had."""

    def collect(self) -> None:  # noqa: B027
        """Bring the snapshot up to date, if the workers can."""

    def close(self) -> None:  # noqa: B027
        """Free what the workers hold."""

    def home(self, tile: int, frame: int | None = None) -> int:
        """Return the number that keeps the tasks of this tile, or of one of its frames, on one worker."""
        return self._homes[tile * self.plan.tasks_per_tile + (frame or 0) % self.plan.tasks_per_tile]

    def around(self, tile: int) -> list[Piece]:
        """Return the pieces of the snapshot that this tile's block overlaps."""
        pieces = self.snapshot.pieces
        return [pieces[neighbour] for neighbour in self.neighbours[tile]] if pieces else []

    def save_snapshot(self, runner: Runner | None) -> None:
        """Checkpoint the snapshot, unless that has been done."""
        pieces, done, _ = self.snapshot
        if done > self._checkpointed_at:
            self.context.save(self.label, pieces, done, self.history[:done], runner)
            self._checkpointed_at = done

    def release(self) -> None:
        """Free the data and the state."""
        self.blocks = []
        self.snapshot = Snapshot([], 0, self.store)
        self.store.clear()

    def _record(self, misfits: Sequence[Sequence[float]]) -> None:
        """Extend the history, given each tile's squared misfit in each new iteration."""
        self.history += [math.sqrt(math.fsum(step)) for step in zip(*misfits, strict=True)]
        if not math.isfinite(self.history[-1]):
            cause = "its values overflow the arithmetic"
            raise InputError(cause, "set the extreme ones to NaN", code="overflow", file=self.name)

    def _accept(self, pieces: Sequence[Piece], store: Store) -> None:
        """Take these pieces, which are all that lies in `store`, as the state after `done` iterations."""
        outdated = self.snapshot.store
        self.snapshot = Snapshot(pieces, self.done, store)
        outdated.clear()


def iterate(solves: Sequence[Solve], report: Callable[[int], bool | None], before: int = 0) -> None:
    """Take the solves, side by side, until they have converged or reached their last iteration.

    Between graphs, `report` is told the iterations done, plus `before`. It may return True to stop early.
    Nothing is saved on Ctrl-C, which is often followed by other settings that a checkpoint would refuse.
    """
    context = solves[0].context
    checkpoint = context.checkpoint
    engine = type(solves[0])
    logger.info("%s: %s", solves[0].name, "; ".join(" ".join(line.split()) for line in context.plan.lines()))
    _read_blocks(context, solves)
    interval = checkpoint.interval if checkpoint else math.inf
    step_seconds = 0.0
    try:
        while not report(before + sum(solve.done for solve in solves)):
            active = [solve for solve in solves if not solve.finished]
            if not active:
                break
            size = max(engine.round_size(active, interval, step_seconds) // len(solves), 1)
            if checkpoint and checkpoint.due(within=size * len(active) * step_seconds):
                for solve in active:
                    solve.collect()
                    solve.save_snapshot(context.runner)
            started = time.monotonic()
            taken = engine.advance(active, size)
            if taken:
                step_seconds = (time.monotonic() - started) / (taken * len(active))
    except (Terminated, RunError) as stop:
        # A cluster that has failed is not asked for the latest states, and a slow one is not waited for.
        if checkpoint and isinstance(stop, Terminated):
            with suppress(RunError, Terminated), sigterm_deferred():
                for solve in solves:
                    solve.collect()
        if checkpoint:
            with suppress(RunError):
                for solve in solves:
                    # The workers may be gone, so the driver writes.
                    solve.save_snapshot(runner=None)
        raise
    finally:
        for solve in solves:
            solve.close()


def _read_blocks(context: SolveContext, solves: Sequence[Solve]) -> None:
    """Decode the data of each solve's tiles into the store."""
    plan = context.plan
    # The solves differ only in their noise, so their tiles have the same frames.
    methods = [plan.method.for_frames(frames) for frames in solves[0].tile_frames]
    tiles = list(zip(methods, plan.tiling.blocks, plan.tiling.cores, strict=True))
    graph = Graph(plan.threads(len(solves)))
    wanted = [
        graph.add("read", _read, *tile, solve.tile_frames[number], solve.store, home=solve.home(number))
        for solve in solves
        for number, tile in enumerate(tiles)
    ]
    results = iter(context.runner.compute(graph, wanted))
    for solve in solves:
        solve.blocks = [StoredBlock(*tile, *next(results)) for tile in tiles]


def _read(
    method: Method, box: Box, core: Box, frames: dict[int, Frame], store: Store
) -> tuple[tuple[tuple[int, Box], ...], Kept]:
    block = read_block(method, frames, box, core)
    return block.layout, store.keep(block.buffer)
