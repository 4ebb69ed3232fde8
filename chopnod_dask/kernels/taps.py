"""These kernels add up shifted copies of several images, a row at a time.

The images count as zero outside their edges, and where they are NaN. Each loop prefetches the next row, since
the processor does not foresee so many short streams.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..core.beams import Beam
from ..core.frame import Array
from . import forward
from .jit import inlined, kernel, row_kernel
from .vectors import (
    LANES,
    Vector,
    fill,
    load,
    load_within,
    maximum,
    multiply_add,
    prefetch,
    spare_row,
    store,
    store_within,
    where_valid,
    whole_lines,
)


class Taps(NamedTuple):
    """The taps define the sum Σ weight · images[plane, y + dy, x + dx] at each pixel."""

    places: Array
    """Each tap has a row with its plane, dy and dx."""
    weights: Array

    @classmethod
    def of(cls, planes: Sequence[tuple[float, Sequence[Beam]]], dtype: str) -> Taps:
        """Return the taps that add each plane under its bilinear beams, times its factor."""
        weights = {
            (plane, *offset): factor * weight
            for plane, (factor, beams) in enumerate(planes)
            for offset, weight in forward.taps(beams).items()
        }
        return cls(np.array(list(weights), np.int64), np.array(list(weights.values()), dtype))


class Reader(NamedTuple):
    """A reader holds the images and taps, with the buffers that `read_row` needs."""

    images: Array
    pixels: Array
    """These are the images as one long row."""
    taps: Taps
    starts: Array
    """For the current row, each tap's first pixel is at this place in `pixels`."""
    weights: Array
    """These are the weights for the current row, with 0 for a tap above or below the images."""
    edge: Array
    """This holds a vector of zeros, and then the first vector of a row."""


@kernel
def add_taps(top: int, bottom: int, base: Array, images: Array, taps: Taps, out: Array) -> None:
    """Put `base` plus the sum of the taps into these rows of `out`."""
    reader, row = open_reader(images, taps), spare_row(out)
    for y in range(top, bottom):
        read_row(reader, y, row)
        own, target = base[y], out[y]
        for x in range(0, target.size, LANES):
            prefetch(own, x + own.size)
            prefetch(target, x + own.size)
            store_within(target, x, load_within(own, x) + load(row, x))


@kernel
def add_taps_and_project(
    top: int, bottom: int, base: Array, images: Array, taps: Taps, empty: float, out: Array
) -> None:
    """Do as `add_taps`, but put 0 for a negative result, and `empty` where the first image is NaN."""
    reader, row = open_reader(images, taps), spare_row(out)
    zero, missing = fill(out.dtype.type(0)), fill(out.dtype.type(empty))
    for y in range(top, bottom):
        read_row(reader, y, row)
        own, known, target = base[y], images[0, y], out[y]
        for x in range(0, target.size, LANES):
            value = maximum(load_within(own, x) + load(row, x), zero)
            prefetch(own, x + own.size)
            prefetch(target, x + own.size)
            store_within(target, x, where_valid(load_within(known, x), value, missing))


@kernel
def open_reader(images: Array, taps: Taps) -> Reader:
    """Return a reader for C-contiguous images in the shape (planes, rows, columns)."""
    count = len(taps.weights)
    starts, weights = np.empty(count, np.int64), np.empty(count, images.dtype)
    return Reader(images, images.reshape(-1), taps, starts, weights, np.zeros(2 * LANES, images.dtype))


@row_kernel
def read_row(reader: Reader, y: int, out: Array) -> None:
    """Put row y of the sum of the taps into `out`, which must have room for whole vectors."""
    _, height, width = reader.images.shape
    pixels, starts, weights, places = reader.pixels, reader.starts, reader.weights, reader.taps.places
    first, last = 0, width - LANES
    for tap in range(len(places)):
        row, dx = y + places[tap, 1], places[tap, 2]
        starts[tap] = (places[tap, 0] * height + min(max(row, 0), height - 1)) * width + dx
        weights[tap] = reader.taps.weights[tap] if 0 <= row < height else 0
        first, last = max(first, -dx), min(last, width - LANES - dx)
    zero = fill(out.dtype.type(0))
    first = min(whole_lines(first), whole_lines(width))
    # Between these columns no tap leaves its row, and two vectors at a time share the work of finding them.
    end = first + max(last + LANES - first, 0) // (2 * LANES) * (2 * LANES)
    for x in range(first, end, 2 * LANES):
        left = right = zero
        for tap in range(np.uint64(0), np.uint64(len(starts))):
            at, weight = starts[tap] + x, fill(weights[tap])
            prefetch(pixels, at + width)
            prefetch(pixels, at + width + LANES)
            left = _add_valid(left, weight, load(pixels, at))
            right = _add_valid(right, weight, load(pixels, at + LANES))
        store(out, x, left)
        store(out, x + LANES, right)
    for start, stop in (0, first), (end, width):
        for x in range(start, stop, LANES):
            total = zero
            for tap in range(len(starts)):
                dx = places[tap, 2]
                source = pixels[starts[tap] - dx : starts[tap] - dx + width]
                total = _add_valid(total, fill(weights[tap]), _near_edge(source, x + dx, reader.edge))
            store(out, x, total)


@inlined
def _add_valid(total: Vector, weight: Vector, value: Vector) -> Vector:
    return where_valid(value, multiply_add(weight, value, total), total)


@inlined
def _near_edge(row: Array, x: int, edge: Array) -> Vector:
    """Return the vector at any x, with 0 or NaN in the lanes outside the row."""
    if x >= 0:
        return load_within(row, x)
    store(edge, LANES, load_within(row, 0))
    return load(edge, max(LANES + x, 0))
