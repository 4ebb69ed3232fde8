"""The sources that were found on each image, and their cross-matching into one list."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
import scipy

from ...core.frame import Array
from ...core.problems import Problem
from ..images.grid import ARCSEC_PER_RADIAN, directions
from ..targets.positions import Positions


class Found(NamedTuple):
    """The sources that were found on one image. One without a WCS has no places and no footprint."""

    pixels: Array
    """A row of their x and a row of their y."""
    measurements: Array
    """The photometer's measurements in the apertures with which they were found."""
    places: Array | None = None
    """A row of their right ascensions and a row of their declinations, in degrees."""
    footprint: Array | None = None
    """The image's `SkyGrid.footprint`."""
    radius: float = math.nan
    """The distance, in arcseconds, within which a source of another image is the same one."""
    wavelength: float = math.nan
    problems: Sequence[Problem] = ()


def merged(images: Iterable[Found]) -> Positions:
    """List each source once, at its place at the shortest wavelength that shows it, which is the sharpest."""
    ordered = sorted(images, key=lambda found: np.nan_to_num(found.wavelength, nan=np.inf))
    on_sky = [(found.places, found.radius) for found in ordered if found.places is not None]
    places = np.hstack([np.empty((2, 0)), *(own for own, _ in on_sky)])
    vectors = directions(*places)
    tree = scipy.spatial.KDTree(vectors)
    kept = np.ones(len(vectors), bool)
    start = 0
    for own, radius in on_sky:
        end = start + own.shape[1]
        near = tree.query_ball_point(vectors[start:end], radius / ARCSEC_PER_RADIAN)
        kept[start:end] = [not any(other < start and kept[other] for other in others) for others in near]
        start = end
    ra, dec = places[:, kept]
    return Positions(ra, dec, True, _names(ra, dec))


def _names(ra: Array, dec: Array) -> list[str]:
    """Return names such as J053517.30-002328.0, with a number after any that is taken."""
    if not len(ra):
        return []
    from astropy.coordinates import SkyCoord  # An image without a WCS need not wait for it.

    places = SkyCoord(ra, dec, unit="deg")
    hours = places.ra.to_string("hourangle", sep="", precision=2, pad=True)
    degrees = places.dec.to_string(sep="", precision=1, pad=True, alwayssign=True)
    names = []
    seen = Counter[str]()
    for name in map("J{}{}".format, hours, degrees):
        seen[name] += 1
        names.append(f"{name}-{seen[name]}" if seen[name] > 1 else name)
    return names
