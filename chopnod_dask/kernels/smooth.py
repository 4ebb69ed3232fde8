"""These kernels are separable filters, whose result at a pixel does not depend on where the image was cut."""

from __future__ import annotations

import numpy as np

from ..core.box import Box
from ..core.frame import Array
from .jit import inlined, kernel, row_kernel
from .team import share_rows


def blur(image: Array, *spacings: int) -> Array:
    """Filter both axes by (1, 2, 1)/4 with taps at each spacing in turn, repeating the edge pixel."""
    for spacing in spacings:
        image = _filtered(image, spacing, False)
    return image


def dilate(image: Array) -> Array:
    """Return the largest of each pixel and its eight neighbours."""
    return _filtered(image, 1, True)


@kernel
def blurred(image: Array) -> Array:
    """Return `blur(image, 1)`, computed on one thread so that other kernels can call it."""
    out = np.empty_like(image)
    _filter(0, len(image), image, 1, False, out)
    return out


def _filtered(image: Array, spacing: int, largest: bool) -> Array:
    out = np.empty(image.shape, image.dtype)
    share_rows(_filter, image.shape, np.ascontiguousarray(image), spacing, largest, out)
    return out


@row_kernel
def _merge(a: Array, b: Array, c: Array, largest: bool, out: Array) -> None:
    quarter = out.dtype.type(0.25)
    if largest:
        for i in range(out.size):
            out[i] = max(a[i], b[i], c[i])
    else:
        for i in range(out.size):
            out[i] = quarter * ((a[i] + c[i]) + (b[i] + b[i]))


@kernel
def _filter(top: int, bottom: int, image: Array, spacing: int, largest: bool, out: Array) -> None:
    height, width = image.shape
    spare = np.empty(width + 2 * spacing, image.dtype)
    middle = spare[spacing : spacing + width]
    for y in range(top, bottom):
        _merge(image[max(y - spacing, 0)], image[y], image[min(y + spacing, height - 1)], largest, middle)
        for i in range(spacing):
            spare[i], spare[spacing + width + i] = middle[0], middle[width - 1]
        _merge(spare[:width], middle, spare[2 * spacing :], largest, out[y])


def correlated(image: Array, down: Array, across: Array, box: Box | None = None) -> Array:
    """Return the image under these taps along each axis, with 0 beyond its edges.

    It is several times faster than SciPy. The tap at half the length, rounded down, lies on the pixel.
    The result covers the image, or any `box`.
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
