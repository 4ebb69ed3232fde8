"""Whether a frame holds any data."""

from __future__ import annotations

import numpy as np

from ..core.box import Box
from ..core.frame import Pixels, read_box
from .sample import strips
from .throws.comparison import oriented

__all__ = ["has_data", "oriented"]


def has_data(pixels: Pixels) -> bool:
    """Whether any pixel is finite. Only a frame that has none is read to its end."""
    extent = Box.of(pixels.shape)
    rows, columns = extent.shape
    boxes = [Box(rows // 2, rows // 2 + 1, 0, columns), *strips(extent)]
    return any(np.isfinite(read_box(pixels, extent, box, np.float64)).any() for box in boxes)
