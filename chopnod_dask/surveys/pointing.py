"""Where on the sky an image lies, and what its header says that it shows."""

from __future__ import annotations

import math
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..core.frame import Array
from ..core.log import quietly
from ..io.bands import Band, band_difference, band_of
from ..io.headers import Keywords
from ..io.wcs import sky_matrix, usable_wcs

_SAME_POINTING = 0.25
"""The greatest distance between the centres of two images of one pointing, as a share of their width."""


class ImagePointing(NamedTuple):
    """The place of an image on the sky, with the instrument and the band that took it."""

    instrument: str
    system: str
    """The name of the longitude of its coordinates, such as RA or GLON."""
    band: Band
    centre: tuple[float, ...]
    """The unit vector towards the image's centre."""
    width: float
    """The length of the image's shorter side, in radians."""
    matrix: Array
    """The matrix that turns an offset in pixels into arcseconds east and north."""

    def coincides(self, other: ImagePointing) -> bool:
        """Tell whether one instrument took both images at one place."""
        near = math.dist(self.centre, other.centre) <= _SAME_POINTING * min(self.width, other.width)
        return near and (self.instrument, self.system) == (other.instrument, other.system)


def pointing_of(keywords: Keywords) -> ImagePointing | None:
    """Read an image's pointing from its header. Return None if it has no usable celestial WCS."""
    columns, rows = (keywords.number(f"ZNAXIS{axis}", f"NAXIS{axis}") for axis in "12")
    matrix = sky_matrix(keywords)
    wcs = usable_wcs(keywords)
    if matrix is None or wcs is None or not (columns and rows):
        return None
    with quietly():
        world = np.radians(wcs.pixel_to_world_values(columns / 2, rows / 2))
    lon, lat = world[wcs.wcs.lng], world[wcs.wcs.lat]
    centre = math.cos(lat) * math.cos(lon), math.cos(lat) * math.sin(lon), math.sin(lat)
    width = math.radians(min(columns, rows) * math.sqrt(abs(np.linalg.det(matrix))) / 3600)
    return ImagePointing(keywords.text("INSTRUME"), wcs.wcs.lngtyp, band_of(keywords), centre, width, matrix)


def object_key(name: str) -> str:
    """Return an object's name without case or blanks, since `HH 288` is `hh288` in another header."""
    return re.sub(r"[\s_]", "", name.casefold())


def show_another_target(frames: Sequence[Keywords], sky: Keywords) -> bool:
    """Tell whether the headers of the `frames` give another object, band or place than that of a `sky`."""
    objects = {object_key(frame.text("OBJECT")) for frame in frames} - {""}
    if objects and object_key(sky.text("OBJECT")) not in {"", *objects}:
        return True
    if all(band_difference(band_of(frame), band_of(sky)) for frame in frames):
        return True
    place = pointing_of(sky)
    centres = [
        each.centre for each in map(pointing_of, frames) if each and place and each.system == place.system
    ]
    if not (place and centres):
        return False
    # The frames of a mosaic lie around its centre, so their mean is compared.
    return math.dist(np.mean(centres, axis=0), place.centre) > _SAME_POINTING * place.width
