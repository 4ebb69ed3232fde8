"""The noise of each pixel of a plain image, where it is greater than is usual or than is stated.

The rim of a map is often many times noisier than its middle, and an error plane is least sure there. The
noise is judged by how far pixels dip below both their neighbours and the background. Slopes make no dips,
and the gaps between sources lie above the background. The dips are averaged both around each pixel and along
the edge of the data, and the larger result counts.
"""

from __future__ import annotations

import math
from functools import lru_cache

import numpy as np

from ...core.box import Box, section_box
from ...core.frame import Array, Pixels, read_box
from ...core.tiling import Tiling
from ...imaging.binning import binned
from ...imaging.filters import gaussian_blur
from ...imaging.noise import shrunk_excess
from ...imaging.robust import median
from ...imaging.sample import windows
from .along_edge import EdgeMeans

_SAMPLE = 256
"""The side, in pixels, of each part of the image from which the usual noise is taken."""
_CELL = 2
"""The side, in pixels, of the cells in which dips are summed before Gaussians average them."""
_BACKGROUND = 64
"""The side, in pixels, of the squares whose medians are the background."""
_KEPT_LEVELS = 1024
"""The number of those medians that are remembered."""
_SCALES = (4.0, 0.4), (1.5, 1.0)
"""The Gaussians under which dips are averaged in white noise; the narrow one is for small patches.

Each has its σ in pixels, and the logarithm of an excess that counts by half, as smaller ones may be chance.
"""
_EDGE_CHANCE = 0.55
"""The logarithm of the largest excess along the edge of the data that may be chance in white noise."""
_WHITE_DIPS = 1 / 3
"""The share of pixels that are the lowest of three in white noise."""
_BELOW = 0.78
"""The share of their root mean square depth that those dips keep if they must pass the background too."""
_MOST_STRETCH = 8.0
"""The largest factor by which those Gaussians are widened for an image whose noise is smooth."""
_LEAST_VARIANCE = 1e-6
"""The share of the usual variance below which an error plane holds only a rounding error.

Map-makers write such values where a pixel has a single sample, whose scatter is zero.
"""
_STRIP = 32
"""The number of rows whose dips are found at once, which keeps the arrays in the processor's cache."""
_QUIET = 0.2
"""The quantile of an image whose noise counts as the usual one."""


class NoiseMap:
    """An image of standard deviations. Without an error plane, they are in units of the usual one."""

    def __init__(self, pixels: Pixels, variance: Pixels | None) -> None:
        self.shape = pixels.shape
        self._pixels = pixels
        self._variance = variance
        self._extent = Box.of(pixels.shape)
        self._level = lru_cache(_KEPT_LEVELS)(self._median_of_square)
        boxes = windows(pixels, _SAMPLE)
        stated = math.nan
        if variance is not None:
            stated = median(np.array([read_box(variance, self._extent, box, float) for box in boxes]))
        self.is_relative = not stated > 0
        self._usual_variance = 1.0 if self.is_relative else stated
        # Emission hides dips below the background, so the usual depth must do without that condition.
        samples = [binned(self._dips(box, np.inf), _CELL) for box in boxes]
        dips, triples = np.sum([sample[1:].sum(axis=(1, 2)) for sample in samples], axis=0).tolist()
        # Where neighbours share their noise there are fewer dips, which need a wider average.
        self._stretch = min(_WHITE_DIPS * triples / dips, _MOST_STRETCH) if dips else 1.0
        depths = np.concatenate([self._rms_depth(each, _SCALES[0][0])[each[2] > 0] for each in samples])
        depths = depths[depths > 0]
        self._usual_depth = _BELOW * np.quantile(depths, _QUIET) if depths.size else math.inf
        self._along_edge = EdgeMeans(pixels, self._squared_depths)

    def __getitem__(self, section: tuple[slice, slice], /) -> Array:
        box = section_box(section, self.shape)
        reach = math.ceil(3 * self._stretch * _SCALES[0][0]) + _CELL
        block = box.grown((reach, reach)).aligned(_CELL)
        strips = Tiling(block, (_STRIP, block.shape[1]), (0, 0)).cores
        dips = np.hstack([binned(self._dips(strip, self._background(strip)), _CELL) for strip in strips])
        logarithm = np.zeros(dips.shape[1:])
        for width, chance in _SCALES:
            excess = np.log(np.fmax(self._rms_depth(dips, width) / self._usual_depth, 1))
            logarithm = np.maximum(logarithm, shrunk_excess(excess, chance))
        factor = np.exp(logarithm).repeat(_CELL, axis=0).repeat(_CELL, axis=1)
        by_chance = math.exp(_EDGE_CHANCE * math.sqrt(self._stretch))
        for part, squares in self._along_edge.over(box):
            ratio = np.sqrt(squares) / self._usual_depth
            rim = factor[part.within(block).slices]
            np.maximum(rim, ratio, out=rim, where=ratio > by_chance)
        return np.asarray(self._stated(box) * factor[box.within(block).slices])

    def _squared_depths(self, box: Box) -> Array:
        """Return each pixel's mean squared dip over the noise, or NaN if it lacks neighbours on both axes."""
        squares, _, count = self._dips(box, self._background(box))
        return np.asarray(squares / np.where(count > 0, count, np.nan))

    def _stated(self, box: Box) -> Array:
        """Return the error plane's standard deviations, with its median where it gives none."""
        if self._variance is None or self.is_relative:
            return np.ones(box.shape)
        variance = read_box(self._variance, self._extent, box, float)
        return np.sqrt(
            np.where(variance > _LEAST_VARIANCE * self._usual_variance, variance, self._usual_variance)
        )

    def _dips(self, box: Box, background: Array | float) -> Array:
        """Return, for each pixel, its dips' squared depth over the noise, their count and its upper limit."""
        image = read_box(self._pixels, self._extent, box.grown((1, 1)), float)
        planes = np.zeros((3, *box.shape))
        middle = image[1:-1, 1:-1]
        below = background - middle
        noise = 1.0 if self.is_relative else _largest_around(self._stated(box.grown((1, 1))))
        for before, after in (image[:-2, 1:-1], image[2:, 1:-1]), (image[1:-1, :-2], image[1:-1, 2:]):
            depth = np.minimum(before, after) - middle
            planes[0] += (np.fmax(np.minimum(depth, below), 0) / noise) ** 2
            planes[1] += depth > 0
            planes[2] += np.isfinite(depth)
        return planes

    def _background(self, box: Box) -> Array:
        whole = box.aligned(_BACKGROUND)
        tops, lefts = range(whole.top, whole.bottom, _BACKGROUND), range(whole.left, whole.right, _BACKGROUND)
        levels = np.array([[self._level(top, left) for left in lefts] for top in tops])
        return levels.repeat(_BACKGROUND, axis=1).repeat(_BACKGROUND, axis=0)[box.within(whole).slices]

    def _median_of_square(self, top: int, left: int) -> float:
        square = Box(top, top + _BACKGROUND, left, left + _BACKGROUND)
        return median(read_box(self._pixels, self._extent, square, float))

    def _rms_depth(self, dips: Array, width: float) -> Array:
        """Return the root mean square depth around each cell, which is NaN far from any data."""
        width *= self._stretch / _CELL
        squares, count = (gaussian_blur(plane, width) for plane in dips[::2])
        return np.asarray(np.sqrt(squares / np.where(count > 0, count, np.nan)))


def _largest_around(noise: Array) -> Array:
    """Return the largest of each inner pixel's noise and its four neighbours'.

    An error plane that was made from a few samples in each pixel has lone values that are far too small.
    """
    vertical = np.maximum(noise[:-2, 1:-1], noise[2:, 1:-1])
    horizontal = np.maximum(noise[1:-1, :-2], noise[1:-1, 2:])
    return np.asarray(np.maximum(np.maximum(vertical, horizontal), noise[1:-1, 1:-1]))
