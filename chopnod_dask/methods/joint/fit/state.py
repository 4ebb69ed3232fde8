"""This module holds the fit's unknowns and weights, and their layout in the planes that are saved.

Checkpoints and tasks know only planes of the block's size. A cell is a square of `CELL` pixels, which is one
pixel of the pyramid's coarsest level. A map on a coarser level than the plane's takes a small square in each
cell, so a block that is cut along cells holds its own part of every map.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ....core.box import Box, Shape
from ....core.frame import Array
from ....kernels.pyramid import synthesise
from ....kernels.team import copy
from ....model.scales import CELL, LEVELS
from ...resident import Memory

SplitSky = tuple[Array, Array]
"""A split sky is the finest level, and the sum of the others on level 1. Kernels add the two."""


def split_sky(levels: Sequence[Array]) -> SplitSky:
    """Return the sky that these coefficients make, short of the last expansion."""
    return levels[0], synthesise(levels[1:])


class State(NamedTuple):
    """The state is all that the fit changes. Its first four fields have a map for each level of the sky."""

    coefficients: list[Array]
    """These are the unknowns aⱼ of the objective, from which the sky is made."""
    ahead: list[Array]
    """This is the extrapolated point, at which the next gradient is taken."""
    penalties: list[Array]
    """These are the λⱼ of the objective."""
    steps: list[Array]
    """These are the minimiser's step lengths τ."""
    weights: list[Array]
    """These are the frames' inverse variances. Frames that do not overlap may share a plane, their slot."""

    @classmethod
    def blank(cls, shape: Shape, slots: int, dtype: str, memory: Memory | None = None) -> State:
        memory = memory or Memory()
        return cls._of(
            [
                memory.zeros((shape[0] >> level, shape[1] >> level), dtype, changing=number < 2 * LEVELS)
                for number, level in enumerate(state_levels(slots))
            ]
        )

    @classmethod
    def unpacked(cls, planes: Array, slots: int) -> State:
        return cls._of(unpack(planes, state_levels(slots)))

    @classmethod
    def _of(cls, maps: list[Array]) -> State:
        n = LEVELS
        return cls(maps[:n], maps[n : 2 * n], maps[2 * n : 3 * n], maps[3 * n : 4 * n], maps[4 * n :])

    @property
    def maps(self) -> list[Array]:
        return [each for maps in self for each in maps]

    def drop_momentum(self) -> None:
        for values, ahead in zip(self.coefficients, self.ahead, strict=True):
            ahead[...] = values

    def packed(self, box: Box) -> Array:
        """Return the part of the state in a box, as the planes that are saved."""
        levels = state_levels(len(self.weights))
        parts = [each[box.on_level(level).slices] for each, level in zip(self.maps, levels, strict=True)]
        return pack(parts, box.shape)


def state_levels(slots: int) -> tuple[int, ...]:
    """Return the pyramid level of each of the state's maps, in order."""
    return (*range(LEVELS),) * 4 + (0,) * slots


def zeros(shape: Shape, levels: Sequence[int], dtype: str) -> list[Array]:
    """Return a map of zeros on each of these levels, for an image of this shape."""
    return [np.zeros((shape[0] >> level, shape[1] >> level), dtype) for level in levels]


def plane_count(levels: Sequence[int]) -> int:
    """Return the number of planes that maps on these levels fill."""
    return -(-sum((CELL >> level) ** 2 for level in levels) // CELL**2)


def _level(image: Array, rows: int) -> int:
    return (rows // len(image)).bit_length() - 1


def pack(maps: Sequence[Array], shape: Shape) -> Array:
    """Return planes of this shape that hold all the maps."""
    levels = tuple(_level(each, shape[0]) for each in maps)
    planes = np.empty((plane_count(levels), *shape), maps[0].dtype)
    planes[-1] = 0
    for each, view in zip(maps, _views(planes, levels), strict=True):
        copy(_runs(each.reshape(view.shape)), _runs(view))
    return planes


def unpack(planes: Array, levels: tuple[int, ...]) -> list[Array]:
    """Return the maps that contiguous planes hold. Maps on level 0 are whole planes, and are not copied."""
    maps = []
    for view, level in zip(_views(planes, levels), levels, strict=True):
        own = np.empty(view.shape, view.dtype) if level else view
        if level:
            copy(_runs(view), _runs(own))
        maps.append(own.reshape(planes.shape[1] >> level, -1))
    return maps


def _runs(cells: Array) -> Array:
    """View each row of a square as one item, which NumPy copies twice as fast as so few pixels."""
    return cells.view(f"V{cells.shape[-1] * cells.itemsize}")


def _views(planes: Array, levels: tuple[int, ...]) -> Iterator[Array]:
    """Yield each map's squares in the planes, with the axes (cell row, row, cell column, column)."""
    _, rows, columns = planes.shape
    cells = planes.reshape(-1, rows // CELL, CELL, columns // CELL, CELL)
    for level, (plane, top, left) in zip(levels, _places(levels), strict=True):
        side = CELL >> level
        yield cells[plane, :, top : top + side, :, left : left + side]


@lru_cache(maxsize=32)
def _places(levels: tuple[int, ...]) -> list[tuple[int, int, int]]:
    """Return each square's plane and corner. In Z-order and from the largest down, they leave no gaps."""
    places = [(0, 0, 0)] * len(levels)
    used = 0
    for number in sorted(range(len(levels)), key=levels.__getitem__):
        plane, index = divmod(used, CELL**2)
        top, left = (
            sum((index >> (2 * bit + axis) & 1) << bit for bit in range(CELL.bit_length())) for axis in (1, 0)
        )
        places[number] = plane, top, left
        used += (CELL >> levels[number]) ** 2
    return places
