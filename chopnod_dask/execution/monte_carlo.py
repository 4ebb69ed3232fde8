"""Monte Carlo errors: the standard deviation of the sky under fresh noise, written as ERROR."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..core.box import Box, section_box
from ..core.frame import Array, Frame, read_box
from ..io.scratch import Piece, Store, TiledImage, load
from ..kernels.pyramid import resample
from .solution import Solution
from .solve import Solve, StoredBlock, iterate

_CELL = 128
"""The side, in pixels, of the squares whose noise has a seed of its own."""
_LABEL = "scatter"
"""The label of the running sums in a checkpoint. It must stay as the first release wrote it."""


@dataclass(frozen=True)
class NoisyPixels:
    """A frame's pixels plus Gaussian noise of its own variance, and of its own spectrum if that is known."""

    frame: Frame
    seed: tuple[int, ...]
    amplitudes: tuple[float, ...]
    """The standard deviation of the white noise on each level of a pyramid, in the unit of the sky."""
    residual: TiledImage | None = None
    """The frame's own noise, which is taken off so that a fit does not meet twice as much."""

    @property
    def shape(self) -> tuple[int, ...]:
        return self.frame.pixels.shape

    def __getitem__(self, section: tuple[slice, slice], /) -> Array:
        box = section_box(section, self.shape)
        frame = self.frame
        noise = self.amplitudes[0] * self._white(box, 0)
        for level, amplitude in enumerate(self.amplitudes[1:], 1):
            # With a border, because expanding repeats the edge.
            wide = box.aligned(2**level).grown((2 << level, 2 << level))
            coarse = self._white(wide.on_level(level), level)
            noise += amplitude * resample(coarse, level, 0)[box.within(wide).slices]
        if frame.variance is not None and frame.noise:
            variance = np.asarray(frame.variance[section], np.float64) * (frame.scale / frame.noise) ** 2
            noise *= np.sqrt(np.where(np.isfinite(variance) & (variance >= 0), variance, 1))
        if self.residual:
            noise -= np.nan_to_num(
                read_box(self.residual, self.residual.box, box.placed_in(frame.box), np.float64)
            )
        return frame.pixels[section] + noise / frame.scale

    def _white(self, box: Box, level: int) -> Array:
        """Return white noise over a box. Each fixed cell has its own seed, so tiles change no pixel."""
        noise = np.empty(box.shape)
        cells = box.aligned(_CELL)
        for top, left in itertools.product(
            range(cells.top, cells.bottom, _CELL), range(cells.left, cells.right, _CELL)
        ):
            cell = Box.of((_CELL, _CELL), (top, left))
            shared = cell.overlap(box)
            draws = np.random.default_rng([*self.seed, level, top + _CELL, left + _CELL])
            noise[shared.within(box).slices] = draws.standard_normal(cell.shape)[shared.within(cell).slices]
        return noise


def standard_deviation(
    solve: Solve, solution: Solution, count: int, seed: int, report: Callable[[int], None]
) -> TiledImage:
    """Return the standard deviation of the sky over `count` repetitions of a solve with fresh noise."""
    context = solve.context
    checkpoint = context.checkpoint
    method = context.plan.method
    sources = []
    # The pieces of an unchopped map follow the frames, and have no residuals here.
    for number, (frame, residual) in enumerate(itertools.zip_longest(solve.frames, solution.residuals)):
        amplitudes = method.noise_amplitudes(number)
        # A method that models the noise sets its thresholds by it.
        sources.append(NoisyPixels(frame, (), amplitudes or (frame.noise,), residual if amplitudes else None))
    skies = solution.sky.pieces
    store = context.store.substore()
    moments, saved = context.restore(_LABEL, store) or ([], None)
    group = context.plan.concurrent_solves
    for start in range(saved.done if saved else 0, count, group):
        numbers = range(start, min(start + group, count))
        solves = [type(solve)(context, _with_noise(sources, seed, n), f"noise-{n}") for n in numbers]
        iterate(solves, report, before=(1 + start) * method.usual_iterations)
        previous = store
        store = context.store.substore()
        for_each = (
            ([(each.blocks[tile], each.around(tile)) for each in solves], sky, so_far, store)
            for tile, (sky, so_far) in enumerate(itertools.zip_longest(skies, moments))
        )
        moments = context.runner.starmap("errors", _accumulate, for_each)
        previous.clear()
        for each in solves:
            each.release()
        entries = [context.entry(each.label) for each in solves]
        if checkpoint and (checkpoint.due() or any(map(checkpoint.holds, entries))):
            context.save(_LABEL, moments, numbers.stop, (), context.runner)
            for entry in entries:
                checkpoint.forget(entry)
    pairs = [(*pair, count, context.store) for pair in zip(moments, skies, strict=True)]
    return TiledImage(solution.sky.box, context.runner.starmap("errors", _deviation, pairs), method.dtype)


def _with_noise(sources: Sequence[NoisyPixels], *seed: int) -> list[Frame]:
    return [replace(each.frame, pixels=replace(each, seed=(*seed, k))) for k, each in enumerate(sources)]


def _accumulate(
    realisations: Sequence[tuple[StoredBlock, Sequence[Piece]]],
    sky: Piece,
    so_far: Piece | None,
    store: Store,
) -> Piece:
    """Add to the sums Σd and Σd², where d is a realisation minus the sky, lest bright pixels cancel."""
    moments = np.zeros((2, *sky.box.shape)) if so_far is None else load(so_far.kept).copy()
    for stored, around in realisations:
        block = stored.open()
        realisation = stored.method.sky(block, stored.state(around))[block.core.slices]
        change = realisation.astype(np.float64) - np.nan_to_num(load(sky.kept))
        moments[0] += change
        moments[1] += change**2
    return Piece(sky.box, store.keep(moments))


def _deviation(moments: Piece, sky: Piece, count: int, store: Store) -> Piece:
    first, second = load(moments.kept)
    image = load(sky.kept)
    variance = np.maximum(second - first**2 / count, 0) / (count - 1)
    return Piece(sky.box, store.keep(np.where(np.isnan(image), image, np.sqrt(variance).astype(image.dtype))))
