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
"""The time for a pixel in a halo, over that for one in a core.

Only coarse levels and reweighting work in a halo.
"""
_TILE_SECONDS = 0.0005
"""The seconds that each tile adds to an iteration, whatever its size."""
_MESSAGE_SECONDS = 0.007
"""The seconds that the messages between workers add to an iteration."""
_FILE_COST = 0.2
"""The share by which an iteration takes longer if all its arrays lie in files."""
_SCHEDULING_SHARE = 0.1
"""The largest share of a round's time that the scheduler may take to hand each worker its task."""
_LONGEST_ROUND = 30.0
"""The most seconds in one round. A worker that retires must stay for the rest of its round."""
_WORKER_BYTES = 2**28
"""The bytes that the interpreter, its libraries and the kernels take in each worker."""
_MEMORY_SHARE = 0.7
"""The share of a worker's memory beyond `_WORKER_BYTES` that tiles may fill.

By default Dask pauses a worker at 80%, and the allocator has slack.
"""


@dataclass(frozen=True)
class ResidentPlan(ExecutionPlan):
    """A plan whose tiles stay on their workers. A round is one graph, of a few seconds of iterations."""

    method: ResidentMethod

    @cached_property
    def resident(self) -> Tiling:
        """Return the tiling with the halo that tiles keep.

        That of `tiling` is wider, for the final images.
        """
        return replace(self.tiling, halo=self.method.halo)

    @property
    def concurrent_solves(self) -> int:
        """Return 1 if there are several tiles, since tiles that wait for each other need all the threads."""
        return super().concurrent_solves if len(self.tiling) == 1 else 1

    @property
    def iteration_seconds(self) -> float:
        count = len(self.tiling)
        core = math.prod(self.tiling.tile)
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
        """Return the bytes of tiles that a process with so many threads may hold, beside its work arrays."""
        working = self._bytes_of(math.prod(self.resident.largest_block) * self.method.work_planes)
        whole = (self.capacity.memory * threads - _WORKER_BYTES) * _MEMORY_SHARE
        budget = (
            whole - working * min(threads, len(self.tiling)) - (self._store_budget if self.in_memory else 0)
        )
        return max(int(budget), 0)

    def tile_bytes(self, area: float, data_pixels: float) -> tuple[int, int]:
        """Return the bytes of a block's arrays that every iteration writes, and those of its other arrays."""
        changing, steady = self.method.lasting_planes(data_pixels / area)
        return self._bytes_of(area * changing), self._bytes_of(area * steady)

    @property
    def in_memory(self) -> bool:
        return not self.capacity.remote and self._lasting_bytes + self._snapshot_bytes <= self._store_budget

    @property
    def scratch_bytes(self) -> int:
        waiting = 0 if self.in_memory else self._lasting_bytes + 2 * self._snapshot_bytes
        return waiting + int(self._filed_share * self._resident_bytes)

    def describe_tasks(self) -> str:
        where = "one" if len(self.tiling) == 1 else "one on each worker"
        return f"{where} for about {self.round_seconds:.0f} s of iterations at a time"

    def assign_tiles(self, threads: Mapping[str | None, int], first: int) -> list[str | None]:
        """Return each tile's worker. Each gets a run of neighbours, with work in step with its threads.

        A lone tile goes to the thread that has the number `first`.
        """
        slots = [worker for worker, count in threads.items() for _ in range(count)]
        if len(self.tiling) == 1:
            return [slots[first % len(slots)]]
        costs = np.array(self.costs)
        middles = (costs.cumsum() - costs / 2) / costs.sum()
        return [slots[int(share * len(slots))] for share in middles]

    def largest_load(self, owners: list[str | None], threads: Mapping[str | None, int]) -> float:
        """Return the work of the busiest thread, in the unit of `costs`."""
        runs = itertools.groupby(zip(owners, self.costs, strict=True), lambda pair: pair[0])
        loads = ((threads[worker], [cost for _, cost in run]) for worker, run in runs)
        return max(max(sum(costs) / count, *costs) for count, costs in loads)

    @cached_property
    def costs(self) -> list[float]:
        """Return the work of each tile, as a number of pixels of a core."""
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
        """Return the share of the tiles' bytes that do not fit in memory, and so lie in files."""
        slots = min(self.capacity.slots, len(self.tiling))
        budget = (
            slots * self.memory_budget(1) if self.capacity.remote else self.memory_budget(self.capacity.slots)
        )
        return max(1 - budget / self._resident_bytes, 0)
