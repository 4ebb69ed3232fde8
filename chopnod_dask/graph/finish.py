"""From the last state to the images and figures that users get."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from ..core.box import Box
from ..core.frame import Array, Frame
from ..kernels.sums import squares_and_count
from ..methods.base import Block, FrameImages, Method, Patch
from .store import Piece, Store
from .tasks import Staged, TileState, gather_state


class FrameFit(NamedTuple):
    """How one frame is fitted in one tile."""

    residual: Piece
    background: Piece | None
    squares: float
    chi2: float
    pixels: int
    """How many have a weight, and so count in `chi2`."""


class FinishedTile(NamedTuple):
    sky: Piece
    """NaN where no frame has data, as are `restored` and `noise`."""
    restored: Piece | None
    noise: Piece | None
    seen: Piece | None
    """For a method with a margin, the sky wherever any beam saw it."""
    coverage: Piece
    fits: dict[int, FrameFit]


def finish(
    method: Method, staged: Staged, around: Sequence[TileState], frames: dict[int, Frame], store: Store
) -> FinishedTile:
    block = staged.open()
    images = method.images(block, gather_state(method, staged.box, around))
    coverage, fits = np.zeros(block.box.shape, np.int32), {}
    for patch in block.patches:
        coverage[patch.box.slices] += ~np.isnan(patch.planes[0])
        if patch.box.overlap(block.core).area:
            fits[patch.number] = _fit(block, patch, images.frames[patch.number], frames[patch.number], store)
    core = block.core.slices

    def keep(image: Array, where: Array) -> Piece:
        part = (
            image[core] if where[core].all() else np.where(where[core], image[core], image.dtype.type(np.nan))
        )
        return Piece(staged.core, store.keep(part))

    return FinishedTile(
        sky=keep(images.sky, coverage),
        restored=None if images.restored is None else keep(images.restored, coverage),
        noise=None if images.noise is None else keep(images.noise, coverage),
        seen=keep(images.sky, _seen(block, frames)) if any(method.margin) else None,
        coverage=Piece(staged.core, store.keep(coverage[core])),
        fits=fits,
    )


def _fit(block: Block, patch: Patch, images: FrameImages, frame: Frame, store: Store) -> FrameFit:
    shared = patch.box.overlap(block.core)
    part = shared.within(patch.box).slices
    box = shared.placed_in(block.box)
    residual, weights = images.residual[part], images.weights
    background = None if images.background is None else Piece(box, store.keep(images.background[part]))
    squares, count = squares_and_count(residual if images.misfit is None else images.misfit[part])
    fit = partial(FrameFit, Piece(box, store.keep(residual)), background, squares)
    if not frame.noise:
        return fit(0.0, 0)
    if weights is None and (variance := frame.read_variance(box)) is None:
        return fit(squares / frame.noise**2, count)
    with np.errstate(divide="ignore", invalid="ignore"):
        weights = 1 / np.asarray(variance) if weights is None else weights[part]
        usable = (weights > 0) & np.isfinite(weights)
        return fit(*squares_and_count(np.where(usable, residual * np.sqrt(weights), np.nan)))


def _seen(block: Block, frames: dict[int, Frame]) -> Array:
    """The pixels of sky that some beam put on data."""
    seen, whole = np.zeros(block.box.shape, bool), Box.of(block.box.shape)
    for patch in block.patches:
        valid = ~np.isnan(patch.planes[0])
        for beam in frames[patch.number].pattern.beams:
            source = Box.of(valid.shape, (patch.box.top - round(beam.dy), patch.box.left - round(beam.dx)))
            if (shared := source.overlap(whole)).area:
                seen[shared.slices] |= valid[shared.within(source).slices]
    return seen
