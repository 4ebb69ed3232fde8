"""Steps between the levels of an image pyramid, each of which has half the pixels a side of the last.

`expand` interpolates bilinearly between pixel centres and repeats the edge, so it keeps a constant.
`reduce` is its transpose, so it keeps the sum. One pixel, expanded j times, is nearly a quadratic
B-spline with a standard deviation of 2ʲ⁻¹ pixels.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..core.frame import Array
from .jit import row_kernel


def expand(coarse: Array) -> Array:
    fine = np.empty((2 * coarse.shape[0], 2 * coarse.shape[1]), coarse.dtype)
    _expand(np.ascontiguousarray(coarse), np.empty(coarse.shape[1] + 2, coarse.dtype), fine)
    return fine


def reduce(fine: Array) -> Array:
    coarse = np.empty((fine.shape[0] // 2, fine.shape[1] // 2), fine.dtype)
    _reduce(np.ascontiguousarray(fine), np.empty(fine.shape[1] + 2, fine.dtype), coarse)
    return coarse


def add_expanded(fine: Array, coarse: Array, out: Array, factor: Array | None = None) -> Array:
    """Set `out` to fine · factor + expand(coarse). It may be `fine` itself."""
    _add_expanded(fine, factor, coarse, np.empty((2, fine.shape[1] + 2), fine.dtype), out)
    return out


def mix_expanded(
    image: Array, factor: Array, other: Array, other_factor: Array, out: Array, border: int
) -> None:
    """Put image · expand(factor) + other · expand(other_factor) into `out`, inside a border."""
    _mix_expanded(image, factor, other, other_factor, np.empty((3, image.shape[1]), image.dtype), out, border)


def synthesise(levels: Sequence[Array], out: Array | None = None) -> Array:
    """The sum of all levels, finest first, each expanded to the size of the first."""
    image = levels[-1]
    for level in levels[-2:0:-1]:
        image = add_expanded(level, image, np.empty_like(level))
    return add_expanded(levels[0], image, np.empty_like(levels[0]) if out is None else out)


def analyse(image: Array, count: int) -> list[Array]:
    """The transpose of `synthesise`: the image and its reductions, `count` in all."""
    levels = [image]
    while len(levels) < count:
        levels.append(reduce(levels[-1]))
    return levels


def resample(image: Array, level: int, to: int) -> Array:
    """A map on one level, interpolated or averaged to another."""
    for _ in range(level - to):
        image = expand(image)
    for _ in range(to - level):
        image = reduce(image)
        image *= 0.25
    return image


@row_kernel
def _expand_row(coarse: Array, y: int, spare: Array, out: Array) -> None:
    """Row y of the expanded image. `spare` is room for a coarse row and two pixels."""
    height, width = coarse.shape
    near, far = coarse[y // 2], coarse[min(max(y // 2 + 2 * (y % 2) - 1, 0), height - 1)]
    three, sixteenth = out.dtype.type(3), out.dtype.type(1 / 16)
    for i in range(width):
        spare[i + 1] = sixteenth * (three * near[i] + far[i])
    spare[0], spare[width + 1] = spare[1], spare[width]
    for i in range(width):
        middle = three * spare[i + 1]
        out[2 * i] = middle + spare[i]
        out[2 * i + 1] = middle + spare[i + 2]


@row_kernel
def _reduce(fine: Array, spare: Array, coarse: Array) -> None:
    """`spare` is room for a fine row and two pixels."""
    height, width = fine.shape
    three, sixteenth = fine.dtype.type(3), fine.dtype.type(1 / 16)
    for y in range(len(coarse)):
        a, b = fine[max(2 * y - 1, 0)], fine[2 * y]
        c, d = fine[2 * y + 1], fine[min(2 * y + 2, height - 1)]
        for i in range(width):
            spare[i + 1] = sixteenth * (three * (b[i] + c[i]) + (a[i] + d[i]))
        spare[0], spare[width + 1] = spare[1], spare[width]
        out = coarse[y]
        for i in range(out.size):
            out[i] = three * (spare[2 * i + 1] + spare[2 * i + 2]) + (spare[2 * i] + spare[2 * i + 3])


@row_kernel
def _expand(coarse: Array, spare: Array, fine: Array) -> None:
    for y in range(len(fine)):
        _expand_row(coarse, y, spare, fine[y])


@row_kernel
def _add_expanded(fine: Array, factor: Array | None, coarse: Array, spare: Array, out: Array) -> None:
    wide = spare[1, : fine.shape[1]]
    for y in range(len(fine)):
        _expand_row(coarse, y, spare[0], wide)
        row, target = fine[y], out[y]
        if factor is None:
            for i in range(wide.size):
                wide[i] += row[i]
        else:
            scale = factor[y]
            for i in range(wide.size):
                wide[i] += scale[i] * row[i]
        for i in range(wide.size):
            target[i] = wide[i]


@row_kernel
def _mix_expanded(
    image: Array, factor: Array, other: Array, other_factor: Array, spare: Array, out: Array, border: int
) -> None:
    first, second = spare[1], spare[2]
    for y in range(len(image)):
        _expand_row(factor, y, spare[0], first)
        _expand_row(other_factor, y, spare[0], second)
        a, b, target = image[y], other[y], out[y + border, border : border + first.size]
        for i in range(first.size):
            target[i] = a[i] * first[i] + b[i] * second[i]
