"""Iterating a method over tiles, a bounded graph at a time, with checkpoints between the graphs."""

from __future__ import annotations

import itertools
import logging
import math
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple, Self

from dask.task_spec import List, TaskRef

from ..core.errors import InputError, RunError
from ..core.frame import Frame
from ..core.signals import Terminated, sigterm_deferred
from ..io.scratch import Piece, Store
from ..methods.resident import Convergence
from . import tasks
from .checkpoint import Checkpoint, SavedState
from .plan import ExecutionPlan
from .runner import Graph, Runner
from .tasks import StoredBlock, TileState

logger = logging.getLogger(__name__)

SKY = "sky"
"""The label of the solve for the sky itself."""
_HOMES = itertools.count()
"""Shared, so that solves that run side by side start on different workers."""


@dataclass(frozen=True)
class SolveContext:
    """What all the solves of one reconstruction share."""

    plan: ExecutionPlan
    runner: Runner
    store: Store
    scratch: Path
    checkpoint: Checkpoint | None = None

    def save(
        self,
        label: str,
        pieces: Sequence[Piece],
        done: int,
        history: Sequence[float] = (),
        *,
        here: bool = False,
    ) -> None:
        """Checkpoint an array that has a piece for each tile; `here` in this thread, without the runner."""
        assert self.checkpoint is not None
        tiling, first, graph = self.plan.tiling, pieces[0].kept, Graph()
        array = self.checkpoint.create((first.shape[0], *tiling.domain.shape), tiling.tile, str(first.dtype))
        if here:
            for piece in pieces:
                tasks.save(piece, tiling.domain, array)
        else:
            wanted = [graph.add("checkpoint", tasks.save, piece, tiling.domain, array) for piece in pieces]
            self.runner.compute(graph, wanted)
        self.checkpoint.commit(label, self.plan.method.identity(), SavedState(array, done, history))
        logger.info("%s: checkpoint at %d", label, done)

    def restore(self, label: str, store: Store) -> tuple[list[Piece], SavedState] | None:
        """The pieces that were last saved under this label, cut to today's tiles."""
        saved = self.checkpoint.latest(label, self.plan.method.identity()) if self.checkpoint else None
        if saved is None or (saved.outdated and label != SKY):
            return None
        plan, graph, method = self.plan, Graph(), self.plan.method.for_frames(())
        wanted = [
            graph.add("resume", tasks.migrate, method, saved, plan.shape, block, core, store)
            if saved.outdated
            else graph.add("resume", tasks.restore, saved.array, plan.tiling.domain, core, store)
            for block, core in zip(plan.tiling.blocks, plan.tiling.cores, strict=True)
        ]
        return self.runner.compute(graph, wanted), saved


class _Snapshot(NamedTuple):
    pieces: Sequence[Piece]
    done: int
    history: Sequence[float]


class Solve(ABC):
    """The progress of one set of frames from a blank sky to the last iteration."""

    def __init__(self, context: SolveContext, frames: Sequence[Frame], label: str) -> None:
        self.context, self.plan, self.label = context, context.plan, label
        self.name = frames[0].name + " or another frame" * (len(frames) > 1)
        self.method, self.tiling = self.plan.method, self.plan.tiling
        self.frames: list[dict[int, Frame]] = [{} for _ in self.tiling.cores]
        """For each tile, the frames that touch its block."""
        for number, frame in enumerate(frames):
            for tile in self.tiling.touching(frame.box.grown(self.tiling.halo)):
                self.frames[tile][number] = frame
        self.methods = [self.method.for_frames(own) for own in self.frames]
        self.neighbours = [self.tiling.touching(box) for box in self.tiling.blocks]
        self._homes = list(itertools.islice(_HOMES, len(self.tiling) * self.plan.tasks_per_tile))
        self.store = context.store.substore()
        self._substore = self.store.substore()
        self.stored_blocks: list[StoredBlock] = []
        self.states = [TileState(None)] * len(self.tiling)
        """In the store. They may lag behind `done` until `collect` is called."""
        self.done = 0
        self.history: list[float] = []
        self.tests: dict[int, Convergence] = {}
        """By the iterations done."""
        self.from_old_checkpoint = False
        """Whether the iterations began anew from the sky that an older release saved."""
        restored = context.restore(label, self._substore)
        if restored:
            pieces, saved = restored
            self.states = [TileState(piece) for piece in pieces]
            if saved.outdated:
                self.from_old_checkpoint = True
            else:
                self.done, self.history = saved.done, list(saved.history)
        self.resumed_at = self.done
        self.checkpointed = bool(restored)
        self._unsaved: _Snapshot | None = None
        """Replaced in one assignment, so that it is whole wherever a signal interrupts us."""

    @property
    def pieces(self) -> list[Piece]:
        return [state.piece for state in self.states if state.piece is not None]

    @property
    def finished(self) -> bool:
        return self.done >= self.method.iterations

    @classmethod
    @abstractmethod
    def round_size(cls, solves: Sequence[Self], interval: float, measured: float) -> int:
        """How many steps of its own kind a graph takes, given the seconds that one last took, or 0."""

    @classmethod
    @abstractmethod
    def advance(cls, solves: Sequence[Self], size: int) -> int:
        """Take each solve through one graph of at most so many steps, and return how many it had."""

    def collect(self) -> None:  # noqa: B027
        """Bring `states` up to date, if the workers can."""

    def close(self) -> None:  # noqa: B027
        """Free what the workers hold."""

    def home(self, tile: int, frame: int | None = None) -> int:
        return self._homes[tile * self.plan.tasks_per_tile + (frame or 0) % self.plan.tasks_per_tile]

    def around(self, tile: int, states: Sequence[Any]) -> List:
        """The states that a tile's block overlaps."""
        return List(*(states[neighbour] for neighbour in self.neighbours[tile]))

    def add_reads(self, graph: Graph) -> list[TaskRef]:
        parts = zip(self.methods, self.frames, self.tiling.blocks, self.tiling.cores, strict=True)
        return [
            graph.add("read", tasks.read, *part, self.store, home=self.home(tile))
            for tile, part in enumerate(parts)
        ]

    def save_snapshot(self, *, here: bool = False) -> None:
        """Checkpoint what is in `states`, unless that has been done."""
        if self._unsaved:
            self.context.save(self.label, *self._unsaved, here=here)
            self._unsaved, self.checkpointed = None, True

    def release(self) -> None:
        """Free the data and the state."""
        self.stored_blocks, self.states, self._unsaved = [], [], None
        self.store.clear()

    def _record(self, misfits: Sequence[Sequence[float]]) -> None:
        """From each tile's squared misfit in each new iteration."""
        self.history += [math.sqrt(math.fsum(step)) for step in zip(*misfits, strict=True)]
        if not math.isfinite(self.history[-1]):
            raise InputError(
                f"{self.name}: its values overflow the arithmetic; set the extreme ones to NaN",
                code="overflow",
            )
        self.done = len(self.history)

    def _accept(self, pieces: Sequence[Piece], substore: Store) -> None:
        """The state after `done` iterations, which lies in that store."""
        self.states = [TileState(piece) for piece in pieces]
        self._unsaved = _Snapshot(self.pieces, self.done, tuple(self.history))
        self._substore.clear()
        self._substore = substore


def iterate(
    context: SolveContext, solves: Sequence[Solve], report: Callable[[int], bool | None], before: int = 0
) -> None:
    """Take the solves, side by side, until they have converged or reached their last iteration.

    Between graphs, `report` is told the iterations done, plus `before`. It may return True to stop early.
    """
    plan, checkpoint, count = context.plan, context.checkpoint, len(context.plan.tiling)
    logger.info("%s: %s", solves[0].name, "; ".join(" ".join(line.split()) for line in plan.lines()))
    graph, kind = Graph(plan.threads(len(solves))), type(solves[0])
    stored = context.runner.compute(graph, [read for solve in solves for read in solve.add_reads(graph)])
    for n, solve in enumerate(solves):
        solve.stored_blocks = stored[n * count : (n + 1) * count]
    interval, step_seconds = checkpoint.interval if checkpoint else math.inf, 0.0
    with _saved_if_stopped(context, solves):
        while not report(before + sum(solve.done for solve in solves)):
            active = [solve for solve in solves if not solve.finished]
            if not active:
                break
            size = max(kind.round_size(active, interval, step_seconds) // len(solves), 1)
            if checkpoint and checkpoint.due(within=size * len(active) * step_seconds):
                for solve in active:
                    solve.collect()
                    solve.save_snapshot()
            started = time.monotonic()
            taken = kind.advance(active, size)
            if taken:
                step_seconds = (time.monotonic() - started) / (taken * len(active))


@contextmanager
def _saved_if_stopped(context: SolveContext, solves: Sequence[Solve]) -> Iterator[None]:
    """Checkpoint on SIGTERM or a failure of the cluster. The workers may be gone, so we write it ourselves.

    Not on Ctrl-C: that is often followed by other settings, for which a checkpoint would be in the way.
    """
    try:
        yield
    except (Terminated, RunError) as stop:
        if context.checkpoint:
            # If the workers take too long over the latest states, the last snapshots are saved.
            with suppress(RunError, Terminated), sigterm_deferred():
                # A cluster that has failed is not asked at all.
                for solve in solves if isinstance(stop, Terminated) else ():
                    solve.collect()
            with suppress(RunError):
                for solve in solves:
                    solve.save_snapshot(here=True)
        raise
    finally:
        for solve in solves:
            solve.close()
