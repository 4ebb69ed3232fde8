"""A frame split into octaves of detail, so that sources of any size stand clear of the background."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..core.frame import Array

_SMALLEST = 20
"""A band with fewer pixels a side cannot hold beams that are clear of each other."""


class Band(NamedTuple):
    detail: Array
    """Structure about two pixels wide, fading to 0 where there are no data."""
    seen: Array
    """From 1 where there are data to 0 where there are none."""
    binning: int


def bands(image: Array, *, despike: bool) -> Iterator[Band]:
    """From the finest to the coarsest, each binned twice as much as the last. NaN marks missing data."""
    seen = np.isfinite(image)
    if min(image.shape) < _SMALLEST or not seen.any():
        return
    sample = image[seen]
    level = np.median(sample[:: sample.size // 2048 + 1])
    # Data come in any unit, and are squared in single precision.
    span = max(sample.max() - level, level - sample.min())
    if not 0 < span < np.inf:
        return
    values = np.where(seen, (image - level) / span, 0).astype(np.float32)
    if despike:
        values = _median_of_three(_median_of_three(values).T).T * seen
    weight, binning = seen.astype(np.float32), 1
    while min(values.shape) >= _SMALLEST:
        values, weight = _smooth(values, 1), _smooth(weight, 1)
        background = _smooth(values, 2) / np.maximum(_smooth(weight, 2), 1e-6)
        yield Band(values - weight * background, weight, binning)
        values, weight, binning = values[::2, ::2], weight[::2, ::2], 2 * binning


def _smooth(image: Array, step: int) -> Array:
    """The binomial filter (1, 4, 6, 4, 1)/16 along both axes, with taps `step` apart and 0 outside."""
    rows, columns = image.shape
    padded = np.zeros((rows + 4 * step, columns + 4 * step), np.float32)
    padded[2 * step : -2 * step, 2 * step : -2 * step] = image
    for _ in range(4):
        padded = padded[step:] + padded[:-step]
    for _ in range(4):
        padded = padded[:, step:] + padded[:, :-step]
    return padded / 256


def _median_of_three(image: Array) -> Array:
    """Down each column, which removes hot pixels and bad rows. The first and last rows copy the next."""
    above, here, below = image[:-2], image[1:-1], image[2:]
    middle = np.maximum(np.minimum(above, here), np.minimum(np.maximum(above, here), below))
    return np.concatenate([middle[:1], middle, middle[-1:]])
