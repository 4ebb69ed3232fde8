"""From the last state to the images and figures that users get."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..core.box import Box
from ..core.frame import Array, Frame
from ..io.scratch import Piece, Store
from ..kernels.sums import squares_and_count
from ..methods.base import Block, FrameImages, Goodness, Method, Patch
from .tasks import Staged, TileState, gather_state


class FrameFit(NamedTuple):
    """How one frame is fitted in one tile."""

    residual: Piece
    layers: dict[str, Piece]
    squares: float
    goodness: Goodness[float]


class FinishedTile(NamedTuple):
    sky: Piece
    """NaN where no frame has data, as are `restored` and `noise`."""
    restored: Piece | None
    noise: Piece | None
    seen: Piece | None
    """For a method with a margin, the sky wherever any beam saw it."""
    coverage: Piece
    fits: dict[int, FrameFit]
    map_layers: dict[str, Piece]


def finish(
    method: Method, staged: Staged, around: Sequence[TileState], frames: dict[int, Frame], store: Store
) -> FinishedTile:
    block = staged.open()
    images = method.images(block, gather_state(method, staged.box, around))
    coverage, fits = np.zeros(block.box.shape, np.int32), {}
    for patch in block.patches:
        if frames[patch.number].auxiliary:
            continue
        coverage[patch.box.slices] += ~np.isnan(patch.planes[0])
        if patch.box.overlap(block.core).area:
            fits[patch.number] = _fit(block, patch, images.frames[patch.number], frames[patch.number], store)
    core = block.core.slices
    shown = (coverage > 0) | _saturated(block, frames) if any(method.margin) else coverage

    def keep(image: Array, where: Array) -> Piece:
        part = (
            image[core] if where[core].all() else np.where(where[core], image[core], image.dtype.type(np.nan))
        )
        return Piece(staged.core, store.keep(part))

    return FinishedTile(
        sky=keep(images.sky, shown),
        restored=None if images.restored is None else keep(images.restored, shown),
        noise=None if images.noise is None else keep(images.noise, shown),
        seen=keep(images.sky, _seen(block, frames)) if any(method.margin) else None,
        coverage=Piece(staged.core, store.keep(coverage[core])),
        fits=fits,
        map_layers={
            name: Piece(staged.core, store.keep(each[core])) for name, each in images.map_layers.items()
        },
    )


def _fit(block: Block, patch: Patch, images: FrameImages, frame: Frame, store: Store) -> FrameFit:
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
    return FrameFit(Piece(box, store.keep(residual)), layers, squares, Goodness(*sums))


def _saturated(block: Block, frames: dict[int, Frame]) -> Array:
    inside = np.zeros(block.box.shape, bool)
    y, x = np.ogrid[block.box.slices]
    for frame in frames.values():
        for column, row, radius in frame.saturated:
            inside |= np.hypot(x - column, y - row) <= radius + 1
    return inside


def _seen(block: Block, frames: dict[int, Frame]) -> Array:
    """The pixels of sky that some beam put on data."""
    seen, whole = np.zeros(block.box.shape, bool), Box.of(block.box.shape)
    for patch in block.patches:
        valid = ~np.isnan(patch.planes[0])
        for beam in frames[patch.number].pattern.beams:
            source = Box.of(valid.shape, (patch.box.top - round(beam.dy), patch.box.left - round(beam.dx)))
            shared = source.overlap(whole)
            if shared.area:
                seen[shared.slices] |= valid[shared.within(source).slices]
    return seen
