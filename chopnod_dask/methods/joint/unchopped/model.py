"""This module holds what the fit assumes of an unchopped map: the chosen numbers, its beam and its scale.

The map is compared with the sky in cells. These are the pixels of the pyramid's coarsest level that still
samples the map's beam.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import lru_cache, reduce
from typing import NamedTuple

import numpy as np

from ....core.beams import Offset
from ....core.box import Box
from ....core.frame import Array, Covariance, Unchopped
from ....kernels.pyramid import resample
from ....kernels.smooth import correlated
from ....model.scales import LEVELS

_BEAM_REACH = 3.7
"""The beam's reach in standard deviations. A thousandth of it lies beyond."""
_NARROWEST = 0.25
"""The least variance, in cells², that a sampled Gaussian can have."""


@dataclass(frozen=True)
class MapTuning:
    """These numbers decide how a map is calibrated and weighed. Lengths are in cells, unless stated."""

    # The map's beam
    sharpest: float = 5.0
    """The least standard deviation, in pixels, to which a beam is widened. Stars are left to the frames."""
    antialias: float = 0.45
    """The σ of the Gaussian that keeps finer pixels from falling between the cells."""

    # The comparison with a frame
    fine_width: float = 0.8
    middle_width: float = 2.5
    wide_width: float = 8.0
    """The σ of three Gaussians. Each band is the difference of two neighbours among them."""
    least_cover: float = 0.75
    """The share of the beam that must lie on the frame's data."""
    lost_brightness: float = 1.5
    """The brightness assumed where the beam leaves the frame, over the chopped map's highest nearby."""

    # The regression
    windows: int = 6
    """The most windows in which the map is calibrated."""
    window_side: int = 96
    """The side of each of those windows."""
    rounds: int = 4
    """The most Gauss–Newton steps on the map's shift and on half its beam's variance."""
    least_step: float = 0.005
    """The size under which such a step is not worth taking."""
    reweightings: int = 8
    """The number of times that the robust weights are estimated."""
    clear_significance: float = 3.0
    """The significance at which a place counts half as much, in the first guess of the scale."""
    fine_coherence: float = 20.0
    wide_coherence: float = 200.0
    """The number of cells that share one value of the noise, in each band."""
    block_side: int = 12
    """The side of the squares whose errors count as independent."""
    shared_variance: float = 2.0
    """The factor on the variance for what the squares share, as the beams of one source do."""
    tolerated_mismatch: float = 0.1
    """The mismatch under which every bright region counts alike, so that no single source sets the scale."""
    noise_error: float = 0.2
    """The share by which the variance of the map's noise, and so the correction for it, may be wrong."""
    least_scale_error: float = 0.01
    """The least relative error of the scale, which stands for what no model of the beam holds."""

    # The zero
    level_width: float = 2.0
    """The σ of the Gaussian under which the map's levels are judged."""
    lowest_quantile: float = 0.01
    """The quantile of a map that counts as its lowest level, so that a few bad pixels do not set that."""
    faint_share: float = 0.2
    """The share of a window that counts as its faintest part."""
    fitted_side: int = 512
    """The largest side, in pixels, of the part of that window in which the frame's sky is fitted."""


MAP_TUNING = MapTuning()


class MapBeam(NamedTuple):
    """The operator B. On its level it is symmetric, and so its own adjoint."""

    level: int
    covariance: Covariance

    @property
    def cell(self) -> int:
        """The side of a cell, in pixels."""
        return 1 << self.level

    @property
    def width(self) -> float:
        """The standard deviation, in pixels, of a round beam with its area."""
        return self.area(0) ** 0.5

    @property
    def reach(self) -> int:
        """The distance, in pixels, to which the operator looks."""
        return self.cell * (len(_factors(self)[0][0]) // 2 + 2)

    def area(self, added: float) -> float:
        """Return the root of the covariance's determinant, with a round Gaussian of this variance added."""
        xx, yy, xy = self.covariance
        return math.sqrt((xx + added) * (yy + added) - xy**2)

    def widened(self, variance: float) -> MapBeam:
        xx, yy, xy = self.covariance
        return self._replace(covariance=(xx + variance, yy + variance, xy))

    def blur(self, cells: Array) -> Array:
        """Blur cells by what the beam adds to the pyramid's own smoothing, with 0 beyond the edges."""
        return reduce(np.add, (correlated(cells, down, across) for down, across in _factors(self)))

    def apply(self, sky: Array) -> Array:
        return self.blur(resample(sky, 0, self.level))

    def adjoint(self, cells: Array, level: int = 0) -> Array:
        """Return Bᵀv for the cells v, expanded only as far as this level."""
        return resample(self.blur(cells) * 0.25**self.level, self.level, level)


def component_variance(level: int) -> float:
    """Return the variance, in pixels², of a component of this level, and so of averaging down to it."""
    return (4.0**level - 1) / 4


@lru_cache(maxsize=64)
def _factors(beam: MapBeam) -> list[tuple[Array, Array]]:
    """Return the kernel as a sum of separable ones. A turned ellipse takes a few, and a round beam one."""
    xx, yy, xy = beam.widened(-component_variance(beam.level)).covariance
    variances, axes = np.linalg.eigh(np.array([[yy, xy], [xy, xx]]) / beam.cell**2)
    variances = np.maximum(variances, _NARROWEST)
    half = math.ceil(_BEAM_REACH * math.sqrt(variances[1]))
    offsets = np.moveaxis(np.indices((2 * half + 1,) * 2) - half, 0, -1)
    downs, sizes, acrosses = np.linalg.svd(np.exp(-((offsets @ axes) ** 2 / variances).sum(axis=-1) / 2))
    kept = [(downs[:, k] * sizes[k], acrosses[k]) for k in np.flatnonzero(sizes > 1e-3 * sizes[0])]
    total = sum(down.sum() * across.sum() for down, across in kept)
    return [(down / total, across) for down, across in kept]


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
    def of(cls, unchopped: Unchopped) -> MapModel:
        """Return the model of a map that has not yet been compared with the frames."""
        xx, yy, xy = unchopped.beam
        least = (xx + yy) / 2 - math.hypot((xx - yy) / 2, xy)
        level = min(int(math.log2(max(least, MAP_TUNING.sharpest**2)) / 2), LEVELS - 1)
        added = max(MAP_TUNING.sharpest**2 - least, MAP_TUNING.antialias**2 * (4**level - unchopped.pixel**2))
        # The map's pixels cannot hold a narrower Gaussian.
        added = added if added >= unchopped.pixel**2 / 4 else 0.0
        return cls(
            MapBeam(level, unchopped.beam).widened(added),
            math.sqrt(added),
            unchopped.noise * unchopped.pixel / 2**level,
            unchopped.pixel,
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
