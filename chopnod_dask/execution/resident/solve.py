"""Iterating a resident method: a graph has one task for each worker, which takes its tiles a few seconds on.

The state reaches the store only in snapshots: for a checkpoint, now and then in case a worker is lost, when
workers retire or more have come, and at the end. A crash sets all tiles back to the last one.
"""

from __future__ import annotations

import logging
import time
import uuid
from collections.abc import Callable, Sequence
from functools import partial
from itertools import chain
from typing import Any, Self

import numpy as np

from ...core.frame import Frame
from ...core.signals import raise_if_signalled, sigterm_deferred
from ...methods.resident import ResidentMethod
from ..remote.roster import WorkerLost, WorkerRetired
from ..solve import Solve, SolveContext
from . import tasks
from .exchange import NeighbourTile
from .plan import ResidentPlan
from .tasks import TileReport, TilesKey, TileSpec, WorkerResources

logger = logging.getLogger(__name__)

_SNAPSHOT_SHARE = 0.025
"""The share of the time that snapshots take on a cluster, where they are made in case of a crash."""
_LEAST_SNAPSHOT_INTERVAL = 20.0
"""The fewest seconds between snapshots. The first, whose cost is not yet known, comes after this long."""
_MOST_LOSSES = 5
"""A fit ends if it loses workers more often than this without getting any further."""
_WORTH_MOVING = 0.8
"""Tiles move to new workers if that cuts the busiest thread's work to under this share."""


class ResidentSolve(Solve):
    """A solve whose tiles the workers hold and change in place."""

    plan: ResidentPlan
    method: ResidentMethod

    def __init__(self, context: SolveContext, frames: Sequence[Frame], label: str) -> None:
        super().__init__(context, frames, label)
        self._token = ""
        """The name under which the workers hold our tiles, or empty if they hold none."""
        self._owners: list[str | None] = []
        """The address of each tile's worker."""
        self._threads: dict[str | None, int] = {}
        self._is_consistent = False
        """Whether the workers hold all tiles, each after exactly `done` iterations."""
        self._stored = self.done
        """The number of iterations behind the last snapshot."""
        self._stored_at = time.monotonic()
        self._snapshot_seconds = 0.0
        self._losses = 0
        """The number of crashes since the fit last got further than ever before."""
        self._furthest = self.done

    @property
    def finished(self) -> bool:
        return self._has_ended and self._stored == self.done

    @classmethod
    def round_size(cls, solves: Sequence[Self], interval: float, measured: float) -> int:
        """Return the number of iterations in the next graph."""
        plan = solves[0].plan
        return int(min(interval, plan.round_seconds) / (measured or plan.iteration_seconds))

    @classmethod
    def advance(cls, solves: Sequence[Self], size: int) -> int:
        raise_if_signalled()
        try:
            threads = solves[0].context.runner.threads_by_worker()
            # This comes before any wait for new workers, because retiring ones do not stay for long.
            for solve in solves:
                solve._unload_if_due(threads)
            threads = solves[0]._await_workers(threads)
            for solve in solves:
                solve._place(threads, len(solves))
            ranges = [solve._next_iterations(size) for solve in solves]
            wanted = [
                solve._call_for_each(tasks.advance, iterations, solve._is_tested(iterations.stop))
                for solve, iterations in zip(solves, ranges, strict=True)
            ]
            with sigterm_deferred():
                for solve in solves:
                    solve._is_consistent = False
                results = iter(solves[0].context.runner.call_on_workers("step", list(chain(*wanted))))
                for solve, own in zip(solves, wanted, strict=True):
                    solve._record_round(_in_order([next(results) for _ in own]))
        except WorkerLost as loss:
            for solve in solves:
                solve._go_back(loss)
            return 0
        raise_if_signalled()
        for solve in solves:
            solve._snapshot_if_due()
        return max(map(len, ranges))

    def collect(self) -> None:
        if not self._is_consistent or self._stored == self.done:
            return
        started = time.monotonic()
        substore = self.store.substore()
        try:
            with sigterm_deferred():
                calls = self._call_for_each(tasks.snapshot, self.done, substore)
                self._accept(_in_order(self.context.runner.call_on_workers("snapshot", calls)), substore)
                self._stored = self.done
                self._stored_at = time.monotonic()
                self._snapshot_seconds = self._stored_at - started
        except WorkerLost as loss:
            substore.clear()
            self._go_back(loss)

    def close(self) -> None:
        token = self._token
        self._token = ""
        self._is_consistent = False
        if token:
            self.context.runner.notify(set(self._owners), tasks.drop, token)

    @property
    def _has_ended(self) -> bool:
        test = self.convergence_tests.get(self.done)
        return test is not None and (test.reached or self.done >= self.method.iterations)

    def _is_tested(self, done: int) -> bool:
        return self.method.next_test(done - 1) == done

    def _next_iterations(self, size: int) -> range:
        """Return the iterations of the next graph.

        A graph ends where convergence is tested, so that the fit stops at the same iteration under any plan.
        """
        if self._is_tested(self.done) and self.done not in self.convergence_tests:
            return range(self.done, self.done)
        return range(self.done, min(self.done + size, self.method.next_test(self.done)))

    def _await_workers(self, threads: dict[str | None, int]) -> dict[str | None, int]:
        """Return these workers, or the first that come if there are none. New ones are checked."""
        runner = self.context.runner
        while not threads:
            runner.check()
            raise_if_signalled()
            time.sleep(0.2)
            threads = runner.threads_by_worker()
        if not threads.keys() <= self._threads.keys():
            runner.check()
        return threads

    def _unload_if_due(self, threads: dict[str | None, int]) -> None:
        """Take the tiles from their workers if one of those is leaving, or if new ones are worth the move."""
        if not self._token or threads == self._threads:
            return
        if set(self._owners) <= threads.keys():
            now, better = (
                self.plan.largest_load(owners, threads)
                for owners in (self._owners, self.plan.assign_tiles(threads, self.home(0)))
            )
            if better >= _WORTH_MOVING * now:
                return
        self.collect()
        self.close()
        logger.info("%s: the workers have changed; moving the tiles at iteration %d", self.name, self.done)

    def _place(self, threads: dict[str | None, int], solves: int) -> None:
        """Load our tiles onto these workers, unless some workers hold them already."""
        self._threads = threads
        if not self._token:
            self._token = uuid.uuid4().hex
            self._owners = self.plan.assign_tiles(threads, self.home(0))
            self._load_tiles(solves)
            self._is_consistent = True

    def _load_tiles(self, solves: int) -> None:
        plan = self.plan
        calls = []
        specs: dict[str | None, dict[int, TileSpec]] = {worker: {} for worker in self._owners}
        for tile, worker in enumerate(self._owners):
            specs[worker][tile] = self._tile_spec(tile)
        for worker, own in specs.items():
            threads = self._threads[worker]
            resources = WorkerResources(
                min(threads, len(own)),
                plan.threads(solves),
                plan.memory_budget(threads),
                self.context.scratch,
            )
            key = TilesKey(self._token, worker)
            calls.append((worker, partial(tasks.load_tiles, key, own, resources, self.done)))
        # A worker that has no tiles yet does not stay when it retires.
        self.context.runner.call_on_workers("load", calls, follow_retiring=False)

    def _tile_spec(self, tile: int) -> TileSpec:
        tiling = self.plan.resident
        owners = self._owners
        block = self.plan.resident.blocks[tile]
        neighbours = {
            other: NeighbourTile(
                tiling.cores[other], None if owners[other] == owners[tile] else owners[other]
            )
            for other in tiling.touching(block)
            if other != tile
        }
        data = sum(
            frame.box.aligned(self.method.cell).overlap(block).area for frame in self.frames[tile].values()
        )
        around = [self.states[other] for other in self.neighbours[tile]]
        method: Any = self.methods[tile]
        return TileSpec(
            method, self.stored_blocks[tile], around, neighbours, self.plan.tile_bytes(block.area, data)
        )

    def _call_for_each(
        self, task: Callable[..., Any], *arguments: Any
    ) -> list[tuple[str | None, Callable[[], Any]]]:
        """Return the address of each worker that holds tiles, with the call of `task` for those."""
        return [
            (worker, partial(task, TilesKey(self._token, worker), *arguments))
            for worker in dict.fromkeys(self._owners)
        ]

    def _record_round(self, reports: Sequence[TileReport]) -> None:
        self._record([report.misfits for report in reports])
        sums = [report.sums for report in reports if report.sums is not None]
        if sums:
            self.convergence_tests[self.done] = self.method.convergence(np.sum(sums, axis=0))
        if self.done > self._furthest:
            self._losses = 0
            self._furthest = self.done
        self._is_consistent = True

    def _snapshot_if_due(self) -> None:
        if self._has_ended:
            self.collect()
            self.close()
        elif self.context.runner.remote and time.monotonic() > self._stored_at + self._snapshot_interval:
            self.collect()

    @property
    def _snapshot_interval(self) -> float:
        """Return the seconds between snapshots.

        Each crash halves them until the lost work is redone, so that the fit gains even among frequent
        crashes.
        """
        return max(self._snapshot_seconds / _SNAPSHOT_SHARE, _LEAST_SNAPSHOT_INTERVAL) / (1 << self._losses)

    def _go_back(self, loss: WorkerLost) -> None:
        """Give up the workers' tiles and return to the last snapshot. Raise if that happens too often."""
        logger.info("%s: %s; going back from iteration %d to %d", self.name, loss, self.done, self._stored)
        self.close()
        self.done = self._stored
        self.history = self.history[: self._stored]
        if not isinstance(loss, WorkerRetired):
            self._losses += 1
        if self._losses > _MOST_LOSSES:
            raise loss.as_error() from loss


def _in_order(parts: Sequence[dict[int, Any]]) -> list[Any]:
    """Return the workers' results as one list, in the order of the tiles' numbers."""
    found = {number: value for part in parts for number, value in part.items()}
    return [found[number] for number in range(len(found))]
