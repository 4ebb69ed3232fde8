"""The result of a reconstruction, and the tasks that make its images and χ² from the last state."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from ..core.box import Box
from ..core.frame import Array, Frame
from ..core.problems import Problem, doubtful
from ..imaging.binning import binned_box
from ..io.output import rescaled
from ..io.scratch import Piece, Store, TiledImage
from ..kernels.sums import squares_and_count
from ..methods.base import Block, Chi2Sums, Choices, FrameImages, reduced_chi2
from ..methods.resident import Convergence
from .plan import ExecutionPlan
from .runner import Graph
from .solve import Solve, StoredBlock

ON_THE_GRID = "SKY", "ERROR", "RESTORED", "NOISE", "COVERAGE"
"""The images of the sky that end with the grid. The others include the margin that the beams see."""
_POOR_FIT = 2.0
"""The reduced χ² of a frame above which the user is warned."""

Images = dict[str, TiledImage]
"""Images by the names that they have in an output. docs/outputs.md describes them."""
Pieces = dict[tuple[str, int | None], Piece]
"""One tile's share of each image, by the image's name and the number of the frame that it belongs to."""


@dataclass(frozen=True)
class Solution:
    """The result of a reconstruction. Its images may lie in scratch, and last only as long as that."""

    frames: Sequence[Frame]
    """The frames, each with the noise that was assumed for it."""
    plan: ExecutionPlan
    """The plan, which is in bins if the frames were fitted so."""
    images: Images
    """SKY and COVERAGE, and whichever other images of the whole field the method makes."""
    frame_images: list[Images]
    """Each frame's RESIDUAL, and whichever other images of it the method makes."""
    history: list[float]
    """The misfit ‖f − Au‖ over all frames, after 0, 1, 2, … iterations."""
    convergence_tests: dict[int, Convergence]
    """The result of each test of convergence, by the iterations before it. Some methods make none."""
    chi2: float | None
    """The reduced χ² of all frames, or None if they have no noise to judge by."""
    chi2_by_frame: list[float | None]
    resumed_at: int
    """The number of iterations that were taken from a checkpoint."""
    notes: Sequence[Problem]
    """What the user is told of how the fit was run."""

    @property
    def sky(self) -> TiledImage:
        return self.images["SKY"]

    @property
    def residuals(self) -> list[TiledImage]:
        return [own["RESIDUAL"] for own in self.frame_images]

    @property
    def backgrounds(self) -> list[TiledImage]:
        """Each frame's background, or nothing if the method fits none."""
        return [own["BACKGROUND"] for own in self.frame_images if "BACKGROUND" in own]

    @property
    def iterations(self) -> int:
        return len(self.history) - 1

    @property
    def convergence(self) -> Convergence | None:
        """The test of convergence after the last iteration, or None if the method makes none."""
        return self.convergence_tests.get(self.iterations)

    def models(self) -> list[Choices]:
        """Return what photometry needs of each frame's model, in the fit's bins; empty if there is none."""
        plan = self.plan
        binning = {"binning": plan.binning} if plan.binning > 1 else {}
        models = []
        for number, frame in enumerate(self.frames):
            model = plan.method.stored_model(number)
            box = binned_box(frame.box, plan.binning)
            models.append({"box": list(box), **model, **binning} if model else {})
        return models

    def choices(self) -> Choices:
        """Return the method's parameters, whether given or chosen, with lengths in the frames' pixels."""
        choices = self.plan.method.choices()
        binning = self.plan.binning
        return choices if binning == 1 else {**rescaled(choices, binning), "binning": binning}

    def cards(self) -> dict[str, tuple[Any, str]]:
        """Return the values and comments of the method's cards, with lengths in the frames' pixels."""
        binning = self.plan.binning
        cards = {
            key: (rescaled(value, binning, key), comment)
            for key, (value, comment) in self.plan.method.cards().items()
        }
        if binning > 1:
            cards["CNBIN"] = binning, "[pixel] side of the bins that were fitted"
        return cards

    @property
    def problems(self) -> list[Problem]:
        """The method's warnings and notes, and any about how well its fit ended."""
        problems = [*self.plan.method.problems, *self.notes]
        if "MAPRESID" in self.images:
            problems = [_with_map(each) if each.code == "uneven-background" else each for each in problems]
        names = [frame.name for frame in self.frames]
        end = self.convergence
        if end and not end.reached:
            cause = (
                f"the fit has not converged in {self.iterations} iterations "
                f"(optimality residual {end.residual:.2g}, tolerance {end.tolerance:g})"
            )
            remedy = "raise --iterations"
            problems.append(
                doubtful("not-converged", cause, remedy, file=names[0], residual=float(end.residual))
            )
        worst, name = max(zip((chi2 or 0 for chi2 in self.chi2_by_frame), names, strict=True))
        if worst > _POOR_FIT:
            cause = f"the fit is poor (reduced χ² {worst:.3g})"
            problems.append(
                doubtful("poor-fit", cause, self.plan.method.remedy, file=name, chi2=float(worst))
            )
        return problems


def _with_map(uneven: Problem) -> Problem:
    """Reword the note on an uneven background, since an unchopped map gives back what the frames lose."""
    width = min(uneven.values["widths"])
    cause = (
        f"uneven background: the frames cannot tell it from faint emission {width:.0f} px wide or more, "
        "which is in the sky as far as the unchopped map shows it"
    )
    return replace(uneven, cause=cause, remedy="")


class _Misfit(NamedTuple):
    """How well one frame is fitted over one tile's core."""

    squares: float
    goodness: Chi2Sums[float]


def finish(solve: Solve) -> Solution:
    """Make the images of a solve that has ended, and free its data and state."""
    plan = solve.plan
    graph = Graph(plan.threads())
    wanted = []
    for tile, stored in enumerate(solve.blocks):
        arguments = stored, solve.around(tile), solve.tile_frames[tile], solve.context.store
        wanted.append(graph.add("finish", _finish_tile, *arguments, home=solve.home(tile)))
    tiles = solve.context.runner.compute(graph, wanted)
    solve.release()
    # The pieces of an unchopped map follow the frames.
    frames = [frame for frame in solve.frames if not frame.auxiliary]
    by_frame: list[list[_Misfit]] = [[] for _ in frames]
    for _, own in tiles:
        for number, misfit in own.items():
            by_frame[number].append(misfit)
    misfits = [misfit for own in by_frame for misfit in own]
    return Solution(
        frames,
        plan,
        *join_pieces([pieces for pieces, _ in tiles], frames, Box.of(plan.shape), plan.method.margin),
        history=[*solve.history, math.sqrt(math.fsum(misfit.squares for misfit in misfits))],
        convergence_tests=solve.convergence_tests,
        chi2=reduced_chi2(misfit.goodness for misfit in misfits),
        chi2_by_frame=[reduced_chi2(misfit.goodness for misfit in own) for own in by_frame],
        resumed_at=solve.resumed_at,
        notes=solve.notes,
    )


def join_pieces(
    tiles: Iterable[Pieces], frames: Sequence[Frame], grid: Box, margin: tuple[int, int]
) -> tuple[Images, list[Images]]:
    """Return the images of the whole field, and those of each frame, that consist of these tiles."""
    shares = defaultdict(list)
    for tile in tiles:
        for key, piece in tile.items():
            shares[key].append(piece)
    images: Images = {}
    frame_images: list[Images] = [{} for _ in frames]
    for (name, number), pieces in shares.items():
        dtype = pieces[0].kept.dtype
        if number is None:
            images[name] = TiledImage(grid if name in ON_THE_GRID else grid.grown(margin), pieces, dtype)
        else:
            frame_images[number][name] = TiledImage(frames[number].box, pieces, dtype)
    return images, frame_images


def _finish_tile(
    stored: StoredBlock, around: Sequence[Piece], frames: dict[int, Frame], store: Store
) -> tuple[Pieces, dict[int, _Misfit]]:
    """Put one tile's images in the store, and return them with its share of each frame's misfit."""
    method = stored.method
    block = stored.open()
    made = method.images(block, stored.state(around))
    coverage = np.zeros(block.box.shape, np.int32)
    pieces: Pieces = {}
    misfits = {}
    for number, box, planes in block.patches:
        if frames[number].auxiliary:
            continue
        coverage[box.slices] += ~np.isnan(planes[0])
        shared = box.overlap(block.core)
        if shared.area:
            own = made.frames[number]
            part = shared.within(box).slices
            place = shared.placed_in(block.box)
            for name, image in {"RESIDUAL": own.residual, **own.layers}.items():
                pieces[name, number] = Piece(place, store.keep(image[part]))
            misfits[number] = _misfit(own, part, frames[number], place)
    core = block.core.slices

    def keep(name: str, image: Array, shown: Array | None = None) -> None:
        part = image[core] if shown is None or shown.all() else np.where(shown, image[core], np.nan)
        pieces[name, None] = Piece(stored.core, store.keep(part))

    shown = coverage[core] > 0
    if any(method.margin):
        shown |= in_saturated_cores(frames.values(), stored.core, 1)
        keep("MARGIN", made.sky, _seen_by_beams(block, frames)[core])
    for name, whole in {"SKY": made.sky, "RESTORED": made.restored, "NOISE": made.noise}.items():
        if whole is not None:
            keep(name, whole, shown)
    for name, image in {**made.map_layers, "COVERAGE": coverage}.items():
        keep(name, image)
    return pieces, misfits


def _misfit(images: FrameImages, part: tuple[slice, slice], frame: Frame, place: Box) -> _Misfit:
    """Return the sums over a part of a frame's images, which lies at `place` on the grid."""
    residual = images.residual[part]
    squares, count = squares_and_count(residual if images.misfit is None else images.misfit[part])
    if not frame.noise:
        sums = [0.0] * 4
    elif images.goodness:
        sums = [float(np.sum(each[part], dtype=np.float64)) for each in images.goodness]
    else:
        variance = frame.read_variance(place)
        if variance is None:
            sums = [squares / frame.noise**2, count, 0, 0]
        else:
            usable = (variance > 0) & np.isfinite(variance)
            sums = [*squares_and_count(residual / np.sqrt(np.where(usable, variance, np.nan))), 0, 0]
    return _Misfit(squares, Chi2Sums(*sums))


def in_saturated_cores(frames: Iterable[Frame], box: Box, slack: float) -> Array:
    """Return a mask of the pixels of a box that lie within `slack` pixels of a saturated core."""
    inside = np.zeros(box.shape, bool)
    y, x = np.ogrid[box.slices]
    for frame in frames:
        for column, row, radius in frame.saturated:
            inside |= np.hypot(x - column, y - row) <= radius + slack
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
