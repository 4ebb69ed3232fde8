"""The three passes over the finest level that make one step of the joint fit.

Each takes a band of rows, and streams it through the cache so that no image is written only to be read back.
The sides of all images are whole vectors.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..core.frame import Array
from .filters import STRIP, Filters, clear, filter_strip, open_stream, ring_row, rows_due
from .jit import kernel, row_kernel
from .pyramid import expand_down, expanded, reduce_row
from .rows import aligned_rows, copy_row, spare_row
from .vectors import (
    LANES,
    fill,
    load,
    load_within,
    maximum,
    multiply_add,
    store,
    store_within,
    total,
    where_valid,
    widened,
)


class Mixture(NamedTuple):
    """The image fine + weights · expand(coarse)."""

    fine: Array
    weights: Array
    coarse: Array


@kernel
def weigh_residual(
    top: int,
    bottom: int,
    sky: tuple[Array, Array],
    filters: Filters,
    data: Array,
    weights: Array,
    corner: tuple[int, int],
    core: tuple[int, int, int, int],
    weighted: Array,
    reduced: Array,
) -> float:
    """Put m (A u − f) into `weighted` and its reduction into `reduced`; return Σ (A u − f)² over `core`.

    u is sky[0] + expand(sky[1]). The data f and their weights m lie at `corner` on the sky.
    `top`, `bottom` and `core` count from there.
    """
    (fine, coarse), (height, width) = sky, weighted.shape
    stream, spare = open_stream(filters, corner[1], width, fine), spare_row(fine)
    recent, misfit = aligned_rows(2 * STRIP, width, fine), 0.0
    # A reduced row needs one more on each side, which another band may own.
    first, last = max(top - 1, 0), min(bottom + 1, height)
    for start in range(first, last, STRIP):
        for y in rows_due(stream, corner[0] + start, corner[0] + first):
            _synthesise_row(fine, coarse, y, stream.left, spare, ring_row(stream, y))
        filter_strip(stream, filters, corner[0] + start, corner[1], width)
        for y in range(start, min(start + STRIP, last)):
            model, row = stream.strip[y - start], recent[y % len(recent)]
            _weigh_row(model, data[y], weights[y], row)
            if top <= y < bottom:
                copy_row(row, weighted[y])
                if core[0] <= y < core[1]:
                    misfit += _squares(model, core[2], core[3])
            if y > top and (y % 2 == 0 or y == height - 1):
                reduce_row(recent, height, (y - 1) // 2, spare, reduced[(y - 1) // 2])
    return misfit


@row_kernel
def _synthesise_row(fine: Array, coarse: Array, y: int, left: int, spare: Array, out: Array) -> None:
    if not 0 <= y < len(fine):
        clear(out)
        return
    expand_down(coarse, y, left, left + out.size, spare)
    for x in range(0, out.size, LANES):
        store(out, x, load(fine[y], left + x) + expanded(spare, x))


@row_kernel
def _weigh_row(model: Array, data: Array, weights: Array, out: Array) -> None:
    """Leaves the residual in `model`, with zero in holes."""
    zero = fill(out.dtype.type(0))
    for x in range(0, out.size, LANES):
        value = load(data, x)
        residual = where_valid(value, load(model, x) - value, zero)
        store(model, x, residual)
        store(out, x, residual * load(weights, x))


@row_kernel
def _squares(row: Array, left: int, right: int) -> float:
    sums = fill(np.float64(0))
    for x in range(left, right, LANES):
        value = widened(load(row, x))
        sums = multiply_add(value, value, sums)
    return total(sums)


@kernel
def add_filtered_mixture(
    top: int,
    bottom: int,
    mixture: Mixture,
    filters: Filters,
    place: tuple[int, int, int],
    origin: tuple[int, int],
    replace: bool,
    out: Array,
) -> None:
    """Add a filtered mixture, which lies at `origin` on `out`, or `replace` what is there.

    `place` holds the row of `out` from which `top` and `bottom` count, the first column and the width.
    """
    (row, column, width), zero = place, fill(out.dtype.type(0))
    first, left = row + top - origin[0], column - origin[1]
    stream, spare = open_stream(filters, left, width, mixture.fine), spare_row(mixture.fine)
    for start in range(first, first + bottom - top, STRIP):
        for y in rows_due(stream, start, first):
            _mix_row(mixture, y, stream.left, spare, ring_row(stream, y))
        filter_strip(stream, filters, start, left, width)
        for k in range(min(STRIP, first + bottom - top - start)):
            target = out[origin[0] + start + k, column : column + width]
            for x in range(0, width, LANES):
                store(target, x, (zero if replace else load(target, x)) + load(stream.strip[k], x))


@row_kernel
def _mix_row(mixture: Mixture, y: int, left: int, spare: Array, out: Array) -> None:
    if not 0 <= y < len(mixture.fine):
        clear(out)
        return
    expand_down(mixture.coarse, y, left, left + out.size, spare)
    fine, weights = mixture.fine[y], mixture.weights[y]
    for x in range(0, out.size, LANES):
        store(out, x, multiply_add(load(weights, left + x), expanded(spare, x), load(fine, left + x)))


@kernel
def descend(
    top: int,
    bottom: int,
    values: Array,
    ahead: Array,
    gradient: Array,
    penalty: Array,
    step: Array,
    momentum: float,
    reduced: Array,
) -> None:
    """One step of FISTA on non-negative `values` and the extrapolated point `ahead`, in place, on any level.

    The gradient at `ahead` is reduced on the way, for the next level.
    """
    zero, carry, spare = fill(values.dtype.type(0)), fill(values.dtype.type(momentum)), spare_row(values)
    for y in range(top, bottom):
        now, then, force, pull, length = values[y], ahead[y], gradient[y], penalty[y], step[y]
        for x in range(0, now.size, LANES):
            change = load_within(length, x) * (load_within(force, x) + load_within(pull, x))
            value = maximum(load_within(then, x) - change, zero)
            store_within(then, x, multiply_add(carry, value - load_within(now, x), value))
            store_within(now, x, value)
        if y % 2:
            reduce_row(gradient, len(gradient), y // 2, spare, reduced[y // 2])
