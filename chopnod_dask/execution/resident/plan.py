"""What resident tiles cost, and which worker holds each."""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ...core.tiling import Tiling
from ...methods.resident import ResidentMethod
from ..plan import ROUND_SECONDS, TEAM_GAIN, ExecutionPlan
from ..runner import task_overhead

_HALO_COST = 0.45
"""Of a pixel in a halo, over that of one in a core. Only coarse levels and reweighting work there."""
_TILE_SECONDS = 0.0005
"""What each tile adds to an iteration, whatever its size."""
_MESSAGE_SECONDS = 0.007
"""The same for the messages between workers."""
_FILE_COST = 0.2
"""What an iteration takes longer if all its arrays lie in files."""
_SCHEDULING_SHARE = 0.1
"""Of a round, in which the scheduler hands each worker its task."""
_LONGEST_ROUND = 30.0
"""Seconds. A worker that retires must stay for the rest of its round."""
_WORKER_BYTES = 2**28
"""Of the interpreter, its libraries and the kernels."""
_MEMORY_SHARE = 0.7
"""Of the rest. By default Dask pauses a worker at 80%, and the allocator has slack."""


@dataclass(frozen=True)
class ResidentPlan(ExecutionPlan):
    method: ResidentMethod

    @cached_property
    def resident(self) -> Tiling:
        """With the halo that the tiles keep. Those of `tiling` are wider, for the final images."""
        return replace(self.tiling, halo=self.method.halo)

    @property
    def concurrent_solves(self) -> int:
        """Tiles that wait for each other need all the threads."""
        return super().concurrent_solves if len(self.tiling) == 1 else 1

    @property
    def iteration_seconds(self) -> float:
        count, core = len(self.tiling), math.prod(self.tiling.tile)
        pixels = core + _HALO_COST * max(self.resident.mean_area - core, 0)
        each = pixels * self.depth * self.method.cost * 1e-9 / self.threads() ** TEAM_GAIN
        each *= 1 + _FILE_COST * self._filed_share
        messages = _MESSAGE_SECONDS if self.capacity.remote and count > 1 else 0
        return math.ceil(count / self.capacity.slots) * (each + _TILE_SECONDS) + messages

    @property
    def round_seconds(self) -> float:
        scheduling = min(self.capacity.slots, len(self.tiling)) * task_overhead(self.capacity.remote)
        return min(max(scheduling / _SCHEDULING_SHARE, ROUND_SECONDS), _LONGEST_ROUND)

    @property
    def task_bytes(self) -> int:
        planes = self._work_planes + 2 * self.method.state_planes
        return self._bytes_of(math.prod(self.tiling.largest_block) * planes)

    def memory_budget(self, threads: int) -> int:
        """The bytes of tiles that a process with so many threads may hold, beside those that it works in."""
        working = self._bytes_of(math.prod(self.resident.largest_block) * self.method.work_planes)
        whole = (self.capacity.memory * threads - _WORKER_BYTES) * _MEMORY_SHARE
        memory_budget = (
            whole - working * min(threads, len(self.tiling)) - (self._store_budget if self.in_memory else 0)
        )
        return max(int(memory_budget), 0)

    def tile_bytes(self, area: float, data_pixels: float) -> tuple[int, int]:
        """For a block of this area: those that every iteration writes, and the others."""
        changing, steady = self.method.lasting_planes(data_pixels / area)
        return self._bytes_of(area * changing), self._bytes_of(area * steady)

    @property
    def in_memory(self) -> bool:
        return not self.capacity.remote and self._lasting_bytes + self._snapshot_bytes <= self._store_budget

    @property
    def scratch_bytes(self) -> int:
        waiting = 0 if self.in_memory else self._lasting_bytes + 2 * self._snapshot_bytes
        return waiting + int(self._filed_share * self._resident_bytes)

    @property
    def least_scratch_bytes(self) -> int:
        return self.scratch_bytes

    def describe_tasks(self) -> str:
        where = "one" if len(self.tiling) == 1 else "one on each worker"
        return f"{where} for about {self.round_seconds:.0f} s of iterations at a time"

    def assign_tiles(self, threads: Mapping[str | None, int], first: int) -> list[str | None]:
        """Each tile's worker: runs of neighbours, with work in step with the threads.

        A lone tile goes to the thread that has the number `first`.
        """
        slots = [worker for worker, count in threads.items() for _ in range(count)]
        if len(self.tiling) == 1:
            return [slots[first % len(slots)]]
        costs = np.array(self.costs)
        middles = (costs.cumsum() - costs / 2) / costs.sum()
        return [slots[int(share * len(slots))] for share in middles]

    def largest_load(self, owners: list[str | None], threads: Mapping[str | None, int]) -> float:
        """The work of the busiest thread."""
        runs = itertools.groupby(zip(owners, self.costs, strict=True), lambda pair: pair[0])
        loads = ((threads[worker], [cost for _, cost in run]) for worker, run in runs)
        return max(max(sum(costs) / count, *costs) for count, costs in loads)

    @cached_property
    def costs(self) -> list[float]:
        pairs = zip(self.resident.cores, self.resident.blocks, strict=True)
        return [core.area + _HALO_COST * (block.area - core.area) for core, block in pairs]

    @property
    def _snapshot_bytes(self) -> int:
        return self._bytes_of(self.tiling.domain.area * self.method.state_planes)

    @property
    def _resident_bytes(self) -> int:
        overlap = self.resident.overlap
        return sum(self.tile_bytes(self.tiling.domain.area * overlap, self.data_pixels * overlap))

    @property
    def _filed_share(self) -> float:
        slots = min(self.capacity.slots, len(self.tiling))
        memory_budget = (
            slots * self.memory_budget(1) if self.capacity.remote else self.memory_budget(self.capacity.slots)
        )
        return max(1 - memory_budget / self._resident_bytes, 0)
