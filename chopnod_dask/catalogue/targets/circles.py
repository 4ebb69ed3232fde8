"""Circular apertures at many places of one image, and their division into parts and batches."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ...core.box import Box
from ...core.errors import InputError
from ...core.frame import Array
from ...options.apertures import LARGEST, SMALLEST, Annulus, Apertures, Lengths
from ..images.grid import SkyGrid
from .masks import (
    FAR,
    ApertureMask,
    Masks,
    covers,
    ellipses,
    given_ring,
    in_pixels,
    offsets,
    rings,
    usual_ring,
)

_SQUARE = 1024
"""The side, in pixels, of the squares whose places are measured together, while they are in memory."""
_BATCH_PIXELS = 2**16
"""The number of weights that are worked on at once, which keeps them in the processor's cache."""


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

    def chosen(self, rows: Array) -> Circles:
        """Return the circles of some places."""
        return Circles(*(column[rows] for column in self))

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

    def batches(self, image: Box, *, with_profile: bool = False) -> tuple[Iterator[Masks], Box]:
        """Return the masks of the places in their order, and a box that holds all their windows.

        With `with_profile`, the apertures are followed by the rings between each one and the next.
        """
        reaches = self._reaches()
        count = 2 * self.radii.shape[1] - 1 if with_profile else self.radii.shape[1]
        batches = []
        bounds = []
        for run in _runs(np.arange(len(reaches)), reaches):
            reach = int(reaches[run[0]])
            size = max(_BATCH_PIXELS // (count * (2 * reach + 1) ** 2), 1)
            for start in range(0, len(run), size):
                batch = self.chosen(run[start : start + size])
                top, bottom, left, right = (
                    round(f(at)) for at in (batch.y, batch.x) for f in (np.min, np.max)
                )
                # A window need not reach further than the image does from any place of its batch.
                on_image = Box(-bottom, image.bottom - top, -right, image.right - left)
                window = Box.of((1, 1)).grown((reach, reach)).overlap(on_image)
                batches.append((batch, window))
                bounds.append(np.add(window, (top, bottom, left, right)))
        top, bottom, left, right = np.transpose(bounds).tolist()
        masks = (batch._masks(window, with_profile) for batch, window in batches)
        return masks, Box(min(top), max(bottom), min(left), max(right))

    def masks_at(self, place: int, image: Box) -> list[ApertureMask]:
        """Return the masks of one place, which must touch the image."""
        masks, _ = self.chosen(np.array([place])).batches(image)
        return next(masks).at(0, image)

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
        middle = Box.of((1, 1)).grown((reach, reach)).overlap(window)
        dx, dy = offsets(middle, x.repeat(count), y.repeat(count))
        shares = covers(self.units.repeat(count, axis=0), dx, dy, self.radii.ravel())
        shares = shares.reshape(len(x), count, *middle.shape)
        areas = _areas(self.units, self.radii)
        if with_profile:
            shares = np.hstack([shares, np.maximum(np.diff(shares, axis=1), 0)])
            areas = np.hstack([areas, np.diff(areas)])
        inside = np.zeros((*areas.shape, *window.shape))
        inside[:, :, *middle.within(window).slices] = shares
        background = None
        if self.ring_radii.any():
            background = rings(self.ring_units, *offsets(window, x, y), self.ring_radii)
        corners = np.column_stack([rows + window.top, columns + window.left]).astype(int)
        return Masks(
            corners, inside, areas, background, np.diff(_areas(self.ring_units, self.ring_radii))[:, 0]
        )


def radii_at(annulus: Annulus, own: Lengths | None, count: int) -> tuple[Array, bool]:
    """Return a row of radii for each of `count` places, and whether they are in arcseconds.

    They are those of `annulus` if that has any, and else the places' `own`.
    """
    if isinstance(annulus, Apertures):
        return np.tile(np.array(annulus.radii.values, float), (count, 1)), annulus.radii.on_sky
    assert own is not None
    return np.reshape(own.values, (count, 1)), own.on_sky


def circles(grid: SkyGrid, annulus: Annulus, x: Array, y: Array, own: Lengths | None = None) -> Circles:
    """Return the apertures at these places. `annulus` and `own` give the radii, as for `radii_at`."""
    radii, on_sky = radii_at(annulus, own, len(x))
    if not len(x):
        return Circles(x, y, radii, np.empty((0, 3)), np.empty((0, 2)), np.empty((0, 3)))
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
    units = ellipses(grid, extremes, x, y)
    if not annulus.subtracts:
        return Circles(x, y, radii, units, np.zeros((len(x), 2)), units)
    if given:
        return Circles(x, y, radii, units, np.tile(given.values, (len(x), 1)), ellipses(grid, given, x, y))
    usual = usual_ring(radii[:, -1], grid.scale if on_sky else 1.0)
    return Circles(x, y, radii, units, np.column_stack(usual), units)


def _areas(units: Array, radii: Array) -> Array:
    return np.asarray(math.pi * radii**2 * (units[:, 0] * units[:, 1])[:, None])


def _runs(items: Array, keys: Array) -> list[Array]:
    """Cut the items wherever their key changes."""
    return np.split(items, np.flatnonzero(np.diff(keys)) + 1) if len(items) else []
