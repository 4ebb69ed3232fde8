"""Binning an image, also as it is read, and spreading bins smoothly over their pixels again.

Bins are counted from the origin of the grid, and hold means, so that a unit per pixel stays as it is.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np
from numpy.typing import DTypeLike

from ..core.box import Box, Shape, section_box
from ..core.frame import Array, Pixels, read_box
from .filters import filled_from_nearest


def binned(image: Array, side: int) -> Array:
    """Return the means of squares, along the last two axes. What is left over at the edges is dropped."""
    rows, columns = (length - length % side for length in image.shape[-2:])
    parts = (image[..., y:rows:side, x:columns:side] for y, x in np.ndindex(side, side))
    return np.asarray(sum(parts) / side**2)


def cells(image: Array, side: int) -> Array:
    """Return the image cut into squares, one to a row. What is left over at the edges is dropped."""
    height, width = min(side, image.shape[0]), min(side, image.shape[1])
    if not height * width:
        return np.empty((0, side * side), image.dtype)
    rows, columns = image.shape[0] // height, image.shape[1] // width
    squares = image[: rows * height, : columns * width].reshape(rows, height, columns, width)
    return squares.swapaxes(1, 2).reshape(rows * columns, height * width)


def binned_finite(image: Array, height: int, width: int, dtype: DTypeLike) -> Array:
    """Return the mean of each bin's finite pixels, or NaN. Bins at the far edges may be smaller."""
    rows, columns = image.shape
    values = np.full((math.ceil(rows / height), height, columns), np.nan, dtype)
    values.reshape(-1, columns)[:rows] = image
    missing = ~np.isfinite(values)
    values[missing] = 0
    sums = values.sum(axis=1), height - missing.sum(axis=1, dtype=dtype)
    total, count = (np.add.reduceat(each, np.arange(0, columns, width), axis=1) for each in sums)
    return np.asarray(total / np.where(count, count, np.nan))


REACH = 3
"""The number of bins on each side of a bin that `smoothly_unbinned` reads."""
_STRIP = 2**21
"""The number of pixels that are read at once."""
_FULL = 0.8
"""The share of a bin that needs data. With less, its mean is that of a place too far from its centre."""
_AT_BORDER = np.array([1, -8, 37, 37, -8, 1]) / 60
"""The weights that give the value at a border from the means of the three bins on either side."""


def binned_box(box: Box, factor: int) -> Box:
    """Return the bins that hold any pixel of a box."""
    return Box(*(corner // factor for corner in box.aligned(factor)))


def pixels_of(bins: Box, factor: int) -> Box:
    """Return the pixels of a box of bins."""
    return Box(*(corner * factor for corner in bins))


def from_bins(place: float | Array, factor: int) -> Array:
    """Return the coordinate in pixels of a place whose coordinate in bins is given."""
    return np.asarray(place) * factor + (factor - 1) / 2


def to_bins(place: float | Array, factor: int) -> Array:
    """Return the coordinate in bins of a place whose coordinate in pixels is given."""
    return (np.asarray(place) - (factor - 1) / 2) / factor


def circle_in_bins(circle: Sequence[float], factor: int) -> tuple[float, float, float]:
    """Return in bins the x, y and radius of a circle that are given in pixels."""
    x, y, radius = circle
    return (x + 0.5) / factor - 0.5, (y + 0.5) / factor - 0.5, radius / factor


def bin_sums(image: Array, factor: int) -> Array:
    """Return the sum in each bin of an image that consists of whole bins."""
    rows, columns = (length // factor for length in image.shape)
    by_rows = image.reshape(rows, factor, columns * factor).sum(axis=1, dtype=np.float64)
    return np.asarray(by_rows.reshape(rows, columns, factor).sum(axis=2))


def bin_means(image: Array, factor: int, least: float = _FULL) -> Array:
    """Return the mean of each bin's finite pixels, or NaN if their share is below `least`, or is 0."""
    valid = np.isfinite(image)
    if valid.all():
        return bin_sums(image, factor) / factor**2
    count = bin_sums(valid, factor)
    count[count < max(least * factor**2, 1)] = np.nan
    return np.asarray(bin_sums(np.where(valid, image, 0), factor) / count)


def repeated(bins: Array, factor: int) -> Array:
    """Return each bin's value at all of its pixels."""
    return bins.repeat(factor, axis=0).repeat(factor, axis=1)


@dataclass(frozen=True)
class Binned:
    """The `bin_means` of an image whose first pixel lies at `origin` on the grid."""

    pixels: Pixels
    factor: int
    origin: Shape = (0, 0)

    @property
    def box(self) -> Box:
        return binned_box(Box.of(self.pixels.shape, self.origin), self.factor)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.box.shape

    def __getitem__(self, section: tuple[slice, slice], /) -> Array:
        box = section_box(section, self.shape).placed_in(self.box)
        extent = Box.of(self.pixels.shape, self.origin)
        means = np.empty(box.shape)
        step = max(_STRIP // max(box.shape[1] * self.factor**2, 1), 1)
        for top in range(box.top, box.bottom, step):
            strip = box._replace(top=top, bottom=min(top + step, box.bottom))
            image = read_box(self.pixels, extent, pixels_of(strip, self.factor), np.float64)
            means[strip.within(box).slices] = bin_means(image, self.factor)
        return means


def smoothly_unbinned(bins: Array, factor: int, shown: Array, *, positive: bool = False) -> Array:
    """Return a smooth image whose `shown` pixels have each bin's mean, and whose others are NaN.

    `bins` has `REACH` more bins on each side than `shown` covers. A missing one takes the nearest value. With
    `positive`, no pixel is negative unless its bin is.
    """
    if not (shown.any() and np.isfinite(bins).any()):
        return np.full(shown.shape, np.nan)
    bins = filled_from_nearest(bins)
    image = _expanded_rows(_expanded_rows(bins.T, factor).T, factor)
    wanted = bins[REACH:-REACH, REACH:-REACH]
    if shown.all() and not positive:
        return image
    image = np.where(shown, image, np.nan)
    image += repeated(wanted - bin_means(image, factor, 0), factor)
    if positive:
        clipped = np.maximum(image, 0)
        means = bin_means(clipped, factor, 0)
        clipped *= repeated(wanted / np.where(means > 0, means, np.inf), factor)
        image = np.where(repeated(wanted < 0, factor), image, clipped)
    return image


def _expanded_rows(bins: Array, factor: int) -> Array:
    windows = np.lib.stride_tricks.sliding_window_view(np.ascontiguousarray(bins), 2 * REACH + 1, axis=0)
    return np.asarray(_weights(factor) @ windows.swapaxes(1, 2)).reshape(-1, bins.shape[1])


@cache
def _weights(factor: int) -> Array:
    """Return, for each pixel of a bin, the weights of that bin and its neighbours.

    Each bin gets the parabola that has its mean and meets those of its neighbours (Colella and Woodward 1984,
    J. Comput. Phys. 54, 174). The pixels are differences of its integral.
    """
    t = np.linspace(0, 1, factor + 1)[:, None]
    left, right = np.append(_AT_BORDER, 0), np.append(0, _AT_BORDER)
    own = np.arange(2 * REACH + 1) == REACH
    integral = left * t * (1 - t) ** 2 + own * t**2 * (3 - 2 * t) - right * t**2 * (1 - t)
    return np.asarray(np.diff(integral, axis=0) * factor)
