"""Iterating a resident method, as the default one is. Its tiles stay on the workers and pass only halos.

A graph has one task for each worker, which takes its tiles a few seconds on (`resident_tasks`). The state
reaches the store only in snapshots: for a checkpoint, now and then in case a worker is lost, when workers
retire or more have come, and at the end. A crash sets all tiles back to the last one.
"""

from __future__ import annotations

import itertools
import logging
import time
import uuid
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, Self

import numpy as np

from ..core.frame import Frame
from ..core.signals import raise_if_signalled, sigterm_deferred
from ..core.tiling import Tiling
from . import resident_tasks as tasks
from .halos import Neighbour
from .plan import HALO_COST, ResidentPlan
from .resident_tasks import TileReport, TilesKey, TileSpec, WorkerResources
from .runner import PinnedCall, WorkerLost, WorkerRetired
from .solve import Solve, SolveContext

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

    def __init__(self, context: SolveContext, frames: Sequence[Frame], label: str) -> None:
        super().__init__(context, frames, label)
        self._token = ""
        """The name under which the workers hold our tiles, or empty if they hold none."""
        self._owners: list[str | None] = []
        """The address of each tile's worker."""
        self._threads: dict[str | None, int] = {}
        self._is_consistent = False
        """Whether the workers hold all tiles, each after exactly `done` iterations."""
        self._snapshot_time = time.monotonic()
        self._snapshot_seconds = 0.0
        self._losses = 0
        """The number of crashes since the fit last got further than ever before."""
        self._furthest = self.done

    @property
    def finished(self) -> bool:
        return self._has_ended and self.snapshot.done == self.done

    @classmethod
    def round_size(cls, solves: Sequence[Self], interval: float, measured: float) -> int:
        plan = solves[0].plan
        return int(min(interval, plan.round_seconds) / (measured or plan.iteration_seconds))

    @classmethod
    def advance(cls, solves: Sequence[Self], size: int) -> int:
        raise_if_signalled()
        runner = solves[0].context.runner
        try:
            threads = runner.threads_by_worker()
            # This comes before any wait for new workers, because retiring ones do not stay for long.
            for solve in solves:
                solve._unload_if_due(threads)
            if not threads:
                threads = runner.wait_for_workers()
            elif not threads.keys() <= solves[0]._threads.keys():
                runner.check()
            for solve in solves:
                solve._threads = threads
                if not solve._token:
                    solve._load_tiles(len(solves))
            ranges = [solve._next_iterations(size) for solve in solves]
            calls = [
                solve._call_for_each(tasks.advance, iterations, solve._is_tested(iterations.stop))
                for solve, iterations in zip(solves, ranges, strict=True)
            ]
            with sigterm_deferred():
                for solve in solves:
                    solve._is_consistent = False
                results = iter(runner.call_on_workers("step", list(itertools.chain(*calls))))
                for solve, own in zip(solves, calls, strict=True):
                    solve._record_round(_in_order([next(results) for _ in own]))
        except WorkerLost as loss:
            for solve in solves:
                solve._go_back(loss)
            return 0
        raise_if_signalled()
        for solve in solves:
            if solve._has_ended:
                solve.collect()
                solve.close()
            elif runner.remote and time.monotonic() > solve._snapshot_time + solve._snapshot_interval:
                solve.collect()
        return max(map(len, ranges))

    def collect(self) -> None:
        if not self._is_consistent or self.snapshot.done == self.done:
            return
        started = time.monotonic()
        store = self.store.substore()
        try:
            with sigterm_deferred():
                calls = self._call_for_each(tasks.snapshot, self.done, store)
                self._accept(_in_order(self.context.runner.call_on_workers("snapshot", calls)), store)
                self._snapshot_time = time.monotonic()
                self._snapshot_seconds = self._snapshot_time - started
        except WorkerLost as loss:
            store.clear()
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
        return test is not None and (test.reached or self.done >= self.plan.method.iterations)

    @property
    def _snapshot_interval(self) -> float:
        # Each crash halves it until the lost work is redone, so that the fit gains among frequent crashes.
        return max(self._snapshot_seconds / _SNAPSHOT_SHARE, _LEAST_SNAPSHOT_INTERVAL) / 2**self._losses

    def _is_tested(self, done: int) -> bool:
        return self.plan.method.next_test(done - 1) == done

    def _next_iterations(self, size: int) -> range:
        """Return a graph's iterations. They end at a test of convergence, so that all plans stop alike."""
        if self._is_tested(self.done) and self.done not in self.convergence_tests:
            return range(self.done, self.done)
        return range(self.done, min(self.done + size, self.plan.method.next_test(self.done)))

    def _unload_if_due(self, threads: dict[str | None, int]) -> None:
        """Take the tiles from their workers if one of those is leaving, or if new ones are worth the move."""
        if not self._token or threads == self._threads:
            return
        tiling = self.plan.resident
        if set(self._owners) <= threads.keys():
            after_moving = _largest_load(tiling, assign_tiles(tiling, threads, self.home(0)), threads)
            if after_moving >= _WORTH_MOVING * _largest_load(tiling, self._owners, threads):
                return
        self.collect()
        self.close()
        logger.info("%s: the workers have changed; moving the tiles at iteration %d", self.name, self.done)

    def _load_tiles(self, solves: int) -> None:
        """Share the tiles among the present workers, in the state of the snapshot."""
        plan = self.plan
        self._token = uuid.uuid4().hex
        self._owners = assign_tiles(plan.resident, self._threads, self.home(0))
        calls = []
        # Each worker has one run of tiles.
        for worker, tiles in itertools.groupby(range(len(self.blocks)), self._owners.__getitem__):
            specs = {tile: self._tile_spec(tile) for tile in tiles}
            threads = self._threads[worker]
            budget = plan.memory_budget(threads)
            resources = WorkerResources(
                min(threads, len(specs)), plan.threads(solves), budget, self.context.scratch
            )
            key = TilesKey(self._token, worker)
            calls.append((worker, partial(tasks.load_tiles, key, specs, resources, self.done)))
        # A worker that has no tiles yet does not stay when it retires.
        self.context.runner.call_on_workers("load", calls, follow_retiring=False)
        self._is_consistent = True

    def _tile_spec(self, tile: int) -> TileSpec:
        tiling = self.plan.resident
        owners = self._owners
        box = tiling.blocks[tile]
        neighbours = {
            other: Neighbour(tiling.cores[other], None if owners[other] == owners[tile] else owners[other])
            for other in tiling.touching(box)
            if other != tile
        }
        cell = self.plan.method.cell
        data = sum(frame.box.aligned(cell).overlap(box).area for frame in self.tile_frames[tile].values())
        return TileSpec(
            self.blocks[tile], self.around(tile), neighbours, self.plan.tile_bytes(box.area, data)
        )

    def _call_for_each(self, task: Callable[..., Any], *arguments: Any) -> list[PinnedCall]:
        """Return the call of `task` for the tiles of each worker that holds some."""
        workers = dict.fromkeys(self._owners)
        return [(worker, partial(task, TilesKey(self._token, worker), *arguments)) for worker in workers]

    def _record_round(self, reports: Sequence[TileReport]) -> None:
        self._record([report.misfits for report in reports])
        sums = [report.sums for report in reports if report.sums is not None]
        if sums:
            self.convergence_tests[self.done] = self.plan.method.convergence(np.sum(sums, axis=0))
        if self.done > self._furthest:
            self._losses = 0
            self._furthest = self.done
        self._is_consistent = True

    def _go_back(self, loss: WorkerLost) -> None:
        """Give up the workers' tiles and return to the last snapshot. Raise if that happens too often."""
        logger.info(
            "%s: %s; going back from iteration %d to %d", self.name, loss, self.done, self.snapshot.done
        )
        self.close()
        del self.history[self.snapshot.done :]
        if not isinstance(loss, WorkerRetired):
            self._losses += 1
        if self._losses > _MOST_LOSSES:
            raise loss.as_error() from loss


def assign_tiles(tiling: Tiling, threads: Mapping[str | None, int], first: int) -> list[str | None]:
    """Return each tile's worker. Each gets a run of neighbours, with work in step with its threads.

    A lone tile goes to the thread that has the number `first`.
    """
    slots = [worker for worker, count in threads.items() for _ in range(count)]
    if len(tiling) == 1:
        return [slots[first % len(slots)]]
    costs = np.array(_costs(tiling))
    middles = (costs.cumsum() - costs / 2) / costs.sum()
    return [slots[int(share * len(slots))] for share in middles]


def _largest_load(tiling: Tiling, owners: list[str | None], threads: Mapping[str | None, int]) -> float:
    """Return the work of the busiest thread."""
    runs = itertools.groupby(zip(owners, _costs(tiling), strict=True), lambda pair: pair[0])
    loads = ((threads[worker], [cost for _, cost in run]) for worker, run in runs)
    return max(max(sum(costs) / count, *costs) for count, costs in loads)


def _costs(tiling: Tiling) -> list[float]:
    """Return the work of each tile, as a number of pixels of a core."""
    pairs = zip(tiling.cores, tiling.blocks, strict=True)
    return [core.area + HALO_COST * (block.area - core.area) for core, block in pairs]


def _in_order(parts: Sequence[dict[int, Any]]) -> list[Any]:
    """Return the workers' results as one list, in the order of the tiles' numbers."""
    found = {number: value for part in parts for number, value in part.items()}
    return [found[number] for number in range(len(found))]
