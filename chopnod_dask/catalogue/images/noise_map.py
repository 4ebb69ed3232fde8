"""The noise of each pixel of a plain image, where it is greater than is usual or than is stated.

The rim of a map is often many times noisier than its middle, and an error plane is least sure there. The
noise is judged by how far pixels dip below both their neighbours and the background. Slopes make no dips,
and the gaps between sources lie above the background. The dips are averaged both around each pixel and along
the edge of the data, and the larger result counts.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from functools import lru_cache
from itertools import pairwise, product
from typing import NamedTuple

import numpy as np
import scipy

from ...core.box import Box, section_box
from ...core.frame import Array, Pixels, read_box
from ...imaging.binning import binned
from ...imaging.filters import square_sums
from ...imaging.noise import shrunk_excess
from ...imaging.robust import median
from ...imaging.sample import windows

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
"""The number of rows whose dips are found at once, which keeps the arrays in the processor's cache.

It divides `_BACKGROUND`.
"""
_DEEPEST = 1e15
"""The deepest dip that counts, over the usual one. Single precision holds the sums of such squares."""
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
        samples = [self._dips(box, np.inf) for box in boxes]
        dips = sum(np.count_nonzero(sample > 0) for sample in samples)
        triples = sum(np.count_nonzero(~np.isnan(sample)) for sample in samples)
        # Where neighbours share their noise there are fewer dips, which need a wider average.
        self._stretch = min(_WHITE_DIPS * triples / dips, _MOST_STRETCH) if dips else 1.0
        cells = [binned(np.array(_summed(sample)), _CELL) for sample in samples]
        squares = np.concatenate([self._mean_square(each, _SCALES[0][0])[each[1] > 0] for each in cells])
        depths = np.sqrt(squares[squares > 0])
        self._usual_depth = _BELOW * float(np.quantile(depths, _QUIET)) if depths.size else math.inf
        self._by_chance = math.exp(_EDGE_CHANCE * math.sqrt(self._stretch))
        self._along_edge = _EdgeMeans(pixels, self._squared_depths, self._by_chance**2)

    def __getitem__(self, section: tuple[slice, slice], /) -> Array:
        box = section_box(section, self.shape)
        reach = math.ceil(3 * self._stretch * _SCALES[0][0]) + _CELL
        block = box.grown((reach, reach)).aligned(_CELL)
        cells = np.hstack([self._cells(strip) for strip in _strips(block)])
        logarithm = np.zeros(cells.shape[1:], cells.dtype)
        for width, chance in _SCALES:
            excess = np.log(np.fmax(self._mean_square(cells, width), 1)) / 2
            logarithm = np.maximum(logarithm, shrunk_excess(excess, chance))
        factor = np.exp(logarithm).repeat(_CELL, axis=1).repeat(_CELL, axis=0)
        for part, squares in self._along_edge.over(box):
            ratio = np.sqrt(squares)
            rim = factor[part.within(block).slices]
            np.maximum(rim, ratio, out=rim, where=ratio > self._by_chance)
        factor = factor[box.within(block).slices]
        return factor if self.is_relative else factor * self._stated(box)

    def _cells(self, strip: Box) -> Array:
        """Return each cell's squared dips, in units of the usual depth, and their number."""
        squares, counts = (
            binned(each, _CELL) for each in _summed(self._dips(strip, self._background(strip)))
        )
        return np.array([np.minimum(squares / self._usual_depth**2, _DEEPEST**2), counts], np.float32)

    def _squared_depths(self, patch: Box) -> Array:
        """Return each pixel's mean squared dip over the usual one, or NaN if it has no neighbours."""
        squares, count = _summed(self._dips(patch, self._background(patch)))
        return np.asarray(squares / self._usual_depth**2 / np.where(count > 0, count, np.nan))

    def _stated(self, box: Box) -> Array:
        """Return the error plane's standard deviations, with its median where it gives none."""
        assert self._variance is not None
        variance = read_box(self._variance, self._extent, box, float)
        return np.sqrt(
            np.where(variance > _LEAST_VARIANCE * self._usual_variance, variance, self._usual_variance)
        )

    def _dips(self, box: Box, background: Array | float) -> Array:
        """Return how far each pixel lies below its neighbours and the background, over the noise.

        There is a plane for the neighbours along each axis, which is NaN where any of the three is missing.
        """
        image = read_box(self._pixels, self._extent, box.grown((1, 1)), float)
        depths = np.empty((2, *box.shape))
        np.minimum(image[:-2, 1:-1], image[2:, 1:-1], out=depths[0])
        np.minimum(image[1:-1, :-2], image[1:-1, 2:], out=depths[1])
        np.minimum(depths, background, out=depths)
        depths -= image[1:-1, 1:-1]
        if not self.is_relative:
            depths /= _largest_around(self._stated(box.grown((1, 1))))
        return depths

    def _background(self, box: Box) -> Array:
        """Return the background of each column of a box, which must lie within one row of squares."""
        whole = box.aligned(_BACKGROUND)
        levels = [self._level(whole.top, left) for left in range(whole.left, whole.right, _BACKGROUND)]
        return np.repeat(levels, _BACKGROUND)[box.left - whole.left : box.right - whole.left]

    def _median_of_square(self, top: int, left: int) -> float:
        square = Box(top, top + _BACKGROUND, left, left + _BACKGROUND).overlap(self._extent)
        return median(np.asarray(self._pixels[square.slices])) if square.area else 0.0

    def _mean_square(self, cells: Array, width: float) -> Array:
        """Return the mean squared depth under a Gaussian around each cell, which is NaN far from any data."""
        width *= self._stretch / _CELL
        half = int(3 * width + 0.5)
        taps = [math.exp(-((distance / width) ** 2) / 2) for distance in range(1, half + 1)]
        squares, count = (square_sums(plane, 2 * half + 1, taps) for plane in cells)
        with np.errstate(invalid="ignore"):
            return np.asarray(squares / count)


def _summed(depths: Array) -> tuple[Array, Array]:
    """Return the sum of each pixel's squared dips, and how many it could have. `depths` is overwritten."""
    is_missing = np.isnan(depths).view(np.int8)
    np.square(np.fmax(depths, 0, out=depths), out=depths)
    return depths[0] + depths[1], 2 - is_missing[0] - is_missing[1]


def _strips(box: Box) -> list[Box]:
    """Cut a box at each multiple of `_STRIP` rows."""
    cuts = [box.top, *range(box.top - box.top % _STRIP + _STRIP, box.bottom, _STRIP), box.bottom]
    return [box._replace(top=top, bottom=bottom) for top, bottom in pairwise(cuts)]


def _largest_around(noise: Array) -> Array:
    """Return the largest of each inner pixel's noise and its four neighbours'.

    An error plane that was made from a few samples in each pixel has lone values that are far too small.
    """
    vertical = np.maximum(noise[:-2, 1:-1], noise[2:, 1:-1])
    horizontal = np.maximum(noise[1:-1, :-2], noise[1:-1, 2:])
    return np.asarray(np.maximum(np.maximum(vertical, horizontal), noise[1:-1, 1:-1]))


_WIDEST_RIM = 24
"""The greatest distance from the edge, in pixels, at which means are taken."""
_PATCH = 32
"""The side, in pixels, of the squares that have their own means. A window is 2 × 2 of them."""
_FEWEST = 24
"""The fewest values at one distance in a window from which a mean is taken."""
_SMALLEST_HOLE = 16
"""The fewest connected pixels without data that make an edge. Dead pixels have no noisy rim."""
_OUTLIERS, _CAP = 3, 4.0
"""At each distance, this many of the highest values are capped at this multiple of the next.

Otherwise one cold pixel would hide the sources along a whole stretch of the edge.
"""
_KEPT_PATCHES = 256
"""The number of patches, and of windows, that are remembered for their neighbours."""


class _Patch(NamedTuple):
    """A square of the image that comes near the edge of the data."""

    distances: Array
    """Each pixel's rounded distance from the edge, from 1 up to one more than `_WIDEST_RIM`."""
    samples: Array
    """Two rows, with the distance and the value of each pixel of the rim that has a value."""
    totals: Array
    """Two rows, with the number and the sum of those values at each distance."""


class _EdgeMeans:
    """The means of a quantity along the edge of the data, be that the array's edge or one of missing pixels.

    A map's rim may turn noisy within one pixel. A round window there mixes both sides of the jump, and one
    that is small enough not to do so holds too few pixels. So pixels equally far from the edge are averaged.
    Each pixel takes the greatest mean of the four windows that hold it, so that a quiet stretch of the edge
    does not dilute a noisy one beside it.

    `values` returns the quantity over a box. It must not be negative, and is NaN where it is unknown.
    Means up to `least` are of no interest, and may come out as 0.
    """

    def __init__(self, pixels: Pixels, values: Callable[[Box], Array], least: float) -> None:
        self._least = least
        self._pixels = pixels
        self._extent = Box.of(pixels.shape)
        self._values = values
        self._patch = lru_cache(_KEPT_PATCHES)(self._read_patch)
        self._means = lru_cache(_KEPT_PATCHES)(self._window_means)

    def over(self, box: Box) -> Iterator[tuple[Box, Array]]:
        """Yield each part of a box whose means are of interest, with those means, which are 0 off the rim."""
        whole = box.aligned(_PATCH)
        missing = self._missing(whole.grown((_WIDEST_RIM, _WIDEST_RIM)))
        for patch in _patches_near(missing, whole):
            own = self._patch(patch)
            if own is None:
                continue
            corners = product((patch.top, patch.bottom), (patch.left, patch.right))
            means = np.max([self._means(row, column) for row, column in corners], axis=0)
            if means.any():
                part = patch.overlap(box)
                yield part, means[own.distances[part.within(patch).slices]]

    def _window_means(self, row: int, column: int) -> Array:
        """Return the mean at each distance in the four patches that meet at a corner."""
        window = Box(row - _PATCH, row + _PATCH, column - _PATCH, column + _PATCH)
        patches = list(filter(None, map(self._patch, _patches(window.overlap(self._extent)))))
        counts, sums = np.sum([each.totals for each in patches], axis=0)
        # Capping takes most of the time, and can only lower a mean.
        if np.all(sums <= self._least * counts):
            return np.zeros(len(counts))
        return _capped_means(*np.hstack([each.samples for each in patches]))

    def _missing(self, box: Box) -> Array:
        return np.asarray(~np.isfinite(read_box(self._pixels, self._extent, box, np.float32)))

    def _read_patch(self, patch: Box) -> _Patch | None:
        """Return a patch's distances and values, or None if no edge is near it."""
        exact = self._distances(patch)
        if exact is None:
            return None
        # Pixels outside the data take the outermost mean, since filters of the noise run across them.
        distances = np.clip(exact.round(), 1, _WIDEST_RIM + 1).astype(np.uint8)
        values = self._values(patch)
        used = (distances <= _WIDEST_RIM) & np.isfinite(values)
        near, values = distances[used], values[used]
        totals = [np.bincount(near, weights, _WIDEST_RIM + 2) for weights in (None, values)]
        return _Patch(distances, np.array([near, values]), np.array(totals))

    def _distances(self, patch: Box) -> Array | None:
        """Return each pixel's distance from the edge of the data, or None if no edge is near the patch."""
        around = patch.grown((_WIDEST_RIM, _WIDEST_RIM))
        missing = self._missing(around)
        count = np.count_nonzero(missing)
        if not _SMALLEST_HOLE <= count < missing.size:
            return None
        if count == around.area - around.overlap(self._extent).area:
            # The array's own edges are the only ones, as on most images.
            rows, columns = np.arange(patch.top, patch.bottom), np.arange(patch.left, patch.right)
            return np.minimum.outer(
                np.minimum(rows + 1, self._extent.bottom - rows),
                np.minimum(columns + 1, self._extent.right - columns),
            )
        holes, _ = scipy.ndimage.label(missing, np.ones((3, 3)))
        outside = missing & (np.bincount(holes.ravel()) >= _SMALLEST_HOLE)[holes]
        if not outside.any():
            return None
        return np.asarray(scipy.ndimage.distance_transform_edt(~outside)[patch.within(around).slices])


def _patches_near(missing: Array, box: Box) -> Iterator[Box]:
    """Yield the patches of a box that have enough missing pixels near them. `missing` has a rim around it."""
    side = _PATCH + 2 * _WIDEST_RIM
    lefts = np.arange(0, box.shape[1], _PATCH)
    for top in range(0, box.shape[0], _PATCH):
        before = np.r_[0, missing[top : top + side].sum(axis=0, dtype=np.uint8).cumsum(dtype=int)]
        for left in lefts[before[lefts + side] - before[lefts] >= _SMALLEST_HOLE].tolist():
            yield Box.of((_PATCH, _PATCH), (box.top + top, box.left + left))


def _patches(box: Box) -> Iterator[Box]:
    """Yield the squares of the image's fixed grid that a box touches."""
    whole = box.aligned(_PATCH)
    corners = product(range(whole.top, whole.bottom, _PATCH), range(whole.left, whole.right, _PATCH))
    return (Box.of((_PATCH, _PATCH), corner) for corner in corners)


def _capped_means(distances: Array, values: Array) -> Array:
    """Return the mean value at each distance, or 0 where there are too few values."""
    distances = distances.astype(np.uint8)
    counts = np.bincount(distances, minlength=_WIDEST_RIM + 2)
    # Sorting small integers is quick, and leaves each distance's values in their order.
    by_value = np.argsort(values)
    ordered = values[by_value[np.argsort(distances[by_value], kind="stable")]]
    enough = counts >= _FEWEST
    caps = np.zeros(len(counts))
    caps[enough] = _CAP * ordered[counts.cumsum()[enough] - 1 - _OUTLIERS]
    sums = np.bincount(distances, np.minimum(values, caps[distances]), len(counts))
    return np.asarray(sums / np.maximum(counts, 1))
