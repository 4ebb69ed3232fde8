"""Apertures and their backgrounds as weights on an image's pixels."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from photutils.geometry import circular_overlap_grid, elliptical_overlap_grid

from ..core.box import Box
from ..core.errors import InputError
from ..core.frame import Array
from ..options.apertures import LARGEST, SMALLEST, USUAL_ANNULUS, Annulus, Apertures, Lengths
from .grid import Grid

_ROUND = 1e-3
"""The share by which an ellipse's axes may differ for it to be taken as a circle, which is faster."""
_NARROWEST_USUAL_ANNULUS = 2.0
_FAR = 1e7
"""Pixels beyond any image."""


class Shape(NamedTuple):
    """One aperture. The areas count what lies off the image too, which the box need not hold."""

    box: Box
    inside: Array
    """The share of each pixel that is in the aperture."""
    area: float
    background: Array | None
    """Whether each pixel is in the background; None where nothing is to be taken off."""
    background_area: float


NOWHERE = Shape(Box(0, 0, 0, 0), np.zeros((0, 0)), 0.0, None, 0.0)


class Ellipse(NamedTuple):
    """The pixels within a unit of length from a place: a circle on the sky need not be one on the image."""

    major: float = 1.0
    minor: float = 1.0
    angle: float = 0.0
    """Of the major axis, in radians from x towards y."""

    @classmethod
    def of(cls, metric: Array) -> Ellipse:
        (xx, xy), (_, yy) = metric.tolist()
        mean, spread = (xx + yy) / 2, math.hypot((xx - yy) / 2, xy)
        if not spread < mean:
            return cls(math.nan, math.nan)
        if spread < _ROUND * mean:
            return cls(mean**-0.5, mean**-0.5)
        return cls((mean - spread) ** -0.5, (mean + spread) ** -0.5, math.atan2(-2 * xy, yy - xx) / 2)

    def area(self, radius: float) -> float:
        return math.pi * radius**2 * self.major * self.minor

    def cover(self, box: Box, x: float, y: float, radius: float) -> Array:
        """The share of each pixel that lies within the radius."""
        edges = box.left - x - 0.5, box.right - x - 0.5, box.top - y - 0.5, box.bottom - y - 0.5
        grid = *edges, *reversed(box.shape)
        if self.major == self.minor:
            return circular_overlap_grid(*grid, radius * self.major, 1, 1)
        return elliptical_overlap_grid(*grid, radius * self.major, radius * self.minor, self.angle, 1, 1)

    def ring(self, box: Box, x: float, y: float, inner: float, outer: float) -> Array:
        """Whether each pixel's centre lies between the radii."""
        dx, dy = np.arange(box.left, box.right) - x, np.arange(box.top, box.bottom)[:, None] - y
        if self.angle:
            cos, sin = math.cos(self.angle), math.sin(self.angle)
            dx, dy = cos * dx + sin * dy, cos * dy - sin * dx
        squares = (dx / self.major) ** 2 + (dy / self.minor) ** 2
        return (inner**2 <= squares) & (squares < outer**2)


def box_around(x: float, y: float, reach: float) -> Box:
    """Empty for a place that is NaN or absurdly far."""
    if not abs(x) + abs(y) + reach < _FAR:
        return NOWHERE.box
    return Box.of((1, 1), (round(y), round(x))).grown((math.ceil(reach),) * 2)


def ellipses(grid: Grid, lengths: Lengths, x: Array, y: Array) -> list[Ellipse]:
    """The unit of these lengths at each place."""
    return list(map(Ellipse.of, grid.metrics(x, y))) if lengths.on_sky else [Ellipse()] * len(x)


def in_pixels(grid: Grid, lengths: Lengths) -> Array:
    """At the middle of the image."""
    if lengths.on_sky:
        grid.require_wcs("to turn arcseconds into pixels; give lengths in pixels")
    return np.array(lengths.values) / (grid.scale if lengths.on_sky else 1)


def given_ring(grid: Grid, annulus: Annulus, least: float = 0.0) -> Lengths | None:
    """The user's annulus, refused if it does not suit this image or starts within `least` pixels."""
    if annulus.ring:
        inner, outer = in_pixels(grid, annulus.ring)
        if not least <= inner <= outer - 1 <= 3 * LARGEST:
            raise InputError(
                f"{grid.name}: {annulus.ring_flag} must start at or beyond the radius and be a pixel wide, "
                f"but runs from {inner:.3g} to {outer:.3g} of its pixels",
                code="bad-aperture",
            )
    return annulus.ring


def circles(grid: Grid, apertures: Apertures, x: Array, y: Array) -> Iterator[Sequence[Shape]]:
    """For each place, a shape for each radius. They share their box and their background."""
    radii = apertures.radii
    sizes = in_pixels(grid, radii)
    if not SMALLEST <= sizes[0] <= sizes[-1] <= LARGEST:
        size = sizes[0] if sizes[0] < SMALLEST else sizes[-1]
        raise InputError(
            f"{grid.name}: --radius-arcsec comes to {size:.3g} of its pixels, "
            f"and must be from {SMALLEST:g} to {LARGEST:g}",
            code="bad-aperture",
        )
    ring = given_ring(grid, apertures, sizes[-1]) or usual_ring(apertures, radii.values[-1] / sizes[-1])
    units = ellipses(grid, radii, x, y), ellipses(grid, ring or radii, x, y)
    for across, up, unit, ring_unit in zip(x.tolist(), y.tolist(), *units, strict=True):
        inner, outer = ring.values if ring else (0.0, 0.0)
        reach = max(radii.values[-1] * unit.major, outer * ring_unit.major)
        if not (box := box_around(across, up, reach).overlap(grid.box)).area:
            yield [NOWHERE] * len(sizes)
            continue
        background = ring_unit.ring(box, across, up, inner, outer) if ring else None
        wide = ring_unit.area(outer) - ring_unit.area(inner)
        yield [
            Shape(box, unit.cover(box, across, up, radius), unit.area(radius), background, wide)
            for radius in radii.values
        ]


def usual_ring(apertures: Apertures, pixel: float = 1.0) -> Lengths | None:
    """The default annulus. `pixel` is a pixel's side, in the radii's unit."""
    radii = apertures.radii
    inner, outer = (factor * radii.values[-1] for factor in USUAL_ANNULUS)
    outer = max(outer, inner + _NARROWEST_USUAL_ANNULUS * pixel)
    return Lengths((inner, outer), radii.on_sky) if apertures.subtracts else None
