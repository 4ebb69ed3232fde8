"""Running a function on the tiles of an image as tasks, with the pixels in memory or in working files."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np

from ..core.box import Box
from ..core.frame import Array
from ..core.tiling import Tiling
from ..execution.runner import Runner
from ..io.scratch import Piece, Store, TiledImage

_MOST_IN_MEMORY = 2**20
"""The most pixels of an image that is not kept in working files."""
_COPIED_SIDE = 1024


@dataclass(frozen=True)
class Workspace:
    """Where the work runs and keeps its files, with the side of a tile if the user has chosen it."""

    runner: Runner
    scratch: Path
    tile: int | None = None

    def copied(self, box: Box, read: Callable[[Box], Array]) -> TiledImage:
        """Return a copy of an image that tasks can read on any worker, which an opened output is not."""
        store = self._store(box)
        parts = Tiling(box, (_COPIED_SIDE, _COPIED_SIDE), (0, 0)).cores
        return TiledImage(box, [Piece(part, store.keep(read(part))) for part in parts], float)

    def computed(
        self, name: str, box: Box, side: int, function: Callable[[Box], Iterable[Array]]
    ) -> list[TiledImage]:
        """Return the images that `function` gives for each tile. Tiles have at most this side by default."""
        rows, columns = (self.tile or math.ceil(length / math.ceil(length / side)) for length in box.shape)
        task = partial(_kept, function, self._store(box))
        tiles = self.runner.map(task, Tiling(box, (rows, columns), (0, 0)).cores, name)
        return [TiledImage(box, pieces, np.float32) for pieces in zip(*tiles, strict=True)]

    def _store(self, box: Box) -> Store:
        return Store(self.scratch / "tiles" if self.runner.remote or box.area > _MOST_IN_MEMORY else None)


def _kept(function: Callable[[Box], Iterable[Array]], store: Store, core: Box) -> list[Piece]:
    return [Piece(core, store.keep(image.astype(np.float32))) for image in function(core)]
