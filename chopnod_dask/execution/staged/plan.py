"""How many iterations and frames go into one task, and how many tasks into one graph."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass

from ...core.box import Box, Shape
from ...core.tiling import Tiling
from ...methods.base import StagedMethod
from ...options.resources import Resources
from ..plan import ROUND_SECONDS, TEAM_GAIN, ExecutionPlan
from ..runner import Capacity, task_overhead

_LONGEST_TASK = 1.0
"""The most seconds of iterations that are fused into one task."""
_STAGES_TO_A_CHECKPOINT = 2
"""The fewest stages that must fit into --checkpoint-every, since progress is saved only between them."""
_ROUND_TASKS = 4000
"""The most tasks in one graph."""
_ROUND_BYTES = 2**28
"""The most bytes of state that one graph may write. Scratch holds that of two graphs at a time."""
_COPY_COST = 0.2
"""Nanoseconds for each byte of state that a task gathers."""
_WRITE_COST = 1.0
"""Nanoseconds for each byte of state that a task writes to scratch."""


@dataclass(frozen=True)
class StagedPlan(ExecutionPlan):
    """A plan whose iterations are tasks. A stage takes all tiles through `fused` iterations."""

    method: StagedMethod
    fused: int
    """The number of iterations in one task."""
    separate_frames: bool
    """Whether each frame, or chopping amplitude, steps in a task of its own."""

    @property
    def tasks_per_tile(self) -> int:
        return self.depth if self.separate_frames else 1

    @property
    def stages(self) -> int:
        return math.ceil(self.method.usual_iterations / self.fused)

    @property
    def stage_tasks(self) -> int:
        """Return the number of tasks in one stage."""
        each = self.tasks_per_tile * self._passes + int(self.separate_frames) + int(self.shares_blocks)
        return len(self.tiling) * each + int(self.shares_sums)

    @property
    def shares_blocks(self) -> bool:
        """Return whether a separate task refreshes a tile's overlap, once for all the tasks that need it."""
        return len(self.tiling) > 1 and (self.separate_frames or self.shares_sums) and self.in_memory

    @property
    def shares_sums(self) -> bool:
        """Return whether sums pass between tasks; a task that holds the whole problem makes its own."""
        return self.method.needs_sums and (self.separate_frames or len(self.tiling) > 1)

    @property
    def iteration_seconds(self) -> float:
        return self.stage_seconds / self.fused

    @property
    def stage_seconds(self) -> float:
        area = self.tiling.mean_area
        slots = self.capacity.slots
        gather = self._state_bytes * _COPY_COST * self._passes
        held = self.in_memory or (slots == 1 and self.holds_stages(1))
        write = 0 if held else self._state_bytes * _WRITE_COST
        copy = (area * gather + math.prod(self.tiling.tile) * write) * 1e-9
        frame = area * self.method.cost * 1e-9 / self.threads() ** TEAM_GAIN
        if self.separate_frames:
            busy = math.ceil(len(self.tiling) * self.depth / slots) * (frame + copy)
            busy += math.ceil(len(self.tiling) / slots) * self.depth * copy
        else:
            busy = math.ceil(len(self.tiling) / slots) * (self.fused * self.depth * frame + copy)
        scheduling = self.stage_tasks * task_overhead(self.capacity.remote)
        # While other tiles are ready to run, the workers do not wait for the scheduler.
        queued = len(self.tiling) > slots and not (self.shares_sums or self.separate_frames)
        return max(busy, scheduling) if queued else busy + scheduling

    def round_stages(
        self, checkpoint_every: float = math.inf, measured: float = 0.0, *, held: bool = False
    ) -> int:
        """Return how many stages go into one graph, which bounds its size, its files and the wait for news.

        `measured` is the seconds that a stage last took, which replace the estimate.
        If the stages are `held` in memory, only the last one writes files.
        """
        seconds = min(checkpoint_every, ROUND_SECONDS)
        limits = [seconds / (measured or self.stage_seconds), _ROUND_TASKS / self.stage_tasks]
        if not (self.in_memory or held):
            limits.append(_ROUND_BYTES / self._stage_bytes)
        return max(min(int(min(limits)), self.stages), 1)

    @property
    def task_bytes(self) -> int:
        planes = self._work_planes + self._proposals + 4 * self.method.state_planes
        return self._bytes_of(math.prod(self.tiling.largest_block) * planes)

    @property
    def in_memory(self) -> bool:
        return not self.capacity.remote and self._lasting_bytes + 2 * self._stage_bytes <= self._store_budget

    def holds_stages(self, solves: int) -> bool:
        """Return whether one process has room for the states that pass between the stages of a graph."""
        return 2 * solves * self._stage_bytes * self.tiling.overlap <= self._store_budget

    @property
    def scratch_bytes(self) -> int:
        """Return the bytes of scratch on a machine so fast that time does not limit a graph."""
        stages = self.round_stages(measured=ROUND_SECONDS / self.stages)
        return 0 if self.in_memory else self._lasting_bytes + 2 * stages * self._stage_bytes

    @property
    def least_scratch_bytes(self) -> int:
        return 0 if self.in_memory else self._lasting_bytes + 2 * self._stage_bytes

    def describe_tasks(self) -> str:
        tasks = self.stages * self.stage_tasks + 2 * len(self.tiling)
        each = "one frame's step in each" if self.separate_frames else f"{self.fused} iteration(s) in each"
        return f"{tasks}, {each}, at most {self.round_stages() * self.stage_tasks} to a graph"

    @property
    def _passes(self) -> int:
        """Return how many tasks read a tile's state for one frame: its step, and any that makes sums."""
        return 2 if self.shares_sums else 1

    @property
    def _proposals(self) -> int:
        """Return how many states of a tile wait for the median, when frames step in tasks of their own."""
        return self.depth if self.separate_frames else 0

    @property
    def _state_bytes(self) -> int:
        return self._bytes_of(self.method.state_planes)

    @property
    def _stage_bytes(self) -> int:
        return self.tiling.domain.area * self._state_bytes * (1 + self._proposals)


def staged_plans(
    method: StagedMethod,
    capacity: Capacity,
    shape: Shape,
    tile: Shape,
    depth: int,
    pixels: int,
    resources: Resources,
) -> Iterator[StagedPlan]:
    """Yield the ways to cut the work on such tiles into tasks."""
    domain = method.domain(shape)
    for separate_frames in {"auto": (False, True), "amplitudes": (True,), "tiles": (False,)}[
        resources.parallel
    ]:
        for fused in _fusions(method, tile, domain, separate_frames=separate_frames):
            tiling = Tiling(domain, tile, (fused * method.reach[0], fused * method.reach[1]))
            plan = StagedPlan(method, capacity, shape, tiling, depth, pixels, fused, separate_frames)
            if fused > 1 and plan.stage_seconds > resources.checkpoint_every / _STAGES_TO_A_CHECKPOINT:
                break
            yield plan
            work = math.prod(tiling.largest_block) * depth * method.cost / plan.threads()
            if 2 * fused * work > _LONGEST_TASK * 1e9:
                break


def _fusions(method: StagedMethod, tile: Shape, domain: Box, *, separate_frames: bool) -> list[int]:
    """Return the numbers of iterations that one task might take. The overlap stays within the next tile."""
    if separate_frames or (method.needs_sums and tile != domain.shape):
        return [1]

    def fits(count: int) -> bool:
        axes = zip(tile, domain.shape, method.reach, strict=True)
        return all(count * reach <= side or side >= whole for side, whole, reach in axes)

    powers = range(method.usual_iterations.bit_length() + 1)
    counts = {min(factor * 2**n, method.usual_iterations) for factor in (1, 3) for n in powers}
    return [count for count in sorted(counts) if count == 1 or fits(count)]
