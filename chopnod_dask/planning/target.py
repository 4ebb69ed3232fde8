"""The target's aperture on the map's own pixels, and what a throw's beams put into it."""

from __future__ import annotations

import math

import numpy as np

from ..catalogue.targets.masks import Ellipse, box_around
from ..core.beams import BeamPattern
from ..core.box import Box
from ..core.errors import InputError
from ..core.frame import Array
from ..model.optics import Optics, operator_for
from ..options.apertures import USUAL_ANNULUS
from .chart import Cutout
from .search import Throw

ENOUGH = 0.98
"""The share of a beam that must be on the map. It leaves room for dead pixels."""


class TargetAperture:
    """A circle of `radius` arcseconds around the target, with the usual annulus for its background."""

    def __init__(self, cutout: Cutout, radius: float) -> None:
        chart = cutout.chart
        inner, outer = (factor * radius for factor in USUAL_ANNULUS)
        circle = Ellipse.of(chart.to_sky.T @ chart.to_sky)
        box = box_around(chart.x, chart.y, outer * circle.major)
        self._cutout = cutout
        self._box = box.within(cutout.box)
        self._inside = circle.cover(box, chart.x, chart.y, radius)
        self._ring = circle.ring(box, chart.x, chart.y, inner, outer)
        self._all = circle.ring(box, chart.x, chart.y, 0, outer)
        self.known = float(np.average(cutout.known[self._box.slices], weights=self._inside))
        """The share of the aperture that the map shows."""
        if self.known < 0.5:
            raise InputError("most of the target's pixels are missing", code="no-data", file=chart.name)
        own = cutout.pixels[self._box.slices]
        level = float(np.median(own[self._ring]))
        self.peak = float(np.abs(own[self._all] - level).max())
        """The largest departure of the map from the annulus's level, out to that annulus."""
        # Scaled, since the beams' filters are compiled for single precision.
        self._sky = ((cutout.pixels - level) / (self.peak or 1)).astype(np.float32)
        self._flux = self._measured(self._sky[self._box.slices])

    @property
    def is_bright(self) -> bool:
        """Whether the aperture holds any flux above the annulus."""
        return self._flux > 0

    def on_map(self, throw: Throw) -> float:
        """Return the least share of a negative beam that the map shows.

        Each beam is judged both in the aperture and in all that lies within the annulus.
        """
        shares = [
            np.average(self._cutout.known[beam.slices], weights=weights)
            for beam in self._beams(throw)
            for weights in (self._inside, self._all)
        ]
        return float(min(shares))

    def zeros_in_beams(self, throw: Throw) -> float:
        """Return the share of pixels that are exactly 0, in whichever negative beam has more."""
        return max(
            float(np.mean(self._cutout.pixels[beam.slices][self._all] == 0)) for beam in self._beams(throw)
        )

    def flux_kept(self, throw: Throw) -> float:
        """Return the flux on f/2 over that on the map, or NaN if either is unknown or the map has none."""
        if not self._flux or self.on_map(throw) < ENOUGH:
            return math.nan
        pattern = BeamPattern.parallel(self._cutout.chart.in_pixels(throw.offset))
        frame = operator_for(Optics.ideal(pattern), "float32").apply(self._sky, self._box)
        return self._measured(frame) / 2 / self._flux

    def _beams(self, throw: Throw) -> list[Box]:
        """Return the two boxes of the cutout that this throw subtracts from the target's."""
        dx, dy = map(round, self._cutout.chart.in_pixels(throw.offset))
        return [Box.of(self._box.shape, (sign * dy, sign * dx)).placed_in(self._box) for sign in (1, -1)]

    def _measured(self, image: Array) -> float:
        """Return the flux in the aperture, above the annulus's median."""
        return float(np.vdot(self._inside, image - np.median(image[self._ring])))
