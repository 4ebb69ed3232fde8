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
    starts, lines = np.arange(0, columns, step), []
    for top in range(0, rows, step):
        band = np.asarray(pixels[top : min(top + depth, rows), 0:columns], np.float32)
        valid = np.isfinite(band)
        total, count = (
            np.add.reduceat(part.sum(axis=0), starts) for part in (np.where(valid, band, 0), valid)
        )
        lines.append(total / np.where(count, count, np.nan))
    return np.array(lines, np.float32)


def levels(image: Array) -> tuple[float, float]:
    """Where an arcsinh scale should turn from linear to logarithmic, and where it should end."""
    sizes = np.abs(image[np.isfinite(image)])
    if not sizes.any():
        return 1.0, 1.0
    peak = float(sizes.max())
    return float(np.clip(3 * np.median(sizes), peak / 1000, peak / 10)), peak
