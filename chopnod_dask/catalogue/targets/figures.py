"""Regions in an image's pixels, which can be drawn on any box without drawing what lies beyond it."""

from __future__ import annotations

import math
import operator
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
import regions
from astropy import units

from ...core.box import Box
from ...core.errors import InputError
from ...core.frame import Array
from ...imaging.rebinning import binned_box
from ..images.grid import SkyGrid
from .masks import FAR, NOWHERE, Ellipse

_OPERATORS: dict[Any, Callable[[Array, Array], Array]] = {
    operator.and_: np.minimum,
    operator.or_: np.maximum,
    operator.xor: lambda first, second: np.abs(first - second),
}
"""The operators of compound regions, for pixels that are partly covered."""


class Figure(Protocol):
    """A region in the pixels of one image."""

    @property
    def box(self) -> Box:
        """The pixels that the figure may touch. There are none if it is where the WCS does not reach."""

    def cover(self, box: Box, binning: int = 1) -> Array:
        """Return the share of each pixel of the box that is covered, on the image binned by this factor."""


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
        return self.ellipse.cover(box, _binned(self.x, binning), _binned(self.y, binning), 1 / binning)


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
        x, y = _binned(self.x, binning), _binned(self.y, binning)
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
        return enclosing([self.first, self.second])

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
        return Box(*(corner * self.binning for corner in self.binned_box))

    def cover(self, box: Box, binning: int = 1) -> Array:
        top, _, left, _ = self.binned_box
        rows = (np.arange(box.top, box.bottom) * binning + binning // 2) // self.binning - top
        columns = (np.arange(box.left, box.right) * binning + binning // 2) // self.binning - left
        return self.pixels.take(rows, 0, mode="clip").take(columns, 1, mode="clip")


def painted(figure: Figure, box: Box, binning: int = 1) -> Array:
    """Return what `figure.cover` does, but draw only where the figure is."""
    image = np.zeros(box.shape)
    shared = binned_box(figure.box, binning).overlap(box)
    if shared.area:
        image[shared.within(box).slices] = figure.cover(shared, binning)
    return image


def enclosing(figures: list[Figure]) -> Box:
    """Return the smallest box that holds all the figures."""
    boxes = [figure.box for figure in figures if figure.box.area] or [NOWHERE.box]
    tops, bottoms, lefts, rights = zip(*boxes, strict=True)
    return Box(min(tops), max(bottoms), min(lefts), max(rights))


def _binned(coordinate: float, binning: int) -> float:
    return (coordinate + 0.5) / binning - 0.5 if binning > 1 else coordinate


def _bounds(points: Array) -> Box:
    if not np.all(np.abs(points) < FAR):
        return NOWHERE.box
    (left, top), (right, bottom) = np.floor(points.min(axis=1) + 0.5), np.ceil(points.max(axis=1) + 0.5)
    return Box(int(top), int(bottom), int(left), int(right))


def figure_of(region: Any, grid: SkyGrid, origin: str) -> tuple[Figure, tuple[float, float] | None]:
    """Return an object of the package regions as a figure, and its centre if it has one."""
    on_sky = isinstance(region, regions.SkyRegion)
    if on_sky:
        grid.require_wcs(f"on which to draw the regions of {origin}")
    if isinstance(region, regions.CompoundPixelRegion | regions.CompoundSkyRegion):
        first, centre = figure_of(region.region1, grid, origin)
        second, other_centre = figure_of(region.region2, grid, origin)
        compound = Compound(first, second, _OPERATORS[region.operator])
        return compound, centre if centre == other_centre else None
    if isinstance(region, regions.PolygonPixelRegion | regions.PolygonSkyRegion):
        corners = _pixels(region.vertices, grid) if on_sky else np.array(region.vertices.xy, float)
        return Polygon(corners), None
    kind = type(region).__name__
    if not kind.startswith(("Circle", "Ellipse", "Rectangle")):
        raise InputError(f"a {kind} cannot be measured", code="bad-regions", file=origin)
    centre, axes = _centre_and_axes(region, grid)

    def solid(prefix: str) -> Figure:
        names = ("radius", "radius") if kind.startswith("Circle") else ("width", "height")
        sizes = [getattr(region, prefix + name) for name in names]
        halves = axes * [size.to_value("arcsec") if on_sky else size for size in sizes]
        halves /= 1 if kind.startswith("Circle") else 2
        if kind.startswith("Rectangle"):
            return Polygon(np.reshape(centre, (2, 1)) + halves @ [[-1, 1, 1, -1], [-1, -1, 1, 1]])
        return Oval(*centre, Ellipse.with_axes(halves))

    if "Annulus" in kind:
        return Compound(solid("outer_"), solid("inner_"), _OPERATORS[operator.xor]), centre
    return solid(""), centre


def _centre_and_axes(region: Any, grid: SkyGrid) -> tuple[tuple[float, float], Array]:
    """Return the centre in pixels, and as columns the steps of unit length along the width and the height.

    On the sky, the angle runs from west through north in the region's own coordinate system, as in DS9.
    The package's `to_pixel` takes the image's north instead.
    """
    angle = float(getattr(region, "angle", 0 * units.deg).to_value("rad"))
    if isinstance(region, regions.PixelRegion):
        cos, sin = math.cos(angle), math.sin(angle)
        return (float(region.center.x), float(region.center.y)), np.array([[cos, -sin], [sin, cos]])
    position_angles = (angle + np.radians([0, -90, 0, 90, 180])) * units.rad
    distances = np.array([0, 1, 1, 1, 1]) * grid.scale * units.arcsec
    points = _pixels(region.center.directional_offset_by(position_angles, distances), grid)
    return (float(points[0, 0]), float(points[1, 0])), (points[:, 1:3] - points[:, 3:]) / (2 * grid.scale)


def _pixels(places: Any, grid: SkyGrid) -> Array:
    icrs = places.icrs
    return grid.pixels(icrs.ra.deg, icrs.dec.deg)
