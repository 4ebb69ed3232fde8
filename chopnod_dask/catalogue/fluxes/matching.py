"""One list of sources for several images of the same sky."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import scipy
from astropy.coordinates import SkyCoord

from ...core.frame import Array
from ..images.grid import ARCSEC_PER_RADIAN, SkyGrid, directions
from ..targets.positions import Positions


class Footprint(NamedTuple):
    """A circle on the sky that holds an image with room to spare."""

    middle: Array
    """The unit vector towards the image's middle."""
    reach: float
    """The circle's radius, as the distance between unit vectors."""

    @classmethod
    def of(cls, grid: SkyGrid) -> Footprint:
        """Return the footprint of an image that has a WCS."""
        rows, columns = grid.box.shape
        x, y = np.multiply([(0.5, 0, 1, 0, 1), (0.5, 0, 0, 1, 1)], [[columns], [rows]])
        middle, *corners = directions(*grid.places(x, y))
        return cls(middle, float(2 * np.linalg.norm(corners - middle, axis=1).max()))

    def near(self, positions: Positions) -> Positions:
        """Return the sky positions that may be on the image. Projecting all on each field would be slow."""
        return positions.chosen(~(np.linalg.norm(positions.directions - self.middle, axis=1) > self.reach))


class FoundSources(NamedTuple):
    """The sources of one image."""

    places: Array
    """A row of the sources' right ascensions and a row of their declinations, in degrees."""
    radius: float
    """The distance, in arcseconds, within which a source of another image is the same one."""
    wavelength: float
    """The image's wavelength in µm, or NaN."""
    footprint: Footprint


def merged(images: Iterable[FoundSources]) -> Positions:
    """List each source once, at its place at the shortest wavelength that shows it, which is the sharpest."""
    ordered = sorted(images, key=lambda found: np.nan_to_num(found.wavelength, nan=np.inf))
    places = np.hstack([np.empty((2, 0)), *(found.places for found in ordered)])
    vectors = directions(*places)
    tree = scipy.spatial.KDTree(vectors)
    kept = np.ones(len(vectors), bool)
    start = 0
    for found in ordered:
        end = start + found.places.shape[1]
        near = tree.query_ball_point(vectors[start:end], found.radius / ARCSEC_PER_RADIAN)
        kept[start:end] = [not any(other < start and kept[other] for other in others) for others in near]
        start = end
    ra, dec = places[:, kept]
    return Positions(ra, dec, True, _names(ra, dec))


def _names(ra: Array, dec: Array) -> list[str]:
    """Return names such as J053517.30-002328.0, with a number after any that is taken."""
    if not len(ra):
        return []
    places = SkyCoord(ra, dec, unit="deg")
    hours = places.ra.to_string("hourangle", sep="", precision=2, pad=True)
    degrees = places.dec.to_string(sep="", precision=1, pad=True, alwayssign=True)
    names = []
    seen = Counter[str]()
    for name in map("J{}{}".format, hours, degrees):
        seen[name] += 1
        names.append(f"{name}-{seen[name]}" if seen[name] > 1 else name)
    return names
