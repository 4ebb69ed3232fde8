"""The 3×3, 5×5 and 7×7 median filters.

Each column of a window is sorted once and shared by all the windows that hold it; a second network then
merges the sorted columns. The networks are too long for the loop vectoriser, so they are emitted as
operations on vectors, which LLVM maps to whatever registers the processor has.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils

from ..core.frame import Array
from . import networks
from .jit import emitted, kernel
from .rows import aligned_rows, whole_lines
from .team import share_rows
from .vectors import LANES, extreme, prefetch


def median_filter(image: Array, half_width: int) -> Array:
    """The median over (2·half_width + 1)² pixels, repeating the edge pixel. The image holds no NaN."""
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
    """Emits loads and stores of LANES neighbouring pixels in a row of a 2-D array."""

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


def _exchange(builder: Any, wires: list[Any], exchanges: networks.Exchanges) -> None:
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
        _exchange(builder, wires, networks.sorting(side))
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
        exchanges, middle = networks.window_median(side)
        _exchange(builder, wires, exchanges)
        _Vectors(context, builder, filtered, values[4]).store(wires[middle], row, left)

    return types.void(columns, window, y, x, filtered), emit
