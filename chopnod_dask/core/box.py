"""Rectangles of pixels."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

Shape = tuple[int, int]
"""Rows and columns, in NumPy's order. Also used for a reach or a margin along each axis."""

Corners = tuple[int, int, int, int]
"""A `Box` as a plain tuple, which kernels take faster."""


class Box(NamedTuple):
    """Rows `top` to `bottom` and columns `left` to `right`, ends excluded. Corners may be negative."""

    top: int
    bottom: int
    left: int
    right: int

    @classmethod
    def of(cls, shape: tuple[int, ...], origin: Shape = (0, 0)) -> Box:
        """The box that an image of this shape fills when its first pixel lies at `origin`."""
        return cls(origin[0], origin[0] + shape[-2], origin[1], origin[1] + shape[-1])

    @property
    def shape(self) -> Shape:
        return max(self.bottom - self.top, 0), max(self.right - self.left, 0)

    @property
    def corners(self) -> Corners:
        return self.top, self.bottom, self.left, self.right

    @property
    def area(self) -> int:
        rows, columns = self.shape
        return rows * columns

    @property
    def slices(self) -> tuple[slice, slice]:
        return slice(self.top, self.bottom), slice(self.left, self.right)

    def grown(self, by: Shape) -> Box:
        return Box(self.top - by[0], self.bottom + by[0], self.left - by[1], self.right + by[1])

    def aligned(self, cell: int) -> Box:
        """The least box that holds this one and has all its corners at multiples of `cell`."""
        top, bottom, left, right = self
        return Box(top - top % cell, bottom + -bottom % cell, left - left % cell, right + -right % cell)

    def overlap(self, other: Box) -> Box:
        """The pixels in both boxes; its area is 0 where there are none."""
        top, left = max(self.top, other.top), max(self.left, other.left)
        bottom, right = min(self.bottom, other.bottom), min(self.right, other.right)
        return Box(top, max(bottom, top), left, max(right, left))

    def within(self, other: Box) -> Box:
        """This box, counted from the corner of `other`."""
        return Box.of(self.shape, (self.top - other.top, self.left - other.left))

    def placed_in(self, other: Box) -> Box:
        """The inverse of `within`: this box, which counts from the corner of `other`, as `other` counts."""
        return Box.of(self.shape, (self.top + other.top, self.left + other.left))

    def on_level(self, level: int) -> Box:
        """This box on a level of an image pyramid, each of which has half the pixels a side of the last."""
        return Box(*(corner >> level for corner in self))


def section_box(section: tuple[slice, slice], shape: tuple[int, ...]) -> Box:
    (top, bottom, down), (left, right, across) = map(slice.indices, section, shape)
    if (down, across) != (1, 1):
        raise IndexError("sections of this image cannot skip pixels")
    return Box(top, bottom, left, right)


def depth(boxes: Sequence[Box], statistic: Callable[[Any], Any] = max) -> int:
    """The most boxes that cover the centre of one, or another statistic, from a bounded sample of centres."""
    import numpy as np  # Here, because the command's help needs boxes and must not wait for NumPy.

    top, bottom, left, right = np.array(boxes).T
    every = -(-len(boxes) // 256)
    y, x = (top + bottom)[::every, None] // 2, (left + right)[::every, None] // 2
    return int(statistic(((top <= y) & (y < bottom) & (left <= x) & (x < right)).sum(axis=1)))
