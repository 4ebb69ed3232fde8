"""The map's term of the objective, ½ Σ w (Bu − m)², over the cells of a coarse level of the pyramid.

B averages the sky down to that level and blurs it there by the rest of the map's beam. The weights w hold the
map's noise and how far it may differ from the sky. They come from the data alone (`pieces`).
"""

from __future__ import annotations

import math
from functools import lru_cache, reduce
from typing import NamedTuple

import numpy as np

from ....core.box import Box, Shape
from ....core.frame import Array, Covariance
from ....kernels.pyramid import add_expanded_rows, analyse, resample
from ....kernels.smooth import correlated
from ....kernels.team import share_rows
from ....model.scales import CELL, LEVELS
from ....model.tuning import Tuning
from ...base import Patch
from ...resident import Halo
from ..fit.objective import Bounds
from ..fit.state import SplitSky

_TRUNCATION = 3.7
"""The beam's reach in standard deviations. A thousandth of it lies beyond."""
_NARROWEST = 0.25
"""The least variance, in cells², that a sampled Gaussian can have."""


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


def _spread(level: int) -> float:
    """Return the variance, in pixels², of a component of this level, and so of averaging down to it."""
    return (4.0**level - 1) / 4


@lru_cache(maxsize=64)
def _factors(beam: MapBeam) -> list[tuple[Array, Array]]:
    """Return the kernel as a sum of separable ones. A turned ellipse takes a few, and a round beam one."""
    xx, yy, xy = beam.widened(-_spread(beam.level)).covariance
    variances, axes = np.linalg.eigh(np.array([[yy, xy], [xy, xx]]) / beam.cell**2)
    variances = np.maximum(variances, _NARROWEST)
    half = math.ceil(_TRUNCATION * math.sqrt(variances[1]))
    offsets = np.moveaxis(np.indices((2 * half + 1,) * 2) - half, 0, -1)
    downs, sizes, acrosses = np.linalg.svd(np.exp(-((offsets @ axes) ** 2 / variances).sum(axis=-1) / 2))
    kept = [(downs[:, k] * sizes[k], acrosses[k]) for k in np.flatnonzero(sizes > 1e-3 * sizes[0])]
    total = sum(down.sum() * across.sum() for down, across in kept)
    return [(down / total, across) for down, across in kept]


class MapTerm:
    """One piece's term of the objective. It adds nothing to the misfit, which counts only the frames."""

    def __init__(
        self, patch: Patch, beam: MapBeam, kept: Array, core: Box, floor: float, tuning: Tuning
    ) -> None:
        """Take the piece from a patch, which holds each cell's value and stated weight in all its pixels.

        `kept` is the state's plane for the weights in force, and `floor` the map's lowest level.
        """
        self.beam, self._floor, self._tuning = beam, floor, tuning
        self.box = patch.box.grown((beam.reach, beam.reach)).aligned(beam.cell).overlap(Box.of(kept.shape))
        self._own = patch.box.within(self.box).on_level(beam.level).slices
        self._core = core.overlap(self.box).within(self.box).on_level(beam.level).slices
        cells = (slice(None, None, beam.cell),) * 2
        self._patch_box = patch.box
        shape = self.box.on_level(beam.level).shape
        self.data, self.weights, self._residual = np.zeros((3, *shape), patch.planes.dtype)
        self.data[self._own], self._stated = np.nan_to_num(patch.planes[:, *cells])
        self.weights[self._own] = self._kept = kept[patch.box.slices][cells]

    def reweigh(self, error: float) -> None:
        """Give each cell this relative error, as the frames' pixels have it during the continuation.

        Otherwise the map would lead while the frames are distrusted, and leave ridges along the throw.
        """
        share = self._tuning.map_coherence * (error - self._tuning.last_error) ** 2
        added = share * (self.data[self._own] - self._floor) ** 2
        self.weights[self._own] = self._kept[...] = self._stated / (1 + self._stated * added)

    def residual(self, sky: Array) -> Array:
        """Return m − Bu in the cells of `box`."""
        return np.asarray(self.data - self.beam.apply(sky[self.box.slices]))

    def move_to(self, sky: SplitSky) -> float:
        fine, coarse = sky[0][self.box.slices], np.ascontiguousarray(sky[1][self.box.on_level(1).slices])
        own = np.empty(fine.shape, fine.dtype)
        share_rows(add_expanded_rows, self.box.shape, fine, None, coarse, False, own)
        self._residual[...] = self.data - self.beam.apply(own)
        return 0.0

    def value(self) -> float:
        return float(np.sum((self.weights * self._residual**2)[self._core], dtype=np.float64)) / 2

    def add_gradient(self, total: Array, window: Box, *, replace: bool = False) -> None:
        if replace:
            total.fill(0)
        part, coarse = total[self.box.slices], self.beam.adjoint(-self.weights * self._residual, 1)
        share_rows(add_expanded_rows, self.box.shape, part, None, coarse, False, part)

    def halo(self, origin: Box, width: Shape) -> Halo:
        """Return the residual's halo, for a block that lies at `origin`."""
        return Halo(self._residual[self._own], self._patch_box.placed_in(origin), self.beam.level, width)

    def add_bounds(self, bounds: Bounds) -> None:
        """Add the sums of the Hessian's rows, which bound it because none of its elements is negative."""
        # A component reaches past its own cell.
        box = self.box.grown((CELL, CELL)).aligned(CELL).overlap(Box.of(bounds.curvatures[0].shape))
        seen = np.zeros(box.shape, self.weights.dtype)
        np.maximum(self.beam.adjoint(self.weights), 0, out=seen[self.box.within(box).slices])
        # Any shares of a step that add up to 1 are stable. These let wide components go first.
        shares = (2 * bounds.damping) ** np.arange(LEVELS)
        for level, total in enumerate(analyse(seen, LEVELS)):
            own = box.on_level(level).slices
            bounds.curvatures[level][own] += total * float(shares.sum() / shares[level])
            bounds.informations[level][own] += total * (
                4**level / (4 * math.pi * self.beam.area(_spread(level)))
            )
