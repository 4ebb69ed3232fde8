"""These kernels filter and multiply stacks of patches, which are small images that each lie somewhere.

A stack has the shape (patches, rows, columns), in single precision. It holds the same number of patches for
each of several places, one place after another. The patches of one place share its corner and its images.
Patches never mix, so each one's result is the same in any stack. Sums over a patch are in double precision.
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


def cell_sums(stacks: Sequence[Array], taps: Sequence[Array], corners: Array) -> Array:
    """Return the sums in the grid's cells of n stacks of one shape, each `convolved` with its own taps.

    `corners` has the shape (n, places, 2), and tells where the convolutions start. The result has the shape
    (n, patches, rows, columns), and starts with the cell that holds each corner.
    """
    count, rows, columns = stacks[0].shape
    size = max(each.shape[1] for each in taps)
    shape = (rows + size - 3) // CELL + 2, (columns + size - 3) // CELL + 2
    out = np.zeros((len(stacks), count, *shape), np.float32)
    for stack, own_taps, own_corners, cells in zip(stacks, taps, corners, out, strict=True):
        # The filter and the sum over a cell make one filter, whose taps the kernel takes four at a time.
        length = own_taps.shape[1]
        joined = np.zeros((2, CELL * ((length - 2) // CELL + 2)), np.float32)
        for start in range(CELL):
            joined[:, start : start + length] += own_taps
        lines = np.zeros((2, CELL * shape[1] + joined.shape[1]), np.float32)
        _sum_cells(stack, joined[:, ::-1].copy(), own_corners, lines, cells)
    return out


def reduced(stacks: Sequence[Array] | Array, corners: Array) -> tuple[Array, Array]:
    """Return n stacks of one shape on the pyramid's next level, with their corners (n, places, 2) there."""
    count, rows, columns = stacks[0].shape
    out = np.empty((len(stacks), count, rows // 2 + 2, columns // 2 + 2), np.float32)
    lines = np.zeros((2, columns + 8), np.float32)
    for stack, own, coarse in zip(stacks, corners, out, strict=True):
        _reduce(stack, own, lines, coarse)
    return out, (corners - 1) // 2


def weighted_sums(stack: Array, images: Array) -> Array:
    """Return the sums of images (images, places, rows, columns) under the patches, as (images, patches)."""
    out = np.empty((len(images), len(stack)))
    _weighted_sums(stack.reshape(len(stack), -1), images.reshape(*images.shape[:2], -1), out)
    return out


def overlaps(first: Array, second: Array, down: int, across: int) -> Array:
    """Return the inner products of two stacks, patch by patch, when the second is moved against the first."""
    out = np.empty(len(first))
    _overlaps(first, second, down, across, out)
    return out


def level_products(stacks: Array, corners: Array, factors: Array) -> Array:
    """Return the inner products of n stacks on each level of the pyramid, summed with these factors.

    Each stack starts at its own corners of the finest level. The result has the shape (patches, n, n).
    """
    out = np.zeros((stacks.shape[1], len(stacks), len(stacks)))
    for number, factor in enumerate(factors.tolist()):
        if number:
            stacks, corners = reduced(stacks, corners)
        if factor:
            _add_gram(stacks, corners, factor, out)
    return out


@row_kernel
def paste(tile: Array, top: int, left: int, corners: Array, out: Array) -> None:
    """Copy what a tile's images have of each place's window into `out` (images, places, rows, columns)."""
    for place in range(len(corners)):
        down, across = corners[place, 0] - top, corners[place, 1] - left
        first, end = max(-across, 0), min(out.shape[3], tile.shape[2] - across)
        for m in range(len(tile) if first < end else 0):
            for y in range(max(-down, 0), min(out.shape[2], tile.shape[1] - down)):
                source, row = tile[m, y + down, first + across :], out[m, place, y, first:end]
                for x in range(len(row)):
                    row[x] = source[x]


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


@inlined
def _four_rows(patch: Array, first: int, blank: Array) -> tuple[Array, Array, Array, Array]:
    """Return four rows of a patch, with `blank` for those that lie beyond it."""
    return (
        patch[first] if 0 <= first < len(patch) else blank,
        patch[first + 1] if 0 <= first + 1 < len(patch) else blank,
        patch[first + 2] if 0 <= first + 2 < len(patch) else blank,
        patch[first + 3] if 0 <= first + 3 < len(patch) else blank,
    )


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
def _sum_cells(stack: Array, taps: Array, corners: Array, lines: Array, out: Array) -> None:
    """Add each patch's correlation with the `taps` at every fourth pixel to `out`. `lines` are zeros."""
    count, _, columns = stack.shape
    line, blank, size = lines[0], lines[1], taps.shape[1]
    for k in range(count):
        corner = corners[k * len(corners) // count]
        # The first cell's taps start this far before the patch.
        down, across = corner[0] % CELL + size - CELL, corner[1] % CELL + size - CELL
        inner = line[across:]
        for y in range(out.shape[1]):
            for x in range(len(line)):
                line[x] = 0
            for tap in range(0, size, 4):
                a, b, c, d = _four_rows(stack[k], CELL * y - down + tap, blank)
                p, q, r, s = taps[0, tap], taps[0, tap + 1], taps[0, tap + 2], taps[0, tap + 3]
                for x in range(columns):
                    inner[x] += p * a[x] + q * b[x] + r * c[x] + s * d[x]
            for tap in range(0, size, 4):
                cells, row = out[k, y], line[tap:]
                p, q, r, s = taps[1, tap], taps[1, tap + 1], taps[1, tap + 2], taps[1, tap + 3]
                for x in range(len(cells)):
                    cells[x] += p * row[4 * x] + q * row[4 * x + 1] + r * row[4 * x + 2] + s * row[4 * x + 3]


@row_kernel
def _reduce(stack: Array, corners: Array, lines: Array, out: Array) -> None:
    """Fill `out` with the next level, as `pyramid.reduce` would on a whole image. `lines` are zeros."""
    count, _, columns = stack.shape
    near, far = np.float32(0.75), np.float32(0.25)
    line, blank = lines[0], lines[1]
    for k in range(count):
        corner = corners[k * len(corners) // count]
        # The first coarse pixel's taps start this far before the patch.
        down, across = 3 - corner[0] % 2, 3 - corner[1] % 2
        inner = line[across:]
        # The last patch may have lain a pixel to either side.
        line[2] = line[columns + 2] = 0
        for y in range(out.shape[1]):
            a, b, c, d = _four_rows(stack[k], 2 * y - down, blank)
            for x in range(columns):
                inner[x] = far * (a[x] + d[x]) + near * (b[x] + c[x])
            cells = out[k, y]
            for x in range(len(cells)):
                cells[x] = far * (line[2 * x] + line[2 * x + 3]) + near * (line[2 * x + 1] + line[2 * x + 2])


@row_kernel
def _weighted_sums(stack: Array, images: Array, out: Array) -> None:
    for k in range(len(stack)):
        for m in range(len(images)):
            out[m, k] = _dot(stack[k], images[m, k * images.shape[1] // len(stack)])


@inlined
def _overlap(first: Array, second: Array, down: int, across: int) -> float:
    left, right = max(across, 0), min(first.shape[1], second.shape[1] + across)
    total = 0.0
    for y in range(max(down, 0), min(len(first), len(second) + down) if left < right else 0):
        total += _dot(first[y, left:right], second[y - down, left - across :])
    return total


@row_kernel
def _overlaps(first: Array, second: Array, down: int, across: int, out: Array) -> None:
    for k in range(len(first)):
        out[k] = _overlap(first[k], second[k], down, across)


@row_kernel
def _add_gram(stacks: Array, corners: Array, factor: float, out: Array) -> None:
    for k in range(len(out)):
        own = corners[:, k * corners.shape[1] // len(out)]
        for i in range(len(stacks)):
            out[k, i, i] += factor * _overlap(stacks[i, k], stacks[i, k], 0, 0)
            # Most patches of a sparse sky are empty.
            for j in range(i if out[k, i, i] else 0):
                down, across = own[j, 0] - own[i, 0], own[j, 1] - own[i, 1]
                out[k, i, j] += factor * _overlap(stacks[i, k], stacks[j, k], down, across)
                out[k, j, i] = out[k, i, j]
