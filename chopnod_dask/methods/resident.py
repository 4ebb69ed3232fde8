"""A method whose tiles stay in memory, change in place, and exchange halos in the course of an iteration.

A tile's work is a generator. It yields the maps whose halos it needs, and goes on when those hold the
neighbours' values. All tiles yield in the same order. A tile without neighbours is simply resumed.
"""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Generator
from typing import NamedTuple, Protocol, TypeVar

import numpy as np

from ..core.box import Box, Shape
from ..core.frame import Array
from .base import Block, Method

Result = TypeVar("Result")


class Halo(NamedTuple):
    """A map whose pixels around the tile's core are those of other tiles' cores."""

    image: Array
    box: Box
    """The box that the image covers, in pixels of the grid."""
    level: int
    """The image's level in the pyramid. Its own pixels are 2 to this power as wide as the grid's."""
    width: Shape
    """The halo's width, in pixels of the grid. It is the same for all tiles."""


Exchange = tuple[Halo, ...]
"""Neighbours list the maps that they share in one order, and leave their cores alone until they yield again.

Yielding the same object again saves working out the overlaps.
"""

Program = Generator[Exchange, None, Result]


class Memory:
    """The source of a tile's lasting arrays. A subclass may substitute files for what does not fit."""

    def zeros(self, shape: tuple[int, ...], dtype: str, *, changing: bool) -> Array:
        """Return a new array of zeros. `changing` says that every iteration writes it."""
        return np.zeros(shape, dtype)

    def copy(self, array: Array, *, changing: bool) -> Array:
        out = self.zeros(array.shape, array.dtype.name, changing=changing)
        out[...] = array
        return out


class Convergence(NamedTuple):
    """The nearness of a state to the minimum of a method's objective."""

    objective: float
    residual: float
    """The optimality residual, which vanishes at the minimum."""
    tolerance: float

    @property
    def reached(self) -> bool:
        return self.residual <= self.tolerance


class Tile(Protocol):
    def advance(self, iterations: range) -> Program[list[float]]:
        """Run the iterations, and return the core's squared misfit before each."""

    def assess(self) -> Program[Array]:
        """Return sums over the core, in float64, whose total over all tiles goes to `convergence`."""

    def state(self) -> Array:
        """Return a copy of the core's state."""


class ResidentMethod(Method):
    halo: Shape
    """The width of the widest halo that a tile exchanges, which is at most `reach`."""

    @abstractmethod
    def lasting_planes(self, depth: float) -> tuple[float, float]:
        """Return how many planes a tile keeps: those that every iteration writes, and the others.

        `depth` is the number of frames that cover the tile.
        """

    @abstractmethod
    def tile(self, block: Block, state: Array | None, memory: Memory) -> Tile:
        """Return the tile for a block that has a `halo` or more around its core.

        Without a state over the block, the sky is blank.
        """

    @abstractmethod
    def next_test(self, done: int) -> int:
        """Return the first count of iterations beyond `done` at which convergence is tested.

        It is always tested after the last iteration.
        """

    @abstractmethod
    def convergence(self, sums: Array) -> Convergence: ...

    @property
    def usual_iterations(self) -> int:
        return self.next_test(0)
