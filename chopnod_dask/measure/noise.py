"""The noise of a frame, from a bounded sample of its pixels."""

from __future__ import annotations

import numpy as np

from ..core.box import Box
from ..core.frame import Frame


def estimate_noise(frame: Frame) -> float:
    """The typical standard deviation of f, from the median of its finest differences."""
    rows, columns = frame.box.shape
    centre = Box.of((0, 0), (frame.origin[0] + rows // 2, frame.origin[1] + columns // 2))
    image = frame.read(centre.grown((128, 128)))
    detail = np.diff(np.diff(image, axis=0), axis=1)
    detail = detail[np.isfinite(detail)]
    return float(np.median(np.abs(detail)) / (2 * 0.6745)) if detail.size else 0.0
