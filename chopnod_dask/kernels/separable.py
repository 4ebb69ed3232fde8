"""This kernel applies a separable filter of any length, several times faster than SciPy does."""

from __future__ import annotations

import numpy as np

from ..core.box import Box
from ..core.frame import Array
from .jit import inlined, kernel


def correlated(image: Array, down: Array, across: Array, box: Box | None = None) -> Array:
    """Return the image under these taps along each axis, with 0 beyond its edges.

    The tap at half the length, rounded down, lies on the pixel. The result covers the image, or any `box`.
    """
    box = box or Box.of(image.shape)
    out = np.empty(box.shape, image.dtype)
    down, across = (np.ascontiguousarray(each, image.dtype) for each in (down, across))
    top, left = box.top - len(down) // 2, box.left - len(across) // 2
    _correlate(np.ascontiguousarray(image), down, across, top, left, out)
    return out


@inlined
def _add_scaled(source: Array, factor: float, total: Array) -> None:
    for x in range(total.size):
        total[x] += factor * source[x]


@kernel
def _correlate(image: Array, down: Array, across: Array, top: int, left: int, out: Array) -> None:
    height, width = image.shape
    row = np.zeros(out.shape[1] + across.size - 1, image.dtype)
    first = max(left, 0)
    inside = row[first - left : max(width, first) - left]
    for y in range(len(out)):
        for x in range(inside.size):
            inside[x] = 0
        for tap in range(max(-top - y, 0), min(height - top - y, down.size)):
            _add_scaled(image[top + y + tap, first:], down[tap], inside)
        target = out[y]
        for x in range(target.size):
            target[x] = 0
        for tap in range(across.size):
            _add_scaled(row[tap:], across[tap], target)
