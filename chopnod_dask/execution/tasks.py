"""What workers run to read, save and restore tiles. Each task's result depends on its arguments alone."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..core.box import Box, Shape
from ..core.frame import Array, Frame
from ..io.scratch import Kept, Piece, Store, assemble, load
from ..methods.base import Block, Method, read_block
from .checkpoint import SavedArray, SavedState


class StoredBlock(NamedTuple):
    """A `Block` whose data wait in the store, decoded once for all iterations."""

    box: Box
    """The tile with its overlap, in pixels of the grid."""
    core: Box
    """The tile without its overlap, in pixels of the grid."""
    layout: tuple[tuple[int, Box], ...]
    """The number and box of each frame that has data in the block."""
    kept: Kept

    def open(self, number: int | None = None) -> Block:
        """Return the block, or the share of it that belongs to the frame with this number."""
        buffer = load(self.kept, whole=number is None)
        block = Block(self.box, self.core.within(self.box), self.layout, buffer)
        return block if number is None else block.only(number)


class TileState(NamedTuple):
    """What the iterations have made of one tile so far."""

    piece: Piece | None
    """The state over the tile's core, or None while it is all zero."""
    misfits: tuple[float, ...] = ()
    """The tile's share of the squared misfit before each iteration of this graph."""


def read(method: Method, frames: dict[int, Frame], box: Box, core: Box, store: Store) -> StoredBlock:
    """Decode the frames' data in a block, and put them in the store."""
    block = read_block(method, frames, box, core)
    return StoredBlock(box, core, block.layout, store.keep(block.buffer))


def gather_state(method: Method, box: Box, around: Sequence[TileState]) -> Array:
    """Return the state over a block, put together from the cores of the tiles that it overlaps."""
    pieces = [tile.piece for tile in around if tile.piece is not None]
    if not pieces:
        return method.blank(box.shape)
    if pieces[0].box == box:
        whole = load(pieces[0].kept, whole=True)
        if whole.flags.c_contiguous:
            return whole
    return assemble(pieces, box, np.empty((method.state_planes, *box.shape), method.dtype))


def save(piece: Piece, domain: Box, target: SavedArray) -> None:
    """Write one tile's state into a checkpoint."""
    target.write(piece.box.within(domain), load(piece.kept, whole=True))


def restore(source: SavedArray, domain: Box, core: Box, store: Store) -> Piece:
    """Read one tile's state from a checkpoint into the store."""
    return Piece(core, store.keep(source.read(core.within(domain))))


def migrate(method: Method, saved: SavedState, shape: Shape, box: Box, core: Box, store: Store) -> Piece:
    """Return a tile of the state, made from the sky that an older release saved."""
    assert saved.outdated is not None
    state = method.migrated(saved.array.read, saved.array.shape, saved.outdated, shape, box)
    return Piece(core, store.keep(state[:, *core.within(box).slices]))
