"""The result of a reconstruction, and the tasks that make its images and χ² from the last state."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from ..core.box import Box
from ..core.frame import Array, Frame
from ..core.problems import Problem, doubtful, note
from ..imaging.binning import binned_box
from ..io.output import rescaled
from ..io.scratch import Piece, Store, TiledImage
from ..kernels.sums import squares_and_count
from ..methods.base import Block, Chi2Sums, Choices, FrameImages, Method, Patch, reduced_chi2
from ..methods.resident import Convergence
from .plan import ExecutionPlan
from .runner import Graph
from .solve import Solve
from .tasks import StoredBlock, TileState, gather_state

_POOR_FIT = 2.0
"""The reduced χ² of a frame above which the user is warned."""


@dataclass(frozen=True)
class Solution:
    """The result of a reconstruction.

    Its images may lie in scratch, and can be read only while that exists.
    """

    frames: Sequence[Frame]
    """The frames, each with the noise that was assumed for it."""
    plan: ExecutionPlan
    sky: TiledImage
    """The fitted sky over the grid, which is NaN where no frame has data."""
    restored: TiledImage | None
    """The sky plus the shifted and added residuals, or None if the method makes no such image."""
    noise: TiledImage | None
    """The standard deviation of `restored`."""
    margin: TiledImage | None
    """The sky over the grid and the margin that the beams see."""
    residuals: list[TiledImage]
    """Each frame's data less the chopped sky, and less its background if the method fits one."""
    layers: list[dict[str, TiledImage]]
    """Each frame's other images, by name."""
    coverage: TiledImage
    """The number of frames that have data at each pixel."""
    error: TiledImage | None
    """The standard deviation of the sky under fresh noise, if that was asked for."""
    history: list[float]
    """The misfit ‖f − Au‖ over all frames, after 0, 1, 2, … iterations."""
    convergence_tests: dict[int, Convergence]
    """The result of each test of convergence, by the iterations before it. Some methods make none."""
    chi2: float | None
    """The reduced χ² of all frames, or None if they have no noise to judge by."""
    chi2_by_frame: list[float | None]
    resumed_at: int
    """The number of iterations that were taken from a checkpoint."""
    map_layers: dict[str, TiledImage] = field(default_factory=dict)
    """The residual and the noise of an unchopped map, over the grid and the margin."""
    from_old_checkpoint: bool = False
    """Whether the iterations began anew from the sky that an older release saved."""
    skipped_checkpoint: bool = False
    """Whether the checkpoint held a fit that was not made in bins, and so could not be used."""
    binning: int = 1
    """The side, in pixels, of the bins in which the frames were fitted. `plan` is in those bins."""

    def models(self) -> list[Choices]:
        """Return what photometry needs of each frame's model, in the fit's bins; empty if there is none."""
        grid = Box.of(self.plan.shape)
        models = []
        for number, frame in enumerate(self.frames):
            model = self.plan.method.stored_model(number)
            box = binned_box(frame.box, self.binning // frame.binning).overlap(grid)
            binning = {"binning": self.binning} if self.binning > 1 else {}
            models.append({"box": list(box), **model, **binning} if model else {})
        return models

    def choices(self) -> Choices:
        """Return the method's parameters, whether given or chosen, with lengths in the frames' pixels."""
        choices = self.plan.method.choices()
        if self.binning == 1:
            return choices
        return {**rescaled(choices, self.binning), "binning": self.binning}

    def cards(self) -> dict[str, tuple[Any, str]]:
        """Return the values and comments of the method's cards, with lengths in the frames' pixels."""
        cards = {
            key: (rescaled(value, self.binning, key), comment)
            for key, (value, comment) in self.plan.method.cards().items()
        }
        if self.binning > 1:
            cards["CNBIN"] = self.binning, "[pixel] side of the bins that were fitted"
        return cards

    @property
    def backgrounds(self) -> list[TiledImage]:
        """Return each frame's background, or nothing if the method fits none."""
        return [own["BACKGROUND"] for own in self.layers if "BACKGROUND" in own]

    @property
    def iterations(self) -> int:
        return len(self.history) - 1

    @property
    def convergence(self) -> Convergence | None:
        """The test of convergence after the last iteration, or None if the method makes none."""
        return self.convergence_tests.get(self.iterations)

    @property
    def problems(self) -> list[Problem]:
        """Return the method's warnings and notes, and any about how well its fit ended."""
        problems = list(self.plan.method.problems)
        if self.binning > 1:
            cause = (
                "neighbouring pixels share their noise, as after a resampling, so the sky was fitted "
                f"in bins of {self.binning} × {self.binning} px"
            )
            problems.append(note("binned", cause, binning=self.binning))
        if self.from_old_checkpoint:
            cause = "resumed from the sky in an older release's checkpoint, with the iterations begun anew"
            problems.append(note("old-checkpoint", cause))
        if self.skipped_checkpoint:
            cause = "an older release's checkpoint is of a fit without bins, so the fit began anew"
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


class TileFrameFit(NamedTuple):
    """How one frame is fitted in one tile."""

    residual: Piece
    layers: dict[str, Piece]
    squares: float
    """The sum of the squared misfit over the tile's core."""
    goodness: Chi2Sums[float]
    """The core's share of the sums from which the reduced χ² follows."""


class FinishedTile(NamedTuple):
    """The final images over one tile's core."""

    sky: Piece
    """The sky, which is NaN where no frame has data, as are `restored` and `noise`."""
    restored: Piece | None
    noise: Piece | None
    margin: Piece | None
    """The sky wherever any beam saw it, or None if the method has no margin."""
    coverage: Piece
    fits: dict[int, TileFrameFit]
    map_layers: dict[str, Piece]


def finish(solve: Solve, frames: Sequence[Frame]) -> Solution:
    """Make the images of a solve that has ended, and free its data and state."""
    context = solve.context
    graph = Graph(context.plan.threads())
    wanted = []
    for tile, stored in enumerate(solve.stored_blocks):
        arguments = solve.methods[tile], stored, solve.around(tile, solve.states), solve.frames[tile]
        wanted.append(graph.add("finish", _finish_tile, *arguments, context.store, home=solve.home(tile)))
    tiles = context.runner.compute(graph, wanted)
    solve.release()
    return _join_tiles(frames, solve, tiles)


def _join_tiles(frames: Sequence[Frame], solve: Solve, tiles: Sequence[FinishedTile]) -> Solution:
    """Return the solution whose images consist of these tiles."""
    grid = Box.of(solve.plan.shape)
    dtype = solve.method.dtype
    fits: list[list[TileFrameFit]] = [[] for _ in frames]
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
        margin=image(grid.grown(solve.method.margin), (tile.margin for tile in tiles)),
        residuals=[
            TiledImage(box, (fit.residual for fit in own), dtype)
            for box, own in zip(boxes, fits, strict=True)
        ],
        layers=layers,
        coverage=TiledImage(grid, (tile.coverage for tile in tiles), np.int32),
        error=None,
        history=[*solve.history, math.sqrt(math.fsum(fit.squares for own in fits for fit in own))],
        convergence_tests=solve.convergence_tests,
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


def _finish_tile(
    method: Method, stored: StoredBlock, around: Sequence[TileState], frames: dict[int, Frame], store: Store
) -> FinishedTile:
    """Make one tile's images from its last state and that of its neighbours, and put them in the store."""
    block = stored.open()
    images = method.images(block, gather_state(method, stored.box, around))
    coverage = np.zeros(block.box.shape, np.int32)
    fits = {}
    for patch in block.patches:
        if frames[patch.number].auxiliary:
            continue
        coverage[patch.box.slices] += ~np.isnan(patch.planes[0])
        if patch.box.overlap(block.core).area:
            fits[patch.number] = _frame_fit(
                block, patch, images.frames[patch.number], frames[patch.number], store
            )
    core = block.core.slices
    shown = (coverage > 0) | _in_saturated_cores(block, frames) if any(method.margin) else coverage

    def keep(image: Array, where: Array) -> Piece:
        part = (
            image[core] if where[core].all() else np.where(where[core], image[core], image.dtype.type(np.nan))
        )
        return Piece(stored.core, store.keep(part))

    return FinishedTile(
        sky=keep(images.sky, shown),
        restored=None if images.restored is None else keep(images.restored, shown),
        noise=None if images.noise is None else keep(images.noise, shown),
        margin=keep(images.sky, _seen_by_beams(block, frames)) if any(method.margin) else None,
        coverage=Piece(stored.core, store.keep(coverage[core])),
        fits=fits,
        map_layers={
            name: Piece(stored.core, store.keep(each[core])) for name, each in images.map_layers.items()
        },
    )


def _frame_fit(block: Block, patch: Patch, images: FrameImages, frame: Frame, store: Store) -> TileFrameFit:
    """Return one frame's residual, other images and sums for χ² over the block's core."""
    shared = patch.box.overlap(block.core)
    part = shared.within(patch.box).slices
    box = shared.placed_in(block.box)
    residual = images.residual[part]
    layers = {name: Piece(box, store.keep(image[part])) for name, image in images.layers.items()}
    squares, count = squares_and_count(residual if images.misfit is None else images.misfit[part])
    if not frame.noise:
        sums = [0.0] * 4
    elif images.goodness:
        sums = [float(np.sum(each[part], dtype=np.float64)) for each in images.goodness]
    else:
        variance = frame.read_variance(box)
        if variance is None:
            sums = [squares / frame.noise**2, count, 0, 0]
        else:
            usable = (variance > 0) & np.isfinite(variance)
            sums = [*squares_and_count(residual / np.sqrt(np.where(usable, variance, np.nan))), 0, 0]
    return TileFrameFit(Piece(box, store.keep(residual)), layers, squares, Chi2Sums(*sums))


def _in_saturated_cores(block: Block, frames: dict[int, Frame]) -> Array:
    """Return a mask of the block's pixels that lie in a saturated core."""
    inside = np.zeros(block.box.shape, bool)
    y, x = np.ogrid[block.box.slices]
    for frame in frames.values():
        for column, row, radius in frame.saturated:
            inside |= np.hypot(x - column, y - row) <= radius + 1
    return inside


def _seen_by_beams(block: Block, frames: dict[int, Frame]) -> Array:
    """Return a mask of the pixels of sky that some beam put on data."""
    seen = np.zeros(block.box.shape, bool)
    whole = Box.of(block.box.shape)
    for patch in block.patches:
        valid = ~np.isnan(patch.planes[0])
        for beam in frames[patch.number].pattern.beams:
            source = Box.of(valid.shape, (patch.box.top - round(beam.dy), patch.box.left - round(beam.dx)))
            shared = source.overlap(whole)
            if shared.area:
                seen[shared.slices] |= valid[shared.within(source).slices]
    return seen
