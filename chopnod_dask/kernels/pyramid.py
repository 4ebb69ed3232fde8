"""These kernels step between the levels of an image pyramid, each with half the last one's pixels a side.

`expand` interpolates bilinearly between pixel centres and repeats the edge, so it keeps a constant.
`reduce` is its transpose, so it keeps the sum. One pixel, expanded j times, is nearly a quadratic
B-spline with a standard deviation of 2ʲ⁻¹ pixels.

Levels too small for threads to share take one call. Each call lets go of the GIL, and to get that back from
another field's thread can take longer than a small level does.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..core.frame import Array
from .jit import inlined, kernel
from .team import is_shared, share_rows
from .vectors import (
    LANES,
    aligned_rows,
    fill,
    load,
    load_within,
    minimum,
    multiply_add,
    shuffler,
    spare_row,
    store,
    store_within,
    where_valid,
    whole_lines,
)

_nearest = shuffler([lane // 2 + 1 for lane in range(LANES)])
_next_nearest = shuffler([lane // 2 + 2 * (lane % 2) for lane in range(LANES)])
_even, _odd = (shuffler(range(first, 2 * LANES, 2)) for first in (0, 1))


def expand(coarse: Array) -> Array:
    """Return the image interpolated to twice as many pixels a side."""
    fine = np.empty((2 * coarse.shape[0], 2 * coarse.shape[1]), coarse.dtype)
    share_rows(_expand, fine.shape, np.ascontiguousarray(coarse), fine)
    return fine


def reduce(fine: Array) -> Array:
    """Return the image with half as many pixels a side, and the same sum."""
    coarse = np.empty((fine.shape[0] // 2, fine.shape[1] // 2), fine.dtype)
    share_rows(_reduce, fine.shape, np.ascontiguousarray(fine), coarse)
    return coarse


def reduced_squares(fine: Array, ceiling: float = np.inf) -> Array:
    """Return the mean of min(fine, ceiling)² under each pixel of the next level. NaN counts as 0."""
    coarse = np.empty((fine.shape[0] // 2, fine.shape[1] // 2), fine.dtype)
    share_rows(_reduce_squares, fine.shape, np.ascontiguousarray(fine), float(ceiling), coarse)
    return coarse


def add_expanded(fine: Array, coarse: Array, factor: Array | None = None, base: Array | None = None) -> Array:
    """Return fine · factor + expand(coarse). If there is a `base`, add the result to it in place."""
    out = np.empty(fine.shape, fine.dtype) if base is None else base
    share_rows(
        add_expanded_rows, fine.shape, np.ascontiguousarray(fine), factor, coarse, base is not None, out
    )
    return out


def synthesise(levels: Sequence[Array]) -> Array:
    """Return the sum of all levels, finest first, each expanded to the size of the first."""
    # A kernel is compiled for each length of a tuple, so only that of most calls has one.
    if len(levels) == 5 and not is_shared(levels[0].shape):
        return _synthesise(tuple(levels))
    return levels[0] if len(levels) == 1 else add_expanded(levels[0], synthesise(levels[1:]))


@kernel
def _synthesise(levels: tuple[Array, ...]) -> Array:
    image = levels[-1]
    for number in range(len(levels) - 2, -1, -1):
        coarse, image = image, np.empty_like(levels[number])
        add_expanded_rows(0, len(image), levels[number], None, coarse, False, image)
    return image


def analyse(image: Array, count: int) -> list[Array]:
    """Return the image and its reductions, `count` in all. This is the transpose of `synthesise`."""
    if count > 1 and is_shared(image.shape):
        return [image, *analyse(reduce(image), count - 1)]
    return reductions(np.ascontiguousarray(image), count)


@kernel
def reductions(image: Array, count: int) -> list[Array]:
    """Do what `analyse` does, on one thread."""
    levels = [image]
    while len(levels) < count:
        fine = levels[-1]
        levels.append(np.empty((fine.shape[0] // 2, fine.shape[1] // 2), fine.dtype))
        _reduce(0, len(fine), fine, levels[-1])
    return levels


@kernel
def expansion(image: Array, times: int) -> Array:
    """Apply `expand` this many times, on one thread."""
    for _ in range(times):
        coarse, image = image, np.empty((2 * image.shape[0], 2 * image.shape[1]), image.dtype)
        _expand(0, len(image), coarse, image)
    return image


def resample(image: Array, level: int, to: int) -> Array:
    """Return a map on one level, interpolated or averaged to another."""
    if to > level:
        return analyse(image, to - level + 1)[-1] * 0.25 ** (to - level)
    if to < level and is_shared((len(image) << level - to, image.shape[1] << level - to)):
        return expand(resample(image, level, to + 1))
    return expansion(np.ascontiguousarray(image), level - to) if to < level else image


@inlined
def expand_down(coarse: Array, y: int, left: int, right: int, spare: Array) -> None:
    """Prepare `spare` for `expanded`, for row y of the expanded image between two even columns."""
    height, width = coarse.shape
    near, far = coarse[y // 2], coarse[min(max(y // 2 + 2 * (y % 2) - 1, 0), height - 1)]
    first, last = max(left // 2 - 1, 0), min(right // 2 + 1, width)
    near, far, start = near[first:last], far[first:last], first - left // 2 + 1
    three, sixteenth = fill(spare.dtype.type(3)), fill(spare.dtype.type(1 / 16))
    for x in range(0, near.size, LANES):
        store(spare, start + x, sixteenth * multiply_add(three, load_within(near, x), load_within(far, x)))
    spare[0], spare[start + near.size] = spare[start], spare[start + near.size - 1]


@inlined
def expanded(spare: Array, x: int) -> Any:
    """Return the vector at x of the row that `expand_down` has prepared in `spare`."""
    near = load(spare, x >> 1)
    return multiply_add(fill(spare.dtype.type(3)), _nearest(near, near), _next_nearest(near, near))


@inlined
def reduce_row(fine: Array, height: int, y: int, spare: Array, out: Array) -> None:
    """Write row y of the reduced image. `fine` may be a ring buffer that holds only the rows around it."""
    count, width = len(fine), 2 * out.size
    a, b = fine[max(2 * y - 1, 0) % count], fine[2 * y % count]
    c, d = fine[(2 * y + 1) % count], fine[min(2 * y + 2, height - 1) % count]
    three, sixteenth = fill(out.dtype.type(3)), fill(out.dtype.type(1 / 16))
    for x in range(0, width, LANES):
        inner, outer = load_within(b, x) + load_within(c, x), load_within(a, x) + load_within(d, x)
        store(spare, LANES + x, sixteenth * multiply_add(three, inner, outer))
    spare[LANES - 1], spare[LANES + width] = spare[LANES], spare[LANES + width - 1]
    for x in range(0, out.size, LANES):
        p, q = load(spare, 2 * x + LANES - 1), load(spare, 2 * x + 2 * LANES - 1)
        r, s = load(spare, 2 * x + LANES + 1), load(spare, 2 * x + 2 * LANES + 1)
        store_within(out, x, multiply_add(three, _odd(p, q) + _even(r, s), _even(p, q) + _odd(r, s)))


@kernel
def _reduce(top: int, bottom: int, fine: Array, coarse: Array) -> None:
    spare = spare_row(fine)
    for y in range(top // 2, bottom // 2):
        reduce_row(fine, len(fine), y, spare, coarse[y])


@kernel
def _reduce_squares(top: int, bottom: int, fine: Array, ceiling: float, coarse: Array) -> None:
    height, width = fine.shape
    number = fine.dtype.type
    spare = spare_row(fine)
    recent = aligned_rows(4, whole_lines(width), fine)
    zero, half, most = fill(number(0)), fill(number(0.5)), fill(number(ceiling))
    for y in range(max(top - 1, 0), min(bottom + 1, height)):
        for x in range(0, width, LANES):
            value = load_within(fine[y], x)
            value = where_valid(value, half * minimum(value, most), zero)
            store(recent[y % 4], x, value * value)
        if y > top and (y % 2 == 0 or y == height - 1):
            reduce_row(recent, height, (y - 1) // 2, spare, coarse[(y - 1) // 2])


@kernel
def _expand(top: int, bottom: int, coarse: Array, fine: Array) -> None:
    spare, width = spare_row(coarse), fine.shape[1]
    for y in range(top, bottom):
        expand_down(coarse, y, 0, width, spare)
        for x in range(0, width, LANES):
            store_within(fine[y], x, expanded(spare, x))


@kernel
def add_expanded_rows(
    top: int, bottom: int, fine: Array, factor: Array | None, coarse: Array, keep: bool, out: Array
) -> None:
    spare, width = spare_row(coarse), fine.shape[1]
    for y in range(top, bottom):
        expand_down(coarse, y, 0, width, spare)
        for x in range(0, width, LANES):
            own = load_within(fine[y], x)
            if factor is not None:
                own = own * load_within(factor[y], x)
            own = own + expanded(spare, x)
            store_within(out[y], x, load_within(out[y], x) + own if keep else own)
