"""Small pictures of images of any size."""

from __future__ import annotations

import math

import numpy as np

from ..core.frame import Array, Pixels
from .binning import binned_finite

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
        return binned_finite(pixels[:, :], step, step, np.float32)
    bands = (pixels[top : min(top + depth, rows), 0:columns] for top in range(0, rows, step))
    return np.concatenate([binned_finite(band, depth, step, np.float32) for band in bands])


def levels(image: Array) -> tuple[float, float]:
    """Where an arcsinh scale should turn from linear to logarithmic, and where it should end."""
    sizes = np.abs(image[np.isfinite(image)])
    if not sizes.any():
        return 1.0, 1.0
    peak = float(sizes.max())
    return float(np.clip(3 * np.median(sizes), peak / 1000, peak / 10)), peak
