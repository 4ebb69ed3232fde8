"""These functions smooth and shift images of the map's cells, which have NaN where they lack data."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator

import numpy as np

from ....core.beams import Offset
from ....core.box import Box
from ....core.frame import Array
from ....kernels.smooth import correlated

TRUNCATION = 3.0
"""A Gaussian reaches this many standard deviations."""
_LEAST_COVER = 1e-12
_PREFILTER = (math.sqrt(3) - 2) ** np.abs(np.arange(-8, 9))
"""These taps turn values into the coefficients of a cubic spline through them, but for a factor."""


class LocalMean:
    """This takes the mean of the valid cells under a Gaussian, which is 0 far from any of them."""

    def __init__(self, valid: Array, width: float) -> None:
        reach = int(TRUNCATION * width + 0.5)
        taps = np.exp(-((np.arange(-reach, reach + 1) / width) ** 2) / 2)
        self._valid = valid
        self._taps = taps / taps.sum()
        self._cover = np.maximum(correlated(valid.astype(float), self._taps, self._taps), _LEAST_COVER)

    def __call__(self, image: Array) -> Array:
        return correlated(np.where(self._valid, image, 0.0), self._taps, self._taps) / self._cover


def shifted_linearly(cells: Array, offsets: Iterable[Offset], box: Box) -> Iterator[Array]:
    """Yield a box of the cells as shifted by each (dx, dy), with NaN where that needs missing cells."""
    valid = np.isfinite(cells)
    planes = np.where(valid, cells, 0.0), valid.astype(float)
    for dx, dy in offsets:
        down, across = (np.array([each % 1, 1 - each % 1]) for each in (dy, dx))
        source = Box.of(box.shape, (box.top - math.floor(dy), box.left - math.floor(dx)))
        total, cover = (correlated(plane, down, across, source) for plane in planes)
        yield total / np.where(cover > 0.999, cover, np.nan)


def shifted_by_spline(cells: Array, offsets: Iterable[Offset], box: Box) -> Iterator[Array]:
    """Yield a box of the cells as shifted by a cubic spline, with local means in place of missing cells."""
    valid = np.isfinite(cells)
    border = len(_PREFILTER) // 2 + 2
    whole = np.pad(
        cells if valid.all() else np.where(valid, cells, LocalMean(valid, 1.5)(cells)), border, "edge"
    )
    for dx, dy in offsets:
        corner = border + box.top - math.floor(dy), border + box.left - math.floor(dx)
        yield correlated(whole, _spline_taps(dy % 1), _spline_taps(dx % 1), Box.of(box.shape, corner))


def _spline_taps(fraction: float) -> Array:
    """Return the taps that interpolate a cubic spline this far before a cell."""
    distances = np.abs(np.arange(-2, 2) + fraction)
    taps = np.convolve(np.maximum(2 - distances, 0) ** 3 - 4 * np.maximum(1 - distances, 0) ** 3, _PREFILTER)
    return np.asarray(taps / taps.sum())
