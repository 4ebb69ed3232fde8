"""The mean of repeated images, and the variance that their noise gives it.

The plain scatter between repeats also holds the changes of the sources and of the sky, and a fit that took
those for noise would ignore every bright star. So the scatter is taken in the finest detail, which smooth
sky hardly reaches, and not at all on sources, where the background's noise stands in for it.
"""

from __future__ import annotations

import math

import numpy as np
import scipy

from ..core.frame import Array
from .filters import mirrored_square_sums
from .robust import fine_detail, median

_FREEDOM = 400
"""The number of samples of detail behind each variance.

Neighbours share pixels, so this makes it good to about 14%.
"""
_SOURCE = 2.0
"""Emission above this many σ of one repeat is a source. Fainter, its changes are lost in the noise."""
_CORE = 4.0
"""The least height of a source's core, in errors of the mean at one pixel.

For the median of nine pixels, that is nearly 10σ.
"""


class RunningMean:
    """The mean of the finite values at each pixel, one image at a time."""

    def __init__(self) -> None:
        self.total: Array = np.zeros(())
        self.count: Array = np.zeros(())

    def add(self, image: Array) -> None:
        seen = np.isfinite(image)
        self.total, self.count = self.total + np.where(seen, image, 0), self.count + seen

    @property
    def mean(self) -> Array:
        return np.where(self.count > 0, self.total / np.maximum(self.count, 1), np.nan)


class RunningScatter(RunningMean):
    """A running mean that also knows its variance."""

    def __init__(self) -> None:
        super().__init__()
        self._detail, self._squares = RunningMean(), RunningMean()

    def add(self, image: Array) -> None:
        super().add(image)
        detail = _detail(image)
        self._detail.add(detail)
        self._squares.add(detail**2)

    def variance(self) -> Array | None:
        """Return the variance of the mean.

        It is None for one repeat, or for copies of one image, which say nothing of the noise.
        """
        count = self._detail.count
        freedom = np.maximum(count - 1, 0)
        if not freedom.any():
            return None
        scatter = np.maximum(self._squares.total - self._detail.total**2 / np.maximum(count, 1), 0)
        side = math.ceil(math.sqrt(_FREEDOM / freedom.max())) | 1
        typical = median(_pooled(scatter, freedom, side))
        if not typical > 1e-12 * np.mean(self._squares.total):
            return None
        nearby = _pooled(scatter, freedom, 5, least=1) / np.maximum(self.count, 1)
        clear = ~_sources(self.mean, math.sqrt(typical), np.sqrt(nearby))
        pooled = _pooled(scatter * clear, freedom * clear, side)
        # Sources widen the pooled scatter around them, so the median is best taken without them.
        if np.count_nonzero(clear & (freedom > 0)) > np.count_nonzero(freedom) / 10:
            typical = median(pooled) or typical
        variance = np.where(clear & (pooled > 0), pooled, typical)
        return np.where(self.count > 0, variance / np.maximum(self.count, 1), np.nan)


def local_noise(image: Array, side: int) -> Array:
    """Return the white noise within a square around each pixel. Sharp sources raise it too."""
    detail = _detail(image)
    return np.sqrt(_pooled(np.nan_to_num(detail) ** 2, np.isfinite(detail) * 1.0, side, least=1))


def _detail(image: Array) -> Array:
    """Return the image's `fine_detail` with a border of NaN, so that it has the image's shape."""
    detail = np.full(image.shape, np.nan)
    detail[1:-1, 1:-1] = fine_detail(image)
    return detail


def _sources(mean: Array, noise: float, error: Array) -> Array:
    """Return a mask of the sources, given the usual noise of one repeat and the local error of the mean."""
    emission = np.abs(scipy.ndimage.median_filter(np.nan_to_num(mean - median(mean)), 3))
    bright = emission > _SOURCE * noise
    # Noisy pixels are bright too, but only a source has a core that stands above its own scatter.
    found = scipy.ndimage.binary_propagation(bright & (emission > _CORE * error), np.ones((3, 3)), bright)
    return np.asarray(scipy.ndimage.maximum_filter(found, 5))


def _pooled(scatter: Array, freedom: Array, side: int, least: float = _FREEDOM / 4) -> Array:
    """Return the variance over a square of neighbours, or NaN with under `least` degrees of freedom."""
    total, around = mirrored_square_sums(scatter, side), mirrored_square_sums(freedom, side)
    return np.where(around >= least, total / np.maximum(around, 1), np.nan)
