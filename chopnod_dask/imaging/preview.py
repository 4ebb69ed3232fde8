"""Small pictures of images of any size."""

from __future__ import annotations

import math

import numpy as np

from ..core.frame import Array, Pixels
from .binning import binned_finite

_SAMPLE = 2**22
"""The number of pixels, roughly, that are read of a large image."""


def preview(pixels: Pixels, side: int) -> Array:
    """Return the image binned to at most `side` pixels a side.

    Of a large image, only the first rows of each bin are read.
    """
    rows, columns = pixels.shape
    step = math.ceil(max(rows, columns) / side)
    if step == 1:
        return np.array(pixels[:, :], np.float32)
    depth = min(max(_SAMPLE * step // (rows * columns), 1), step)
    if depth == step:
        return binned_finite(pixels[:, :], step, step, np.float32)
    bands = (pixels[top : min(top + depth, rows), 0:columns] for top in range(0, rows, step))
    return np.concatenate([binned_finite(band, depth, step, np.float32) for band in bands])


def levels(image: Array, knee: float | None = None) -> tuple[float, float]:
    """Return where an arcsinh scale should turn from linear to logarithmic, and where it should end.

    A caller that knows the noise may ask for a `knee`. The scale then spans one to four decades above it.
    """
    sizes = np.abs(image[np.isfinite(image)])
    peak = float(sizes.max(initial=0))
    if knee is not None:
        peak = max(peak, 10 * knee)
        return max(knee, peak / 1e4), peak
    if not peak:
        return 1.0, 1.0
    return float(np.clip(3 * np.median(sizes), peak / 1000, peak / 10)), peak
