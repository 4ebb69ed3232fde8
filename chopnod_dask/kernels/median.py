"""These kernels take medians: over 3×3, 5×5 or 7×7 pixels of an image, and through a stack of images.

Both use sorting networks, which are fixed sequences of min and max that sort many pixels at once without
branches. In a filter, each column of a window is sorted once and shared by all the windows that hold it, and
a second network then merges the sorted columns. Those networks are too long for the loop vectoriser, so they
are emitted as operations on vectors.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils

from ..core.frame import Array
from .jit import emitted, kernel, row_kernel
from .team import share_rows
from .vectors import (
    LANES,
    aligned_rows,
    copy_row,
    extreme,
    fill,
    load,
    maximum,
    minimum,
    prefetch,
    store_within,
    total,
    whole_lines,
)

Exchanges = list[tuple[int, int]]
"""A sorting network is a list of exchanges, each between two numbered wires.

The exchange (a, b) leaves the lesser value on wire a and the greater on wire b.
"""


def _merge(first: Sequence[int], second: Sequence[int], exchanges: Exchanges) -> list[int]:
    """Append Batcher's odd-even merge of two sorted runs of wires, and return the wires in order."""
    if not first or not second:
        return [*first, *second]
    if len(first) == len(second) == 1:
        exchanges.append((first[0], second[0]))
        return [first[0], second[0]]
    even = _merge(first[::2], second[::2], exchanges)
    odd = _merge(first[1::2], second[1::2], exchanges)
    pairs = list(zip(odd, even[1:], strict=False))
    exchanges.extend(pairs)
    return [even[0], *(wire for pair in pairs for wire in pair), *odd[len(pairs) :], *even[len(pairs) + 1 :]]


def _merge_all(runs: Sequence[Sequence[int]], exchanges: Exchanges) -> list[int]:
    if len(runs) == 1:
        return list(runs[0])
    half = len(runs) // 2
    return _merge(_merge_all(runs[:half], exchanges), _merge_all(runs[half:], exchanges), exchanges)


def _sorting(count: int) -> Exchanges:
    """Return exchanges that leave wires 0 to count − 1 in ascending order."""
    exchanges: Exchanges = []
    order = _merge_all([[wire] for wire in range(count)], exchanges)
    # The input is unordered, so the wires may be renamed after their final rank.
    rank = {wire: place for place, wire in enumerate(order)}
    return [(rank[a], rank[b]) for a, b in exchanges]


def _window_median(side: int) -> tuple[Exchanges, int]:
    """Return exchanges for the median of `side` sorted columns, and the wire that ends with it.

    Most of these exchanges have an output that is never used; the compiler drops those.
    """
    exchanges: Exchanges = []
    columns = [range(start, start + side) for start in range(0, side * side, side)]
    return exchanges, _merge_all(columns, exchanges)[side * side // 2]


def median_filter(image: Array, half_width: int) -> Array:
    """Return the median over (2·half_width + 1)² pixels, repeating the edge. The image may hold no NaN."""
    if not half_width:
        return image
    width = image.shape[1]
    if width < LANES:
        return median_filter(np.pad(image, ((0, 0), (0, LANES - width)), "edge"), half_width)[:, :width]
    filtered = np.empty(image.shape, image.dtype)
    # A tuple's length is part of its type, so each size is compiled with its own network.
    share_rows(_filter, image.shape, np.ascontiguousarray(image), (0,) * (2 * half_width + 1), filtered)
    return filtered


@kernel
def _filter(top: int, bottom: int, image: Array, window: tuple[int, ...], filtered: Array) -> None:
    height, width = image.shape
    side = len(window)
    half = side // 2
    rows = np.empty(side, np.int64)
    # The sorted columns start a whole cache line in.
    columns = aligned_rows(side, whole_lines(width) + 3 * LANES, image)
    for y in range(top, bottom):
        for i in range(side):
            rows[i] = min(max(y + i - half, 0), height - 1)
        # The last vector overlaps the one before, so there is no scalar remainder.
        for x in range(0, width, LANES):
            _sort_columns(image, rows, window, min(x, width - LANES), columns)
        for i in range(side):
            for x in range(half):
                columns[i, LANES - 1 - x] = columns[i, LANES]
                columns[i, LANES + width + x] = columns[i, LANES + width - 1]
        for x in range(0, width, LANES):
            prefetch(image[rows[-1]], width + x)
            _merge_columns(columns, window, y, min(x, width - LANES), filtered)


class _Vectors:
    """This class emits loads and stores of LANES neighbouring pixels in a row of a 2-D array."""

    def __init__(self, context: Any, builder: Any, kind: Any, value: Any) -> None:
        self.context, self.builder, self.kind = context, builder, kind
        self.array = context.make_array(kind)(context, builder, value)
        self.vector = ir.VectorType(context.get_data_type(kind.dtype), LANES)

    def load(self, row: Any, x: Any, shift: int = 0) -> Any:
        return self.builder.load(self._pointer(row, x, shift), align=1, typ=self.vector)

    def store(self, value: Any, row: Any, x: Any, shift: int = 0) -> None:
        self.builder.store(value, self._pointer(row, x, shift), align=1)

    def _pointer(self, row: Any, x: Any, shift: int) -> Any:
        index = [x.type(row) if isinstance(row, int) else row, self.builder.add(x, x.type(shift))]
        pixel = cgutils.get_item_pointer(self.context, self.builder, self.kind, self.array, index)
        return self.builder.bitcast(pixel, self.vector.as_pointer())


def _exchange(builder: Any, wires: list[Any], exchanges: Exchanges) -> None:
    for a, b in exchanges:
        first, second = wires[a], wires[b]
        wires[a], wires[b] = extreme(builder, "<", first, second), extreme(builder, ">", first, second)


@emitted
def _sort_columns(typing: Any, image: Any, rows: Any, window: Any, x: Any, columns: Any) -> Any:
    side = len(window)

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        source = _Vectors(context, builder, image, values[0])
        target = _Vectors(context, builder, columns, values[4])
        numbers, left = context.make_array(rows)(context, builder, values[1]).data, values[3]
        wires = [source.load(builder.load(cgutils.gep(builder, numbers, i)), left) for i in range(side)]
        _exchange(builder, wires, _sorting(side))
        for rank, wire in enumerate(wires):
            target.store(wire, rank, left, LANES)

    return types.void(image, rows, window, x, columns), emit


@emitted
def _merge_columns(typing: Any, columns: Any, window: Any, y: Any, x: Any, filtered: Any) -> Any:
    side = len(window)

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        source = _Vectors(context, builder, columns, values[0])
        row, left = values[2:4]
        wires = [
            source.load(rank, left, LANES + shift - side // 2)
            for shift in range(side)
            for rank in range(side)
        ]
        exchanges, middle = _window_median(side)
        _exchange(builder, wires, exchanges)
        _Vectors(context, builder, filtered, values[4]).store(wires[middle], row, left)

    return types.void(columns, window, y, x, filtered), emit


MISSING = np.inf
"""In a stack of images, this value marks a pixel where a frame has no data."""
RULES = {"median": 0, "clipped-mean": 1, "mean": 2}
_MEDIAN, _CLIPPED_MEAN, _MEAN = RULES.values()
# Three standard deviations of a normal distribution, in median absolute deviations.
_CLIP = 3 * 1.4826


class Combiner(NamedTuple):
    """A combiner holds the rule by which rows are combined, and the buffers for doing so."""

    rows: Array
    """There is a row for each image. Combining reorders their values."""
    rule: int
    empty: float
    """This is the result where all images are missing."""
    network: Array
    spare: Array


def make_combiner(count: int, rule: str, empty: float, image: Array) -> Combiner:
    rows = aligned_rows(2 * count + 2, whole_lines(image.shape[1]), image)
    return Combiner(rows[:count], RULES[rule], empty, _sorting_network(count), rows[count:])


def combine(images: Sequence[Array], rule: str) -> Array:
    """Return the median, clipped mean or mean of the images, with 0 where all are missing."""
    stack = np.stack(images)
    combined = np.empty(stack.shape[1:], stack.dtype)
    _combine(stack, make_combiner(len(stack), rule, 0.0, combined), combined)
    return combined


@cache
def _sorting_network(count: int) -> Array:
    return np.array(_sorting(count), np.int64).reshape(-1, 2)


@row_kernel
def _combine(stack: Array, combiner: Combiner, combined: Array) -> None:
    for y in range(len(combined)):
        for k in range(len(stack)):
            copy_row(stack[k, y], combiner.rows[k])
        combine_row(combiner, combined[y])


@row_kernel
def combine_row(combiner: Combiner, out: Array) -> None:
    """Combine the combiner's rows into `out`, by its rule."""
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
    """Take the median of up to five rows, in registers.

    If any value is missing, return False and leave `out` spoilt.
    """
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
