"""Iterating a resident method: a graph has one task for each worker, which takes its tiles a few seconds on.

The state reaches the store only in snapshots: for a checkpoint, now and then in case a worker is lost, when
more workers have come, and at the end. A loss sets all tiles back to the last one.
"""

from __future__ import annotations

import logging
import time
import uuid
from collections.abc import Callable, Sequence
from itertools import chain
from typing import Any, Self

import numpy as np
from dask.task_spec import TaskRef

from ...core.errors import RunError
from ...core.frame import Frame
from ...core.signals import raise_if_signalled, sigterm_deferred
from ...methods.resident import ResidentMethod
from ..runner import WORKERS_DIE, Graph, WorkerLost
from ..solve import Context, Solve
from . import tasks
from .exchange import Neighbour
from .plan import ResidentPlan
from .tasks import Address, Means, Order, Report

logger = logging.getLogger(__name__)

_SNAPSHOT_SECONDS = 120.0
"""On a cluster, if no checkpoint has taken one. Each loss halves it."""
_MOST_LOSSES = 5
"""Without getting any further."""
_WORTH_MOVING = 0.8
"""Tiles move to new workers if the busiest thread's work falls under this share."""


class ResidentSolve(Solve):
    plan: ResidentPlan
    method: ResidentMethod

    def __init__(self, context: Context, frames: Sequence[Frame], label: str) -> None:
        super().__init__(context, frames, label)
        self._token = ""
        """Under which the workers hold our tiles, if they do."""
        self._owners: list[str | None] = []
        self._threads: dict[str | None, int] = {}
        self._is_whole = False
        """Whether all those tiles are at `done`."""
        self._stored, self._stored_at, self._patience = self.done, time.monotonic(), _SNAPSHOT_SECONDS
        self._losses, self._furthest = 0, self.done

    @property
    def finished(self) -> bool:
        return self._has_ended and self._stored == self.done

    @classmethod
    def round_size(cls, solves: Sequence[Self], interval: float, measured: float) -> int:
        """In iterations."""
        plan = solves[0].plan
        return int(min(interval, plan.round_seconds) / (measured or plan.iteration_seconds))

    @classmethod
    def advance(cls, solves: Sequence[Self], size: int) -> int:
        raise_if_signalled()
        try:
            threads = solves[0]._workers()
            for solve in solves:
                solve._place(threads, len(solves))
            graph, ranges = Graph(), [solve._next_iterations(size) for solve in solves]
            wanted = [
                solve._add_to_each(
                    graph, "step", tasks.advance, iterations, solve._is_tested(iterations.stop)
                )
                for solve, iterations in zip(solves, ranges, strict=True)
            ]
            with sigterm_deferred():
                for solve in solves:
                    solve._is_whole = False
                results = iter(solves[0].context.runner.compute(graph, list(chain(*wanted))))
                for solve, own in zip(solves, wanted, strict=True):
                    solve._note(_in_order([next(results) for _ in own]))
        except WorkerLost as loss:
            for solve in solves:
                solve._go_back(loss)
            return 0
        raise_if_signalled()
        for solve in solves:
            solve._keep_if_due()
        return max(map(len, ranges))

    def collect(self) -> None:
        if not self._is_whole or self._stored == self.done:
            return
        graph, substore = Graph(), self.store.substore()
        try:
            with sigterm_deferred():
                wanted = self._add_to_each(graph, "snapshot", tasks.snapshot, self.done, substore)
                self._accept(_in_order(self.context.runner.compute(graph, wanted)), substore)
                self._stored, self._stored_at = self.done, time.monotonic()
        except WorkerLost as loss:
            substore.clear()
            self._go_back(loss)

    def close(self) -> None:
        token, self._token, self._is_whole = self._token, "", False
        if token:
            self.context.runner.tell_all(tasks.drop, token)

    @property
    def _has_ended(self) -> bool:
        test = self.tests.get(self.done)
        return test is not None and (test.reached or self.done >= self.method.iterations)

    def _is_tested(self, done: int) -> bool:
        return self.method.next_test(done - 1) == done

    def _next_iterations(self, size: int) -> range:
        """A graph ends where convergence is tested, so that no plan changes the last iteration."""
        if self._is_tested(self.done) and self.done not in self.tests:
            return range(self.done, self.done)
        return range(self.done, min(self.done + size, self.method.next_test(self.done)))

    def _workers(self) -> dict[str | None, int]:
        runner = self.context.runner
        while not (threads := runner.threads_by_worker()):
            runner.check()
            raise_if_signalled()
            time.sleep(0.2)
        if not threads.keys() <= self._threads.keys():
            runner.check()
        return threads

    def _place(self, threads: dict[str | None, int], solves: int) -> None:
        """See that the workers hold our tiles, and that those who are there share them."""
        if self._token and threads != self._threads:
            if gone := set(self._owners) - threads.keys():
                raise WorkerLost(f"the worker at {gone.pop()} is gone")
            now, better = (
                self.plan.heaviest(owners, threads)
                for owners in (self._owners, self.plan.share_out(threads, self.home(0)))
            )
            if better < _WORTH_MOVING * now:
                self.collect()
                self.close()
        self._threads = threads
        if not self._token:
            self._token, self._owners = uuid.uuid4().hex, self.plan.share_out(threads, self.home(0))
            self._settle(solves)
            self._is_whole = True

    def _settle(self, solves: int) -> None:
        plan, graph, wanted = self.plan, Graph(), []
        orders: dict[str | None, dict[int, Order]] = {worker: {} for worker in self._owners}
        for tile, worker in enumerate(self._owners):
            orders[worker][tile] = self._order(tile)
        for worker, own in orders.items():
            threads = self._threads[worker]
            means = Means(
                min(threads, len(own)), plan.threads(solves), plan.room(threads), self.context.scratch
            )
            address = Address(self._token, worker)
            wanted.append(graph.add("settle", tasks.settle, address, own, means, self.done, home=worker))
        self.context.runner.compute(graph, wanted)

    def _order(self, tile: int) -> Order:
        tiling, owners, block = self.plan.resident, self._owners, self.plan.resident.blocks[tile]
        neighbours = {
            other: Neighbour(tiling.cores[other], None if owners[other] == owners[tile] else owners[other])
            for other in tiling.touching(block)
            if other != tile
        }
        data = sum(
            frame.box.aligned(self.method.cell).overlap(block).area for frame in self.frames[tile].values()
        )
        around = [self.states[other] for other in self.neighbours[tile]]
        method: Any = self.methods[tile]
        return Order(method, self.staged[tile], around, neighbours, self.plan.tile_bytes(block.area, data))

    def _add_to_each(
        self, graph: Graph, name: str, task: Callable[..., Any], *arguments: Any
    ) -> list[TaskRef]:
        return [
            graph.add(name, task, Address(self._token, worker), *arguments, home=worker)
            for worker in dict.fromkeys(self._owners)
        ]

    def _note(self, reports: Sequence[Report]) -> None:
        self._record([report.misfits for report in reports])
        if sums := [report.sums for report in reports if report.sums is not None]:
            self.tests[self.done] = self.method.convergence(np.sum(sums, axis=0))
        if self.done > self._furthest:
            self._losses, self._furthest = 0, self.done
        self._is_whole = True

    def _keep_if_due(self) -> None:
        if self._has_ended:
            self.collect()
            self.close()
        elif self.context.runner.remote and time.monotonic() > self._stored_at + self._patience:
            self.collect()

    def _go_back(self, loss: WorkerLost) -> None:
        logger.info("%s: %s; going back from iteration %d to %d", self.name, loss, self.done, self._stored)
        self.close()
        self.done, self.history = self._stored, self.history[: self._stored]
        self._losses, self._patience = self._losses + 1, self._patience / 2
        if self._losses > _MOST_LOSSES:
            raise RunError(WORKERS_DIE, code="workers-die") from loss


def _in_order(parts: Sequence[dict[int, Any]]) -> list[Any]:
    """The workers' results, by the tiles' numbers."""
    found = {number: value for part in parts for number, value in part.items()}
    return [found[number] for number in range(len(found))]
