"""The map around the target: where it lies on the sky, and how much of it is known."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from astropy.coordinates import SkyCoord
from scipy import ndimage

from ..catalogue.targets.masks import box_around
from ..core.beams import Offset
from ..core.box import Box
from ..core.errors import InputError
from ..core.frame import Array, read_box
from ..core.log import quietly
from ..frames.defects.screening import screen
from ..imaging.filters import filled_from_nearest
from ..io.images import Image
from ..io.wcs import build_wcs, matrix_at

_LARGEST = 4096
"""The largest side, in pixels, of the part of a map that is read."""
_SMOOTHING = 0.35
"""The σ, in cells, of the Gaussian that keeps a star from falling between them. A cell's own σ is 0.29."""


class Chart:
    """A map of the field, with the target's pixel (x, y) and the directions of the sky there."""

    def __init__(self, image: Image, target: SkyCoord) -> None:
        self.image = image
        self.name = image.name
        self.target = target
        wcs = build_wcs(image.keywords, image.name)
        rows, columns = image.pixels.shape
        with quietly():
            self.x, self.y = map(float, wcs.world_to_pixel(target))
            points = wcs.pixel_to_world(self.x + np.array([0, 1]), self.y).icrs
        self._to_edges = np.array(
            [min(self.x + 0.5, columns - 0.5 - self.x), min(self.y + 0.5, rows - 0.5 - self.y)]
        )
        # A projection may fold a far place onto the map.
        if not (self._to_edges.min() > 0 and points[0].separation(target) < points[0].separation(points[1])):
            with quietly():
                middle = wcs.pixel_to_world((columns - 1) / 2, (rows - 1) / 2).icrs
            raise InputError(
                f"the target, {_in_degrees(target)}, is off the map, "
                f"whose middle is at {_in_degrees(middle)}",
                code="map-misses-field",
                file=image.name,
            )
        with quietly():
            self.to_sky = matrix_at(wcs, self.x, self.y)
        """The matrix from a step (x, y) in pixels to arcseconds (east, north), at the target."""
        self._to_pixels = np.linalg.inv(self.to_sky)
        self.pixel = math.sqrt(abs(np.linalg.det(self.to_sky)))
        """The side of a pixel, in arcseconds."""

    @property
    def half_width(self) -> float:
        """Half the side, in arcseconds, of the largest square about the target that lies on the map.

        The square has north up.
        """
        return float(np.min(self._to_edges / np.abs(self._to_pixels).sum(axis=1)))

    def in_pixels(self, offset: Offset) -> Offset:
        """Return the step (dx, dy) on the map for an offset in arcseconds (east, north)."""
        dx, dy = (self._to_pixels @ offset).round(6) + 0.0
        return float(dx), float(dy)

    def cut_out(self, reach: float) -> Cutout:
        """Read all that lies within so many arcseconds of the target along both axes of the sky."""
        half = reach * float(np.abs(self._to_pixels).sum(axis=1).max())
        if 2 * half > _LARGEST:
            raise InputError(
                f"the field and its beams span {2 * half:.5g} of its pixels, past the limit of {_LARGEST}",
                "bin the map, or ask for a shorter throw or a smaller field",
                code="past-limit",
                file=self.name,
            )
        box = box_around(self.x, self.y, half)
        pixels = read_box(
            screen(self.image, box).image.pixels, Box.of(self.image.pixels.shape), box, np.float64
        )
        known = np.isfinite(pixels)
        if not known.any():
            raise InputError("has no valid pixel around the target", code="no-data", file=self.name)
        return Cutout(self, box, filled_from_nearest(pixels), known)


class Cutout(NamedTuple):
    """The pixels of the map in a box around the target."""

    chart: Chart
    box: Box
    pixels: Array
    """The values. Each pixel that is not `known` holds the nearest that is, so filters can cross it."""
    known: Array

    def resampled(self, cell: float, west: Array, north: Array) -> tuple[Array, Array]:
        """Return the brightness, and whether it is known, in cells at these arcseconds from the target."""
        chart = self.chart
        (east_x, east_y), (north_x, north_y) = chart.in_pixels((1, 0)), chart.in_pixels((0, 1))
        rows = chart.y - self.box.top - east_y * west + north_y * north[:, None]
        columns = chart.x - self.box.left - east_x * west + north_x * north[:, None]
        # Interpolation smooths as much as cells of the map's own size need.
        width = _SMOOTHING * math.sqrt(max((cell / chart.pixel) ** 2 - 1, 0))
        values, known = (
            ndimage.map_coordinates(
                ndimage.gaussian_filter(each, width), [rows, columns], order=1, mode="nearest"
            )
            for each in (self.pixels, self.known.astype(np.float32))
        )
        return values, known > 0.5


def _in_degrees(place: SkyCoord) -> str:
    return f"{place.ra.deg:.5f},{place.dec.deg:.5f}"
