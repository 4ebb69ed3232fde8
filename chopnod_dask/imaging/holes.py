"""Telling dead pixels, which their neighbours can stand in for, from holes, which hold no information."""

from __future__ import annotations

import numpy as np
from numpy.typing import DTypeLike

from ..core.box import Box
from ..core.frame import Array, Frame

# A pixel on the straight edge of a hole has five missing neighbours, and one in its corner has three.
_MOST_MISSING = 2
_LEAST_VALID = 3
_DY, _DX = np.array([(dy, dx) for dy in (-1, 0, 1) for dx in (-1, 0, 1) if dy or dx]).T


def read_patched(frame: Frame, box: Box, dtype: DTypeLike) -> Array:
    """The data over a box, with each isolated missing pixel replaced by the mean of its neighbours."""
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
