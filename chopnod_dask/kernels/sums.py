"""Sums over an image."""

from __future__ import annotations

import numpy as np

from ..core.box import Corners
from ..core.frame import Array
from .formulas import UNSEEN
from .jit import kernel, reduction


def sum_of_squares(image: Array) -> float:
    return squares_and_count(image)[0]


def squares_and_count(image: Array) -> tuple[float, int]:
    """Σ image² in float64, and the number of its terms, without those that are NaN."""
    return _squares(np.ascontiguousarray(image).reshape(-1))


@reduction
def inner_product(first: Array, second: Array, window: Corners) -> float:
    """Over a window of both, in float64."""
    total, (top, bottom, left, right) = 0.0, window
    for y in range(top, bottom):
        a, b = first[y, left:right], second[y, left:right]
        for x in range(a.size):
            total += np.float64(a[x]) * np.float64(b[x])
    return total


@reduction
def whitened_squares(weighted: Array, weights: Array, smooth: Array, window: Corners) -> float:
    """Over a window: Σ m (r + smooth)², given m r and the weights m."""
    total, (top, bottom, left, right) = 0.0, window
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
    """Over a window: Σ min(values, step · (gradient + penalty))² / step, and the count of values above 0."""
    total, count, (top, bottom, left, right), least = 0.0, 0, window, step.dtype.type(UNSEEN)
    for y in range(top, bottom):
        own, force = values[y, left:right], gradient[y, left:right]
        pull, length = penalty[y, left:right], step[y, left:right]
        for x in range(own.size):
            move = min(own[x], length[x] * (force[x] + pull[x]))
            total += np.float64(move * move / max(length[x], least))
            count += own[x] != 0
    return total, count


@kernel
def sheared_sums(columns: Array, shifts: Array) -> Array:
    """The sum of the rows of `columns`, each moved along by its shift. The shifts rise or fall."""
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
