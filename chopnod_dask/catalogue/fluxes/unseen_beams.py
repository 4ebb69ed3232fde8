"""Whether a negative beam could lie in an aperture, on a sky whose throw was not found.

Such a frame showed no negative beam. A beam may still hide in the aperture, where it only makes the flux
too low, if the throw happens to be the distance to another source. Each bright source thus proposes one
throw. That throw also puts negative beams elsewhere, and is ruled out if they are seen to be absent.
"""

from __future__ import annotations

import math
from functools import lru_cache

import numpy as np

from ...core.frame import Array
from ...imaging.robust import quick_median
from ..images.maps import Maps
from ..uncertainty.pixel_sum import PixelSum, shifted
from .detection import find_sources

_BEAM = 0.5
"""The flux of each of the usual two negative beams, over that of their source."""
_BRIGHTEST = 8
"""The number of sources that are tried."""
_RULED_OUT = 3.0
"""The significance, in standard deviations, with which a throw's other beams must be absent."""


class UnseenBeams:
    """The test for the flag of an unknown throw, on one image."""

    def __init__(self, maps: Maps) -> None:
        self._maps = maps
        self._sources = lru_cache(maxsize=None)(self._find)

    def could_hide(self, pixel_sum: PixelSum, error: float, tolerance: float) -> bool:
        """Return whether a beam that nothing rules out would take more than `tolerance` from a flux."""
        if not self._maps.throw_missing:
            return False
        if math.isnan(error):
            return True
        box = pixel_sum.box
        inside = np.maximum(pixel_sum.weights, 0)
        radius = math.sqrt(inside.sum() / math.pi)
        centre = np.indices(box.shape).reshape(2, -1) @ inside.ravel() / inside.sum() + (box.top, box.left)
        # Radii share a search if they are within a factor of two.
        found = self._sources(2 ** round(math.log2(max(radius, 2)))) - centre
        places = np.vstack([(0, 0), found[np.hypot(*found.T) > radius]])
        fluxes = np.nan_to_num([self._flux(pixel_sum, place) for place in places])
        beams = _BEAM * self._maps.throw_missing * np.maximum(fluxes, 0)
        return any(
            beam > tolerance and not self._is_ruled_out(pixel_sum, throw, places, beams, radius, error)
            for throw, beam in zip(places[1:], beams[1:], strict=True)
        )

    def _is_ruled_out(
        self,
        pixel_sum: PixelSum,
        throw: Array,
        sources: Array,
        beams: Array,
        radius: float,
        error: float,
    ) -> bool:
        """Fit one amplitude to all the beams of this throw that would fall on data, clear of any source."""
        places = np.vstack([sources + throw, sources - throw])
        expected = -np.tile(beams, 2)
        clear = np.linalg.norm(places[:, None] - sources, axis=2).min(axis=1) > radius
        seen = np.array([self._flux(pixel_sum, place) for place in places[clear]])
        expected, seen = expected[clear][np.isfinite(seen)], seen[np.isfinite(seen)]
        power = float(expected @ expected)
        lack = power - float(expected @ seen)
        return lack > max(_RULED_OUT * error * math.sqrt(power), power / 2)

    def _find(self, radius: float) -> Array:
        """Return the rows and columns of the brightest sources."""
        places = find_sources(self._maps, radius)[:, ::-1]
        rows, columns = places.round().astype(int).T.tolist()
        peaks = [self._maps.measured[y : y + 1, x : x + 1].item() for y, x in zip(rows, columns, strict=True)]
        return places[np.argsort(np.negative(peaks))[:_BRIGHTEST]]

    def _flux(self, pixel_sum: PixelSum, offset: Array) -> float:
        """Repeat a measurement at an offset. Return NaN where most of the aperture has no data."""
        box, weights = pixel_sum
        image = self._maps.read(self._maps.measured, shifted(box, (round(offset[0]), round(offset[1]))))
        valid = np.isfinite(image)
        inside, ring = (weights > 0) & valid, (weights < 0) & valid
        if weights[inside].sum() < weights[weights > 0].sum() / 2:
            return math.nan
        level = quick_median(image[ring]) if ring.any() else 0.0
        return float(weights[inside] @ (image[inside] - level))
