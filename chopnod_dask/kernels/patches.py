"""These kernels filter and multiply stacks of patches, which are small images that each lie somewhere.

A stack has the shape (patches, rows, columns), in single precision. Its patches never mix, so each one's
result is the same in any stack. Sums over a patch are in double precision.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..core.frame import Array
from .jit import inlined, reduction, row_kernel

CELL = 4
"""The side, in pixels, of the cells of `cell_sums`."""


def convolved(stack: Array, taps: Array) -> Array:
    """Return the full convolution of each patch with a row of taps down the columns, and one across them."""
    count, rows, columns = stack.shape
    extra = taps.shape[1] - 1
    out = np.zeros((count, rows + extra, columns + extra), np.float32)
    _convolve(stack, taps, np.empty(columns, np.float32), out)
    return out


def cell_sums(stack: Array, corner: tuple[int, int], scales: Array) -> Array:
    """Return the sums of each of the `scales` times each patch, in the cells of the grid.

    The patches start at `corner` of the grid. The result has the shape (scales, patches, rows, columns), and
    starts with the cell that holds that corner.
    """
    count, rows, columns = stack.shape
    out = np.empty((len(scales), count, (rows - 2) // CELL + 2, (columns - 2) // CELL + 2), np.float32)
    line = np.zeros(CELL * out.shape[3], np.float32)
    _sum_cells(stack, scales, corner[0] % CELL, corner[1] % CELL, line, out)
    return out


def weighted_sums(stack: Array, images: Array) -> Array:
    """Return the sum of each image under each patch of the same shape, as a matrix (patches, images)."""
    out = np.empty((len(stack), len(images)))
    _weighted_sums(stack.reshape(len(stack), -1), images.reshape(len(images), -1), out)
    return out


def overlaps(first: Array, second: Array, down: int, across: int) -> Array:
    """Return the inner products of two stacks, patch by patch, when the second is moved against the first."""
    out = np.zeros(len(first))
    _add_overlaps(first, second, down, across, 1.0, out)
    return out


def level_products(stacks: Sequence[Array], corners: Sequence[tuple[int, int]], factors: Array) -> Array:
    """Return the inner products of n stacks on each level of the pyramid, summed with these factors.

    Each stack starts at its own corner of the finest level. The result has the shape (patches, n, n).
    """
    shape = np.max([stack.shape for stack in stacks], axis=0).tolist()
    level = np.zeros((len(stacks), *shape), np.float32)
    for padded, stack in zip(level, stacks, strict=True):
        padded[:, : stack.shape[1], : stack.shape[2]] = stack
    places = np.array(corners)
    out = np.zeros((len(stacks), len(stacks), shape[0]))
    for number, factor in enumerate(factors.tolist() if level.any() else ()):
        if number:
            fine, (rows, columns) = level, level.shape[2:]
            level = np.empty((*fine.shape[:2], rows // 2 + 2, columns // 2 + 2), np.float32)
            _reduce(fine, places, np.empty(columns + 8, np.float32), level)
        if factor:
            _add_gram(level, places, factor, out)
    return out.transpose(2, 0, 1)


@reduction
def _dot(first: Array, second: Array) -> float:
    total = 0.0
    for x in range(len(first)):
        total += np.float64(first[x]) * np.float64(second[x])
    return total


@inlined
def _add_scaled(row: Array, factor: float | np.float32, total: Array) -> None:
    for x in range(len(row)):
        total[x] += factor * row[x]


@row_kernel
def _convolve(stack: Array, taps: Array, line: Array, out: Array) -> None:
    size = taps.shape[1]
    for k in range(len(stack)):
        for y in range(out.shape[1]):
            for x in range(len(line)):
                line[x] = 0
            for tap in range(max(y - stack.shape[1] + 1, 0), min(y + 1, size)):
                _add_scaled(stack[k, y - tap], taps[0, tap], line)
            for tap in range(size):
                _add_scaled(line, taps[1, tap], out[k, y, tap:])


@row_kernel
def _sum_cells(stack: Array, scales: Array, down: int, across: int, line: Array, out: Array) -> None:
    """Fill `out`, whose first cell starts `down` rows and `across` columns before the patches."""
    rows, columns = stack.shape[1:]
    inner = line[across : across + columns]
    for m in range(len(scales)):
        for k in range(len(stack)):
            for y in range(out.shape[2]):
                for x in range(columns):
                    inner[x] = 0
                for source in range(max(CELL * y - down, 0), min(CELL * (y + 1) - down, rows)):
                    row, factors = stack[k, source], scales[m, source]
                    for x in range(columns):
                        inner[x] += factors[x] * row[x]
                cells = out[m, k, y]
                for x in range(len(cells)):
                    cells[x] = line[4 * x] + line[4 * x + 1] + line[4 * x + 2] + line[4 * x + 3]


@row_kernel
def _reduce(stacks: Array, corners: Array, line: Array, out: Array) -> None:
    """Fill `out` with the next level, as `pyramid.reduce` would on a whole image, and update the corners."""
    rows = stacks.shape[2]
    near, far = np.float32(0.75), np.float32(0.25)
    for i in range(len(stacks)):
        top, left = (corners[i, 0] - 1) // 2, (corners[i, 1] - 1) // 2
        # The first coarse pixel's taps start this far before the patch.
        down, across = corners[i, 0] - 2 * top + 1, corners[i, 1] - 2 * left + 1
        corners[i, 0], corners[i, 1] = top, left
        for k in range(stacks.shape[1]):
            for y in range(out.shape[2]):
                for x in range(len(line)):
                    line[x] = 0
                for tap in range(max(down - 2 * y, 0), min(rows + down - 2 * y, 4)):
                    _add_scaled(stacks[i, k, 2 * y - down + tap], near if 0 < tap < 3 else far, line[across:])
                cells = out[i, k, y]
                for x in range(len(cells)):
                    cells[x] = far * (line[2 * x] + line[2 * x + 3]) + near * (
                        line[2 * x + 1] + line[2 * x + 2]
                    )


@row_kernel
def _weighted_sums(stack: Array, images: Array, out: Array) -> None:
    for k in range(len(stack)):
        for m in range(len(images)):
            out[k, m] = _dot(stack[k], images[m])


@row_kernel
def _add_overlaps(first: Array, second: Array, down: int, across: int, factor: float, out: Array) -> None:
    left, right = max(across, 0), min(first.shape[2], second.shape[2] + across)
    for k in range(len(first) if left < right else 0):
        for y in range(max(down, 0), min(first.shape[1], second.shape[1] + down)):
            out[k] += factor * _dot(first[k, y, left:right], second[k, y - down, left - across :])


@row_kernel
def _add_gram(stacks: Array, corners: Array, factor: float, out: Array) -> None:
    for i in range(len(stacks)):
        for j in range(i + 1):
            down, across = corners[j, 0] - corners[i, 0], corners[j, 1] - corners[i, 1]
            _add_overlaps(stacks[i], stacks[j], down, across, factor, out[i, j])
            for k in range(out.shape[2]):
                out[j, i, k] = out[i, j, k]
