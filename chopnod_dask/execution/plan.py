"""What every plan fixes: the tiles, and the threads and memory of a task. No plan changes the result."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, field

import numpy as np
from dask.utils import format_bytes

from ..core.box import Shape
from ..core.tiling import Tiling
from ..kernels.team import LEAST_SHARE
from ..methods.base import Method
from .runner import Capacity

ROUND_SECONDS = 2.0
"""The seconds that one graph should take. After each, progress is reported and can be saved."""
TEAM_GAIN = 0.8
"""The exponent of the speed-up: n threads that share a task are about n**TEAM_GAIN as fast as one."""
_HELD_BYTES = 2**31
"""The most bytes of arrays that may wait in memory between tasks."""


@dataclass(frozen=True)
class ExecutionPlan(ABC):
    """One way to cut a reconstruction into tiles and tasks, with estimates of what it costs."""

    method: Method
    capacity: Capacity
    shape: Shape
    """The rows and columns of the output's grid."""
    tiling: Tiling
    depth: int
    """The most frames that cover one pixel."""
    data_pixels: int
    """The number of pixels in all frames together."""
    binning: int = field(default=1, kw_only=True)
    """The side of the plan's pixels in those of the user's frames."""

    @property
    def tasks_per_tile(self) -> int:
        """Return the number of tasks that can run side by side on one tile."""
        return 1

    @property
    def concurrent_solves(self) -> int:
        """Return the number of solves that must run side by side to keep all threads busy."""
        return math.ceil(2 * self.capacity.slots / len(self.tiling))

    def threads(self, solves: int = 1) -> int:
        """Return the threads that share the rows of each task, when so many solves run side by side."""
        if not self.method.shares_rows:
            return 1
        useful = math.prod(self.tiling.largest_block) // LEAST_SHARE
        return max(min(self.capacity.threads_for(solves * len(self.tiling) * self.tasks_per_tile), useful), 1)

    @property
    @abstractmethod
    def iteration_seconds(self) -> float:
        """Return a rough estimate of the seconds for one iteration, which is good for comparing plans."""

    @property
    @abstractmethod
    def task_bytes(self) -> int:
        """Return the bytes of memory that the largest task needs."""

    @property
    @abstractmethod
    def in_memory(self) -> bool:
        """Return whether arrays wait in memory between tasks, and not in scratch."""

    @property
    @abstractmethod
    def scratch_bytes(self) -> int:
        """Return the most bytes that the run may hold in scratch."""

    @property
    def least_scratch_bytes(self) -> int:
        """Return the bytes of scratch that the run needs on any machine, however slow."""
        return self.scratch_bytes

    @abstractmethod
    def describe_tasks(self) -> str:
        """Return the words about the tasks for `lines`."""

    def lines(self) -> list[str]:
        """Return the plan as a dry run prints it, with its lengths in the user's pixels."""
        tiling = self.tiling
        down, across = tiling.counts
        height, width = (side * self.binning for side in tiling.tile)
        rows, columns = (side * self.binning for side in tiling.halo)
        halo = f"{columns if across > 1 else 0} × {rows if down > 1 else 0} px"
        return [
            f"tiles     {len(tiling)} ({across} × {down}) of {width} × {height} px",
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
        """Return the number of block-sized images that a task holds, apart from the state."""
        return self.depth * (self.method.patch_planes + self.method.frame_planes) + self.method.work_planes

    @property
    def _store_budget(self) -> int:
        """Return the bytes of memory for arrays that wait between tasks."""
        return min(_HELD_BYTES, self.capacity.memory * self.capacity.slots // 4)

    @property
    def _lasting_bytes(self) -> int:
        """Return the bytes of the blocks of data, the residuals and the sky, which last the whole run."""
        pixels = self.data_pixels * (self.tiling.overlap * self.method.patch_planes + 1)
        return self._bytes_of(pixels + 3 * self.tiling.domain.area)
