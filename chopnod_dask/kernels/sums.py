"""Sums over an image that leave out its NaN."""

from __future__ import annotations

import numpy as np

from ..core.frame import Array
from .jit import reduction


def sum_of_squares(image: Array) -> float:
    return squares_and_count(image)[0]


def squares_and_count(image: Array) -> tuple[float, int]:
    """Σ image² in float64, and the number of its terms."""
    return _squares(np.ascontiguousarray(image).reshape(-1))


@reduction
def _squares(pixels: Array) -> tuple[float, int]:
    total, count = 0.0, 0
    for index in range(pixels.size):
        value = np.float64(pixels[index])
        total += value * value if value == value else 0.0
        count += value == value
    return total, count
