"""Dividing work: a rectangle of sky into tiles, and a list of items among threads or workers."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from .box import Box, Shape

ParallelMap = Callable[[Callable[[Any], Any], Sequence[Any]], list[Any]]
"""A parallel map calls a picklable function on each item, and returns the results in order.

Through it, the layers below the task graphs use whatever threads or workers there are.
"""


def serial_map(function: Callable[[Any], Any], items: Sequence[Any]) -> list[Any]:
    """Call the function on each item in turn, in this thread."""
    return list(map(function, items))


@dataclass(frozen=True)
class Tiling:
    """Tiles of one shape that fill `domain`, numbered row by row. Those at the far edges are cut short.

    A tile's core is the part that it alone holds, and its block is the core with the halo around it.
    """

    domain: Box
    tile: Shape
    halo: Shape
    """The rows and columns by which a tile's block overlaps its neighbours."""

    @property
    def counts(self) -> Shape:
        """The number of rows and of columns of tiles."""
        rows, columns = self.domain.shape
        return math.ceil(rows / self.tile[0]), math.ceil(columns / self.tile[1])

    def __len__(self) -> int:
        return math.prod(self.counts)

    @cached_property
    def cores(self) -> list[Box]:
        top, bottom, left, right = self.domain
        return [
            Box.of(self.tile, (y, x)).overlap(self.domain)
            for y in range(top, bottom, self.tile[0])
            for x in range(left, right, self.tile[1])
        ]

    @cached_property
    def blocks(self) -> list[Box]:
        return [core.grown(self.halo).overlap(self.domain) for core in self.cores]

    @property
    def largest_block(self) -> Shape:
        rows, columns = (
            min(tile + halo * min(count - 1, 2), whole)
            for tile, halo, count, whole in zip(
                self.tile, self.halo, self.counts, self.domain.shape, strict=True
            )
        )
        return rows, columns

    @property
    def mean_area(self) -> float:
        """The rough mean area of a block, in pixels. Blocks at the domain's edges have less halo."""
        axes = zip(self.halo, self.counts, self.domain.shape, strict=True)
        return math.prod(min((whole + 2 * halo * (count - 1)) / count, whole) for halo, count, whole in axes)

    @property
    def overlap(self) -> float:
        """The area of all the blocks, as a multiple of the domain's."""
        return self.mean_area * len(self) / self.domain.area

    def touching(self, box: Box) -> list[int]:
        """Return the numbers of the tiles whose cores share a pixel with the box."""
        shared = box.overlap(self.domain).within(self.domain)
        if not shared.area:
            return []
        rows = range(shared.top // self.tile[0], math.ceil(shared.bottom / self.tile[0]))
        columns = range(shared.left // self.tile[1], math.ceil(shared.right / self.tile[1]))
        return [row * self.counts[1] + column for row in rows for column in columns]
