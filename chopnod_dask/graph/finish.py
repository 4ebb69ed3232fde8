"""From the last state to the images and figures that users get."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..core.box import Box
from ..core.frame import Array, Frame
from ..kernels.sums import squares_and_count
from ..methods.base import Block, Method, Patch
from .store import Piece, Store
from .tasks import Staged, TileState, gather_state


class Fit(NamedTuple):
    """How one frame is fitted in one tile."""

    residual: Piece
    squares: float
    chi2: float
    pixels: int
    """How many have a weight, and so count in `chi2`."""


class FinishedTile(NamedTuple):
    sky: Piece
    """NaN where no frame has data."""
    seen: Piece | None
    """For a method with a margin, the sky wherever any beam saw it."""
    coverage: Piece
    fits: dict[int, Fit]


def finish(
    method: Method, staged: Staged, around: Sequence[TileState], frames: dict[int, Frame], store: Store
) -> FinishedTile:
    block, state = staged.open(), gather_state(method, staged.box, around)
    sky = method.sky(block, state)
    coverage, fits = np.zeros(block.box.shape, np.int32), {}
    for patch in block.patches:
        coverage[patch.box.slices] += ~np.isnan(patch.planes[0])
        if patch.box.overlap(block.core).area:
            fits[patch.number] = _fit(method, block, sky, patch, frames[patch.number], store)

    def keep(image: Array) -> Piece:
        return Piece(staged.core, store.keep(image))

    core, nan = block.core.slices, sky.dtype.type(np.nan)
    seen = keep(np.where(_seen(block, frames)[core], sky[core], nan)) if any(method.margin) else None
    covered = sky[core] if coverage[core].all() else np.where(coverage[core], sky[core], nan)
    return FinishedTile(keep(covered), seen, keep(coverage[core]), fits)


def _fit(method: Method, block: Block, sky: Array, patch: Patch, frame: Frame, store: Store) -> Fit:
    shared = patch.box.overlap(block.core)
    part = shared.within(patch.box).slices
    box = Box.of(shared.shape, (block.box.top + shared.top, block.box.left + shared.left))
    residual = method.residual(block, sky, patch)[part]
    piece, weights = Piece(box, store.keep(residual)), method.weights(block, sky, patch)
    squares, count = squares_and_count(residual)
    if not frame.noise:
        return Fit(piece, squares, 0.0, 0)
    if weights is None and (variance := frame.read_variance(box)) is None:
        return Fit(piece, squares, squares / frame.noise**2, count)
    with np.errstate(divide="ignore", invalid="ignore"):
        weights = 1 / np.asarray(variance) if weights is None else weights[part]
        usable = (weights > 0) & np.isfinite(weights)
        return Fit(piece, squares, *squares_and_count(np.where(usable, residual * np.sqrt(weights), np.nan)))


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
