"""Sums over an image."""

from __future__ import annotations

import numpy as np

from ..core.frame import Array
from .jit import kernel, reduction


def sum_of_squares(image: Array) -> float:
    return squares_and_count(image)[0]


def squares_and_count(image: Array) -> tuple[float, int]:
    """Σ image² in float64, and the number of its terms, without those that are NaN."""
    return _squares(np.ascontiguousarray(image).reshape(-1))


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
