"""Choosing the tiles and tasks that are fastest and fit the memory. No plan changes the result."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from dask.utils import format_bytes

from ..core.box import Box, Shape, depth
from ..core.errors import InputError
from ..core.frame import Frame
from ..core.tiling import Tiling
from ..kernels.team import LEAST_SHARE
from ..methods.base import Method, StagedMethod
from ..methods.resident import ResidentMethod
from ..options.resources import SMALLEST_TILE, Resources
from .runner import Capacity

HALO_COST = 0.45
"""The time for a pixel in a resident tile's halo, where only coarse levels work, over that in its core."""
_TEAM_GAIN = 0.8
"""The exponent of the speed-up: n threads that share a task are about n**_TEAM_GAIN as fast as one."""
_THREAD_OVERHEAD = 0.0003
"""The seconds that scheduling one task costs on the threads of this process."""
_CLUSTER_OVERHEAD = 0.004
"""The seconds that scheduling one task costs on a cluster."""
_TILE_SECONDS = 0.0005
"""The seconds that each resident tile adds to an iteration, whatever its size."""
_MESSAGE_SECONDS = 0.007
"""The seconds that the messages between workers add to an iteration."""
_FILE_COST = 0.2
"""The share by which an iteration takes longer if all its arrays lie in files."""
_COPY_COST = 0.2
"""The nanoseconds for each byte of state that a task gathers."""
_WRITE_COST = 1.0
"""The nanoseconds for each byte of state that a task writes to scratch."""

_ROUND_SECONDS = 2.0
"""The seconds that one graph should take. After each, progress is reported and can be saved."""
_LONGEST_ROUND = 30.0
"""The most seconds in one round. A worker that retires must stay for the rest of its round."""
_SCHEDULING_SHARE = 0.1
"""The largest share of a round's time that the scheduler may take to hand each worker its task."""
_ROUND_TASKS = 4000
"""The most tasks in one graph."""
_ROUND_BYTES = 2**28
"""The most bytes of state that one graph may write. Scratch holds that of two graphs at a time."""
_LONGEST_TASK = 1.0
"""The most seconds of iterations that are fused into one task."""

_TASK_SHARE = 0.5
"""The share of a task's memory that a plan may use. The rest is for the interpreter and for slack."""
_STORE_BYTES = 2**31
"""The most bytes of arrays that may wait in memory between tasks."""
_WORKER_BYTES = 2**28
"""The bytes that the interpreter, its libraries and the kernels take in each worker."""
_RESIDENT_SHARE = 0.7
"""The share of the rest of a worker's memory that tiles may fill. By default Dask pauses it at 80%."""
_LARGEST_TILE = 2048**2
"""The most pixels in a tile, since larger ones make a lost task, or one slow worker, cost more."""
_EASY_SLOTS = 16
"""The number of threads that one scheduler keeps busy with such tiles. More threads get larger ones."""
_LEAST_REACHES = 10
"""The width, in reaches of the method, that a tile may always have, lest it be mostly overlap."""


@dataclass(frozen=True)
class ExecutionPlan(ABC):
    """One way to cut a reconstruction into tiles and tasks, with estimates of what it costs."""

    method: Method
    capacity: Capacity
    shape: Shape
    """The rows and columns of the output's grid."""
    depth: int
    """The most frames that cover one pixel."""
    data_pixels: int
    """The number of pixels in all frames together."""
    binning: int
    """The side of the plan's pixels in those of the user's frames."""
    tiling: Tiling

    @property
    @abstractmethod
    def iteration_seconds(self) -> float:
        """A rough estimate of the seconds for one iteration, which is good for comparing plans."""

    @property
    @abstractmethod
    def scratch_bytes(self) -> int:
        """The most bytes that the run may hold in scratch."""

    @property
    @abstractmethod
    def _task_state_planes(self) -> int: ...

    @property
    @abstractmethod
    def _stored_state_bytes(self) -> int:
        """The bytes of state that wait in the store between two graphs."""

    @abstractmethod
    def _describe_tasks(self) -> str: ...

    @property
    def least_scratch_bytes(self) -> int:
        """The bytes of scratch that the run needs on any machine, however slow."""
        return self.scratch_bytes

    @property
    def tasks_per_tile(self) -> int:
        """The number of tasks that can run side by side on one tile."""
        return 1

    @property
    def concurrent_solves(self) -> int:
        """The number of solves that must run side by side to keep all threads busy."""
        return math.ceil(2 * self.capacity.slots / len(self.tiling))

    def threads(self, solves: int = 1) -> int:
        """Return the threads that share the rows of each task, when so many solves run side by side."""
        if not self.method.shares_rows:
            return 1
        useful = math.prod(self.tiling.largest_block) // LEAST_SHARE
        return max(min(self.capacity.threads_for(solves * len(self.tiling) * self.tasks_per_tile), useful), 1)

    @property
    def task_bytes(self) -> int:
        """The bytes of memory that the largest task needs."""
        method = self.method
        planes = self.depth * (method.patch_planes + method.frame_planes) + method.work_planes
        return self.bytes_of(math.prod(self.tiling.largest_block) * (planes + self._task_state_planes))

    @property
    def in_memory(self) -> bool:
        """Whether arrays wait in memory between tasks, and not in scratch."""
        waiting = self._lasting_bytes + self._stored_state_bytes
        return not self.capacity.remote and waiting <= self._store_budget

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
            f"tasks     {self._describe_tasks()}",
            f"memory    {format_bytes(self.task_bytes)} for each of {self.capacity.slots} worker thread(s),"
            f" which have {format_bytes(self.capacity.memory)} each",
            f"scratch   {format_bytes(self.scratch_bytes) if self.scratch_bytes else 'none'}",
        ]

    def bytes_of(self, pixels: float) -> int:
        return int(pixels * np.dtype(self.method.dtype).itemsize)

    @property
    def _task_overhead(self) -> float:
        return _CLUSTER_OVERHEAD if self.capacity.remote else _THREAD_OVERHEAD

    @property
    def _store_budget(self) -> int:
        return min(_STORE_BYTES, self.capacity.memory * self.capacity.slots // 4)

    @property
    def _lasting_bytes(self) -> int:
        """The bytes of the blocks of data, the residuals and the sky, which last the whole run."""
        pixels = self.data_pixels * (self.tiling.overlap * self.method.patch_planes + 1)
        return self.bytes_of(pixels + 3 * self.tiling.domain.area)


@dataclass(frozen=True)
class ResidentPlan(ExecutionPlan):
    """A plan whose tiles stay on their workers."""

    method: ResidentMethod

    @cached_property
    def resident(self) -> Tiling:
        """The tiling with the halo that tiles keep. That of `tiling` is wider, for the final images."""
        return replace(self.tiling, halo=self.method.halo)

    @property
    def concurrent_solves(self) -> int:
        # Tiles that wait for each other need all the threads.
        return super().concurrent_solves if len(self.tiling) == 1 else 1

    @property
    def iteration_seconds(self) -> float:
        count = len(self.tiling)
        core = math.prod(self.tiling.tile)
        pixels = core + HALO_COST * max(self.resident.mean_area - core, 0)
        each = pixels * self.depth * self.method.cost * 1e-9 / self.threads() ** _TEAM_GAIN
        each *= 1 + _FILE_COST * self._filed_share
        messages = _MESSAGE_SECONDS if self.capacity.remote and count > 1 else 0
        return math.ceil(count / self.capacity.slots) * (each + _TILE_SECONDS) + messages

    @property
    def round_seconds(self) -> float:
        scheduling = min(self.capacity.slots, len(self.tiling)) * self._task_overhead
        return min(max(scheduling / _SCHEDULING_SHARE, _ROUND_SECONDS), _LONGEST_ROUND)

    def memory_budget(self, threads: int) -> int:
        """Return the bytes of tiles that a process with so many threads may hold, beside its work arrays."""
        working = self.bytes_of(math.prod(self.resident.largest_block) * self.method.work_planes)
        whole = (self.capacity.memory * threads - _WORKER_BYTES) * _RESIDENT_SHARE
        stored = self._store_budget if self.in_memory else 0
        return max(int(whole - working * min(threads, len(self.tiling)) - stored), 0)

    def tile_bytes(self, area: float, data_pixels: float) -> tuple[int, int]:
        """Return the bytes of a block's arrays that every iteration writes, and those of its other arrays."""
        changing, steady = self.method.lasting_planes(data_pixels / area)
        return self.bytes_of(area * changing), self.bytes_of(area * steady)

    @property
    def scratch_bytes(self) -> int:
        waiting = 0 if self.in_memory else self._lasting_bytes + 2 * self._stored_state_bytes
        return waiting + int(self._filed_share * self._resident_bytes)

    def _describe_tasks(self) -> str:
        where = "one" if len(self.tiling) == 1 else "one on each worker"
        return f"{where} for about {self.round_seconds:.0f} s of iterations at a time"

    @property
    def _task_state_planes(self) -> int:
        return 2 * self.method.state_planes

    @property
    def _stored_state_bytes(self) -> int:
        return self.bytes_of(self.tiling.domain.area * self.method.state_planes)

    @property
    def _resident_bytes(self) -> int:
        overlap = self.resident.overlap
        return sum(self.tile_bytes(self.tiling.domain.area * overlap, self.data_pixels * overlap))

    @property
    def _filed_share(self) -> float:
        """The share of the tiles' bytes that do not fit in memory, and so lie in files."""
        slots = self.capacity.slots
        if self.capacity.remote:
            budget = min(slots, len(self.tiling)) * self.memory_budget(1)
        else:
            budget = self.memory_budget(slots)
        return max(1 - budget / self._resident_bytes, 0)


@dataclass(frozen=True)
class StagedPlan(ExecutionPlan):
    """A plan whose iterations are tasks. A stage takes all tiles through `fused` iterations."""

    method: StagedMethod
    fused: int
    separate_frames: bool
    """Whether each frame, or chopping amplitude, steps in a task of its own."""

    @property
    def tasks_per_tile(self) -> int:
        return self.depth if self.separate_frames else 1

    @property
    def stage_tasks(self) -> int:
        each = self.tasks_per_tile * self._passes + int(self.separate_frames) + int(self.shares_blocks)
        return len(self.tiling) * each + int(self.shares_sums)

    @property
    def shares_blocks(self) -> bool:
        """Whether a separate task refreshes a tile's overlap, once for all the tasks that need it."""
        return len(self.tiling) > 1 and (self.separate_frames or self.shares_sums) and self.in_memory

    @property
    def shares_sums(self) -> bool:
        """Whether sums pass between tasks. A task that holds the whole problem makes its own."""
        return self.method.needs_sums and (self.separate_frames or len(self.tiling) > 1)

    @property
    def iteration_seconds(self) -> float:
        return self.stage_seconds / self.fused

    @property
    def stage_seconds(self) -> float:
        area = self.tiling.mean_area
        count = len(self.tiling)
        slots = self.capacity.slots
        state = self.bytes_of(self.method.state_planes)
        held = self.in_memory or (slots == 1 and self.holds_stages(1))
        write = 0 if held else state * _WRITE_COST
        copy = (area * (state * _COPY_COST * self._passes) + math.prod(self.tiling.tile) * write) * 1e-9
        frame = area * self.method.cost * 1e-9 / self.threads() ** _TEAM_GAIN
        if self.separate_frames:
            busy = math.ceil(count * self.depth / slots) * (frame + copy)
            busy += math.ceil(count / slots) * self.depth * copy
        else:
            busy = math.ceil(count / slots) * (self.fused * self.depth * frame + copy)
        scheduling = self.stage_tasks * self._task_overhead
        # While other tiles are ready to run, the workers do not wait for the scheduler.
        queued = count > slots and not (self.shares_sums or self.separate_frames)
        return max(busy, scheduling) if queued else busy + scheduling

    def round_stages(self, interval: float = math.inf, measured: float = 0.0, *, held: bool = False) -> int:
        """Return how many stages go into one graph, given the seconds between checkpoints.

        `measured` is the seconds that a stage last took, which replace the estimate.
        If the stages are `held` in memory, only the last one writes files.
        """
        seconds = min(interval, _ROUND_SECONDS)
        limits = [seconds / (measured or self.stage_seconds), _ROUND_TASKS / self.stage_tasks, self._stages]
        if not (self.in_memory or held):
            limits.append(2 * _ROUND_BYTES / self._stored_state_bytes)
        return max(int(min(limits)), 1)

    def holds_stages(self, solves: int) -> bool:
        """Return whether one process has room for the states that pass between the stages of a graph."""
        return solves * self._stored_state_bytes * self.tiling.overlap <= self._store_budget

    @property
    def scratch_bytes(self) -> int:
        # This is for a machine so fast that time does not limit a graph.
        stages = self.round_stages(measured=_ROUND_SECONDS / self._stages)
        return 0 if self.in_memory else self._lasting_bytes + stages * self._stored_state_bytes

    @property
    def least_scratch_bytes(self) -> int:
        return 0 if self.in_memory else self._lasting_bytes + self._stored_state_bytes

    def _describe_tasks(self) -> str:
        tasks = self._stages * self.stage_tasks + 2 * len(self.tiling)
        each = "one frame's step in each" if self.separate_frames else f"{self.fused} iteration(s) in each"
        return f"{tasks}, {each}, at most {self.round_stages() * self.stage_tasks} to a graph"

    @property
    def _stages(self) -> int:
        return math.ceil(self.method.usual_iterations / self.fused)

    @property
    def _passes(self) -> int:
        """The number of tasks that read a tile's state for one frame: its step, and any that makes sums."""
        return 2 if self.shares_sums else 1

    @property
    def _proposals(self) -> int:
        """The number of a tile's states that wait for the median, if frames step in tasks of their own."""
        return self.depth if self.separate_frames else 0

    @property
    def _task_state_planes(self) -> int:
        return self._proposals + 4 * self.method.state_planes

    @property
    def _stored_state_bytes(self) -> int:
        # Each stage reads what the one before it wrote.
        return 2 * self.bytes_of(self.tiling.domain.area * self.method.state_planes) * (1 + self._proposals)


def make_plan(
    frames: Sequence[Frame], shape: Shape, method: Method, resources: Resources, capacity: Capacity
) -> ExecutionPlan:
    """Return the fastest plan that leaves memory to spare, or else the smallest if that fits at all."""
    domain = method.domain(shape)
    name = frames[0].name
    binning = frames[0].binning
    side = resources.tile and max(math.ceil(resources.tile / binning), SMALLEST_TILE)
    if not method.tileable and (side or math.inf) < max(domain.shape):
        cause = "this method transforms the whole image at once, so it cannot take --tile"
        raise InputError(cause, code="wrong-method", file=name)
    boxes = [frame.box for frame in frames]
    common = capacity, shape, depth(boxes), sum(box.area for box in boxes), binning
    plans: list[ExecutionPlan] = []
    for wanted in _tile_shapes(shape, method, side, capacity.slots):
        tiling = Tiling(domain, Box.of(wanted).aligned(method.cell).shape, method.reach)
        if isinstance(method, ResidentMethod):
            plans.append(ResidentPlan(method, *common, tiling))
        elif isinstance(method, StagedMethod):
            plans += _staged_plans(StagedPlan(method, *common, tiling, 1, False), resources)
    fitting = [plan for plan in plans if plan.task_bytes <= capacity.memory * _TASK_SHARE]
    if fitting:
        return min(fitting, key=lambda plan: plan.iteration_seconds)
    least = min(plans, key=lambda plan: plan.task_bytes)
    if least.task_bytes > capacity.memory:
        advice = "a smaller --tile" if side else "more memory for each thread"
        raise InputError(
            f"a task needs {format_bytes(least.task_bytes)}, but a worker thread has only "
            f"{format_bytes(capacity.memory)}",
            f"use {advice if method.tileable else 'an iterative method'}",
            code="out-of-memory",
            file=name,
        )
    return least


def _tile_shapes(shape: Shape, method: Method, side: int | None, slots: int) -> Iterator[Shape]:
    """Yield the shapes of tile that are worth comparing. `side` is what the user asked for, if anything."""
    domain = method.domain(shape)
    rows, columns = domain.shape
    if not method.tileable:
        yield rows, columns
    elif side:
        # The tiles share the margin, which would otherwise be slivers of its own.
        rows, columns = (
            min(side + math.ceil((whole - grid) / math.ceil(grid / side)), whole)
            for grid, whole in zip(shape, domain.shape, strict=True)
        )
        yield rows, columns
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


def _staged_plans(plain: StagedPlan, resources: Resources) -> Iterator[StagedPlan]:
    """Yield the ways to cut the work on the same tiles as `plain`, which has one iteration in each task."""
    if resources.parallel != "amplitudes":
        yield from _fused_plans(plain, resources.checkpoint_every)
    if resources.parallel != "tiles":
        yield replace(plain, separate_frames=True)


def _fused_plans(plain: StagedPlan, checkpoint_every: float) -> Iterator[StagedPlan]:
    """Yield the plans with ever more iterations in a task, as long as those are of use."""
    method = plain.method
    tiling = plain.tiling
    powers = range(method.usual_iterations.bit_length() + 1)
    for fused in sorted({min(factor * 2**n, method.usual_iterations) for factor in (1, 3) for n in powers}):
        halo = fused * method.reach[0], fused * method.reach[1]
        plan = replace(plain, tiling=replace(tiling, halo=halo), fused=fused)
        axes = zip(halo, tiling.tile, tiling.counts, strict=True)
        passes_a_tile = any(width > side and count > 1 for width, side, count in axes)
        # Progress is saved only between stages, so two of them must fit between checkpoints.
        if fused > 1 and (plan.shares_sums or passes_a_tile or plan.stage_seconds > checkpoint_every / 2):
            return
        yield plan
        work = math.prod(plan.tiling.largest_block) * plan.depth * method.cost / plan.threads()
        if 2 * fused * work > _LONGEST_TASK * 1e9:
            return
