"""A whole reconstruction: build the method, plan the tiles, iterate, and make the images."""

from __future__ import annotations

import ctypes
import itertools
import math
import shutil
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from dask.utils import format_bytes

from ..core.box import Box, Shape
from ..core.errors import InputError
from ..core.frame import Frame, Unchopped
from ..core.paths import existing_parent
from ..core.problems import doubtful, note
from ..frames.mosaic import cropped, overhang
from ..imaging.binning import binned_box
from ..imaging.noise import estimate_noise
from ..io.scratch import Store
from ..methods.base import Method
from ..methods.registry import FindMinimum, add_map, build_method
from ..options.resources import Resources
from ..options.settings import Settings
from .binning import binned_frame, binned_map, binning_for, noise_gain, unbinned
from .checkpoint import Checkpoint
from .monte_carlo import standard_deviation
from .plan import ExecutionPlan, ResidentPlan, make_plan
from .progress import Progress, Watcher
from .resident import ResidentSolve
from .runner import Capacity, Runner
from .solution import Solution, finish
from .solve import SKY, Solve, SolveContext, iterate
from .staged import StagedSolve

_HELD_BYTES = 2**27
"""Unbinned images of more bytes than this wait in scratch, and not in memory."""
_LARGE_OUTPUT = 2**22
"""The fit's memory is given back before the output is written if the grid has at least so many pixels."""


@dataclass(frozen=True)
class Reconstruction:
    """How and where frames are to be reconstructed."""

    settings: Settings
    resources: Resources
    runner: Runner
    scratch: Path
    """A folder for this run alone, made when it is first needed. The caller removes it."""
    checkpoint: Checkpoint | None = None
    progress: Watcher | None = None
    unchopped: Unchopped | None = None
    """A map of the field that was not chopped, which the default method fits beside the frames."""
    output: Path | None = None
    """Where the caller will write the result, so that the room for it is checked before the work."""

    def plan(self, frames: Sequence[Frame], shape: Shape, capacity: Capacity) -> ExecutionPlan:
        """Return what `run` would do on such workers. Under --stop residual it is for the most iterations."""
        return self._plan(*self._build(frames, shape, lambda _, method: method.iterations - 1), capacity)

    def run(self, frames: Sequence[Frame], shape: Shape) -> Solution:
        """Reconstruct the sky on a grid of this shape, with Monte Carlo errors if they are asked for."""
        errors = self.settings.errors
        trials = itertools.count(1)

        def find_minimum(some: Sequence[Frame], method: Method) -> int:
            return self._first_minimum(self._start(some, shape, method, f"trial-{next(trials)}"))

        solve = self._start(*self._build(frames, shape, find_minimum), SKY)
        plan = solve.plan

        def report(done: int) -> None:
            self._report(solve, done, max(plan.method.usual_iterations * (1 + errors), done))

        iterate([solve], report)
        solution = finish(solve)
        if errors:
            solution.images["ERROR"] = standard_deviation(solve, solution, errors, self.settings.seed, report)
        if self.output and math.prod(plan.shape) >= _LARGE_OUTPUT:
            _give_back_memory()
        if plan.binning == 1:
            return solution
        cause = (
            "neighbouring pixels share their noise, as after a resampling, so the sky was fitted "
            f"in bins of {plan.binning} × {plan.binning} px"
        )
        notes = [note("binned", cause, binning=plan.binning), *solution.notes]
        if self.checkpoint and self.checkpoint.holds(SKY):
            cause = "an older release's checkpoint is of a fit without bins, so the fit began anew"
            notes.append(note("old-checkpoint", cause))
        return unbinned(
            replace(solution, notes=notes), frames, shape, self.runner, self._store(frames, shape)
        )

    def _build(
        self, frames: Sequence[Frame], shape: Shape, find_minimum: FindMinimum
    ) -> tuple[Sequence[Frame], Shape, Method]:
        """Return the data and the grid's shape as the method is to see them, and the method.

        The data are the frames with their noise, in bins if they were resampled, and then any unchopped map.
        Building the default method runs its pilot fits, which measure each frame's model. `find_minimum` is
        called only under --stop residual, for which the paper's methods make a trial run.
        """
        # A grid with no room for one image is refused at once, since what follows may take minutes.
        check_space(shape, self.scratch, 0, self.output, 4 * math.prod(shape))
        is_joint = self.settings.method == "joint"
        # The paper's methods are defined on the pixels that they are given, and have no sky beyond the grid.
        is_cut = not is_joint and any(overhang(frames, shape))
        if is_cut:
            frames = [cropped(frame, Box.of(shape)) for frame in frames]
        factor = binning_for(frames) if is_joint else 1
        fitted = frames
        unchopped = self.unchopped
        given = self.settings.noise
        if factor > 1:
            store = self._store(frames, shape)
            size = self._unbinned_bytes(frames, shape)
            check_space(shape, self.scratch, size if store.folder else 0, self.output, size)
            fitted = [binned_frame(frame, factor, self.runner, store) for frame in frames]
            unchopped = unchopped and binned_map(unchopped, factor)
            shape = binned_box(Box.of(shape), factor).shape
        elif given is None:
            # Measuring the noise holds the GIL, so threads would only get in each other's way.
            runner = self.runner if self.runner.remote else Runner(threads=1)
            measured = runner.map(estimate_noise, frames, "noise")
            fitted = [replace(frame, noise=noise) for frame, noise in zip(frames, measured, strict=True)]
        if given is not None:
            fitted = [
                replace(each, noise=given * abs(each.scale) * noise_gain(frame, factor), variance=None)
                for each, frame in zip(fitted, frames, strict=True)
            ]
        method = build_method(fitted, shape, self.settings, self.runner.map, find_minimum)
        if is_cut:
            cause = f"--method {self.settings.method} cannot use the negative beams that lie outside the grid"
            remedy = "use --method joint, or a grid that covers the frames"
            method.problems += (doubtful("beams-cut-off", cause, remedy, options={"method": "joint"}),)
        rows, columns = overhang(fitted, shape)
        if rows or columns:
            # The margin takes in the pixels beyond the grid, and the sky that their beams see.
            method = replace(method, margin=(method.margin[0] + rows, method.margin[1] + columns))  # type: ignore[type-var]
        method, data = add_map(method, fitted, shape, unchopped, self.settings, self.runner.map)
        return data, shape, method

    def _unbinned_bytes(self, frames: Sequence[Frame], shape: Shape) -> int:
        """Return about the size of the images on the frames' own pixels: four of the sky, three of each."""
        pixels = 4 * math.prod(shape) + 3 * sum(frame.box.area for frame in frames)
        return pixels * np.dtype(self.settings.dtype).itemsize

    def _store(self, frames: Sequence[Frame], shape: Shape) -> Store:
        """Return the place for the binned frames and the unbinned images."""
        is_small = self._unbinned_bytes(frames, shape) < _HELD_BYTES
        return Store(None if is_small and not self.runner.remote else self.scratch / "bins")

    def _plan(self, data: Sequence[Frame], shape: Shape, method: Method, capacity: Capacity) -> ExecutionPlan:
        """Return the plan for these data, unless the disks lack the room for it."""
        plan = make_plan(data, shape, method, self.resources, capacity)
        # Every output holds the sky and the residuals, and `joint` adds a restored sky and its noise.
        images = 3 if isinstance(plan, ResidentPlan) else 1
        output_bytes = plan.bytes_of(images * math.prod(shape) + plan.data_pixels)
        check_space(shape, self.scratch, plan.least_scratch_bytes, self.output, output_bytes)
        return plan

    def _start(self, data: Sequence[Frame], shape: Shape, method: Method, label: str) -> Solve:
        plan = self._plan(data, shape, method, self.runner.capacity)
        engine = ResidentSolve if isinstance(plan, ResidentPlan) else StagedSolve
        return engine(SolveContext(plan, self.runner, self.scratch, self.checkpoint), data, label)

    def _first_minimum(self, solve: Solve) -> int:
        """Return the iteration at which the misfit of a trial run first stops falling."""
        most = solve.plan.method.iterations

        def minimum() -> int | None:
            history = solve.history
            return next((n for n in range(1, len(history) - 1) if history[n + 1] >= history[n]), None)

        def found(done: int) -> bool:
            self._report(solve, done, most)
            return minimum() is not None

        iterate([solve], found)
        solve.release()
        return minimum() or most - 1

    def _report(self, solve: Solve, done: int, total: int) -> None:
        if self.progress:
            self.progress(Progress(done, total, tuple(solve.history)))


def _give_back_memory() -> None:
    """Have glibc return what the fit has freed, so that the system can cache the output in those pages.

    Pages that nobody has used for a while are several times slower to write to on a virtual machine.
    """
    malloc_trim = getattr(ctypes.CDLL(None), "malloc_trim", None)
    if malloc_trim:
        malloc_trim(0)


def check_space(
    shape: Shape, scratch: Path, scratch_bytes: int, output: Path | None, output_bytes: int
) -> None:
    """Raise unless there is room for so many bytes of working files and of output, on one disk or on two."""
    needs = (scratch, scratch_bytes, "working files", "--scratch"), (output, output_bytes, "the output", "-o")
    disks: dict[int, list[tuple[Path, int, str, str]]] = {}
    for path, size, purpose, flag in needs:
        if path and size:
            folder = existing_parent(path)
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
