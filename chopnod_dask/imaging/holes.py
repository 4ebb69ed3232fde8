"""Pixels without data: dead ones, which their neighbours can stand in for, and zeros that pad an image."""

from __future__ import annotations

from functools import reduce

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import DTypeLike

from ..core.box import Box
from ..core.frame import Array, Frame

_MOST_MISSING = 2
"""The most missing neighbours of a dead pixel. One in the corner of a hole has three."""
_LEAST_VALID = 3
"""The fewest neighbours from which a dead pixel is filled."""
_DY, _DX = np.array([(dy, dx) for dy in (-1, 0, 1) for dx in (-1, 0, 1) if dy or dx]).T


def read_patched(frame: Frame, box: Box, dtype: DTypeLike) -> Array:
    """Return the data over a box, with the mean of its neighbours in place of each lone missing pixel."""
    image = frame.read(box, dtype)
    missing = np.isnan(image)
    if not missing.any():
        return image
    around = frame.read(box.grown((1, 1)), dtype)
    # Looking for one valid pixel alongside first keeps the index arrays small in a large hole.
    valid = ~np.isnan(around)
    alongside = valid[1:-1, :-2] | valid[1:-1, 2:] | valid[:-2, 1:-1] | valid[2:, 1:-1]
    y, x = np.nonzero(missing & alongside)
    rows, columns = y[:, None] + _DY, x[:, None] + _DX
    neighbours = around[rows + 1, columns + 1]
    edge = frame.box.within(box)
    inside = (edge.top <= rows) & (rows < edge.bottom) & (edge.left <= columns) & (columns < edge.right)
    count = np.count_nonzero(~np.isnan(neighbours), axis=1)
    dead = (inside.sum(axis=1) - count <= _MOST_MISSING) & (count >= _LEAST_VALID)
    dead &= (edge.top <= y) & (y < edge.bottom) & (edge.left <= x) & (x < edge.right)
    image[y[dead], x[dead]] = np.nanmean(neighbours[dead], axis=1)
    return image


def zero_padding(image: Array, side: int = 2) -> Array:
    """Return a mask of the zeros that fill a square of this side, as pipelines write where they lack data.

    At the image's edge, half of such a square is enough.
    """
    zero = image == 0
    if not zero.any():
        return zero
    # This is a morphological opening, along one axis at a time. `scipy.ndimage` is slow to import.
    half = side // 2
    corners = np.pad(zero, half, mode="symmetric")
    for axis in 0, 1:
        corners = reduce(np.logical_and, _windows(corners, side, axis))
    squares = np.pad(corners, side - 1 - half)
    for axis in 0, 1:
        squares = reduce(np.logical_or, _windows(squares, side, axis))
    return squares


def _windows(mask: Array, length: int, axis: int) -> Array:
    """Return views of a mask, moved by each step up to `length`. Combining those is quicker than `all`."""
    return np.moveaxis(sliding_window_view(mask, length, axis), -1, 0)
