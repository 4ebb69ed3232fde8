"""Choosing tiles and tasks. No choice made here changes the result."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from dask.utils import format_bytes

from ..core.box import Box, Shape, depth
from ..core.errors import InputError
from ..core.frame import Frame
from ..kernels.team import LEAST_SHARE
from ..methods.base import Method
from ..options.resources import Resources
from .runner import Capacity, task_overhead
from .tiling import Tiling

_LARGEST_TILE = 2048**2
"""Larger ones make a lost task, or one slow worker, cost more. They pay only past `_EASY_SLOTS`."""
_LEAST_REACHES = 10
"""But a tile may be this many reaches wide, or it would be mostly overlap."""
_EASY_SLOTS = 16
"""As many as one scheduler keeps busy with such tiles."""
_LONGEST_TASK = 1.0
_ROUND_SECONDS = 2.0
_STAGES_TO_A_CHECKPOINT = 2
"""At least. Progress is saved only between stages, so each must be well within --checkpoint-every."""
_ROUND_TASKS = 4000
_ROUND_BYTES = 2**28
"""Of state that one graph may write. Scratch holds that of two graphs at a time."""
_MEMORY_SHARE = 0.5
"""Of a task's memory; the rest is for the interpreter, the kernels and the allocator's slack."""
_HELD_BYTES = 2**31
_TEAM_GAIN = 0.8
"""n threads that share a task are about n to this power times as fast as one."""
_COPY_COST = 0.2
"""Nanoseconds for each byte of state that a task gathers."""
_WRITE_COST = 1.0
"""The same for each byte that it writes to scratch."""


@dataclass(frozen=True)
class Plan:
    method: Method
    capacity: Capacity
    shape: Shape
    """Of the grid."""
    tiling: Tiling
    depth: int
    """The most frames that cover one pixel."""
    data_pixels: int
    fused: int
    """Iterations in one task."""
    apart: bool
    """Whether each frame, or chopping amplitude, steps in a task of its own."""

    def threads(self, solves: int = 1) -> int:
        """That share the rows of each task, where so many solves run side by side."""
        if not self.method.shares_rows:
            return 1
        useful = math.prod(self.tiling.largest_block) // LEAST_SHARE
        tasks = solves * len(self.tiling) * (self.depth if self.apart else 1)
        return max(min(self.capacity.threads_for(tasks), useful), 1)

    @property
    def stages(self) -> int:
        return math.ceil(self.method.usual_iterations / self.fused)

    @property
    def stage_tasks(self) -> int:
        """The tasks that take all tiles through `fused` iterations."""
        each = (self.depth if self.apart else 1) * (1 + self.shares_sums) + self.apart + self.shares_blocks
        return len(self.tiling) * each + self.shares_sums

    @property
    def shares_blocks(self) -> bool:
        """Whether a task of its own refreshes a tile's overlap, once for all the tasks that need it."""
        return len(self.tiling) > 1 and (self.apart or self.shares_sums) and self.in_memory

    @property
    def shares_sums(self) -> bool:
        """Whether sums pass between tasks; a task that holds the whole problem makes its own."""
        return self.method.needs_sums and (self.apart or len(self.tiling) > 1)

    @property
    def stage_seconds(self) -> float:
        """A rough estimate, good for comparing plans."""
        area, slots = self.tiling.mean_area, self.capacity.slots
        gather = self._state_bytes * _COPY_COST * (1 + self.shares_sums) + self.method.setup_cost
        held = self.in_memory or (slots == 1 and self.holds_stages(1))
        write = 0 if held else self._state_bytes * _WRITE_COST
        copy = (area * gather + math.prod(self.tiling.tile) * write) * 1e-9
        frame = area * self.method.cost * 1e-9 / self.threads() ** _TEAM_GAIN
        if self.apart:
            busy = math.ceil(len(self.tiling) * self.depth / slots) * (frame + copy)
            busy += math.ceil(len(self.tiling) / slots) * self.depth * copy
        else:
            busy = math.ceil(len(self.tiling) / slots) * (self.fused * self.depth * frame + copy)
        scheduling = self.stage_tasks * task_overhead(self.capacity.remote)
        # While other tiles are ready to run, the workers do not wait for the scheduler.
        queued = len(self.tiling) > slots and not (self.shares_sums or self.apart)
        return max(busy, scheduling) if queued else busy + scheduling

    def round_stages(
        self, checkpoint_every: float = math.inf, measured: float = 0.0, *, held: bool = False
    ) -> int:
        """How many stages go into one graph, which bounds its size, its files and the wait for news.

        `measured` is the seconds that a stage last took, which replace the estimate.
        If the stages are `held` in memory, only the last one writes files.
        """
        seconds = min(checkpoint_every, _ROUND_SECONDS)
        limits = [seconds / (measured or self.stage_seconds), _ROUND_TASKS / self.stage_tasks]
        if not (self.in_memory or held):
            limits.append(_ROUND_BYTES / self._stage_bytes)
        return max(min(int(min(limits)), self.stages), 1)

    @property
    def task_bytes(self) -> int:
        method = self.method
        planes = self.depth * (method.patch_planes + method.frame_planes + self.apart) + method.work_planes
        planes += (2 if method.in_place and not self.apart else 4) * method.state_planes
        return math.prod(self.tiling.largest_block) * planes * np.dtype(method.dtype).itemsize

    @property
    def in_memory(self) -> bool:
        """Whether arrays wait in memory between tasks, and not in scratch."""
        return not self.capacity.remote and self._lasting_bytes + 2 * self._stage_bytes <= self._room

    def holds_stages(self, solves: int) -> bool:
        """Whether one process has room for the states that pass between the stages of a graph."""
        return 2 * solves * self._stage_bytes * self._overlap <= self._room

    @property
    def scratch_bytes(self) -> int:
        """At most, which is on a machine so fast that time does not limit a graph."""
        stages = self.round_stages(measured=_ROUND_SECONDS / self.stages)
        return 0 if self.in_memory else self._lasting_bytes + 2 * stages * self._stage_bytes

    @property
    def _room(self) -> int:
        return min(_HELD_BYTES, self.capacity.memory * self.capacity.slots // 4)

    @property
    def _overlap(self) -> float:
        return self.tiling.mean_area * len(self.tiling) / self.tiling.domain.area

    @property
    def _state_bytes(self) -> int:
        return self.method.state_planes * np.dtype(self.method.dtype).itemsize

    @property
    def _stage_bytes(self) -> int:
        return self.tiling.domain.area * self._state_bytes * (1 + self.apart * self.depth)

    @property
    def _lasting_bytes(self) -> int:
        """The blocks of data, the residuals and the sky."""
        pixels = self.data_pixels * (self._overlap * self.method.patch_planes + 1)
        return int((pixels + 3 * self.tiling.domain.area) * np.dtype(self.method.dtype).itemsize)

    def lines(self) -> list[str]:
        tiling, (down, across) = self.tiling, self.tiling.counts
        halo = f"{tiling.halo[1] * (across > 1)} × {tiling.halo[0] * (down > 1)} px"
        tasks = self.stages * self.stage_tasks + 2 * len(tiling)
        each = "one frame's step in each" if self.apart else f"{self.fused} iteration(s) in each"
        return [
            f"tiles     {len(tiling)} ({across} × {down}) of {tiling.tile[1]} × {tiling.tile[0]} px",
            f"threads   {self.threads()} in each task",
            f"overlap   {halo if len(tiling) > 1 else 'none'}",
            f"tasks     {tasks}, {each}, at most {self.round_stages() * self.stage_tasks} to a graph",
            f"memory    {format_bytes(self.task_bytes)} for each of {self.capacity.slots} worker thread(s),"
            f" which have {format_bytes(self.capacity.memory)} each",
            f"scratch   {format_bytes(self.scratch_bytes) if self.scratch_bytes else 'none'}",
        ]


def make_plan(
    frames: Sequence[Frame], shape: Shape, method: Method, resources: Resources, capacity: Capacity
) -> Plan:
    """The fastest plan that fits the memory."""
    domain, name = method.domain(shape), frames[0].name
    if not method.tileable and (resources.tile or math.inf) < max(domain.shape):
        raise InputError(f"{name}: this method transforms the whole image at once, so it cannot take --tile")
    deepest, pixels = depth([frame.box for frame in frames]), sum(frame.box.area for frame in frames)
    modes = {"auto": (False, True), "amplitudes": (True,), "tiles": (False,)}[resources.parallel]
    plans = []
    for wanted in _tile_shapes(domain, method, resources, capacity.slots):
        tile = Box.of(wanted).aligned(method.cell).shape
        for apart in modes:
            for fused in _fusions(method, tile, domain, apart=apart):
                tiling = Tiling(domain, tile, method.reach_of(fused))
                plan = Plan(method, capacity, shape, tiling, deepest, pixels, fused, apart)
                if fused > 1 and plan.stage_seconds > resources.checkpoint_every / _STAGES_TO_A_CHECKPOINT:
                    break
                plans.append(plan)
                work = math.prod(tiling.largest_block) * deepest * method.cost / plan.threads()
                if 2 * fused * work > _LONGEST_TASK * 1e9:
                    break
    fitting = [plan for plan in plans if plan.task_bytes <= capacity.memory * _MEMORY_SHARE]
    if fitting:
        return min(fitting, key=lambda plan: plan.stage_seconds * plan.method.usual_iterations / plan.fused)
    least = min(plans, key=lambda plan: plan.task_bytes)
    if least.task_bytes > capacity.memory:
        advice = "a smaller --tile" if resources.tile else "more memory for each thread"
        raise InputError(
            f"{name}: a task needs {format_bytes(least.task_bytes)}, but a worker thread has only "
            f"{format_bytes(capacity.memory)}; use {advice if method.tileable else 'an iterative method'}"
        )
    return least


def _tile_shapes(domain: Box, method: Method, resources: Resources, slots: int) -> Iterator[Shape]:
    rows, columns = domain.shape
    if not method.tileable:
        yield rows, columns
    elif resources.tile:
        yield min(resources.tile, rows), min(resources.tile, columns)
    else:
        largest = max(_LARGEST_TILE, _LEAST_REACHES**2 * math.prod(method.reach))
        fewest = math.ceil(domain.area / largest / min(max(slots / _EASY_SLOTS, 1), 16))
        # Below this side a block is mostly overlap, and smaller tiles save little memory.
        smallest = max(*method.reach, 64)
        counts = {fewest, *(math.ceil(fewest * 2 ** (n / 2) / slots) * slots for n in range(24))}
        counts |= {fewest * 2**n for n in range(slots.bit_length())}
        for count in sorted(c for c in counts if c == fewest or domain.area / c >= smallest**2):
            square = math.sqrt(count * rows / columns)
            for down in {min(max(n, 1), count) for n in (math.floor(square), math.ceil(square))}:
                yield math.ceil(rows / down), math.ceil(columns / math.ceil(count / down))


def _fusions(method: Method, tile: Shape, domain: Box, *, apart: bool) -> list[int]:
    """The numbers of iterations that one task might take. The overlap stays within the next tile."""
    if apart or (method.needs_sums and tile != domain.shape):
        return [1]

    def fits(count: int) -> bool:
        axes = zip(tile, domain.shape, method.reach_of(count), strict=True)
        return all(reach <= side or side >= whole for side, whole, reach in axes)

    powers = range(method.usual_iterations.bit_length() + 1)
    counts = {min(factor * 2**n, method.usual_iterations) for factor in (1, 3) for n in powers}
    return [count for count in sorted(counts) if count == 1 or fits(count)]
