"""Row buffers for kernels. A vector store that straddles two cache lines costs several that do not."""

from __future__ import annotations

import numpy as np

from ..core.frame import Array
from .jit import inlined, kernel, row_kernel
from .vectors import LANES, is_zero, load


@inlined
def whole_lines(pixels: int) -> int:
    return (pixels + LANES - 1) // LANES * LANES


@inlined
def occupied(row: Array) -> tuple[int, int]:
    """The columns, in whole vectors, outside which a row is zero. A last part of a vector always counts."""
    first, end = 0, row.size
    while first + LANES <= end and is_zero(load(row, first)):
        first += LANES
    while first < end and end % LANES == 0 and is_zero(load(row, end - LANES)):
        end -= LANES
    return first, end


@kernel
def aligned_rows(count: int, width: int, like: Array) -> Array:
    """Zeroed rows that start on cache lines, provided that `width` is whole lines."""
    buffer = np.zeros(count * width + LANES, like.dtype)
    start = -np.int64(buffer.ctypes.data) % 64 // buffer.itemsize
    return buffer[start : start + count * width].reshape(count, width)


@kernel
def spare_row(image: Array) -> Array:
    """Room for a row of the image, and for vectors that reach past both its ends."""
    return aligned_rows(1, whole_lines(image.shape[1]) + 4 * LANES, image)[0]


@row_kernel
def copy_row(source: Array, target: Array) -> None:
    # Numba's slice assignment is several times slower than this loop.
    for x in range(source.size):
        target[x] = source[x]
