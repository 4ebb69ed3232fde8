"""What the fit assumes of an unchopped map, and the map's values in its cells.

The cells are the pixels of the pyramid's coarsest level that still samples the map's beam.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ....core.beams import Offset
from ....core.box import Box
from ....core.frame import Array, Unchopped
from ....model.scales import LEVELS
from .term import MapBeam
from .tuning import MapTuning


class Mismatch(NamedTuple):
    """The share of the emission by which the map differs from the frames, beyond the noise."""

    least: float = 0.0
    """The lower quartile of that share, which single sources of another colour do not raise."""
    typical: float = 0.0
    """The median of that share."""
    overall: float = 0.0
    """The root mean square of that share, in which the brightest sources count most."""


class MapModel(NamedTuple):
    """The sky is scale × (map − zero) + pedestal. The zero and the noise are in the map's unit."""

    beam: MapBeam
    smoothing: float
    """The σ, in pixels, of the Gaussian that is applied to the map. The beam includes it."""
    noise: float
    """The σ of white noise in the cells that would disturb wide emission as the map's own noise does."""
    pixel: float
    """The side of the map's pixels, in those of the grid."""
    tuning: MapTuning
    shift: Offset = (0.0, 0.0)
    """The offset, in pixels, at which the map shows the sky from its place on the grid."""
    scale: float = 0.0
    scale_error: float = 0.0
    zero: float = 0.0
    zero_error: float = 0.0
    pedestal: float = 0.0
    """The constant, in the sky's unit, that a zero given by the user adds to the whole sky.

    It stays out of the fit, whose prior needs the faintest sky to be empty, and whose frames have lost any
    constant with their backgrounds.
    """
    mismatch: Mismatch = Mismatch()
    floor: float = 0.0
    """The map's lowest level."""

    @classmethod
    def of(cls, unchopped: Unchopped, tuning: MapTuning) -> MapModel:
        """Return the model of a map that has not yet been compared with the frames."""
        xx, yy, xy = unchopped.beam
        least = (xx + yy) / 2 - math.hypot((xx - yy) / 2, xy)
        level = min(int(math.log2(max(least, tuning.sharpest**2)) / 2), LEVELS - 1)
        added = max(tuning.sharpest**2 - least, tuning.antialias**2 * (4**level - unchopped.pixel**2))
        # The map's pixels cannot hold a narrower Gaussian.
        added = added if added >= unchopped.pixel**2 / 4 else 0.0
        return cls(
            MapBeam(level, unchopped.beam).widened(added),
            math.sqrt(added),
            unchopped.noise * unchopped.pixel / 2**level,
            unchopped.pixel,
            tuning,
        )

    def noise_power(self, waves: Array) -> Array:
        """Return the noise's power along one axis, over that of white noise, at these radians a cell.

        White noise in the map's pixels is smoothed, interpolated by a cubic spline, and sampled with aliases.
        """
        k = np.abs(np.add.outer(2 * np.pi * np.arange(-2, 3), waves)) / self.beam.cell
        spline = np.sinc(k * self.pixel / (2 * np.pi)) ** 4 * 3 / (2 + np.cos(k * self.pixel))
        return np.asarray(np.sum(spline**2 * np.exp(-((k * self.smoothing) ** 2)), axis=0))

    def cells(self, unchopped: Unchopped, box: Box) -> tuple[Array, Array]:
        """Return the map's values in the cells of a box, and their variances over the typical one."""
        y, x = (np.mgrid[box.on_level(self.beam.level).slices] + 0.5) * self.beam.cell - 0.5
        return unchopped.sample(x + self.shift[0], y + self.shift[1], self.smoothing)
