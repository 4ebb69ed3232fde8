"""Small pictures of images of any size."""

from __future__ import annotations

import math

import numpy as np

from ..core.frame import Array, Pixels

_SAMPLE = 2**22
"""Roughly the most pixels that are read."""


def preview(pixels: Pixels, side: int) -> Array:
    """The image binned to at most `side` pixels a side. Of a large one, only each bin's first rows count."""
    rows, columns = pixels.shape
    step = math.ceil(max(rows, columns) / side)
    if step == 1:
        return np.array(pixels[:, :], np.float32)
    depth = min(max(_SAMPLE * step // (rows * columns), 1), step)
    if depth == step:
        return _binned(pixels[:, :], step, step)
    bands = (pixels[top : min(top + depth, rows), 0:columns] for top in range(0, rows, step))
    return np.concatenate([_binned(band, depth, step) for band in bands])


def _binned(image: Array, height: int, width: int) -> Array:
    """The mean of each bin's finite pixels, or NaN."""
    rows, columns = image.shape
    values = np.full((math.ceil(rows / height), height, columns), np.nan, np.float32)
    values.reshape(-1, columns)[:rows] = image
    values[missing := ~np.isfinite(values)] = 0
    sums = values.sum(axis=1), height - missing.sum(axis=1, dtype=np.float32)
    total, count = (np.add.reduceat(each, np.arange(0, columns, width), axis=1) for each in sums)
    return np.asarray(total / np.where(count, count, np.nan))


def levels(image: Array) -> tuple[float, float]:
    """Where an arcsinh scale should turn from linear to logarithmic, and where it should end."""
    sizes = np.abs(image[np.isfinite(image)])
    if not sizes.any():
        return 1.0, 1.0
    peak = float(sizes.max())
    return float(np.clip(3 * np.median(sizes), peak / 1000, peak / 10)), peak
