"""The flags that warn of a flux, and the tests that set them.

`blends.py` sets `Flag.BLENDED`, and `../radius_choice.py` sets `Flag.GROWING`. `Flagger` sets all the others.
"""

from __future__ import annotations

import enum
import itertools
import math
from functools import lru_cache

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ...core.box import Box, Shape, overlapping
from ...core.frame import Array
from ...core.problems import Gravity
from ...imaging.robust import quick_median
from ..images.maps import Maps
from ..targets.circles import Ellipse, Masks
from ..uncertainty.pixel_sum import Windows
from .detection import WORST_GHOST, find_sources


class Flag(enum.IntFlag):
    """The bits of the catalogue's column `flag`, which `MEANINGS` puts in words."""

    EDGE = 1
    BEAM = 2
    OUTSIDE = 4
    NO_ERROR = 8
    SATURATED = 16
    NO_THROW = 32
    DOUBTFUL = 64
    BLENDED = 128
    GROWING = 256


MEANINGS = {
    Flag.EDGE: "at an edge",
    Flag.BEAM: "in a bright source's beam",
    Flag.OUTSIDE: "off the data",
    Flag.NO_ERROR: "error unknown",
    Flag.SATURATED: "saturated",
    Flag.NO_THROW: "throw unknown",
    Flag.DOUBTFUL: "from a doubtful sky",
    Flag.BLENDED: "blended with another source",
    Flag.GROWING: "still growing at the largest radius",
}
DETECTED = 3.0
"""The flux over its error at which an aperture holds a source. Below it there is an upper limit."""
NEGLIGIBLE = 0.02
"""A share of a flux that no calibration reaches, so that a possible bias below it gets no flag."""
_ROUNDING_AREA = 0.01
"""The area, in pixels, that an aperture may lack through rounding without counting as cut by an edge."""
_HARMLESS_WARNINGS = frozenset({
    # These have flags of their own, for the fluxes that they touch.
    "saturated", "throw-missing",
    # These were put right, or only cost depth, which the errors show.
    "sign-reversed", "wrapped-integers", "throw-overruled", "repeats-left-out", "nods-left-out",
    "unfinished-observation", "off-grid", "errors-ignored", "map-unused",
    # These say that a field shows no source, and its upper limits hold all the same.
    "empty-sky", "throw-unconfirmed",
})  # fmt: skip
"""The codes of the warnings that do not set `Flag.DOUBTFUL`, unless they are of the gravity `wrong`."""


class Flagger:
    """Sets the flags of apertures on one image, but for those of blends and of curves of growth."""

    def __init__(self, maps: Maps) -> None:
        self._displaced_beams = DisplacedBeams(maps)
        self._unseen_beams = _UnseenBeams(maps)
        self._saturated = np.array(maps.saturated, float).reshape(-1, 3)
        warnings = [
            problem
            for problem in maps.problems
            if problem.gravity is Gravity.WRONG or problem.code not in _HARMLESS_WARNINGS
        ]
        self._codes = [problem.code for problem in warnings]
        self._extents = np.array([maps.extents.get(each, maps.box).overlap(maps.box) for each in warnings])

    def flags(self, masks: Masks, windows: Windows, fluxes: Array, errors: Array) -> tuple[Array, Array]:
        """Return the sum of each aperture's flags, and the codes of the warnings behind `Flag.DOUBTFUL`."""
        tolerances = np.fmax(errors, NEGLIGIBLE * np.abs(fluxes))
        doubts = self._doubts(masks)[:, None]
        is_saturated = self._is_saturated(masks)
        is_ring_cut = windows.counts < masks.background_areas / 2
        conditions = {
            Flag.EDGE: (windows.areas < masks.areas - _ROUNDING_AREA) | is_ring_cut[:, None],
            Flag.BEAM: WORST_GHOST * self._displaced_beams.fluxes(windows) > tolerances,
            Flag.NO_ERROR: np.isnan(errors),
            Flag.SATURATED: is_saturated,
            Flag.NO_THROW: self._unseen_beams.could_hide(windows, errors, tolerances),
            Flag.DOUBTFUL: doubts != "",
        }
        flags = sum(flag.value * is_met for flag, is_met in conditions.items())
        without_data = np.where(is_saturated, Flag.SATURATED | Flag.NO_ERROR, Flag.OUTSIDE)
        return np.where(windows.areas > 0, flags, without_data), np.where(windows.areas > 0, doubts, "")

    def _doubts(self, masks: Masks) -> Array:
        """Return for each place the codes of the warnings that apply there, with spaces between them."""
        if not self._codes:
            return np.full(len(masks.corners), "", object)
        applies = overlapping(masks.corners, masks.corners + masks.inside.shape[2:], self._extents).tolist()
        return np.array(
            [" ".join(dict.fromkeys(itertools.compress(self._codes, row))) for row in applies], object
        )

    def _is_saturated(self, masks: Masks) -> Array:
        """Tell whether each aperture holds a part of a saturated core."""
        is_saturated = np.zeros(masks.areas.shape, bool)
        x, y, radius = self._saturated.T
        radius = np.maximum(radius, 0.5)
        cores = np.column_stack([y - radius, y + radius + 1, x - radius, x + radius + 1])
        for place, core in np.argwhere(
            overlapping(masks.corners, masks.corners + masks.inside.shape[2:], cores)
        ):
            cover = Ellipse().cover(masks.window(place), x[core], y[core], radius[core])
            is_saturated[place] |= np.any(masks.inside[place] * cover, axis=(1, 2))
        return is_saturated


_READ_COST = 10_000
"""The number of pixels that can be copied in the time that one more read of the sky takes."""
_MOST_PIXELS = 2**20
"""The most pixels of the sky that are held at once, unless one window for each place has more."""


class DisplacedBeams:
    """The displaced beams of all the frames of one image, at whole pixels."""

    def __init__(self, maps: Maps) -> None:
        self._maps = maps
        patterns = [pattern.beams for pattern in maps.patterns]
        beams = [
            (number, -int(dy), -int(dx), weight / central.weight)
            for number, (central, *others) in enumerate(patterns)
            for dx, dy, weight in others
        ]
        table = np.reshape(beams, (-1, 4))
        offsets = table[:, 1:3].astype(int)
        self._offsets, self._offset_of_beam = np.unique(offsets, axis=0, return_inverse=True)
        self._gains = table[:, 3]
        self._first_beams = np.unique(table[:, 0], return_index=True)[1]

    def fluxes(self, windows: Windows) -> Array:
        """Return the most flux that any frame's displaced beams put into each aperture, in the sky's unit."""
        if not len(self._offsets):
            return np.zeros(windows.areas.shape)
        places, apertures, height, width = windows.weights.shape
        weights = windows.weights.reshape(places, apertures, -1)
        step = max(_MOST_PIXELS // (places * height * width), 1)
        sums = []
        for start in range(0, len(self._offsets), step):
            corners = windows.corners[:, None] + self._offsets[start : start + step]
            sky = self._sky(corners.reshape(-1, 2), (height, width)).reshape(places, -1, height * width)
            sums.append(np.einsum("pai,poi->pao", weights, sky))
        by_beam = np.dstack(sums)[..., self._offset_of_beam.ravel()] * self._gains
        return np.asarray(np.abs(np.add.reduceat(by_beam, self._first_beams, axis=2)).max(axis=2))

    def _sky(self, corners: Array, shape: Shape) -> Array:
        """Return the fitted sky in a window at each corner. Windows that crowd together are read as one."""
        (top, left), (bottom, right) = corners.min(axis=0).tolist(), (corners.max(axis=0) + shape).tolist()
        whole = Box(top, bottom, left, right)
        if whole.area > len(corners) * (shape[0] * shape[1] + _READ_COST):
            return np.array([self._maps.fitted(Box.of(shape, corner)) for corner in corners.tolist()])
        rows, columns = (corners - (top, left)).T
        return np.asarray(sliding_window_view(self._maps.fitted(whole), shape)[rows, columns])


_BEAM_SHARE = 0.5
"""The flux of each of the usual two negative beams, over that of their source."""
_BRIGHTEST = 8
"""The number of sources, from the brightest down, whose negative beams are considered."""
_RULED_OUT = 3.0
"""The significance, in standard deviations, with which a throw's other beams must be absent."""


class _UnseenBeams:
    """The test for a negative beam in an aperture, on a sky whose throw was not found.

    Such a frame showed no negative beam. A beam may still hide in the aperture, where it only makes the flux
    too low, if the throw happens to be the distance to another source. Each bright source thus proposes one
    throw. That throw also puts negative beams elsewhere, and is ruled out if they are seen to be absent.
    """

    def __init__(self, maps: Maps) -> None:
        self._maps = maps
        self._sources = lru_cache(maxsize=None)(self._find)

    def could_hide(self, windows: Windows, errors: Array, tolerances: Array) -> Array:
        """Tell for each aperture whether a beam that nothing rules out would take more than its tolerance."""
        could_hide = np.zeros(errors.shape, bool)
        for place, k in np.argwhere(windows.areas).tolist() if self._maps.throw_missing else ():
            box = Box.of(windows.weights.shape, windows.corners[place].tolist())
            error = errors[place, k]
            could_hide[place, k] = math.isnan(error) or self._has_room(
                box, windows.weights[place, k], error, tolerances[place, k]
            )
        return could_hide

    def _has_room(self, box: Box, weights: Array, error: float, tolerance: float) -> bool:
        inside = np.maximum(weights, 0)
        radius = math.sqrt(inside.sum() / math.pi)
        centre = np.indices(box.shape).reshape(2, -1) @ inside.ravel() / inside.sum() + (box.top, box.left)
        # Radii share a search if they are within a factor of two.
        found = self._sources(2 ** round(math.log2(max(radius, 2)))) - centre
        places = np.vstack([(0, 0), found[np.hypot(*found.T) > radius]])
        fluxes = np.nan_to_num([self._flux(box, weights, place) for place in places])
        beams = _BEAM_SHARE * self._maps.throw_missing * np.maximum(fluxes, 0)
        for throw in places[1:][beams[1:] > tolerance]:
            # One amplitude is fitted to all the beams of this throw that fall on data, clear of any source.
            others = np.vstack([places + throw, places - throw])
            clear = np.linalg.norm(others[:, None] - places, axis=2).min(axis=1) > radius
            seen = np.array([self._flux(box, weights, place) for place in others[clear]])
            expected, seen = -np.tile(beams, 2)[clear][np.isfinite(seen)], seen[np.isfinite(seen)]
            power = float(expected @ expected)
            lack = power - float(expected @ seen)
            if lack <= max(_RULED_OUT * error * math.sqrt(power), power / 2):
                return True
        return False

    def _find(self, radius: float) -> Array:
        """Return the rows and columns of the brightest sources."""
        places = find_sources(self._maps, radius)[:, ::-1]
        rows, columns = places.round().astype(int).T.tolist()
        peaks = [self._maps.measured[y : y + 1, x : x + 1].item() for y, x in zip(rows, columns, strict=True)]
        return places[np.argsort(np.negative(peaks))[:_BRIGHTEST]]

    def _flux(self, box: Box, weights: Array, offset: Array) -> float:
        """Repeat a measurement at an offset. Return NaN where most of the aperture has no data."""
        image = self._maps.read(
            self._maps.measured, Box.of(box.shape, (box.top + round(offset[0]), box.left + round(offset[1])))
        )
        valid = np.isfinite(image)
        inside, ring = (weights > 0) & valid, (weights < 0) & valid
        if weights[inside].sum() < weights[weights > 0].sum() / 2:
            return math.nan
        level = quick_median(image[ring]) if ring.any() else 0.0
        return float(weights[inside] @ (image[inside] - level))
