"""The constant that chopping and nodding failed to cancel."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..core.frame import Array
from .sample import cells


class Background(NamedTuple):
    level: float
    certainty: float
    """From 0 to 1. A curved sky also leaves a level, but not the same one all over the frame."""


def measure_background(image: Array) -> Background:
    squares = cells(image, max(min(image.shape) // 4, 8))
    counts = np.isfinite(squares).sum(axis=1)
    if not counts.any():
        return Background(0.0, 0.0)
    squares = squares[counts > counts.max() / 2]
    # Medians are biased among stars, whose negative beams outnumber them, and means by cosmic rays.
    median, mean = _consensus(np.nanmedian(squares, axis=1)), _consensus(np.nanmean(squares, axis=1))
    if median.level * mean.level <= 0:
        return Background(0.0, 0.0)
    return Background(min(median.level, mean.level, key=abs), min(median.certainty, mean.certainty))


def _consensus(levels: Array) -> Background:
    level = float(np.median(levels))
    if len(levels) < 4:
        return Background(level, 0.0)
    spread = 1.4826 * float(np.median(np.abs(levels - level)))
    return Background(level, float(np.clip(abs(level) / spread - 2.5, 0, 1)) if spread else 1.0)
