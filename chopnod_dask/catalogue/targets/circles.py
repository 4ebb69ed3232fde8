"""Apertures and their backgrounds as weights on an image's pixels, and circles at many places."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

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


NOWHERE = Box(0, 0, 0, 0)
"""The box of an aperture that is off the image."""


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
    def of(cls, box: Box, inside: Any, areas: Any, background: Array | None, background_area: float) -> Masks:
        """Return the batch of one place, whose window is this box."""
        ring = None if background is None else background[None]
        return cls(
            np.array([[box.top, box.left]]),
            np.array([inside]),
            np.array([areas]),
            ring,
            np.array([background_area]),
        )

    def window(self, place: int) -> Box:
        top, left = self.corners[place].tolist()
        return Box.of(self.inside.shape, (top, left))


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
        return _covers(np.array([self]), *_offsets(box, np.array([x]), np.array([y])), np.array([radius]))[0]

    def ring(self, box: Box, x: float, y: float, inner: float, outer: float) -> Array:
        """Tell whether each pixel's centre lies between the radii."""
        dx, dy = _offsets(box, np.array([x]), np.array([y]))
        return _rings(np.array([self]), dx, dy, np.array([[inner, outer]]))[0]


def _offsets(box: Box, x: Array, y: Array) -> tuple[Array, Array]:
    """Return the offsets of a box's columns and of its rows from each place, with a row for each place."""
    # With the places along the last axis in memory, NumPy's inner loops are long.
    return (np.arange(box.left, box.right)[:, None] - x).T, (np.arange(box.top, box.bottom)[:, None] - y).T


def _covers(units: Array, dx: Array, dy: Array, radii: Array) -> Array:
    """Return the share of each pixel that lies within each place's radius.

    `units` has the fields of an `Ellipse` for each place, and `dx` and `dy` are as `_offsets` returns them.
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


def _rings(units: Array, dx: Array, dy: Array, radii: Array) -> Array:
    """Tell whether each pixel's centre lies between each place's two radii. The rest is as for `_covers`."""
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
        return NOWHERE
    column, row, half = round(x), round(y), math.ceil(reach)
    return Box(row - half, row + half + 1, column - half, column + half + 1)


def box_of(x: Array, y: Array) -> Box:
    """Return the least box that holds the pixel nearest to each place."""
    return Box(round(y.min()), round(y.max()) + 1, round(x.min()), round(x.max()) + 1)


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


_SQUARE = 1024
"""The side, in pixels, of the squares whose places are measured together, while they are in memory."""


class Circles(NamedTuple):
    """Apertures in the pixels of one image, with a row of each array for each place. They need no WCS."""

    x: Array
    y: Array
    radii: Array
    """The radii of the apertures, from the smallest up."""
    units: Array
    """The unit of those radii, as the fields of an `Ellipse`."""
    ring_radii: Array
    """The inner and the outer radius of the background, which are 0 where nothing is taken off."""
    ring_units: Array
    """The unit of those radii, as the fields of an `Ellipse`."""
    on_sky: bool
    """Whether `radii` are in arcseconds. This field alone holds for all places."""

    def chosen(self, rows: Array) -> Circles:
        return Circles._make([*(column[rows] for column in self[:-1]), self.on_sky])

    def parts(self, image: Box, most: int) -> list[Array]:
        """Divide the places that touch the image into lists of at most `most`, each within one square."""
        reaches = self._reaches()
        near = np.flatnonzero(np.abs(self.x) + np.abs(self.y) + reaches < FAR)
        x, y, reaches = self.x[near].round(), self.y[near].round(), reaches[near]
        touch = (x >= -reaches) & (x - reaches < image.right) & (y >= -reaches) & (y - reaches < image.bottom)
        squares = y.clip(0, image.bottom - 1) // _SQUARE * FAR + x.clip(0, image.right - 1) // _SQUARE
        order = np.lexsort((x, y, reaches, squares))
        order = order[touch[order]]
        groups = _runs(near[order], squares[order])
        return [part for group in groups for part in np.array_split(group, math.ceil(len(group) / most))]

    def batches(
        self, image: Box, weights: int = 2**16, *, with_profile: bool = False
    ) -> tuple[Iterator[Masks], Box]:
        """Return the masks of the places in their order, and a box that holds all their windows.

        A batch has about so many `weights`. With `with_profile`, the apertures are followed by the rings
        between each one and the next.
        """
        reaches = self._reaches()
        count = 2 * self.radii.shape[1] - 1 if with_profile else self.radii.shape[1]
        batches = []
        bounds = []
        for run in _runs(np.arange(len(reaches)), reaches):
            reach = int(reaches[run[0]])
            size = max(weights // (count * (2 * reach + 1) ** 2), 1)
            for start in range(0, len(run), size):
                batch = self.chosen(run[start : start + size])
                top, bottom, left, right = box_of(batch.x, batch.y)
                # A window need not reach further than the image does from any place of its batch.
                on_image = Box(1 - bottom, image.bottom - top, 1 - right, image.right - left)
                window = box_around(0, 0, reach).overlap(on_image)
                batches.append((batch, window))
                bounds.append(np.add(window, (top, bottom - 1, left, right - 1)))
        top, bottom, left, right = np.transpose(bounds).tolist()
        masks = (batch._masks(window, with_profile) for batch, window in batches)
        return masks, Box(min(top), max(bottom), min(left), max(right))

    def _reaches(self) -> Array:
        """Return how many pixels each place's apertures and background reach."""
        largest = self.radii[:, -1] * self.units[:, 0]
        return np.asarray(np.ceil(np.maximum(largest, self.ring_radii[:, 1] * self.ring_units[:, 0])))

    def _masks(self, window: Box, with_profile: bool) -> Masks:
        """Draw all places on a window that counts from the pixel nearest to each."""
        columns, rows = self.x.round(), self.y.round()
        x, y = self.x - columns, self.y - rows
        count = self.radii.shape[1]
        # Most of a window is background, so the apertures are drawn only on its middle, and all at once.
        reach = math.ceil(np.max(self.radii[:, -1] * self.units[:, 0]))
        middle = box_around(0, 0, reach).overlap(window)
        dx, dy = _offsets(middle, x.repeat(count), y.repeat(count))
        shares = _covers(self.units.repeat(count, axis=0), dx, dy, self.radii.ravel())
        shares = shares.reshape(len(x), count, *middle.shape)
        areas = _areas(self.units, self.radii)
        if with_profile:
            shares = np.hstack([shares, np.maximum(np.diff(shares, axis=1), 0)])
            areas = np.hstack([areas, np.diff(areas)])
        inside = np.zeros((*areas.shape, *window.shape))
        inside[:, :, *middle.within(window).slices] = shares
        background = None
        if self.ring_radii.any():
            background = _rings(self.ring_units, *_offsets(window, x, y), self.ring_radii)
        corners = np.column_stack([rows + window.top, columns + window.left]).astype(int)
        return Masks(
            corners, inside, areas, background, np.diff(_areas(self.ring_units, self.ring_radii))[:, 0]
        )


def radii_of(sizes: Annulus, own: Lengths | None) -> Lengths:
    """Return the radii of `sizes` if that has any, and else the places' `own`."""
    radii = sizes.radii if isinstance(sizes, Apertures) else own
    assert radii is not None
    return radii


def circles(grid: SkyGrid, sizes: Annulus, pixels: Array, own: Lengths | None = None) -> Circles:
    """Return the apertures at a row of x and a row of y. The places' `own` radii are one for each."""
    x, y = pixels
    values, on_sky = radii_of(sizes, own)
    radii = np.tile(values, (len(x), 1)) if isinstance(sizes, Apertures) else np.reshape(values, (len(x), 1))
    if not len(x):
        return Circles(x, y, radii, np.empty((0, 3)), np.empty((0, 2)), np.empty((0, 3)), on_sky)
    extremes = Lengths((radii.min(), radii.max()), on_sky)
    smallest, largest = in_pixels(grid, extremes)
    if not SMALLEST <= smallest <= largest <= LARGEST:
        what = "--radius-arcsec" if isinstance(sizes, Apertures) else "a radius among the positions"
        raise InputError(
            f"{what} comes to {smallest if smallest < SMALLEST else largest:.3g} of its pixels, "
            f"and must be from {SMALLEST:g} to {LARGEST:g}",
            code="bad-aperture",
            file=grid.name,
        )
    given = given_ring(grid, sizes, largest)
    units = ellipses(grid, extremes, x, y)
    ring_radii, ring_units = np.zeros((len(x), 2)), units
    if given:
        ring_radii[:], ring_units = given.values, ellipses(grid, given, x, y)
    elif sizes.subtracts:
        ring_radii = np.column_stack(usual_ring(radii[:, -1], grid.scale if on_sky else 1.0))
    return Circles(x, y, radii, units, ring_radii, ring_units, on_sky)


def _areas(units: Array, radii: Array) -> Array:
    return np.asarray(math.pi * radii**2 * (units[:, 0] * units[:, 1])[:, None])


def _runs(items: Array, keys: Array) -> list[Array]:
    """Cut the items wherever their key changes."""
    return np.split(items, np.flatnonzero(np.diff(keys)) + 1) if len(items) else []
