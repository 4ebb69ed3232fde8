"""These kernels apply the framelet method's filters: sums of shifted images, and the transform W.

In the sums, the images count as zero outside their edges and where they are NaN. Each loop prefetches the
next row, since the processor does not foresee so many short streams.

W is the undecimated piecewise-linear framelet transform in two dimensions. Its filters are (1, 2, 1)/4,
√2(1, 0, −1)/4 and (−1, 2, −1)/4 along each axis, with taps 2ˡ pixels apart at level l. They form a tight
frame, WᵀW = I, so soft thresholding takes Wᵀclip(Wv) away from an image v.

Rows stream through ring buffers, so no band leaves the processor's cache. Along a row, a filter writes its
result at its last tap, which moves the row to the right by the gap between the taps.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..core.beams import Beam
from ..core.frame import Array
from . import forward
from .jit import inlined, kernel, row_kernel
from .vectors import (
    LANES,
    Vector,
    aligned_rows,
    fill,
    load,
    load_within,
    maximum,
    minimum,
    multiply_add,
    prefetch,
    shuffler,
    spare_row,
    store,
    store_within,
    where_valid,
    whole_lines,
)

LEVELS = 3
REACH = 2 * (2**LEVELS - 1)

Triple = tuple[Any, Any, Any]
"""These are three vectors, whose arithmetic only Numba knows."""

_by_1, _by_2, _by_4, _by_8 = (shuffler(range(LANES - gap, 2 * LANES - gap)) for gap in (1, 2, 4, 8))


@kernel
def noise_part(top: int, bottom: int, images: Array, taps: Taps, threshold: float, out: Array) -> None:
    """Put into these rows of `out` what soft thresholding removes from the sum of the taps.

    The threshold halves at each level. The transform reflects at the image's edges.
    """
    height, width = out.shape
    buffer = aligned_rows(54, (whole_lines(width) + 3 * LANES) | LANES, out)
    # Each ring holds a level's low-pass band, or its part of the result, for as long as that is needed.
    bands = buffer[:15], buffer[15:28], buffer[28:37]
    parts = buffer[37:40], buffer[40:45], buffer[45:]
    reader = open_reader(images, taps)
    for y in range(top - REACH, bottom + REACH):
        row, place = bands[0][y % len(bands[0])], y % (2 * height)
        read_row(reader, min(place, 2 * height - 1 - place), row[LANES:])
        for n in range(REACH):
            # In an image that is narrower than the reach, a pixel is the reflection of a reflection.
            row[LANES - 1 - n], row[LANES + width + n] = row[LANES + n], row[LANES + width - 1 - n]
        _advance(bands, parts, y, top, threshold)
        if y - REACH >= top:
            row, factor = parts[0][(y - REACH) % len(parts[0])], fill(out.dtype.type(1 / 256))
            target = out[y - REACH]
            for x in range(0, width, LANES):
                store_within(target, x, factor * load(row, x + LANES + 2))


@row_kernel
def _advance(bands: tuple[Array, ...], parts: tuple[Array, ...], y: int, top: int, threshold: float) -> None:
    """Given row y of the image, finish row y − REACH of the finest part, which is wanted from `top` on."""
    _smooth(bands[0], y - 1, 1, bands[1][(y - 1) % len(bands[1])])
    _smooth(bands[1], y - 3, 2, bands[2][(y - 3) % len(bands[2])])
    # Each level joins in at the first row that reaches `top`.
    if y >= top:
        _clip_details(bands[2], None, y - 7, 4, threshold / 4, parts[2])
    # A coarser part has moved further to the right than the details that it joins.
    if y >= top + 8:
        _clip_details(bands[1], parts[2][(y - 11) % len(parts[2]), 8:], y - 11, 2, threshold / 2, parts[1])
    if y >= top + 12:
        _clip_details(bands[0], parts[1][(y - 13) % len(parts[1]), 4:], y - 13, 1, threshold, parts[0])


@inlined
def _moved(previous: Vector, current: Vector, gap: int) -> Vector:
    """Return the vector that starts `gap` pixels before the current one. The choice is made in compiling."""
    if gap <= 2:
        return _by_1(previous, current) if gap == 1 else _by_2(previous, current)
    return _by_4(previous, current) if gap == 4 else _by_8(previous, current)


@inlined
def _analysed(a: Any, b: Any, c: Any, two: float) -> Triple:
    """Return three taps under the filters (1, 2, 1), (1, 0, −1) and (1, −2, 1)."""
    outer = a + c
    return multiply_add(fill(two), b, outer), a - c, multiply_add(fill(-two), b, outer)


@inlined
def _synthesised(low: Any, middle: Any, high: Any, two: float) -> Triple:
    """Return the taps from which `_analysed` would make these bands, times 16, 8 and 16."""
    even = low + high
    return multiply_add(fill(two), middle, even), low - high, multiply_add(fill(-two), middle, even)


@inlined
def _clipped(value: Vector, limit: float) -> Vector:
    return minimum(maximum(value, fill(-limit)), fill(limit))


@inlined
def _smooth(band: Array, y: int, gap: int, out: Array) -> None:
    """Put row y of the next level's low-pass band into `out`."""
    real = out.dtype.type
    top, middle, bottom = band[(y - gap) % len(band)], band[y % len(band)], band[(y + gap) % len(band)]
    previous = fill(real(0))
    for x in range(0, out.size - LANES, LANES):
        low = _analysed(load(top, x), load(middle, x), load(bottom, x), real(2))[0]
        both = _analysed(_moved(previous, low, 2 * gap), _moved(previous, low, gap), low, real(2))[0]
        store(out, x, fill(real(1 / 16)) * both)
        previous = low


@inlined
def _clip_across(
    value: Vector, coarse: Vector | None, last: Triple, gap: int, limits: tuple[float, float], two: float
) -> tuple[Vector, Triple]:
    """Split a vector into three bands along its row, clip them, and join them again.

    Any `coarse` replaces the low-pass band. The second result is `last` for the next vector.
    """
    low, middle, high = _analysed(_moved(last[0], value, 2 * gap), _moved(last[0], value, gap), value, two)
    low = _clipped(low, limits[0]) if coarse is None else coarse
    left, centre, right = _synthesised(low, _clipped(middle, limits[1]), _clipped(high, limits[0]), two)
    rest = multiply_add(fill(two), centre, _moved(last[1], right, gap))
    return left + _moved(last[2], rest, gap), (value, right, rest)


@inlined
def _clip_details(band: Array, coarse: Array | None, y: int, gap: int, threshold: float, part: Array) -> None:
    """Add to `part` 256 times one level of Wᵀ, applied to the eight clipped details at row y of a band.

    Any `coarse` row of the next level's part is the ninth band. Row y − gap of `part` is then complete.
    """
    real = part.dtype.type
    two, zero = real(2), fill(real(0))
    # The filters lack their factors, so a detail's limit depends on how many of its two are (1, 0, −1).
    mixed = real(8 * math.sqrt(2) * threshold)
    even, odd = (real(16 * threshold), mixed), (mixed, real(8 * threshold))
    top, middle, bottom = band[(y - gap) % len(band)], band[y % len(band)], band[(y + gap) % len(band)]
    first, second, third = part[(y - gap) % len(part)], part[y % len(part)], part[(y + gap) % len(part)]
    last_low = last_mid = last_high = zero, zero, zero
    for x in range(0, top.size - LANES, LANES):
        low, mid, high = _analysed(load(top, x), load(middle, x), load(bottom, x), two)
        wide = zero if coarse is None else fill(real(1 / 16)) * load(coarse, x)
        low_part, last_low = _clip_across(low, wide, last_low, gap, even, two)
        mid_part, last_mid = _clip_across(mid, None, last_mid, gap, odd, two)
        high_part, last_high = _clip_across(high, None, last_high, gap, even, two)
        above, centre, below = _synthesised(low_part, mid_part, high_part, two)
        store(first, x, load(first, x) + above)
        store(second, x, multiply_add(fill(two), centre, load(second, x)))
        store(third, x, below)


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
