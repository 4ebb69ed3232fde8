"""Choosing the fastest plan that fits the memory, and refusing work that the disks cannot hold."""

from __future__ import annotations

import math
import shutil
from collections.abc import Iterator, Sequence
from pathlib import Path

from dask.utils import format_bytes

from ..core.box import Box, Shape, depth
from ..core.errors import InputError
from ..core.frame import Frame
from ..core.tiling import Tiling
from ..methods.base import Method, StagedMethod
from ..methods.resident import ResidentMethod
from ..options.resources import Resources
from .plan import ExecutionPlan
from .resident.plan import ResidentPlan
from .resident.solve import ResidentSolve
from .runner import Capacity
from .solve import Solve, SolveContext
from .staged.plan import staged_plans
from .staged.solve import StagedSolve

_LARGEST_TILE = 2048**2
"""The most pixels in a tile, on up to `_EASY_SLOTS` threads.

Larger tiles make a lost task, or one slow worker, cost more.
"""
_LEAST_REACHES = 10
"""The width, in reaches of the method, that a tile may always have, lest it be mostly overlap."""
_EASY_SLOTS = 16
"""The number of threads that one scheduler keeps busy with tiles of `_LARGEST_TILE` pixels."""
_MEMORY_SHARE = 0.5
"""The share of a task's memory that a plan may use.

The rest is for the interpreter, the kernels and the allocator's slack.
"""


def start_solve(context: SolveContext, frames: Sequence[Frame], label: str) -> Solve:
    """Return a solve of the kind that the plan is for, resumed from the checkpoint if that has one."""
    return (ResidentSolve if isinstance(context.plan, ResidentPlan) else StagedSolve)(context, frames, label)


def make_plan(
    frames: Sequence[Frame], shape: Shape, method: Method, resources: Resources, capacity: Capacity
) -> ExecutionPlan:
    """Return the fastest plan that leaves memory to spare, or else the smallest if that fits at all."""
    domain = method.domain(shape)
    name = frames[0].name
    if not method.tileable and (resources.tile or math.inf) < max(domain.shape):
        raise InputError(
            "this method transforms the whole image at once, so it cannot take --tile",
            code="wrong-method",
            file=name,
        )
    deepest = depth([frame.box for frame in frames])
    pixels = sum(frame.box.area for frame in frames)
    plans: list[ExecutionPlan] = []
    for wanted in _tile_shapes(shape, method, resources, capacity.slots):
        tile = Box.of(wanted).aligned(method.cell).shape
        if isinstance(method, ResidentMethod):
            tiling = Tiling(domain, tile, method.reach)
            plans.append(ResidentPlan(method, capacity, shape, tiling, deepest, pixels))
        elif isinstance(method, StagedMethod):
            plans += staged_plans(method, capacity, shape, tile, deepest, pixels, resources)
    fitting = [plan for plan in plans if plan.task_bytes <= capacity.memory * _MEMORY_SHARE]
    if fitting:
        return min(fitting, key=lambda plan: plan.iteration_seconds)
    least = min(plans, key=lambda plan: plan.task_bytes)
    if least.task_bytes > capacity.memory:
        advice = "a smaller --tile" if resources.tile else "more memory for each thread"
        raise InputError(
            f"a task needs {format_bytes(least.task_bytes)}, but a worker thread has only "
            f"{format_bytes(capacity.memory)}",
            f"use {advice if method.tileable else 'an iterative method'}",
            code="out-of-memory",
            file=name,
        )
    return least


def _tile_shapes(shape: Shape, method: Method, resources: Resources, slots: int) -> Iterator[Shape]:
    """Yield the shapes of tile that are worth comparing."""
    domain = method.domain(shape)
    rows, columns = domain.shape
    if not method.tileable:
        yield rows, columns
    elif resources.tile:
        # The tiles share the margin, which would otherwise be slivers of its own.
        rows, columns = (
            min(resources.tile + math.ceil((whole - side) / math.ceil(side / resources.tile)), whole)
            for side, whole in zip(shape, domain.shape, strict=True)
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


def check_space(
    shape: Shape, scratch: Path, scratch_bytes: int, output: Path | None, output_bytes: int
) -> None:
    """Raise unless there is room for so many bytes of working files and of output, on one disk or on two."""
    needs = [(scratch, scratch_bytes, "working files", "--scratch")]
    if output is not None:
        needs.append((output, output_bytes, "the output", "-o"))
    disks: dict[int, list[tuple[Path, int, str, str]]] = {}
    for path, size, purpose, flag in needs:
        folder = next(parent for parent in path.absolute().parents if parent.exists())
        if size:
            disks.setdefault(folder.stat().st_dev, []).append((folder, size, purpose, flag))
    for shares in disks.values():
        folders, sizes, purposes, flags = zip(*shares, strict=True)
        usage = shutil.disk_usage(folders[0])
        # Some network and FUSE file systems report a size of zero.
        if usage.total and sum(sizes) > usage.free:
            raise InputError(
                f"a grid of {shape[1]} × {shape[0]} px needs about {format_bytes(sum(sizes))} here for "
                f"{' and '.join(purposes)}, but only {format_bytes(usage.free)} are free",
                f"point {' and '.join(flags)} to a larger disk, or use a smaller grid",
                code="no-space",
                file=folders[0],
                needed=int(sum(sizes)),
                free=usage.free,
            )
