"""The chop-nod operator as a sum of separable filters, one for each beam, and its transpose.

Nothing here checks bounds: a caller passes only data pixels whose beams all fall inside the sky.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..core.box import Corners
from ..core.frame import Array
from .jit import reduction, row_kernel

TAPS = 8
"""Pixels along each axis from which a beam is interpolated."""


class Filters(NamedTuple):
    """(A u)[y, x] = Σ taps[b, 0, i] · taps[b, 1, j] · u[y + corners[b, 0] + i, x + corners[b, 1] + j]."""

    corners: Array
    """(beams, 2): the row and column of each beam's first tap."""
    taps: Array
    """(beams, 2, TAPS)."""
    sizes: Array
    """(beams,): TAPS, or 1 for an exact copy at a whole offset."""


@row_kernel
def _add_filtered(image: Array, y: int, x: int, taps: Array, size: int, spare: Array, out: Array) -> None:
    """Add one row of a filtered image to `out`, whose first pixel has its first tap on (y, x)."""
    width = out.size
    if size == 1:
        row, weight = image[y, x : x + width], taps[0, 0] * taps[1, 0]
        for i in range(width):
            out[i] += weight * row[i]
        return
    end = x + width + TAPS - 1
    a, b, c, d = image[y, x:end], image[y + 1, x:end], image[y + 2, x:end], image[y + 3, x:end]
    e, f, g, h = image[y + 4, x:end], image[y + 5, x:end], image[y + 6, x:end], image[y + 7, x:end]
    t0, t1, t2, t3 = taps[0, 0], taps[0, 1], taps[0, 2], taps[0, 3]
    t4, t5, t6, t7 = taps[0, 4], taps[0, 5], taps[0, 6], taps[0, 7]
    for i in range(width + TAPS - 1):
        first = (t0 * a[i] + t1 * b[i]) + (t2 * c[i] + t3 * d[i])
        spare[i] = first + ((t4 * e[i] + t5 * f[i]) + (t6 * g[i] + t7 * h[i]))
    t0, t1, t2, t3 = taps[1, 0], taps[1, 1], taps[1, 2], taps[1, 3]
    t4, t5, t6, t7 = taps[1, 4], taps[1, 5], taps[1, 6], taps[1, 7]
    for i in range(width):
        first = (t0 * spare[i] + t1 * spare[i + 1]) + (t2 * spare[i + 2] + t3 * spare[i + 3])
        second = (t4 * spare[i + 4] + t5 * spare[i + 5]) + (t6 * spare[i + 6] + t7 * spare[i + 7])
        out[i] += first + second


@row_kernel
def _predict_row(sky: Array, filters: Filters, y: int, x: int, spare: Array, out: Array) -> None:
    for i in range(out.size):
        out[i] = 0
    for b in range(len(filters.sizes)):
        top, left = y + filters.corners[b, 0], x + filters.corners[b, 1]
        _add_filtered(sky, top, left, filters.taps[b], filters.sizes[b], spare, out)


@reduction
def _misfit(model: Array, data: Array) -> float:
    total = 0.0
    for i in range(data.size):
        difference = np.float64(model[i] - data[i])
        total += difference * difference if difference == difference else 0.0
    return total


@row_kernel
def predict(
    sky: Array, filters: Filters, box: Corners, corner: tuple[int, int], spare: Array, out: Array
) -> None:
    """Put A u over `box` into `out`, which starts at `corner`."""
    top, bottom, left, right = box
    for y in range(top, bottom):
        _predict_row(sky, filters, y, left, spare, out[y - corner[0], left - corner[1] : right - corner[1]])


@row_kernel
def weigh_residual(
    sky: Array,
    planes: Array,
    corner: tuple[int, int],
    box: Corners,
    core: Corners,
    filters: Filters,
    rows: Array,
    out: Array,
) -> float:
    """Put m (A u − f) over `box` into `out`, and return Σ (A u − f)² over `core`.

    `planes` holds f and its weights m; they and `out` start at `corner`. `rows` is room for two rows.
    """
    top, bottom, left, right = box
    start, end = left - corner[1], right - corner[1]
    first, last = max(core[2], left) - left, min(core[3], right) - left
    model, zero, misfit = rows[0, : right - left], sky.dtype.type(0), 0.0
    for y in range(top, bottom):
        data, weights = planes[0, y - corner[0], start:end], planes[1, y - corner[0], start:end]
        _predict_row(sky, filters, y, left, rows[1], model)
        target = out[y - corner[0], start:end]
        for i in range(model.size):
            value = (model[i] - data[i]) * weights[i]
            target[i] = value if value == value else zero
        if core[0] <= y < core[1] and first < last:
            misfit += _misfit(model[first:last], data[first:last])
    return misfit


@row_kernel
def add_adjoint(
    image: Array, corner: tuple[int, int], box: Corners, mirrored: Filters, rows: Array, total: Array
) -> None:
    """Add Aᵀv to `total`, for v over `box`. A's taps come reversed.

    `image` holds v from `corner` on, with at least TAPS pixels around the box, which should be zero.
    """
    top, bottom, left, right = box
    corners, sizes = mirrored.corners, mirrored.sizes
    up = down = before = after = 0
    for b in range(len(sizes)):
        up, down = min(up, corners[b, 0]), max(down, corners[b, 0] + sizes[b] - 1)
        before, after = min(before, corners[b, 1]), max(after, corners[b, 1] + sizes[b] - 1)
    # The beams are summed first, so that adding frames here or in separate tasks rounds alike.
    row = rows[0, : right + after - left - before]
    for y in range(top + up, bottom + down):
        for i in range(row.size):
            row[i] = 0
        for b in range(len(sizes)):
            extra, source = sizes[b] - 1, y - corners[b, 0] - top
            if 0 <= source < bottom - top + extra:
                start = corners[b, 1] - before
                part = row[start : start + right - left + extra]
                first_row, first_column = source + top - extra - corner[0], left - extra - corner[1]
                _add_filtered(image, first_row, first_column, mirrored.taps[b], sizes[b], rows[1], part)
        target = total[y, left + before : right + after]
        for i in range(row.size):
            target[i] += row[i]
