"""Averaging along the edge of an image's data, over the pixels that lie equally far inside it.

A map's rim may turn noisy within one pixel. A round window there mixes both sides of the jump, and one that
is small enough not to do so holds too few pixels.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import scipy

from ...core.box import Box
from ...core.frame import Array, Pixels, read_box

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


class EdgeMeans:
    """The means of a quantity along the edge of the data, be that the array's edge or one of missing pixels.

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
            corners = itertools.product((patch.top, patch.bottom), (patch.left, patch.right))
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
    corners = itertools.product(
        range(whole.top, whole.bottom, _PATCH), range(whole.left, whole.right, _PATCH)
    )
    return (Box(top, top + _PATCH, left, left + _PATCH) for top, left in corners)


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
