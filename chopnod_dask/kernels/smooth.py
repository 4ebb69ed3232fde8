"""These are small filters whose result at a pixel does not depend on where the image was cut."""

from __future__ import annotations

import numpy as np

from ..core.frame import Array
from .jit import kernel, row_kernel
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
