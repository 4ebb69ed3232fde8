"""Binning an image, or cutting it into squares."""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import DTypeLike

from ..core.frame import Array


def binned(image: Array, side: int) -> Array:
    """Return the means of squares, along the last two axes. What is left over at the edges is dropped."""
    rows, columns = (length - length % side for length in image.shape[-2:])
    parts = (image[..., y:rows:side, x:columns:side] for y, x in np.ndindex(side, side))
    return np.asarray(sum(parts) / side**2)


def cells(image: Array, side: int) -> Array:
    """Return the image cut into squares, one to a row. What is left over at the edges is dropped."""
    height, width = min(side, image.shape[0]), min(side, image.shape[1])
    if not height * width:
        return np.empty((0, side * side), image.dtype)
    rows, columns = image.shape[0] // height, image.shape[1] // width
    squares = image[: rows * height, : columns * width].reshape(rows, height, columns, width)
    return squares.swapaxes(1, 2).reshape(rows * columns, height * width)


def binned_finite(image: Array, height: int, width: int, dtype: DTypeLike) -> Array:
    """Return the mean of each bin's finite pixels, or NaN. Bins at the far edges may be smaller."""
    rows, columns = image.shape
    values = np.full((math.ceil(rows / height), height, columns), np.nan, dtype)
    values.reshape(-1, columns)[:rows] = image
    missing = ~np.isfinite(values)
    values[missing] = 0
    sums = values.sum(axis=1), height - missing.sum(axis=1, dtype=dtype)
    total, count = (np.add.reduceat(each, np.arange(0, columns, width), axis=1) for each in sums)
    return np.asarray(total / np.where(count, count, np.nan))
