"""Shapes in an image's pixels, each of which can be drawn on any box without what lies beyond that box."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ...core.box import Box
from ...core.frame import Array
from ...imaging.binning import binned_box, pixels_of, to_bins
from .circles import FAR, NOWHERE, Ellipse


@dataclass(frozen=True)
class Oval:
    """A circle or an ellipse."""

    x: float
    y: float
    ellipse: Ellipse

    @property
    def box(self) -> Box:
        major, minor, angle = self.ellipse
        cos, sin = math.cos(angle), math.sin(angle)
        across, up = math.hypot(major * cos, minor * sin), math.hypot(major * sin, minor * cos)
        return _bounds(np.array([[self.x - across, self.x + across], [self.y - up, self.y + up]]))

    def cover(self, box: Box, binning: int = 1) -> Array:
        return self.ellipse.cover(
            box, float(to_bins(self.x, binning)), float(to_bins(self.y, binning)), 1 / binning
        )


@dataclass(frozen=True)
class Ring:
    """The pixels whose centres lie between two radii, as in the annulus of a circular aperture."""

    x: float
    y: float
    unit: Ellipse
    inner: float
    outer: float

    @property
    def box(self) -> Box:
        reach = self.outer * self.unit.major
        return Oval(self.x, self.y, Ellipse(reach, reach)).box

    def cover(self, box: Box, binning: int = 1) -> Array:
        x, y = float(to_bins(self.x, binning)), float(to_bins(self.y, binning))
        return self.unit.ring(box, x, y, self.inner / binning, self.outer / binning).astype(float)


@dataclass(frozen=True)
class Polygon:
    corners: Array
    """A row of the corners' x and a row of their y, in pixels."""

    @property
    def box(self) -> Box:
        return _bounds(self.corners)

    def cover(self, box: Box, binning: int = 1) -> Array:
        """Cut each side at the pixels' edges. A piece adds its signed height to all pixels on its right."""
        rows, columns = box.shape
        limits = np.array([[columns], [rows]])
        starts = (self.corners + 0.5) / binning - [[box.left], [box.top]]
        steps = np.zeros((rows + 1, columns + 2))
        for start, end in zip(starts.T, np.roll(starts.T, -1, axis=0), strict=True):
            cuts = [np.array([0.0, 1.0])]
            for a, b, limit in zip(start, end, (columns, rows), strict=True):
                if a != b:
                    edges = np.arange(max(math.ceil(min(a, b)), 0), min(math.floor(max(a, b)), limit) + 1)
                    cuts.append((edges - a) / (b - a))
            x, y = np.clip(start[:, None] + np.outer(end - start, np.sort(np.concatenate(cuts))), 0, limits)
            middle, height = (x[1:] + x[:-1]) / 2, np.diff(y)
            row, column = ((y[1:] + y[:-1]) / 2).astype(int), middle.astype(int)
            np.add.at(steps, (row, column), height * (column + 1 - middle))
            np.add.at(steps, (row, column + 1), height * (middle - column))
        # Rounding makes the pixels outside exactly 0. What the outline winds around twice is outside too.
        winding = np.cumsum(steps[:rows, :columns], axis=1).round(9)
        return 1 - np.abs(np.abs(winding) % 2 - 1)


@dataclass(frozen=True)
class Compound:
    """Two figures combined, as the outer and the inner one of an annulus."""

    first: Figure
    second: Figure
    combine: Callable[[Array, Array], Array]

    @property
    def box(self) -> Box:
        return enclosing_box([self.first, self.second])

    def cover(self, box: Box, binning: int = 1) -> Array:
        return self.combine(painted(self.first, box, binning), painted(self.second, box, binning))


@dataclass(frozen=True)
class Bitmap:
    """A figure that was worked out pixel by pixel, on the image binned by the factor `binning`."""

    pixels: Array
    binned_box: Box
    binning: int

    @property
    def box(self) -> Box:
        return pixels_of(self.binned_box, self.binning)

    def cover(self, box: Box, binning: int = 1) -> Array:
        top, _, left, _ = self.binned_box
        rows = (np.arange(box.top, box.bottom) * binning + binning // 2) // self.binning - top
        columns = (np.arange(box.left, box.right) * binning + binning // 2) // self.binning - left
        return self.pixels.take(rows, 0, mode="clip").take(columns, 1, mode="clip")


Figure = Oval | Ring | Polygon | Compound | Bitmap
"""A region in the pixels of one image.

Its `box` has the pixels that it may touch, and none if it is where the WCS does not reach. Its `cover`
returns the share of each pixel of a box that it covers, on the image binned by some factor.
"""


def painted(figure: Figure, box: Box, binning: int = 1) -> Array:
    """Return what `figure.cover` does, but draw only where the figure is."""
    image = np.zeros(box.shape)
    shared = binned_box(figure.box, binning).overlap(box)
    if shared.area:
        image[shared.within(box).slices] = figure.cover(shared, binning)
    return image


def enclosing_box(figures: list[Figure]) -> Box:
    boxes = [figure.box for figure in figures if figure.box.area] or [NOWHERE]
    tops, bottoms, lefts, rights = zip(*boxes, strict=True)
    return Box(min(tops), max(bottoms), min(lefts), max(rights))


def _bounds(points: Array) -> Box:
    if not np.all(np.abs(points) < FAR):
        return NOWHERE
    (left, top), (right, bottom) = np.floor(points.min(axis=1) + 0.5), np.ceil(points.max(axis=1) + 0.5)
    return Box(int(top), int(bottom), int(left), int(right))
