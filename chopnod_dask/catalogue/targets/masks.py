"""Apertures and their backgrounds as weights on an image's pixels."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

# Unlike the public `to_mask`, these draw only the box that is asked for, and build no aperture objects.
from photutils.geometry import circular_overlap_grid, elliptical_overlap_grid

from ...core.box import Box
from ...core.errors import InputError
from ...core.frame import Array
from ...options.apertures import LARGEST, SMALLEST, USUAL_ANNULUS, Annulus, Apertures, Lengths
from ..images.grid import SkyGrid

_ROUND = 1e-3
"""The share by which an ellipse's axes may differ for it to be taken as a circle, which is faster."""
_NARROWEST_USUAL_ANNULUS = 2.0
"""The least width of the default annulus, in pixels."""
FAR = 1e7
"""A number of pixels that is beyond any image."""


class ApertureMask(NamedTuple):
    """One aperture and its background on the pixels of a box of one image."""

    box: Box
    inside: Array
    """The share of each pixel that is in the aperture."""
    area: float
    """The aperture's area in pixels, with what lies off the image."""
    background: Array | None
    """Whether each pixel is in the background; None where nothing is to be taken off."""
    background_area: float
    """The background's area in pixels, with what lies off the image."""


NOWHERE = ApertureMask(Box(0, 0, 0, 0), np.zeros((0, 0)), 0.0, None, 0.0)
"""The mask of an aperture that is off the image."""


class Ellipse(NamedTuple):
    """The pixels within a unit of length from a place: a circle on the sky need not be one on the image."""

    major: float = 1.0
    minor: float = 1.0
    angle: float = 0.0
    """The angle of the major axis, in radians from x towards y."""

    @classmethod
    def of(cls, metric: Array) -> Ellipse:
        """Return the steps d in pixels for which dᵀ·metric·d is at most 1."""
        (xx, xy), (_, yy) = metric.tolist()
        mean = (xx + yy) / 2
        spread = math.hypot((xx - yy) / 2, xy)
        if not spread < mean:
            return cls(math.nan, math.nan)
        if spread < _ROUND * mean:
            return cls(mean**-0.5, mean**-0.5)
        return cls((mean - spread) ** -0.5, (mean + spread) ** -0.5, math.atan2(-2 * xy, yy - xx) / 2)

    @classmethod
    def with_axes(cls, axes: Array) -> Ellipse:
        """Return what a 2 × 2 matrix makes of the unit circle."""
        if not np.isfinite(axes).all():
            return cls(math.nan, math.nan)
        directions, (major, minor), _ = np.linalg.svd(axes)
        if major - minor < _ROUND * major:
            return cls(math.sqrt(major * minor), math.sqrt(major * minor))
        return cls(float(major), float(minor), math.atan2(directions[1, 0], directions[0, 0]))

    def area(self, radius: float) -> float:
        return math.pi * radius**2 * self.major * self.minor

    def cover(self, box: Box, x: float, y: float, radius: float) -> Array:
        """Return the share of each pixel that lies within the radius."""
        edges = box.left - x - 0.5, box.right - x - 0.5, box.top - y - 0.5, box.bottom - y - 0.5
        grid = *edges, *reversed(box.shape)
        if self.major == self.minor:
            return circular_overlap_grid(*grid, radius * self.major, 1, 1)
        return elliptical_overlap_grid(*grid, radius * self.major, radius * self.minor, self.angle, 1, 1)

    def ring(self, box: Box, x: float, y: float, inner: float, outer: float) -> Array:
        """Tell whether each pixel's centre lies between the radii."""
        dx, dy = np.arange(box.left, box.right) - x, np.arange(box.top, box.bottom)[:, None] - y
        if self.angle:
            cos, sin = math.cos(self.angle), math.sin(self.angle)
            dx, dy = cos * dx + sin * dy, cos * dy - sin * dx
        squares = (dx / self.major) ** 2 + (dy / self.minor) ** 2
        return (inner**2 <= squares) & (squares < outer**2)


def box_around(x: float, y: float, reach: float) -> Box:
    """Return the pixels within reach of a place. There are none if it is NaN or absurdly far."""
    if not abs(x) + abs(y) + reach < FAR:
        return NOWHERE.box
    return Box.of((1, 1), (round(y), round(x))).grown((math.ceil(reach),) * 2)


def ellipses(grid: SkyGrid, lengths: Lengths, x: Array, y: Array) -> list[Ellipse]:
    """Return the unit of these lengths at each place."""
    return list(map(Ellipse.of, grid.metrics(x, y))) if lengths.on_sky else [Ellipse()] * len(x)


def in_pixels(grid: SkyGrid, lengths: Lengths) -> Array:
    """Convert lengths to pixels at the middle of the image."""
    if lengths.on_sky:
        grid.require_wcs("to turn arcseconds into pixels; give lengths in pixels")
    return np.array(lengths.values) / (grid.scale if lengths.on_sky else 1)


def given_ring(grid: SkyGrid, annulus: Annulus, least: float = 0.0) -> Lengths | None:
    """Return the user's annulus. Refuse it if it does not suit this image or starts within `least` pixels."""
    if annulus.ring:
        inner, outer = in_pixels(grid, annulus.ring)
        if not least <= inner <= outer - 1 <= 3 * LARGEST:
            raise InputError(
                f"{annulus.ring_flag} must start at or beyond the radius and be a pixel wide, "
                f"but runs from {inner:.3g} to {outer:.3g} of its pixels",
                code="bad-aperture",
                file=grid.name,
            )
    return annulus.ring


def radii_at(annulus: Annulus, own: Lengths | None, count: int) -> tuple[Array, bool]:
    """Return a row of radii for each of `count` places, and whether they are in arcseconds.

    They are those of `annulus` if that has any, and else the places' `own`.
    """
    if isinstance(annulus, Apertures):
        return np.tile(annulus.radii.values, (count, 1)), annulus.radii.on_sky
    assert own is not None
    return np.reshape(own.values, (count, 1)), own.on_sky


def circles(
    grid: SkyGrid, annulus: Annulus, x: Array, y: Array, own: Lengths | None = None
) -> Iterator[Sequence[ApertureMask]]:
    """Yield a mask for each radius, place by place. A place's masks share their box and their background.

    `annulus` and `own` give the radii, as for `radii_at`.
    """
    radii, on_sky = radii_at(annulus, own, len(x))
    if not len(x):
        return
    extremes = Lengths((radii.min(), radii.max()), on_sky)
    smallest, largest = in_pixels(grid, extremes)
    if not SMALLEST <= smallest <= largest <= LARGEST:
        what = "--radius-arcsec" if isinstance(annulus, Apertures) else "a radius among the positions"
        raise InputError(
            f"{what} comes to {smallest if smallest < SMALLEST else largest:.3g} of its pixels, "
            f"and must be from {SMALLEST:g} to {LARGEST:g}",
            code="bad-aperture",
            file=grid.name,
        )
    given = given_ring(grid, annulus, largest)
    pixel = grid.scale if on_sky else 1.0
    units = ellipses(grid, extremes, x, y), ellipses(grid, given or extremes, x, y)
    for across, up, sizes, unit, ring_unit in zip(
        x.tolist(), y.tolist(), radii.tolist(), *units, strict=True
    ):
        inner, outer = given.values if given else usual_ring(sizes[-1], pixel)
        reach = max(sizes[-1] * unit.major, outer * ring_unit.major if annulus.subtracts else 0)
        box = box_around(across, up, reach).overlap(grid.box)
        if not box.area:
            yield [NOWHERE] * len(sizes)
            continue
        background = ring_unit.ring(box, across, up, inner, outer) if annulus.subtracts else None
        ring_area = ring_unit.area(outer) - ring_unit.area(inner) if annulus.subtracts else 0.0
        yield [
            ApertureMask(box, unit.cover(box, across, up, radius), unit.area(radius), background, ring_area)
            for radius in sizes
        ]


def usual_ring(radius: float, pixel: float = 1.0) -> tuple[float, float]:
    """Return the radii of the default annulus. `pixel` is a pixel's side, in the unit of `radius`."""
    inner, outer = (factor * radius for factor in USUAL_ANNULUS)
    return inner, max(outer, inner + _NARROWEST_USUAL_ANNULUS * pixel)
