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
"""The label of the solve for the sky itself. For a fit in bins it has a suffix."""
_HOMES = itertools.count()
"""A counter that numbers the tiles of all solves, so that concurrent ones start on different workers."""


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
        on_driver: bool = False,
    ) -> None:
        """Checkpoint an array that has a piece for each tile. With `on_driver`, no worker is needed."""
        assert self.checkpoint is not None
        tiling = self.plan.tiling
        first = pieces[0].kept
        graph = Graph()
        array = self.checkpoint.create((first.shape[0], *tiling.domain.shape), tiling.tile, str(first.dtype))
        if on_driver:
            for piece in pieces:
                tasks.save(piece, tiling.domain, array)
        else:
            wanted = [graph.add("checkpoint", tasks.save, piece, tiling.domain, array) for piece in pieces]
            self.runner.compute(graph, wanted)
        self.checkpoint.commit(label, self.plan.method.identity(), SavedState(array, done, history))
        logger.info("%s: checkpoint at %d", label, done)

    def restore(self, label: str, store: Store) -> tuple[list[Piece], SavedState] | None:
        """Return the pieces that were last saved under this label, cut to today's tiles, and their record."""
        saved = self.checkpoint.latest(label, self.plan.method.identity()) if self.checkpoint else None
        if saved is None or (saved.outdated and not label.startswith(SKY)):
            return None
        plan = self.plan
        graph = Graph()
        method = self.plan.method.for_frames(())
        wanted = [
            graph.add("resume", tasks.migrate, method, saved, plan.shape, block, core, store)
            if saved.outdated
            else graph.add("resume", tasks.restore, saved.array, plan.tiling.domain, core, store)
            for block, core in zip(plan.tiling.blocks, plan.tiling.cores, strict=True)
        ]
        return self.runner.compute(graph, wanted), saved


class _Snapshot(NamedTuple):
    """A solve's state in the store, with the iterations and misfits that led to it."""

    pieces: Sequence[Piece]
    done: int
    history: Sequence[float]


class Solve(ABC):
    """The progress of one set of frames from a blank sky to the last iteration."""

    def __init__(self, context: SolveContext, frames: Sequence[Frame], label: str) -> None:
        self.context = context
        self.plan = context.plan
        self.label = label
        self.name = frames[0].name if len(frames) == 1 else f"{frames[0].name} or another frame"
        self.method = self.plan.method
        self.tiling = self.plan.tiling
        self.frames: list[dict[int, Frame]] = [{} for _ in self.tiling.cores]
        """The frames that touch each tile's block, by their numbers."""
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
        """The state of each tile in the store. It may lag behind `done` until `collect` is called."""
        self.done = 0
        """The number of iterations that have been made."""
        self.history: list[float] = []
        """The misfit ‖f − Au‖ over all frames before each of those iterations."""
        self.convergence_tests: dict[int, Convergence] = {}
        """The result of each test of convergence, by the number of iterations before it."""
        self.from_old_checkpoint = False
        """Whether the iterations began anew from the sky that an older release saved."""
        restored = context.restore(label, self._substore)
        if restored:
            pieces, saved = restored
            self.states = [TileState(piece) for piece in pieces]
            if saved.outdated:
                self.from_old_checkpoint = True
            else:
                self.done = saved.done
                self.history = list(saved.history)
        self.resumed_at = self.done
        self.checkpointed = bool(restored)
        self._unsaved: _Snapshot | None = None
        """The state that the checkpoint lacks. It is one value, so that no signal finds it half made."""

    @property
    def pieces(self) -> list[Piece]:
        return [state.piece for state in self.states if state.piece is not None]

    @property
    def finished(self) -> bool:
        return self.done >= self.method.iterations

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
        """Bring `states` up to date, if the workers can."""

    def close(self) -> None:  # noqa: B027
        """Free what the workers hold."""

    def home(self, tile: int, frame: int | None = None) -> int:
        """Return the number that keeps the tasks of this tile, or of one of its frames, on one worker."""
        return self._homes[tile * self.plan.tasks_per_tile + (frame or 0) % self.plan.tasks_per_tile]

    def around(self, tile: int, states: Sequence[Any]) -> List:
        """Return those of the tiles' states that this tile's block overlaps."""
        return List(*(states[neighbour] for neighbour in self.neighbours[tile]))

    def add_reads(self, graph: Graph) -> list[TaskRef]:
        """Add the tasks that decode each tile's block of data into the store."""
        parts = zip(self.methods, self.frames, self.tiling.blocks, self.tiling.cores, strict=True)
        return [
            graph.add("read", tasks.read, *part, self.store, home=self.home(tile))
            for tile, part in enumerate(parts)
        ]

    def save_snapshot(self, *, on_driver: bool = False) -> None:
        """Checkpoint what is in `states`, unless that has been done."""
        if self._unsaved:
            self.context.save(self.label, *self._unsaved, on_driver=on_driver)
            self._unsaved = None
            self.checkpointed = True

    def release(self) -> None:
        """Free the data and the state."""
        self.stored_blocks = []
        self.states = []
        self._unsaved = None
        self.store.clear()

    def _record(self, misfits: Sequence[Sequence[float]]) -> None:
        """Extend the history, given each tile's squared misfit in each new iteration."""
        self.history += [math.sqrt(math.fsum(step)) for step in zip(*misfits, strict=True)]
        if not math.isfinite(self.history[-1]):
            raise InputError(
                "its values overflow the arithmetic",
                "set the extreme ones to NaN",
                code="overflow",
                file=self.name,
            )
        self.done = len(self.history)

    def _accept(self, pieces: Sequence[Piece], substore: Store) -> None:
        """Take these pieces, which lie in `substore`, as the state after `done` iterations."""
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
    plan = context.plan
    checkpoint = context.checkpoint
    count = len(context.plan.tiling)
    logger.info("%s: %s", solves[0].name, "; ".join(" ".join(line.split()) for line in plan.lines()))
    graph = Graph(plan.threads(len(solves)))
    engine = type(solves[0])
    stored = context.runner.compute(graph, [read for solve in solves for read in solve.add_reads(graph)])
    for n, solve in enumerate(solves):
        solve.stored_blocks = stored[n * count : (n + 1) * count]
    interval = checkpoint.interval if checkpoint else math.inf
    step_seconds = 0.0
    with _saved_if_stopped(context, solves):
        while not report(before + sum(solve.done for solve in solves)):
            active = [solve for solve in solves if not solve.finished]
            if not active:
                break
            size = max(engine.round_size(active, interval, step_seconds) // len(solves), 1)
            if checkpoint and checkpoint.due(within=size * len(active) * step_seconds):
                for solve in active:
                    solve.collect()
                    solve.save_snapshot()
            started = time.monotonic()
            taken = engine.advance(active, size)
            if taken:
                step_seconds = (time.monotonic() - started) / (taken * len(active))


@contextmanager
def _saved_if_stopped(context: SolveContext, solves: Sequence[Solve]) -> Iterator[None]:
    """Checkpoint on SIGTERM or a failure of the cluster. The workers may be gone, so the driver writes.

    Nothing is saved on Ctrl-C, which is often followed by other settings that a checkpoint would refuse.
    """
    try:
        yield
    except (Terminated, RunError) as stop:
        if context.checkpoint:
            # If the workers take too long over the latest states, the last snapshots are saved.
            with suppress(RunError, Terminated), sigterm_deferred():
                # A cluster that has failed is not asked at all.
                if isinstance(stop, Terminated):
                    for solve in solves:
                        solve.collect()
            with suppress(RunError):
                for solve in solves:
                    solve.save_snapshot(on_driver=True)
        raise
    finally:
        for solve in solves:
            solve.close()
