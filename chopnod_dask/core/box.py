"""Rectangles of pixels."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

Shape = tuple[int, int]
"""A number of rows and of columns, in NumPy's order. It may also be a reach or a margin along each axis."""

Corners = tuple[int, int, int, int]
"""A `Box` as a plain tuple, which kernels take faster."""


class Box(NamedTuple):
    """The rows `top` to `bottom` and columns `left` to `right`, ends excluded. Corners may be negative."""

    top: int
    bottom: int
    left: int
    right: int

    @classmethod
    def of(cls, shape: tuple[int, ...], origin: Shape = (0, 0)) -> Box:
        """Return the box that an image of this shape fills when its first pixel lies at `origin`."""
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
        """Return this box with so many more rows and columns on each side."""
        return Box(self.top - by[0], self.bottom + by[0], self.left - by[1], self.right + by[1])

    def aligned(self, cell: int) -> Box:
        """Return the least box that holds this one and has all its corners at multiples of `cell`."""
        top, bottom, left, right = self
        return Box(top - top % cell, bottom + -bottom % cell, left - left % cell, right + -right % cell)

    def overlap(self, other: Box) -> Box:
        """Return the pixels that are in both boxes, which make a box of area 0 if there are none."""
        top, left = max(self.top, other.top), max(self.left, other.left)
        bottom, right = min(self.bottom, other.bottom), min(self.right, other.right)
        return Box(top, max(bottom, top), left, max(right, left))

    def within(self, other: Box) -> Box:
        """Return this box, counted from the corner of `other`."""
        return Box.of(self.shape, (self.top - other.top, self.left - other.left))

    def placed_in(self, other: Box) -> Box:
        """Undo `within`: return this box, which counts from the corner of `other`, as `other` counts."""
        return Box.of(self.shape, (self.top + other.top, self.left + other.left))

    def on_level(self, level: int) -> Box:
        """Return this box on a level of an image pyramid, where each level halves the pixels of a side."""
        return Box(*(corner >> level for corner in self))


def section_box(section: tuple[slice, slice], shape: tuple[int, ...]) -> Box:
    """Return the box that two slices select from an image of this shape."""
    (top, bottom, down), (left, right, across) = map(slice.indices, section, shape)
    if (down, across) != (1, 1):
        raise IndexError("sections of this image cannot skip pixels")
    return Box(top, bottom, left, right)


def overlapping(starts: Any, ends: Any, boxes: Any) -> Any:
    """Tell whether each window overlaps each box, with a row for each window.

    All are arrays. `starts` and `ends` have a row and a column for each window, and `boxes` has four sides.
    """
    return ((starts[:, None] < boxes[:, 1::2]) & (ends[:, None] > boxes[:, ::2])).all(axis=2)


def depth(boxes: Sequence[Box], statistic: Callable[[Any], Any] = max) -> int:
    """Return the most boxes that cover the centre of one, or another statistic of that number.

    At most 256 of the centres are sampled.
    """
    import numpy as np  # Here, because the command's help needs boxes and must not wait for NumPy.

    top, bottom, left, right = np.array(boxes).T
    every = -(-len(boxes) // 256)
    y, x = (top + bottom)[::every, None] // 2, (left + right)[::every, None] // 2
    return int(statistic(((top <= y) & (y < bottom) & (left <= x) & (x < right)).sum(axis=1)))
