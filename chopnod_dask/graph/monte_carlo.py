"""Monte Carlo errors: the standard deviation of the sky under fresh noise, written as ERROR."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from dask.task_spec import List

from ..core.box import Box
from ..core.frame import Array, Frame
from ..methods.base import Method
from .runner import Graph
from .solve import Context, Solve, iterate
from .store import Piece, Store, load
from .tasks import Staged, TileState, gather_state
from .tiling import Tiling

_CELL = 128
_LABEL = "scatter"
"""In checkpoints, where the first release set it."""


@dataclass(frozen=True)
class Noisy:
    """A frame's pixels plus Gaussian noise of its own variance.

    Each cell of a fixed lattice has its own seed, so a pixel's noise does not depend on the tiles.
    """

    frame: Frame
    seed: tuple[int, ...]

    @property
    def shape(self) -> tuple[int, ...]:
        return self.frame.pixels.shape

    def __getitem__(self, section: tuple[slice, slice], /) -> Array:
        rows, columns = (range(size)[cut] for size, cut in zip(self.shape, section, strict=True))
        box, frame = Box(rows.start, rows.stop, columns.start, columns.stop), self.frame
        noise, cells = np.empty(box.shape), Tiling(Box.of(self.shape), (_CELL, _CELL), (0, 0))
        for number in cells.touching(box):
            row, column = divmod(number, cells.counts[1])
            cell = Box.of(cells.tile, (row * _CELL, column * _CELL))
            shared, draws = cell.overlap(box), np.random.default_rng([*self.seed, number])
            noise[shared.within(box).slices] = draws.standard_normal(cell.shape)[shared.within(cell).slices]
        typical = frame.noise / frame.scale
        variance = typical**2 if frame.variance is None else np.asarray(frame.variance[section], np.float64)
        known = np.isfinite(variance) & (variance >= 0)
        return frame.pixels[section] + noise * np.sqrt(np.where(known, variance, typical**2))


def standard_deviation(
    context: Context,
    frames: Sequence[Frame],
    skies: Sequence[Piece],
    count: int,
    seed: int,
    report: Callable[[int], None],
) -> list[Piece]:
    """Each tile's standard deviation over `count` reconstructions, which follow that of the sky."""
    plan, checkpoint, substore = context.plan, context.checkpoint, context.store.substore()
    moments: Sequence[Piece | None] = [None] * len(skies)
    first = 0
    if restored := context.restore(_LABEL, substore):
        moments, first = restored[0], restored[1].done
    group = math.ceil(2 * plan.capacity.slots / len(skies))
    for start in range(first, count, group):
        numbers = range(start, min(start + group, count))
        solves = [Solve(context, _with_noise(frames, seed, n), f"noise-{n}") for n in numbers]
        iterate(context, solves, report, before=(1 + start) * plan.method.iterations)
        graph, previous, substore = Graph(), substore, context.store.substore()
        wanted = []
        for tile, (sky, so_far) in enumerate(zip(skies, moments, strict=True)):
            blocks = [solve.staged[tile] for solve in solves]
            states = List(*(solve.around(tile, solve.states) for solve in solves))
            wanted.append(
                graph.add("errors", _accumulate, plan.method, blocks, states, sky, so_far, substore)
            )
        moments = summed = context.runner.compute(graph, wanted)
        previous.clear()
        for solve in solves:
            solve.release()
        if checkpoint and (checkpoint.due() or any(solve.checkpointed for solve in solves)):
            context.save(_LABEL, summed, numbers.stop)
            for solve in solves:
                checkpoint.forget(solve.label)
    graph = Graph()
    pairs = zip(moments, skies, strict=True)
    wanted = [graph.add("errors", _deviation, *pair, count, context.store) for pair in pairs]
    return context.runner.compute(graph, wanted)


def _with_noise(frames: Sequence[Frame], seed: int, realisation: int) -> list[Frame]:
    return [replace(frame, pixels=Noisy(frame, (seed, realisation, k))) for k, frame in enumerate(frames)]


def _accumulate(
    method: Method,
    blocks: Sequence[Staged],
    states: Sequence[Sequence[TileState]],
    sky: Piece,
    so_far: Piece | None,
    store: Store,
) -> Piece:
    """Σd and Σd² for d = realisation − sky. Measuring from the sky keeps bright pixels from cancelling."""
    moments = np.zeros((2, *sky.box.shape)) if so_far is None else load(so_far.kept).copy()
    for staged, around in zip(blocks, states, strict=True):
        block = staged.open()
        realisation = method.sky(block, gather_state(method, staged.box, around))[block.core.slices]
        change = realisation.astype(np.float64) - np.nan_to_num(load(sky.kept))
        moments[0] += change
        moments[1] += change**2
    return Piece(sky.box, store.keep(moments))


def _deviation(moments: Piece, sky: Piece, count: int, store: Store) -> Piece:
    (first, second), image = load(moments.kept), load(sky.kept)
    variance = np.maximum(second - first**2 / count, 0) / (count - 1)
    return Piece(sky.box, store.keep(np.where(np.isnan(image), image, np.sqrt(variance).astype(image.dtype))))
