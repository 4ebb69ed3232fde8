"""These kernels apply the undecimated piecewise-linear framelet transform W in two dimensions.

Its filters are (1, 2, 1)/4, √2(1, 0, −1)/4 and (−1, 2, −1)/4 along each axis, with taps 2ˡ pixels apart at
level l. They form a tight frame, WᵀW = I, so soft thresholding takes Wᵀclip(Wv) away from an image v.

Rows stream through ring buffers, so no band leaves the processor's cache. Along a row, a filter writes its
result at its last tap, which moves the row to the right by the gap between the taps.
"""

from __future__ import annotations

import math
from typing import Any

from ..core.frame import Array
from .jit import inlined, kernel, row_kernel
from .taps import Taps, open_reader, read_row
from .vectors import (
    LANES,
    Vector,
    aligned_rows,
    fill,
    load,
    maximum,
    minimum,
    multiply_add,
    shuffler,
    store,
    store_within,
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
