"""Iterating a method over tiles, a bounded graph at a time.

Each iteration's graph, for one tile and with the frames kept apart:

    state of the tile       sums (each frame)      amplitude (each frame)
    and its neighbours  →   → total over tiles  →  → median              →  next state

Usually the planner fuses the amplitudes and their median into one `step` task.
"""

from __future__ import annotations

import itertools
import logging
import math
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Any, NamedTuple

from dask.task_spec import List, TaskRef

from ..core.errors import InputError, RunError
from ..core.frame import Frame
from ..core.signals import Terminated
from ..methods.base import Convergence
from . import tasks
from .checkpoint import Checkpoint, Saved
from .plan import Plan
from .runner import Graph, Runner
from .store import Piece, Store
from .tasks import Staged, TileState

logger = logging.getLogger(__name__)

SKY = "sky"
"""The label of the solve for the sky itself."""
_FAN_IN = 64
_HOMES = itertools.count()
"""Shared, so that solves that run side by side start on different workers."""


@dataclass(frozen=True)
class Context:
    """What all the solves of one reconstruction share."""

    plan: Plan
    runner: Runner
    store: Store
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
        self.checkpoint.commit(label, self.plan.method.identity(), Saved(array, done, history))
        logger.info("%s: checkpoint at %d", label, done)

    def restore(self, label: str, store: Store) -> tuple[list[Piece], Saved] | None:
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


class Solve:
    """The progress of one set of frames from a blank sky to the last iteration."""

    def __init__(self, context: Context, frames: Sequence[Frame], label: str) -> None:
        self.plan, self.label = context.plan, label
        self.name = frames[0].name + " or another frame" * (len(frames) > 1)
        self.method, self.tiling = self.plan.method, self.plan.tiling
        self.frames: list[dict[int, Frame]] = [{} for _ in self.tiling.cores]
        """For each tile, the frames that touch its block."""
        for number, frame in enumerate(frames):
            for tile in self.tiling.touching(frame.box.grown(self.tiling.halo)):
                self.frames[tile][number] = frame
        self.methods = [self.method.for_frames(own) for own in self.frames]
        self.neighbours = [self.tiling.touching(box) for box in self.tiling.blocks]
        self._lanes = self.plan.depth if self.plan.apart else 1
        self._homes = list(itertools.islice(_HOMES, len(self.tiling) * self._lanes))
        self.store = context.store.substore()
        self._substore = self.store.substore()
        self.staged: list[Staged] = []
        self.states = [TileState(None)] * len(self.tiling)
        self.done = 0
        self.history: list[float] = []
        self.tests: dict[int, Convergence] = {}
        """By the iterations done."""
        if restored := context.restore(label, self._substore):
            pieces, saved = restored
            self.states = [TileState(piece) for piece in pieces]
            if not saved.outdated:
                self.done, self.history = saved.done, list(saved.history)
        self.resumed_at = restored[1].done if restored else 0
        self.checkpointed = bool(restored)
        self._unsaved: _Snapshot | None = None
        """Replaced in one assignment, so that it is whole wherever a signal interrupts us."""

    @property
    def pieces(self) -> list[Piece]:
        return [state.piece for state in self.states if state.piece is not None]

    @property
    def finished(self) -> bool:
        test = self.tests.get(self.done)
        return self.done >= self.method.iterations or (test is not None and test.reached)

    @property
    def awaits_test(self) -> bool:
        return self.done not in self.tests and self.method.next_test(self.done - 1) == self.done

    def home(self, tile: int, frame: int | None = None) -> int:
        return self._homes[tile * self._lanes + (frame or 0) % self._lanes]

    def around(self, tile: int, states: Sequence[Any]) -> List:
        """The states that a tile's block overlaps."""
        return List(*(states[neighbour] for neighbour in self.neighbours[tile]))

    def add_reads(self, graph: Graph) -> list[TaskRef]:
        parts = zip(self.methods, self.frames, self.tiling.blocks, self.tiling.cores, strict=True)
        return [
            graph.add("read", tasks.read, *part, self.store, home=self.home(tile))
            for tile, part in enumerate(parts)
        ]

    def add_round(self, graph: Graph, stages: int, substore: Store, *, held: bool) -> list[TaskRef]:
        """The tasks of the next few stages, and the references to each tile's state after them.

        The states on the way may be `held` in memory. If those are lost, Dask computes them again.
        """
        states: list[Any] = self.states
        # A graph ends where convergence is tested, so that the last iteration does not depend on the plan.
        end = min(
            self.done + stages * self.plan.fused, self.method.next_test(self.done) or self.method.iterations
        )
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

    def add_test(self, graph: Graph) -> TaskRef:
        parts = [
            graph.add("assess", tasks.assess, *own, self.around(tile, self.states), home=self.home(tile))
            for tile, own in enumerate(zip(self.methods, self.staged, strict=True))
        ]
        return _add_total(graph, parts)

    def accept(self, states: Sequence[TileState], substore: Store) -> None:
        self.history += [
            math.sqrt(math.fsum(step)) for step in zip(*(s.misfits for s in states), strict=True)
        ]
        if not math.isfinite(self.history[-1]):
            raise InputError(f"{self.name}: its values overflow the arithmetic; set the extreme ones to NaN")
        self.done = len(self.history)
        self.states = [TileState(state.piece) for state in states]
        self._unsaved = _Snapshot(self.pieces, self.done, tuple(self.history))
        self._substore.clear()
        self._substore = substore

    def save(self, context: Context, *, here: bool = False) -> None:
        """Checkpoint the iterations done since the last checkpoint, if there are any."""
        if self._unsaved:
            context.save(self.label, *self._unsaved, here=here)
            self._unsaved, self.checkpointed = None, True

    def release(self) -> None:
        """Free the data and the state."""
        self.staged, self.states, self._unsaved = [], [], None
        self.store.clear()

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


def iterate(
    context: Context, solves: Sequence[Solve], report: Callable[[int], bool | None], before: int = 0
) -> None:
    """Take the solves, side by side, until they have converged or reached their last iteration.

    Between graphs, `report` is told the iterations done, plus `before`. It may return True to stop early.
    """
    plan, checkpoint, count = context.plan, context.checkpoint, len(context.plan.tiling)
    logger.info("%s: %s", solves[0].name, "; ".join(" ".join(line.split()) for line in plan.lines()))
    graph = Graph(plan.threads(len(solves)))
    staged = context.runner.compute(graph, [read for solve in solves for read in solve.add_reads(graph)])
    for n, solve in enumerate(solves):
        solve.staged = staged[n * count : (n + 1) * count]
    interval, stage_seconds = checkpoint.interval if checkpoint else math.inf, 0.0
    with _saved_if_stopped(context, solves):
        while not report(before + sum(solve.done for solve in solves)):
            _test(context, [solve for solve in solves if solve.awaits_test])
            if not (active := [solve for solve in solves if not solve.finished]):
                break
            # A single chain of tasks stays on one worker too.
            chain = plan.stage_tasks * len(active) == 1
            held = plan.holds_stages(len(active)) and (chain or context.runner.one_process)
            stages = max(plan.round_stages(interval, stage_seconds, held=held) // len(solves), 1)
            if checkpoint and checkpoint.due(within=stages * len(active) * stage_seconds):
                for solve in active:
                    solve.save(context)
            started = time.monotonic()
            _advance(context, active, stages, held=held)
            stage_seconds = (time.monotonic() - started) / (stages * len(active))


def _test(context: Context, solves: Sequence[Solve]) -> None:
    graph = Graph(context.plan.threads(len(solves)))
    totals = context.runner.compute(graph, [solve.add_test(graph) for solve in solves])
    for solve, sums in zip(solves, totals, strict=True):
        solve.tests[solve.done] = solve.method.convergence(sums)


def _advance(context: Context, solves: Sequence[Solve], stages: int, *, held: bool) -> None:
    """Take each solve through some stages, in one graph."""
    graph, count = Graph(context.plan.threads(len(solves))), len(context.plan.tiling)
    substores = [solve.store.substore() for solve in solves]
    pairs = list(zip(solves, substores, strict=True))
    wanted = [state for solve, store in pairs for state in solve.add_round(graph, stages, store, held=held)]
    states = context.runner.compute(graph, wanted)
    for n, (solve, substore) in enumerate(pairs):
        solve.accept(states[n * count : (n + 1) * count], substore)


@contextmanager
def _saved_if_stopped(context: Context, solves: Sequence[Solve]) -> Iterator[None]:
    """Checkpoint on SIGTERM or a failure of the cluster. The workers may be gone, so we write it ourselves.

    Not on Ctrl-C: that is often followed by other settings, for which a checkpoint would be in the way.
    """
    try:
        yield
    except (Terminated, RunError):
        if context.checkpoint:
            with suppress(RunError):
                for solve in solves:
                    solve.save(context, here=True)
        raise
