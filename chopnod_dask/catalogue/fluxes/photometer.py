"""A flux, its error and its flags, in one aperture on one image."""

from __future__ import annotations

import enum
import math
from typing import NamedTuple

import numpy as np

from ...core.problems import Gravity
from ...imaging.robust import quick_median
from ...model.tuning import PHOTOMETRY_TUNING
from ..images.maps import Maps
from ..targets.masks import ApertureMask, Ellipse
from ..uncertainty.blanks import BlankApertures
from ..uncertainty.kriging.estimator import Kriging
from ..uncertainty.kriging.lattice import shifted
from ..uncertainty.weighted_sum import WeightedSum
from .unseen_beams import UnseenBeams

_NEGLIGIBLE = 0.02
"""A share of a flux that no calibration reaches, so that a doubt below it gets no flag."""


class Flag(enum.IntFlag):
    EDGE = 1
    BEAM = 2
    OUTSIDE = 4
    NO_ERROR = 8
    SATURATED = 16
    NO_THROW = 32
    DOUBTFUL = 64


MEANINGS = {
    Flag.EDGE: "at an edge",
    Flag.BEAM: "in a bright source's beam",
    Flag.OUTSIDE: "off the data",
    Flag.NO_ERROR: "error unknown",
    Flag.SATURATED: "saturated",
    Flag.NO_THROW: "throw unknown",
    Flag.DOUBTFUL: "from a doubtful sky",
}
_NO_DOUBT = frozenset({
    # These have flags of their own, for the fluxes that they touch.
    "saturated", "throw-missing",
    # These were put right, or only cost depth, which the errors show.
    "sign-reversed", "wrapped-integers", "throw-overruled", "repeats-left-out", "nods-left-out",
    "unfinished-observation", "off-grid", "errors-ignored", "map-unused",
    # These say that a field shows no source, and its upper limits hold all the same.
    "empty-sky", "throw-unconfirmed",
})  # fmt: skip
"""The codes of the warnings that cast no doubt on every flux, unless they are of the gravity `wrong`."""


class Measurement(NamedTuple):
    """Fluxes are in the image's unit times pixels."""

    flux: float
    error: float
    background: float
    area: float
    """Of the aperture's pixels that have data."""
    flag: int
    doubts: tuple[str, ...] = ()
    """The codes of the problems for which `flag` holds `Flag.DOUBTFUL`."""


class Photometer:
    def __init__(self, maps: Maps) -> None:
        self._maps = maps
        self.errors = Kriging(maps) if maps.residuals else BlankApertures(maps)
        self._beams = [pattern.beams for pattern in maps.patterns]
        self._saturated = np.array(maps.saturated, float).reshape(-1, 3)
        self._unseen_beams = UnseenBeams(maps)
        self._doubts = [
            (problem.code, maps.extents.get(problem, maps.box))
            for problem in maps.problems
            if problem.gravity is Gravity.WRONG or problem.code not in _NO_DOUBT
        ]

    def measure(self, shape: ApertureMask) -> Measurement:
        image = self._maps.read(self._maps.measured, shape.box)
        valid = np.isfinite(image)
        weights = shape.inside * valid
        flag = Flag.SATURATED if self._is_saturated(shape) else Flag(0)
        if not (area := float(weights.sum())) > 0:
            return Measurement(
                math.nan, math.nan, math.nan, 0.0, flag | Flag.NO_ERROR if flag else Flag.OUTSIDE
            )
        flux, level, cut = float(weights[valid] @ image[valid]), 0.0, area < shape.area - 0.01
        if shape.background is not None:
            ring = shape.background & valid
            count = int(np.count_nonzero(ring))
            level, cut = quick_median(image[ring]), cut or count < shape.background_area / 2
            weights[ring] -= area / max(count, 1)
        flux -= area * level
        weighted_sum = WeightedSum(shape.box, weights)
        flux, error = (math.nan, math.nan) if math.isnan(flux) else self.errors.estimate(weighted_sum, flux)
        tolerance = float(np.fmax(error, _NEGLIGIBLE * abs(flux)))
        doubts = tuple(dict.fromkeys(code for code, box in self._doubts if box.overlap(shape.box).area))
        conditions = {
            Flag.EDGE: cut,
            Flag.BEAM: PHOTOMETRY_TUNING.worst_ghost * self._other_beams(weighted_sum) > tolerance,
            Flag.NO_ERROR: math.isnan(error),
            Flag.NO_THROW: self._unseen_beams.could_hide(weighted_sum, error, tolerance),
            Flag.DOUBTFUL: bool(doubts),
        }
        flags = flag + sum(each for each, met in conditions.items() if met)
        return Measurement(flux, error, level, area, flags, doubts)

    def _is_saturated(self, shape: ApertureMask) -> bool:
        if not (len(self._saturated) and shape.box.area):
            return False
        (top, bottom, left, right), (x, y, radius) = shape.box, self._saturated.T
        near = (left - 1 < x + radius) & (x - radius < right) & (top - 1 < y + radius) & (y - radius < bottom)
        return any(
            np.any(shape.inside * Ellipse().cover(shape.box, x, y, max(radius, 0.5)))
            for x, y, radius in self._saturated[near]
        )

    def _other_beams(self, weighted_sum: WeightedSum) -> float:
        """The most flux that displaced beams of any frame put into the aperture, as if it were the sky's."""
        (box, weights), most = weighted_sum, 0.0
        for central, *others in self._beams:
            total = 0.0
            for dx, dy, weight in others:
                seen = self._maps.fitted(shifted(box, (-int(dy), -int(dx))))
                total += weight / central.weight * float(np.vdot(weights, seen))
            most = max(most, abs(total))
        return most
