"""Apertures and their backgrounds as weights on an image's pixels."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ...core.box import Box
from ...core.errors import InputError
from ...core.frame import Array
from ...options.apertures import LARGEST, USUAL_ANNULUS, Annulus, Lengths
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


class Masks(NamedTuple):
    """The apertures of several places, on windows of one shape that may reach beyond the image.

    Each place has the same number of apertures, and these share one background.
    """

    corners: Array
    """The top row and the left column of each place's window, with the shape (places, 2)."""
    inside: Array
    """The share of each pixel that is in an aperture, with the shape (places, apertures, rows, columns)."""
    areas: Array
    """The area of each aperture in pixels, with what lies off the image."""
    background: Array | None
    """Whether each pixel of each window is in the background; None where nothing is to be taken off."""
    background_areas: Array
    """The area of each background in pixels, with what lies off the image."""

    @classmethod
    def of(cls, masks: Sequence[ApertureMask]) -> Masks:
        """Return the masks of one place, which share their box and their background, as a batch."""
        box, _, _, background, background_area = masks[0]
        return cls(
            np.array([[box.top, box.left]]),
            np.array([[mask.inside for mask in masks]]),
            np.array([[mask.area for mask in masks]]),
            None if background is None else background[None],
            np.array([background_area]),
        )

    def window(self, place: int) -> Box:
        """Return the box of one place's window."""
        top, left = self.corners[place].tolist()
        return Box.of(self.inside.shape, (top, left))

    def at(self, place: int, image: Box) -> list[ApertureMask]:
        """Return the masks of one place, on the part of its window that lies on the image."""
        window = self.window(place)
        box = window.overlap(image)
        part = box.within(window).slices
        background = None if self.background is None else self.background[place][part]
        return [
            ApertureMask(box, inside[part], area, background, self.background_areas[place])
            for inside, area in zip(self.inside[place], self.areas[place], strict=True)
        ]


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

    def cover(self, box: Box, x: float, y: float, radius: float) -> Array:
        """Return the share of each pixel that lies within the radius."""
        return covers(np.array([self]), *offsets(box, np.array([x]), np.array([y])), np.array([radius]))[0]

    def ring(self, box: Box, x: float, y: float, inner: float, outer: float) -> Array:
        """Tell whether each pixel's centre lies between the radii."""
        dx, dy = offsets(box, np.array([x]), np.array([y]))
        return rings(np.array([self]), dx, dy, np.array([[inner, outer]]))[0]


def offsets(box: Box, x: Array, y: Array) -> tuple[Array, Array]:
    """Return the offsets of a box's columns and of its rows from each place, with a row for each place."""
    return np.arange(box.left, box.right) - x[:, None], np.arange(box.top, box.bottom) - y[:, None]


def covers(units: Array, dx: Array, dy: Array, radii: Array) -> Array:
    """Return the share of each pixel that lies within each place's radius.

    `units` has the fields of an `Ellipse` for each place, and `dx` and `dy` are as `offsets` returns them.
    """
    major, minor, angle = units.T
    shape = len(units), dy.shape[1], dx.shape[1]
    if not math.prod(shape):
        return np.zeros(shape)
    shares = _circle_covers(dx, dy, (radii * major)[:, None])
    for k in np.flatnonzero(major != minor):
        # It is slow to import. Unlike the public `to_mask`, it draws only the box that is asked for.
        from photutils.geometry import elliptical_overlap_grid

        grid = dx[k, 0] - 0.5, dx[k, -1] + 0.5, dy[k, 0] - 0.5, dy[k, -1] + 0.5, shape[2], shape[1]
        shares[k] = elliptical_overlap_grid(*grid, radii[k] * major[k], radii[k] * minor[k], angle[k], 1, 1)
    return shares


def _circle_covers(dx: Array, dy: Array, radii: Array) -> Array:
    """Return the exact shares, as differences of the circle's area between its centre and each corner.

    That area is a rectangle's if the corner is inside the circle. Otherwise it is the sum of the two strips
    of the quadrant that reach to the corner's x and to its y, less the whole quadrant.
    """
    x, y = (np.clip(np.hstack([each - 0.5, each[:, -1:] + 0.5]), -radii, radii) for each in (dx, dy))

    def strip(edges: Array) -> Array:
        heights = np.sqrt((radii - edges) * (radii + edges))
        return np.abs(edges * heights + radii**2 * np.arctan2(edges, heights)) / 2 - math.pi / 8 * radii**2

    def is_inside(across: Array, up: Array) -> Array:
        return (across**2)[:, None] < (radii**2 - up**2)[..., None]

    beyond = (strip(x)[:, None] + strip(y)[..., None]) * np.sign(x)[:, None] * np.sign(y)[..., None]
    areas = np.where(is_inside(x, y), x[:, None] * y[..., None], beyond)
    shares = np.diff(np.diff(areas, axis=1), axis=2).clip(0, 1)
    # Rounding must give no weight to a pixel outside, nor to a ring for the pixels in its hole.
    shares *= is_inside(np.maximum(np.abs(dx) - 0.5, 0), np.maximum(np.abs(dy) - 0.5, 0))
    return np.maximum(shares, is_inside(np.abs(dx) + 0.5, np.abs(dy) + 0.5))


def rings(units: Array, dx: Array, dy: Array, radii: Array) -> Array:
    """Tell whether each pixel's centre lies between each place's two radii. The rest is as for `covers`."""
    major, minor, angle = units.T[..., None, None]
    across, up = dx[:, None], dy[..., None]
    if angle.any():
        cos, sin = np.cos(angle), np.sin(angle)
        across, up = cos * across + sin * up, cos * up - sin * across
    squares = (across / major) ** 2 + (up / minor) ** 2
    inner, outer = radii.T[..., None, None]
    return np.asarray((inner**2 <= squares) & (squares < outer**2))


def box_around(x: float, y: float, reach: float) -> Box:
    """Return the pixels within reach of a place. There are none if it is NaN or absurdly far."""
    if not abs(x) + abs(y) + reach < FAR:
        return NOWHERE.box
    return Box.of((1, 1), (round(y), round(x))).grown((math.ceil(reach),) * 2)


def ellipses(grid: SkyGrid, lengths: Lengths, x: Array, y: Array) -> Array:
    """Return the unit of these lengths at each place, as rows with the fields of an `Ellipse`."""
    if lengths.on_sky:
        return np.array([Ellipse.of(metric) for metric in grid.metrics(x, y)])
    return np.tile(Ellipse(), (len(x), 1))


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


def usual_ring(radius: Any, pixel: float = 1.0) -> tuple[Any, Any]:
    """Return the radii of the default annulus, for one radius or an array. `pixel` is a pixel's side."""
    inner, outer = (factor * radius for factor in USUAL_ANNULUS)
    return inner, np.maximum(outer, inner + _NARROWEST_USUAL_ANNULUS * pixel)
