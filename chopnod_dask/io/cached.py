"""Many small reads of an image, each of which would otherwise open its file and decode a whole chunk."""

from __future__ import annotations

from functools import lru_cache

import numpy as np

from ..core.box import Box, section_box
from ..core.frame import Array, Pixels
from ..core.tiling import Tiling
from .pixels import Section
from .scratch import Piece, assemble

_SIDE, _KEPT = 1024, 16
"""Of the squares that are read and kept. That is 64 MiB in single precision."""


class Cached:
    """An image that keeps the parts of it that were last read. Callers must not write to a section."""

    def __init__(self, pixels: Pixels) -> None:
        self.shape = pixels.shape
        self._tiling = tiling = Tiling(Box.of(pixels.shape), (_SIDE, _SIDE), (0, 0))
        self._columns = tiling.counts[1]

        @lru_cache(maxsize=_KEPT)
        def piece(number: int) -> Piece:
            return Piece(tiling.cores[number], pixels[tiling.cores[number].slices])

        self._piece = piece

    def __getitem__(self, section: Section, /) -> Array:
        box = section_box(section, self.shape)
        (row, top), (column, left) = divmod(box.top, _SIDE), divmod(box.left, _SIDE)
        bottom, right = top + box.bottom - box.top, left + box.right - box.left
        if top < bottom <= _SIDE and left < right <= _SIDE:
            return np.asarray(self._piece(row * self._columns + column).kept)[top:bottom, left:right]
        return assemble(map(self._piece, self._tiling.touching(box)), box, np.empty(box.shape))
