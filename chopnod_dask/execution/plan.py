"""Choosing the tiles and tasks that are fastest and fit the memory. No plan changes the result."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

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


class _Work(NamedTuple):
    """What all the plans that are compared have in common."""

    capacity: Capacity
    shape: Shape
    """The rows and columns of the output's grid."""
    depth: int
    """The most frames that cover one pixel."""
    data_pixels: int
    """The number of pixels in all frames together."""
    binning: int
    """The side of the plan's pixels in those of the user's frames."""


class ExecutionPlan:
    """One way to cut a reconstruction into tiles and tasks. A subclass sets the attributes below."""

    iteration_seconds: float
    """The rough seconds for one iteration, which are good for comparing plans."""
    scratch_bytes: int
    """The most bytes that the run may hold in scratch."""
    least_scratch_bytes: int
    """The bytes of scratch that the run needs on any machine, however slow."""
    tasks: str
    """The words about the tasks for a dry run."""
    tasks_per_tile = 1
    """The number of tasks that can run side by side on one tile."""

    def __init__(
        self, method: Method, work: _Work, tiling: Tiling, task_planes: int, stored_planes: int
    ) -> None:
        """Estimate the memory, given the planes of state that a task holds and that wait between graphs."""
        self.method = method
        self.capacity, self.shape, self.depth, self.data_pixels, self.binning = work
        self.tiling = tiling
        self.concurrent_solves = math.ceil(2 * self.capacity.slots / len(tiling))
        """The number of solves that must run side by side to keep all threads busy."""
        planes = self.depth * (method.patch_planes + method.frame_planes) + method.work_planes + task_planes
        self.task_bytes = self.bytes_of(math.prod(tiling.largest_block) * planes)
        # The blocks of data, the residuals and the sky last the whole run.
        data = self.data_pixels * (tiling.overlap * method.patch_planes + 1)
        self._lasting_bytes = self.bytes_of(data + 3 * tiling.domain.area)
        self._state_bytes = self.bytes_of(tiling.domain.area * stored_planes)
        self._store_budget = min(_STORE_BYTES, self.capacity.memory * self.capacity.slots // 4)
        fits = self._lasting_bytes + self._state_bytes <= self._store_budget
        self.in_memory = fits and not self.capacity.remote
        """Whether arrays wait in memory between tasks, and not in scratch."""
        self._task_overhead = _CLUSTER_OVERHEAD if self.capacity.remote else _THREAD_OVERHEAD

    def threads(self, solves: int = 1) -> int:
        """Return the threads that share the rows of each task, when so many solves run side by side."""
        if not self.method.shares_rows:
            return 1
        useful = math.prod(self.tiling.largest_block) // LEAST_SHARE
        return max(min(self.capacity.threads_for(solves * len(self.tiling) * self.tasks_per_tile), useful), 1)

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
            f"tasks     {self.tasks}",
            f"memory    {format_bytes(self.task_bytes)} for each of {self.capacity.slots} worker thread(s),"
            f" which have {format_bytes(self.capacity.memory)} each",
            f"scratch   {format_bytes(self.scratch_bytes) if self.scratch_bytes else 'none'}",
        ]

    def bytes_of(self, pixels: float) -> int:
        return int(pixels * np.dtype(self.method.dtype).itemsize)

    def _scratch_for(self, states: int) -> int:
        return 0 if self.in_memory else self._lasting_bytes + states * self._state_bytes

    def _seconds_for(self, pixels: float) -> float:
        """Return the seconds that a task takes for one iteration of so many pixels of one frame."""
        return pixels * self.method.cost * 1e-9 / self.threads() ** _TEAM_GAIN


class ResidentPlan(ExecutionPlan):
    """A plan whose tiles stay on their workers."""

    method: ResidentMethod

    def __init__(self, method: ResidentMethod, work: _Work, tiling: Tiling) -> None:
        super().__init__(method, work, tiling, 2 * method.state_planes, method.state_planes)
        self.resident = replace(tiling, halo=method.halo)
        """The tiling with the halo that tiles keep. That of `tiling` is wider, for the final images."""
        count = len(tiling)
        slots, _, remote, _ = self.capacity
        busy_slots = min(slots, count)
        if count > 1:
            # Tiles that wait for each other need all the threads.
            self.concurrent_solves = 1

        overlap = self.resident.overlap
        tile_bytes = sum(self.tile_bytes(tiling.domain.area * overlap, self.data_pixels * overlap))
        budget = busy_slots * self.memory_budget(1) if remote else self.memory_budget(slots)
        share_in_files = max(1 - budget / tile_bytes, 0)
        self.scratch_bytes = self._scratch_for(2) + int(share_in_files * tile_bytes)
        self.least_scratch_bytes = self.scratch_bytes

        core = math.prod(tiling.tile)
        pixels = core + HALO_COST * max(self.resident.mean_area - core, 0)
        each = self._seconds_for(pixels * self.depth) * (1 + _FILE_COST * share_in_files)
        messages = _MESSAGE_SECONDS if remote and count > 1 else 0
        self.iteration_seconds = math.ceil(count / slots) * (each + _TILE_SECONDS) + messages
        scheduling = busy_slots * self._task_overhead
        self.round_seconds = min(max(scheduling / _SCHEDULING_SHARE, _ROUND_SECONDS), _LONGEST_ROUND)
        where = "one" if count == 1 else "one on each worker"
        self.tasks = f"{where} for about {self.round_seconds:.0f} s of iterations at a time"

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


class StagedPlan(ExecutionPlan):
    """A plan whose iterations are tasks. A stage takes all tiles through `fused` iterations.

    With `separate_frames`, each frame steps in a task of its own, and its proposal waits for the median.
    """

    method: StagedMethod

    def __init__(
        self, method: StagedMethod, work: _Work, tiling: Tiling, fused: int, *, separate_frames: bool
    ) -> None:
        proposals = work.depth if separate_frames else 0
        # Each stage reads what the one before it wrote.
        stored_planes = 2 * method.state_planes * (1 + proposals)
        super().__init__(method, work, tiling, proposals + 4 * method.state_planes, stored_planes)
        count = len(tiling)
        self.fused = fused
        self.separate_frames = separate_frames
        self.tasks_per_tile = proposals or 1
        self.shares_sums = method.needs_sums and (separate_frames or count > 1)
        """Whether sums pass between tasks. A task that holds the whole problem makes its own."""
        self.shares_blocks = count > 1 and (separate_frames or self.shares_sums) and self.in_memory
        """Whether a separate task refreshes a tile's overlap, once for all the tasks that need it."""
        # A tile's state is read for each step, and for any sums.
        passes = 2 if self.shares_sums else 1
        of_a_tile = self.tasks_per_tile * passes + int(separate_frames) + int(self.shares_blocks)
        self.stage_tasks = count * of_a_tile + int(self.shares_sums)
        self.stage_seconds = self._stage_seconds(passes)
        self.iteration_seconds = self.stage_seconds / fused
        self._stages = math.ceil(method.usual_iterations / fused)
        # The most scratch is needed on a machine so fast that time does not limit a graph.
        self.scratch_bytes = self._scratch_for(self.round_stages(measured=_ROUND_SECONDS / self._stages))
        self.least_scratch_bytes = self._scratch_for(1)
        total = self._stages * self.stage_tasks + 2 * count
        each = "one frame's step in each" if separate_frames else f"{fused} iteration(s) in each"
        self.tasks = f"{total}, {each}, at most {self.round_stages() * self.stage_tasks} to a graph"

    def _stage_seconds(self, passes: int) -> float:
        area = self.tiling.mean_area
        count = len(self.tiling)
        slots = self.capacity.slots
        state = self.bytes_of(self.method.state_planes)
        held = self.in_memory or (slots == 1 and self.holds_stages(1))
        write = 0 if held else state * _WRITE_COST
        copy = (area * (state * _COPY_COST * passes) + math.prod(self.tiling.tile) * write) * 1e-9
        frame = self._seconds_for(area)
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
            limits.append(2 * _ROUND_BYTES / self._state_bytes)
        return max(int(min(limits)), 1)

    def holds_stages(self, solves: int) -> bool:
        """Return whether one process has room for the states that pass between the stages of a graph."""
        return solves * self._state_bytes * self.tiling.overlap <= self._store_budget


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
    work = _Work(capacity, shape, depth(boxes), sum(box.area for box in boxes), binning)
    plans: list[ExecutionPlan] = []
    for wanted in _tile_shapes(shape, method, side, capacity.slots):
        tiling = Tiling(domain, Box.of(wanted).aligned(method.cell).shape, method.reach)
        if isinstance(method, ResidentMethod):
            plans.append(ResidentPlan(method, work, tiling))
        elif isinstance(method, StagedMethod):
            if resources.parallel != "amplitudes":
                plans += _fused_plans(method, work, tiling, resources.checkpoint_every)
            if resources.parallel != "tiles":
                plans.append(StagedPlan(method, work, tiling, 1, separate_frames=True))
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


def _fused_plans(
    method: StagedMethod, work: _Work, tiling: Tiling, checkpoint_every: float
) -> Iterator[StagedPlan]:
    """Yield the plans with ever more iterations in a task, as long as those are of use."""
    powers = range(method.usual_iterations.bit_length() + 1)
    for fused in sorted({min(factor * 2**n, method.usual_iterations) for factor in (1, 3) for n in powers}):
        halo = fused * method.reach[0], fused * method.reach[1]
        plan = StagedPlan(method, work, replace(tiling, halo=halo), fused, separate_frames=False)
        axes = zip(halo, tiling.tile, tiling.counts, strict=True)
        passes_a_tile = any(width > side and count > 1 for width, side, count in axes)
        # Progress is saved only between stages, so two of them must fit between checkpoints.
        if fused > 1 and (plan.shares_sums or passes_a_tile or plan.stage_seconds > checkpoint_every / 2):
            return
        yield plan
        nanoseconds = math.prod(plan.tiling.largest_block) * work.depth * method.cost / plan.threads()
        if 2 * fused * nanoseconds > _LONGEST_TASK * 1e9:
            return
