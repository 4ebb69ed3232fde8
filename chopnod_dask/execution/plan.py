"""What every plan settles: the tiles, and the threads and memory of a task. No plan changes the result."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np
from dask.utils import format_bytes

from ..core.box import Shape
from ..core.tiling import Tiling
from ..kernels.team import LEAST_SHARE
from ..methods.base import Method
from .runner import Capacity

ROUND_SECONDS = 2.0
"""Of one graph, after which progress is reported and can be saved."""
TEAM_GAIN = 0.8
"""n threads that share a task are about n to this power times as fast as one."""
_HELD_BYTES = 2**31


@dataclass(frozen=True)
class ExecutionPlan(ABC):
    method: Method
    capacity: Capacity
    shape: Shape
    """Of the grid."""
    tiling: Tiling
    depth: int
    """The most frames that cover one pixel."""
    data_pixels: int

    @property
    def tasks_per_tile(self) -> int:
        """The tasks that can run side by side on one tile."""
        return 1

    @property
    def concurrent_solves(self) -> int:
        """The solves that keep all threads busy."""
        return math.ceil(2 * self.capacity.slots / len(self.tiling))

    def threads(self, solves: int = 1) -> int:
        """That share the rows of each task, where so many solves run side by side."""
        if not self.method.shares_rows:
            return 1
        useful = math.prod(self.tiling.largest_block) // LEAST_SHARE
        return max(min(self.capacity.threads_for(solves * len(self.tiling) * self.tasks_per_tile), useful), 1)

    @property
    @abstractmethod
    def iteration_seconds(self) -> float:
        """A rough estimate, good for comparing plans."""

    @property
    @abstractmethod
    def task_bytes(self) -> int: ...

    @property
    @abstractmethod
    def in_memory(self) -> bool:
        """Whether arrays wait in memory between tasks, and not in scratch."""

    @property
    @abstractmethod
    def scratch_bytes(self) -> int:
        """At most."""

    @property
    @abstractmethod
    def least_scratch_bytes(self) -> int:
        """The room in scratch that the run needs on any machine, however slow."""

    @abstractmethod
    def describe_tasks(self) -> str: ...

    def lines(self) -> list[str]:
        tiling, (down, across) = self.tiling, self.tiling.counts
        halo = f"{tiling.halo[1] * (across > 1)} × {tiling.halo[0] * (down > 1)} px"
        return [
            f"tiles     {len(tiling)} ({across} × {down}) of {tiling.tile[1]} × {tiling.tile[0]} px",
            f"threads   {self.threads()} in each task",
            f"overlap   {halo if len(tiling) > 1 else 'none'}",
            f"tasks     {self.describe_tasks()}",
            f"memory    {format_bytes(self.task_bytes)} for each of {self.capacity.slots} worker thread(s),"
            f" which have {format_bytes(self.capacity.memory)} each",
            f"scratch   {format_bytes(self.scratch_bytes) if self.scratch_bytes else 'none'}",
        ]

    def _bytes_of(self, pixels: float) -> int:
        return int(pixels * np.dtype(self.method.dtype).itemsize)

    @property
    def _work_planes(self) -> int:
        """Of a task on a block, without the state."""
        return self.depth * (self.method.patch_planes + self.method.frame_planes) + self.method.work_planes

    @property
    def _store_budget(self) -> int:
        """For arrays that wait between tasks."""
        return min(_HELD_BYTES, self.capacity.memory * self.capacity.slots // 4)

    @property
    def _lasting_bytes(self) -> int:
        """The blocks of data, the residuals and the sky."""
        pixels = self.data_pixels * (self.tiling.overlap * self.method.patch_planes + 1)
        return self._bytes_of(pixels + 3 * self.tiling.domain.area)
