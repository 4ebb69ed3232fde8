"""A whole reconstruction: settle the method, plan, iterate and finish."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from ..core.box import Box, Shape
from ..core.frame import Frame
from ..core.problems import Problem, doubtful, note
from ..core.unchopped import Unchopped
from ..imaging.noise import estimate_noise
from ..io.scratch import Piece, Store, TiledImage
from ..methods.base import Method, reduced_chi2
from ..methods.registry import add_map, build_method
from ..methods.resident import Convergence, ResidentMethod
from ..options.resources import Resources
from ..options.settings import Settings
from .checkpoint import Checkpoint
from .finish import FinishedTile, FrameFit, finish
from .monte_carlo import standard_deviation
from .plan import Plan
from .planner import make_plan, start_solve
from .progress import Progress, Watcher
from .runner import Capacity, Graph, Runner
from .solve import SKY, Context, Solve, iterate
from .space import check_space

_POOR_FIT = 2.0
_BYTES_OF_ANY_PIXEL = 4


@dataclass(frozen=True)
class Solution:
    """The result. Its images may lie in scratch, and can be read only while that exists."""

    frames: Sequence[Frame]
    """With the noise that was assumed."""
    plan: Plan
    sky: TiledImage
    restored: TiledImage | None
    noise: TiledImage | None
    """The standard deviation of `restored`."""
    margin: TiledImage | None
    """The sky over the grid and the margin that the beams see."""
    residuals: list[TiledImage]
    layers: list[dict[str, TiledImage]]
    """Each frame's other images, by name."""
    coverage: TiledImage
    error: TiledImage | None
    history: list[float]
    """The misfit after 0, 1, 2, … iterations."""
    tests: dict[int, Convergence]
    """By the iterations done; empty for a method that does not test for convergence."""
    chi2: float | None
    """Reduced; None where the frames have no noise to judge by."""
    chi2_by_frame: list[float | None]
    resumed_at: int
    map_layers: dict[str, TiledImage] = field(default_factory=dict)
    """The residual and the noise of an unchopped map, over the grid and the margin."""
    from_old_checkpoint: bool = False
    """Whether the iterations began anew from the sky that an older release saved."""

    @property
    def backgrounds(self) -> list[TiledImage]:
        """Of each frame, or none at all."""
        return [own["BACKGROUND"] for own in self.layers if "BACKGROUND" in own]

    @property
    def iterations(self) -> int:
        return len(self.history) - 1

    @property
    def convergence(self) -> Convergence | None:
        return self.tests.get(self.iterations)

    @property
    def problems(self) -> list[Problem]:
        """The method's warnings and notes, and any about how well its fit ended."""
        problems = list(self.plan.method.problems)
        if self.from_old_checkpoint:
            cause = "the checkpoint is from an older release, so the fit began anew from the sky in it"
            problems.append(note("old-checkpoint", cause))
        end = self.convergence
        if end and not end.reached:
            cause = (
                f"the fit has not converged in {self.iterations} iterations "
                f"(optimality residual {end.residual:.2g}, tolerance {end.tolerance:g})"
            )
            name = self.frames[0].name
            problems.append(
                doubtful(
                    "not-converged", cause, "raise --iterations", file=name, residual=float(end.residual)
                )
            )
        worst, name = max(
            (chi2 or 0, f.name) for chi2, f in zip(self.chi2_by_frame, self.frames, strict=True)
        )
        if worst > _POOR_FIT:
            cause = f"the fit is poor (reduced χ² {worst:.3g})"
            problems.append(
                doubtful("poor-fit", cause, self.plan.method.remedy, file=name, chi2=float(worst))
            )
        return problems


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

    def plan(self, frames: Sequence[Frame], shape: Shape, capacity: Capacity) -> Plan:
        """What `run` would do on such workers. Under --stop residual, it is for the most iterations."""
        self._check_space_for_sky(shape)
        frames = self._with_noise(frames)
        method = build_method(frames, shape, self.settings, self.runner.map, lambda _, m: m.iterations - 1)
        method, data = add_map(method, frames, shape, self.unchopped, self.settings, self.runner.map)
        return self._plan(data, shape, method, capacity)

    def run(self, frames: Sequence[Frame], shape: Shape) -> Solution:
        self._check_space_for_sky(shape)
        frames, trials = self._with_noise(frames), itertools.count(1)

        def find_minimum(some: Sequence[Frame], method: Method) -> int:
            return self._first_minimum(some, shape, method, f"trial-{next(trials)}")

        method = build_method(frames, shape, self.settings, self.runner.map, find_minimum)
        method, data = add_map(method, frames, shape, self.unchopped, self.settings, self.runner.map)
        context = self._context(data, shape, method)
        solve = start_solve(context, data, SKY)

        def report(done: int) -> None:
            self._report(solve, done, max(method.usual_iterations * (1 + self.settings.errors), done))

        iterate(context, [solve], report)
        tiles = _finish(context, solve)
        solution = _solution(frames, shape, solve, tiles)
        if self.settings.errors:
            skies = [tile.sky for tile in tiles]
            pieces = standard_deviation(
                context, data, solution.residuals, skies, self.settings.errors, self.settings.seed, report
            )
            solution = replace(solution, error=TiledImage(Box.of(shape), pieces, method.dtype))
        return solution

    def _with_noise(self, frames: Sequence[Frame]) -> list[Frame]:
        given = self.settings.noise
        if given is not None:
            return [replace(frame, noise=given * abs(frame.scale), variance=None) for frame in frames]
        # It holds the GIL, so threads would only get in each other's way.
        runner = self.runner if self.runner.remote else Runner(threads=1)
        measured = runner.map(estimate_noise, frames, "noise")
        return [replace(frame, noise=noise) for frame, noise in zip(frames, measured, strict=True)]

    def _check_space_for_sky(self, shape: Shape) -> None:
        """Refuse a hopeless grid at once, since settling the method and its plan may take minutes."""
        check_space(shape, self.scratch, 0, self.output, math.prod(shape) * _BYTES_OF_ANY_PIXEL)

    def _plan(self, frames: Sequence[Frame], shape: Shape, method: Method, capacity: Capacity) -> Plan:
        plan = make_plan(frames, shape, method, self.resources, capacity)
        # Every output holds the sky and the residuals, and `joint` adds a restored sky and its noise.
        images = 3 if isinstance(method, ResidentMethod) else 1
        output_bytes = (images * math.prod(shape) + plan.data_pixels) * np.dtype(method.dtype).itemsize
        check_space(shape, self.scratch, plan.least_scratch_bytes, self.output, output_bytes)
        return plan

    def _context(self, frames: Sequence[Frame], shape: Shape, method: Method) -> Context:
        plan = self._plan(frames, shape, method, self.runner.capacity)
        store = Store(None if plan.in_memory else self.scratch)
        return Context(plan, self.runner, store, self.scratch, self.checkpoint)

    def _first_minimum(self, frames: Sequence[Frame], shape: Shape, method: Method, label: str) -> int:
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


def _finish(context: Context, solve: Solve) -> list[FinishedTile]:
    graph = Graph(context.plan.threads())
    wanted = []
    for tile, staged in enumerate(solve.staged):
        arguments = solve.methods[tile], staged, solve.around(tile, solve.states), solve.frames[tile]
        wanted.append(graph.add("finish", finish, *arguments, context.store, home=solve.home(tile)))
    tiles = context.runner.compute(graph, wanted)
    solve.release()
    return tiles


def _solution(frames: Sequence[Frame], shape: Shape, solve: Solve, tiles: Sequence[FinishedTile]) -> Solution:
    grid, dtype = Box.of(shape), solve.method.dtype
    fits: list[list[FrameFit]] = [[] for _ in frames]
    for tile in tiles:
        for number, fit in tile.fits.items():
            fits[number].append(fit)
    boxes = [frame.box.overlap(grid) for frame in frames]

    def image(box: Box, pieces: Iterable[Piece | None]) -> TiledImage | None:
        found = list(filter(None, pieces))
        return TiledImage(box, found, dtype) if found else None

    layers = [
        {name: TiledImage(box, (fit.layers[name] for fit in own), dtype) for name in own[0].layers}
        for box, own in zip(boxes, fits, strict=True)
    ]
    return Solution(
        frames=frames,
        plan=solve.plan,
        sky=TiledImage(grid, (tile.sky for tile in tiles), dtype),
        restored=image(grid, (tile.restored for tile in tiles)),
        noise=image(grid, (tile.noise for tile in tiles)),
        margin=image(grid.grown(solve.method.margin), (tile.seen for tile in tiles)),
        residuals=[
            TiledImage(box, (fit.residual for fit in own), dtype)
            for box, own in zip(boxes, fits, strict=True)
        ],
        layers=layers,
        coverage=TiledImage(grid, (tile.coverage for tile in tiles), np.int32),
        error=None,
        history=[*solve.history, math.sqrt(math.fsum(fit.squares for own in fits for fit in own))],
        tests=solve.tests,
        chi2=reduced_chi2(fit.goodness for own in fits for fit in own),
        chi2_by_frame=[reduced_chi2(fit.goodness for fit in own) for own in fits],
        resumed_at=solve.resumed_at,
        from_old_checkpoint=solve.from_old_checkpoint,
        map_layers={
            name: TiledImage(
                grid.grown(solve.method.margin), (tile.map_layers[name] for tile in tiles), dtype
            )
            for name in tiles[0].map_layers
        },
    )
