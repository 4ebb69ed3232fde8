"""These kernels apply the undecimated piecewise-linear framelet transform W in two dimensions.

Its filters are (1, 2, 1)/4, √2(1, 0, −1)/4 and (−1, 2, −1)/4 along each axis, with taps 2ˡ pixels apart at
level l. They form a tight frame, WᵀW = I, so soft thresholding takes Wᵀclip(Wv) away from an image v.
"""

from __future__ import annotations

import numpy as np

from ..core.frame import Array
from .jit import inlined, kernel

LEVELS = 3
REACH = 2 * (2**LEVELS - 1)
_FILTERS = np.array([[1, 2, 1], [np.sqrt(2), 0, -np.sqrt(2)], [-1, 2, -1]]) / 4


def noise_part(image: Array, threshold: float) -> Array:
    """Return what soft thresholding removes, with a threshold that halves at each level. Edges reflect."""
    bands = [np.pad(image, REACH, "symmetric")]
    for level in range(LEVELS - 1):
        bands.append(_smooth(bands[-1], 2**level))
    filters = _FILTERS.astype(image.dtype)
    part = np.zeros_like(bands[0])
    for level in reversed(range(LEVELS)):
        part = _clip_details(bands[level], part, filters, 2**level, image.dtype.type(threshold / 2**level))
    return part[REACH:-REACH, REACH:-REACH]


def smooth(image: Array, levels: int) -> Array:
    """Return the low-pass band after this many levels. It reaches 2^levels − 1 pixels."""
    reach = 2**levels - 1
    band = np.pad(image, reach, "symmetric")
    for level in range(levels):
        band = _smooth(band, 2**level)
    return band[reach:-reach, reach:-reach]


def _smooth(image: Array, gap: int) -> Array:
    low = np.zeros_like(image)
    rows = (image[: -2 * gap] + image[2 * gap :]) + 2 * image[gap:-gap]
    low[gap:-gap, gap:-gap] = ((rows[:, : -2 * gap] + rows[:, 2 * gap :]) + 2 * rows[:, gap:-gap]) / 16
    return low


@inlined
def _three_taps(a: Array, b: Array, c: Array, taps: Array, out: Array) -> None:
    first, second, third = taps[0], taps[1], taps[2]
    for x in range(out.size):
        out[x] = first * a[x] + second * b[x] + third * c[x]


@inlined
def _spread(row: Array, weight: float, out: Array) -> None:
    for x in range(row.size):
        out[x] += weight * row[x]


@kernel
def _clip_details(image: Array, coarse: Array, filters: Array, gap: int, limit: float) -> Array:
    """Apply one level of Wᵀ to the image's eight clipped detail bands, and to `coarse` as the ninth."""
    height, width = image.shape
    part = np.zeros_like(image)
    down, back = np.empty(width, image.dtype), np.empty(width, image.dtype)
    detail = np.empty(width - 2 * gap, image.dtype)
    for y in range(gap, height - gap):
        for i in range(3):
            _three_taps(image[y - gap], image[y], image[y + gap], filters[i], down)
            back[:] = 0
            for j in range(3):
                if i or j:
                    _three_taps(down, down[gap:], down[2 * gap :], filters[j], detail)
                    for x in range(detail.size):
                        detail[x] = min(max(detail[x], -limit), limit)
                band = detail if i or j else coarse[y, gap : width - gap]
                for tap in range(3):
                    _spread(band, filters[j, tap], back[tap * gap :])
            for tap in range(3):
                _spread(back, filters[i, tap], part[y + (tap - 1) * gap])
    return part
