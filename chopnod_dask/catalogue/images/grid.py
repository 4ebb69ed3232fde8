"""Where an image's pixels lie on the sky, and how large they are there."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np

from ...core.errors import InputError
from ...core.frame import Array
from ...core.log import quietly
from ...io.wcs import usable_wcs
from .maps import Maps

ARCSEC_PER_RADIAN = 180 * 3600 / np.pi


class SkyGrid:
    """An image's extent and its celestial WCS, which is None if it has no usable one."""

    def __init__(self, maps: Maps) -> None:
        self.name = maps.name
        self.box = maps.box
        # A WCS that we cannot use must not stand in the way of work in pixels.
        self.wcs = usable_wcs(maps.keywords)
        rows, columns = self.box.shape
        self.middle = np.array([[(columns - 1) / 2], [(rows - 1) / 2]])

    def require_wcs(self, purpose: str) -> Any:
        if self.wcs is None:
            raise InputError(f"has no usable celestial WCS {purpose}", code="no-wcs", file=self.name)
        return self.wcs

    def places(self, x: Array, y: Array) -> Array:
        """Return right ascension and declination, in degrees of ICRS."""
        with quietly():
            place = self.wcs.pixel_to_world(x, y).icrs
        return np.array([place.ra.deg, place.dec.deg])

    def pixels(self, ra: Array, dec: Array) -> Array:
        """Return x and y, which are NaN where the WCS has no inverse, as far outside a distorted image."""
        from astropy.coordinates import SkyCoord  # An image without a WCS need not wait for it.

        wcs = self.require_wcs("on which to find ra and dec; give x and y")
        with quietly():
            places = SkyCoord(ra, dec, unit="deg")
            x, y = wcs.world_to_pixel(places)
            back, beside = wcs.pixel_to_world(x, y), wcs.pixel_to_world(x + 1, y)
            return np.where(back.separation(places) < back.separation(beside), (x, y), np.nan)

    def footprint(self) -> Array:
        """Return the unit vectors towards the image's middle and its four corners."""
        rows, columns = self.box.shape
        x, y = np.multiply([(0.5, 0, 1, 0, 1), (0.5, 0, 0, 1, 1)], [[columns], [rows]])
        return directions(*self.places(x, y))

    def metrics(self, x: Array, y: Array) -> Array:
        """Return for each place the matrix g with which a step d in pixels is √(dᵀgd) arcseconds long.

        Places off the image get that of its nearest pixel, since a distortion may run wild there.
        """
        x, y = (
            np.clip(np.nan_to_num(at), 0, 2 * middle) for at, middle in zip((x, y), self.middle, strict=True)
        )

        def direction(dx: float, dy: float) -> Array:
            world = self.wcs.pixel_to_world_values(x + dx, y + dy)
            return directions(world[self.wcs.wcs.lng], world[self.wcs.wcs.lat])

        with quietly():
            steps = [direction(dx, dy) - direction(-dx, -dy) for dx, dy in ((0.5, 0), (0, 0.5))]
        return np.einsum("ink,jnk->nij", steps, steps) * ARCSEC_PER_RADIAN**2

    def scales(self, x: Array, y: Array) -> Array:
        """Return the side in arcseconds of a square with each place's pixel's area; NaN without a WCS."""
        if self.wcs is None:
            return np.full(len(x), np.nan)
        (xx, xy), (_, yy) = self.metrics(x, y).transpose(1, 2, 0)
        return np.abs(xx * yy - xy**2) ** 0.25

    @cached_property
    def scale(self) -> float:
        """The side of a pixel at the middle of the image, in arcseconds."""
        return float(self.scales(*self.middle)[0])


def directions(longitude: Array, latitude: Array) -> Array:
    """Return a unit vector for each longitude and latitude in degrees."""
    lon, lat = np.radians(longitude), np.radians(latitude)
    return np.column_stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])
