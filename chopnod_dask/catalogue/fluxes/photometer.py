"""A flux, its error and its flags, in one aperture on one image.

The plain flux is Σ cover × (pixel − background), where a pixel's cover is its share inside the aperture and
the background is the median of a ring. A model from `uncertainty/` then gives the error. On an output it also
replaces the flux, by one that it solves for from the fitted sky and the residuals.
"""

from __future__ import annotations

import enum
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...core.problems import Gravity
from ...imaging.robust import quick_median
from ...model.tuning import PHOTOMETRY_TUNING
from ..images.maps import Maps
from ..targets.masks import ApertureMask, Ellipse
from ..uncertainty.blanks import BlankApertures
from ..uncertainty.kriging.estimator import Kriging
from ..uncertainty.pixel_sum import PixelSum, PixelSums, shifted
from .unseen_beams import UnseenBeams

_NEGLIGIBLE = 0.02
"""A share of a flux that no calibration reaches, so that a possible bias below it gets no flag."""
_ROUNDING_AREA = 0.01
"""The area, in pixels, that an aperture may lack through rounding without counting as cut by an edge."""


class Flag(enum.IntFlag):
    """The bits of the catalogue's column `flag`, which `MEANINGS` puts in words."""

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


class Measurement(NamedTuple):
    """What one aperture holds on one image."""

    flux: float
    """The flux above the background, in the image's unit times pixels."""
    error: float
    """The standard error of the flux, which is NaN if the data cannot tell it."""
    background: float
    """The median of the background's pixels, in the image's unit. On an output it is that of RESTORED."""
    area: float
    """The area of the part of the aperture that has data, in pixels."""
    flag: int
    """The sum of the members of `Flag` that apply."""
    warning_codes: tuple[str, ...] = ()
    """The codes of the warnings for which `flag` holds `Flag.DOUBTFUL`."""


class Photometer:
    """Measures apertures on one image."""

    def __init__(self, maps: Maps) -> None:
        self._maps = maps
        self.error_model = Kriging(maps) if maps.residuals else BlankApertures(maps)
        self._beams = [pattern.beams for pattern in maps.patterns]
        self._saturated = np.array(maps.saturated, float).reshape(-1, 3)
        self._unseen_beams = UnseenBeams(maps)
        self._warnings = [
            (problem.code, maps.extents.get(problem, maps.box))
            for problem in maps.problems
            if problem.gravity is Gravity.WRONG or problem.code not in _HARMLESS_WARNINGS
        ]
        """The code of each warning that flags fluxes, with the part of the image to which it applies."""

    def measure(self, masks: Sequence[ApertureMask]) -> list[Measurement]:
        """Return the flux in each aperture at one place. The masks share their box and their background."""
        box, _, _, ring, ring_area = masks[0]
        image = self._maps.read(self._maps.measured, box)
        valid = np.isfinite(image)
        weights = np.array([mask.inside for mask in masks]) * valid
        areas = weights.sum(axis=(1, 2))
        fluxes = np.array([each[valid] @ image[valid] for each in weights])
        background = 0.0
        is_ring_cut = False
        if ring is not None:
            ring = ring & valid
            count = int(np.count_nonzero(ring))
            background = quick_median(image[ring])
            is_ring_cut = count < ring_area / 2
            weights[:, ring] -= areas[:, None] / max(count, 1)
        fluxes -= areas * background

        errors = np.full(len(masks), math.nan)
        usable = (areas > 0) & ~np.isnan(fluxes)
        if usable.any():
            sums = PixelSums(box, weights[usable])
            fluxes[usable], errors[usable] = self.error_model.estimate(sums, fluxes[usable])

        codes = tuple(dict.fromkeys(code for code, part in self._warnings if part.overlap(box).area))
        found = []
        for mask, own, flux, error, area in zip(masks, weights, fluxes, errors, areas, strict=True):
            is_saturated = self._is_saturated(mask)
            if not area > 0:
                flag = Flag.SATURATED | Flag.NO_ERROR if is_saturated else Flag.OUTSIDE
                found.append(Measurement(math.nan, math.nan, math.nan, 0.0, flag))
                continue
            pixel_sum = PixelSum(box, own)
            tolerance = float(np.fmax(error, _NEGLIGIBLE * abs(flux)))
            conditions = {
                Flag.EDGE: is_ring_cut or area < mask.area - _ROUNDING_AREA,
                Flag.BEAM: PHOTOMETRY_TUNING.worst_ghost * self._displaced_flux(pixel_sum) > tolerance,
                Flag.NO_ERROR: math.isnan(error),
                Flag.SATURATED: is_saturated,
                Flag.NO_THROW: self._unseen_beams.could_hide(pixel_sum, error, tolerance),
                Flag.DOUBTFUL: bool(codes),
            }
            flags = sum(flag for flag, is_met in conditions.items() if is_met)
            found.append(Measurement(flux, error, background, area, flags, codes))
        return found

    def _is_saturated(self, mask: ApertureMask) -> bool:
        if not (len(self._saturated) and mask.box.area):
            return False
        top, bottom, left, right = mask.box
        x, y, radius = self._saturated.T
        near = (left - 1 < x + radius) & (x - radius < right) & (top - 1 < y + radius) & (y - radius < bottom)
        return any(
            np.any(mask.inside * Ellipse().cover(mask.box, x, y, max(radius, 0.5)))
            for x, y, radius in self._saturated[near]
        )

    def _displaced_flux(self, pixel_sum: PixelSum) -> float:
        """Return the most flux that any frame's displaced beams put into the aperture, on the sky's scale."""
        box, weights = pixel_sum
        most = 0.0
        for central, *others in self._beams:
            total = 0.0
            for dx, dy, weight in others:
                seen = self._maps.fitted(shifted(box, (-int(dy), -int(dx))))
                total += weight / central.weight * float(np.vdot(weights, seen))
            most = max(most, abs(total))
        return most
