"""Hot pixels and cosmic rays: detail that is too sharp for a telescope, and has no other beams."""

from __future__ import annotations

import itertools

import numpy as np

from ..core.box import Box
from ..core.frame import Array, Frame
from ..kernels.median import median_filter
from ..kernels.smooth import dilate

_SIGNIFICANT = 5.5
_SHARPNESS = 3.0
"""A star 1.5 pixels wide stands 2.5 times as far above its neighbours as they do above the sky."""
_FRINGE = 2.5
"""Standard deviations from which a spike's neighbour counts as part of it."""
_ECHO = 0.15
"""Of the expected height; a fractional throw spreads a beam over four pixels."""


def find_spikes(frame: Frame, box: Box, noise: float) -> tuple[Array, Array]:
    """Which pixels of a box are spikes, and the 3×3 median there. Neither depends on the box."""
    around = box.grown((1, 1))
    image, level = _with_median(frame, around.grown((3, 3)), noise)
    inner = (slice(3, -3),) * 2
    excess = (image - level)[inner]
    spikes = np.abs(excess) > _SIGNIFICANT
    if spikes.any():
        spikes &= np.abs(excess) > _SHARPNESS * np.abs(level - median_filter(np.nan_to_num(image), 3))[inner]
    if spikes.any():
        y, x = np.nonzero(spikes)
        spikes[y, x] = ~_echoed(frame, around, y, x, excess[y, x], noise)
        spikes |= (dilate(spikes.astype(np.float32)) > 0) & (np.abs(excess) > _FRINGE)
    return spikes[1:-1, 1:-1], level[4:-4, 4:-4] * np.float64(noise)


def _with_median(frame: Frame, box: Box, noise: float) -> tuple[Array, Array]:
    """In units of the noise."""
    image = (frame.read(box.grown((1, 1))) / noise).astype(np.float32)
    # Holes vote high and low in turn, so that the median along their edge comes from the data.
    rows, columns = np.ogrid[box.top - 1 : box.bottom + 1, box.left - 1 : box.right + 1]
    neutral = np.where((rows + columns) % 2, np.float32(np.inf), np.float32(-np.inf))
    level = median_filter(np.where(np.isnan(image), neutral, image), 1)
    return image[1:-1, 1:-1], np.where(np.isinf(level), image, level)[1:-1, 1:-1]


def _echoed(frame: Frame, box: Box, y: Array, x: Array, heights: Array, noise: float) -> Array:
    """Whether each spike could be one beam of a source, because another beam is there."""
    rows, columns = (reach + 1 for reach in frame.pattern.reach)
    excess = np.nan_to_num(np.subtract(*_with_median(frame, box.grown((rows, columns)), noise)))
    extremes = {1: dilate(excess), -1: dilate(-excess)}
    echoed = np.zeros(len(y), bool)
    for own, other in itertools.permutations(frame.pattern.beams, 2):
        if own.weight * other.weight < 0:
            there = y + rows + round(other.dy - own.dy), x + columns + round(other.dx - own.dx)
            least = np.maximum(_ECHO * np.abs(heights * other.weight / own.weight), _FRINGE)
            echoed |= (heights * own.weight > 0) & (extremes[-1 if own.weight > 0 else 1][there] > least)
    return echoed
