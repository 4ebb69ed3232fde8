"""Combining a stack of images pixel by pixel. A value of +∞ marks a frame without data there."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from ..core.frame import Array
from . import networks
from .jit import row_kernel
from .rows import aligned_rows, copy_row, whole_lines
from .vectors import LANES, fill, load, maximum, minimum, store_within, total

MISSING = np.inf
RULES = {"median": 0, "clipped-mean": 1, "mean": 2}
_MEDIAN, _CLIPPED_MEAN, _MEAN = RULES.values()
# Three standard deviations of a normal distribution, in median absolute deviations.
_CLIP = 3 * 1.4826


class Combiner(NamedTuple):
    """How rows are combined, with the room to do it in."""

    rows: Array
    """A row for each image, which combining reorders."""
    rule: int
    empty: float
    """The result where all are missing."""
    network: Array
    spare: Array


def make_combiner(count: int, rule: str, empty: float, image: Array) -> Combiner:
    rows = aligned_rows(2 * count + 2, whole_lines(image.shape[1]), image)
    return Combiner(rows[:count], RULES[rule], empty, _sorting_network(count), rows[count:])


def combine(images: Sequence[Array], rule: str) -> Array:
    """The median, clipped mean or mean of the images; 0 where all are missing."""
    stack = np.stack(images)
    combined = np.empty(stack.shape[1:], stack.dtype)
    _combine(stack, make_combiner(len(stack), rule, 0.0, combined), combined)
    return combined


@cache
def _sorting_network(count: int) -> Array:
    return np.array(networks.sorting(count), np.int64).reshape(-1, 2)


@row_kernel
def _combine(stack: Array, combiner: Combiner, combined: Array) -> None:
    for y in range(len(combined)):
        for k in range(len(stack)):
            copy_row(stack[k, y], combiner.rows[k])
        combine_row(combiner, combined[y])


@row_kernel
def combine_row(combiner: Combiner, out: Array) -> None:
    rows, rule, empty, network, spare = combiner
    count, width = len(rows), out.size
    if rule == _MEAN:
        _mean(rows, empty, spare[0], out)
        return
    if rule == _MEDIAN and count <= 5 and _median_of_few(rows, out):
        return
    _median(rows, network, empty, out)
    if rule == _CLIPPED_MEAN:
        distances, spread = spare[:count], spare[count]
        for k in range(count):
            for x in range(width):
                distances[k, x] = abs(rows[k, x] - out[x]) if rows[k, x] < MISSING else MISSING
        _median(distances, network, 0.0, spread)
        for k in range(count):
            for x in range(width):
                if abs(rows[k, x] - out[x]) > _CLIP * spread[x]:
                    rows[k, x] = MISSING
        _mean(rows, empty, spare[count + 1], out)


@row_kernel
def _median_of_few(rows: Array, out: Array) -> bool:
    """The usual case, in registers. Returns False, with `out` spoilt, if any value is missing."""
    count, half = len(rows), fill(rows.dtype.type(0.5))
    a, b, c, d, e = rows[0], rows[1 % count], rows[2 % count], rows[3 % count], rows[4 % count]
    highest = half
    for x in range(0, out.size, LANES):
        low, high = minimum(load(a, x), load(b, x)), maximum(load(a, x), load(b, x))
        highest = maximum(highest, high)
        if count > 3:
            lower, upper = minimum(load(c, x), load(d, x)), maximum(load(c, x), load(d, x))
            low, high, highest = maximum(low, lower), minimum(high, upper), maximum(highest, upper)
        # The middle two of an even count are now `low` and `high`, in either order.
        if count % 2:
            odd = load(c if count == 3 else e if count == 5 else a, x)
            middle = maximum(minimum(low, high), minimum(maximum(low, high), odd))
            highest = maximum(highest, odd)
        else:
            middle = half * (low + high)
        store_within(out, x, middle)
    return total(highest) < MISSING


@row_kernel
def _median(rows: Array, network: Array, empty: float, out: Array) -> None:
    count, width = len(rows), out.size
    for exchange in range(len(network)):
        low, high = rows[network[exchange, 0]], rows[network[exchange, 1]]
        for x in range(width):
            a, b = low[x], high[x]
            low[x], high[x] = a if a < b else b, a if a > b else b
    half = rows.dtype.type(0.5)
    low, high, last = rows[(count - 1) // 2], rows[count // 2], rows[count - 1]
    gaps = False
    for x in range(width):
        out[x] = half * (low[x] + high[x])
        gaps |= last[x] == MISSING
    if gaps:
        for x in range(width):
            present = count
            while present and rows[present - 1, x] == MISSING:
                present -= 1
            out[x] = half * (rows[(present - 1) // 2, x] + rows[present // 2, x]) if present else empty


@row_kernel
def _mean(rows: Array, empty: float, present: Array, out: Array) -> None:
    count, width = len(rows), out.size
    zero, one = rows.dtype.type(0), rows.dtype.type(1)
    for x in range(width):
        out[x], present[x] = zero, zero
    for k in range(count):
        row = rows[k]
        for x in range(width):
            out[x] += row[x] if row[x] < MISSING else zero
            present[x] += one if row[x] < MISSING else zero
    for x in range(width):
        out[x] = out[x] / present[x] if present[x] else empty
