"""These kernels take sums over an image, in double precision."""

from __future__ import annotations

import numpy as np

from ..core.box import Corners
from ..core.frame import Array
from .formulas import UNSEEN
from .jit import kernel, reduction


def sum_of_squares(image: Array) -> float:
    """Return Σ image², leaving out NaN."""
    return squares_and_count(image)[0]


def squares_and_count(image: Array) -> tuple[float, int]:
    """Return Σ image² and the number of its terms, leaving out NaN."""
    return _squares(np.ascontiguousarray(image).reshape(-1))


@reduction
def inner_product(first: Array, second: Array, window: Corners) -> float:
    """Return the inner product of two images over a window of both."""
    top, bottom, left, right = window
    total = 0.0
    for y in range(top, bottom):
        a, b = first[y, left:right], second[y, left:right]
        for x in range(a.size):
            total += np.float64(a[x]) * np.float64(b[x])
    return total


@reduction
def whitened_squares(weighted: Array, weights: Array, smooth: Array, window: Corners) -> float:
    """Return Σ m (r + smooth)² over a window, given the weighted residual m r and the weights m."""
    top, bottom, left, right = window
    total = 0.0
    for y in range(top, bottom):
        own, masses, wide = weighted[y, left:right], weights[y, left:right], smooth[y, left:right]
        for x in range(own.size):
            value = np.float64(own[x] + masses[x] * wide[x])
            total += value * value / masses[x] if masses[x] > 0 else 0.0
    return total


@reduction
def squared_moves(
    values: Array, gradient: Array, penalty: Array, step: Array, window: Corners
) -> tuple[float, int]:
    """Return Σ min(values, step · (gradient + penalty))² / step over a window.

    The second result is the number of values in the window that are above 0.
    """
    top, bottom, left, right = window
    least = step.dtype.type(UNSEEN)
    total, count = 0.0, 0
    for y in range(top, bottom):
        own, slopes = values[y, left:right], gradient[y, left:right]
        penalties, length = penalty[y, left:right], step[y, left:right]
        for x in range(own.size):
            move = min(own[x], length[x] * (slopes[x] + penalties[x]))
            total += np.float64(move * move / max(length[x], least))
            count += own[x] != 0
    return total, count


@kernel
def sheared_sums(columns: Array, shifts: Array) -> Array:
    """Return the sum of the rows of `columns`, each moved along by its shift. The shifts are monotonic."""
    # Loading a kernel that calls `shifts.max()` would import SciPy's linear algebra.
    sums = np.zeros(columns.shape[1] + max(shifts[0], shifts[-1]))
    for x in range(len(columns)):
        column, part = columns[x], sums[shifts[x] :]
        for y in range(column.size):
            part[y] += column[y]
    return sums


@reduction
def _squares(pixels: Array) -> tuple[float, int]:
    total, count = 0.0, 0
    for index in range(pixels.size):
        value = np.float64(pixels[index])
        total += value * value if value == value else 0.0
        count += value == value
    return total, count
