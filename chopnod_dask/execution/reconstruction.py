"""A whole reconstruction: build the method, plan the tiles, iterate, and make the images."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from ..core.box import Box, Shape
from ..core.frame import Frame, Unchopped
from ..imaging.binning import binned_box
from ..imaging.noise import estimate_noise
from ..io.scratch import Store, TiledImage
from ..methods.base import Method
from ..methods.registry import add_map, build_method
from ..methods.resident import ResidentMethod
from ..options.resources import SMALLEST_TILE, Resources
from ..options.settings import Settings
from .binning import binned_frame, binned_map, binning_for, noise_gain
from .checkpoint import Checkpoint
from .monte_carlo import standard_deviation
from .plan import ExecutionPlan
from .planner import check_space, make_plan, start_solve
from .progress import Progress, Watcher
from .runner import Capacity, Runner
from .solution import Solution, finish
from .solve import SKY, Solve, SolveContext, iterate
from .unbinning import unbinned

_LEAST_BYTES_PER_PIXEL = 4
"""The fewest bytes that a pixel of an output can take."""
_HELD_BYTES = 2**27
"""Unbinned images of more bytes than this wait in scratch, and not in memory."""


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
    output: Path | None = None
    """Where the caller will write the result, so that the room for it is checked before the work."""

    def plan(self, frames: Sequence[Frame], shape: Shape, capacity: Capacity) -> ExecutionPlan:
        """Return what `run` would do on such workers. Under --stop residual it is for the most iterations."""
        binned, frames, shape = self._in_bins(frames, shape)
        _, method, data = binned._build(frames, shape, lambda _, method: method.iterations - 1)
        return binned._plan(data, shape, method, capacity)

    def run(self, frames: Sequence[Frame], shape: Shape) -> Solution:
        """Reconstruct the sky on a grid of this shape, with Monte Carlo errors if they are asked for."""
        binned, bins, binned_shape = self._in_bins(frames, shape)
        solution = binned._solve(bins, binned_shape)
        if solution.binning == 1:
            return solution
        return unbinned(solution, frames, shape, self.runner, self._store(frames, shape))

    def _in_bins(
        self, frames: Sequence[Frame], shape: Shape
    ) -> tuple[Reconstruction, Sequence[Frame], Shape]:
        """Return this reconstruction, the frames and the grid's shape as the method is to see them."""
        # A hopeless grid is refused at once, since building the method and its plan may take minutes.
        check_space(shape, self.scratch, 0, self.output, math.prod(shape) * _LEAST_BYTES_PER_PIXEL)
        # The paper's methods are defined on the pixels that they are given.
        factor = binning_for(frames) if self.settings.method == "joint" else 1
        if factor == 1:
            return self, frames, shape
        store = self._store(frames, shape)
        size = self._unbinned_bytes(frames, shape)
        check_space(shape, self.scratch, size if store.folder else 0, self.output, size)
        bins = [binned_frame(frame, factor, self.runner, store) for frame in frames]
        given = self.settings.noise
        if given is not None:
            bins = [
                replace(each, noise=given * abs(each.scale) * noise_gain(frame, factor), variance=None)
                for each, frame in zip(bins, frames, strict=True)
            ]
        unchopped = self.unchopped and binned_map(self.unchopped, factor)
        tile = self.resources.tile and max(math.ceil(self.resources.tile / factor), SMALLEST_TILE)
        binned = replace(self, unchopped=unchopped, resources=replace(self.resources, tile=tile))
        return binned, bins, binned_box(Box.of(shape), factor).shape

    def _unbinned_bytes(self, frames: Sequence[Frame], shape: Shape) -> int:
        """Return about the size of the images on the frames' own pixels: four of the sky, three of each."""
        pixels = 4 * math.prod(shape) + 3 * sum(frame.box.area for frame in frames)
        return pixels * np.dtype(self.settings.dtype).itemsize

    def _store(self, frames: Sequence[Frame], shape: Shape) -> Store:
        """Return the place for the binned frames and the unbinned images."""
        is_small = self._unbinned_bytes(frames, shape) < _HELD_BYTES
        return Store(None if is_small and not self.runner.remote else self.scratch / "bins")

    def _solve(self, frames: Sequence[Frame], shape: Shape) -> Solution:
        """Reconstruct the sky on the pixels of these frames.

        Building the default method runs its pilot fits, which measure each frame's model. `find_minimum` is
        called only under --stop residual, for which the paper's methods make a trial run.
        """
        trials = itertools.count(1)

        def find_minimum(some: Sequence[Frame], method: Method) -> int:
            return self._first_minimum(some, shape, method, f"trial-{next(trials)}")

        frames, method, data = self._build(frames, shape, find_minimum)
        context = self._context(data, shape, method)
        # A checkpoint from a release that did not bin holds another grid, and is passed over.
        binning = frames[0].binning
        suffix = f"-bins-{binning}" if binning > 1 else ""
        solve = start_solve(context, data, SKY + suffix)

        def report(done: int) -> None:
            self._report(solve, done, max(method.usual_iterations * (1 + self.settings.errors), done))

        iterate(context, [solve], report)
        skipped = binning > 1 and self.checkpoint is not None and self.checkpoint.holds(SKY)
        solution = replace(finish(solve, frames), binning=binning, skipped_checkpoint=skipped)
        if self.settings.errors:
            skies = solution.sky.pieces
            pieces = standard_deviation(
                context,
                data,
                solution.residuals,
                skies,
                self.settings.errors,
                self.settings.seed,
                report,
                suffix,
            )
            solution = replace(solution, error=TiledImage(Box.of(shape), pieces, method.dtype))
        return solution

    def _build(
        self, frames: Sequence[Frame], shape: Shape, find_minimum: Callable[[Sequence[Frame], Method], int]
    ) -> tuple[Sequence[Frame], Method, Sequence[Frame]]:
        """Return the frames with their noise, their method, and the frames followed by any unchopped map."""
        frames = self._with_noise(frames)
        method = build_method(frames, shape, self.settings, self.runner.map, find_minimum)
        method, data = add_map(method, frames, shape, self.unchopped, self.settings, self.runner.map)
        return frames, method, data

    def _with_noise(self, frames: Sequence[Frame]) -> list[Frame]:
        """Return the frames with the noise that the user gave, or else with their measured noise."""
        if frames[0].binning > 1:
            return list(frames)
        given = self.settings.noise
        if given is not None:
            return [replace(frame, noise=given * abs(frame.scale), variance=None) for frame in frames]
        # Measuring the noise holds the GIL, so threads would only get in each other's way.
        runner = self.runner if self.runner.remote else Runner(threads=1)
        measured = runner.map(estimate_noise, frames, "noise")
        return [replace(frame, noise=noise) for frame, noise in zip(frames, measured, strict=True)]

    def _plan(
        self, frames: Sequence[Frame], shape: Shape, method: Method, capacity: Capacity
    ) -> ExecutionPlan:
        """Return the plan for these frames, unless the disks lack the room for it."""
        plan = replace(make_plan(frames, shape, method, self.resources, capacity), binning=frames[0].binning)
        # Every output holds the sky and the residuals, and `joint` adds a restored sky and its noise.
        images = 3 if isinstance(method, ResidentMethod) else 1
        output_bytes = (images * math.prod(shape) + plan.data_pixels) * np.dtype(method.dtype).itemsize
        check_space(shape, self.scratch, plan.least_scratch_bytes, self.output, output_bytes)
        return plan

    def _context(self, frames: Sequence[Frame], shape: Shape, method: Method) -> SolveContext:
        plan = self._plan(frames, shape, method, self.runner.capacity)
        store = Store(None if plan.in_memory else self.scratch)
        return SolveContext(plan, self.runner, store, self.scratch, self.checkpoint)

    def _first_minimum(self, frames: Sequence[Frame], shape: Shape, method: Method, label: str) -> int:
        """Return the iteration at which the misfit of these frames first stops falling."""
        context = self._context(frames, shape, method)
        solve = start_solve(context, frames, label)

        def minimum() -> int | None:
            history = solve.history
            return next((n for n in range(1, len(history) - 1) if history[n + 1] >= history[n]), None)

        def found(done: int) -> bool:
            self._report(solve, done, method.iterations)
            return minimum() is not None

        iterate(context, [solve], found)
        solve.release()
        return minimum() or method.iterations - 1

    def _report(self, solve: Solve, done: int, total: int) -> None:
        if self.progress:
            self.progress(Progress(done, total, tuple(solve.history)))
